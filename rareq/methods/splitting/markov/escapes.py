"""Attempts that never fail, because an overloaded node keeps the network from emptying."""

import math
from dataclasses import replace

import numpy as np

from rareq.arrays import Floats
from rareq.model.cycle import Cycle
from rareq.model.graph import reachable
from rareq.model.modulated import Model, switching_of
from rareq.model.moves import moves_of
from rareq.model.structure import lasting_phases, links, stays_possible
from rareq.run.run import Run
from rareq.theory.meanfield import MeanField

DEVIATIONS = 15
"""From its escape height, a node empties with a chance below about exp(-2 * DEVIATIONS), which is 1e-13."""
CLEARLY = 0.85
"""Behind a finite buffer a load is only an approximation. The node counts as overloaded if its servers can do less
than this part of what it is thought to get. A rule of thumb."""


def with_escapes(model: Model, cycle: Cycle, run: Run) -> Cycle:
    """Return the attempt in which it counts as an overflow to get so high at a node that it, in effect, never empties.

    An attempt that gets there goes on for ever, and so overflows in the end, however long that takes.
    """
    heights = _escape_heights(model, cycle, run)
    if np.isinf(heights).all():
        return cycle
    return replace(cycle, target=replace(cycle.target, node_levels=np.minimum(cycle.target.node_levels, heights)))


def _escape_heights(model: Model, cycle: Cycle, run: Run) -> Floats:
    moves, heights = moves_of(model), np.full(model.size, math.inf)
    can_escape = cycle.until_empty & ~cycle.target.in_level & np.isinf(moves.capacity)
    if moves.shortest or not can_escape.any() or (lasting := lasting_phases(model, cycle.phase)) is None:
        return heights
    field = MeanField(moves, lasting, np.minimum(moves.servers, 1e15), moves.capacity, run.check)
    is_thinned = reachable(links(model, cycle.phase)[1], np.isfinite(moves.capacity))
    escapes = can_escape & (field.inverse_loads() < np.where(is_thinned, CLEARLY, 1 - 1e-6))
    if escapes.any() and stays_possible(model, cycle.phase, cycle.target):
        leaving = switching_of(model).sum(axis=1)
        rate, memory = field.plain.inflows[escapes], (1 / leaving[leaving > 0]).sum()
        peak = rate * (field.base.max(axis=0) / (field.plain.phases.weights @ field.base + 1e-300)).max()
        drift = rate * (1 - field.inverse_loads()[escapes])
        heights[escapes] = cycle.start[escapes] + np.ceil(DEVIATIONS * 4 * (rate + peak**2 * memory) / drift)
    return heights
