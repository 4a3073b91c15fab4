"""Networks with gamma times, beside `events.c`, Ciw and cimba."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import peers

from races import jackson
from races.plain_loss import arrivals_for, events, seconds_to_error
from races.timing import Row, default_calls, race, rate_row, time_row
from rareq import Gamma, Network, loss_probability, response_tail

GAMMA_SHAPES = (2, 1.5, 0.8, 3)
PLACES = {
    ("line", 3): (22, 65),
    ("line", 10): (23, 63),
    ("line", 30): (26, 68),
    ("mesh", 3): (24, 66),
    ("mesh", 10): (24, 74),
    ("mesh", 30): (25, 78),
}
"""At each node, for a loss between 1e-4 and 1e-3, and for one near 1e-9."""
LATE = 64
"""The response time that about 1e-9 of the customers exceed, on the line of 3 without capacities."""
SEEDS, MOST_SECONDS = range(3), 80
PLAIN_SECONDS, PLAIN_EVENTS = 6.0, 1e7


def network_of(shape: str, size: int, places: int | None) -> Network:
    """Return a network of the Jackson races, with gamma services of the same means."""
    twin = jackson.network_of(shape, size)
    services = list(map(Gamma, itertools.cycle(GAMMA_SHAPES), (1 / twin.service_rates).tolist()))
    return Network(twin.arrival_rates, services, twin.routing_matrix, servers=twin.servers, capacities=places)


def call_row(work: str, ours: float, theirs: float) -> Row:
    work, seconds, peer, ratio = time_row(work, min(ours, MOST_SECONDS), theirs)
    return (work, seconds, peer, ratio) if ours < math.inf else (work, f"over {seconds}", peer, f"under {ratio}")


def plain_rate(network: Network) -> float:
    return events().run(network, arrivals_for(network, PLAIN_EVENTS)).moves_per_second


def rate_rows() -> Iterator[Row]:
    for shape, size in itertools.product(jackson.SHAPES, (12, 100)):
        network = network_of(shape, size, 25)
        ours = jackson.sized_call(partial(loss_probability, network, method="crude", progress=False))
        rates = race(ours, partial(plain_rate, network), 2)
        yield rate_row(f"crude, gamma {shape} of {size} / events.c", *rates)
        for name in ("Ciw", "cimba") if shape == "line" else ():
            yield rate_row(f"crude, gamma line of {size} / {name}", rates[0], peers.moves_per_second(name, network))


def loss_rows() -> Iterator[Row]:
    for (shape, size), (few, many) in PLACES.items():
        name, network = f"gamma {shape} of {size} / events.c", network_of(shape, size, few)
        loss, ours = default_calls(partial(loss_probability, network), 0.02, SEEDS, MOST_SECONDS)
        plain_loss, theirs = seconds_to_error(network, 0.02, PLAIN_SECONDS)
        assert abs(plain_loss / loss - 1) < 4 * 0.02 * math.sqrt(theirs / PLAIN_SECONDS + 1 / len(SEEDS))
        yield call_row(f"2% of a loss of {loss:.1e}, {name}", ours, theirs)

        rare = {"loss": partial(loss_probability, network_of(shape, size, many))}
        if (shape, size) == ("line", 3):  # events.c has no response times, so its variance for a loss stands in.
            rare["response-time tail"] = partial(response_tail, network_of(shape, size, None), LATE)
        for what, ask in rare.items():
            value, ours = default_calls(ask, 0.05, SEEDS, MOST_SECONDS)
            longer = (0.02 / 0.05) ** 2 * loss / value
            yield call_row(f"5% of a {what} of {value:.1e}, {name}, extrapolated", ours, longer * theirs)


def rows() -> Iterator[Row]:
    yield from rate_rows()
    yield from loss_rows()
