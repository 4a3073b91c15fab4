"""The stationary law of a Jackson network with unbounded buffers, and the same network run backward in time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats, Ints, frozen
from rareq.errors import TooLargeError
from rareq.model.graph import among, edges_of, own_passages, passages
from rareq.model.moves import OUTSIDE
from rareq.model.network import Network
from rareq.model.nodes import label
from rareq.theory._convolution import add_head, fill_tails

NEGLIGIBLE = 45.0
"""A term that is exp(-45) times another cannot show in their sum."""
MAX_TABLE = 20_000_000
"""Entries in a table of weights; 160 MB."""
FEW_SERVERS = 64
"""Up to here a plain loop sums a node's weights sooner than NumPy, and they stay below exp(64) / (1 - load)."""
TERMS_AT_ONCE = 2**20
"""A few milliseconds' worth of a convolution, between two looks at the clock."""


class Marginal(NamedTuple):
    """One node's stationary weight f(k) of holding k customers, scaled so that f(0) = 1."""

    offered: float  # Throughput over the rate of one server.
    servers: float

    @property
    def load(self) -> float:
        return self.offered / self.servers

    def log_weights(self, length: int) -> Floats:
        """Return log f(k) for k below `length`."""
        require_table_fits(length)
        counts = np.arange(length, dtype=float)
        head = int(min(self.servers, length))
        # The geometric tail is a product, not a running sum, so that it stays accurate over a million counts.
        weights = counts * math.log(self.offered)
        if head > 1:
            log_factorials = np.cumsum(np.log(counts[1:head]))
            weights[1:head] -= log_factorials
            weights[head:] -= log_factorials[-1] + (counts[head:] - head + 1) * math.log(head)
        return weights

    def log_law(self, limit: float) -> Floats:
        """Return log f(k) for the counts below `limit` whose weight is not negligible."""
        spread = self.offered + math.sqrt(4 * NEGLIGIBLE * self.offered) + NEGLIGIBLE
        if spread > self.servers:
            spread = self.servers + (NEGLIGIBLE / -math.log(self.load) if self.load < 1 else math.inf)
        return self.log_weights(math.ceil(min(spread + 1, limit)))

    def log_total(self) -> float:
        """Return the logarithm of the sum of all weights. The node must be stable."""
        if self.servers == 1:
            return -math.log1p(-self.load)
        if self.servers <= FEW_SERVERS:
            total = 1 / (1 - self.load)  # Horner's rule, from the geometric tail down.
            for count in range(int(self.servers) - 1, 0, -1):
                total = 1 + total * self.offered / count
            return math.log(total)
        weights = self.log_law(self.servers)
        if len(weights) == self.servers:
            weights[-1] -= math.log1p(-self.load)
        return float(np.logaddexp.reduce(weights))


def require_table_fits(entries: float) -> None:
    if entries > MAX_TABLE:
        raise TooLargeError(
            f"The stationary law of this event needs a table of {entries:,.0f} entries, and the limit is "
            f"{MAX_TABLE:,}. Lower the level, or count fewer nodes toward it."
        )


@dataclass(frozen=True, eq=False)
class Flows:
    """The nodes of a network that customers reach, and the stationary flows between them, self-loops aside.

    Reversing time turns each flow round and leaves every node's rates and law as they are.
    """

    nodes: Ints  # Their indices in the network. All else is indexed by position in this list.
    marginals: list[Marginal]
    servers: Floats
    offered: Floats
    source: Ints
    destination: Ints
    flow: Floats
    inflow: float  # From outside.

    @classmethod
    def of(cls, network: Network) -> "Flows":
        nodes = np.flatnonzero(network.throughputs > 0)
        size, throughputs, routing = len(nodes), network.throughputs[nodes], network.routing_matrix
        matrix = np.zeros((size + 1, size + 1))
        np.multiply(throughputs[:, None], among(routing, network.throughputs > 0), out=matrix[:size, :size])
        matrix[:size, size], matrix[size, :size] = throughputs * network.exits[nodes], network.arrival_rates[nodes]
        np.fill_diagonal(matrix, 0)
        source, destination = edges_of(matrix)
        flow = matrix[source, destination]
        source[source == size] = destination[destination == size] = OUTSIDE
        servers, offered = np.array(network.servers, dtype=float)[nodes], throughputs / network.service_rates[nodes]
        marginals = list(map(Marginal, offered.tolist(), servers.tolist()))
        return cls(nodes, marginals, servers, offered, source, destination, flow, float(matrix[size].sum()))

    def server_rates(self, origin: Ints) -> Floats:
        """Return the rate at which one server of each flow's `origin`, or the outside, sends customers along it."""
        return self.flow / np.append(self.offered, 1.0)[origin]

    def return_chances(self, targets: Flags) -> Floats:
        """Return, for each set of nodes, the chance that a customer who leaves it comes back, in either direction.

        There is either one set, or each is a single node. The outside is the last column.
        """
        size = len(self.nodes)
        if targets[:, :size].all():
            return np.zeros(1)
        flows = np.zeros((size + 1, size + 1))
        flows[self.source, self.destination] = self.flow
        routing = flows[:size, :size] / flows[:size].sum(axis=1, keepdims=True)
        if len(targets) > 1:
            return 1 - 1 / own_passages(routing)[targets.argmax(axis=1)]
        inside, leaving = targets[0, :size], flows[targets[0]][:, ~targets[0]].sum(axis=0)
        others = routing[~inside]
        returns = passages(others[:, ~inside], leaving[:-1]) @ others[:, inside].sum(axis=1)
        return np.array([returns / leaving.sum()])

    def log_chance(self, state: Ints) -> float:
        """Return the logarithm of the stationary probability of a state of the whole network."""
        counts = state[self.nodes].tolist()
        if sum(counts) < state.sum():
            return -math.inf
        return sum(m.log_weights(k + 1)[k] - m.log_total() for m, k in zip(self.marginals, counts, strict=True))

    def log_cycle_time(self) -> float:
        """Return the logarithm of the mean time from one emptying of the network to the next."""
        return sum(marginal.log_total() for marginal in self.marginals) - math.log(self.inflow)


