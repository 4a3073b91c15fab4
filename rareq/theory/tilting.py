"""The exponential tilts that fill the nodes of a Markov model, and the decay rate of its overflow probability."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.model.cycle import Cycle
from rareq.model.graph import reachable
from rareq.model.moves import OUTSIDE, Moves, moves_of
from rareq.model.overflow import Overflow, cycle_of
from rareq.model.structure import visited_phases
from rareq.theory.meanfield import Limits, MeanField, ProductTilt

MOST_ROOTS = 40
"""Of the nodes of a modulated network, only this many, the most loaded, get a decay rate that allows for bursts. Each
costs a root search over the whole network. A rule of thumb: with too few, a bursty bottleneck can be overlooked.
"""


def phase_sets(switching: Floats, phase: int, most: int = 5) -> list[Flags]:
    """Return the phases that can follow `phase`, then the smaller sets that the background chain can be caught in.

    Each set needs tilts of its own, so `most` limits the work. Its default is a rule of thumb.
    """
    edges, phases = switching > 0, np.arange(len(switching))
    sets = [reachable(edges, phases == phase)]
    left = sets[0] & ~reachable(edges.T, phases == phase)
    while left.any() and len(sets) < most:
        origin = phases == left.argmax()
        sets.append(reachable(edges, origin))
        left &= ~(sets[-1] & reachable(edges.T, origin))
    return sets


def useful_servers(moves: Moves, cycle: Cycle) -> Floats:
    """Return the servers that can be busy on the way to the level, which are finitely many."""
    highest = cycle.target.ceilings[cycle.target.in_level].max()
    # The last bound only stands in for infinity, at a node that has no other: 1000 is meant to be out of reach.
    return np.minimum.reduce([moves.servers, moves.capacity, cycle.target.ceilings, cycle.start + 1000 * highest])


def effective_inverse_loads(field: MeanField) -> Floats:
    """Return the limit of pi(n) / pi(n + 1) for each node's stationary law pi: 1 / load, unless rates are modulated."""
    inverse_loads = field.inverse_loads()
    if len(field.generator) > 1:
        limits = field.free._replace(caps=inverse_loads.copy())
        for node in np.argsort(inverse_loads, kind="stable")[:MOST_ROOTS]:
            if inverse_loads[node] > 1:
                # Three digits of theta will do, as these ratios are approximate anyway.
                inverse_loads[node] = field.root(np.arange(field.size) == node, limits, 1e-3).factors[node]
    return inverse_loads


def limits_for(field: MeanField, cycle: Cycle, inverse_loads: Floats, filling: Flags) -> Limits:
    """Return the limits on z under which the filling nodes overflow before the `until_empty` nodes have emptied."""
    limits = field.free
    if (cycle.until_empty & ~filling).any():
        # The filling nodes may stay empty while another builds a backlog, at log(1 / load) a customer: z <= 1 / load.
        limits = limits._replace(caps=inverse_loads)
    if not (cycle.until_empty & filling).any():
        cheapest = np.arange(field.size) == np.where(cycle.until_empty, inverse_loads, math.inf).argmin()
        limits = limits._replace(caps=np.where(cheapest, field.free.caps, inverse_loads), kept_busy=cheapest)
    return limits


def time_to_fill(field: MeanField, tilt: ProductTilt, filling: Flags, missing: float) -> float:
    """Return the fluid time to overflow under the tilt: `missing` over the drift of the filling nodes.

    With little drift it is the diffusive time, missing^2 / arrival rate.
    """
    arriving = tilt.inflows * tilt.factors
    drift = (arriving - tilt.speeds * field.servers * tilt.onward / tilt.factors)[filling].sum()
    return float(missing / max(drift, arriving[filling].sum() / missing, 1e-100))


def filling_tilt(
    field: MeanField, cycle: Cycle, inverse_loads: Floats, filling: Flags, missing: float
) -> tuple[ProductTilt, Limits]:
    """Return the tilt that takes the filling nodes to their level, helped by any starting backlog upstream."""
    limits = limits_for(field, cycle, inverse_loads, filling)
    tilt = field.root(filling, limits)
    # A rule of thumb: one or two customers are too few to treat as a fluid, or to repay the search below.
    backlog = np.where(~filling & (tilt.onward > 1) & (cycle.start > 2), cycle.start, 0)
    if not backlog.any():
        return tilt, limits

    # Each time over which the backlog may drain gives a Chernoff bound, and the least is the tightest:
    # log P <= backlog @ theta - missing * theta[filling], with theta = log z.
    def lasting(time: float) -> tuple[float, float, ProductTilt, Limits]:
        draining = limits._replace(drains=backlog / time)
        found = field.root(filling, draining, 1e-4)
        return backlog @ np.log(found.factors) - missing * math.log(found.factors[filling][0]), time, found, draining

    # Search a grid of ratio 3 around the time to serve the backlog, then refine by about 3^(1/2), 3^(1/4), 3^(1/8).
    served = (backlog / tilt.speeds / np.minimum(field.servers, np.maximum(backlog, 1))).max()
    times = [*(served * 3.0 ** np.arange(-3, 3)), time_to_fill(field, tilt, filling, missing)]
    best = min(map(lasting, times), key=lambda option: option[0])
    for step in (1.7, 1.3, 1.15):
        best = min(best, lasting(best[1] * step), lasting(best[1] / step), key=lambda option: option[0])
    return best[2:]


