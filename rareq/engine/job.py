"""The contract between a method, which prepares a job, and the run, which cuts it into chunks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from rareq.arrays import Seed
from rareq.engine.tally import Tally
from rareq.model.moves import Tilt


class Loop(Protocol):
    """A compiled loop that is part of the way through a fixed number of cycles."""

    def advance(self, moves: int) -> bool:
        """Make about `moves` more moves without the GIL, pausing in mid-cycle if need be. Return True when done.

        Where the pauses fall has no effect on the result.
        """

    def tally(self) -> Tally:
        """Return the sums. Before the loop is done, only `moves` has a meaning."""


@dataclass(frozen=True, eq=False)
class Job:
    """Independent cycles whose mean result, times exp(log_scale), is the wanted value."""

    start: Callable[[Any, Seed, int], Loop]  # Called with the tables, a seed and a number of cycles.
    tables: Any  # Read-only. It and `start` are pickled for other processes.
    move_seconds: float  # A nominal cost that sizes chunks and ranks methods. Never measured, so that runs repeat.
    log_scale: float = 0.0
    # The size of a deviation that results may be too rare to show, in the results' own units. The error bar allows
    # for one such cycle more than were seen.
    unobserved_size: float = 0.0
    # The same for a far larger deviation: its size, and a bound on the share of the mean that all such make up.
    unobserved_tail: tuple[float, float] = (0.0, 0.0)
    tilt: Tilt | None = None  # The change of measure, if the state alone decides it.
    warnings: tuple[str, ...] = ()  # Why theory distrusts the method here.
