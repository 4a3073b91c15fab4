"""The ways in which an overflow can come about, each as one exponential piece of a guide."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.methods.timed.growth import Growth
from rareq.model.deadline import DeadlineTandem
from rareq.model.modulated import joins_shortest
from rareq.model.network import Network
from rareq.model.overflow import Goal

MOST_NODES = 8
"""Only this many nodes, the readiest to fill, get a piece of their own."""
UNKNOWN_SLOPE = 1.0
"""Stands in where theory finds no way to fill a node. The calibration then finds the slope."""
NEGLIGIBLE = 8.0
"""A piece whose logarithm at the start is this far below the largest is left out."""
CROWDED = 0.5
"""A node whose slope in a piece is this share of its own has a long queue under the piece's twist."""
RETURN_WORTH = 0.6
"""The share of the first node's slope that goes to a customer who is sure to miss a deadline, found by trial."""


class Piece(NamedTuple):
    """exp(offset + slopes @ x) guesses the chance to overflow from x in one way."""

    offset: float
    slopes: Floats
    step: float  # The slope of the nodes that fill.
    crowded: int  # How many nodes have long queues on the way. The guess is too high where some of them are empty.


def pieces_of(network: Network, goal: Goal, check: Callable[[], None]) -> list[Piece]:
    """Return the pieces, the largest at the start first."""
    level = float(goal.ceilings.min())
    growth = Growth(network, level, check)
    if joins_shortest(network):
        # A queue gains a customer only when none is shorter, so they all fill together.
        total = level * network.size / (goal.counted.sum() if math.isfinite(goal.total) else 1)
        slope = _usable(growth.shared(), total)
        return [Piece(-slope * total, np.full(network.size, slope), slope, 0)]

    def at_start(piece: Piece) -> float:
        return piece.offset + float(piece.slopes @ goal.start)

    ways = _shared_level(growth, goal) if math.isfinite(goal.total) else _own_levels(growth, goal)
    ranked = sorted(ways, key=at_start, reverse=True)
    likely = [piece for piece in ranked if at_start(piece) > at_start(ranked[0]) - NEGLIGIBLE]
    distinct: dict[bytes, Piece] = {}
    for piece in [*likely, *_preludes(growth, likely[0])]:
        distinct.setdefault(np.round(piece.slopes / likely[0].step, 2).tobytes(), piece)
    pieces, step = list(distinct.values()), likely[0].step
    if isinstance(network, DeadlineTandem):
        pieces = [_with_misses(network, piece) for piece in pieces]
    worth = np.max([piece.slopes for piece in pieces], axis=0)
    if ((worth < CROWDED * np.minimum(growth.own, step)) & (network.throughputs > 0)).any():
        # Customers who bring nothing can keep the attempt alive. Until others come, there is nothing to twist.
        pieces.append(Piece(likely[0].offset + step, np.zeros(network.size), step, 0))
    return pieces


def counting_pieces(goal: Goal) -> list[Piece]:
    """Return pieces that know nothing of the network, and only count the customers toward each level."""
    if math.isfinite(goal.total):
        return [Piece(-UNKNOWN_SLOPE * goal.total, np.where(goal.counted, UNKNOWN_SLOPE, 0.0), UNKNOWN_SLOPE, 1)]
    nodes = np.arange(len(goal.limits))
    nearest = np.argsort(goal.limits - goal.start, kind="stable")[: min(int(goal.counted.sum()), MOST_NODES)]
    return [Piece(-UNKNOWN_SLOPE * goal.limits[k], UNKNOWN_SLOPE * (nodes == k), UNKNOWN_SLOPE, 1) for k in nearest]


def _usable(slope: float, level: float) -> float:
    """Give even an overloaded node some slope, so that the score still tells how far a path has come."""
    return UNKNOWN_SLOPE if slope == math.inf else max(slope, 1 / level)


def _filling(growth: Growth, wanted: Floats, offset: float) -> Piece:
    slopes = growth.held_back(wanted > 0, wanted)
    crowded = (wanted > 0) | ((slopes > 0) & (slopes >= CROWDED * growth.own))
    return Piece(offset, slopes, float(wanted.max()), min(int(crowded.sum()), MOST_NODES))


def _preludes(growth: Growth, piece: Piece) -> Iterator[Piece]:
    """Yield the pieces that fill one of a piece's crowded nodes, and so lead the way while the others are empty."""
    crowded = np.flatnonzero((piece.slopes > 0) & (piece.slopes >= CROWDED * growth.own))
    for node in crowded[np.argsort(growth.own[crowded], kind="stable")][:MOST_NODES]:
        yield _filling(growth, piece.slopes * (np.arange(len(piece.slopes)) == node), piece.offset)


def _with_misses(network: DeadlineTandem, piece: Piece) -> Piece:
    """Give some worth to customers who may yet miss and come back, and do not count on a queue at the last node."""
    slowed_miss = math.exp(-network.service_rates[-1] * network.deadline * math.exp(-piece.step))
    slopes = np.maximum(piece.slopes, RETURN_WORTH * slowed_miss * piece.slopes[0])
    return piece._replace(slopes=slopes, crowded=max(piece.crowded - int(piece.slopes[-1] > 0), 1))


def _readiest(growth: Growth, nodes: Flags, needs: Floats) -> dict[int, float]:
    """Return the slopes of the nodes that gain what they need at least cost, in that order."""
    costs = {node: growth.own[node] * needs[node] for node in np.flatnonzero(nodes).tolist()}
    slopes, least = {}, math.inf
    for node in sorted(costs, key=costs.__getitem__)[:MOST_NODES]:
        if costs[node] > 2 * least + NEGLIGIBLE:  # Being held back only adds to the cost.
            break
        slopes[node] = growth.steepest(node)
        least = min(least, slopes[node] * needs[node])
    order = sorted(slopes, key=lambda node: slopes[node] * needs[node])
    possible = [node for node in order if slopes[node] < math.inf] or order
    return {node: _usable(slopes[node], needs[node]) for node in possible}


def _own_levels(growth: Growth, goal: Goal) -> Iterator[Piece]:
    fits = goal.counted & (goal.room >= goal.limits)
    for node, slope in _readiest(growth, fits, np.maximum(goal.limits - goal.start, 1)).items():
        only = np.arange(len(fits)) == node
        yield _filling(growth, slope * only, -slope * goal.limits[node])


def _shared_level(growth: Growth, goal: Goal) -> Iterator[Piece]:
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
        yield _filling(growth, slopes + slope * only, -slopes @ counts - slope * rest)
    # Customers at several nodes all count: the pieces that say so take in the nodes one by one, and then all.
    slope = next(iter(ready.values()))
    groups = [np.isin(np.arange(len(counts)), list(ready)[:size]) for size in range(2, len(ready) + 1)]
    for group in [*groups, others]:
        yield _filling(growth, slopes + slope * group, -slopes @ counts - slope * rest)
