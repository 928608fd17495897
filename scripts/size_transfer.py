"""Write a dataset whose ordered split trains on the smaller molecules and tests on the largest.

scripts/run scripts/size_transfer.py qm7.h5 by_size.h5
ncenter train +experiment=qm7_network data.path=by_size.h5 data.split=ordered data.n_train=500 data.n_test=100
"""

import argparse

import numpy as np

from ncenter_torch.data.dataset import read, write

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset")
    parser.add_argument("output")
    parser.add_argument("--first", type=int, help="use only this many structures, to leave a test set untouched")
    arguments = parser.parse_args()
    dataset = read(arguments.dataset)[: arguments.first]
    write(arguments.output, dataset.subset(np.argsort(list(map(len, dataset.structures())), kind="stable")))
