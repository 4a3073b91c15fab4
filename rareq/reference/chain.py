"""A finite absorbing Markov chain, as the solvers read it. To escape is to be absorbed."""

import math
from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Floats, Ints
from rareq.clock import Clock
from rareq.reference.cost import Size

WALK = 20_000
"""Steps that are taken to find a regeneration state. A rule of thumb: enough to leave the start and revisit the common
states, and few enough for a Python loop. A poor choice slows the sweeps, but does not change the answer.
"""


@dataclass(frozen=True, eq=False)
class Chain:
    """State i moves to `targets[k]` at `rates[k]` for k from `starts[i]` to `starts[i + 1]`, and never to itself.

    It escapes at the rate `escapes[i]`. Without `escapes` the rates are the weights of steps, whose sum is free: a
    value is then the state's reward plus the weighted sum of its targets' values.
    """

    starts: Ints
    targets: NDArray[np.int32]
    rates: Floats
    escapes: Floats | None
    counts: NDArray[np.integer]  # (states, nodes). They set the order of work, and affect only its speed.
    sweeps: float = math.inf  # A guess at how many Gauss-Seidel needs.

    @cached_property
    def size(self) -> Size:
        second, longest = sorted([1, *(int(np.ptp(column)) + 1 for column in self.counts.T)])[-2:]
        return Size(len(self.counts), len(self.rates), self.counts.shape[1], longest, second, self.sweeps)

    def favourite(self, clock: Clock) -> int:
        """Return the state that one fixed walk from the first visits most often. The walk never escapes."""
        state, visits = 0, Counter[int]()
        for draw in np.random.Generator(np.random.PCG64(0)).random(WALK).tolist():
            clock.check()
            first, last = self.starts[state : state + 2].tolist()
            if first == last:
                return state
            sums = list(accumulate(self.rates[first:last].tolist()))
            state = int(self.targets[first + bisect_left(sums, draw * sums[-1])])
            visits[state] += 1
        return visits.most_common(1)[0][0]


def chain_of(origins: Ints, targets: Ints, rates: Floats, escapes: Floats, counts: Ints) -> Chain:
    """Return the chain with the given moves, in any order. Repeated moves add up."""
    if not all(((ends >= 0) & (ends < len(counts))).all() for ends in (origins, targets)):
        raise ValueError("Every move must begin and end at one of the states.")
    if len(escapes) != len(counts) or not all((np.isfinite(x) & (x >= 0)).all() for x in (rates, escapes)):
        raise ValueError("Every move and every state needs a finite rate that is not negative.")
    real = np.flatnonzero((origins != targets) & (rates > 0))
    real = real[np.argsort(origins[real], kind="stable")]
    starts = np.searchsorted(origins[real], np.arange(len(counts) + 1)).astype(np.int64)
    return Chain(starts, targets[real].astype(np.int32), rates[real].astype(float), escapes.astype(float), counts)
