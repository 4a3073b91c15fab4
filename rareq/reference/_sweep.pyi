from rareq.arrays import Floats
from rareq.clock import Clock
from rareq.reference.chain import Chain

class Sweeps:
    made: int  # Double sweeps so far, of every kind.

    def __init__(self, chain: Chain, clock: Clock) -> None: ...
    def begin(self, reward: Floats) -> None:
        """Start from zero, with a reward for each state."""

    def advance(self, count: int) -> tuple[float, float]:
        """Make `count` double sweeps. Return the least and greatest ratio of their sum to that of the last call."""

    def extrapolated(self, ratio: float, wanted: int) -> Floats:
        """Return the first `wanted` log values as they would end if the sums shrank by `ratio` < 1 from now on."""

    def carried(self) -> Floats | None:
        """Return a copy of what the next double sweep receives, or None if doubles lack the range for it."""

    def carry(self, carried: Floats, checked: bool) -> Floats:
        """Replace such a vector by what a double sweep hands on, and return a view of what that would add.

        This leaves `advance` alone. If `checked`, raise FloatingPointError where a product could underflow.
        """
