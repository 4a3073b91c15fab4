"""Paths that overflow, with their weights."""

import math

import numpy as np

from rareq.arrays import Ints
from rareq.engine.markov._loop import MarkovLoop
from rareq.errors import TooLargeError
from rareq.methods.splitting.markov.jobs import course_of
from rareq.methods.splitting.markov.tuning import tuned_job
from rareq.model.moves import moves_of
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.chunks import Work
from rareq.run.run import Run

MOST_COUNTS = 50_000_000
"""Moves times nodes, over all the paths; 400 MB."""


def traced_paths(overflow: Overflow, run: Run, count: int) -> list[tuple[Ints, Ints, float]]:
    """Return the states, phases and log weight of independent paths from the start to the overflow.

    The event must be possible. The weights sum to an estimate of its probability.
    """
    cycle, moves = cycle_of(overflow), moves_of(overflow.network)
    if cycle.starts_in_target:
        return [(cycle.start[None].copy(), np.array([overflow.phase]), -math.log(count)) for _ in range(count)]
    job = tuned_job(overflow.network, cycle, overflow.phase, course_of(cycle, overflow.phase, moves), run, None)
    loop, step = MarkovLoop(job.tables, run.next_seed(), 2**62, traces=True), Work.of(job).slice_moves
    paths, held = list[tuple[Ints, Ints, float]](), 0
    while len(paths) < count:
        run.check()
        loop.advance(step)
        steps, log_weight = loop.take_path() or (np.zeros((0, 3), dtype=np.int64), 0.0)
        held += len(steps) * (len(cycle.start) + 1)
        if loop.tally().truncated_cycles or held > MOST_COUNTS:
            raise TooLargeError("These paths are too long to keep in memory. Ask for fewer, or lower the level.")
        if len(steps):
            paths.append((_states(cycle.start, steps), np.append(overflow.phase, steps[:, 2]), log_weight))
    tally = loop.tally()
    run.events += tally.moves
    return [(states, phases, log_weight - math.log(tally.cycles)) for states, phases, log_weight in paths]


def _states(start: Ints, steps: Ints) -> Ints:
    changes, rows = np.zeros((len(steps) + 1, len(start) + 1), dtype=np.int64), np.arange(1, len(steps) + 1)
    changes[0, :-1] = start
    changes[rows, steps[:, 0]] -= 1
    changes[rows, steps[:, 1]] += 1
    return changes[:, :-1].cumsum(axis=0)
