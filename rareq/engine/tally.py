"""What a loop hands back: the sums over its cycles."""

import math
from typing import Any, NamedTuple


class Tally(NamedTuple):
    """Sums over independent cycles. `powers[k]` is the sum of (result / 2 ** exponent) ** (k + 1)."""

    cycles: int = 0
    moves: int = 0
    hits: int = 0  # Cycles whose result was not 0.
    exponent: int = 0
    powers: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)
    truncated_cycles: int = 0  # Cycles that met a bound on their memory or work, so that the result cannot be trusted.
    is_interrupted: bool = False  # The cycles that were under way are missing.
    table: Any = None  # A sparse array of further sums, for a job that has its own `summary`.

    def merged(self, other: "Tally") -> "Tally":
        """Return the sums over both sets of cycles."""
        exponent = max((tally.exponent for tally in (self, other) if tally.hits), default=0)
        return Tally(
            self.cycles + other.cycles,
            self.moves + other.moves,
            self.hits + other.hits,
            exponent,
            tuple(a + b for a, b in zip(self._powers_at(exponent), other._powers_at(exponent), strict=True)),
            self.truncated_cycles + other.truncated_cycles,
            table=other.table if self.table is None else self.table + other.table,
        )

    def _powers_at(self, exponent: int) -> list[float]:
        return [math.ldexp(total, k * (self.exponent - exponent)) for k, total in enumerate(self.powers, 1)]
