"""The large deviations of a Jackson network's busy cycle: one node fills, and the others keep up."""

import math
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats
from rareq.model.cycle import Cycle
from rareq.model.graph import reachable
from rareq.model.network import Network


class Bottleneck(NamedTuple):
    """The node whose filling is the likeliest way to overflow."""

    node: int
    load: float
    level: float

    @property
    def cost(self) -> float:
        """-log P(overflow) to first order in the level: level * log(1 / load), or 0 if overloaded."""
        return self.level * -math.log(self.load) if self.load < 1 else 0.0


def bottlenecks(network: Network, cycle: Cycle) -> list[Bottleneck]:
    """Return the nodes in the level that customers reach, the likeliest to overflow first.

    A node with more servers than its level is given the load that it has at that level.
    """
    found = []
    for node in np.flatnonzero(cycle.target.in_level & (network.throughputs > 0)).tolist():
        level = float(cycle.target.ceilings[node])
        speed = network.service_rates[node] * min(network.servers[node], level)
        found.append(Bottleneck(node, float(network.throughputs[node] / speed), level))
    return sorted(found, key=lambda bottleneck: (bottleneck.cost, -bottleneck.load))


def filling_tilts(network: Network, bottleneck: Bottleneck) -> Floats:
    """Return the factors z of Parekh and Walrand's (1989) tilt, which multiplies a rate from i to j by z[j] / z[i].

    Their minimisation has the closed form z[i] = 1 + (1 / load - 1) P(a customer at i ever visits the bottleneck), with
    z = 1 outside the network.
    """
    routing, visits = network.routing_matrix, np.zeros(network.size)
    visits[bottleneck.node] = 1
    upstream = reachable(routing.T > 0, visits > 0) & (visits == 0)
    equations = np.eye(upstream.sum()) - routing[upstream][:, upstream]
    visits[upstream] = np.linalg.solve(equations, routing[upstream, bottleneck.node])
    return 1 + (1 / min(bottleneck.load, 1) - 1) * visits
