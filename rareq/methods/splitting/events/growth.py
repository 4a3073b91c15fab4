"""The exponential twists under which a network of general queues builds up at least cost.

Give a customer at node i the worth exp(slopes[i]), and one outside the worth 1. Twist each clock so that its M(u)
makes up for the worth that its ringing adds on average. Weight times worth then changes only with time, at minus the
sum of the running clocks' twists. The cheapest way to fill a node is at the slopes where that sum is 0.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.engine.events._loop import tilts_for
from rareq.engine.events.tables import Laws
from rareq.model.network import Network

FLATTEST, STEEPEST = 1e-9, 300.0


class Growth:
    """The slopes of one network. `level` is about how many customers a node must hold."""

    def __init__(self, network: Network, level: float, check: Callable[[], None]) -> None:
        self.network, self.check = network, check
        self._entries = np.flatnonzero(network.arrival_rates).tolist() or [0]
        self._arrivals = Laws.of(tuple(network.arrivals[node] for node in self._entries))
        self._services = Laws.of(network.services)
        # On its way to the level, a node of very many servers has about this many of them busy.
        offered = network.throughputs / network.service_rates
        self.servers = np.minimum(network.servers, np.maximum((level + offered) / 2, offered + 1))

    @cached_property
    def visits(self) -> Floats:
        """`visits[i, k]` is the probability that a customer now at node i is ever at node k."""
        times = np.linalg.inv(np.eye(self.network.size) - self.network.routing_matrix)
        return np.clip(times / times.diagonal(), 0, 1)

    @cached_property
    def returns(self) -> Floats:
        """The probability that a customer who leaves a node ever comes back to it."""
        return (self.network.routing_matrix * self.visits.T).sum(axis=1)

    @cached_property
    def own(self) -> Floats:
        """Each node's slope when it fills and no other node holds it back: 0 if overloaded, inf if it cannot fill."""
        return np.array([self._own_theta(node) for node in range(self.network.size)])

    def alone(self, node: int, theta: float) -> Floats:
        """Return the slopes at which a customer is worth only what it may bring to `node` (Parekh and Walrand)."""
        return np.log1p(math.expm1(theta) * self.visits[:, node])

    def pace(self, thetas: Floats) -> float:
        """Return how fast log(weight * worth) grows while no server works."""
        return float(-tilts_for(self._arrivals, -thetas[self._entries]).sum())

    def held_back(self, filled: Flags, thetas: Floats) -> Floats:
        """Return slopes that are `thetas` on the filled nodes, and elsewhere what a customer may bring to those.

        No node goes above its own slope, as it is then cheaper to store customers there and release them at once.
        """
        routing, caps = self.network.routing_matrix, np.expm1(np.minimum(np.where(filled, thetas, self.own), STEEPEST))
        fixed = filled
        for _ in range(20):  # Policy iteration, which as a rule ends in a round or two.
            self.check()
            worth, free = np.where(fixed, caps, 0.0), ~fixed
            inner = np.eye(int(free.sum())) - routing[free][:, free]
            worth[free] = np.linalg.solve(inner, routing[free] @ worth)
            before, fixed = fixed, filled | (routing @ worth > caps * (1 + 1e-9))
            if (before == fixed).all():
                break
        return np.log1p(np.clip(worth, 0, caps))

    def steepest(self, node: int) -> float:
        """Return a node's slope when slower nodes before it must store the customers that fill it."""
        own, filled = self.own[node], np.arange(self.network.size) == node
        if own == 0 or (self.alone(node, min(own, STEEPEST)) <= self.own * (1 + 1e-6))[~filled].all():
            return float(own)
        return _root(lambda theta: self._drift(self.held_back(filled, theta * filled), filled))

    def shared(self) -> float:
        """Return the slope of all nodes when they fill together, as shortest queues do."""
        everyone = np.ones(self.network.size, dtype=bool)
        return _root(lambda theta: self._drift(theta * everyone, everyone))

    def _own_theta(self, node: int) -> float:
        self.check()
        service, visits = Laws.of((self.network.services[node],)), self.visits[self._entries, node]
        returns = float(self.returns[node])

        def drift(theta: float) -> float:
            worth = math.expm1(theta)
            services = self.servers[node] * tilts_for(service, np.array([theta - math.log1p(worth * returns)]))[0]
            return -tilts_for(self._arrivals, -np.log1p(worth * visits)).sum() - services

        return _root(drift)

    def _drift(self, thetas: Floats, busy: Flags) -> float:
        """Return how fast log(weight * worth) grows when the `busy` nodes work, and those others that add to it."""
        tilts = tilts_for(self._services, thetas - np.log1p(self.network.routing_matrix @ np.expm1(thetas)))
        services = self.servers @ np.where(busy, tilts, np.minimum(tilts, 0))
        return self.pace(thetas) - float(services)


def _root(drift: Callable[[float], float]) -> float:
    """Return where a drift turns positive: 0 if it is so at once, inf if never. Bisection, on a logarithmic scale."""
    low, high = FLATTEST, STEEPEST
    if drift(low) >= 0:
        return 0.0
    if drift(high) <= 0:
        return math.inf
    while high > low * (1 + 1e-6):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if drift(middle) < 0 else (low, middle)
    return low
