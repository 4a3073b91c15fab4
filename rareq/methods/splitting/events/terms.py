"""The terms of an importance function g(x) = sum_k exp(offset_k + theta_k @ x): one for each way to overflow."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.methods.splitting.events.growth import Growth
from rareq.model.cycle import Cycle
from rareq.model.deadline import DeadlineTandem
from rareq.model.modulated import joins_shortest
from rareq.model.network import Network

MOST_NODES = 8
"""Only this many nodes, the cheapest to fill, get a term of their own. A rule of thumb: each term slows the event loop,
and each way to overflow that has none adds variance.
"""
UNKNOWN_THETA = 1.0
"""Stands in where theory finds no way to fill a node. It only sets a scale: the calibration refits log g."""
NEGLIGIBLE = 8.0
"""A term whose logarithm at the start is this far below the largest is left out. Its share of g is under
exp(-8) = 0.03%, well below the usual error of an estimate.
"""
CROWDED = 0.5
"""A node counts as having a long queue under a term's tilt if its theta there is this share of its own, or more. A rule
of thumb, halfway between a node that is not tilted and one that fills.
"""
RETURN_WORTH = 0.6
"""The share of the first node's theta that goes to a customer who is sure to miss a deadline. Found by trial: 0 would
ignore the customers who come back, and 1 would count them as back already.
"""


class ExponentialTerm(NamedTuple):
    """exp(offset + thetas @ x) approximates the probability of overflowing from x in one way."""

    offset: float
    thetas: Floats
    step: float  # The theta of the filling nodes.
    crowded: int  # How many nodes have long queues on the way. The term is too high where some of them are empty.


def terms_of(network: Network, cycle: Cycle, check: Callable[[], None]) -> list[ExponentialTerm]:
    """Return the terms, the largest at the start first."""
    level = float(cycle.target.ceilings.min())
    growth = Growth(network, level, check)
    if joins_shortest(network):
        # A customer joins a queue only when none is shorter, so they all fill together.
        total = level * network.size / (cycle.target.in_level.sum() if math.isfinite(cycle.target.total) else 1)
        theta = _usable(growth.shared(), total)
        return [ExponentialTerm(-theta * total, np.full(network.size, theta), theta, 0)]

    def at_start(term: ExponentialTerm) -> float:
        return term.offset + float(term.thetas @ cycle.start)

    ways = _shared_level(growth, cycle) if math.isfinite(cycle.target.total) else _own_levels(growth, cycle)
    ranked = sorted(ways, key=at_start, reverse=True)
    likely = [term for term in ranked if at_start(term) > at_start(ranked[0]) - NEGLIGIBLE]
    distinct: dict[bytes, ExponentialTerm] = {}
    # Terms whose thetas agree to 1% of the step would tilt alike, so only the first is kept.
    for term in [*likely, *_single_node_terms(growth, likely[0])]:
        distinct.setdefault(np.round(term.thetas / likely[0].step, 2).tobytes(), term)
    terms, step = list(distinct.values()), likely[0].step
    if isinstance(network, DeadlineTandem):
        terms = [_with_misses(network, term) for term in terms]
    largest = np.max([term.thetas for term in terms], axis=0)
    if ((largest < CROWDED * np.minimum(growth.own, step)) & (network.throughputs > 0)).any():
        # Customers at nodes with little theta can keep the cycle alive. A constant term leaves such states untilted.
        terms.append(ExponentialTerm(likely[0].offset + step, np.zeros(network.size), step, 0))
    return terms


def counting_terms(cycle: Cycle) -> list[ExponentialTerm]:
    """Return terms that know nothing of the network, and only count the customers toward each level."""
    if math.isfinite(cycle.target.total):
        return [
            ExponentialTerm(
                -UNKNOWN_THETA * cycle.target.total,
                np.where(cycle.target.in_level, UNKNOWN_THETA, 0.0),
                UNKNOWN_THETA,
                1,
            )
        ]
    nodes = np.arange(len(cycle.target.node_levels))
    nearest = np.argsort(cycle.target.node_levels - cycle.start, kind="stable")[
        : min(int(cycle.target.in_level.sum()), MOST_NODES)
    ]
    return [
        ExponentialTerm(-UNKNOWN_THETA * cycle.target.node_levels[k], UNKNOWN_THETA * (nodes == k), UNKNOWN_THETA, 1)
        for k in nearest
    ]


def _usable(theta: float, level: float) -> float:
    """Keep theta finite, and at least 1 / level, so that log g measures progress even at an overloaded node."""
    return UNKNOWN_THETA if theta == math.inf else max(theta, 1 / level)


def _filling(growth: Growth, wanted: Floats, offset: float) -> ExponentialTerm:
    thetas = growth.held_back(wanted > 0, wanted)
    crowded = (wanted > 0) | ((thetas > 0) & (thetas >= CROWDED * growth.own))
    return ExponentialTerm(offset, thetas, float(wanted.max()), min(int(crowded.sum()), MOST_NODES))


def _single_node_terms(growth: Growth, term: ExponentialTerm) -> Iterator[ExponentialTerm]:
    """Yield a term for each of `term`'s crowded nodes alone. It steers the path while the others are empty."""
    crowded = np.flatnonzero((term.thetas > 0) & (term.thetas >= CROWDED * growth.own))
    for node in crowded[np.argsort(growth.own[crowded], kind="stable")][:MOST_NODES]:
        yield _filling(growth, term.thetas * (np.arange(len(term.thetas)) == node), term.offset)


