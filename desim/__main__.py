"""``python -m desim``."""

import sys

from desim.cli.app import main

if __name__ == "__main__":
    sys.exit(main())
