"""The mean time to an overflow, by waiting or from a long-run rate."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

from rareq.engine.job import Job
from rareq.methods.splitting.long_run import APPROACH, RARE, SEEN_OFTEN, LongRun, unmet
from rareq.methods.splitting.plain import plain_job
from rareq.methods.splitting.rare import anchored_job
from rareq.methods.trust import checked
from rareq.model.cycle import Cycle, Rewards
from rareq.model.modulated import Model
from rareq.model.structure import lasting_phases
from rareq.run.measurement import Measurement
from rareq.run.run import Run
from rareq.theory.settling import transients
from rareq.theory.stiffness import Stiffness, stiffness_of

QUICK_CYCLES, QUICK_MOVES = 20, 40_000
"""Overflows that come within 2,000 moves are simply waited for: a 1% error then takes under a second."""
TOLERATED = 0.6
"""The share of the requested error that the time to settle may take up."""
MOST = 0.92
"""The rate's share of it, where the time to settle takes next to nothing."""
ATTEMPT: dict[str, Any] = {"stops_at_target": True, "rewards": Rewards(terminal=1.0)}
SELDOM_APART = (
    "Overflows are too far apart to be waited for, and too close for the network to forget one before the next, so the "
    "error cannot be made smaller. Ask for a larger relative_error, or use method='crude' with more time."
)


class HittingTime:
    """The mean time tau from a cycle's start to its target, which stays within reach for ever."""

    def __init__(self, model: Model, cycle: Cycle, run: Run) -> None:
        self.model, self.cycle, self.run = model, cycle, run
        self.long_run = None if lasting_phases(model, cycle.phase) is None else LongRun.after(model, cycle, run)

    @cached_property
    def is_quick(self) -> bool:
        """Whether waiting for the overflow is cheap, from the start and from the empty network.

        On a stiff model a few quick waits prove nothing.
        """
        if self._stiffness:
            return False
        return all(self.run.pilot(job, QUICK_CYCLES, QUICK_MOVES) for job in self._waits)

    @cached_property
    def _stiffness(self) -> Stiffness:
        return stiffness_of(self.model, self.cycle)

    @cached_property
    def _anchored(self) -> tuple[Cycle, Job, Job] | None:
        return self.long_run.anchored(**ATTEMPT) if self.long_run else None

    @property
    def skips_slow_nodes(self) -> bool:
        """Whether there are slow nodes, and anchors that do the waiting for them. A path would follow each service."""
        return bool(self._stiffness.slow_nodes.any() and self._anchored)

    @cached_property
    def _waits(self) -> list[Job]:
        starts = [self.cycle.start, *[0 * self.cycle.start] * bool(self.cycle.start.any())]
        return [plain_job(self.model, replace(self.cycle, start=start)) for start in starts]

    def waited(self) -> Measurement:
        """Measure it by waiting for the overflow."""
        events = self.run.events
        result = checked(self.run.measure(self._waits[0]))
        if not result.converged or self.is_quick:
            return result
        if self.long_run:  # One wait in a long time may last for longer than all the others together.
            total = math.exp(result.log_value) * result.cycles
            for part in self.long_run.slow_parts if self._stiffness else ():
                if part.rate * total < SEEN_OFTEN and part.duration > math.exp(result.log_value):
                    return replace(result, warnings=(*result.warnings, unmet(part)))
        if len(self._waits) == 1:
            return result
        # Paths that drain before they overflow may be too rare to show, and yet so long that they make up the mean.
        if not self.run.pilot(self._waits[1], 4, self.run.events - events):
            note = (
                "From the empty network an overflow takes longer than this whole run, so a rare path that first "
                "drains the start's customers could make the mean far larger. Use method='exact' or 'splitting'."
            )
            return replace(result, warnings=(*result.warnings, note))
        return result

    def split(self, tilt: bool | None = None) -> Measurement:
        """Measure it by splitting, or by waiting where overflows are frequent."""
        long_run = self.long_run
        if not long_run or self.is_quick:
            return self.waited()
        if tilt is not False and (anchored := self._anchored):
            return self._from_anchor(long_run, *anchored)
        long_run.typical.extend(math.inf)
        if (long_run.typical.backlogged & self.cycle.target.in_level).any():
            return self.waited()
        trunk, error = long_run.trunk(tilt, math.inf, **ATTEMPT), self.run.options.relative_error
        if not trunk:
            return self.waited()
        log_settling = math.log(self._settling_time(long_run) / error) + trunk.log_value
        if log_settling > math.log(TOLERATED):
            waits = self.run.options.cycles or error**-2
            seconds = waits * math.exp(-trunk.log_value) * long_run.typical.move_rate * self._waits[0].move_seconds
            if seconds < self.run.clock.max_seconds / 2:
                return self.waited()
        rate = long_run.trunk_rate(trunk, relative_error=error * (RARE if log_settling > math.log(0.05) else MOST))
        return self._from_typical(long_run, Measurement.exact(0.0).over(rate))

    def _from_anchor(self, long_run: LongRun, period: Cycle, hit: Job, length: Job) -> Measurement:
        """With sigma the time of return to the anchor r, E_r tau = E_r min(tau, sigma) / P_r(tau < sigma).

        From another state, E_x tau = E_x min(tau, sigma) + P_x(sigma < tau) E_r tau. The return is itself a rare event
        from a backlog that nearly always overflows.
        """
        time = Measurement.exact(0.0).over(long_run.ratio(hit, length))
        if time.relative_error == math.inf:
            return time
        approach = replace(self.cycle, regeneration=period.regeneration, rewards=_in_units_of(time))
        job = anchored_job(self.model, approach, self.run, is_needed=True)
        return self._after(job, time) if job else self._from_typical(long_run, time)

    def _from_typical(self, long_run: LongRun, time: Measurement) -> Measurement:
        """Return the mean time from the start, given that between overflows, which differs by the time to settle.

        A start that is fuller than typical states is followed for a time s: E tau = E min(tau, s) + P(tau > s) time.
        """
        if time.relative_error == math.inf:
            return time
        share = math.exp(min(math.log(self._settling_time(long_run)) - time.log_value, 0))
        time = time.times(Measurement(1.0, share))
        if share > TOLERATED * self.run.options.relative_error and not self.run.options.cycles:
            time = replace(time, converged=False, warnings=(*time.warnings, SELDOM_APART))
        typical = long_run.typical
        if (self.cycle.start <= typical.counts.max(axis=0)).all() and self.cycle.phase in typical.phases:
            return time
        _, backlog, memory = transients(self.model, self.cycle, typical.traffic)
        approach = replace(self.cycle, duration=2 * backlog + 8 * memory + long_run.warm_up, rewards=_in_units_of(time))
        return self._after(replace(plain_job(self.model, approach), unobserved_size=1.0), time)

    def _after(self, approach: Job, time: Measurement) -> Measurement:
        return time.times(self.run.measure(approach, relative_error=APPROACH * self.run.options.relative_error))

    def _settling_time(self, long_run: LongRun) -> float:
        """Return about how long the network remembers its start, or an overflow."""
        typical = long_run.typical
        climb, _, memory = transients(self.model, long_run.cycle, typical.traffic)
        return climb + memory + typical.scales.passage + max(typical.scales.relaxation, typical.correlation_time)


def _in_units_of(time: Measurement) -> Rewards:
    return Rewards(on_return=1.0, per_time=math.exp(min(-time.log_value, 700)))
