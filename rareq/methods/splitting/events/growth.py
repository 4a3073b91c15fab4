"""The exponential tilts under which a network of general queues builds up at least cost.

Take the importance function g(x) = exp(theta @ x), with theta = 0 outside the network. Clock k, whose time has the
moment generating function M_k, gets the tilt u_k that solves log M_k(u_k) = -log E exp(theta_to - theta_from), for the
move that it causes. Each M_k(u_k) in the likelihood ratio then cancels the mean jump of g, and log(weight * g) is left
with the drift -sum_k u_k, over the running clocks. A node fills most cheaply at the positive theta with no drift.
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
"""The bracket for theta. It leaves out the trivial root at 0, and exp(theta)^2 still fits a double at its top."""


class Growth:
    """The exponents theta = log z of one network. `level` is about how many customers a node must hold."""

    def __init__(self, network: Network, level: float, check: Callable[[], None]) -> None:
        self.network, self.check = network, check
        self._entries = np.flatnonzero(network.arrival_rates).tolist() or [0]
        self._arrivals = Laws.of(tuple(network.arrivals[node] for node in self._entries))
        self._services = Laws.of(network.services)
        # A node of very many servers climbs from its offered load to the level, so take the midpoint as the number
        # that are busy. One more than the offered load keeps it stable.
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
        """Each node's theta when it fills and no other node holds it back: 0 if overloaded, inf if it cannot fill."""
        return np.array([self._own_theta(node) for node in range(self.network.size)])

    def alone(self, node: int, theta: float) -> Floats:
        """Return Parekh and Walrand's (1989) tilt for `node`: z[i] = 1 + (exp(theta) - 1) * visits[i, node]."""
        return np.log1p(math.expm1(theta) * self.visits[:, node])

    def pace(self, thetas: Floats) -> float:
        """Return the drift of log(weight * g) while no server works: -sum_k u_k over the arrival clocks."""
        return float(-tilts_for(self._arrivals, -thetas[self._entries]).sum())

    def held_back(self, filled: Flags, thetas: Floats) -> Floats:
        """Return `thetas` on the filled nodes, and elsewhere log z, where z[i] = min(exp(own[i]), (P z)[i]).

        P is the routing matrix, and z = 1 outside. The cap is the cost of building a backlog at i, to be released
        later.
        """
        routing, caps = self.network.routing_matrix, np.expm1(np.minimum(np.where(filled, thetas, self.own), STEEPEST))
        fixed = filled
        for _ in range(20):  # Policy iteration, which as a rule ends in a round or two: 20 is only a guard.
            self.check()
            excess, free = np.where(fixed, caps, 0.0), ~fixed  # z - 1
            inner = np.eye(int(free.sum())) - routing[free][:, free]
            excess[free] = np.linalg.solve(inner, routing[free] @ excess)
            before, fixed = fixed, filled | (routing @ excess > caps * (1 + 1e-9))
            if (before == fixed).all():
                break
        return np.log1p(np.clip(excess, 0, caps))

    def steepest(self, node: int) -> float:
        """Return a node's theta when slower nodes upstream must first build the backlog that fills it."""
        own, filled = self.own[node], np.arange(self.network.size) == node
        if own == 0 or (self.alone(node, min(own, STEEPEST)) <= self.own * (1 + 1e-6))[~filled].all():
            return float(own)
        return _root(lambda theta: self._drift(self.held_back(filled, theta * filled), filled))

    def shared(self) -> float:
        """Return the common theta of all nodes when they fill together, as shortest queues do."""
        everyone = np.ones(self.network.size, dtype=bool)
        return _root(lambda theta: self._drift(theta * everyone, everyone))

    def _own_theta(self, node: int) -> float:
        self.check()
        service, visits = Laws.of((self.network.services[node],)), self.visits[self._entries, node]
        returns = float(self.returns[node])

        def drift(theta: float) -> float:
            excess = math.expm1(theta)
            services = self.servers[node] * tilts_for(service, np.array([theta - math.log1p(excess * returns)]))[0]
            return -tilts_for(self._arrivals, -np.log1p(excess * visits)).sum() - services

        return _root(drift)

    def _drift(self, thetas: Floats, busy: Flags) -> float:
        """Return the drift of log(weight * g) when the `busy` nodes work, and any others that would raise it."""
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
    while high > low * (1 + 1e-6):  # This changes g by 0.1% where theta * level is 1,000.
        middle = math.sqrt(low * high)
        low, high = (middle, high) if drift(middle) < 0 else (low, middle)
    return low
