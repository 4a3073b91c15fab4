"""Long-run rates, from plain replications, anchors or trunks."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rareq.engine.job import Job
from rareq.errors import TooLargeError
from rareq.methods.splitting import general
from rareq.methods.splitting.plain import plain_job
from rareq.methods.splitting.rare import anchored_job, needs_anchors
from rareq.methods.splitting.typical import SAMPLES, TypicalStates
from rareq.methods.trust import checked
from rareq.model import rules
from rareq.model.cycle import Cycle, Rewards
from rareq.model.distributions import variability_of
from rareq.model.features import MARKOV, has_only
from rareq.model.modulated import Model, phases_of
from rareq.model.network import Network
from rareq.model.nodes import label
from rareq.model.structure import long_run_phase, phase_law
from rareq.run.measurement import LONGEST_WINDOW, MIN_REPLICATIONS, REPLICATIONS, UNANSWERED, Measurement
from rareq.run.run import Run
from rareq.theory.stiffness import stiffness_of
from rareq.theory.time_scales import SlowPart, relaxations, slow_parts

RARE, ORDINARY, APPROACH = 0.75, 0.55, 0.35
"""Each independent factor's share of the relative error: the costlier, the larger. Their squares sum to less than 1."""
GLANCE_SECONDS = 0.004
"""Nominal seconds of plain path from which an anchor is picked: some 100,000 moves."""
LOG_RARE_ANCHOR, LOG_RAREST_ANCHOR = math.log(3e-3), math.log(1e-4)
"""An excursion lasts until the commonest state comes back. If that is rarer than the first, a trunk is quicker; if
rarer than the second, a run would take minutes."""
SELDOM = 1e-4
"""A trunk may be too short to meet what begins less often than this for each move."""
NOT_RARE = 0.05
"""A share of the time, or of the customers, above which a trunk gains nothing from copies."""
STEADY = 0.01
"""With a smaller squared coefficient of variation, servers take over 100 services to drift apart by one."""
FEW_CYCLES = 200
SEEN_OFTEN = 20
"""A run that expects to meet something this often misses it with a probability of 2e-9."""


