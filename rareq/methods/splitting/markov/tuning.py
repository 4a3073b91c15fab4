"""Correct each candidate guide by pilot runs, and keep the one that they find cheapest."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.job import Job
from rareq.engine.markov._loop import MarkovLoop
from rareq.engine.markov.tables import Course, MarkovTables
from rareq.methods.splitting.markov.candidates import candidates
from rareq.methods.splitting.markov.fitting import can_fit, fitted
from rareq.methods.splitting.markov.importance import ImportanceFunction, log_sum
from rareq.methods.splitting.markov.jobs import corrected, markov_job, tables_of, with_thresholds
from rareq.model.cycle import Cycle
from rareq.model.modulated import Model, switching_of
from rareq.model.moves import Moves, moves_of
from rareq.run.chunks import Work
from rareq.run.measurement import Measurement
from rareq.run.run import Run
from rareq.theory.tilting import phase_sets

FIRST_PILOT, LONGEST_PILOT = 0.002, 0.3
"""Nominal seconds."""
GROWTH = 5
WORTHWHILE = 100
"""More pilots are run while the real run would take this many times as long as one of them."""
VAGUE = 0.3
"""A pilot with a larger relative error says little about the cost."""
SAMPLES = 1_000
LOG_COMMON = math.log(0.02)
LOG_GUARD = math.log(0.1)
UNSEEN = 3
"""The run's first cycles may all agree. Its error allows for one of this many times the pilot's largest result."""
SLACK = math.log(2)
"""A stage is corrected only by what exceeds this, so that the pilot's noise does not spoil a good guide."""


class Trial(NamedTuple):
    importance: ImportanceFunction
    tables: MarkovTables
    log_value: float
    error: float  # Relative.
    reach: float  # About the largest result, over the mean.
    sample: Ints
    steps: float  # Moves in a cycle.


