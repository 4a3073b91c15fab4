import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Floats, Ints
from rareq.clock import Clock
from rareq.reference.chain import Chain

def eliminate(
    chain: Chain,
    rewards: Floats,
    order: NDArray[np.int32],
    edges: Ints,
    wanted: int,
    everywhere: bool,
    widest: int,
    clock: Clock,
) -> Floats:
    """Return the log values of the first `wanted` states, which must be the last group unless `everywhere` is set.

    Raises MemoryError for a front of more than `widest` states, or factors that fill two such fronts. A chain of
    weights raises OverflowError if their sum diverges, and FloatingPointError if rounding leaves that open.
    """

def eliminate_both_ways(
    chain: Chain, rewards: Floats, log_units: Floats, order: NDArray[np.int32], edges: Ints, widest: int, clock: Clock
) -> tuple[Floats, Floats]:
    """Return every state's log values, and its log mean time from the last of `order`.

    Each state's rewards are in units of exp(log_units).
    """