class LongRun:
    """The long run of one model, with the rewards of an endless cycle."""

    def __init__(self, model: Model, cycle: Cycle, run: Run) -> None:
        self.model, self.cycle, self.run = model, cycle, run

    @classmethod
    def after(cls, model: Model, cycle: Cycle, run: Run) -> Self:
        """Return the long run that follows a cycle's start, with the time in its target for a reward."""
        return cls(model, replace(cycle, duration=math.inf).time_in_target(long_run_phase(model, cycle.phase)), run)

    @cached_property
    def typical(self) -> TypicalStates:
        return TypicalStates(self.model, self.cycle, self.run)

    def plain_seconds(self, pilot_seconds: float) -> float:
        """Return the nominal cost of `plain_rate`, by a pilot of at most about that cost; inf if it cannot tell."""
        typical = self.typical
        typical.extend(pilot_seconds)
        while self._needed_time() == math.inf and typical.is_settled and self._pilot_seconds() < pilot_seconds:
            typical.double()
        if not typical.is_settled:
            return math.inf
        time = max(self._needed_time(), MIN_REPLICATIONS * self.warm_up) + REPLICATIONS * self.warm_up
        return time * typical.move_rate * typical.job.move_seconds

    def plain_rate(self) -> Measurement:
        """Measure the reward per unit of time by independent replications, each of a window after a warm-up."""
        if self.run.options.cycles and (jobs := self._busy_cycles()):
            return self.ratio(*jobs)
        cycle, warm_up = self.replication(), self.warm_up
        window = min(max(self._needed_time() / REPLICATIONS, warm_up), LONGEST_WINDOW * warm_up)
        window = warm_up if self.run.options.cycles else window
        job = plain_job(self.model, replace(cycle, duration=window))
        # At worst a slow part keeps the path in the target, or loses every arrival, until its effects have passed.
        peak = max(network.arrival_rates.sum() for network in phases_of(self.model))
        rewards = self.cycle.rewards
        most = rewards.per_time_in_target + (rewards.per_loss + rewards.per_late) * float(peak)
        causes = [
            (part.rate * (part.duration + window), most * min(part.duration + warm_up, window))
            for part in self.slow_parts
        ]
        moves = (warm_up + window) * self.typical.move_rate
        job = replace(job, log_scale=-math.log(window), rare_causes=tuple(causes), replication_moves=moves)
        return checked(self.run.measure(replace(job, warnings=self._unmixed())))

    def _busy_cycles(self) -> tuple[Job, Job] | None:
        """Return the reward and the length of a cycle from empty to empty, if that is far shorter than a warm-up."""
        model, period = self.model, replace(self.cycle, until_empty=np.ones(self.model.size, dtype=bool))
        if not (isinstance(model, Network) and all(isinstance(timing, float) for timing in model.arrivals)):
            return None
        earning, moves = plain_job(model, period), self.typical.scales.relaxation * self.typical.move_rate
        if stiffness_of(model, period) or not self.run.pilot(earning, FEW_CYCLES, FEW_CYCLES * min(moves, 1e4)):
            return None
        return earning, plain_job(model, replace(period, rewards=Rewards(per_time=1.0)))

    def require_stable(self) -> None:
        """Refuse a target whose count grows without end on a plain path."""
        self.typical.extend(math.inf)
        if (growing := self.typical.backlogged & self.cycle.target.in_level).any():
            raise self.typical.traffic.endless_growth(growing)

    def replication(self) -> Cycle:
        """Return the cycle with a start that is soon forgotten, and the warm-up for that."""
        self.require_stable()
        typical = self.typical
        # Clocks that all start at once could stay in step for ever, so only a Markov model skips its way up from empty.
        start = typical.median if has_only(self.model, MARKOV) else typical.cycle.start
        return replace(self.cycle, start=start, warm_up=self.warm_up, phase_law=phase_law(self.model, self.cycle.phase))

    def _unmixed(self) -> tuple[str, ...]:
        """Warn of servers that never idle and whose times hardly vary. They keep the offsets that they start with."""
        network, traffic = phases_of(self.model)[0], self.typical.traffic
        is_steady = np.array([variability_of(timing) < STEADY for timing in network.services])
        is_felt = traffic.routing.any(axis=1) & (traffic.servers > 1)
        return tuple(
            f"The servers at {label(self.model.names, node)} hardly ever idle or vary, so what comes after them "
            "depends on how their departures are staggered. That was taken to be random."
            for node in np.flatnonzero(is_steady & is_felt & (self.typical.cycle.start > traffic.servers))[:1]
        )

    def glimpse(self) -> Measurement:
        """Return the rate on the pilot's path, with no error bar, for when there was no time for more."""
        if "typical" not in vars(self) or not self.typical.rewards.any():
            return UNANSWERED
        return replace(UNANSWERED, mean=float(self.typical.rewards.sum()) / self.typical.length, hits=1)

    def ratio(self, earning: Job, length: Job) -> Measurement:
        """Measure the ratio of two independent jobs between the same anchors."""
        error = self.run.options.relative_error
        time = self.run.measure(length, relative_error=ORDINARY * error)
        return checked(self.run.measure(earning, relative_error=RARE * error).over(time))

    def anchored(self, **changes: Any) -> tuple[Cycle, Job, Job] | None:
        """Return a regenerative cycle with these changes, and excursions between anchors for its reward and length.

        A linear solve does the waiting, so the cycle may be of any length. It is None where anchors do not serve.
        """
        if self.cycle.delay or not has_only(self.model, rules.SUPPORTS):
            return None
        typical = self.typical
        typical.extend(GLANCE_SECONDS)
        counts, log_share = typical.mode
        if typical.backlogged.any() or log_share < (LOG_RAREST_ANCHOR if self._troubles_a_trunk() else LOG_RARE_ANCHOR):
            return None
        counts = 0 * counts if self.cycle.target.contains(counts) else counts
        period = replace(self.cycle.regenerative(counts), **changes)
        earning = anchored_job(self.model, period, self.run)
        length = earning and anchored_job(self.model, replace(period, rewards=Rewards(per_time=1.0)), self.run)
        return (period, earning, length) if earning and length else None

    def _troubles_a_trunk(self) -> bool:
        is_seldom = any(part.rate < SELDOM * self.typical.move_rate for part in self.slow_parts)
        return is_seldom or bool(stiffness_of(self.model, self.cycle).slow_nodes.any())

    @cached_property
    def needs_anchors(self) -> bool:
        return needs_anchors(self.model, replace(self.cycle, until_empty=np.ones(self.model.size, dtype=bool)))

    def split_rate(self, tilt: bool | None = None) -> Measurement:
        """Measure the reward per unit of time between anchors, or else by a trunk, or else plainly."""
        if tilt is not False and (anchored := self.anchored()):
            return self.ratio(*anchored[1:])
        return self.trunk_rate(trunk) if (trunk := self.trunk(tilt)) else self.plain_rate()

    def trunk(
        self, tilt: bool | None = None, rival: float = math.inf, *, traced: bool = False, **changes: Any
    ) -> "general.Planned | None":
        """Return copies from a trunk, for the cycle with these changes; None if the event is not rare."""
        cycle, typical = replace(self.replication(), **changes), self.typical
        if typical.rewards.sum() > NOT_RARE * typical.length:
            return None
        try:
            return general.trunk_job(
                self.model, cycle, typical.move_rate, self.run, tilted=tilt is not False, rival=rival, traced=traced
            )
        except TooLargeError:
            if rival == math.inf:
                raise
            return None

    def trunk_rate(self, trunk: "general.Planned", **how: Any) -> Measurement:
        """Measure it, and warn of a slow part that neither the trunks nor the guide could have met."""
        result = checked(self.run.measure(replace(trunk.job, warnings=trunk.job.warnings + self._unmixed()), **how))
        for part in self.slow_parts:
            if result.hits and part.rate * (part.duration + trunk.length) * result.cycles < SEEN_OFTEN:
                return replace(result, warnings=(*result.warnings, unmet(part)))
        return result

    @cached_property
    def slow_parts(self) -> list[SlowPart]:
        return slow_parts(self.model, self.cycle.phase, self.typical.traffic)

    @property
    def warm_up(self) -> float:
        scales = self.typical.scales
        relaxation = max(scales.relaxation, 2 * self.typical.correlation_time, 1 / self.typical.move_rate)
        return scales.passage + relaxations(self.run.options.relative_error) * relaxation

    def _needed_time(self) -> float:
        """Return the simulated time that the error calls for, by the pilot's batch means; inf if it saw too little."""
        batches = self.typical.rewards.reshape(SAMPLES // 8, -1).sum(axis=1)
        if np.count_nonzero(batches) < 4:
            return math.inf
        variance = float(batches.var() / batches.mean() ** 2)
        return variance * self.typical.length / len(batches) / self.run.options.relative_error**2

    def _pilot_seconds(self) -> float:
        return self.typical.length * self.typical.move_rate * self.typical.job.move_seconds


def unmet(part: SlowPart) -> str:
    return f"The run was too short to be sure of meeting {part.name}, so the value may be far off."
