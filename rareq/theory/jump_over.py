"""The Jackson network in which a customer jumps over a full node, and is routed on from it as if served.

Its counts are independent, each with the law of an M/M/c/K queue at the throughput that the node has without losses.
A node with a capacity may be overloaded.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.model.network import Network
from rareq.model.nodes import capacities_of
from rareq.theory.product_form import Flows, require_table_fits, services_to_forget
from rareq.theory.stationary import CountLaw


@dataclass(frozen=True, eq=False)
class JumpOver:
    """Its stationary law and flows. Nodes are numbered as in `flows`, and self-loops are left out."""

    flows: Flows
    capacity: Floats
    laws: list[CountLaw]
    inflows: Floats  # t_j, those who jump included.
    log_full: Floats  # log B_j, where B_j is the chance that node j is full.

    @classmethod
    def of(cls, network: Network, check: Callable[[], None]) -> Self:
        """Return that of a network whose nodes without a capacity are stable."""
        flows = Flows.of(network)
        size, capacity = len(flows.nodes), capacities_of(network)[flows.nodes]
        laws, log_full, entries = [], np.full(size, -math.inf), 0
        for k, (node, places) in enumerate(zip(flows.nodes.tolist(), capacity.tolist(), strict=True)):
            check()
            laws.append(law := CountLaw.of(network, node, places if places < math.inf else 0))
            entries += len(law.log_head)
            require_table_fits(entries)
            if places < math.inf:
                log_full[k] = min(law.log_chances(capacity[[k]])[0], 0)
        inflows = np.bincount(flows.source % (size + 1), flows.flow, size + 1)[:size]
        return cls(flows, capacity, laws, inflows, log_full)

    @property
    def servers(self) -> Floats:
        """The servers that can be busy."""
        return np.minimum(self.flows.servers, self.capacity)

    @property
    def log_jumps(self) -> Floats:
        """log (t_j B_j): how often each node is jumped over."""
        return np.log(self.inflows, out=np.full(len(self.laws), -math.inf), where=self.inflows > 0) + self.log_full

    def log_jump_rate(self, nodes: Flags | slice = slice(None)) -> float:
        """Return the log rate of jumps over these nodes, which bounds what they lose in the real network."""
        return float(np.logaddexp.reduce(self.log_jumps[nodes], initial=-math.inf))

    @property
    def origin_chances(self) -> Floats:
        """Each node's share of the jumps."""
        weights = np.exp(self.log_jumps - self.log_jumps.max())
        return weights / weights.sum()

    @property
    def move_rate(self) -> float:
        """The mean number of arrivals and services in a unit of time."""
        return self.flows.inflow + float(self.inflows @ -np.expm1(self.log_full))

    def ghost_time(self) -> float:
        """Return about how long a customer of the lowest priority stays in the network after a jump.

        At each node it waits for a free server, which takes about a relaxation time of the queue, and in a buffer of m
        places at most the m ** 2 / 6 services in which a fair random walk reaches either end. It is lost on the way
        there at least as often as the node is full.
        """
        size, flows, servers = len(self.laws), self.flows, self.servers
        inside = (flows.source >= 0) & (flows.destination >= 0)
        source, destination = flows.source[inside], flows.destination[inside]
        onward = np.zeros((size, size))
        onward[destination, source] = flows.flow[inside] / self.inflows[source] * -np.expm1(self.log_full[destination])
        visits = np.linalg.solve(np.eye(size) - onward, onward @ self.origin_chances)
        loads = flows.offered / servers
        room = np.subtract(self.capacity, servers, out=np.zeros(size), where=servers < self.capacity)
        waiting = np.minimum(services_to_forget(loads) * np.minimum(loads, 1), room**2 / 6)
        service = np.divide(flows.offered, self.inflows, out=np.zeros(size), where=self.inflows > 0)
        return float(visits @ (service * (1 + waiting / servers)))
