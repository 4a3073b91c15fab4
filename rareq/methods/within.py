"""The ways to simulate the probability of an overflow within a time T."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from rareq.arrays import Flags
from rareq.clock import OutOfTime
from rareq.engine.jackson.reversal import returns_job
from rareq.engine.job import Job
from rareq.methods.reversal import entries_of, slowest_first
from rareq.methods.splitting import general
from rareq.methods.splitting.long_run import LongRun
from rareq.methods.splitting.plain import plain_job
from rareq.methods.splitting.simulator import Simulator
from rareq.methods.splitting.timed.jobs import (
    Piloted,
    is_one_queue,
    is_shared,
    piloted,
    steady_job,
    swarm_job,
)
from rareq.methods.splitting.typical import TypicalStates
from rareq.methods.trust import checked, doubted
from rareq.model.cycle import Cycle, OverflowSet, Rewards
from rareq.model.features import JACKSON, MARKOV, SHORTEST_QUEUE, has_only
from rareq.model.network import Network
from rareq.model.overflow import Overflow
from rareq.model.structure import lasting_phases
from rareq.run.measurement import UNANSWERED, Measurement
from rareq.run.options import FINEST_ERROR
from rareq.run.run import Run
from rareq.theory.settling import Transients, transients
from rareq.theory.stationary import log_tail
from rareq.theory.stiffness import stiffness_of
from rareq.theory.time_scales import TimeScales, relaxations, time_scales
from rareq.theory.traffic import Traffic

MARGIN = 2
"""Fluid times are doubled, as a path takes them only on average."""
GLANCE, LONG_GLANCE = 0.02, 0.5
"""Nominal seconds for a pilot of plain paths, and for one of splitting: small beside a run of either."""
COMMON = 0.1
"""Above this probability, splitting could save less than its pilots and its slower moves cost."""
QUICK_SPLITTING = 3.0
"""No rival is sought for splitting that needs fewer nominal seconds, as a swarm's pilots would take about as long."""
CLOSED_END = 1 + 1e-12
"""The loops stop at the end of the time. This lets a move count that constant times cause just then."""
TOLERATED = 0.5
"""The share of the requested error that each approximation of the long-time formula may take up."""
EMPTY_START = 30
"""A margin for an empty network with Poisson arrivals, but other times, for which no bound is proved. Its first
customers meet no queue, but may move on in a bunch."""


