"""Paths that overflow, with their weights."""

import math

import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Ints
from rareq.engine.events._loop import EventLoop
from rareq.errors import TooLargeError
from rareq.methods.splitting.events.splitting import splitting_job
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.chunks import Work
from rareq.run.run import Run

MAX_ENTRIES = 50_000_000
"""Counts in all the paths together."""


def traced_paths(overflow: Overflow, run: Run, count: int) -> list[tuple[Ints, float]]:
    """Return `count` independent paths to overflow: the states from the start on, and the natural log of a weight.

    The copies within a cycle share their past, so one of them, drawn by weight, stands for all and carries their
    summed weight. It raises `OutOfTime` if the clock runs out.
    """
    job, start = splitting_job(overflow, run), cycle_of(overflow).start
    loop, moves = EventLoop(job.tables, run.next_seed(), 2**62, True), Work.of(job).slice_moves
    generator = np.random.Generator(np.random.PCG64(run.next_seed()))
    paths: list[tuple[Ints, float]] = []
    chosen, finished, log_total, entries = None, 0, -math.inf, 0
    while len(paths) < count:
        run.check()
        loop.advance(moves)
        if chosen is not None and loop.finished > finished:
            entries += (len(chosen) + 1) * len(start)
            if entries > MAX_ENTRIES:
                raise TooLargeError(f"The paths would hold more than {MAX_ENTRIES:,} counts. Ask for fewer.")
            paths.append((_states(start, chosen), log_total))
            chosen, log_total = None, -math.inf
        if (found := loop.trace()) is not None:
            finished, log_total = loop.finished, float(np.logaddexp(log_total, found[1]))
            if generator.random() < math.exp(found[1] - log_total):
                chosen = found[0]
        if loop.tally().truncated_cycles:
            raise TooLargeError("A path to this overflow is too long to keep. Lower the level.")
    run.events += loop.tally().moves
    return paths


def _states(start: Ints, moves: NDArray[np.intc]) -> Ints:
    changes, steps = np.zeros((len(moves) + 1, len(start) + 1), dtype=np.int64), np.arange(1, len(moves) + 1)
    changes[steps, moves[:, 0]] -= 1
    changes[steps, moves[:, 1]] += 1
    return start + changes[:, :-1].cumsum(axis=0)
