"""First guesses at buffer sizes, from a network's mean rates and each node taken by itself."""

import heapq
import math

import numpy as np

from rareq.arrays import Floats
from rareq.theory.traffic import Traffic


def unavoidable_loss(traffic: Traffic) -> float:
    """Return the share of customers that overloaded nodes surely lose, however large the buffers are.

    It is the fluid loss of the nodes whose inflow is known. Losing a customer sooner may spare a node that it would
    have loaded, but only one that is overloaded in its turn, and the customer is lost all the same.
    """
    return float((traffic.inflows - traffic.outflows)[traffic.is_exact].clip(0).sum() / traffic.arrivals.sum())


class SeparateQueues:
    """The loss of a network if each node were an M/M/c/K queue fed at its fluid inflow."""

    def __init__(self, traffic: Traffic) -> None:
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
