"""The open queueing network."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, TypedDict

import numpy as np

from rareq.arrays import Floats, frozen
from rareq.errors import ModelError
from rareq.model import checks
from rareq.model.customers import (
    Batch,
    Behaviour,
    check_deadlock,
    checked_behaviour,
    defaults,
    given_keywords,
    mean_sizes,
)
from rareq.model.distributions import Timing, rate_of
from rareq.model.frames import unlabelled
from rareq.model.graph import among, edges_of, passages, reachable
from rareq.model.keywords import checked_keywords
from rareq.model.nodes import checked_counts, checked_names, label
from rareq.model.timings import as_timing

ROUNDING = 2.0**-52
"""A routing row that misses 1 by no more than this for each of its entries sums to 1."""


class NetworkOptions(TypedDict, total=False):
    """The type of `Network`'s keywords, which the constructors of common shapes take too."""

    servers: float | Iterable[float]
    capacities: float | Iterable[float | None] | None
    names: Iterable[str] | None
    abandonment: Any
    batches: Any
    blocking: bool
    total_capacity: float | None


@dataclass(frozen=True, init=False, repr=False)
class Network(Behaviour):
    """An open network of first-come, first-served queues.

    Parameters
    ----------
    arrivals : sequence
        For each node, the Poisson rate of outside arrivals (0 for none), or the distribution of the time between them.
    services : sequence
        For each node, the exponential rate of one server, or the distribution of the service time.
    routing : square matrix, optional
        `routing[i][j]` is the probability that a customer leaving i joins j. What a row lacks of 1 leaves the network.
        A pandas DataFrame is read by its labels, and its empty cells are 0.
    servers : int or sequence
        One number for all nodes, or one each. `math.inf` makes a pure delay.
    capacities : int or sequence, optional
        The most customers a node holds, those in service included; None is unbounded. A customer who finds a node
        full is lost, whether it comes from outside or, without `blocking`, from inside.
    names : sequence of str, optional
        Names that can stand for the nodes' indices.
    abandonment : rate, distribution or sequence, optional
        The rate at which each waiting customer gives up and leaves the network, or the distribution of its patience,
        which begins anew at each visit. None or 0 is never.
    batches : int, mapping or sequence, optional
        How many customers an outside arrival brings, as a number or as {size: probability}. `arrivals` stays the rate
        of batches. Those of a batch who find no room are lost, and the rest stay.
    blocking : bool
        Whether a served customer who finds its next node full stays on its server, and counts at that node, until
        there is room. The longest blocked goes first. Outside arrivals are still lost.
    total_capacity : int, optional
        A buffer that all nodes share: an outside arrival is lost if the network holds so many.

    Examples
    --------
    >>> Network(arrivals=[1, 0], services=[4, 5], routing=[[0, 1], [0.5, 0]]).loads
    array([0.5, 0.4])
    """

    arrivals: tuple[Timing, ...]
    services: tuple[Timing, ...]
    routing: tuple[tuple[float, ...], ...]
    servers: tuple[int | float, ...]
    capacities: tuple[int | None, ...]
    names: tuple[str, ...] | None
    abandonment: tuple[Timing, ...]
    batches: tuple[Batch, ...]
    blocking: bool
    total_capacity: int | None

    @checked_keywords
    def __init__(
        self,
        arrivals: Any,
        services: Any,
        routing: Any = None,
        *,
        servers: Any = 1,
        capacities: Any = None,
        names: Any = None,
        abandonment: Any = None,
        batches: Any = None,
        blocking: bool = False,
        total_capacity: Any = None,
    ) -> None:
        services = checks.sequence(services, "services")
        size = checks.node_count(services, "services")
        arrivals = checks.sequence(arrivals, "arrivals", length=size, each="node in services")
        names = checked_names(names, size)
        matrix = np.zeros((size, size)) if routing is None else _checked_routing(routing, size, names)
        self._assign(
            arrivals=tuple(as_timing(x, f"arrivals[{i}] at {label(names, i)}") for i, x in enumerate(arrivals)),
            services=tuple(as_timing(x, f"services[{i}] at {label(names, i)}") for i, x in enumerate(services)),
            routing=_as_tuples(matrix),
            routing_matrix=frozen(matrix),
            servers=checked_counts(servers, "servers", size, names, math.inf),
            capacities=checked_counts(capacities, "capacities", size, names, None),
            names=names,
        )
        self._assign(
            **checked_behaviour(
                self.arrivals,
                names,
                abandonment=abandonment,
                batches=batches,
                blocking=blocking,
                total_capacity=total_capacity,
            )
        )
        if blocking:
            check_deadlock(matrix > 0, self.capacities, names)
        for node in np.flatnonzero(~reachable(matrix.T > 0, self.exits > 0))[:1]:
            raise ModelError(
                f"routing lets no customer at {label(names, node)} ever leave the network. "
                "Make its row, or the row of a node it leads to, sum to less than 1."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of the first release lacks the later fields.
        self._assign(**defaults(len(state["services"])) | state)

    @cached_property
    def arrival_rates(self) -> Floats:
        """Outside arrivals per unit of time at each node. A batch is one arrival."""
        return frozen(np.array([rate_of(timing) for timing in self.arrivals]))

    @cached_property
    def customer_rates(self) -> Floats:
        """The customers that outside arrivals bring to each node per unit of time."""
        return frozen(self.arrival_rates * mean_sizes(self))

    @cached_property
    def service_rates(self) -> Floats:
        """Services per unit of time of one busy server at each node."""
        return frozen(np.array([rate_of(timing) for timing in self.services]))

    @cached_property
    def routing_matrix(self) -> Floats:
        """`routing` as an array."""
        return frozen(np.array(self.routing))

    @cached_property
    def exits(self) -> Floats:
        """The probability of leaving the network after service at each node."""
        lack = 1 - self.routing_matrix.sum(axis=1)
        return frozen(np.where(lack > _rounding(self.routing_matrix), lack, 0.0))

    @cached_property
    def throughputs(self) -> Floats:
        """Customers per unit of time through each node, from the traffic equations, which lose and block nobody."""
        routing, flows = self.routing_matrix, np.zeros(self.size)
        fed = reachable(routing > 0, self.arrival_rates > 0)
        flows[fed] = passages(among(routing, fed), self.customer_rates[fed])
        return frozen(flows)

    @cached_property
    def loads(self) -> Floats:
        """Each node's throughput over what its servers can do. At 1 or more the node is overloaded."""
        return loads_of(self.throughputs, self.service_rates, self.servers)

    def _options(self) -> dict[str, object]:
        """Return the keywords that differ from their defaults."""
        return {
            "servers": None if set(self.servers) == {1} else self.servers,
            "capacities": None if set(self.capacities) == {None} else self.capacities,
            "names": self.names,
            **given_keywords(self),
        }

    def __repr__(self) -> str:
        routing = self.routing if self.routing_matrix.any() else None
        return self._call("Network", arrivals=self.arrivals, services=self.services, routing=routing, **self._options())


def loads_of(throughputs: Floats, service_rates: Floats, servers: tuple[int | float, ...]) -> Floats:
    """Return throughput over service capacity: 0 where nobody comes, else inf where the servers are down."""
    loads = np.where(throughputs > 0, math.inf, 0.0)
    np.divide(throughputs / np.array(servers), service_rates, out=loads, where=service_rates > 0)
    return frozen(loads)


def _rounding(matrix: Floats) -> Floats:
    return 2 * ROUNDING * np.count_nonzero(matrix, axis=1)


def _checked_routing(routing: Any, size: int, names: tuple[str, ...] | None) -> Floats:
    matrix = checks.square_matrix(unlabelled(routing, "routing", size, names), "routing", size, "node")
    if matrix.min() < 0 or matrix.max() > 1 + ROUNDING:
        i, j = np.argwhere((matrix < 0) | (matrix > 1 + ROUNDING))[0]
        raise ModelError(
            f"routing[{i}][{j}] from {label(names, i)} to {label(names, j)} must be a probability "
            f"between 0 and 1, got {matrix[i, j]:g}."
        )
    for i in np.flatnonzero(matrix.sum(axis=1) > 1 + _rounding(matrix))[:1]:
        raise ModelError(
            f"routing[{i}], the row of {label(names, i)}, sums to {matrix[i].sum():.15g}. A row may sum to at most 1."
        )
    return matrix


def _as_tuples(matrix: Floats) -> tuple[tuple[float, ...], ...]:
    """Return rows whose zeros are one shared object, so that a large sparse network stays small."""
    sources, destinations = edges_of(matrix)
    bounds = np.searchsorted(sources, np.arange(len(matrix) + 1)).tolist()
    places, chances = destinations.tolist(), matrix[sources, destinations].tolist()
    rows = [(0.0,) * len(matrix)] * len(matrix)
    for i, (first, end) in enumerate(pairwise(bounds)):
        if first < end:
            entries = list(rows[i])
            for k in range(first, end):
                entries[places[k]] = chances[k]
            rows[i] = tuple(entries)
    return tuple(rows)
