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
"""Nominal seconds. Short chunks let a small job use several threads, and the longest is what the clock may drop."""
CHUNKS_PER_ROUND = 64
"""Enough for each thread of one machine to get several, so that none waits long for the last."""
FEWEST_CYCLES = 2_000
"""With fewer, the lanes spend much of a chunk waiting for its longest cycle."""
REPLICATED_CHUNK = 0.1
"""Nominal seconds. Replications that last for a fixed time have no such wait, so even one that long may be a chunk."""
PILOT_CHUNK = 0.03
"""Nominal seconds, about a round trip to a cluster. A pilot of less than two such chunks is not worth sending."""


class Chunk(NamedTuple):
    """Some cycles, and all that is needed to rebuild their stream anywhere."""

    entropy: int
    key: tuple[int, int]  # Which of the run's jobs, and which of that job's chunks.
    cycles: int
    seconds: float = 0.0  # Nominal; 0 if unknown.
    max_moves: float = math.inf  # A pilot's chunk ends after about so many, even in mid-cycle.


class Outcome(NamedTuple):
    """What comes back from a chunk."""

    tally: Tally
    is_done: bool  # Every cycle was finished.
    collected: Any = None


class Work(NamedTuple):
    """The part of a job that a worker needs."""

    start: Callable[[Any, Seed, int], Loop]
    tables: Any
    slice_moves: int
    collect: Callable[[Any], Any] | None = None  # Takes from a pilot's loop what its tally does not hold.

    @classmethod
    def of(cls, job: Job) -> "Work":
        return cls(job.start, job.tables, max(int(SLICE_SECONDS / job.move_seconds), 1))

    def open(self, chunk: Chunk) -> Loop:
        return self.start(self.tables, seed_words(chunk.entropy, chunk.key), chunk.cycles)


def seed_words(entropy: int, key: tuple[int, int]) -> Seed:
    return np.random.SeedSequence(entropy, spawn_key=key).generate_state(4, np.uint64).astype(np.uint64)


def chunk_sizes(cycles: int, cycle_seconds: float, are_replications: bool) -> Iterator[int]:
    """Split a round of cycles evenly. The sizes depend on the nominal cost alone, never on the workers."""
    seconds = cycles * cycle_seconds
    least = min(FEWEST_CYCLES * cycle_seconds, REPLICATED_CHUNK if are_replications else math.inf)
    length = min(max(seconds / CHUNKS_PER_ROUND, SHORTEST_CHUNK, least), LONGEST_CHUNK)
    return _even_parts(cycles, math.floor(seconds / length))


def pilot_sizes(cycles: int, seconds: float) -> Iterator[int]:
    """Split a pilot of so many nominal `seconds` evenly."""
    return _even_parts(cycles, int(min(seconds / PILOT_CHUNK, CHUNKS_PER_ROUND)))


def _even_parts(cycles: int, count: int) -> Iterator[int]:
    count = min(max(count, 1), cycles)
    for k in range(count):
        yield cycles // count + (k < cycles % count)


def run_chunk(work: Work, chunk: Chunk, seconds: float, cancelled: Callable[[], bool] = bool) -> Outcome:
    """Run every cycle of a chunk to its end, unless that takes more than `seconds` or it is cancelled.

    The cycles that did finish by then are no fair sample: they are the short ones, so their mean is biased.
    """
    deadline = time.perf_counter() + seconds
    loop, left = work.open(chunk), max(chunk.max_moves, 1)
    while not (is_done := loop.advance(math.ceil(min(work.slice_moves, left)))) and left > work.slice_moves:
        left -= work.slice_moves
        if time.perf_counter() > deadline or cancelled():
            return Outcome(loop.tally()._replace(is_interrupted=True), False)
    return Outcome(loop.tally(), is_done, work.collect(loop) if work.collect else None)


def run_chunks(
    work: Work, chunks: list[Chunk], lease: float, seconds: float, cancelled: Callable[[], bool] = bool
) -> list[Outcome]:
    """Return the outcomes of the chunks up to one that takes more than `lease`, or that ends after `seconds`."""
    deadline, outcomes = time.perf_counter() + seconds, []
    for chunk in chunks:
        outcome = run_chunk(work, chunk, min(lease, deadline - time.perf_counter()), cancelled)
        if outcome.tally.is_interrupted:
            break
        outcomes.append(outcome)
    return outcomes
