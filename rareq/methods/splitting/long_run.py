"""Long-run rates, from plain replications, regenerative cycles, anchors or trunks, for any simulator."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rareq.engine.job import Job
from rareq.errors import ModelError
from rareq.methods.splitting import events
from rareq.methods.splitting.rare import anchored_job, needs_anchors
from rareq.methods.splitting.simulator import Simulator
from rareq.methods.splitting.typical import SAMPLES, TypicalStates
from rareq.methods.trust import checked, doubted
from rareq.model import rules
from rareq.model.cycle import Cycle, Regeneration, Rewards
from rareq.model.distributions import variability_of
from rareq.model.features import MARKOV, has_only
from rareq.model.modulated import phases_of
from rareq.model.nodes import label
from rareq.model.structure import phase_law
from rareq.run.chunks import Work
from rareq.run.measurement import LONGEST_WINDOW, MIN_REPLICATIONS, REPLICATIONS, UNANSWERED, Measurement
from rareq.theory.stiffness import stiffness_of
from rareq.theory.time_scales import SlowPart, relaxations, slow_parts

RARE, ORDINARY, APPROACH = 0.75, 0.55, 0.35
"""Each independent factor's share of the relative error: the costlier, the larger. Their squares sum to less than 1."""
GLANCE_SECONDS = 0.004
"""Nominal seconds of plain path from which a regeneration state is picked: some 100,000 moves."""
PERIOD_MOVES, PERIODS = 4e6, (4, 64)
"""A pilot of the regenerative cycles gets so many moves. It needs the first number of cycles, and stops at the second.
A run has 1,000 cycles at least, so longer ones would take minutes."""
VARIANCE, CLIMB = 10, 10
"""Regenerative splitting is guessed to have this relative variance, and so many moves for each customer of the level
on top of a plain cycle's. Rules of thumb, which only rank it against a plain run."""
LOG_RAREST_ANCHOR = math.log(1e-4)
"""An excursion lasts until the commonest state comes back. If that is rarer than this, a run would take minutes."""
SHORT_PERIOD = 500
"""Regenerative cycles of fewer moves than this are no longer than a trunk's excursions, and need no warm-up."""
NOT_RARE = 0.05
"""A trunk that is at its target for this share of the time gains nothing from copies."""
STEADY = 0.01
"""With a smaller squared coefficient of variation, servers take over 100 services to drift apart by one."""
SEEN_OFTEN = 20
"""A run that expects to meet something this often misses it with a probability of 2e-9."""


