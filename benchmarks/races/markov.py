"""Splitting of modulated networks, beside `baseline.c`."""

from collections.abc import Iterator
from functools import partial

from races.timing import Row, baseline_rate, race, rate_row, timed
from rareq import Modulated, Network, Overflow, estimate, tandem

SWITCHING = [[0, 0.3], [0.7, 0]]


def ring(nodes: int, arrival: float, load: float) -> Network:
    """Return nodes that each send 0.3 of their customers to the next and 0.2 to another. The first is the slowest."""
    routing = [
        [0.3 * (j == (i + 1) % nodes) + 0.2 * (j == (i + 3) % nodes) for j in range(nodes)] for i in range(nodes)
    ]
    return Network([arrival] * nodes, [1 / 0.6] + [1 / load] * (nodes - 1), routing)


def bursty_ring(nodes: int, load: float) -> Modulated:
    return Modulated([ring(nodes, arrival, load) for arrival in (0.4, 0.7)], SWITCHING)


LINE = Modulated([tandem(arrival, [3, 2.5, 2, 2.8, 3.2]) for arrival in (0.6, 1.6)], SWITCHING)
# Each has cycles for about 100 million moves, so that the pilots are a small part.
MODELS = {
    "5 modulated nodes in line": (Overflow(LINE, 50), 150_000),
    "5 modulated nodes in a ring": (Overflow(bursty_ring(5, 0.3), 50), 120_000),
    "100 modulated nodes, mostly idle": (Overflow(bursty_ring(100, 0.02), 40, nodes=[0]), 100_000),
    "100 modulated nodes at load 0.4": (Overflow(bursty_ring(100, 0.4), 40, nodes=[0], until_empty=[0]), 25_000),
}


def moves_per_second(overflow: Overflow, cycles: int) -> float:
    run, seconds = timed(lambda: estimate(overflow, method="splitting", cycles=cycles, rng=1, progress=False))
    return run.events / seconds


def rows() -> Iterator[Row]:
    for name, case in MODELS.items():
        yield rate_row(f"splitting, {name} / baseline.c", *race(partial(moves_per_second, *case), baseline_rate, 1))
