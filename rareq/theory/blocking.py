"""How fast a node can pass customers on, if the nodes after it block it and it always has some waiting.

A queue is stable if its inflow is below that rate (Lavenberg 1978). Only bounds are known, and a plain path must tell
where they do not.
"""

from collections.abc import Sequence

import numpy as np

from rareq.arrays import Floats
from rareq.model.network import Network

LONGEST_CHAIN = 10_000
"""With more places between two nodes, they are taken not to hinder each other."""


def least_gaps(networks: Sequence[Network], routing: Floats, servers: Floats, speeds: Floats, places: Floats) -> Floats:
    """Bound from below the mean time between each node's departures. `places` is inf where nobody is held back."""
    holds = np.isfinite(places)
    # No node that a customer reaches through such nodes alone can be busy for more than all of the time.
    visits = np.linalg.solve((np.eye(holds.sum()) - routing[holds][:, holds]).T, routing[:, holds].T).T
    gaps = (visits / speeds[holds]).max(axis=1, initial=0)
    if len({network.services for network in networks}) > 1:
        return gaps
    rates = networks[0].service_rates
    is_exponential = np.array([isinstance(timing, float) for timing in networks[0].services]) & (rates > 0)
    pairs = (routing > 0) & np.outer(is_exponential & ~holds, is_exponential & holds)
    for node, after in np.argwhere(pairs & (servers[:, None] + places < LONGEST_CHAIN)).tolist():
        share = routing[node, after]
        passed = _saturated(servers[node], share * rates[node], servers[after], rates[after], places[after])
        gaps[node] = max(gaps[node], share / passed)
    return gaps


def pair_states(senders: float, servers: float, places: float, room: float) -> tuple[Floats, Floats]:
    """Return how many servers work at a node that always has customers, and at the one after it, which can block it.

    Those at the second node or blocked are a birth-death chain. Its states run from `room` free places to all blocked.
    """
    excess = np.arange(-room, senders + 1, dtype=np.float64)
    return senders - np.maximum(excess, 0), np.minimum(places + np.minimum(excess, 0), servers)


def _saturated(senders: float, sending: float, servers: float, serving: float, places: float) -> float:
    """Return the throughput of two exponential nodes alone."""
    working, busy = pair_states(senders, servers, places, places)
    births, deaths = sending * working[:-1], serving * busy[1:]
    logs = np.append(0, np.log(births / deaths).cumsum())
    return float(np.exp(logs - np.logaddexp.reduce(logs))[1:] @ deaths)
