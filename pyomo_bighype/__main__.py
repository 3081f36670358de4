"""`python -m pyomo_bighype` is the command `bighype`."""

import sys

from pyomo_bighype.command import main

if __name__ == "__main__":
    sys.exit(main())