@dataclass(frozen=True)
class Pilots:
    """Pilot runs of one length over one course."""

    moves: Moves
    course: Course
    run: Run
    seconds: float

    def trial(self, importance: ImportanceFunction, tilted: bool) -> Trial:
        """Learn the guide's corrections in one run, and measure the result in another."""
        tables = with_thresholds(tables_of(self.moves, self.course, importance, tilted=tilted, splits=True))
        tables = corrected(tables, _level_corrections(self._pilot(tables, learns=True)[0].masses()))
        loop, sample = self._pilot(tables, learns=False)
        tally = loop.tally()
        measured = Measurement.of(tally, markov_job(tables))
        # The cycle that the pilot cuts short may have been the one that mattered.
        error = math.hypot(measured.relative_error, 2 / (tally.hits + 1)) if not tally.truncated_cycles else math.inf
        reach = tally.powers[3] / tally.powers[2] / measured.mean if tally.hits else 0.0
        return Trial(importance, tables, measured.log_value, error, reach, sample, tally.moves / max(tally.cycles, 1))

    def improved(self, trial: Trial) -> Trial:
        """Try a guide again, after fitting it to the states that it visited."""
        importance, tilted = trial.importance, trial.tables.importance_tables.tilted
        if tilted and can_fit(self.moves, importance):
            importance = fitted(
                self.moves, self.course, importance, trial.sample, min(trial.steps, 2000), self.run.check
            )
        return self.trial(importance, tilted)

    def _pilot(self, tables: MarkovTables, *, learns: bool) -> tuple[MarkovLoop, Ints]:
        loop, job = MarkovLoop(tables, self.run.next_seed(), 2**62, learns=learns), markov_job(tables)
        gap = int(self.seconds / job.move_seconds / SAMPLES) | 1
        batch, parts = min(Work.of(job).slice_moves // gap + 1, SAMPLES), []
        for _ in range(SAMPLES // batch):
            self.run.check()
            parts.append(loop.sample(batch, gap))
        self.run.events += loop.tally().moves
        return loop, np.concatenate(parts)


def tuned_job(model: Model, cycle: Cycle, phase: int, course: Course, run: Run, tilt: bool | None) -> Job:
    """Return the best walk that can be found for a course whose rare part is to reach `cycle`, starting in `phase`."""
    moves = moves_of(model)
    functions = candidates(
        moves, cycle, phase_sets(switching_of(model), phase), run.check, regenerates=course.regeneration_phase >= 0
    )
    # Even the first pilots must have time for some paths to climb all the way.
    pilots = Pilots(moves, course, run, min(max(FIRST_PILOT, 1e-5 * cycle.target.ceilings.min()), LONGEST_PILOT))
    enough = math.sqrt(WORTHWHILE) * min(run.options.relative_error, 0.02)
    # A guide that overlooks a way to overflow can be precise and wrong. Splitting by the level alone overlooks none.
    trials = [pilots.trial(ImportanceFunction.flat(moves), tilted=False)]
    if course.lossy.any() and trials[0].log_value < LOG_COMMON:
        # Every cycle earns a sliver of a loss, which hides the rare ones that lose a whole customer.
        trials[0] = trials[0]._replace(error=math.inf)
    for importance in functions if trials[0].error > enough / 5 else ():
        trials.append(pilots.trial(_guarded(importance, moves, course), tilted=tilt is not False))
        if _best(trials).error < enough:
            break
    else:
        if tilt is None and len(trials) > 1:
            trials.append(pilots.trial(trials[-1].importance, tilted=False))
    while GROWTH * pilots.seconds <= LONGEST_PILOT and (rivals := _rivals(trials, enough)):
        pilots = Pilots(moves, course, run, GROWTH * pilots.seconds)
        trials = [pilots.improved(trial) for trial in rivals]
    best = _best(trials)
    job = markov_job(best.tables)
    return replace(job, unobserved_size=UNSEEN * best.reach * math.exp(min(best.log_value - job.log_scale, 300)))


def _guarded(importance: ImportanceFunction, moves: Moves, course: Course) -> ImportanceFunction:
    """Keep a guide from falling far below its value after the first move, so that it never gives up on a path."""
    if len(moves.servers) == 1 and len(moves.base) == 1:
        return importance
    start, phase = course.start[None, :-1], np.array([course.phase])
    rates = moves.rates(start, phase) * (1 if course.start.any() else moves.is_arrival)
    growth = (importance.flows(moves, start, phase)[1].sum(axis=2) * rates).sum() / max(rates.sum(), 1e-300)
    return importance.with_floor(
        min(log_sum(importance.log_terms(start, phase))[0] + math.log(max(growth, 1)), 0) + LOG_GUARD
    )


def _best(trials: list[Trial]) -> Trial:
    """Return the most precise trial, of those whose value is not surely too low."""
    # An unbiased pilot is a thousand times too high with a chance below 1 in 1,000, however large its variance.
    least = max(trial.log_value + math.log(max(1 - 3.5 * trial.error, 1e-3)) for trial in trials)
    return min(
        trials[1:] + trials[:1], key=lambda trial: (trial.log_value + min(3.5 * trial.error, 3) < least, trial.error)
    )


def _rivals(trials: list[Trial], enough: float) -> list[Trial]:
    """Return the trials that deserve a longer pilot; none if the best is precise enough, and undisputed."""
    best = _best(trials)
    others = [trial for trial in trials[1:] + trials[:1] if trial is not best]
    higher = [trial for trial in others if trial.log_value > best.log_value + 3 * best.error + math.log(2)]
    if best.error <= enough:
        return [best, *higher] if higher else []
    if best.error < VAGUE:
        others = higher or [trial for trial in others if trial.error < 1.5 * best.error][:2]
    return [best, *others[: 2 if best.error == math.inf else 4]]


def _level_corrections(masses: Floats) -> Floats:
    """Return the corrections that bring about one path a cycle to each stage."""
    logs, correction = np.zeros(len(masses)), 0.0
    for threshold, mass in enumerate(masses.tolist()):
        if 0 < mass < math.inf:
            wanted = min(max(-math.log(mass), -450), 450)
            correction = min(max(correction, wanted - SLACK), wanted + SLACK)
        logs[threshold] = correction
    return np.exp(logs)
