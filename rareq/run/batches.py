"""Gather chunks into the tasks that are sent to other processes.

A task's length follows the number of workers. That cannot change an answer, as each chunk keeps its own stream and
comes back with its own tally.
"""

from collections import deque
from collections.abc import Iterable

from rareq.run.chunks import Chunk

AHEAD = 3
"""Tasks that are under way for each worker, so that none idles while a result travels."""
TASK_SECONDS = 0.02
"""A task lasts so many nominal seconds for each worker, if the round has that much. It costs a client and its scheduler
4 to 12 ms, so they keep up even with workers that are faster than the nominal one."""
LONG_TASK = 1.0
"""Nominal seconds. Longer tasks gain nothing on a few workers, and those that have begun run on after Ctrl-C."""


class Batches:
    """A round's chunks, in tasks that shrink toward its end so that the workers finish together."""

    def __init__(self, chunks: Iterable[Chunk]) -> None:
        self._chunks, self._read = iter(chunks), deque[Chunk]()
        self._unsent = self._total = 0.0  # Nominal seconds of the chunks that have been read.

    def take(self, width: int, most_seconds: float) -> list[Chunk]:
        """Return the next task for so many workers: at least one chunk, unless none is left."""
        longest = min(max(LONG_TASK, TASK_SECONDS * width), most_seconds)
        while (not self._read or self._unsent < AHEAD * width * longest) and (chunk := next(self._chunks, None)):
            self._read.append(chunk)
            self._unsent, self._total = self._unsent + chunk.seconds, self._total + chunk.seconds
        shortest = min(TASK_SECONDS * width, self._total / width)
        room, batch = min(max(self._unsent / (AHEAD * width), shortest), longest), list[Chunk]()
        while self._read and (not batch or room > self._read[0].seconds / 2):
            batch.append(self._read.popleft())
            room, self._unsent = room - batch[-1].seconds, self._unsent - batch[-1].seconds
        return batch
