"""Alias tables with one word for each slot, so that those of many tilts stay in the cache. `draws.pxi` reads them."""

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.jackson.sparse import alias_tables
from rareq.errors import TooLargeError

ALIAS_BITS = 24
"""The lowest bits name a slot's other outcome. The rest are its threshold, which gives a chance to within 1e-12."""


def packed_aliases(chances: Floats, bounds: Ints) -> np.ndarray:
    """Return the slots for each run of chances between two bounds. An outcome is a place in its run."""
    lengths = np.diff(bounds)
    if lengths.max(initial=0) >> ALIAS_BITS:
        raise TooLargeError(f"The model has {lengths.max():,} kinds of move, and the limit is {2**ALIAS_BITS:,}.")
    slots = alias_tables(chances, np.arange(len(chances)) - np.repeat(bounds[:-1], lengths), bounds)
    thresholds = np.clip(np.ldexp(slots["threshold"], 64 - ALIAS_BITS).round(), 0, 2 ** (64 - ALIAS_BITS) - 1)
    return thresholds.astype(np.uint64) << np.uint64(ALIAS_BITS) | slots["high"].astype(np.uint64)
