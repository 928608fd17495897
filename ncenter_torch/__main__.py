"""`python -m ncenter_torch` is the same as `ncenter`."""

import sys

from ncenter_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
