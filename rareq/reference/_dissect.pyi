import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Ints
from rareq.clock import Clock

def dissect(heights: NDArray[np.int32], kept: int, clock: Clock) -> tuple[NDArray[np.int32], Ints]:
    """Return the states in order, and the edges of the groups that are eliminated together.

    `heights` (axes, states) are coordinates, none negative. The first `kept` states form the last group.
    """
