"""The last node of a tandem as a Markov-additive process on the chain of the phase and the earlier queues."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.model.moves import Moves

FLATTEST, STEEPEST = 1e-9, 64.0
"""The bracket for theta. It leaves out the trivial root at 0, and holds factors z = exp(theta) up to 6e27."""


def additive_factors(moves: Moves, capacities: Ints, check: Callable[[], None]) -> Floats:
    """Return the tilt of Kroese and Nicola (2002), as a factor on each rate: (phases, earlier counts..., moves).

    A move i -> j of the background chain that adds d customers to the busy last node gets exp(theta d) w[j] / w[i].
    theta > 0 and w > 0 solve G(theta) w = 0, where G(theta) = [rate * exp(theta d)] - diag(total rate), so every total
    rate is kept. An overloaded last node has no such root, and gets no tilt.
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
        """Return the LU factors of -G(theta) if every pivot is positive: G's Perron root is then negative."""
        check()
        entries = np.column_stack([-rates * np.exp(theta * rises), rates.sum(axis=1)]).ravel()
        matrix = csc_array((entries, (rows, columns)), shape=(size, size))
        try:
            factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:  # It is singular.
            return None
        return factors if (factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all() else None

    low, high, best = FLATTEST, STEEPEST, None
    for _ in range(36):  # Bisection on log theta, to a relative error of log(64 / 1e-9) / 2^36 = 4e-10.
        theta = math.sqrt(low * high)
        if factors := factorised(theta):
            low, best = theta, factors
        else:
            high = theta
    if best is None:
        return np.ones((*shape, len(moves)))
    vector = np.ones(size)
    for _ in range(3):  # Inverse iteration for w. The matrix is all but singular, so a few steps are enough.
        vector = best.solve(vector)
        vector = np.maximum(vector / vector.max(), 1e-280)  # The floor keeps w[j] / w[i] finite.
    return np.where(rates > 0, np.exp(low * rises) * vector[targets] / vector[:, None], 1).reshape(*shape, -1)
