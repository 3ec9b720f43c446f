"""`python -m wscjax`."""

import sys

from wscjax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
