"""One question's use of seeds, workers and time."""

import copy
import itertools
import math
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, Self

from rareq.arrays import Seed
from rareq.clock import Clock, OutOfTime
from rareq.engine.job import Job
from rareq.engine.tally import Tally
from rareq.errors import warn
from rareq.run.chunks import Chunk, Outcome, Work, chunk_sizes, pilot_sizes, seed_words
from rareq.run.measurement import MIN_REPLICATIONS, Measurement, cycles_wanted
from rareq.run.options import Options
from rareq.run.progress import Progress
from rareq.run.result import NOT_SEEN, Estimate
from rareq.run.workers import workers_for

FIRST_ROUND = 256
"""Enough cycles to show what one costs, and a quarter of the fewest that a run can stop at."""
GROWTH, REPLICATED_GROWTH = 8, 2
"""A round makes the run at most this many times as long, as its plan rests on the rounds before. Those of a run of
long replications have few."""
MARGIN = 1.1
"""A round aims this far past the cycles that seem enough, so that a run seldom stops on a lucky low variance."""
LONGEST_WAIT = 86_400
"""Seconds. More time is not advised to a run that would need more than this."""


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

    def pilot(self, job: Job, cycles: int, max_moves: float, cycle_moves: float = 0) -> Tally | None:
        """Run a few cycles. Return None if they need more than `max_moves`. May raise `OutOfTime`.

        With a guess at the moves of one cycle, a long pilot is shared among the workers.
        """
        seconds, tally = cycle_moves * job.move_seconds, None
        sizes = pilot_sizes(cycles, min(cycles * seconds, max_moves * job.move_seconds))
        with closing(self.rehearse(job, [(size, size * seconds, max_moves) for size in sizes])) as outcomes:
            for part, is_done, _ in outcomes:
                if not is_done or (tally and tally.moves + part.moves > max_moves):
                    return None
                tally = tally.merged(part) if tally else part
        return tally

    def rehearse(
        self, job: Job, parts: list[tuple[int, float, float]], collect: Callable[[Any], Any] | None = None
    ) -> Generator[Outcome, None, None]:
        """Yield the outcome of each part of a pilot, given its cycles, its nominal seconds and its most moves.

        `collect` takes from each part's loop what its tally does not hold, and is pickled like `job.start`.
        """
        self.check()
        number, work, left = next(self._jobs), Work.of(job)._replace(collect=collect), len(parts)
        chunks = [Chunk(self.options.rng, (number, k), *part) for k, part in enumerate(parts)]
        with closing(self._workers.outcomes(work, chunks, self.clock, self._progress.tick)) as outcomes:
            for outcome in outcomes:
                if outcome.tally.is_interrupted:
                    break
                self.events, left = self.events + outcome.tally.moves, left - 1
                yield outcome
        if left:
            raise OutOfTime

    def measure(self, job: Job, *, relative_error: float | None = None, log_beside: float = -math.inf) -> Measurement:
        """Run a job until its error is small enough, or for the `cycles` asked for, or until the time is up.

        A job that is only a correction to a larger value passes that value's logarithm as `log_beside`, and its
        error is then judged against the larger of the two.

        Cycles run in rounds. Each is planned from the whole rounds before it, and only then cut into chunks, so
        the result is the same whoever runs them.
        """
        target, fixed = relative_error or self.options.relative_error, self.options.cycles
        work, number, keys = Work.of(job), next(self._jobs), itertools.count()
        tally, wanted, interrupted = Tally(), float(fixed or math.inf), Tally()
        first, growth = (MIN_REPLICATIONS, REPLICATED_GROWTH) if job.replication_moves else (FIRST_ROUND, GROWTH)
        while tally.cycles < wanted:
            planned = int(min(max(growth * tally.cycles, first), fixed or MARGIN * wanted + 1))
            cycle_moves = tally.moves / tally.cycles + 1 if tally.cycles else job.replication_moves
            # Until the cost of a cycle is known, the round is one chunk, which stays on this thread.
            seconds = job.move_seconds * cycle_moves
            sizes = chunk_sizes(planned - tally.cycles, seconds, bool(job.replication_moves)) if seconds else [planned]
            chunks = (Chunk(self.options.rng, (number, next(keys)), size, size * seconds) for size in sizes)
            with closing(self._workers.outcomes(work, chunks, self.clock, self._progress.tick)) as outcomes:
                for part, _, _ in outcomes:
                    if part.is_interrupted and not job.replication_moves:
                        interrupted = part
                    else:
                        tally = tally.merged(part)
                    self._progress.show(tally.cycles / wanted, f"{tally.cycles:,} cycles")
            if not fixed:
                wanted = _wanted(Measurement.of(tally, job), job, target, log_beside)
            if tally.cycles < planned:
                break
        self.events += tally.moves + interrupted.moves
        if interrupted.hits and not tally.hits:  # A biased glimpse, with no error bar, says more than nothing.
            return replace(Measurement.of(tally.merged(interrupted), job), error=math.inf, converged=False)
        notes = job.warnings
        if truncated := tally.truncated_cycles:
            notes += (f"{truncated:,} cycles met the bound on their memory or work, so the value cannot be trusted.",)
        return replace(
            Measurement.of(tally, job),
            converged=tally.cycles >= wanted and not truncated and job.can_converge,
            warnings=notes,
            shortfall=wanted / tally.cycles if tally.hits and not truncated else math.inf,
        )

    def estimate(self, measurement: Measurement, method: str, quantity: str = "probability") -> Estimate:
        """Return the public form of a measurement, with what this run has cost so far."""
        log_value, notes = measurement.log_value, measurement.warnings
        unanswered = measurement.relative_error == math.inf
        if not measurement.converged and self.clock.remaining <= 0:
            stop = f"The run stopped at max_seconds={self.options.max_seconds:g} before it was done."
            notes += (stop + self._advice(measurement.shortfall),)
        if unanswered and measurement.hits:
            notes += ("The event was seen, but too few cycles were finished to give an error.",)
        elif unanswered and measurement.cycles:
            notes += (f"{NOT_SEEN} in {measurement.cycles:,} cycles, so the value is unknown.",)
        return Estimate(
            value=math.exp(log_value) if log_value < math.log(sys.float_info.max) else math.inf,
            log10=float(log_value) / math.log(10),
            relative_error=float(measurement.relative_error),
            method=method,
            cycles=measurement.cycles,
            events=self.events,
            seconds=self.clock.elapsed,
            seed=self.options.rng if self.events or measurement.error else None,
            converged=measurement.converged and not unanswered,
            warnings=notes,
            quantity=quantity,
        )

    def _advice(self, shortfall: float) -> str:
        """Say how much longer a run that the clock stopped would take, if that is known."""
        if shortfall == math.inf:
            return ""
        times = f"{float(f'{max(shortfall, 1.1):.2g}'):,.15g}"
        if shortfall * self.clock.elapsed < LONGEST_WAIT:
            return f" Allow more time: it needs about {times} times as long."
        fewer = "fewer cycles" if self.options.cycles else "a larger relative_error"
        return f" It would need about {times} times as long, so ask for {fewer}."


def _wanted(measurement: Measurement, job: Job, target: float, log_beside: float) -> float:
    is_unusable = not measurement.hits or (log_beside == -math.inf and measurement.mean <= 0)
    return cycles_wanted(measurement, job, math.inf if is_unusable else measurement.error_beside(log_beside), target)


def announce(estimate: Estimate) -> Estimate:
    """Raise the estimate's warnings as one `RareqWarning` at the user's own line, and return the estimate."""
    if estimate.warnings:
        warn(" ".join(estimate.warnings))
    return estimate
