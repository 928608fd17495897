"""Train a model: `python train.py +experiment=water`. The same as `ncenter train`."""

import sys

from ncenter_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