def _with_misses(network: DeadlineTandem, term: ExponentialTerm) -> ExponentialTerm:
    """Raise theta for customers who may miss the deadline and return, and expect no long queue at the last node."""
    # P(service > deadline) at the tilted rate mu * exp(-theta).
    slowed_miss = math.exp(-network.service_rates[-1] * network.deadline * math.exp(-term.step))
    thetas = np.maximum(term.thetas, RETURN_WORTH * slowed_miss * term.thetas[0])
    return term._replace(thetas=thetas, crowded=max(term.crowded - int(term.thetas[-1] > 0), 1))


def _readiest(growth: Growth, nodes: Flags, needs: Floats) -> dict[int, float]:
    """Return theta for the nodes of least cost, theta * needs, the cheapest first."""
    costs = {node: growth.own[node] * needs[node] for node in np.flatnonzero(nodes).tolist()}
    thetas, least = {}, math.inf
    for node in sorted(costs, key=costs.__getitem__)[:MOST_NODES]:
        # `steepest` only adds to this cost. The factor 2 is a rule of thumb, as the costs are only asymptotic.
        if costs[node] > 2 * least + NEGLIGIBLE:
            break
        thetas[node] = growth.steepest(node)
        least = min(least, thetas[node] * needs[node])
    order = sorted(thetas, key=lambda node: thetas[node] * needs[node])
    possible = [node for node in order if thetas[node] < math.inf] or order
    return {node: _usable(thetas[node], needs[node]) for node in possible}


def _own_levels(growth: Growth, cycle: Cycle) -> Iterator[ExponentialTerm]:
    fits = cycle.target.in_level & (cycle.binding_capacity >= cycle.target.node_levels)
    for node, theta in _readiest(growth, fits, np.maximum(cycle.target.node_levels - cycle.start, 1)).items():
        only = np.arange(len(fits)) == node
        yield _filling(growth, theta * only, -theta * cycle.target.node_levels[node])


def _shared_level(growth: Growth, cycle: Cycle) -> Iterator[ExponentialTerm]:
    # Nodes that fill cheaply but cannot hold the level fill first. The others compete for the rest.
    thetas, counts = np.zeros(len(cycle.binding_capacity)), np.zeros(len(cycle.binding_capacity))
    for node in np.argsort(growth.own, kind="stable").tolist():
        if cycle.target.in_level[node]:
            if counts.sum() + cycle.binding_capacity[node] >= cycle.target.total:
                break
            thetas[node], counts[node] = _usable(growth.own[node], cycle.target.total), cycle.binding_capacity[node]
    rest, others = cycle.target.total - counts.sum(), cycle.target.in_level & (counts == 0)
    ready = _readiest(growth, others & (cycle.binding_capacity >= rest), np.full(len(counts), rest))
    for node, theta in ready.items():
        only = np.arange(len(counts)) == node
        yield _filling(growth, thetas + theta * only, -thetas @ counts - theta * rest)
    # Customers at several nodes all count: add terms for the cheapest two, three and so on, and then for all.
    theta = next(iter(ready.values()))
    groups = [np.isin(np.arange(len(counts)), list(ready)[:size]) for size in range(2, len(ready) + 1)]
    for group in [*groups, others]:
        yield _filling(growth, thetas + theta * group, -thetas @ counts - theta * rest)
