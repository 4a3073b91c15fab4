"""The time limit that every long computation looks at."""

import math
import time


class OutOfTime(Exception):
    """Unwinds a computation whose clock has run out. A question turns it into an answer that has not converged."""


class Clock:
    """Seconds since a question was asked, against its `max_seconds`."""

    def __init__(self, max_seconds: float | None = None) -> None:
        self.max_seconds = math.inf if max_seconds is None else max_seconds
        self._started = time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def remaining(self) -> float:
        return self.max_seconds - self.elapsed

    def check(self) -> None:
        """Raise `OutOfTime` once the limit has passed. Long work calls this several times a second."""
        if self.remaining <= 0:
            raise OutOfTime
