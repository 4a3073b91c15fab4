"""Correct each candidate guide stage by stage, and keep the one that a pilot finds cheapest."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats
from rareq.engine._walk import Walk
from rareq.engine.job import Job
from rareq.engine.walk_tables import Course, WalkTables
from rareq.methods.guided.candidates import candidates
from rareq.methods.guided.jobs import boosted, staged, tables_of, walk_job
from rareq.model.modulated import Model, switching_of
from rareq.model.moves import moves_of
from rareq.model.overflow import Goal
from rareq.run.chunks import Work
from rareq.run.measurement import Measurement
from rareq.run.run import Run
from rareq.theory.twisting import phase_sets

FIRST_PILOT, LONGEST_PILOT = 0.003, 0.4
"""Nominal seconds."""
WORTHWHILE = 40
"""More pilots are run while the real run would take this many times as long as one of them."""
KEPT = 3
SLACK = math.log(2)
"""The guide is corrected only by what exceeds this, so that the pilot's noise does not spoil a good one."""


class Trial(NamedTuple):
    tables: WalkTables
    log_value: float
    seconds: float  # The nominal time to a relative error of 1; inf if the pilot could not tell.


def splitting_tables(model: Model, goal: Goal, course: Course, run: Run, tilt: bool | None) -> WalkTables:
    """Return the best walk that can be found for a course whose rare part is to reach `goal`."""
    moves = moves_of(model)

    def walks() -> Iterator[WalkTables]:
        guides = []
        for guide in candidates(moves, goal, phase_sets(switching_of(model), course.phase), run.check):
            guides.append(guide)
            yield staged(tables_of(moves, course, guide, tilted=tilt is not False, splits=True))
        # A tilt in the wrong direction does harm, which plain splitting cannot.
        for guide in guides[-2:] if tilt is None else []:
            yield staged(tables_of(moves, course, guide, tilted=False, splits=True))

    def is_cheap(trial: Trial) -> bool:
        return trial.seconds < WORTHWHILE * seconds * run.options.relative_error**2

    seconds, trials = FIRST_PILOT, []
    for tables in walks():
        trials.append(_trial(tables, seconds, run))
        if is_cheap(trials[-1]):
            break
    trials = _ranked(trials)
    while not is_cheap(trials[0]) and 5 * seconds <= LONGEST_PILOT:
        seconds *= 5
        contenders = [trial for trial in trials if trial.seconds == math.inf or trial.seconds < 30 * trials[0].seconds]
        contenders = contenders if trials[0].seconds == math.inf else contenders[:KEPT]
        trials = _ranked([_trial(trial.tables, seconds, run) for trial in contenders])
    return trials[0].tables


def _ranked(trials: list[Trial]) -> list[Trial]:
    """Sort by cost. A value far below another's has missed some way to overflow, and pays for that."""
    highest = max((trial.log_value for trial in trials if trial.seconds < math.inf), default=0.0)
    return sorted(trials, key=lambda trial: math.log(trial.seconds) + 2 * min(max(highest - trial.log_value, 0), 100))


def _trial(tables: WalkTables, seconds: float, run: Run) -> Trial:
    job = walk_job(tables)
    tables = boosted(
        tables, _boosts(_ran(Walk(tables, run.next_seed(), 2**62, learns=True), job, seconds, run).masses())
    )
    tally = _ran(Walk(tables, run.next_seed(), 2**62), job, seconds, run).tally()
    measurement = Measurement.of(tally, job)
    cost = seconds * measurement.relative_error**2 if tally.hits >= 5 and not tally.curbed else math.inf
    return Trial(tables, measurement.log_value, max(cost, 1e-12))


def _ran(walk: Walk, job: Job, seconds: float, run: Run) -> Walk:
    """Advance a walk for a nominal time."""
    step = Work.of(job).slice_moves
    for done in range(0, moves := int(seconds / job.move_seconds) + 1, step):
        run.check()
        walk.advance(min(step, moves - done))
    run.events += walk.tally().moves
    return walk


def _boosts(masses: Floats) -> Floats:
    """Return the corrections that bring about one path a cycle to each stage."""
    logs, correction = np.zeros(len(masses)), 0.0
    for stage, mass in enumerate(masses):
        if 0 < mass < math.inf:
            wanted = min(max(-math.log(mass), -450), 450)
            correction = min(max(correction, wanted - SLACK), wanted + SLACK)
        logs[stage] = correction
    return np.exp(logs)
