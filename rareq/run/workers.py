"""Run chunks on this thread, on a pool or on a Dask cluster, and hand back their outcomes in order."""

import itertools
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

from rareq.clock import Clock
from rareq.errors import ModelError, RareqError, UnsupportedError, warn
from rareq.model import checks
from rareq.run.batches import AHEAD, Batches
from rareq.run.chunks import Chunk, Outcome, Work, run_chunk, run_chunks

Outcomes: TypeAlias = Generator[Outcome, None, None]

MAX_THREADS = 1_024
"""More than any machine has cores, and few enough for the system to start."""
LEASE_SECONDS = 4.0
"""Another process cannot be told to stop, so it gives a chunk up after this long, and gets it again with twice that."""
POLL_SECONDS = 0.05
"""Too short for a person to notice a late answer to Ctrl-C, and too long for the polling to cost anything."""
FIRST_PAUSE = 0.002
"""Seconds between looks at a Dask task. They grow with the wait, as each look takes time from the scheduler."""
PATIENCE_SECONDS = 3.0
"""A cluster that stays without workers for this long is pointed out. That is no error: it may be starting some."""
CLOCK_SHARE = 1 / 8
"""A task takes at most this share of the time that is left, as what is under way at the end is lost."""


class _Task(NamedTuple):
    chunks: list[Chunk]
    lease: float
    future: Any


class Workers:
    """The calling thread as the only worker. Subclasses send the chunks elsewhere."""

    def outcomes(self, work: Work, chunks: Iterable[Chunk], clock: Clock, tick: Callable[[], bool]) -> Outcomes:
        """Yield each chunk's outcome in order until the clock runs out, calling `tick` now and then.

        The last may be interrupted.
        """
        for chunk in chunks:
            if clock.remaining <= 0:
                return
            yield run_chunk(work, chunk, clock.remaining, tick)

    def close(self) -> None:
        """Stop whatever was started."""


class _Pool(Workers):
    """A `concurrent.futures.Executor` that belongs to the caller."""

    def __init__(self, executor: Any) -> None:
        from concurrent.futures import ThreadPoolExecutor

        self.executor = executor
        self.shares_memory = isinstance(executor, ThreadPoolExecutor)

    def width(self) -> int:
        """Return how many chunks can run at once."""
        return int(getattr(self.executor, "_max_workers", 64))

    def submit(self, work: Work, chunks: list[Chunk], lease: float, seconds: float, unwanted: threading.Event) -> Any:
        if self.shares_memory:
            return self.executor.submit(run_chunks, work, chunks, math.inf, math.inf, unwanted.is_set)
        from rareq.run.remote import Guarded

        return self.executor.submit(Guarded(run_chunks, work, chunks, lease, seconds))

    def finishes_soon(self, future: Any) -> bool:
        """Wait a little for a future, and tell whether it is done."""
        with suppress(TimeoutError):
            future.exception(timeout=POLL_SECONDS)
        return bool(future.done())

    def result(self, future: Any) -> list[Outcome]:
        try:
            return future.result()
        except ImportError as error:
            raise UnsupportedError(f"{error} Install the same rareq on every worker, and restart them.") from error

    def outcomes(self, work: Work, chunks: Iterable[Chunk], clock: Clock, tick: Callable[[], bool]) -> Outcomes:
        chunks = iter(chunks)
        if len(first := list(itertools.islice(chunks, 2))) < 2:  # A lone chunk is done sooner here.
            yield from super().outcomes(work, first, clock, tick)
            return
        batches, unwanted, pending = Batches(itertools.chain(first, chunks)), threading.Event(), deque[_Task]()

        def sent(batch: list[Chunk], lease: float) -> _Task:
            return _Task(batch, lease, self.submit(work, batch, lease, clock.remaining, unwanted))

        try:
            while clock.remaining > 0:
                width, longest = self.width(), 0 if self.shares_memory else CLOCK_SHARE * clock.remaining
                # The workers may get some way ahead of a slow task, but their results must not pile up without end.
                room = min(AHEAD * width - sum(not task.future.done() for task in pending), 16 * width - len(pending))
                for _ in range(room):
                    if clock.remaining <= 0 or not (batch := batches.take(width, longest)):
                        break
                    pending.append(sent(batch, LEASE_SECONDS))
                if not pending:
                    return
                if not self.finishes_soon(pending[0].future):
                    tick()
                    continue
                batch, lease, future = pending[0]
                outcomes = self.result(future)
                if len(outcomes) < len(batch):
                    pending[0] = sent(batch[len(outcomes) :], 2 * lease)
                else:
                    pending.popleft()
                yield from outcomes
        finally:
            unwanted.set()  # Chunks that have begun must not keep the threads from the next question.
            self.cancel([task.future for task in pending])

    def cancel(self, futures: list[Any]) -> None:
        for future in futures:
            future.cancel()


