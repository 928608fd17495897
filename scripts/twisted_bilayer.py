"""Write the commensurate twisted graphene bilayer of 4 (3m² + 3m + 1) atoms.

scripts/run scripts/twisted_bilayer.py 9 twisted.xyz
"""

import argparse

import ase.io

from ncenter_torch.data.samplers.crystals import twisted_bilayer

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("m", type=int, help="1 gives the largest angle, 21.8°, and 9 gives 1084 atoms at 3.5°")
parser.add_argument("output")
arguments = parser.parse_args()
ase.io.write(arguments.output, twisted_bilayer(arguments.m))
