"""Time reversal: start at the level, and look back."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rareq.engine.jackson.reversal import backward_job
from rareq.engine.job import Job
from rareq.methods.base import Method
from rareq.model.features import JACKSON, Features
from rareq.model.network import Network
from rareq.model.nodes import label
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.run import Run
from rareq.theory.entries import Entries, separate_entries, shared_entries
from rareq.theory.product_form import Flows, overload, relaxation_times, visits
from rareq.theory.stiffness import SLOW_NODE, stiffness_of
from rareq.theory.tandem import is_tandem

SHORT_CYCLE = 10_000
"""A network that empties within this many moves on average is always walked to the end. A rule of thumb: such a walk
takes a millisecond or so. Far more would let a few walks hold up the run, and far less would cut walks needlessly."""
FAINTEST_FLOW = 1e-200
"""The least throughput at a target. It leaves 100 decades before the flows and loads that derive from it underflow."""
TOLERATED = 0.25
"""The share of the requested error that cutting walks off may take up. Errors add in squares, so that costs at most
1/16 of the squared error, or 7% more cycles."""
DRAINING_MARGIN, SPARE_RELAXATIONS = 2, 2
"""Safety margins in `time_scales`. Rules of thumb: too short a horizon counts walks that may still return to the level
as ruined, which biases the estimate upward, and a longer one only costs time."""


@dataclass(frozen=True)
class Reversal(Method):
    """Estimate a busy cycle's overflow by walking backward in time (Blanchet 2011).

    A busy cycle that overflows enters the overflow set for the first time exactly once, so

        P(overflow) = E[entries in a busy cycle] * P(an entry is the first of its cycle).

    The product-form stationary law gives the first factor, which holds all the rarity. The second is simulated. It is a
    ruin probability: that the reversed network, which drains, empties before it overflows again.

    Russian roulette ends walks far from the level, so that their length does not grow with it, and a control variate
    removes most of the variance. It fits stable Jackson networks with unbounded buffers, at any kind of level.
    """

    name: ClassVar[str] = "reversal"
    supports: ClassVar[Features] = JACKSON

    def why_not(self, overflow: Overflow) -> str | None:
        network, cycle = overflow.network, cycle_of(overflow)
        assert isinstance(network, Network)
        reached = network.throughputs > 0
        if overflow.start is not None or not cycle.until_empty[reached].all():
            return "it needs a busy cycle, with `start` and `until_empty` left as they are"
        for node in np.flatnonzero(np.isfinite(cycle.binding_capacity) & reached)[:1].tolist():
            return f"it needs buffers that turn nobody away below the level, and {label(network.names, node)} can"
        if network.throughputs[cycle.target.in_level].max() < FAINTEST_FLOW:
            return "it needs customers to reach a node that has a level"
        return overload(network)

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        overflow = slowest_first(overflow)
        return probability_job(overflow, entries_of(overflow, run), run)


def slowest_first(overflow: Overflow) -> Overflow:
    """Return an event with the same answers, whose tandem is reordered if its order does not matter.

    Single exponential servers in series let customers out in the same way in any order (Weber 1979), so their total
    population is the same process. In reverse the bottleneck then comes last, where the control variate fits.
    """
    network, cycle = overflow.network, cycle_of(overflow)
    is_total = math.isfinite(cycle.target.total) and cycle.target.in_level.all() and overflow.start is None
    if not (is_total and set(network.servers) == {1} and is_tandem(network)):
        return overflow
    assert isinstance(network, Network)
    services = tuple(np.sort(network.service_rates).tolist())
    # What has been derived so far does not depend on the order, and is handed on.
    derived = {name: getattr(network, name) for name in ("arrival_rates", "routing_matrix", "exits", "throughputs")}
    return overflow._changed(network=network._changed(services=services, **derived), _cycle=cycle)


def entries_of(overflow: Overflow, run: Run) -> Entries:
    """Return the law of the entries to an event's overflow set."""
    assert isinstance(overflow.network, Network)
    flows, cycle = Flows.of(overflow.network), cycle_of(overflow)
    if math.isfinite(cycle.target.total):
        return shared_entries(flows, cycle.target.in_level[flows.nodes], int(cycle.target.total), run.check)
    return separate_entries(flows, cycle.target.node_levels[flows.nodes], run.check)


