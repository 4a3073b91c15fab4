"""Solve a chain with SciPy's sparse LU, and check the digits of the result."""

import numpy as np

from rareq.arrays import Floats
from rareq.reference.chain import Chain

ACCURACY = 1e-10
"""The largest relative error bound that is accepted: a tenth of the tolerance of the sweeps."""
RANGE = 1e250
"""A value within this factor of 1 has lost nothing to underflow on the way, which begins 58 orders further out."""


def factorised_logs(chain: Chain, rewards: Floats, wanted: int, rough: int) -> Floats | None:
    """Return what `log_values` does, or None if rounding or a double's range may have spoilt it."""
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.linalg import splu

    size = len(rewards)
    moves = csr_array((chain.rates, chain.targets, chain.starts), shape=(size, size), copy=True)
    totals = np.ones(size) if chain.escapes is None else moves.sum(axis=1) + chain.escapes
    try:
        # Pivoting off the diagonal mixes signs, and gives tiny values that look plausible and are wrong.
        factors = splu(
            (diags_array(totals) - moves).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # It is singular.
        return None
    if (factors.perm_r != factors.perm_c).any() or not (factors.U.diagonal() > 0).all():
        return None
    values = factors.solve(rewards)
    if not ((values >= 0) & (values < RANGE)).all():
        return None
    # Weights, unlike probabilities, can multiply a value that underflowed back into range.
    if chain.escapes is None and (values[np.diff(chain.starts) > 0] < 1 / RANGE).any():
        return None

    # The inverse has no negative entry, so |error| <= A^-1 |residual| in each component. The 4e-16, about two
    # machine epsilons, allows for the rounding of the residual itself.
    outflows = totals[:, None] * values
    errors = factors.solve(np.abs(rewards + moves @ values - outflows) + 4e-16 * outflows)
    values, errors, answers = values[:wanted], errors[:wanted], slice(max(rewards.shape[1] - rough, 1))
    if not ((values > 1 / RANGE) & (errors < ACCURACY * values))[:, answers].all():
        return None
    return np.log(values, out=np.full_like(values, -np.inf), where=values > 0)
