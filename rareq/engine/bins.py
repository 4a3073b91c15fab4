"""How states are lumped into bins. `bins.pxd` reads these tables."""

from typing import NamedTuple

import numpy as np

from rareq.arrays import Ints

NO_LEAD = -(2**62)


class Bins(NamedTuple):
    """Two states share a bin if they agree on each of these:

    - every coordinate, up to its `cap`;
    - the sum of the coordinates that are `in_sum`, up to `sum_cap`;
    - which node leads, by having the largest count plus `lead` if that is positive, and its count up to `leader_cap`;
    - the sum of those `in_rest`, up to `rest_cap`, or its number of binary digits.

    They share a *configuration* if they agree on every coordinate up to its `slow_cap`, which is at most its `cap`.
    """

    axes: Ints  # Rows of (coordinate, slow_cap, cap, lead, in_sum, in_rest, multiplier).
    sum_cap: int
    leader_cap: int
    rest_cap: int
    rest_in_octaves: bool
    rest_has_leader: bool  # The leading node is `in_rest`, and is taken out again.

    @classmethod
    def axes_of(cls, *columns: Ints) -> Ints:
        """Return the rows for those coordinates that play a part, from a column for each of `slow_cap` to `in_rest`."""
        table = np.column_stack([np.arange(len(columns[0])), *columns, multipliers(len(columns[0]))])
        return np.ascontiguousarray(table[(table[:, [2, 4, 5]] > 0).any(axis=1) | (table[:, 3] != NO_LEAD)])

    def places(self, states: Ints) -> Ints:
        """Return, for each state, numbers that depend on its bin alone and that a move changes by about 1."""
        coordinate, _, cap, lead, in_sum, in_rest, _ = self.axes.T
        values = states[:, coordinate]
        leading = np.minimum((values + lead).max(axis=1, initial=0), self.leader_cap)
        rest = np.minimum(values @ in_rest - leading * self.rest_has_leader, self.rest_cap)
        rest = np.frexp(rest)[1] if self.rest_in_octaves else rest
        return np.column_stack([np.minimum(values, cap), np.minimum(values @ in_sum, self.sum_cap), leading, rest])


def multipliers(count: int) -> Ints:
    """Return fixed random words, whose dot product with a state is a hash of it."""
    return np.random.PCG64(0).random_raw(count).view(np.int64) | 1


def numbering(most: int) -> Ints:
    """Return an empty table for so many codes. It stays under half full, so that a search is short."""
    return np.full((2 << most.bit_length(), 2), -1, dtype=np.int64)
