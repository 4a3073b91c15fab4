"""One question's use of seeds, workers and time."""

import copy
import itertools
import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, Self

from rareq.arrays import Seed
from rareq.clock import Clock
from rareq.engine.job import Job, Loop
from rareq.engine.tally import Tally
from rareq.errors import RareqWarning
from rareq.run.chunks import Chunk, Work, chunk_sizes, seed_words
from rareq.run.measurement import Measurement, cycles_wanted
from rareq.run.options import Options
from rareq.run.progress import Progress
from rareq.run.result import Estimate
from rareq.run.workers import Workers, workers_for

FIRST_ROUND = 256
GROWTH = 8
"""A round makes the run at most this many times as long, as its plan rests on the rounds before."""
MARGIN = 1.1
"""A round aims this far past the cycles that seem enough, so that a run seldom stops on a lucky low variance."""


class Run:
    """The context in which a question is answered. Everything random in it follows from the seed alone."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.clock = Clock(options.max_seconds)
        self.events = 0
        self._jobs = itertools.count()
        self._workers = workers_for(options.workers)
        self._progress = Progress(options.progress, self.clock)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._workers.close()
        self._progress.close()

    def part(self, seconds: float, **changes: Any) -> "Run":
        """Return a run on the same workers that starts afresh from the seed, with a clock of its own."""
        part = copy.copy(self)
        part.options = replace(self.options, **changes)
        part.clock, part.events, part._jobs = Clock(max(seconds, 1e-9)), 0, itertools.count()
        return part

    @contextmanager
    def asking(self, **changes: Any) -> Iterator[None]:
        """Change some options for a while."""
        options = self.options
        self.options = replace(options, **changes)
        try:
            yield
        finally:
            self.options = options

    def next_seed(self) -> Seed:
        """Return the seed of a stream that nothing else in this run uses."""
        return seed_words(self.options.rng, (next(self._jobs), 0))

    def check(self) -> None:
        """Keep the progress bar alive, and raise `OutOfTime` once the time is up."""
        self._progress.tick()
        self.clock.check()

    def pilot(self, job: Job, cycles: int, max_moves: float) -> Tally | None:
        """Run a few cycles on this thread. Return None if they need more than `max_moves`. May raise `OutOfTime`."""
        loop, done = self.rehearse(job, cycles, max_moves)
        return loop.tally() if done else None

    def rehearse(self, job: Job, cycles: int, max_moves: float) -> tuple[Loop, bool]:
        """Run a pilot, and return its loop and whether it finished."""
        work = Work.of(job)
        loop = work.open(Chunk(self.options.rng, (next(self._jobs), 0), cycles))
        step, done, allowed = int(min(work.slice_moves, max_moves)) + 1, False, 0
        while not done and allowed < max_moves:
            self.check()
            done, allowed = loop.advance(step), allowed + step
        self.events += loop.tally().moves
        return loop, done

    def measure(self, job: Job, *, relative_error: float | None = None, log_beside: float = -math.inf) -> Measurement:
        """Run a job until its error is small enough, or for the `cycles` asked for, or until the time is up.

        A job that is only a correction to a larger value passes that value's logarithm as `log_beside`, and its
        error is then judged against the larger of the two.

        Cycles run in rounds. Each is planned from the whole rounds before it, and only then cut into chunks, so
        the result is the same whoever runs them.
        """
        target, fixed = relative_error or self.options.relative_error, self.options.cycles
        work, number, keys = Work.of(job), next(self._jobs), itertools.count()
        tally, wanted, error = Tally(), float(fixed or math.inf), math.inf
        while tally.cycles < wanted:
            planned = min(max(GROWTH * tally.cycles, FIRST_ROUND), fixed or MARGIN * wanted + 1)
            cycle_seconds = job.move_seconds * (tally.moves / tally.cycles + 1) if tally.cycles else math.inf
            sizes = chunk_sizes(int(planned) - tally.cycles, cycle_seconds) if tally.cycles else [int(planned)]
            chunks = (Chunk(self.options.rng, (number, next(keys)), size) for size in sizes)
            # The first round is too small to be worth sending anywhere.
            workers = self._workers if tally.cycles else Workers()
            with closing(workers.tallies(work, chunks, self.clock, self._progress.tick)) as tallies:
                for part in tallies:
                    tally = tally.merged(part)
                    self._progress.show(tally.cycles / wanted, f"{tally.cycles:,} cycles")
            if tally.cycles < int(planned):
                break
            if not fixed:
                measurement = Measurement.of(tally, job)
                error = measurement.error_beside(log_beside)
                if log_beside == -math.inf and measurement.mean <= 0:
                    error = math.inf
                wanted = cycles_wanted(measurement, error, target)
        self.events += tally.moves
        notes = job.warnings
        if tally.truncated_cycles:
            notes += (
                f"{tally.truncated_cycles:,} cycles met the bound on their memory or work, so the value cannot be trusted.",
            )
        return replace(
            Measurement.of(tally, job), converged=tally.cycles >= wanted and not tally.truncated_cycles, warnings=notes
        )

    def estimate(self, measurement: Measurement, method: str, quantity: str = "probability") -> Estimate:
        """Return the public form of a measurement, with what this run has cost so far."""
        log_value, notes = measurement.log_value, measurement.warnings
        unanswered = measurement.relative_error == math.inf
        if not measurement.converged and self.clock.remaining <= 0:
            notes += (
                f"The run stopped at max_seconds={self.options.max_seconds:g} before it was done. Allow more time.",
            )
        if unanswered and measurement.cycles:
            seen = "No overflow was seen" if measurement.mean <= 0 else "No error can be given"
            notes += (f"{seen} in {measurement.cycles:,} cycles, so the value is unknown.",)
        return Estimate(
            value=math.exp(log_value) if log_value < math.log(sys.float_info.max) else math.inf,
            log10=log_value / math.log(10),
            relative_error=measurement.relative_error,
            method=method,
            cycles=measurement.cycles,
            events=self.events,
            seconds=self.clock.elapsed,
            seed=self.options.rng if self.events or measurement.error else None,
            converged=measurement.converged and not unanswered,
            warnings=notes,
            quantity=quantity,
        )


def announce(estimate: Estimate) -> Estimate:
    """Raise the estimate's warnings as one `RareqWarning` at the user's own line, and return the estimate."""
    if estimate.warnings:
        package = os.path.dirname(os.path.dirname(__file__)) + os.sep
        frame, depth = sys._getframe(), 1
        while frame.f_back and frame.f_code.co_filename.startswith(package):
            frame, depth = frame.f_back, depth + 1
        warnings.warn(" ".join(estimate.warnings), RareqWarning, stacklevel=depth)
    return estimate
