"""The Perron root and eigenvectors of a Metzler matrix: one that has no negative entry off its diagonal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats

LEAST = 1e-30
"""The floor on an eigenvector's entries, relative to the largest. A reducible matrix has zeros, and tilts divide by the
entries. Any value will do that is negligible beside 1 and leaves the ratios far from overflow.
"""


class Perron(NamedTuple):
    value: float
    vector: Floats  # The right eigenvector: positive, with a mean of 1 under `weights`.
    weights: Floats  # Left times right: the stationary law of the chain tilted by `vector`.


def perron(matrix: Floats, guess: Floats, check: Callable[[], None]) -> Perron:
    """Run Noda's (1971) inverse iteration from a positive guess.

    The shift is the Collatz-Wielandt bound max_i (A v)[i] / v[i]. It lies above the eigenvalue, so every iterate is
    positive, even if the matrix is reducible.
    """
    if len(matrix) == 1:
        return Perron(float(matrix[0, 0]), np.ones(1), np.ones(1))
    # The margin, some hundreds of roundings, keeps the shifted matrix regular when the bound is tight.
    margin, ones = 1e-13 * np.abs(matrix).max() + 1e-300, np.ones(len(matrix))
    vector, bound, identity = np.maximum(guess / guess.max(), 1e-12), np.inf, np.eye(len(matrix))
    for _ in range(60):  # Only a guard: near the root, convergence is quadratic.
        check()
        # Scaled so that the iterate is all ones, which keeps its small entries accurate.
        scaled = matrix * vector / vector[:, None]
        previous, bound = bound, scaled.sum(axis=1).max()
        shifted = (bound + margin) * identity - scaled
        size = np.abs(shifted).max()
        change = np.abs(np.linalg.solve(shifted / size, ones))
        vector = np.maximum(vector * change / (vector * change).max(), 1e-250)
        # Stop when the bound stalls, or the vector moves by under 0.1%: the error of the value is of second order.
        if previous - bound < 10 * margin or change.max() < 1.001 * change.min():
            break
    weights = np.abs(np.linalg.solve(shifted.T / size, ones)) * (change / change.max())
    weights, vector = weights / weights.sum(), np.maximum(vector, LEAST)
    return Perron(float(bound + margin - size / (weights @ change)), vector / (weights @ vector), weights)
