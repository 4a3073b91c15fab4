"""The guides that splitting chooses from, the one that is usually best first."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.methods.guided.guide import Guide, Piece, log_product, log_sum
from rareq.methods.guided.terrain import Terrain, spread
from rareq.model.moves import OUTSIDE, Moves
from rareq.model.overflow import Goal
from rareq.theory.meanfield import MOST_GAIN, SMALL_BUFFER, Limits, Twist
from rareq.theory.twisting import even_count, filling_together, filling_twist, pooled_field, time_to_fill

MOST_TARGETS = 32
"""Of the nodes with a level of their own, this many get a twist. The piece of any other is its own count alone."""
RIVAL = 0.55
"""A node shares a level with the bottleneck if its load is at least this part of the bottleneck's."""
UNLIKELY = math.log(1e-14)
LONG_CYCLE = 4
"""A cycle is long if the bottleneck empties this many times in it."""
HEAVY = 1.3
"""Below this gain, the chance of emptying fades so slowly with the population that the guide allows for it."""


class Route(NamedTuple):
    """One way to overflow: twists of equal stationary mean, of which the first is the main one."""

    terrain: Terrain
    twists: list[tuple[Flags, Twist]]
    time: float
    closing: bool  # Whether other counted nodes can complete the level at the last moment.


def candidates(
    moves: Moves, goal: Goal, phase_sets: list[Flags], check: Callable[[], None], *, ends_at_home: bool = False
) -> Iterator[Guide]:
    """Yield guides, building each only when it is asked for."""
    if moves.shortest:
        yield Guide.of([piece for within in phase_sets for piece in _pooled(moves, goal, within, check)])
        return
    terrains = [Terrain(moves, goal, within, check, ends_at_home=ends_at_home) for within in phase_sets]
    shared = math.isfinite(goal.total) and goal.counted.sum() > 1
    if not shared or np.isinf(goal.room[goal.counted]).any():
        routes = [route for terrain in terrains for route in (_shared(terrain) if shared else _separate(terrain))]
        yield _guide(routes, math.inf)
        if any((twist.gains[~pumped] > 1).any() for route in routes for pumped, twist in route.twists):
            yield _guide(routes, 1)
            yield _guide(routes, 0.25)
        if not shared and any(route.twists[0][1].saturated[moves.room <= SMALL_BUFFER].any() for route in routes):
            unbounded = [
                Terrain(moves, goal, within, check, ends_at_home=ends_at_home, small=False) for within in phase_sets
            ]
            yield _guide([route for terrain in unbounded for route in _separate(terrain)], math.inf)
    if shared:
        for is_capped in (True, False):
            yield Guide.of([piece for terrain in terrains for piece in _brimming(terrain, is_capped)])


def _separate(terrain: Terrain) -> list[Route]:
    """Return a route for each node that has a level of its own and a fair chance to reach it first."""
    goal, field, tails = terrain.goal, terrain.field, terrain.log_tails()
    is_plain = goal.is_busy_cycle and len(field.generator) == 1
    routes = []
    for rank, node in enumerate(np.argsort(-tails, kind="stable")[: np.isfinite(tails).sum()]):
        if (is_plain or rank >= MOST_TARGETS) and tails[node] < tails.max() + UNLIKELY:
            break
        pumped, missing = np.arange(terrain.size) == node, goal.ceilings[node] - goal.start[node]
        if rank < MOST_TARGETS:
            twist, limits = filling_twist(field, goal, terrain.decays, pumped, missing)
            twists = [(pumped, twist), *_stocking(terrain, twist, limits)]
        else:
            twist = replace(field.plain, gains=np.maximum(terrain.decays * pumped, 1), profiles={})
            twists = [(pumped, twist)]
        routes.append(Route(terrain, twists, time_to_fill(field, twist, pumped, missing), False))
    return routes


