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
from rareq.model.graph import passages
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
        inflows = np.bincount(flows.source % (size + 1), flows.flow, size + 1)[:size].astype(float)
        return cls(flows, capacity, laws, inflows, log_full)

    @property
    def servers(self) -> Floats:
        """The servers that can be busy."""
        return np.minimum(self.flows.servers, self.capacity)

    @property
    def log_jumps(self) -> Floats:
        """log (t_j B_j): how often each node is jumped over."""
        return np.log(self.inflows, out=np.full(len(self.laws), -math.inf), where=self.inflows > 0) + self.log_full

    @property
    def move_rate(self) -> float:
        """The mean number of arrivals and services in a unit of time."""
        return self.flows.inflow + float(self.inflows @ -np.expm1(self.log_full))

    @property
    def routing(self) -> Floats:
        """The chances of going from one node to another."""
        size, flows = len(self.laws), self.flows
        matrix = np.zeros((size + 1, size + 1))
        matrix[flows.source, flows.destination] = flows.flow
        return matrix[:size, :size] / np.where(self.inflows > 0, self.inflows, 1)[:, None]

    def stays(self) -> Floats:
        """Return about how long a customer of the lowest priority stays at each node.

        It waits for a free server, which takes about a relaxation time of the queue, and in a buffer of m places at
        most the m ** 2 / 6 services in which a fair random walk reaches either end.
        """
        size, servers = len(self.laws), self.servers
        loads = self.flows.offered / servers
        room = np.subtract(self.capacity, servers, out=np.zeros(size), where=servers < self.capacity)
        waiting = np.minimum(services_to_forget(loads) * np.minimum(loads, 1), room**2 / 6)
        service = np.divide(self.flows.offered, self.inflows, out=np.zeros(size), where=self.inflows > 0)
        return service * (1 + waiting / servers)


@dataclass(frozen=True, eq=False)
class Ghosts:
    """The customers who have just jumped, and whose routes lead on to a `wanted` node. No other can be lost at one.

    A route does not depend on the counts. With h_k the chance that one from k meets a wanted node, 1 at those, and
    r_j = sum_k p_jk h_k, such ghosts leave j at the rate t_j B_j r_j. Until they meet one they are routed by
    p_jk h_k / r_j, which is Doob's h-transform.
    """

    network: JumpOver
    wanted: Flags
    steered: Floats  # p_jk h_k / r_j; a row of zeros where r_j is 0.
    log_rate: (
        float  # Of these ghosts, or of the jumps over wanted nodes if that is more. It is the unit of the next two.
    )
    origins: Floats  # The ghosts from each node.
    share: float  # The jumps over wanted nodes, whose rate bounds that of the losses there.

    @classmethod
    def of(cls, network: JumpOver, wanted: Flags) -> Self:
        routing, others, meets = network.routing, ~wanted, wanted.astype(float)
        inner = np.eye(others.sum()) - routing[others][:, others]
        # The transpose is dominant by columns, so elimination swaps no rows and a tiny chance keeps its digits.
        meets[others] = (routing[others] @ meets @ np.linalg.inv(inner.T)).clip(0, 1)
        onward = routing @ meets
        log_ghosts = network.log_jumps + np.log(onward, out=np.full(len(onward), -math.inf), where=onward > 0)
        log_bound = float(np.logaddexp.reduce(network.log_jumps[wanted]))
        log_rate = max(float(np.logaddexp.reduce(log_ghosts)), log_bound)
        steered = routing * meets / np.where(onward > 0, onward, 1)[:, None]
        return cls(network, wanted, steered, log_rate, np.exp(log_ghosts - log_rate), math.exp(log_bound - log_rate))

    def mean_time(self) -> float:
        """Return about how long one stays. It is lost on the way to a node as often as that is full."""
        admitted = -np.expm1(self.network.log_full)
        steered, free = self.steered * admitted, self.network.routing * admitted
        first_visits = passages(steered * ~self.wanted[:, None], self.origins @ steered)
        later_visits = passages(free, (first_visits * self.wanted) @ free)
        return float((first_visits + later_visits).clip(0) @ self.network.stays())
