from typing import Any

from rareq.arrays import Floats
from rareq.clock import Clock

class Powers:
    def __init__(self, matrix: Any, log_law: Floats, log_columns: Floats, clock: Clock) -> None:
        """Take a CSR matrix with positive entries and no empty row, a law on its first states, and some vectors."""

    def advance(self, steps: int) -> Floats:
        """Multiply the vectors by the matrix so often. Return their log means (steps, vectors) before each product."""

    def logs(self) -> Floats:
        """Return the logs of the vectors (vectors, states) as they stand."""
