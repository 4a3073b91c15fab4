"""The mean time to an overflow, by waiting or from a long-run rate, for any simulator."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

from rareq.engine.job import Job
from rareq.methods.splitting.long_run import APPROACH, SEEN_OFTEN, LongRun, unmet
from rareq.methods.splitting.rare import anchored_job
from rareq.methods.splitting.simulator import Simulator
from rareq.methods.trust import checked
from rareq.model.cycle import Cycle, Rewards
from rareq.model.structure import lasting_phases, long_run_phase
from rareq.run.measurement import Measurement
from rareq.theory.stiffness import Stiffness, stiffness_of
from rareq.theory.time_scales import slow_parts

QUICK_CYCLES, QUICK_MOVES = 20, 40_000
"""Overflows that come within 2,000 moves are simply waited for: a 1% error then takes under a second."""
LOG_LONG = math.log(1e6)
"""An overflow that takes more moves than this hides the time in which an overloaded node builds its backlog."""


class HittingTime:
    """The mean time tau from a cycle's start to its target, which stays within reach for ever."""

    def __init__(self, simulator: Simulator, cycle: Cycle) -> None:
        self.simulator, self.run, self.cycle = simulator, simulator.run, cycle
        model = simulator.model
        self.long_run = None
        if lasting_phases(model, cycle.phase) is not None:
            self.long_run = LongRun(simulator, cycle.time_in_target(long_run_phase(model, cycle.phase)))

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
        return stiffness_of(self.simulator.model, self.cycle)

    @cached_property
    def _waits(self) -> list[Job]:
        starts = [self.cycle.start, *[0 * self.cycle.start] * bool(self.cycle.start.any())]
        return [self.simulator.plain(replace(self.cycle, start=start)) for start in starts]

    def waited(self) -> Measurement:
        """Measure it by waiting for the overflow."""
        events = self.run.events
        result = checked(self.run.measure(self._waits[0]))
        if not result.converged or self.is_quick:
            return result
        if self.long_run:  # One wait in a long time may last for longer than all the others together.
            total = math.exp(result.log_value) * result.cycles
            parts = slow_parts(self.simulator.model, self.long_run.cycle.phase, self.long_run.typical.traffic)
            for part in parts if self._stiffness else ():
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

    def _episodes(self, long_run: LongRun, tilt: bool | None, attempt: dict[str, Any]) -> Measurement | None:
        """Return one over the rate of a trunk's excursions that overflow, if they are so far apart that that will do.

        A start counts as forgotten only if it is no fuller than typical states are. Forgetting it takes a warm-up.
        """
        long_run.typical.extend(math.inf)
        if (self.cycle.start > long_run.typical.counts.max(axis=0)).any() or not (
            trunk := long_run.trunk(tilt, **attempt)
        ):
            return None
        time = Measurement.exact(0.0).over(long_run.trunk_rate(trunk.job))
        if time.relative_error == math.inf:
            return time
        share = math.exp(min(math.log(long_run.warm_up) - time.log_value, 0))
        if share > APPROACH * self.run.options.relative_error:
            return None
        return time

    def split(self, tilt: bool | None = None) -> Measurement:
        """Measure it by splitting, or by waiting where overflows are frequent or nothing regenerates.

        With sigma the time of return to the regeneration state r, E_r tau = E_r min(tau, sigma) / P_r(tau < sigma).
        """
        long_run, attempt = self.long_run, {"stops_at_target": True, "rewards": Rewards(terminal=1.0)}
        if not long_run or self.is_quick:
            return self.waited()
        if anchored := tilt is not False and long_run.anchored(**attempt):
            period, rate = anchored[0], long_run.ratio(*anchored[1:])
        elif not long_run.regenerates_often and (episodes := self._episodes(long_run, tilt, attempt)):
            return episodes
        elif long_run.period:
            period = replace(long_run.period[0], **attempt)  # type: ignore[arg-type]
            rate = long_run.per_time(period, tilt, True)
        else:
            return self.waited()
        from_state = Measurement.exact(0.0).over(rate)
        if rate.relative_error == math.inf:
            return from_state
        if long_run.typical.backlogged.any() and from_state.log_value + math.log(long_run.typical.move_rate) < LOG_LONG:
            return self.waited()
        # E_x tau = E_x min(tau, sigma) + P_x(sigma < tau) E_r tau. Divide by E_r tau.
        rewards = Rewards(on_return=1.0, per_time=math.exp(min(-from_state.log_value, 700)))
        approach = replace(self.cycle, regeneration=period.regeneration, rewards=rewards)
        # From a backlog that nearly always overflows, the return is itself a rare event.
        job = None
        if anchored or (tilt is not False and self.cycle.start.any() and not long_run.typical.backlogged.any()):
            job = anchored_job(self.simulator.model, approach, self.run, is_needed=True)
        job = job or replace(self.simulator.plain(approach), unobserved_size=1.0)
        return from_state.times(self.run.measure(job, relative_error=APPROACH * self.run.options.relative_error))