def _stocking(terrain: Terrain, twist: Twist, limits: Limits) -> list[tuple[Flags, Twist]]:
    """Return the twists that first stock the nodes which cannot keep up with `twist`, and so run down under it."""
    stocked = twist.saturated & (twist.gains > 1) & (twist.gains > terrain.decays * (1 - 1e-3)) & ~limits.kept_busy
    nodes = np.flatnonzero(stocked & terrain.goal.watched).tolist()
    marks = [np.isin(np.arange(terrain.size), subset) for subset in subsets(nodes, 2)]
    caps = terrain.field.free._replace(caps=terrain.decays)
    return [(marked, terrain.field.twist(np.maximum(terrain.decays, 1) * marked, caps)) for marked in marks]


def _shared(terrain: Terrain) -> list[Route]:
    """Return the route to a shared level, with a twist for each set of bottlenecks that may hold it."""
    goal, field = terrain.goal, terrain.field
    missing = goal.total - goal.start[goal.counted].sum()
    pumped, twist, limits = filling_together(field, goal, terrain.decays, missing)
    gain, twists = twist.gains[pumped][0], [(pumped, twist)]
    is_rival = goal.counted & np.isinf(goal.room) & (RIVAL * terrain.decays <= gain) & (gain > 1)
    rivals = sorted(np.flatnonzero(is_rival | pumped).tolist(), key=lambda node: terrain.decays[node])
    for subset in subsets(rivals, 4):
        marked = np.isin(np.arange(terrain.size), subset)
        other = field.twist(marked * gain, limits, twist)
        if not any(np.allclose(other.gains, known.gains, rtol=1e-4, atol=0) for _, known in twists):
            twists.append((marked, other))
    twists[1:1] = _stocking(terrain, twist, limits)
    return [Route(terrain, twists, time_to_fill(field, twist, pumped, missing), True)]


def subsets(nodes: list[int], few: int) -> list[tuple[int, ...]]:
    """Return every subset but the empty one of a few nodes. Of more, return a chain of subsets, and single nodes."""
    if len(nodes) <= few:
        return [subset for count in range(len(nodes)) for subset in itertools.combinations(nodes, count + 1)]
    sizes = np.unique(np.geomspace(2, len(nodes), 4 * few).round().astype(int))
    return [(node,) for node in nodes[: 4 * few]] + [tuple(nodes[:size]) for size in sizes]


def _guide(routes: list[Route], patience: float) -> Guide:
    """Join the routes' pieces. A customer counts in full only if it can arrive within `patience` times the fill."""
    pieces = []
    for terrain, twists, time, closing in routes:
        terrain.field.check()
        goal, (pumped, main) = terrain.goal, twists[0]
        tables = [terrain.gains(twist, marked, patience * time) for marked, twist in twists]
        node = pumped.argmax()
        # With this mean, a piece is about 1 in the states from which the level is usually reached.
        held = np.where(pumped[:, None], tables[0], np.where(closing & goal.counted, main.gains[node], 1)[:, None])
        log_mean = terrain.log_means(held).sum() - float(log_product(tables[0][node], goal.ceilings[node]))
        pieces += [terrain.piece(gains, twist, log_mean) for gains, (_, twist) in zip(tables, twists, strict=True)]
        if closing and not (tables[-1][goal.counted] >= main.gains[node]).all():
            # It is steeper than the others, so that it shows only close to the level.
            steep = min(main.gains[node] * min(math.sqrt(main.gains[node]), 1e100 ** (1 / goal.total)), MOST_GAIN)
            gains = np.where(goal.counted[:, None], steep, np.ones_like(held))
            pieces.append(Piece(-goal.total * math.log(steep), gains, spread(main, terrain.within)))
    terrain, (pumped, main) = routes[0].terrain, routes[0].twists[0]
    pieces = _with_floor(pieces, terrain, pumped)
    if terrain.goal.watched.all() and (terrain.size == 1 or np.isinf(terrain.field.room).all()):
        crowding = _survival(max(main.gains[pumped][0], 1 / terrain.decays[pumped][0]), terrain.goal.ceilings.min())
        pieces = [
            piece._replace(log_weight=piece.log_weight - np.log(crowding).sum(), crowding=crowding) for piece in pieces
        ]
    return Guide.of(pieces)


