"""First guesses at buffer sizes, from a network's mean rates and each node taken by itself."""

import heapq
import math
from collections.abc import Callable

import numpy as np

from rareq.arrays import Floats
from rareq.model.customers import dispersions, mean_sizes
from rareq.model.distributions import variability_of
from rareq.model.modulated import Model, phases_of
from rareq.model.network import Network
from rareq.theory.entries import shared_entries
from rareq.theory.product_form import Flows, overload
from rareq.theory.traffic import Traffic

MOST_VARIABILITY = 1e9
"""Stands in for an infinite variance."""
LEAST_VARIABILITY = 0.25
"""Heavy-traffic theory gives a queue with constant times no tail at all, and is poor long before that. Buffers are
guessed to be at least this share of those for exponential times."""


def log_entry_bound(
    traffic: Traffic, nodes: tuple[int, ...], check: Callable[[], None]
) -> Callable[[int], float] | None:
    """Return, as a function of a level that `nodes` share, the log mean number of entries to it in a busy cycle.

    That is for the unbounded Jackson network with these rates, whose chance of overflow it bounds. Return None if that
    network is not stable, or nobody comes to the nodes.
    """
    if not (traffic.inflows[list(nodes)].any() and traffic.services.all() and (traffic.loads < 1).all()):
        return None
    network = Network(traffic.arrivals, traffic.services, traffic.routing, servers=traffic.servers)
    if overload(network):
        return None
    flows = Flows.of(network)
    return lambda level: shared_entries(flows, np.isin(flows.nodes, nodes), level, check).log_bound


def variabilities(model: Model, traffic: Traffic) -> Floats:
    """Return about (a + s) / 2 for each node, with the squared coefficients of variation of its input and its service.

    Counted as their excess over 1, the departures have d = (1 - load^2) a + load^2 s / sqrt(servers), a share p of them
    has p d, and merged flows have the mean by rate (Whitt 1983). With exponential times all results are exactly 1.
    """
    network, fed = phases_of(model)[0], traffic.inflows > 0
    outside, service = (
        np.array([min(variability_of(timing), MOST_VARIABILITY) - 1 for timing in timings])
        for timings in (network.arrivals, network.services)
    )
    # Seen over a long time, a stream of batches B has the variability a E B + Var B / E B.
    outside = outside * mean_sizes(model) + dispersions(model) - 1
    if not (outside.any() or service.any()):
        return np.ones(model.size)
    inflows, busy = np.where(fed, traffic.inflows, 1), np.minimum(traffic.loads, 1) ** 2
    weights = (traffic.outflows[:, None] * traffic.routing**2 / inflows).T
    known = traffic.arrivals * outside / inflows + weights @ (busy * service / np.sqrt(traffic.servers))
    inputs = np.linalg.solve(np.eye(model.size) - weights * (1 - busy), known)
    return np.maximum(1 + (inputs + service) / 2, LEAST_VARIABILITY)


def unavoidable_loss(traffic: Traffic) -> float:
    """Return the share of customers that overloaded nodes surely lose, however large the buffers are.

    It is the fluid loss of the nodes whose inflow is known. Losing a customer sooner may spare a node that it would
    have loaded, but only one that is overloaded in its turn, and the customer is lost all the same.
    """
    return float((traffic.inflows - traffic.outflows)[traffic.is_exact].clip(0).sum() / traffic.arrivals.sum())


class SeparateQueues:
    """The loss of a network if each node were an M/M/c/K queue fed at its fluid inflow.

    With other times of the variability v, a stable queue's law falls by load ** (1 / v) a place, as in heavy traffic.
    """

    def __init__(self, model: Model, traffic: Traffic) -> None:
        self._variabilities = np.where(traffic.loads < 1, variabilities(model, traffic), 1).tolist()
        self._offered = (traffic.inflows / traffic.services).tolist()
        self._shares = (traffic.inflows / traffic.arrivals.sum()).tolist()
        self._servers = traffic.servers.tolist()
        self._log_blocking = [[0.0] for _ in self._offered]

    def log_loss(self, node: int, capacity: int) -> float:
        """Return the logarithm of the node's losses for each arrival to the network, by Erlang's recursion."""
        if not self._offered[node]:
            return -math.inf
        known = self._log_blocking[node]
        while len(known) <= capacity:
            step = math.log(self._offered[node] / min(len(known), self._servers[node]))
            odds = known[-1] + (step / self._variabilities[node] if len(known) > self._servers[node] else step)
            known.append(odds - math.log1p(math.exp(odds)))
        return known[capacity] + math.log(self._shares[node])

    def log_gain(self, node: int, capacity: int) -> float:
        """Return the logarithm of the losses that one more place at the node would save."""
        now, then = self.log_loss(node, capacity), self.log_loss(node, capacity + 1)
        return now + math.log(-math.expm1(then - now)) if then < now else -math.inf

    def split(self, total: int) -> tuple[int, ...]:
        """Give each node one place, and each further place to the node where it saves most."""
        capacities = [1] * len(self._offered)
        queue = [(-self.log_gain(node, 1), 1, node) for node in range(len(capacities))]
        heapq.heapify(queue)
        for _ in range(total - len(capacities)):
            node = queue[0][2]
            capacities[node] += 1
            heapq.heapreplace(queue, (-self.log_gain(node, capacities[node]), capacities[node], node))
        return tuple(capacities)

    def log_total_loss(self, capacities: tuple[int, ...]) -> float:
        losses: Floats = np.array([self.log_loss(node, capacity) for node, capacity in enumerate(capacities)])
        return float(np.logaddexp.reduce(losses))
