"""rareq beside its peers, as ratios in one run on one core each.

It needs `pip install ".[benchmark,cluster]"` and `cc`. Name some of the parts to run only those.
"""

import importlib
import sys

from common import describe_machine, print_table

PARTS = ["lanes", "solver", "plain", "jackson", "markov", "clocks", "cluster"]


def main() -> None:
    parts = sys.argv[1:] or PARTS
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"There is no part {min(unknown)!r}. Choose from: {', '.join(PARTS)}.")
    describe_machine()
    for part in parts:
        print_table(["work / peer", "rareq", "peer", "ratio"], list(importlib.import_module(f"races.{part}").rows()))


if __name__ == "__main__":
    main()
