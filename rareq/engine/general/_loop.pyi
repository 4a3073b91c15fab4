import numpy as np

from rareq.arrays import Floats, Ints, Seed
from rareq.engine.general.tables import GeneralTables
from rareq.engine.tally import Tally

class GeneralLoop:
    pause_at: float  # `advance` does nothing more once an endless plain path has come to this time.
    def __init__(
        self,
        tables: GeneralTables,
        seed: Seed,
        cycles: int,
        *,
        traces: bool = False,
        surveys: bool = False,
        room: int = 0,
        most_moves: int = ...,
    ) -> None: ...
    def advance(self, moves: int) -> bool: ...
    def tally(self) -> Tally: ...
    def observed(self) -> tuple[float, Ints, int, float]:
        """Return the time, the counts, the phase and the reward of a plain path so far."""
    def features(self) -> Floats:
        """Return the path's raw log g, progress and highest rung, for each way."""
    def launched(self) -> tuple[Floats, int, int, float]:
        """Return sums by way, the looks, the launches that were cut short, and those that a `Nearness` called for.

        The sums are of nominal launches, of their results over the guess, of the squares of those, and of their moves.
        """
    def chain(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a pilot's cells and edges."""
    def take_climb(self) -> tuple[Floats, float] | None:
        """Return the last launch's trace, as rows of time, phase and counts, and its log result, if it overflowed.

        A loop that was opened with `traces=True` does not go on from such a launch until this has been called.
        """