class Horizon:
    """A cycle with a `duration`, from its own start or from the long-run law."""

    def __init__(self, simulator: Simulator, cycle: Cycle, *, stationary: bool) -> None:
        self.simulator, self.model, self.run = simulator, simulator.model, simulator.run
        self.cycle, self.stationary = cycle, stationary
        self._trunk: general.Planned | None = None

    @cached_property
    def _traffic(self) -> Traffic | None:
        """None if chance decides which long run follows."""
        has_long_run = lasting_phases(self.model, self.cycle.phase) is not None
        return Traffic.of(self.model, self.cycle.phase) if has_long_run else None

    @cached_property
    def _transients(self) -> Transients:
        assert self._traffic
        return transients(self.model, self.cycle, self._traffic)

    @cached_property
    def _scales(self) -> TimeScales:
        assert self._traffic
        return time_scales(self.model, self.cycle.phase, self._traffic, self.run.check)

    @cached_property
    def _long_run(self) -> LongRun:
        return LongRun.after(self.model, self.cycle, self.run)

    @property
    def _typical(self) -> TypicalStates:
        self._long_run.typical.extend(math.inf)
        return self._long_run.typical

    def _forgetting(self, *, measured: bool) -> float:
        """Return the time after which a typical start is forgotten."""
        relaxation = max(self._scales.relaxation, 2 * self._typical.correlation_time if measured else 0)
        return self._scales.passage + relaxations(self.run.options.relative_error) * relaxation

    @cached_property
    def settling_time(self) -> float:
        """A generous time s from which on the hazard is constant; inf if it never is, or T is less than 2 s."""
        if not self._traffic or (self._traffic.is_growing & self.cycle.target.in_level).any():
            return math.inf
        climb, backlog, memory = self._transients
        time = MARGIN * (climb + backlog) + relaxations(self.run.options.relative_error) * memory * (
            not self.stationary
        )
        # Theory knows the relaxation times where it knows the flows, and the times are exponential.
        is_known = bool(self._traffic.is_exact.all()) and has_only(self.model, MARKOV)
        is_known |= not self._traffic.arrivals.any()
        for measured in (False, not is_known):
            if 2 * (settling := time + self._forgetting(measured=measured)) > self.cycle.duration:
                return math.inf
        return settling if is_known or not self._growing.any() else math.inf

    @property
    def _growing(self) -> Flags:
        """The nodes with a level that a pilot path shows to be overloaded."""
        return self._typical.backlogged & self.cycle.target.in_level

    @property
    def _early_excess(self) -> float:
        """How many times likelier an early overflow may be than one in the long run; inf if that is not known."""
        if self.stationary:
            return 1.0
        if self.cycle.start.any() or not isinstance(self.model, Network):
            return math.inf
        if has_only(self.model, JACKSON | {SHORTEST_QUEUE}):
            return 1.0
        return EMPTY_START if all(isinstance(timing, float) for timing in self.model.arrivals) else math.inf

    def _replication(self, time: float) -> Cycle:
        """Return the cycle up to a time. The warm-up allows for a climb."""
        cycle = replace(self.cycle, duration=time * CLOSED_END)
        if not self.stationary:
            return cycle
        settled = self._long_run.replication()
        start = settled.start * ~(cycle.target.in_level & cycle.target.contains(settled.start))
        warm_up = settled.warm_up + MARGIN * self._transients.climb
        return replace(cycle, start=start, warm_up=warm_up, phase_law=settled.phase_law)

    def plain_pilot(self, time: float, seconds: float = GLANCE) -> Piloted:
        """Return plain simulation up to a time, and what a pilot of that length makes of it."""
        return piloted(self._plain_job(time), self.run, seconds)

    def _plain_job(self, time: float) -> Job:
        job = plain_job(self.model, self._replication(time))
        return replace(job, unobserved_size=1.0)

    def plain(self, time: float) -> Measurement:
        """Measure the probability by plain paths."""
        return self.run.measure(self._plain_job(time))

    def splitting(self, time: float, tilt: bool | None, log_beside: float = -math.inf) -> Piloted:
        """Return splitting up to a time, for a result that is added to exp(log_beside). It warns on a stiff model."""
        if _is_common(plain := self.plain_pilot(time)):
            return plain
        if self.stationary:
            return self._from_trunk(time, tilt) or plain
        best = self._best_splitting(time, tilt, log_beside)
        return best._replace(job=doubted(best.job, stiffness_of(self.model, self.cycle)))

    def _from_trunk(self, time: float, tilt: bool | None) -> Piloted | None:
        """A stationary path meets the target with the probability pi(target) + c E min(R, T).

        Entries come at the rate c, and R is the time since the last exit. A copy takes that to be endless at its first
        entry, which overstates the probability p by at most about p ** 2 / 2. So it is None if p is too large.
        """
        trunk = self._long_run.trunk(tilt, rewards=Rewards(per_time_in_target=1.0, longest_gap=time))
        if not trunk or trunk.log_value > math.log(4 * TOLERATED * self.run.options.relative_error):
            return None
        self._trunk = trunk
        return Piloted(trunk.job, Measurement.exact(trunk.log_value), trunk.seconds)

    def _best_splitting(self, time: float, tilt: bool | None, log_beside: float) -> Piloted:
        """Choose between a swarm, whose guide expects one climb, and steady splitting, which expects many tries.

        Either can be precise and far too low in the other's range. So the time decides, and pilots only in between.
        """
        climb = self._transients.climb if self._traffic else 0.0
        passage = self._scales.passage if self._traffic else math.inf
        is_short = time < climb

        def swarm() -> Piloted | None:
            return None if tilt is False else swarm_job(self.simulator, self._replication(time))

        is_first = is_short or is_one_queue(self.model)
        if is_first and (best := swarm()):
            return best
        # Without a swarm, only the general loop's guide knows the time that is left.
        simulator = general.GeneralSimulator(self.model, self.run) if is_short else self.simulator
        job = steady_job(simulator, self._replication(time), tilt)
        steady = piloted(job, self.run, LONG_GLANCE)
        # A small part of a sum may have a large relative error.
        share = math.exp(min(steady.pilot.log_value - log_beside, 0)) if steady.pilot.hits else 1.0
        is_slow = steady.seconds * max(share, 1e-9) ** 2 > QUICK_SPLITTING and not is_shared(self.cycle.target)
        # Until the first customers have passed through, the network is not yet in the steady state that it assumes.
        if is_first or not (is_slow or time < climb + passage) or not (rival := swarm()):
            return steady
        is_better = rival.seconds < steady.seconds and not (rival.is_below(steady) or is_shared(self.cycle.target))
        return rival if is_better or steady.is_below(rival) else steady

    def split(self, choice: Piloted, log_beside: float = -math.inf) -> Measurement:
        """Measure what `splitting` chose."""
        if not (self._trunk and choice.job is self._trunk.job):
            return checked(self.run.measure(choice.job, log_beside=log_beside))
        result = self._long_run.trunk_rate(self._trunk, log_beside=log_beside)
        excess = math.exp(min(result.log_value, 0)) / 4
        return result.times(Measurement(1 - excess, excess)) if result.hits else result

    def long_time(self, mean_time: Measurement, early: Callable[[float, float], Measurement]) -> Measurement | None:
        """Return P(T) = p + (1 - p) (1 - exp(-theta (T - s))), where p = P(s); None if that is too coarse.

        The mean time m from the empty network gives the hazard theta, as m - s <= 1 / theta <= m while theta s is
        small. `early` measures P at a time, to the error that is allowed beside a given log value.
        """
        time, settling, allowed = self.cycle.duration, self.settling_time, TOLERATED * self.run.options.relative_error
        if (log_share := math.log(settling) - mean_time.log_value) > -math.log(4):
            return None
        # If the start is low, 0 <= p <= pi(target) + theta s <= 2 theta s. The middle of that is a constant hazard.
        skips = self.skips_early
        share, span = math.exp(log_share), time if skips else time - settling
        log_count = math.log(span / (1 - share / 2)) - mean_time.log_value
        count = math.exp(min(log_count, 6))
        # The elasticity of 1 - exp(-count) carries a relative error of theta over to the probability.
        log_late, elasticity = (
            (math.log(-math.expm1(-count)), count / math.expm1(count)) if count > 1e-200 else (log_count, 1.0)
        )
        if elasticity * share / 2 > allowed:
            return None
        error = elasticity * math.hypot(
            mean_time.relative_error, share / 2, self._early_excess * settling / time if skips else 0
        )
        late = replace(mean_time, mean=1.0, error=max(error, FINEST_ERROR), log_unit=log_late)
        if skips:
            return late
        try:
            first = early(settling, log_late)
        except OutOfTime:
            first = UNANSWERED
        if first.error == math.inf:  # From an empty start, the early part is about as much as that of any other time.
            doubt = math.inf if self.cycle.start.any() else settling / span
            return replace(late, mean=time / span, error=math.hypot(error, doubt), converged=False)
        # p + (1 - p) late = late + p (1 - late)
        return late.plus(replace(first, log_unit=first.log_unit - count))

    @property
    def skips_early(self) -> bool:
        """Whether the first settling time is too small a part of the whole to need a run."""
        allowed = TOLERATED * self.run.options.relative_error * self.cycle.duration
        return self._early_excess * self.settling_time < allowed


def _is_common(plain: Piloted) -> bool:
    return plain.seconds < math.inf and plain.pilot.log_value > math.log(COMMON)


def reversed_from_long_run(overflow: Overflow, target: OverflowSet, time: float, run: Run) -> Measurement:
    """Measure P(T) = pi(target) + c E[min(R, T)] in a stationary Jackson network, which has no capacities.

    A path that meets the target starts there, or has a first entry. Entries come at the rate c, and one at time t is
    the first if the time R back to the last exit is more than t.
    """
    assert isinstance(overflow.network, Network)
    at_once = log_tail(overflow.network, target, run.check)
    job = returns_job(entries_of(slowest_first(overflow), run), time)
    return Measurement.exact(at_once).plus(run.measure(job, log_beside=at_once))
