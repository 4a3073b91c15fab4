"""Parekh and Walrand's exponential tilt, for networks of queues with general times."""

import math

import numpy as np

from rareq.arrays import Flags
from rareq.engine.events.tables import EventImportance, EventTables
from rareq.engine.job import Job
from rareq.methods.splitting.events.growth import Growth
from rareq.methods.splitting.events.jobs import event_job, network_of
from rareq.model.cycle import Cycle
from rareq.model.network import Network
from rareq.model.nodes import label
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.run import Run


def why_not_tilt(overflow: Overflow) -> str | None:
    """Return why the tilt cannot answer this event, or None if it can."""
    network, cycle = network_of(overflow.network), cycle_of(overflow)
    if not _fillable(network, cycle).any():
        return "it needs a node that can hold the level by itself, with fewer servers than that level"
    return None


def tilt_job(overflow: Overflow, run: Run) -> Job:
    """Tilt the arrivals, the routing and the bottleneck's service so that the bottleneck fills, in every state alike.

    The bottleneck is the node that reaches its level at least cost, which need not be the most loaded one.
    """
    network, cycle = network_of(overflow.network), cycle_of(overflow)
    growth, nodes = Growth(network, math.inf, run.check), np.flatnonzero(_fillable(network, cycle))
    node = int(nodes[np.argmin(growth.own[nodes] * np.maximum(cycle.target.ceilings - cycle.start, 1)[nodes])])
    theta = growth.own[node]
    importance = (
        EventImportance(np.zeros(1), growth.alone(node, theta)[None, :], tilted=True)
        if 0 < theta < math.inf
        else EventImportance()
    )
    doubt = _variance_warning(growth, cycle, node)
    warnings = (f"Parekh and Walrand's tilt may be far off here, whatever its error says: {doubt}. Use 'splitting'.",)
    return event_job(EventTables.of(network, cycle), importance, warnings if doubt else ())


def _fillable(network: Network, cycle: Cycle) -> Flags:
    return (
        cycle.target.in_level
        & (cycle.binding_capacity >= cycle.target.ceilings)
        & (np.array(network.servers) < np.maximum(cycle.target.ceilings, 2))
    )


def _variance_warning(growth: Growth, cycle: Cycle, node: int) -> str | None:
    """Return why the tilt's variance may be huge. The margins between two nodes are rules of thumb."""
    network, theta = growth.network, growth.own[node]
    name = label(network.names, node)
    if theta == 0:
        return None
    if theta == math.inf:
        return f"it finds no tilt that fills {name}"
    others, offered = np.arange(network.size) != node, network.throughputs / network.service_rates
    costs = np.maximum(growth.own, theta) * cycle.target.ceilings
    rivals = (growth.own < 2 * theta) | (costs < 1.5 * costs[node])
    for other in np.flatnonzero(rivals & others)[:1]:
        return f"{label(network.names, other)} fills about as readily as {name}, or more so"
    # The weight grows for as long as the arrivals are tilted and the bottleneck has nobody to serve.
    lingering = (1 - growth.returns) * network.service_rates < growth.pace(growth.alone(node, theta))
    if math.expm1(theta) * offered[others].sum() > 1 or (lingering & others & (offered > 0)).any():
        return f"customers spend too long at other nodes than {name}"
    if np.isfinite(cycle.binding_capacity).any():
        return "it does not allow for customers lost at a full node"
    if not cycle.until_empty.all() or (cycle.start.any() and network.size > 1):
        return "it is made for a busy cycle"
    if network.servers[node] > 1:
        return "it tilts the services in the same way however few servers are busy"
    return None
