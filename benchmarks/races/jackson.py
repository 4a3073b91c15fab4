"""Reversal and the ghost on large Jackson networks, beside `baseline.c` and `events.c`."""

import bisect
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from races.plain_loss import seconds_to_error
from races.timing import Row, baseline_rate, default_calls, race, rate_row, time_row, timed
from rareq import Estimate, Network, Overflow, loss_probability, mean_time_to_overflow

SHAPES = ("line", "mesh")
SEEDS = range(5)
CALL_SECONDS, PLAIN_SECONDS = 0.4, 5.0


def network_of(
    shape: str, size: int, places: int | None = None, *, most_servers: int = 3, traffic: float = 1
) -> Network:
    """Return a line, or a mesh with branching, feedback and several servers. Loads are 0.5 to 0.8 times `traffic`."""
    rng = np.random.default_rng(size)
    arrivals, routing, servers = np.eye(size)[0], np.eye(size, k=1), np.ones(size, int)
    if shape == "mesh":
        arrivals = np.where(np.arange(size) % 5, 0, rng.uniform(0.5, 1.5, size))
        routing = 0.5 * routing + 0.2 * np.eye(size, k=3) + 0.1 * np.eye(size, k=-2)
        servers = rng.integers(1, most_servers + 1, size)
    loads = rng.permutation(np.linspace(0.5, 0.8, size))
    services = np.linalg.solve(np.eye(size) - routing.T, arrivals) / (loads * servers)
    return Network(traffic * arrivals, services, routing, servers=servers, capacities=places)


def with_loss(shape: str, size: int, loss: float) -> Network:
    """Return the network with the smallest equal buffers that lose less than that."""

    def is_enough(places: int) -> bool:
        return loss_probability(network_of(shape, size, places), method="ghost", cycles=100, rng=0).value < loss

    return network_of(shape, size, bisect.bisect(range(128), False, lo=1, key=is_enough))


def sized_call(question: Callable[..., Estimate]) -> Callable[[], float]:
    """Return a function that gives the moves a second of a whole call, tables and all.

    The call lasts for `CALL_SECONDS` at least, and is several times as long as one of next to no cycles.
    """
    cycles, wanted = 2, max(CALL_SECONDS, 5 * timed(partial(question, cycles=2, rng=0))[1])
    while (seconds := timed(partial(question, cycles=cycles, rng=0))[1]) < wanted / 2:
        cycles *= 4

    def rate() -> float:
        run, took = timed(partial(question, cycles=round(cycles * max(wanted / seconds, 1)), rng=1))
        return run.events / took

    return rate


def rate_rows() -> Iterator[Row]:
    for shape in SHAPES:
        for size in (30, 300):
            network = network_of(shape, size)
            calls = {
                "reversal, total level": (Overflow(network, 150 + 6 * size), "reversal", mean_time_to_overflow),
                "reversal, a level at each node": (Overflow(network, [120] * size), "reversal", mean_time_to_overflow),
                "ghost": (network_of(shape, size, 40), "ghost", loss_probability),
            }
            for name, (model, method, question) in calls.items():
                rates = race(sized_call(partial(question, model, method=method, progress=False)), baseline_rate, 3)
                yield rate_row(f"{name}, {shape} of {size} / baseline.c", *rates)


def loss_rows() -> Iterator[Row]:
    for shape in SHAPES:
        for size in (5, 20, 50):
            network = with_loss(shape, size, 3e-4)
            loss, ours = default_calls(partial(loss_probability, network), 0.02, SEEDS)
            plain_loss, theirs = seconds_to_error(network, 0.02, PLAIN_SECONDS)
            # The plain runs' own error follows from their time, and ours is that of a mean of several calls.
            assert abs(plain_loss / loss - 1) < 4 * 0.02 * math.sqrt(theirs / PLAIN_SECONDS + 1 / len(SEEDS))
            yield time_row(f"2% of a loss of {loss:.1e}, {shape} of {size} / events.c", ours, theirs)

            rare_loss, ours = default_calls(partial(loss_probability, with_loss(shape, size, 1e-9)), 0.05, SEEDS)
            theirs *= (0.02 / 0.05) ** 2 * loss / rare_loss
            yield time_row(f"5% of a loss of {rare_loss:.1e}, {shape} of {size} / events.c, extrapolated", ours, theirs)


def rows() -> Iterator[Row]:
    yield from rate_rows()
    yield from loss_rows()
