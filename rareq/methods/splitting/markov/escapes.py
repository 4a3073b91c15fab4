"""Attempts that never fail, because an overloaded node keeps the network from emptying."""

import math
from dataclasses import replace

import numpy as np

from rareq.arrays import Floats
from rareq.engine.markov.tables import Course, MarkovTables
from rareq.methods.splitting.markov.importance import ImportanceFunction
from rareq.methods.splitting.markov.regeneration import CLEARLY, stays_possible
from rareq.methods.splitting.markov.tuning import FIRST_PILOT, Pilots
from rareq.model.graph import reachable
from rareq.model.modulated import switching_of
from rareq.model.moves import Moves
from rareq.model.overflow import Overflow, cycle_of
from rareq.model.structure import lasting_phases, links
from rareq.run.run import Run
from rareq.theory.meanfield import MeanField

DEVIATIONS = 15
"""From its escape height, a node empties with a chance below about exp(-2 * DEVIATIONS)."""


def escape_heights(overflow: Overflow, moves: Moves, run: Run) -> Floats:
    """Return the count from which each node, in effect, never empties; inf for most.

    An attempt that gets there goes on for ever, and so overflows in the end, however long that takes.
    """
    model, cycle = overflow.network, cycle_of(overflow)
    heights = np.full(model.size, math.inf)
    can_escape = cycle.until_empty & ~cycle.target.in_level & np.isinf(moves.capacity)
    if moves.shortest or not can_escape.any() or (lasting := lasting_phases(model, overflow.phase)) is None:
        return heights
    field = MeanField(moves, lasting, np.minimum(moves.servers, 1e15), moves.capacity, run.check)
    # Behind a finite buffer the load is only an approximation.
    is_thinned = reachable(links(model, overflow.phase)[1], np.isfinite(moves.capacity))
    escapes = can_escape & (field.inverse_loads() < np.where(is_thinned, CLEARLY, 1 - 1e-6))
    if escapes.any() and stays_possible(overflow, lasting):
        leaving = switching_of(model).sum(axis=1)
        rate, memory = field.plain.inflows[escapes], (1 / leaving[leaving > 0]).sum()
        peak = rate * (field.base.max(axis=0) / (field.plain.phases.weights @ field.base + 1e-300)).max()
        drift = rate * (1 - field.inverse_loads()[escapes])
        heights[escapes] = cycle.start[escapes] + np.ceil(DEVIATIONS * 4 * (rate + peak**2 * memory) / drift)
    return heights


def escaping_tables(moves: Moves, course: Course, heights: Floats, run: Run) -> MarkovTables:
    """Return plain splitting over a course on which an escape counts as an overflow. Escapes are not very rare."""
    course = replace(course, node_levels=np.minimum(course.node_levels, np.append(heights, math.inf)))
    return Pilots(moves, course, run, 5 * FIRST_PILOT).trial(ImportanceFunction.flat(moves), tilted=False).tables
