"""What all further Gauss-Seidel sweeps would add, from far fewer of them, and with a proof of its error.

A double sweep that receives the vector g adds K g to the solution and hands on M g, where K and M have no negative
entry. So the remainder is K z, with z = g + M z. Suppose that M g <= r g for some r < 1, and that a guess y leaves a
residual within e g in every state. Then y is within e g / (1 - r) of z, however it was found.

Everything is in units of g, so a tiny value counts as much as a large one. Without that, Krylov methods are wrong by
many orders of magnitude on a rare event.
"""

from collections.abc import Callable

import numpy as np

from rareq.arrays import Floats
from rareq.reference._sweep import Sweeps

ROUNDING = 1e-15
"""The relative error of a double sweep: a few roundings."""


def completed_logs(sweeps: Sweeps, wanted: int, tolerance: float, most: int) -> Floats | None:
    """Return the first `wanted` log values, or None unless about `most` double sweeps prove them to `tolerance`."""
    if (carried := sweeps.carried()) is None:
        return None
    support, units = carried > 0, np.where(carried > 0, carried, 1)
    try:
        first = sweeps.carry(carried, True)[:wanted].copy()
    except FloatingPointError:
        return None

    def system(guess: Floats) -> Floats:
        """Return (I - M) guess."""
        np.multiply(guess, units, out=carried)
        added[:] = sweeps.carry(carried, False)[:wanted]
        np.divide(carried, units, out=carried)
        return guess - carried

    with np.errstate(all="ignore"):  # A breakdown leaves NaN, which proves nothing.
        gap = 1 - (carried / units).max() * (1 + ROUNDING)
        if not gap > 0 or carried[~support].any():
            return None
        known, added = np.exp(sweeps.extrapolated(0, wanted)), np.empty(wanted)
        share = (first / (known + first)).max(initial=ROUNDING, where=first > 0)
        guess = _bicgstab(system, support.astype(float), tolerance * gap / share / 4, most // 2)
        error = (np.abs(system(guess) - support).max() + ROUNDING * np.abs(guess).max()) / gap * first
        values = known + added
        return np.log(values) if (2 * error <= tolerance * (values - error)).all() and values.max() < np.inf else None


def _bicgstab(system: Callable[[Floats], Floats], right: Floats, residual: float, steps: int) -> Floats:
    """Solve system(x) = right to within `residual` in every component, or stop after so many steps.

    SciPy's stops on the sum of squares, and takes its products from BLAS, whose bits depend on its number of threads.
    """
    guess, left, direction, overlap = np.zeros_like(right), right.copy(), right.copy(), _dot(right, right)
    for _ in range(steps):
        image = system(direction)
        step = overlap / _dot(right, image)
        guess += step * direction
        left -= step * image
        if not max(left.max(), -left.min()) > residual:
            break
        smoothed = system(left)
        damping = _dot(smoothed, left) / _dot(smoothed, smoothed)
        guess += damping * left
        left -= damping * smoothed
        overlap, last = _dot(right, left), overlap
        direction -= damping * image
        direction *= overlap / last * step / damping
        direction += left
    return guess


def _dot(a: Floats, b: Floats) -> np.float64:
    return np.einsum("i,i", a, b)
