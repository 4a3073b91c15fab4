"""Build alias tables."""

import numpy as np

from libc.stdint cimport int64_t

from rareq.engine.memory cimport address
from rareq.engine.slot cimport Slot


def fill_aliases(slots, const double[::1] chances, const int64_t[::1] outcomes, const int64_t[::1] bounds):
    """Fill in an alias table (Walker 1977, Vose 1991) for each run of `chances` between two `bounds`."""
    cdef Slot *table = <Slot *>address(slots)
    cdef int64_t[::1] order = np.empty(len(chances), np.int64)
    cdef Py_ssize_t run, k, light, heavy, first, end
    cdef Slot *giver
    for run in range(len(bounds) - 1):
        first, end = bounds[run], bounds[run + 1]
        # Slots with less than their share go at the front of `order`, and the others at its back.
        light, heavy = first, end
        for k in range(first, end):
            table[k].threshold = chances[k] * (end - first)
            table[k].outcomes[0] = table[k].outcomes[1] = outcomes[k]
            if table[k].threshold < 1:
                order[light] = k
                light += 1
            else:
                heavy -= 1
                order[heavy] = k
        # Each light slot is topped up by the first heavy one, which may thereby become light in its turn.
        for k in range(first, end):
            if k >= heavy or heavy == end:
                break
            giver = table + order[heavy]
            table[order[k]].outcomes[1] = giver.outcomes[0]
            giver.threshold -= 1 - table[order[k]].threshold
            heavy += giver.threshold < 1
