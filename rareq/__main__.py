"""`python -m rareq` is the `rareq` command."""

import sys

from rareq.cli import main

if __name__ == "__main__":
    sys.exit(main())