def overload(network: Network, nodes: np.ndarray | None = None) -> str | None:
    """Return a clause that names the most overloaded of the `nodes` (a mask; all by default), or None if none is."""
    loads = network.loads if nodes is None else np.where(nodes, network.loads, 0)
    worst = int(loads.argmax())
    if loads[worst] < 1 - 1e-12:
        return None
    return f"{label(network.names, worst)} is overloaded, with a load of {loads[worst]:.4g} where below 1 is stable"


def visits(network: Network) -> Floats:
    """Return the mean number of services that a customer at each node will have there."""
    if "_visits" not in vars(network):
        vars(network)["_visits"] = frozen(own_passages(network.routing_matrix))
    return vars(network)["_visits"]


def services_to_forget(loads: Floats) -> Floats:
    """Return the services in a relaxation time of the M/M/1 queue, whose spectral gap is mu (1 - sqrt(load)) ** 2."""
    return 1 / np.maximum((1 - np.sqrt(loads)) ** 2, 1e-30)


def relaxation_times(network: Network) -> Floats:
    """Return about how long each node of a stable network takes to forget its count; 0 for one that nobody reaches."""
    services = services_to_forget(network.loads)
    times = visits(network) * (services / np.array(network.servers) + 1) / network.service_rates
    return np.where(network.throughputs > 0, times, 0)


class Convolution(NamedTuple):
    """Buzen's (1973) table: the weight G(k, m) of nodes 0 to k holding m customers together.

    Past a head of counts that leave a server idle, a node's weights are geometric, so its share of the table is a
    running sum. `log_tails[k, m]` is the logarithm of the sum over j <= m of G(k - 1, j) / load(k) ** j.
    """

    log_sums: Floats
    log_tails: Floats
    heads: list[Floats]
    has_tail: list[bool]

    @classmethod
    def of(cls, marginals: list[Marginal], length: int, check: Callable[[], None]) -> "Convolution":
        """Build the table for m below `length`. The nodes must be in order of falling load."""
        require_table_fits(len(marginals) * length)
        table = cls(np.empty((len(marginals), length)), np.zeros((len(marginals), length)), [np.zeros(1)], [False])
        table.log_sums[0] = marginals[0].log_weights(length)
        for k, marginal in enumerate(marginals[1:], 1):
            check()
            table._add(k, marginal, check)
        return table

    def _add(self, k: int, marginal: Marginal, check: Callable[[], None]) -> None:
        before, sums = self.log_sums[k - 1], self.log_sums[k]
        length = len(before)
        head, has_tail = int(min(marginal.servers - 1, length)), marginal.servers <= length
        weights = marginal.log_weights(min(head + 1, length))
        if head:
            # The terms of the last sum are log-concave and reach farthest, so what is negligible there is everywhere.
            terms = weights + before[::-1][: len(weights)]
            useful = int(np.flatnonzero(terms > terms.max() - NEGLIGIBLE)[-1]) + 1
            if useful <= head:
                head, has_tail = useful, False
        sums[:] = -math.inf
        if has_tail:
            log_load = math.log(marginal.load)
            fill_tails(self.log_tails[k], before, log_load)
            sums[head:] = weights[head] + np.arange(length - head) * log_load + self.log_tails[k, : length - head]
        if head:
            step = TERMS_AT_ONCE // head + 1
            for start in range(0, length, step):
                check()
                add_head(sums, before, weights[:head], start, min(start + step, length))
        self.heads.append(weights[:head])
        self.has_tail.append(has_tail)
