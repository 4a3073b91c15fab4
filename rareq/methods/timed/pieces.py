"""The ways in which an overflow can come about, each as one exponential piece of a guide."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.methods.timed.growth import Growth
from rareq.model.modulated import joins_shortest
from rareq.model.network import Network
from rareq.model.overflow import Goal

MOST_NODES = 8
"""Only this many nodes, the readiest to fill, get a piece of their own."""
UNKNOWN_SLOPE = 1.0
"""Stands in where theory finds no way to fill a node. The calibration then finds the slope."""


class Piece(NamedTuple):
    """exp(offset + slopes @ x) guesses the chance to overflow from x by filling the `filled` nodes."""

    offset: float
    slopes: Floats
    filled: Flags

    @property
    def step(self) -> float:
        """What one more customer adds to the piece's logarithm."""
        return float(self.slopes[self.filled].max())


def pieces_of(network: Network, goal: Goal, check: Callable[[], None], discount: float = 0.0) -> list[Piece]:
    """Return the pieces, the largest at the start first. One that fills several nodes loses `discount` for each."""
    level = float(goal.ceilings.min())
    growth = Growth(network, level, check)
    if joins_shortest(network):
        # A queue gains a customer only when none is shorter, so they all fill together.
        total = level * network.size / (np.count_nonzero(goal.counted) if math.isfinite(goal.total) else 1)
        slope = _usable(growth.shared(), total)
        return [Piece(-slope * total, np.full(network.size, slope), np.ones(network.size, dtype=bool))]
    pieces: dict[bytes, Piece] = {}
    for piece in _shared_level(growth, goal, discount) if math.isfinite(goal.total) else _own_levels(growth, goal):
        pieces.setdefault(piece.slopes.astype(np.float32).tobytes(), piece)
    return sorted(pieces.values(), key=lambda piece: -(piece.offset + piece.slopes @ goal.start))


def _usable(slope: float, level: float) -> float:
    """Give even an overloaded node some slope, so that the score still tells how far a path has come."""
    return UNKNOWN_SLOPE if slope == math.inf else max(slope, 1 / level)


def _filling(growth: Growth, slopes: Floats, counts: Floats) -> Piece:
    filled = slopes > 0
    return Piece(-float(slopes @ counts), growth.held_back(filled, slopes), filled)


def _readiest(growth: Growth, nodes: Flags, needs: Floats) -> dict[int, float]:
    """Return the slopes of the nodes that gain what they need at least cost, in that order."""
    costs = {node: growth.own[node] * needs[node] for node in np.flatnonzero(nodes).tolist()}
    slopes = {node: growth.steepest(node) for node in sorted(costs, key=costs.__getitem__)[:MOST_NODES]}
    order = sorted(slopes, key=lambda node: slopes[node] * needs[node])
    possible = [node for node in order if slopes[node] < math.inf] or order
    return {node: _usable(slopes[node], needs[node]) for node in possible}


def _own_levels(growth: Growth, goal: Goal) -> Iterator[Piece]:
    fits = goal.counted & (goal.room >= goal.limits)
    for node, slope in _readiest(growth, fits, np.maximum(goal.limits - goal.start, 1)).items():
        only = np.arange(len(fits)) == node
        yield _filling(growth, slope * only, goal.limits[node] * only)


def _shared_level(growth: Growth, goal: Goal, discount: float) -> Iterator[Piece]:
    # Nodes that fill cheaply but cannot hold the level fill first. The others compete for the rest.
    slopes, counts = np.zeros(len(goal.room)), np.zeros(len(goal.room))
    for node in np.argsort(growth.own, kind="stable").tolist():
        if goal.counted[node]:
            if counts.sum() + goal.room[node] >= goal.total:
                break
            slopes[node], counts[node] = _usable(growth.own[node], goal.total), goal.room[node]
    rest, others = goal.total - counts.sum(), goal.counted & (counts == 0)
    ready = _readiest(growth, others & (goal.room >= rest), np.full(len(counts), rest))
    for node, slope in ready.items():
        only = np.arange(len(counts)) == node
        yield _filling(growth, slopes + slope * only, counts + rest * only)
    # Customers at several nodes all count: the pieces that say so take in the nodes one by one, and then all.
    first, slope = next(iter(ready.items()))
    counts[first] = rest
    groups = [np.isin(np.arange(len(counts)), list(ready)[:size]) for size in range(2, len(ready) + 1)]
    for group in [*groups, others]:
        piece = _filling(growth, slopes + slope * group, counts)
        yield piece._replace(offset=piece.offset - discount * min(int(group.sum()) - 1, MOST_NODES))
