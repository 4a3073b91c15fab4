"""A model's long-run mean rates, and the flows through its nodes in the fluid limit."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.errors import NoLongRunError
from rareq.model.deadline import DeadlineTandem
from rareq.model.distributions import Deterministic
from rareq.model.graph import reachable
from rareq.model.modulated import Model, blocking_links, joins_shortest, phases_of
from rareq.model.nodes import label
from rareq.model.structure import impatient_nodes, most_held, phase_law
from rareq.theory.blocking import least_gaps
from rareq.theory.fluid import outputs

CRITICAL = 1 - 1e-12
"""A load above this is 1 but for rounding."""


@dataclass(frozen=True, eq=False)
class Traffic:
    """Rates averaged over the phases. An overloaded node passes on only what it can serve, and no other loses any."""

    names: tuple[str, ...] | None
    arrivals: Floats  # Of customers, not of batches.
    services: Floats  # Of one server.
    routing: Floats
    capacity: Floats  # The most that each node can come to hold.
    servers: Floats  # Those that can be busy.
    inflows: Floats
    outflows: Floats
    is_exact: Flags  # The inflow is the true one: no loss, blocking, deadline or route by phase comes before it.
    is_impatient: Flags  # Those who wait there give up, so it has a long run at any load.
    is_blocked: Flags  # A full node can hold its customers back.
    blocker_loads: Floats  # For an unbounded node, a bound from below on its load, from the nodes that do so.

    @classmethod
    def of(cls, model: Model, phase: int) -> Self:
        """Return the traffic of the long run that follows `phase`."""
        law = phase_law(model, phase)
        shares, networks = law[law > 0], [n for n, share in zip(phases_of(model), law, strict=True) if share]
        arrivals, services = shares @ [n.customer_rates for n in networks], shares @ [n.service_rates for n in networks]
        routing, varies = networks[0].routing_matrix, np.zeros(model.size, dtype=bool)
        for network in networks[1:]:
            varies |= (network.routing_matrix != routing).any(axis=1)
        if varies.any():
            weights = shares[:, None] * [n.service_rates for n in networks] / services
            routing = np.sum([w[:, None] * n.routing_matrix for w, n in zip(weights, networks, strict=True)], axis=0)
        capacity = most_held(model, int(law.argmax()))
        servers = np.minimum(model.servers, np.maximum(capacity, 1))
        speeds = servers * services
        if joins_shortest(model):  # Long queues stay even, so each gets the share that it can serve.
            weights = np.isinf(speeds) if np.isinf(speeds).any() else speeds
            arrivals = arrivals[0] * weights / weights.sum()
        outflows = outputs(arrivals, routing, speeds, np.zeros(model.size, dtype=bool))
        edges, is_impatient = routing > 0, impatient_nodes(model) & (capacity > servers)
        is_blocked = np.asarray(blocking_links(model).any(axis=1))
        is_disturbed = varies | (np.isfinite(capacity) & (capacity > 0)) | is_impatient | is_blocked
        unsure = reachable(edges, np.asarray(edges[is_disturbed].any(axis=0)))
        is_exact = ~unsure & (not isinstance(model, DeadlineTandem))
        inflows = arrivals + outflows @ routing
        # A node that is just kept busy by constant times need not grow, as a random walk would.
        is_constant = np.array([isinstance(timing, Deterministic) for timing in networks[0].services])
        if any(isinstance(timing, Deterministic) for timing in networks[0].arrivals):
            is_exact &= ~(is_constant & np.isclose(inflows, speeds, rtol=1e-9, atol=0))
        blocker_loads = np.zeros(model.size)
        if is_blocked.any() and not varies.any():
            holds = np.isfinite(capacity) & ~is_impatient
            blocker_loads = inflows * least_gaps(networks, routing, servers, speeds, np.where(holds, capacity, np.inf))
            blocker_loads[np.isfinite(capacity)] = 0
        flows = inflows, outflows, is_exact, is_impatient, is_blocked, blocker_loads
        return cls(model.names, arrivals, services, routing, capacity, servers, *flows)

    @property
    def loads(self) -> Floats:
        """Each node's inflow over the most that it can pass on. With blocking, the true limit may be lower still."""
        return np.maximum(self.inflows / (self.servers * self.services), self.blocker_loads)

    @property
    def may_grow(self) -> Flags:
        """Mark the nodes that an overload would leave without a stationary law."""
        return np.isinf(self.capacity) & ~self.is_impatient

    @property
    def is_growing(self) -> Flags:
        """Mark the nodes whose count surely has no stationary law."""
        return (self.loads > CRITICAL) & self.may_grow & self.is_exact

    def endless_growth(self, nodes: Flags) -> NoLongRunError:
        """Return the error for a long-run question about these nodes, which are overloaded."""
        return NoLongRunError(
            f"There is no long run to ask about: {self.overload(nodes)}. Give it a capacity, or more servers."
        )

    def overload(self, nodes: Flags) -> str:
        """Return a clause that names the most loaded of these nodes, which are overloaded."""
        node = int(np.where(nodes, self.loads, -1).argmax())
        load, subject = self.loads[node], f"{label(self.names, node)} has no capacity and is overloaded"
        if self.is_blocked[node] and load <= CRITICAL:
            return f"{subject}, as it is blocked for so much of the time"
        if load == self.blocker_loads[node]:
            return f"{subject}: as it is blocked, its load is {'about ' * (not self.is_exact[node])}{load:.4g} or more"
        figure = f"{load:.4g}" if self.is_exact[node] else f"about {load:.3g}" if load > 1 else "over 1"
        return f"{subject}, with a load of {figure}"
