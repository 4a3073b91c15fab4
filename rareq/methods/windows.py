"""Plain simulation of the loss in a Jackson network that is too large to come back to any one state.

Each replication starts from the nodes' commonest counts, runs until it has forgotten them, and then counts.
"""

import math
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats
from rareq.engine.jackson.sparse import window_job
from rareq.engine.job import Job
from rareq.model.moves import moves_of
from rareq.model.network import Network
from rareq.model.nodes import capacities_of
from rareq.run.run import Run
from rareq.theory.product_form import Flows, overload, relaxation_times

LONG_CYCLE = 20_000
"""Moves between two visits to the commonest state, beyond which regenerative cycles are too slow."""


class Typical(NamedTuple):
    """The commonest state if the nodes were independent, and the logarithm of the moves between visits to it."""

    counts: Floats
    log_cycle_moves: float

    @classmethod
    def of(cls, network: Network, capacities: Floats) -> "Typical":
        flows, counts = Flows.of(network), np.zeros(network.size)
        log_moves = math.log(flows.flow.sum() / flows.inflow)
        for node, marginal in zip(flows.nodes, flows.marginals, strict=True):
            law = marginal.log_law(capacities[node] + 1)
            counts[node] = law.argmax()
            log_moves += np.logaddexp.reduce(law) - law.max()
        return cls(counts, log_moves)


def seldom_recurs(network: Network) -> bool:
    """Tell whether a network whose unbounded nodes are all stable is too large for regenerative cycles."""
    capacities = capacities_of(network)
    return not overload(network, np.isinf(capacities)) and Typical.of(network, capacities)[1] > math.log(LONG_CYCLE)


def loss_job(network: Network, nodes: tuple[int, ...], run: Run) -> Job:
    capacities = capacities_of(network)
    settling = (2 - math.log(run.options.relative_error)) * relaxation_times(network, capacities).sum()
    warm_up = math.ceil(min(settling * network.arrival_rates.sum(), 1e15))
    lossy = np.isin(np.arange(network.size), nodes)
    return window_job(moves_of(network), Typical.of(network, capacities).counts, lossy, warm_up, window=2 * warm_up)
