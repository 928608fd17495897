"""Print the CPU time that saved models take for one structure, their integrals included."""

import argparse
import time

import ncenter_torch as nct
from ncenter_torch.data.structures import read_structures

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("structures")
    parser.add_argument("models", nargs="+")
    arguments = parser.parse_args()
    structures = read_structures(arguments.structures)[-24:]  # few enough to stay in this process
    for path in arguments.models:
        model = nct.load(path)
        model.predict(structures[:2])
        start = time.process_time()
        model.predict(structures)
        print(f"{path}: {1000 * (time.process_time() - start) / len(structures):.0f} ms")
