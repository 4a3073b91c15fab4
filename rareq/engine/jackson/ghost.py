"""The tables for following ghost customers. `_ghost.pyx` reads them."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.aliases import alias_tables
from rareq.engine.jackson._ghost import GhostLoop
from rareq.engine.jackson.sparse import Routes, whole
from rareq.engine.jackson.ticks import TICK_SECONDS, Clocks
from rareq.engine.job import Job, Summary
from rareq.engine.tally import Tally
from rareq.model.graph import edges_of
from rareq.theory.jump_over import Ghosts
from rareq.theory.stationary import CountLaw

LAW = np.dtype(
    [(name, "i8") for name in ("first", "degree", "tail_start")]
    + [(name, "f8") for name in ("tail_length", "log_ratio", "tail_mass")]
)
UNSEEN_GHOSTS = 2.0
"""The lost ghosts are a binomial count k, often near 0. This makes its variance k + 2 ** 2, so that two standard errors
reach the end of Wilson's score interval at k = 0."""


class GhostTables(NamedTuple):
    """What `GhostLoop` reads."""

    routes: Routes
    steered: Routes  # Where a ghost goes until it has met a wanted node.
    clocks: Clocks | None  # If None, moves are drawn from the tree of rates.
    origins: np.ndarray  # The alias table of the node which a ghost jumps over; the outside if a cycle has no ghost.
    laws: np.ndarray
    heads: np.ndarray
    wanted: Ints  # 1 at the nodes whose losses are asked for.
    share: float  # The result of a cycle in which they lose no ghost.


def ghost_job(ghosts: Ghosts, log_reward: float) -> Job:
    """Return the job for the rate of reward from losses at the wanted nodes."""
    network = ghosts.network
    flows, stations = network.flows, len(network.laws) + 1
    rates = flows.server_rates(flows.source)
    routes = Routes.of(flows.source, flows.destination, rates, network.servers, network.capacity)
    most_ticks = routes.move_seconds / TICK_SECONDS
    clocks = Clocks.of(routes, flows.source, flows.destination, rates, network.move_rate, most_ticks)
    origins = _alias_table(np.append(ghosts.origins, max(1 - ghosts.origins.sum(), 0)), np.arange(stations))
    source, destination = edges_of(ghosts.steered)
    steered = Routes.of(source, destination, ghosts.steered[source, destination], network.servers, network.capacity)
    laws, heads = _law_tables(network.laws)
    tables = GhostTables(routes, steered, clocks, origins, laws, heads, whole(ghosts.wanted, 0), ghosts.share)
    log_scale = ghosts.log_rate + log_reward
    seconds = (clocks or routes).move_seconds
    return Job(GhostLoop, tables, seconds, log_scale, summary=partial(_summary, ghosts.share, log_scale))


def _summary(share: float, log_scale: float, tally: Tally) -> Summary:
    """Return the mean result with its binomial error. Results have two known values, so no tail has to settle."""
    n, mean = tally.cycles, math.ldexp(tally.powers[0], tally.exponent) / tally.cycles
    lost = share - mean
    error = math.sqrt(max(lost * (1 - lost), 0) / (n - 1) + (UNSEEN_GHOSTS / n) ** 2) if n > 1 else math.inf
    return Summary(mean, error, log_scale, 0.0)


def _alias_table(weights: Floats, outcomes: Ints) -> np.ndarray:
    """Return the slots that draw one of the outcomes whose weight is not 0."""
    kept = weights > 0
    return alias_tables(weights[kept] / weights.sum(), outcomes[kept], np.array([0, kept.sum()]))


def _law_tables(laws: list[CountLaw]) -> tuple[np.ndarray, np.ndarray]:
    rows, heads, first = [], [], 0
    for law in laws:
        start = len(law.log_head) - 1
        logs = np.append(law.log_head[:-1], law.log_tails(np.array([float(start)])))
        heads.append(_alias_table(np.exp(logs), np.arange(start + 1)))
        length = law.capacity + 1 - start
        rows.append((first, len(heads[-1]), start, length, law.log_ratio, -math.expm1(-length * abs(law.log_ratio))))
        first += len(heads[-1])
    return np.array(rows, LAW), np.concatenate(heads)
