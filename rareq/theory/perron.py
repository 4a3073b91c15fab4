"""The dominant eigenvalue of a matrix that has no negative entry off its diagonal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats

LEAST = 1e-30
"""The smallest entry of an eigenvector, relative to the largest. A reducible matrix would have zeros."""


class Perron(NamedTuple):
    value: float
    vector: Floats  # The right eigenvector: positive, with a mean of 1 under `weights`.
    weights: Floats  # Left times right: the stationary law of the chain that the eigenvector twists.


def perron(matrix: Floats, guess: Floats, check: Callable[[], None]) -> Perron:
    """Run Noda's (1971) inverse iteration from a positive guess.

    Each shift lies above the eigenvalue, so every iterate is positive, even if the matrix is reducible.
    """
    if len(matrix) == 1:
        return Perron(float(matrix[0, 0]), np.ones(1), np.ones(1))
    margin, ones = 1e-13 * np.abs(matrix).max() + 1e-300, np.ones(len(matrix))
    vector, bound, identity = np.maximum(guess / guess.max(), 1e-12), np.inf, np.eye(len(matrix))
    for _ in range(60):
        check()
        # Scaled so that the iterate is all ones, which keeps its small entries accurate.
        scaled = matrix * vector / vector[:, None]
        previous, bound = bound, scaled.sum(axis=1).max()
        shifted = (bound + margin) * identity - scaled
        size = np.abs(shifted).max()
        change = np.abs(np.linalg.solve(shifted / size, ones))
        vector = np.maximum(vector * change / (vector * change).max(), 1e-250)
        if previous - bound < 10 * margin or change.max() < 1.001 * change.min():
            break
    weights = np.abs(np.linalg.solve(shifted.T / size, ones)) * (change / change.max())
    weights, vector = weights / weights.sum(), np.maximum(vector, LEAST)
    return Perron(float(bound + margin - size / (weights @ change)), vector / (weights @ vector), weights)
