"""Run a Jackson network under a tilt that does not depend on the state, on the loop that suits its size."""

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.jackson.sparse import sparse_job
from rareq.engine.job import Job
from rareq.engine.lanes.tables import FEW_MOVES, Kernel, lanes_job
from rareq.model.moves import Moves
from rareq.model.overflow import Overflow


def fixed_job(overflow: Overflow, moves: Moves, tilts: Floats | None = None) -> Job:
    """Return the job that multiplies the rate from i to j by z_j / z_i, with the factors z in `tilts` and 1 outside.

    An arrival to the empty network is not tilted: that would add variance and lead nowhere.
    """
    ends = np.append(np.ones(overflow.network.size) if tilts is None else tilts, 1.0)
    factors = ends[moves.destination] / ends[moves.source]

    def tilt(states: Ints, phases: Ints) -> Floats:
        return moves.rates(states, phases) * np.where(states.any(axis=1, keepdims=True), factors, 1)

    if len(moves) > FEW_MOVES:
        return sparse_job(overflow, moves, ends, tilt)
    return lanes_job(overflow, moves, Kernel.UNTILTED if tilts is None else Kernel.FIXED, factors, tilt=tilt)
