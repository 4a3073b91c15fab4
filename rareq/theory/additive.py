"""The last node of a tandem as a Markov-additive process on the chain of the phase and the earlier queues."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.model.moves import Moves

FLATTEST, STEEPEST = 1e-9, 64.0


def additive_factors(moves: Moves, capacities: Ints, check: Callable[[], None]) -> Floats:
    """Return the factor on each move's rate (phases, earlier counts..., moves) that makes a busy last node climb.

    With each customer at the last node worth exp(theta), the background's generator has a largest eigenvalue that is 0
    at theta = 0, then negative, then 0 again. There, its eigenvector gives a tilt that keeps every total rate. A last
    node that climbs by itself has no such root, and gets no tilt.
    """
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    moves = replace(moves, capacity=np.append(capacities, math.inf))
    shape = (len(moves.base), *(capacities + 1))
    size = math.prod(shape)
    phases, *counts = np.unravel_index(np.arange(size), shape)
    states = np.column_stack([*counts, np.full(size, int(moves.servers[-1]))])
    rates = moves.rates(states, phases)
    targets, rises = np.empty(rates.shape, np.int64), np.empty(rates.shape)
    for move in range(len(moves)):
        after, after_phases = moves.after(move, states, phases)
        targets[:, move] = np.ravel_multi_index((after_phases, *after[:, :-1].T), shape, mode="clip")
        rises[:, move] = after[:, -1] - states[:, -1]
    rows = np.repeat(np.arange(size), len(moves) + 1)
    columns = np.column_stack([targets, np.arange(size)]).ravel()

    def factorised(theta: float) -> Any:
        """Return the LU factors of minus the generator if its eigenvalues are all positive, as its pivots then are."""
        check()
        entries = np.column_stack([-rates * np.exp(theta * rises), rates.sum(axis=1)]).ravel()
        matrix = csc_array((entries, (rows, columns)), shape=(size, size))
        try:
            factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:  # It is singular.
            return None
        return factors if (factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all() else None

    low, high, best = FLATTEST, STEEPEST, None
    for _ in range(36):
        theta = math.sqrt(low * high)
        if factors := factorised(theta):
            low, best = theta, factors
        else:
            high = theta
    if best is None:
        return np.ones((*shape, len(moves)))
    vector = np.ones(size)
    for _ in range(3):
        vector = best.solve(vector)
        vector = np.maximum(vector / vector.max(), 1e-280)
    return np.where(rates > 0, np.exp(low * rises) * vector[targets] / vector[:, None], 1).reshape(*shape, -1)
