"""The ways in which a cycle can earn its reward, each as a count that must reach a level."""

import math

import numpy as np

from rareq.arrays import Flags
from rareq.model.customers import most_in_all
from rareq.model.cycle import Cycle
from rareq.model.modulated import Model, joins_shortest
from rareq.model.quantiles import time_exceeded
from rareq.model.structure import upstream_of
from rareq.theory.climbs import Ways
from rareq.theory.traffic import Traffic


def ways_of(model: Model, cycle: Cycle) -> Ways:
    """Return a way for each node with a level of its own, or one for all. A delay is taken for the queue behind it."""
    target, everyone, anywhere = cycle.target, np.ones((1, model.size), dtype=bool), np.array([-1])
    if delay := cycle.delay:
        traffic = Traffic.of(model, cycle.phase)
        served = np.minimum(traffic.outflows / traffic.services, traffic.servers)
        if delay.waiting_at is None or joins_shortest(model):
            level = min(served.sum() + traffic.arrivals.sum() * delay.time, traffic.capacity.sum())
            return Ways(everyone, np.array([max(np.ceil(level), 2)]), anywhere)
        nodes = np.flatnonzero(delay.waiting_at)
        levels = np.minimum(np.ceil(traffic.servers + 1 + traffic.inflows * delay.time), traffic.capacity)
        return Ways(np.arange(model.size) == nodes[:, None], np.minimum(levels[nodes], 1e9), nodes)
    levels = np.array([_loss_level(model, cycle, node, level) for node, level in enumerate(target.ceilings)])
    shared = most_in_all(model) + 1 if cycle.lossy.any() else math.inf
    levels = np.where(cycle.abandoned, np.minimum(levels, shared - 1), levels)
    if joins_shortest(model):  # A customer joins a queue only when none is shorter, so they all fill together.
        each = (levels.min() - 1) / (target.in_level.sum() if math.isfinite(target.total) else 1)
        return Ways(everyone, np.array([min(math.floor(each * model.size) + 1.0, shared)]), anywhere)
    if math.isfinite(target.total):
        return Ways(target.in_level[None], np.array([target.total]), anywhere)
    nodes = np.flatnonzero(target.in_level & (cycle.capacity + cycle.lossy >= levels) & (levels < shared))
    ways = Ways(np.arange(model.size) == nodes[:, None], levels[nodes], nodes)
    if shared == math.inf:
        return ways
    return Ways(np.vstack([ways.members, everyone]), np.append(ways.levels, shared), np.append(nodes, model.size))


def sinks_of(model: Model, cycle: Cycle, ways: Ways) -> Flags:
    """Mark, for each way of a long run, the nodes that cannot affect what it earns. A target is shared by its nodes."""
    earns_in_target = cycle.stops_at_target or bool(cycle.rewards.per_time_in_target or cycle.rewards.longest_gap)
    return ~upstream_of(model, cycle.phase, ways.members | (cycle.target.in_level & earns_in_target))


def _loss_level(model: Model, cycle: Cycle, node: int, level: float) -> float:
    """Return the count at which a node where customers give up loses most: its chance times that of giving up there."""
    if not cycle.abandoned[node]:
        return level
    traffic, chances = Traffic.of(model, cycle.phase), np.append(np.geomspace(1e-9, 0.99, 64), 1)
    queues = time_exceeded(model.abandonment[node], 1 - chances[:-1]) * traffic.servers[node] * traffic.services[node]
    room = traffic.capacity[node] - traffic.servers[node]
    queues = np.append(np.minimum(queues, room - 1), room if cycle.lossy[node] else math.inf)
    costs = queues * max(-math.log(traffic.loads[node]), 1e-3) - np.log(chances)
    return level + math.floor(queues[costs.argmin()])
