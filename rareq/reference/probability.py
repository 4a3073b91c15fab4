"""The overflow probability of a Markov model, from its first-step equations."""

import math

import numpy as np

from rareq.arrays import Floats
from rareq.clock import Clock
from rareq.errors import TooLargeError
from rareq.model.modulated import Model, is_markov
from rareq.model.moves import OUTSIDE, moves_of
from rareq.model.overflow import Overflow, goal_of, settled_probability


def misfit(model: Model) -> str | None:
    """Say why no exact solution covers the model, or return None if one does."""
    return None if is_markov(model) else "its times are not all exponential"


def log_probability(overflow: Overflow, clock: Clock, budget: float = math.inf) -> float:
    """Return the natural logarithm of the overflow probability."""
    settled = settled_probability(overflow)
    if settled is not None:
        return 0.0 if settled else -math.inf
    goal = goal_of(overflow)
    most = np.minimum(goal.room, goal.ceilings - 1)
    margin, previous = 16, math.nan
    while True:
        clock.check()
        value = _solve(overflow, np.where(np.isinf(most), goal.start + margin, most))
        if np.isfinite(most).all() or abs(value - previous) < 1e-9:
            return value
        margin, previous = 2 * margin, value


def _solve(overflow: Overflow, most: Floats) -> float:
    from scipy.sparse import csc_array, diags_array
    from scipy.sparse.linalg import splu

    goal, moves = goal_of(overflow), moves_of(overflow.network)
    rows = np.arange(len(moves.base))[:, None]
    for node, top in enumerate(most.astype(int)):
        if len(rows) * (top + 1) > 2e7:
            raise TooLargeError("The model has too many states for an exact solution. Use estimate.")
        rows = np.column_stack([np.repeat(rows, top + 1, axis=0), np.tile(np.arange(top + 1), len(rows))])
        rows = rows[rows[:, 1:][:, goal.counted[: node + 1]].sum(axis=1) < goal.total]
    phases, states, size = rows[:, 0], rows[:, 1:], len(rows)
    shape = (len(moves.base), *(most.astype(int) + 1))
    keys, rates = np.ravel_multi_index(tuple(rows.T), shape), moves.rates(states, phases)
    hits, parts = np.zeros(size), []
    for move, source in enumerate(moves.source):
        origins = np.flatnonzero(rates[:, move])
        after, switched = moves.after(move, states[origins], phases[origins])
        rate, hit = rates[origins, move], goal.reached(after)
        hits[origins[hit]] += rate[hit]
        goes_on = ~hit & (after[:, goal.watched].any(axis=1) | (source == OUTSIDE or not goal.watched[source]))
        found = np.ravel_multi_index((switched[goes_on], *after[goes_on].T), shape, mode="clip")
        parts.append((rate[goes_on], origins[goes_on], np.searchsorted(keys, found)))
    rate, origins, targets = map(np.concatenate, zip(*parts, strict=True))
    total = rates.sum(axis=1)
    matrix = diags_array(np.where(total > 0, total, 1)) - csc_array((rate, (origins, targets)), shape=(size, size))
    factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    start = np.searchsorted(keys, np.ravel_multi_index((overflow.phase, *goal.start), shape))
    value = factors.solve(hits * 1e280)[start]
    return math.log(value) - math.log(1e280) if value > 0 else -math.inf
