"""The expected rewards that a finite Markov chain collects before it escapes."""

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
from rareq.errors import UnsupportedError
from rareq.reference._dissect import dissect
from rareq.reference._eliminate import eliminate
from rareq.reference._sweep import Sweeps
from rareq.reference.cost import MAX_FRONT, Budget, Size, refusal
from rareq.reference.factorise import factorised_logs

ONE_CALL = 0.1
"""Nominal seconds of elimination up to which SciPy does it. Its call cannot be interrupted."""

TOLERANCE, ROUGH = 1e-9, 0.05
"""The relative distance between the bounds at which sweeps stop: for answers, and for mere checks."""

BATCH = 6
"""Double sweeps between two looks at the bounds."""

WALK = 20_000
"""Steps that are taken to find a state that the chain often visits."""

FEW = 64
"""So many states can be left to the end of the elimination, which saves keeping its factors."""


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
    counts: NDArray[np.integer]  # (states, nodes). They guide the order of work, and affect only its speed.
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


def log_hitting(
    origins: Ints,
    targets: Ints,
    rates: Floats,
    hits: Floats,
    fails: Floats,
    counts: Ints,
    clock: Clock,
    budget: float = math.inf,
) -> Floats:
    """Return the log probability, from each state of any finite chain, that it hits before it fails.

    Parameters
    ----------
    origins, targets, rates : (moves,) arrays
        The moves between the states, which are numbered from 0.
    hits, fails : (states,) arrays
        The rates at which each state ends the attempt, in success and in failure.
    counts : (states, nodes) array
        The customers in each state. The solve is fast if a move changes each count, and their sum, by at most 1.
    """
    chain = chain_of(origins, targets, rates, hits + fails, counts)
    return log_values(chain, hits[:, None], len(counts), clock, Budget(budget))[:, 0]


def log_values(chain: Chain, rewards: Floats, wanted: int, clock: Clock, budget: Budget, rough: int = 0) -> Floats:
    """Return the log of the expected total of each reward (wanted, rewards), from each of the first `wanted` states.

    `rewards` (states, rewards) accrue per unit of time, so the rate of a way to escape yields its probability. The
    last `rough` of them are needed to a few percent only.
    """
    size, rewards = chain.size, np.ascontiguousarray(rewards, dtype=float)
    clock.check()
    direct = size.elimination_seconds
    affordable = direct <= budget.left
    if not affordable or size.iteration_seconds(rewards.shape[1] - rough, rough) < direct:
        # Sweeps can be far slower than guessed. Giving up at the cost of elimination at most doubles the work.
        allowance = min(direct, budget.left - direct) if affordable else budget.left
        logs = _sweep(chain, rewards, wanted, rough, clock, budget, allowance / size.sweep_seconds)
        if logs is not None:
            return logs
        if not affordable:
            raise refusal(f"its {size} are too many to eliminate, and iteration does not settle in the time allowed")
    budget.left -= direct
    logs = factorised_logs(chain, rewards, wanted, rough) if direct <= ONE_CALL else None
    return _eliminate(chain, rewards, wanted, clock) if logs is None else logs


def _eliminate(chain: Chain, rewards: Floats, wanted: int, clock: Clock) -> Floats:
    axes = [column - column.min() for column in chain.counts.T if np.ptp(column)] or [np.zeros(len(rewards))]
    heights = np.array(axes + [sum(axes)] * (len(axes) > 1), dtype=np.int32)
    everywhere = wanted > FEW
    clock.check()
    order, edges = dissect(heights, 0 if everywhere else wanted, clock)
    clock.check()
    try:
        return eliminate(chain, rewards, order, edges, wanted, everywhere, MAX_FRONT, clock)
    except MemoryError:
        raise refusal(f"eliminating its {chain.size} would take too much memory") from None
    except OverflowError:
        return np.full((wanted, rewards.shape[1]), math.inf)
    except FloatingPointError:
        raise UnsupportedError(
            "The second moment is so close to diverging that rounding decides it. Use estimate to sample the variance."
        ) from None


def _sweep(
    chain: Chain, rewards: Floats, wanted: int, rough: int, clock: Clock, budget: Budget, most: float
) -> Floats | None:
    """Return the log values, or None if `most` double sweeps do not pin them down."""
    sweeps, logs, seconds = Sweeps(chain, clock), np.empty((wanted, rewards.shape[1])), chain.size.sweep_seconds
    for column, reward in enumerate(rewards.T):
        sweeps.begin(reward)
        tolerance = TOLERANCE if column < rewards.shape[1] - rough else ROUGH
        while True:
            most -= BATCH
            if most < 0:
                return None
            budget.left -= BATCH * seconds
            low, high = sweeps.advance(BATCH)
            if low > 1 + TOLERANCE and chain.escapes is None:
                logs[:, column] = math.inf
                break
            # A ratio is known to a few roundings only, which matters when it is close to 1.
            low, high = low * (1 - 1e-15), high * (1 + 1e-15)
            if high < 1:
                lower, upper = sweeps.extrapolated(low, wanted), sweeps.extrapolated(high, wanted)
                if (upper <= lower + tolerance).all():
                    logs[:, column] = (lower + upper) / 2
                    break
    return logs