class LongRun:
    """The long run of one model, with the rewards of an endless cycle."""

    def __init__(self, simulator: Simulator, cycle: Cycle) -> None:
        self.simulator, self.model, self.run, self.cycle = simulator, simulator.model, simulator.run, cycle

    @cached_property
    def typical(self) -> TypicalStates:
        return TypicalStates(self.simulator, self.cycle)

    @cached_property
    def period(self) -> tuple[Cycle, float] | None:
        """A regenerative cycle with the same rewards, and its mean moves; None if the model seldom regenerates."""
        typical = self.typical
        typical.extend(GLANCE_SECONDS)
        state = self.simulator.regeneration(typical.counts, typical.phases, ~typical.backlogged)
        if state is None:
            return None
        period = self.cycle.regenerative(typical.cycle.start, state)
        if period.starts_in_target:
            return None
        job = self.simulator.plain(period)
        loop, step = self.simulator.open(job), min(Work.of(job).slice_moves, 4_096)
        while (tally := loop.tally()).cycles < PERIODS[1] and tally.moves < PERIOD_MOVES:
            self.run.check()
            loop.advance(step)
        self.run.events += tally.moves
        return (period, tally.moves / tally.cycles) if tally.cycles >= PERIODS[0] else None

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

    def splitting_seconds(self) -> float:
        """Return a guess at the nominal cost of `regenerative_rate`; inf if the model seldom regenerates."""
        if not self.period:
            return math.inf
        typical, (_, moves), options = self.typical, self.period, self.run.options
        climb = CLIMB * float(self.cycle.target.ceilings.min())
        cycles = options.cycles or VARIANCE / options.relative_error**2
        # A part that lasts for longer than a cycle has to be met about as often as a relative variance of 1 calls for.
        rates = [part.rate for part in self._slow_parts(moves / typical.move_rate)]
        meeting = typical.move_rate / min(rates, default=math.inf) / options.relative_error**2
        return max(cycles * (moves + climb), meeting) * typical.job.move_seconds

    def replications_seconds(self) -> float:
        """Return about the least nominal cost of `plain_rate` with a given number of cycles."""
        scales, rate = self.typical.scales, self.typical.move_rate
        time = 2 * (scales.passage + relaxations(self.run.options.relative_error) * max(scales.relaxation, 1 / rate))
        return (self.run.options.cycles or MIN_REPLICATIONS) * time * rate * self.typical.job.move_seconds

    def plain_rate(self) -> Measurement:
        """Measure the reward per unit of time by independent replications, each of a window after a warm-up."""
        typical = self.typical
        typical.extend(math.inf)
        self._require_stable_target()
        warm_up = self.warm_up
        window = min(max(self._needed_time() / REPLICATIONS, warm_up), LONGEST_WINDOW * warm_up)
        window = warm_up if self.run.options.cycles else window
        law = phase_law(self.model, self.cycle.phase)
        # Clocks that all start at once could stay in step for ever, so only a Markov model skips its way up from empty.
        start = typical.median if has_only(self.model, MARKOV) else typical.cycle.start
        cycle = replace(self.cycle, start=start, warm_up=warm_up, duration=window, phase_law=law)
        job = self.simulator.plain(cycle)
        # At worst a slow part keeps the path in the target, or loses every arrival, until its effects have passed.
        peak = max(network.arrival_rates.sum() for network in phases_of(self.model))
        most = self.cycle.rewards.per_time_in_target + self.cycle.rewards.per_loss * float(peak)
        causes = [
            (part.rate * (part.duration + window), most * min(part.duration + warm_up, window))
            for part in slow_parts(self.model, self.cycle.phase, typical.traffic)
        ]
        moves = (warm_up + window) * typical.move_rate
        job = replace(job, log_scale=-math.log(window), rare_causes=tuple(causes), replication_moves=moves)
        return checked(self.run.measure(replace(job, warnings=self._unmixed())))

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

    def regenerative_rate(self, tilt: bool | None = None, *, splits: bool = True) -> Measurement:
        """Measure the reward per unit of time as E[reward of a cycle] / E[length of a cycle]. It needs a `period`."""
        assert self.period
        self._require_stable_target()
        return self.per_time(self.period[0], tilt, splits)

    def glimpse(self) -> Measurement:
        """Return the rate on the pilot's path, with no error bar, for when there was no time for more."""
        if "typical" not in vars(self) or not self.typical.rewards.any():
            return UNANSWERED
        return replace(UNANSWERED, mean=float(self.typical.rewards.sum()) / self.typical.length, hits=1)

    def per_time(self, period: Cycle, tilt: bool | None, splits: bool) -> Measurement:
        """Measure a regenerative cycle's mean reward over its mean length, which plain cycles give."""
        length = self.simulator.plain(replace(period, rewards=Rewards(per_time=1.0)))
        if splits:
            return self.ratio(doubted(self.simulator.rare(period, tilt), stiffness_of(self.model, self.cycle)), length)
        return self.ratio(replace(self.simulator.plain(period), unobserved_size=period.rewards.per_loss), length)

    def ratio(self, earning: Job, length: Job) -> Measurement:
        """Measure the ratio of two independent jobs on the same regenerative cycle."""
        error = self.run.options.relative_error
        time = self.run.measure(length, relative_error=ORDINARY * error)
        result = checked(self.run.measure(earning, relative_error=RARE * error).over(time))
        if length.summary or not result.hits:
            return result
        # Plain cycles may never meet a part that lasts for longer than one of them.
        mean_length = math.exp(time.log_value)
        for part in self._slow_parts(mean_length):
            if part.rate * mean_length * time.cycles < SEEN_OFTEN:
                return replace(result, warnings=(*result.warnings, unmet(part)))
        return result

    def anchored(self, **changes: Any) -> tuple[Cycle, Job, Job] | None:
        """Return a regenerative cycle with these changes, and excursions between anchors for its reward and length.

        A linear solve does the waiting, so the cycle may be of any length. It is None where anchors do not serve.
        """
        if not has_only(self.model, rules.SUPPORTS):
            return None
        typical = self.typical
        typical.extend(GLANCE_SECONDS)
        counts, log_share = typical.mode
        if typical.backlogged.any() or log_share < LOG_RAREST_ANCHOR:
            return None
        counts = 0 * counts if self.cycle.target.contains(counts) else counts
        period = replace(self.cycle.regenerative(counts, Regeneration(counts, self.cycle.phase)), **changes)
        earning = anchored_job(self.model, period, self.run)
        length = earning and anchored_job(self.model, replace(period, rewards=Rewards(per_time=1.0)), self.run)
        return (period, earning, length) if earning and length else None

    @cached_property
    def needs_anchors(self) -> bool:
        return needs_anchors(self.model, replace(self.cycle, until_empty=np.ones(self.model.size, dtype=bool)))

    def split_rate(self, tilt: bool | None = None) -> Measurement:
        """Measure the reward per unit of time between anchors, or else over regenerative cycles, or else plainly."""
        if tilt is not False and (anchored := self.anchored()):
            return self.ratio(*anchored[1:])
        if not self.regenerates_often and (trunk := self.trunk(tilt)):
            return self.trunk_rate(trunk.job)
        return self.regenerative_rate(tilt) if self.period else self.plain_rate()

    @property
    def regenerates_often(self) -> bool:
        return bool(self.period and self.period[1] < SHORT_PERIOD)

    def trunk(self, tilt: bool | None = None, **changes: Any) -> "events.TrunkJob | None":
        """Return excursions from a trunk, for the cycle with these changes; None if they do not serve."""
        if not has_only(self.model, events.EventSimulator.supports):
            return None
        typical = self.typical
        typical.extend(math.inf)
        self._require_stable_target()
        counts = typical.counts[SAMPLES // 4 :]
        # A backlog would swamp the importance function, and an event that is not rare needs none.
        if typical.backlogged.any() or self.cycle.target.contains(counts + self.cycle.lossy).mean() > NOT_RARE:
            return None
        cycle = replace(typical.cycle, warm_up=self.warm_up, **changes)
        return events.trunk_job(events.network_of(self.model), cycle, counts, self.run, tilted=tilt is not False)

    def trunk_rate(self, job: Job) -> Measurement:
        job = doubted(replace(job, warnings=self._unmixed()), stiffness_of(self.model, self.cycle))
        return checked(self.run.measure(job))

    def _slow_parts(self, cycle_length: float) -> list[SlowPart]:
        parts = slow_parts(self.model, self.cycle.phase, self.typical.traffic)
        return [part for part in parts if part.duration > cycle_length]

    def _require_stable_target(self) -> None:
        if (growing := self.typical.backlogged & self.cycle.target.in_level).any():
            raise endless_growth(self.typical.traffic.overload(growing))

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


def endless_growth(overload: str) -> ModelError:
    """Return the error for a long-run question about a node that is overloaded."""
    return ModelError(f"There is no long run to ask about: {overload}. Give it a capacity, or more servers.")
