"""The expected rewards v of a finite Markov chain until absorption, from the first-step equations -Q v = reward."""

import math

import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Floats
from rareq.clock import Clock
from rareq.errors import UnsupportedError
from rareq.reference._dissect import dissect
from rareq.reference._eliminate import eliminate, eliminate_both_ways
from rareq.reference._sweep import Sweeps
from rareq.reference.chain import Chain
from rareq.reference.cost import MAX_FRONT, Budget, refusal
from rareq.reference.factorise import factorised_logs
from rareq.reference.remainder import ROUNDING, completed_logs

ONE_CALL = 0.05
"""Nominal seconds of elimination up to which SciPy does it. Its call cannot be interrupted, so it must be brief."""

TOLERANCE, ROUGH = 1e-9, 0.05
"""The relative distance between the bounds at which sweeps stop: for answers, and for truncation errors. The first is a
tenth of the change at which truncations count as settled. The second need only give an order of magnitude.
"""

BATCH = 6
"""Double sweeps between two looks at the bounds. A rule of thumb: a look costs a pass over the states, and a longer
batch overshoots by more.
"""

FEW = 64
"""So many wanted states can be left to the end of the elimination, which saves keeping its factors. A rule of thumb:
they can widen every front, so many more would cost more than they save.
"""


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


def log_values_and_times(chain: Chain, rewards: Floats, log_units: Floats, clock: Clock) -> tuple[Floats, Floats]:
    """Return the log expected rewards from every state, and the log expected time in every state from the first.

    Each state's rewards are in units of exp(log_units).
    """
    order, edges = dissect(_heights(chain), 1, clock)
    try:
        return eliminate_both_ways(chain, np.ascontiguousarray(rewards), log_units, order, edges, MAX_FRONT, clock)
    except MemoryError:
        raise refusal(f"eliminating its {chain.size} would take too much memory") from None


def _heights(chain: Chain) -> NDArray[np.int32]:
    """Return the axes along which the states may be dissected: each count, and their sum."""
    axes = [column - column.min() for column in chain.counts.T if np.ptp(column)] or [np.zeros(len(chain.counts))]
    return np.array(axes + [sum(axes)] * (len(axes) > 1), dtype=np.int32)


def _eliminate(chain: Chain, rewards: Floats, wanted: int, clock: Clock) -> Floats:
    everywhere = wanted > FEW
    clock.check()
    order, edges = dissect(_heights(chain), 0 if everywhere else wanted, clock)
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
    sweeps, logs = Sweeps(chain, clock), np.empty((wanted, rewards.shape[1]))
    try:
        for column, reward in enumerate(rewards.T):
            sweeps.begin(reward)
            tolerance = TOLERANCE if column < rewards.shape[1] - rough else ROUGH
            if (found := _settle(sweeps, wanted, tolerance, most, weighted=chain.escapes is None)) is None:
                return None
            logs[:, column] = found
        return logs
    finally:
        budget.left -= sweeps.made * chain.size.sweep_seconds


def _settle(sweeps: Sweeps, wanted: int, tolerance: float, most: float, *, weighted: bool) -> Floats | None:
    ordinary = wasted = 0
    while sweeps.made + BATCH <= most:
        low, high = sweeps.advance(BATCH)
        ordinary += BATCH
        if low > 1 + TOLERANCE and weighted:
            return np.full(wanted, math.inf)
        # A ratio is known to a few roundings only, which matters when it is close to 1.
        low, high = low * (1 - ROUNDING), high * (1 + ROUNDING)
        if high >= 1:
            continue
        lower, upper = sweeps.extrapolated(low, wanted), sweeps.extrapolated(high, wanted)
        if (upper <= lower + tolerance).all():
            return (lower + upper) / 2
        # The short cut mostly needs under half the sweeps that went before it. Its failures can about double the work.
        if ordinary >= 3 * wasted:
            before, allowed = sweeps.made, int(min(ordinary + 4 * BATCH, most - sweeps.made - 2))
            if (logs := completed_logs(sweeps, wanted, tolerance, allowed)) is not None:
                return logs
            wasted += sweeps.made - before
    return None