def probability_job(overflow: Overflow, entries: Entries, run: Run) -> Job:
    """Return the job for a busy cycle's chance of overflow.

    A large network takes ages to empty, and the few walks that survive the roulette would hold the run up for as
    long. They are cut off once they have settled, if the allowance that the error bar must make for it is small.
    """
    assert isinstance(overflow.network, Network)
    share = late_share(overflow.network, entries)
    cut = share < TOLERATED * run.options.relative_error and not empties_often(entries.flows)
    job = backward_job(entries, time_scales(overflow.network, entries, run)[1] if cut else math.inf, share)
    return replace(job, unobserved_size=max(job.unobserved_size, _slow_return_weight(overflow)))


def _slow_return_weight(overflow: Overflow) -> float:
    """Return the roulette's weight on a walk that returns while a slow node holds its customers; 0 if none is slow.

    The other nodes get r tries in one slow service, so they return from where the stationary weight has grown r-fold.
    The roulette has by then doubled the walk's weight log_8(r) times.
    """
    network = overflow.network
    assert isinstance(network, Network)
    tries = network.throughputs.max() / network.service_rates
    if tries.max() <= SLOW_NODE:
        return 0.0
    return float(np.cbrt(tries[stiffness_of(network, cycle_of(overflow)).slow_nodes].max(initial=0)))


def first_entry_guess(overflow: Overflow, job: Job) -> float:
    """Return a cautious figure for the share of entries that are the first of their cycle.

    It is the control variate h(level - 1), times the least throughput over the greatest. h takes all nodes to move at
    one pace, but while a slow node stays nearly full, customers of a busier one can enter the set again and again.
    """
    assert isinstance(overflow.network, Network)
    tables, throughputs = job.tables, overflow.network.throughputs
    pace = throughputs[throughputs > 0].min() / throughputs.max()
    return float(tables.control_variates["ruin_probability"][tables.targets.sum(axis=1) - 2].min() * pace)


def late_share(network: Network, entries: Entries) -> float:
    """Return about the chance that a walk which has settled among typical states overflows before it empties.

    It is E[entries in a busy cycle] / P(a cycle reaches typical states), with the latter taken as the least throughput
    over the total arrival rate, or 1 if that is more.
    """
    gets_going = min(network.throughputs[entries.flows.nodes].min() / entries.flows.inflow, 1)
    return math.exp(min(entries.log_bound - math.log(gets_going), 0))


def empties_often(flows: Flows) -> bool:
    """Tell whether it is cheap to follow the network until it is empty."""
    return flows.log_cycle_time() + math.log(flows.flow.sum()) < math.log(SHORT_CYCLE)


def time_scales(network: Network, entries: Entries, run: Run) -> tuple[float, float]:
    """Return generous times for the network to drain from an entry, and to have forgotten that entry as well.

    A node drains in the fluid time level / (servers * mu * (1 - load)), and its last customers leave in about
    log(level) / mu, for each visit. Memory then fades as exp(-t / relaxation time), so -log(error) relaxation times
    bring it down to the requested error.
    """
    nodes, servers, level = entries.flows.nodes, entries.flows.servers, max(map(len, entries.log_profiles))
    relaxing = relaxation_times(network)
    services = visits(network)[nodes] * (level / (servers * (1 - network.loads[nodes])) + math.log(level + 1))
    draining = DRAINING_MARGIN * (services / network.service_rates[nodes]).max() + relaxing.max()
    forgetting = (SPARE_RELAXATIONS - math.log(run.options.relative_error)) * relaxing.sum()
    return float(draining), float(draining + forgetting)