def filling_together(
    field: MeanField, cycle: Cycle, inverse_loads: Floats, missing: float
) -> tuple[Flags, ProductTilt, Limits]:
    """Return the nodes in a shared level, of those without a capacity, that are the likeliest to hold it."""
    order = [
        i
        for i in np.argsort(inverse_loads, kind="stable")
        if cycle.target.in_level[i] and cycle.binding_capacity[i] == math.inf
    ]
    filling = np.arange(field.size) == order[0]
    tilt, limits = filling_tilt(field, cycle, inverse_loads, filling, missing)
    # Queues that grow in the same phases can fill more cheaply together than any does alone.
    for node in order[1:MOST_ROOTS] if len(field.generator) > 1 else []:
        factor, more = tilt.factors[order[0]], filling | (np.arange(field.size) == node)
        # The margin, 10 times the root's tolerance, keeps numerical error from adding a node.
        if factor > 1 and field.tilt(more * factor, limits, tilt).growth > tilt.growth + 1e-5 * tilt.inflows.max():
            filling, (tilt, limits) = more, filling_tilt(field, cycle, inverse_loads, more, missing)
    return filling, tilt, limits


def pooled_field(moves: Moves, within: Flags, servers: Floats, check: Callable[[], None]) -> MeanField:
    """Return the single queue that shortest queues behave like while `servers` of each are busy."""
    serves, switches = moves.source != OUTSIDE, moves.shift > 0
    pooled = replace(
        moves,
        source=np.array([OUTSIDE, 0] + [OUTSIDE] * switches.sum()),
        destination=np.array([0, OUTSIDE] + [OUTSIDE] * switches.sum()),
        shift=np.concatenate([[0, 0], moves.shift[switches]]),
        base=np.column_stack(
            [
                moves.base[:, moves.is_arrival].max(axis=1, initial=0),
                moves.base[:, serves] @ servers[moves.source[serves]],
                moves.base[:, switches],
            ]
        ),
    )
    return MeanField(pooled, within, np.ones(1), np.full(1, math.inf), check)


def even_count(cycle: Cycle) -> float:
    """Return what each of several shortest queues holds, while they are even, when the level is reached."""
    return float(min(cycle.target.total / cycle.target.in_level.sum(), cycle.target.node_levels.min()))


def busy_cycle_decay(overflow: Overflow, check: Callable[[], None] = lambda: None) -> float:
    """Return the limit of -log(probability) / level for a busy cycle of a Markov model without capacities.

    Several levels grow in proportion, and the rate is then per unit of the highest. For a modulated network in which a
    node saturates on the way to another's level, the figure is an approximation.
    """
    model, cycle = overflow.network, cycle_of(overflow)
    moves, within = moves_of(model), visited_phases(model, overflow.phase)
    # `MeanField` needs finitely many servers, so 1e15 stands in for infinity.
    servers, highest = np.minimum(moves.servers, 1e15), float(cycle.target.ceilings[cycle.target.in_level].max())
    if moves.shortest:
        field = pooled_field(moves, within, servers, check)
        factor = field.root(np.ones(1, dtype=bool), field.free).factors[0]
        return math.log(factor) * model.size * even_count(cycle) / highest
    field = MeanField(moves, within, servers, cycle.binding_capacity, check)
    inverse_loads = effective_inverse_loads(field)
    if math.isfinite(cycle.target.total):
        filling, tilt, _ = filling_together(field, cycle, inverse_loads, cycle.target.total)
        return math.log(tilt.factors[filling][0])
    rates = []
    for node in np.flatnonzero(cycle.target.in_level):
        tilt, _ = filling_tilt(
            field, cycle, inverse_loads, np.arange(model.size) == node, cycle.target.node_levels[node]
        )
        rates.append(math.log(tilt.factors[node]) * cycle.target.node_levels[node] / highest)
    return float(min(rates))
