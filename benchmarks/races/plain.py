"""Plain simulation, beside other simulators."""

from collections.abc import Iterator

from peers import ARRIVAL, SERVICES, cimba_moves_per_second, ciw_moves_per_second, simpy_moves_per_second

from races.timing import REPEATS, Row, moves_per_second, rate_row
from rareq import Overflow, tandem


def rows() -> Iterator[Row]:
    ours = max(moves_per_second(Overflow(tandem(ARRIVAL, SERVICES), 100), "crude") for _ in range(REPEATS))
    peers = {"Ciw": ciw_moves_per_second, "SimPy": simpy_moves_per_second, "cimba": cimba_moves_per_second}
    for name, peer in peers.items():
        yield rate_row(f"crude, 3-node tandem / {name}", ours, max(peer() for _ in range(3)))
