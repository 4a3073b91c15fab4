"""Plain simulation, beside other simulators."""

from collections.abc import Iterator

import peers

from races.timing import REPEATS, Row, moves_per_second, rate_row
from rareq import Overflow, tandem


def rows() -> Iterator[Row]:
    line = tandem(1, [2, 2.5, 3])
    ours = max(moves_per_second(Overflow(line, 100), "crude") for _ in range(REPEATS))
    for name in ("Ciw", "SimPy", "cimba"):
        theirs = max(peers.moves_per_second(name, line) for _ in range(3))
        yield rate_row(f"crude, 3-node tandem / {name}", ours, theirs)
