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

from rareq.engine.job import Job
from rareq.engine.reversal import Sequel, backward_job, with_sequel
from rareq.methods.reversal import TOLERATED, empties_often, entries_of, late_share, slowest_first, time_scales
from rareq.model.network import Network
from rareq.model.nodes import room
from rareq.model.overflow import Overflow
from rareq.run.measurement import Measurement
from rareq.run.run import Run
from rareq.theory.entries import Entries, separate_entries
from rareq.theory.product_form import Flows

FAIR_SHARE = 0.01
"""Losses at some nodes alone are found by reversal if at least this share of all entries is theirs."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A long-run question, ready to be measured."""

    measure: Callable[[], Measurement]
    quick: bool  # Overflows are rare enough for no run to have to empty the network.
    feasible: bool  # It is quick, or emptying the network is.


def time_plan(overflow: Overflow, run: Run) -> Plan:
    """Plan (mean cycle - mean time in it after the first overflow) / chance of overflow, for an event that fits."""
    overflow = slowest_first(overflow)
    assert isinstance(overflow.network, Network)
    entries = entries_of(overflow, run)
    _, horizon = time_scales(overflow.network, entries, run)
    job, quick = _backward(overflow.network, entries, run, horizon, neglected_time=horizon)
    cycle = Measurement.exact(entries.flows.log_cycle_time())

    def measure(error: float) -> Measurement:
        chance = run.measure(job, relative_error=error)
        if quick:
            return cycle.over(chance)
        tail = with_sequel(job, entries, Sequel.TIME, np.full(len(entries.limits), math.inf))
        return cycle.plus(run.measure(tail, relative_error=error / 3, log_beside=cycle.log_value), -1).over(chance)

    return _plan(measure, quick, entries, run)


def loss_plan(network: Network, nodes: tuple[int, ...], run: Run) -> Plan:
    """Plan the loss of a network that would be stable without its capacities, and that can lose customers.

    Until its first loss it moves like the unbounded network, whose overflow set is one above the capacities.
    """
    flows = Flows.of(network)
    capacities, wanted = room(network)[flows.nodes], np.isin(flows.nodes, nodes)
    entries = separate_entries(flows, capacities + 1, run.check)
    draining, horizon = time_scales(network, entries, run)
    # What a cut takes from the backward walk it also takes from the forward one, and the two cancel.
    job, quick = _backward(network, entries, run, horizon, neglected_time=draining)
    cycle = Measurement.exact(flows.log_cycle_time())

    def measure(error: float) -> Measurement:
        losses = with_sequel(job, entries, Sequel.LOSSES, capacities, wanted.astype(float))
        lost, length = run.measure(losses, relative_error=error), cycle
        for sign, places in [] if quick else [(1, capacities), (-1, capacities + math.inf)]:
            tail = with_sequel(job, entries, Sequel.TIME, places)
            length = length.plus(run.measure(tail, relative_error=error / 4, log_beside=cycle.log_value), sign)
        return lost.over(length).over(Measurement.exact(math.log(flows.inflow)))

    plan = _plan(measure, quick, entries, run)
    if entries.chances[wanted[flows.destination[entries.doors]]].sum() < FAIR_SHARE:
        return Plan(plan.measure, quick=False, feasible=False)
    return plan


def _backward(network: Network, entries: Entries, run: Run, horizon: float, neglected_time: float) -> tuple[Job, bool]:
    """Return the backward job, and whether it is cut off because entries are far more than that time apart."""
    log_entry_rate = entries.log_bound - entries.flows.log_cycle_time()
    share = math.exp(min(log_entry_rate + math.log(neglected_time), 0))
    if share < TOLERATED * run.options.relative_error:
        return backward_job(entries, horizon, share), True
    return backward_job(entries, math.inf, late_share(network, entries)), False


def _plan(measure: Callable[[float], Measurement], quick: bool, entries: Entries, run: Run) -> Plan:
    def measure_to_target() -> Measurement:
        target = run.options.relative_error
        error = target if quick else 0.85 * target
        while True:
            result = measure(error)
            if run.options.cycles or not result.converged or result.relative_error <= target:
                return result
            error *= max(0.8 * target / result.relative_error, 0.25)

    return Plan(measure_to_target, quick, quick or (empties_often(entries.flows) and entries.log_bound < 0))
