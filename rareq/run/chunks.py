"""Cut cycles into chunks, each with its own random stream, and run one chunk."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rareq.arrays import Seed
from rareq.engine.job import Job, Loop
from rareq.engine.tally import Tally

SLICE_SECONDS = 0.004
"""The nominal time of one call into a loop, between looks at the clock and at Ctrl-C."""
SHORTEST_CHUNK, LONGEST_CHUNK = 0.004, 0.5
"""Nominal seconds. Long chunks hide a cluster's cost per task; short ones let a small job use several threads."""
CHUNKS_PER_ROUND = 64
"""Enough for each thread of one machine to get several, so that none waits long for the last."""
FEWEST_CYCLES = 2_000
"""With fewer, the lanes spend much of a chunk waiting for its longest cycle."""


class Chunk(NamedTuple):
    """Some cycles, and all that is needed to rebuild their stream anywhere."""

    entropy: int
    key: tuple[int, int]  # Which of the run's jobs, and which of that job's chunks.
    cycles: int


class Work(NamedTuple):
    """The part of a job that a worker needs."""

    start: Callable[[Any, Seed, int], Loop]
    tables: Any
    slice_moves: int

    @classmethod
    def of(cls, job: Job) -> "Work":
        return cls(job.start, job.tables, max(int(SLICE_SECONDS / job.move_seconds), 1))

    def open(self, chunk: Chunk) -> Loop:
        return self.start(self.tables, seed_words(chunk.entropy, chunk.key), chunk.cycles)


def seed_words(entropy: int, key: tuple[int, int]) -> Seed:
    return np.random.SeedSequence(entropy, spawn_key=key).generate_state(4, np.uint64).astype(np.uint64)


def chunk_sizes(cycles: int, cycle_seconds: float) -> Iterator[int]:
    """Split a round of cycles evenly. The sizes depend on the nominal cost alone, never on the workers."""
    seconds = cycles * cycle_seconds
    length = min(max(seconds / CHUNKS_PER_ROUND, SHORTEST_CHUNK, FEWEST_CYCLES * cycle_seconds), LONGEST_CHUNK)
    count = min(max(math.floor(seconds / length), 1), cycles)
    for k in range(count):
        yield cycles // count + (k < cycles % count)


def run_chunk(work: Work, chunk: Chunk, seconds: float, cancelled: Callable[[], bool] = bool) -> Tally:
    """Run every cycle of a chunk to its end, unless that takes more than `seconds` or it is cancelled.

    The cycles that did finish by then are no fair sample: they are the short ones, so their mean is biased.
    """
    deadline = time.perf_counter() + seconds
    loop = work.open(chunk)
    while not loop.advance(work.slice_moves):
        if time.perf_counter() > deadline or cancelled():
            return loop.tally()._replace(is_interrupted=True)
    return loop.tally()
