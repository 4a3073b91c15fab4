"""Time reversal: start at the level, and look back."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rareq.engine.job import Job
from rareq.engine.reversal import backward_job
from rareq.methods.base import Method, not_jackson
from rareq.model.network import Network
from rareq.model.nodes import label
from rareq.model.overflow import Overflow, goal_of
from rareq.run.run import Run
from rareq.theory.entries import Entries, separate_entries, shared_entries
from rareq.theory.product_form import Flows, overload

SHORT_CYCLE = 10_000
"""A network that empties within this many moves on average is always walked to the end."""
SETTLING = 20
"""Relaxation times after which a walk has forgotten where it began."""
TOLERATED = 0.25
"""The share of the requested error that cutting walks off may take up."""


@dataclass(frozen=True)
class Reversal(Method):
    """Estimate a busy cycle's overflow by walking backward in time (Blanchet 2011).

    A busy cycle that overflows enters the overflow set for the first time exactly once. The stationary law gives the
    mean number of entries in closed form, and holds all the rarity. What is left to simulate is the share of entries
    that are the first: the chance that the reversed network, which drains, empties before it overflows again.

    A roulette ends walks that have got far from the level, so that their length does not grow with it, and a control
    variate removes most of the variance. It fits stable Jackson networks with unbounded buffers, at any kind of level.
    """

    name: ClassVar[str] = "reversal"

    def misfit(self, overflow: Overflow) -> str | None:
        network, goal = overflow.network, goal_of(overflow)
        if reason := not_jackson(network):
            return reason
        assert isinstance(network, Network)
        reached = network.throughputs > 0
        if overflow.start is not None or not goal.watched[reached].all():
            return "it needs a busy cycle, with `start` and `until_empty` left as they are"
        for node in np.flatnonzero(np.isfinite(goal.room) & reached)[:1].tolist():
            return f"it needs buffers that turn nobody away below the level, and {label(network.names, node)} can"
        return overload(network)

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        return probability_job(overflow, entries_of(overflow, run), run)


def entries_of(overflow: Overflow, run: Run) -> Entries:
    """Return the law of the entries to an event's overflow set."""
    assert isinstance(overflow.network, Network)
    flows, goal = Flows.of(overflow.network), goal_of(overflow)
    if math.isfinite(goal.total):
        return shared_entries(flows, goal.counted[flows.nodes], int(goal.total), run.check)
    return separate_entries(flows, goal.limits[flows.nodes], run.check)


def probability_job(overflow: Overflow, entries: Entries, run: Run) -> Job:
    """Return the job for a busy cycle's chance of overflow.

    A walk that has settled among typical states may still overflow before it empties. The chance of that is about the
    bound itself, over the chance that a busy cycle gets going at all. The roulette lets so few walks get there that
    the error bar has to allow for it. And as a large network takes ages to empty, those few would hold the run up, so
    they are cut off where the allowance is small.
    """
    assert isinstance(overflow.network, Network)
    flows = entries.flows
    gets_going = min(overflow.network.throughputs[flows.nodes].min() / flows.inflow, 1)
    late_share = math.exp(min(entries.log_bound - math.log(gets_going), 0))
    cut = late_share < TOLERATED * run.options.relative_error and not empties_often(flows)
    return backward_job(entries, settling_time(overflow.network, entries) if cut else math.inf, late_share)


def empties_often(flows: Flows) -> bool:
    """Tell whether it is cheap to follow the network until it is empty."""
    return flows.log_cycle_time() + math.log(flows.flow.sum()) < math.log(SHORT_CYCLE)


def settling_time(network: Network, entries: Entries) -> float:
    """Return a generous time for the network to drain from an entry and forget it."""
    nodes, servers = entries.flows.nodes, entries.flows.servers
    loads, rates = network.loads[nodes], network.service_rates[nodes]
    visits = np.diag(np.linalg.inv(np.eye(len(nodes)) - network.routing_matrix[nodes][:, nodes]))
    level = max(map(len, entries.log_profiles))
    relaxing = visits * (1 / (servers * (1 - np.sqrt(loads)) ** 2) + 1) / rates
    draining = visits * level / (servers * rates * (1 - loads))
    return float(SETTLING * relaxing.sum() + 2 * draining.max())