class _Threads(_Pool):
    """A pool of threads that lives as long as the run."""

    def __init__(self, count: int) -> None:
        from concurrent.futures import ThreadPoolExecutor

        super().__init__(ThreadPoolExecutor(count, thread_name_prefix="rareq"))

    def close(self) -> None:
        self.executor.shutdown(cancel_futures=True)


class _Cluster(_Pool):
    """A Dask `Client`. The tables travel once, as a task whose result the scheduler can rebuild if a worker dies."""

    def __init__(self, client: Any) -> None:
        if client.asynchronous:
            raise ModelError(
                "workers is an asynchronous Dask Client, whose event loop this call would block. Pass an ordinary "
                "Client, or call rareq through asyncio.to_thread."
            )
        if client.status != "running":
            raise ModelError(f"workers is a Dask Client that is {client.status}, not running. Open a new Client.")
        super().__init__(client)
        self._held: tuple[Work, Any] | None = None
        self._threads: dict[str, int] = {}  # Of each worker.
        self._placed: dict[Any, tuple[str, float]] = {}  # The worker and nominal seconds of each task under way.
        self._pause = FIRST_PAUSE
        self._next_look = 0.0  # When to ask again what workers there are.
        self._patience: float | None = None  # When to point out that there are none.

    def width(self) -> int:
        if (now := time.perf_counter()) >= self._next_look:
            self._threads, self._next_look = self.executor.nthreads(), now + PATIENCE_SECONDS / 6
            if self._patience is None or (self._threads and self._patience < math.inf):
                self._patience = now + PATIENCE_SECONDS
            elif now > self._patience:
                self._patience = math.inf
                warn(
                    "The Dask cluster has no workers, so rareq is waiting for one. Start some, as with "
                    "cluster.scale(2)."
                )
        return max(sum(self._threads.values()), 1)

    def submit(self, work: Work, chunks: list[Chunk], lease: float, seconds: float, unwanted: threading.Event) -> Any:
        import pickle

        from rareq.run.remote import Guarded

        # Dask looks inside tuples for tasks of its own, so the arguments are wrapped where it does not look.
        if self._held is None or self._held[0] is not work:
            self._held = work, self.executor.submit(Guarded(pickle.loads), pickle.dumps(work), pure=False)
        task = Guarded(run_chunks, chunks=chunks, lease=lease, seconds=seconds)
        if not self._threads:
            return self.executor.submit(task, self._held[1], pure=False)
        # Left to itself, the scheduler gives every task to the one worker that already has the tables.
        worker = self._least_busy()
        future = self.executor.submit(task, self._held[1], pure=False, workers=[worker], allow_other_workers=True)
        self._placed[future] = worker, sum(chunk.seconds for chunk in chunks)
        return future

    def _least_busy(self) -> str:
        self._placed = {future: place for future, place in self._placed.items() if not future.done()}
        loads = dict.fromkeys(self._threads, 0.0)
        for worker, seconds in self._placed.values():
            loads[worker] = loads.get(worker, 0) + seconds
        return min(self._threads, key=lambda worker: loads[worker] / self._threads[worker])

    def finishes_soon(self, future: Any) -> bool:
        # Dask's own timeout can fail when it runs out just as the result arrives.
        if not future.done():
            time.sleep(self._pause)
        is_done = bool(future.done())
        self._pause = FIRST_PAUSE if is_done else min(1.25 * self._pause, POLL_SECONDS)
        return is_done

    def cancel(self, futures: list[Any]) -> None:
        self._placed = {}
        if futures:
            self.executor.cancel(futures)

    def outcomes(self, work: Work, chunks: Iterable[Chunk], clock: Clock, tick: Callable[[], bool]) -> Outcomes:
        from asyncio import CancelledError

        try:
            yield from super().outcomes(work, chunks, clock, tick)
        except (Exception, CancelledError) as error:  # What Dask raises depends on where it notices the loss.
            if self.executor.status == "running" and not isinstance(error, OSError):
                raise
            raise RareqError("The Dask Client was closed, or lost its scheduler. Open a new Client.") from error

    def close(self) -> None:
        self._held = None


def workers_for(workers: Any) -> Workers:
    """Interpret the `workers` argument."""
    if hasattr(workers, "scheduler_info") and hasattr(workers, "submit"):
        return _Cluster(workers)
    if hasattr(workers, "submit"):
        return _Pool(workers)
    try:
        count = _usable_cores() if checks.number(workers, "workers") == -1 else checks.count(workers, "", most=1e300)
    except ModelError:
        raise ModelError(
            "workers must be a number of threads (-1 for all cores), a concurrent.futures.Executor or a Dask Client, "
            f"got {checks.shown(workers)}."
        ) from None
    return Workers() if count == 1 else _Threads(min(count, MAX_THREADS))


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
