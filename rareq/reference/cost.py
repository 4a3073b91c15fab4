"""What a solve costs, in nominal seconds: counted from its size, never measured, so that decisions repeat.

The coefficients in `Size` are rough seconds on one core, or bytes, for each unit of work. They only choose between
solvers and decide what is refused, so an error in them costs time and not accuracy.
"""

import math
from dataclasses import dataclass

from rareq.errors import TooLargeError

MAX_STATES = 6_000_000
"""About what fits in `MAX_BYTES` at ten moves a state. It admits four nodes that share a level of 100: 4.4 million."""
MAX_BYTES = 2.5e9
"""A policy, meant to leave room on an ordinary laptop."""
MAX_SECONDS = 600.0
"""A policy: beyond ten minutes, simulation is the better tool."""
MAX_FRONT = 7_000
"""The most states in a dense front of the elimination. It then takes 16 * 7,000^2 bytes = 0.8 GB and the stored factors
twice that, which together come to about `MAX_BYTES`.
"""


def refusal(reason: str) -> TooLargeError:
    return TooLargeError(f"An exact solution is out of reach: {reason}. Use estimate, which simulates.")


class Budget:
    """The nominal seconds that a question may still spend."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.left = min(seconds, MAX_SECONDS)

    def require(self, seconds: float, what: str) -> None:
        """Refuse `what` unless there is time for it."""
        if math.isinf(seconds):
            raise refusal(f"{what} would take too much memory")
        if seconds > self.left:
            raise refusal(f"{what} would take about {seconds:.2g} s, and {max(self.left, 0):.2g} s are allowed")

    def spend(self, seconds: float, what: str) -> None:
        self.require(seconds, what)
        self.left -= seconds


@dataclass(frozen=True)
class Size:
    """What the cost of a chain depends on."""

    states: float
    moves: float  # Out of all states together.
    width: int  # Numbers kept for each state.
    longest: float  # The most values that one node's count takes,
    second: float  # and the runner-up's.
    sweeps: float  # A guess at how many Gauss-Seidel needs.
    rules: float = 0  # That are tried in each state.

    def __str__(self) -> str:
        return f"{self.states:,.0f} states" if self.states <= MAX_STATES else f"more than {MAX_STATES:,} states"

    @property
    def search_seconds(self) -> float:
        memory = self.states * (140 + 8 * self.width) + 24 * self.moves + 1000 * self.rules
        if self.states > MAX_STATES or memory > MAX_BYTES:
            return math.inf
        return 5e-4 + self.moves * (1.5e-7 + 4e-9 * self.width) + self.rules * (2e-5 + 5e-9 * self.states)

    @property
    def elimination_seconds(self) -> float:
        """The chain is a row of blocks, and each costs the cube of its cross-section."""
        section = self.states / self.longest
        if section > MAX_FRONT / 3:  # A front holds a separator, and those on either side of it.
            return math.inf
        return 2e-4 + 2.5e-6 * self.states + 2.5e-8 * section**3 * self.longest / self.second

    @property
    def sweep_seconds(self) -> float:
        """Of one double sweep."""
        return 5e-6 + 1.5e-8 * self.states + 2.5e-9 * self.moves

    def iteration_seconds(self, rewards: int, rough: int) -> float:
        # A rough reward needs under two digits in place of nine. A third of the sweeps is a cautious rule of thumb.
        return (rewards + rough / 3) * self.sweeps * self.sweep_seconds

    def seconds(self, rewards: int, rough: int = 0) -> float:
        """Of the search and the cheaper solver."""
        if math.isinf(self.search_seconds):
            return math.inf
        return self.search_seconds + min(self.elimination_seconds, self.iteration_seconds(rewards, rough))
