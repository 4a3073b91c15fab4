"""The importance functions that splitting chooses from, the one that is usually best first.

Splitting is unbiased for any g, so the constants here affect only the variance and the work.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.methods.splitting.markov.importance import ImportanceFunction, Term, log_product, log_sum
from rareq.methods.splitting.markov.marginals import MarginalApproximation, spread
from rareq.model.cycle import Cycle
from rareq.model.moves import OUTSIDE, Moves
from rareq.theory.meanfield import MOST_FACTOR, SMALL_BUFFER, Limits, ProductTilt
from rareq.theory.tilting import even_count, filling_tilt, filling_together, pooled_field, time_to_fill

MOST_TARGETS = 32
"""Of the nodes with a level of their own, this many get a tilt of the whole network, which costs a root search each.
The term of any other depends on its own count alone. A rule of thumb, to bound the time to set up.
"""
RIVAL = 0.55
"""A node shares a level with the bottleneck if its load is at least this part of the bottleneck's. It holds n of the
customers with odds of about (ratio of loads)^n, so below this about one on average. A rule of thumb: lower adds terms.
"""
UNLIKELY = math.log(1e-14)
"""A node gets no term if its stationary tail is this far below the largest. The margin is wide, as tails are rough."""
LONG_CYCLE = 4
"""A cycle is long if the bottleneck empties this many times in it. A rule of thumb: in shorter cycles a constant term
would only weaken the tilt near the start.
"""
HEAVY = 1.3
"""Up to this z, a lone queue's g includes the gambler's-ruin factor 1 - z^-n. A rule of thumb: above it, that factor
lies between 0.23 and 1, so little is lost without it.
"""


class Route(NamedTuple):
    """One way to overflow: tilts of equal stationary mean, of which the first is the main one."""

    marginals: MarginalApproximation
    tilts: list[tuple[Flags, ProductTilt]]
    time: float  # The fluid time to overflow.
    closing: bool  # Whether other nodes in the level can complete it at the last moment.


def candidates(
    moves: Moves, cycle: Cycle, phase_sets: list[Flags], check: Callable[[], None]
) -> Iterator[ImportanceFunction]:
    """Yield importance functions, building each only when it is asked for."""
    if moves.shortest:
        yield ImportanceFunction.of([term for within in phase_sets for term in _pooled(moves, cycle, within, check)])
        return
    approximations = [MarginalApproximation(moves, cycle, within, check) for within in phase_sets]
    shared = math.isfinite(cycle.target.total) and cycle.target.in_level.sum() > 1
    if not shared or np.isinf(cycle.binding_capacity[cycle.target.in_level]).any():
        routes = [
            route for marginals in approximations for route in (_shared(marginals) if shared else _separate(marginals))
        ]
        yield _importance(routes, math.inf)
        if any((tilt.factors[~filling] > 1).any() for route in routes for filling, tilt in route.tilts):
            # Discount upstream customers mildly, then strongly. The values are a coarse grid for the pilot runs.
            yield _importance(routes, 1)
            yield _importance(routes, 0.25)
        if not shared and any(route.tilts[0][1].saturated[moves.capacity <= SMALL_BUFFER].any() for route in routes):
            unbounded = [MarginalApproximation(moves, cycle, within, check, small=False) for within in phase_sets]
            yield _importance([route for marginals in unbounded for route in _separate(marginals)], math.inf)
    if shared:
        for is_capped in (True, False):
            yield ImportanceFunction.of(
                [term for marginals in approximations for term in _cheapest_first_terms(marginals, is_capped)]
            )


def _separate(marginals: MarginalApproximation) -> list[Route]:
    """Return a route for each node that has a level of its own and a fair chance to reach it first."""
    cycle, field, tails = marginals.cycle, marginals.field, marginals.log_tails()
    is_plain = cycle.is_busy_cycle and len(field.generator) == 1
    routes = []
    for rank, node in enumerate(np.argsort(-tails, kind="stable")[: np.isfinite(tails).sum()]):
        if (is_plain or rank >= MOST_TARGETS) and tails[node] < tails.max() + UNLIKELY:
            break
        filling, missing = np.arange(marginals.size) == node, cycle.target.ceilings[node] - cycle.start[node]
        if rank < MOST_TARGETS:
            tilt, limits = filling_tilt(field, cycle, marginals.inverse_loads, filling, missing)
            tilts = [(filling, tilt), *_upstream_backlog_terms(marginals, tilt, limits)]
        else:
            tilt = replace(field.plain, factors=np.maximum(marginals.inverse_loads * filling, 1), profiles={})
            tilts = [(filling, tilt)]
        routes.append(Route(marginals, tilts, time_to_fill(field, tilt, filling, missing), False))
    return routes


def _upstream_backlog_terms(
    marginals: MarginalApproximation, tilt: ProductTilt, limits: Limits
) -> list[tuple[Flags, ProductTilt]]:
    """Return tilts for the paths on which slower nodes upstream build a backlog, which `tilt` then drains onward."""
    # These saturate with z at its cap of 1 / load, to within the 1e-3 to which `inverse_loads` are solved.
    stocked = (
        tilt.saturated & (tilt.factors > 1) & (tilt.factors > marginals.inverse_loads * (1 - 1e-3)) & ~limits.kept_busy
    )
    nodes = np.flatnonzero(stocked & marginals.cycle.until_empty).tolist()
    marks = [np.isin(np.arange(marginals.size), subset) for subset in subsets(nodes, 2)]
    caps = marginals.field.free._replace(caps=marginals.inverse_loads)
    return [(marked, marginals.field.tilt(np.maximum(marginals.inverse_loads, 1) * marked, caps)) for marked in marks]


def _shared(marginals: MarginalApproximation) -> list[Route]:
    """Return the route to a shared level, with a tilt for each set of bottlenecks that may hold it."""
    cycle, field = marginals.cycle, marginals.field
    missing = cycle.target.total - cycle.start[cycle.target.in_level].sum()
    filling, tilt, limits = filling_together(field, cycle, marginals.inverse_loads, missing)
    factor, tilts = tilt.factors[filling][0], [(filling, tilt)]
    is_rival = (
        cycle.target.in_level
        & np.isinf(cycle.binding_capacity)
        & (RIVAL * marginals.inverse_loads <= factor)
        & (factor > 1)
    )
    rivals = sorted(np.flatnonzero(is_rival | filling).tolist(), key=lambda node: marginals.inverse_loads[node])
    for subset in subsets(rivals, 4):
        marked = np.isin(np.arange(marginals.size), subset)
        other = field.tilt(marked * factor, limits, tilt)
        if not any(np.allclose(other.factors, known.factors, rtol=1e-4, atol=0) for _, known in tilts):
            tilts.append((marked, other))
    tilts[1:1] = _upstream_backlog_terms(marginals, tilt, limits)
    return [Route(marginals, tilts, time_to_fill(field, tilt, filling, missing), True)]


def subsets(nodes: list[int], few: int) -> list[tuple[int, ...]]:
    """Return every subset but the empty one of `few` nodes or fewer. Of more, return single nodes and a nested chain.

    There are at most 8 * few, in place of 2^n. Each becomes a term that slows every move, so callers keep `few` small.
    """
    if len(nodes) <= few:
        return [subset for count in range(len(nodes)) for subset in itertools.combinations(nodes, count + 1)]
    sizes = np.unique(np.geomspace(2, len(nodes), 4 * few).round().astype(int))
    return [(node,) for node in nodes[: 4 * few]] + [tuple(nodes[:size]) for size in sizes]


def _importance(routes: list[Route], time_factor: float) -> ImportanceFunction:
    """Return g as the sum of the routes' terms.

    An upstream customer is discounted by the probability that it reaches the target within `time_factor` times the
    route's fluid time to overflow.
    """
    terms = []
    for marginals, tilts, time, closing in routes:
        marginals.field.check()
        cycle, (filling, main) = marginals.cycle, tilts[0]
        tables = [marginals.factors(tilt, marked, time_factor * time) for marked, tilt in tilts]
        node = filling.argmax()
        # With this mean, a term is about 1 in the states from which the level is usually reached.
        held = np.where(
            filling[:, None], tables[0], np.where(closing & cycle.target.in_level, main.factors[node], 1)[:, None]
        )
        log_mean = marginals.log_means(held).sum() - float(log_product(tables[0][node], cycle.target.ceilings[node]))
        terms += [marginals.term(factors, tilt, log_mean) for factors, (_, tilt) in zip(tables, tilts, strict=True)]
        if closing and not (tables[-1][cycle.target.in_level] >= main.factors[node]).all():
            # Add steep^(population - level), which is 1 on the whole overflow set. With steep = z^1.5, a rule of thumb,
            # it matters only near the level. It falls at most 1e100 below z^-level, to stay within range.
            steep = min(
                main.factors[node] * min(math.sqrt(main.factors[node]), 1e100 ** (1 / cycle.target.total)), MOST_FACTOR
            )
            factors = np.where(cycle.target.in_level[:, None], steep, np.ones_like(held))
            terms.append(Term(-cycle.target.total * math.log(steep), factors, spread(main, marginals.within)))
    marginals, (filling, main) = routes[0].marginals, routes[0].tilts[0]
    terms = _with_floor(terms, marginals, filling)
    if marginals.size == 1 and marginals.cycle.until_empty.all():
        crowding = _survival(
            max(main.factors[filling][0], 1 / marginals.inverse_loads[filling][0]),
            marginals.cycle.target.ceilings.min(),
        )
        terms = [
            term._replace(log_weight=term.log_weight - np.log(crowding).sum(), crowding=crowding) for term in terms
        ]
    return ImportanceFunction.of(terms)


def _survival(factor: float, level: float) -> Floats:
    """Return the ratios s(n + 1) / s(n) of s(n) = 1 - z^-n, the probability that the tilted walk never falls to 0.

    They turn g = z^n into z^n - 1, which is the gambler's-ruin solution for one queue.
    """
    if factor > HEAVY:
        return np.ones(1)
    decay = max(math.log(factor), 1e-9)
    # Beyond n = 10 / log z, s is within exp(-10) of 1. The 200,000 only bounds the memory.
    chances = -np.expm1(-decay * np.arange(1, min(level, 10 / decay, 200_000) + 1))
    return np.concatenate([[1], chances[1:] / chances[:-1], [1]])


def _with_floor(terms: list[Term], marginals: MarginalApproximation, filling: Flags) -> list[Term]:
    """Add a constant term if cycles are long.

    A large network seldom empties, and from its typical states P(overflow) hardly depends on the state. It is about E[g
    with the filling nodes empty] * (their busy periods in a cycle) * (1 / load - 1), by gambler's ruin.
    """
    cycle = marginals.cycle
    means = np.array([term.log_weight + marginals.log_means(term.factors)[~filling].sum() for term in terms])
    log_law = marginals.log_law
    log_returns = (log_law.max(axis=1) * filling - log_law[:, 0])[cycle.until_empty].sum()
    if log_returns < math.log(LONG_CYCLE):
        return terms
    # At a load of 1, gambler's ruin gives 1 / level. The cap of 10, and the -1 below, are rules of thumb that err low:
    # too high a constant would switch the tilt off over the first part of the climb.
    log_escape = math.log(np.clip(marginals.inverse_loads[filling].min() - 1, 1 / cycle.target.ceilings.min(), 10))
    log_floor = float(log_sum(means)) + log_returns + log_escape - 1
    return [*terms, Term(min(log_floor, 0), np.ones_like(terms[0].factors), np.ones(len(marginals.within)))]


def _cheapest_first_terms(marginals: MarginalApproximation, is_capped: bool) -> list[Term]:
    """Return terms for a level that many nodes share, filled greedily in order of the cost pi(n) / pi(n + 1)."""
    cycle, field = marginals.cycle, marginals.field
    costs = np.maximum(marginals.costs, 1)
    places = np.ones_like(costs)
    places[:, -1] = cycle.target.total
    places = (
        np.minimum(places, np.maximum(cycle.binding_capacity[:, None] - marginals.counts, 0))
        * cycle.target.in_level[:, None]
    )
    order = np.argsort(costs, axis=None, kind="stable")
    taken = np.diff(np.minimum(places.ravel()[order].cumsum(), cycle.target.total), prepend=0)
    factor = costs.ravel()[order][taken > 0].max()
    tilt = field.tilt(
        np.clip(marginals.inverse_loads, 1, factor) * cycle.target.in_level,
        field.free._replace(caps=marginals.inverse_loads),
    )
    factors = marginals.factors(tilt, cycle.target.in_level)
    factors[cycle.target.in_level] = np.minimum(costs, factor)[cycle.target.in_level] if is_capped else factor
    log_weight = -taken @ np.log(factors.ravel()[order]) - marginals.log_means(factors)[~cycle.target.in_level].sum()
    return _with_floor([Term(log_weight, factors, spread(tilt, marginals.within))], marginals, cycle.target.in_level)


def _pooled(moves: Moves, cycle: Cycle, within: Flags, check: Callable[[], None]) -> list[Term]:
    """Return the term for shortest queues, which stay even and so act as one queue with all the servers."""
    size, each = len(cycle.start), min(even_count(cycle), moves.capacity.min() + 1)
    top = (
        each * size if math.isfinite(cycle.target.total) and cycle.target.in_level.sum() > 1 else (each - 1) * size + 1
    )
    servers = np.minimum(moves.servers, math.ceil(each))
    field = pooled_field(moves, within, servers, check)
    tilt = field.root(np.ones(1, dtype=bool), field.free)
    serves = moves.source != OUTSIDE
    speeds = np.bincount(moves.source[serves], field.plain.phases.weights @ moves.base[within][:, serves], size)
    # The factor changes until all servers are busy. The 100,000 only bounds the memory.
    holding = np.arange(1, min(size * servers.max(), 100_000) + 1) / size
    order = np.argsort(servers)
    corners = np.append(0, servers[order])
    service_rate = np.interp(holding, corners, [speeds @ np.minimum(corner, servers) for corner in corners])
    crowding = np.maximum(tilt.factors[0] * service_rate / max(speeds @ servers, 1e-200), 1)
    return [Term(-float(log_product(crowding, np.array(top))), np.ones((size, 1)), spread(tilt, within), crowding)]
