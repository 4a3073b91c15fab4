"""Correct each candidate importance function by pilot runs, and keep the one that they find cheapest."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.job import Job
from rareq.engine.markov._loop import MarkovLoop
from rareq.engine.markov.tables import MarkovTables
from rareq.methods.splitting.markov.candidates import candidates
from rareq.methods.splitting.markov.fitting import NARROW, ROWS, can_fit, fitted, rows_to_fit
from rareq.methods.splitting.markov.importance import ImportanceFunction, log_sum
from rareq.methods.splitting.markov.jobs import JumpChain, corrected, markov_job, with_thresholds
from rareq.model.cycle import Cycle
from rareq.model.modulated import switching_of
from rareq.run.chunks import Work
from rareq.run.measurement import Measurement
from rareq.run.run import Run
from rareq.theory.tilting import phase_sets

FIRST_PILOT, LONGEST_PILOT = 0.002, 0.3
"""Nominal seconds. The first gives an easy case some 1,000 cycles, and the last keeps all pilots within seconds."""
GROWTH = 5
"""Each round of pilots is this many times as long as the last, so that the earlier ones add a quarter to its cost."""
WORTHWHILE = 100
"""More pilots are run while the real run would take this many times as long as one of them. The next round, of up to
five trials with two pilots each, then costs at most half of that run."""
VAGUE = 0.3
"""A pilot with a larger relative error rests on about ten cycles, and says little about the cost."""
SAMPLES = 1_000
"""States that a pilot keeps for fitting: several for each of the fit's parameters."""
LOG_GUARD = math.log(0.1)
"""g never falls below this part of its first value, so no path plays roulette at odds of more than about ten."""
LOG_UNFITTED = math.log(0.01)
"""A lone term that is fitted in few rows keeps this part of its old self beside it. The fit suits the nodes' usual
counts, and would value far too low the rare paths on which another node holds much of the level."""
TRIES_LEFT = 0.1
"""The share of the arrivals within a time limit that count as tries. It errs low, as too high a floor would switch the
tilt off over the first part of the climb."""
UNSEEN = 3
"""The run's first cycles may all agree. Its error allows for one of this many times the pilot's largest result."""
SLACK = math.log(2)
"""A threshold is corrected only by what exceeds the weight window, so that a pilot's noise does not spoil a good g."""
SURE = 3.5
"""Standard errors by which one pilot must lie below another to be taken as wrong. Chance does that 1 time in 4,000."""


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
    """Pilot runs of one length over one cycle."""

    chain: JumpChain
    run: Run
    seconds: float

    def trial(self, importance: ImportanceFunction, tilted: bool) -> Trial:
        """Learn the level corrections in one run, and measure the result in another."""
        tables = with_thresholds(self.chain.tables(importance, tilted=tilted, splits=True))
        tables = corrected(tables, _level_corrections(self._pilot(tables, learns=True)[0].first_passage_sums()))
        loop, sample = self._pilot(tables, learns=False)
        tally = loop.tally()
        measured = Measurement.of(tally, markov_job(tables))
        # The cycle that the pilot cuts short may have been the one that mattered.
        error = math.hypot(measured.relative_error, 2 / (tally.hits + 1)) if not tally.truncated_cycles else math.inf
        reach = tally.powers[3] / tally.powers[2] / measured.mean if tally.hits else 0.0
        return Trial(importance, tables, measured.log_value, error, reach, sample, tally.moves / max(tally.cycles, 1))

    def improved(self, trial: Trial, *, is_narrow: bool = True) -> Trial:
        """Try an importance function again, after fitting it to the states that it visited."""
        importance, tilted = trial.importance, trial.tables.importance.tilted
        if rows := self.rows(trial):
            # A constant term costs the loop nothing, so it is bent only where the run looks long even so.
            bends, steps = ~importance.is_constant | (self.seconds > GROWTH * FIRST_PILOT), min(trial.steps, 2000)
            rows = rows if is_narrow else ROWS
            importance = fitted(
                self.chain.moves, self.chain.cycle, importance, bends, trial.sample, steps, rows, self.run.check
            )
            is_lone = (~trial.importance.is_constant).sum() == 1
            if rows <= NARROW and is_lone and self.chain.cycle.target.in_level.sum() > 1:
                importance = importance.plus(trial.importance, LOG_UNFITTED)
        return self.trial(importance, tilted)

    def rows(self, trial: Trial) -> int:
        """Return how many of a node's factors `improved` corrects."""
        moves, importance = self.chain.moves, trial.importance
        is_fitted = trial.tables.importance.tilted and can_fit(moves, importance)
        return rows_to_fit(moves, importance, trial.tables) if is_fitted else 0

    def _pilot(self, tables: MarkovTables, *, learns: bool) -> tuple[MarkovLoop, Ints]:
        loop, job = MarkovLoop(tables, self.run.next_seed(), 2**62, learns=learns), markov_job(tables)
        gap = int(self.seconds / job.move_seconds / SAMPLES) | 1
        batch, parts = min(Work.of(job).slice_moves // gap + 1, SAMPLES), []
        for _ in range(SAMPLES // batch):
            self.run.check()
            parts.append(loop.sample(batch, gap))
        self.run.events += loop.tally().moves
        return loop, np.concatenate(parts)


def flat_job(chain: JumpChain, run: Run) -> Job:
    """Return splitting by the level alone."""
    pilots = Pilots(chain, run, GROWTH * FIRST_PILOT)
    return markov_job(pilots.trial(ImportanceFunction.flat(chain.moves), tilted=False).tables)


def tuned_job(chain: JumpChain, cycle: Cycle, run: Run, tilt: bool | None) -> Job:
    """Return the best splitting of a chain that can be found, among importance functions for the attempt `cycle`."""
    moves, sets = chain.moves, phase_sets(switching_of(chain.model), cycle.phase)
    functions = candidates(moves, cycle, sets, run.check)
    # Even the first pilots must have time for some paths to climb all the way.
    pilots = Pilots(chain, run, min(max(FIRST_PILOT, 1e-5 * cycle.target.ceilings.min()), LONGEST_PILOT))
    enough = math.sqrt(WORTHWHILE) * min(run.options.relative_error, 0.02)
    # A function that overlooks a way to overflow can be precise and wrong. Splitting by the level alone overlooks none.
    trials = [pilots.trial(ImportanceFunction.flat(moves), tilted=False)]
    for importance in functions if trials[0].error > enough / 5 else ():
        trials.append(pilots.trial(_guarded(importance, chain), tilted=tilt is not False))
        if _best(trials).error < enough:
            break
    else:
        if tilt is None and len(trials) > 1:
            trials.append(pilots.trial(trials[-1].importance, tilted=False))
    best = _best(_refined(pilots, trials, enough))
    job = markov_job(best.tables)
    return replace(job, unobserved_size=UNSEEN * best.reach * math.exp(min(best.log_value - job.log_scale, 300)))


def log_floor_of_tries(log_empty: float, arrival_rate: float, time: float) -> float:
    """Return what a path that falls back is still worth within a time limit, given log g of the empty network."""
    return min(log_empty + math.log(max(TRIES_LEFT * arrival_rate * time, 1e-300)), 0)


def _refined(pilots: Pilots, trials: list[Trial], enough: float) -> list[Trial]:
    """Fit the first trials, and try them again in ever longer pilots, while that is worthwhile."""
    is_first, is_checked = True, False
    while GROWTH * pilots.seconds <= LONGEST_PILOT and (rivals := _rivals(trials, enough)):
        if is_first:
            rivals += _leaner(trials, rivals)
        pilots = replace(pilots, seconds=GROWTH * pilots.seconds)
        trials, is_first = [pilots.improved(trial) for trial in rivals], False
        # A fit of few rows is quick to run, but may be far off where a queue is long. A long run checks it, once.
        if not is_checked and pilots.seconds > GROWTH * FIRST_PILOT and 0 < pilots.rows(rivals[0]) <= NARROW:
            trials, is_checked = [*trials, pilots.improved(rivals[0], is_narrow=False)], True
    return trials


def _leaner(trials: list[Trial], rivals: list[Trial]) -> list[Trial]:
    """Return the best tilt with fewer terms than the rivals' have. A fit gains it most, and slows it least."""
    terms = [len(trial.importance.log_weights) for trial in rivals if trial.tables.importance.tilted]
    tilts = [trial for trial in trials if trial.tables.importance.tilted]
    leaner = [trial for trial in tilts if len(trial.importance.log_weights) < min(terms, default=math.inf)]
    return sorted(leaner, key=lambda trial: trial.error)[:1]


def _guarded(importance: ImportanceFunction, chain: JumpChain) -> ImportanceFunction:
    """Keep g from falling far below its value after the first move, so that it never gives up on a path."""
    moves, start, phase = chain.moves, chain.cycle.start[None], np.array([chain.openings.phase])
    if chain.cycle.duration < math.inf:
        empty, arrival_rate = (
            log_sum(importance.log_terms(0 * start, phase))[0],
            moves.base.mean(axis=0) @ moves.is_arrival,
        )
        floor = log_floor_of_tries(empty, arrival_rate, chain.cycle.duration)
        importance = importance.with_floor(floor)
    elif len(moves.servers) == 1 and len(moves.base) == 1:
        return importance
    rates = moves.rates(start, phase) * (1 if start.any() else moves.is_arrival)
    growth = (importance.flows(moves, start, phase)[1].sum(axis=2) * rates).sum() / max(rates.sum(), 1e-300)
    return importance.with_floor(
        min(log_sum(importance.log_terms(start, phase))[0] + math.log(max(growth, 1)), 0) + LOG_GUARD
    )


def _best(trials: list[Trial]) -> Trial:
    """Return the most precise trial, of those whose value is not surely too low."""
    # An unbiased pilot is a thousand times too high with a chance below 1 in 1,000, however large its variance.
    least = max(trial.log_value + math.log(max(1 - SURE * trial.error, 1e-3)) for trial in trials)
    return min(
        trials[1:] + trials[:1], key=lambda trial: (trial.log_value + min(SURE * trial.error, 3) < least, trial.error)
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


def _level_corrections(first_passages: Floats) -> Floats:
    """Return the corrections that bring about one path a cycle to each threshold."""
    logs, correction = np.zeros(len(first_passages)), 0.0
    for threshold, passed in enumerate(first_passages.tolist()):
        if 0 < passed < math.inf:
            wanted = min(max(-math.log(passed), -450), 450)
            correction = min(max(correction, wanted - SLACK), wanted + SLACK)
        logs[threshold] = correction
    return np.exp(logs)
