"""`python -m pp_ext` is the `pp-ext` command."""

import sys

from pp_ext.cli import main

if __name__ == "__main__":
    sys.exit(main())
