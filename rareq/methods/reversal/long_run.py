"""The mean time to overflow and the loss of a stable Jackson network, by time reversal.

Both are ratios of means over a busy cycle. The rare part of each comes from the entries to the overflow set, and the
mean length of a cycle from the stationary law. What an overflow does to that length is a correction, which needs runs
forward until the network is empty. A large network hardly ever is, but where overflows are far apart the correction
is too small to matter: every run is then cut off once it has settled, and the error bar allows for what is left out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rareq.engine.jackson.reversal import ForwardMeasure, backward_job, with_forward_run
from rareq.engine.job import Job
from rareq.errors import UnsupportedError
from rareq.methods.reversal import empties_often, entries_of, late_share, slowest_first, time_scales
from rareq.model.cycle import Cycle, OverflowSet
from rareq.model.network import Network
from rareq.model.nodes import capacities_of
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.measurement import Measurement
from rareq.run.run import Run
from rareq.theory.entries import Entries, separate_entries
from rareq.theory.product_form import Flows

FAIR_SHARE = 0.01
"""Losses at some nodes alone are found by reversal if at least this share of all entries is theirs. With fewer, most of
those losses could follow an entry elsewhere, and the 1,000 cycles at which a run may stop could miss them."""
TOLERATED = 0.6
"""The share of the requested error that the allowance for a cut-off may take up, which costs 56% more cycles. It
overstates the bias many times."""


@dataclass(frozen=True, eq=False)
class ReversalPlan:
    """A long-run question, ready to be measured."""

    entries: Entries
    run: Run
    horizon: float
    allowance: float  # The relative error that cutting the runs off at the horizon may cause.
    late_share: float
    measure_with: Callable[[Job, float, bool], Measurement]  # The backward job, the error, and whether to correct.
    corrects: bool = True  # Whether the corrections can be measured, in place of the cut-off.

    @property
    def highest_load(self) -> float:
        return max(marginal.load for marginal in self.entries.flows.marginals)

    @property
    def quick(self) -> bool:
        """Whether overflows are so far apart that no run has to empty the network."""
        return self.allowance < TOLERATED * self.run.options.relative_error

    @property
    def feasible(self) -> bool:
        """Whether it is quick, or emptying the network is."""
        return self.quick or (self.corrects and empties_often(self.entries.flows) and self.entries.log_bound < 0)

    def measure(self) -> Measurement:
        target = self.run.options.relative_error
        if self.quick:
            return self.measure_with(backward_job(self.entries, self.horizon, self.allowance), target, False)
        if not self.corrects:
            raise UnsupportedError(
                "'reversal' does not fit this question: the overflows that it asks about are not far enough apart "
                "from the start, or from losses at other nodes. Use method='auto'."
            )
        job, error = backward_job(self.entries, math.inf, self.late_share), 0.85 * target
        while True:
            result = self.measure_with(job, error, True)
            if self.run.options.cycles or not result.converged or result.relative_error <= target:
                return result
            error *= max(0.8 * target / result.relative_error, 0.25)


def time_plan(overflow: Overflow, run: Run) -> ReversalPlan:
    """Plan (mean cycle - mean time in it after the first overflow) / chance of overflow.

    Another start x changes that only by the chance of overflowing before the time t at which it is forgotten. And
    P_x(tau <= t) <= P_pi(tau <= t) / pi(x), which is about r t / pi(x) for the stationary rate r of entries.
    """
    overflow = slowest_first(overflow)
    network, start = overflow.network, cycle_of(overflow).start
    assert isinstance(network, Network)
    entries = entries_of(overflow, run)
    _, horizon = time_scales(network, entries, run)
    period = Measurement.exact(entries.flows.log_cycle_time())

    def measure(job: Job, error: float, corrects: bool) -> Measurement:
        chance = run.measure(job, relative_error=error)
        if not corrects:
            return period.over(chance)
        tail = with_forward_run(job, entries, ForwardMeasure.TIME, np.full(len(entries.node_levels), math.inf))
        return period.plus(run.measure(tail, relative_error=error / 3, log_beside=period.log_value), -1).over(chance)

    log_time = math.log(horizon) - (entries.flows.log_chance(start) if start.any() else 0)
    allowance = _chance_within(entries, cycle_of(overflow).target, log_time)
    return ReversalPlan(
        entries, run, horizon, allowance, late_share(network, entries), measure, corrects=not start.any()
    )


def loss_plan(network: Network, cycle: Cycle, run: Run) -> ReversalPlan:
    """Plan the rate of reward from the losses of a network that would be stable without its capacities.

    Until its first loss it moves like the unbounded network, whose overflow set is one above the capacities.
    """
    flows = Flows.of(network)
    capacities, wanted = capacities_of(network)[flows.nodes], cycle.lossy[flows.nodes]
    entries = separate_entries(flows, capacities + 1, run.check)
    draining, horizon = time_scales(network, entries, run)
    period = Measurement.exact(flows.log_cycle_time())

    def measure(job: Job, error: float, corrects: bool) -> Measurement:
        losses = with_forward_run(job, entries, ForwardMeasure.LOSSES, capacities, wanted.astype(float))
        lost, length = run.measure(losses, relative_error=error), period
        for sign, places in [(1, capacities), (-1, capacities + math.inf)] if corrects else []:
            tail = with_forward_run(job, entries, ForwardMeasure.TIME, places)
            length = length.plus(run.measure(tail, relative_error=error / 4, log_beside=period.log_value), sign)
        return lost.over(length).times(Measurement.exact(math.log(cycle.rewards.per_loss)))

    # What a cut-off takes from the backward walk it also takes from the forward one, and the two cancel.
    allowance = _chance_within(entries, OverflowSet.separate(capacities_of(network) + 1), math.log(draining))
    is_seen = entries.chances[wanted[flows.destination[entries.transitions]]].sum() >= FAIR_SHARE
    return ReversalPlan(
        entries, run, horizon, allowance if is_seen else 1.0, late_share(network, entries), measure, is_seen
    )


def _chance_within(entries: Entries, target: OverflowSet, log_time: float) -> float:
    """Return about P_pi(tau <= t), which is at most pi(target) + r t.

    The first term is the smaller, unless the target holds the typical states, when entries are rare as well.
    """
    flows, means = entries.flows, np.zeros(len(target.in_level))
    loads = flows.offered / flows.servers
    # The mean queue of M/M/c is about load ** sqrt(2 (c + 1)) / (1 - load) (Sakasegawa 1977).
    means[flows.nodes] = flows.offered + loads ** np.sqrt(2 * (flows.servers + 1)) / (1 - loads)
    if target.is_within(means):
        return 1.0
    return math.exp(min(entries.log_bound - flows.log_cycle_time() + log_time, 0))
