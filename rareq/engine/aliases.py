"""Alias tables, which draw an outcome in constant time."""

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine._aliases import fill_aliases
from rareq.errors import TooLargeError

SLOT = np.dtype([("threshold", "f8"), ("low", "i8"), ("high", "i8")])
ALIAS_BITS = 24
"""The lowest bits name a packed slot's other outcome. The rest are its threshold, a chance to within 1e-12."""


def alias_tables(chances: Floats, outcomes: Ints, bounds: Ints) -> np.ndarray:
    """Return the slots for each run of chances between two bounds."""
    slots = np.empty(len(chances), SLOT)
    fill_aliases(slots, chances, outcomes, bounds)
    return slots


def packed_aliases(chances: Floats, bounds: Ints) -> np.ndarray:
    """Return slots of one word each, so that those of many tilts stay in the cache. An outcome is a place in a run."""
    lengths = np.diff(bounds)
    if lengths.max(initial=0) >> ALIAS_BITS:
        raise TooLargeError(f"The model has {lengths.max():,} kinds of move, and the limit is {2**ALIAS_BITS:,}.")
    slots = alias_tables(chances, np.arange(len(chances)) - np.repeat(bounds[:-1], lengths), bounds)
    thresholds = np.clip(np.ldexp(slots["threshold"], 64 - ALIAS_BITS).round(), 0, 2 ** (64 - ALIAS_BITS) - 1)
    return thresholds.astype(np.uint64) << np.uint64(ALIAS_BITS) | slots["high"].astype(np.uint64)