def _survival(gain: float, level: float) -> Floats:
    """Return the gains of 1 - gain ** -n: a random walk's chance, under the twist, never to return from n to 0."""
    if gain > HEAVY:
        return np.ones(1)
    decay = max(math.log(gain), 1e-9)
    chances = -np.expm1(-decay * np.arange(1, min(level, 10 / decay, 200_000) + 1))
    return np.concatenate([[1], chances[1:] / chances[:-1], [1]])


def _with_floor(pieces: list[Piece], terrain: Terrain, pumped: Flags) -> list[Piece]:
    """Add a constant piece if cycles are long.

    A large network seldom empties, and from its usual states the chance of an overflow hardly depends on the state.
    """
    goal = terrain.goal
    means = np.array([piece.log_weight + terrain.log_means(piece.gains)[~pumped].sum() for piece in pieces])
    log_law = terrain.log_law
    commonest = log_law.max(axis=1)
    ends = commonest if terrain.ends_at_home else log_law[:, 0]
    log_returns = (commonest * pumped - ends)[goal.watched].sum()
    if log_returns < math.log(LONG_CYCLE):
        return pieces
    log_escape = math.log(np.clip(terrain.decays[pumped].min() - 1, 1 / goal.ceilings.min(), 10))
    log_floor = float(log_sum(means)) + log_returns + log_escape - 1
    return [*pieces, Piece(min(log_floor, 0), np.ones_like(pieces[0].gains), np.ones(len(terrain.within)))]


def _brimming(terrain: Terrain, is_capped: bool) -> list[Piece]:
    """Return a guide to a shared level that is held by many nodes, each filled for as long as it is the cheapest."""
    goal, field = terrain.goal, terrain.field
    costs = np.maximum(terrain.costs, 1)
    places = np.ones_like(costs)
    places[:, -1] = goal.total
    places = np.minimum(places, np.maximum(goal.room[:, None] - terrain.counts, 0)) * goal.counted[:, None]
    order = np.argsort(costs, axis=None, kind="stable")
    taken = np.diff(np.minimum(places.ravel()[order].cumsum(), goal.total), prepend=0)
    gain = costs.ravel()[order][taken > 0].max()
    twist = field.twist(np.clip(terrain.decays, 1, gain) * goal.counted, field.free._replace(caps=terrain.decays))
    gains = terrain.gains(twist, goal.counted)
    gains[goal.counted] = np.minimum(costs, gain)[goal.counted] if is_capped else gain
    log_weight = -taken @ np.log(gains.ravel()[order]) - terrain.log_means(gains)[~goal.counted].sum()
    return _with_floor([Piece(log_weight, gains, spread(twist, terrain.within))], terrain, goal.counted)


def _pooled(moves: Moves, goal: Goal, within: Flags, check: Callable[[], None]) -> list[Piece]:
    """Return a guide for shortest queues, which stay even and so act as one queue with all the servers."""
    size, each = len(goal.start), min(even_count(goal), moves.room.min() + 1)
    top = each * size if math.isfinite(goal.total) and goal.counted.sum() > 1 else (each - 1) * size + 1
    servers = np.minimum(moves.servers, math.ceil(each))
    field = pooled_field(moves, within, servers, check)
    twist = field.root(np.ones(1, dtype=bool), field.free)
    serves = moves.source != OUTSIDE
    speeds = np.bincount(moves.source[serves], field.plain.phases.weights @ moves.base[within][:, serves], size)
    holding = np.arange(1, min(size * servers.max(), 100_000) + 1) / size
    order = np.argsort(servers)
    corners = np.append(0, servers[order])
    capacity = np.interp(holding, corners, [speeds @ np.minimum(corner, servers) for corner in corners])
    crowding = np.maximum(twist.gains[0] * capacity / max(speeds @ servers, 1e-200), 1)
    survival = _survival(twist.gains[0], top) if goal.watched.all() and servers.max() == 1 else np.ones(1)
    rows = np.arange(max(len(crowding), len(survival)))
    crowding = crowding.take(rows, mode="clip") * survival.take(rows, mode="clip")
    return [Piece(-float(log_product(crowding, np.array(top))), np.ones((size, 1)), spread(twist, within), crowding)]
