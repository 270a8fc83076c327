"""`python -m bvcr`."""

import sys

from bvcr.cli import main

if __name__ == "__main__":
    sys.exit(main())
