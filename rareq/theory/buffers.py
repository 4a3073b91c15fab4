"""First guesses at buffer sizes, from a network's mean rates and each node taken by itself."""

import heapq
import math

import numpy as np

from rareq.arrays import Floats
from rareq.model.modulated import Model, joins_shortest, phases_of, switching_of
from rareq.model.network import Network
from rareq.model.topologies import ShortestQueue
from rareq.theory.fluid import outputs


def averaged(model: Model) -> Network:
    """Return the unbounded network with exponential times whose rates are the model's long-run means."""
    networks, switching = phases_of(model), switching_of(model)
    equations = np.vstack(
        [(switching - np.diag(switching.sum(axis=1))).T / (switching.max() or 1), np.ones(len(networks))]
    )
    shares = np.maximum(np.linalg.lstsq(equations, np.eye(len(networks) + 1)[-1], rcond=None)[0], 1e-12)
    arrivals, services = shares @ [n.arrival_rates for n in networks], shares @ [n.service_rates for n in networks]
    flows = sum(share * n.service_rates[:, None] * n.routing_matrix for share, n in zip(shares, networks, strict=True))
    kind = ShortestQueue if joins_shortest(model) else Network
    routing = networks[0].routing_matrix if len(networks) == 1 else flows / services[:, None] * (1 - 1e-12)
    return kind(arrivals, services, routing, servers=model.servers, names=model.names)


def unavoidable_loss(network: Network) -> float:
    """Return the share of customers that overloaded nodes lose however large their buffers are."""
    inflow, speeds = network.arrival_rates.sum(), network.service_rates * np.array(network.servers)
    if joins_shortest(network):
        return float(max(1 - speeds.sum() / inflow, 0))
    served = outputs(network.arrival_rates, network.routing_matrix, speeds, np.zeros(network.size, dtype=bool))
    return float(max(1 - served @ network.exits / inflow, 0))


class SeparateQueues:
    """The loss of a network if each node were an M/M/c/K queue fed at its throughput."""

    def __init__(self, network: Network) -> None:
        self._offered = (network.throughputs / network.service_rates).tolist()
        self._shares = (network.throughputs / network.arrival_rates.sum()).tolist()
        self._servers = network.servers
        self._log_blocking = [[0.0] for _ in range(network.size)]

    def log_loss(self, node: int, capacity: int) -> float:
        """Return the logarithm of the node's losses for each arrival to the network, by Erlang's recursion."""
        if not self._offered[node]:
            return -math.inf
        known = self._log_blocking[node]
        while len(known) <= capacity:
            odds = known[-1] + math.log(self._offered[node] / min(len(known), self._servers[node]))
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
