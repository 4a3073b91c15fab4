"""How blocking changes the cost of filling a node: it serves more slowly, and customers downstream count toward it.

Take a sender that always has customers waiting, and one node that it sends them to. Those who are at that node, or
blocked by it, are a birth-death chain. Weigh each departure from the sender by exp(-theta). The Perron root is then
the sender's drift, and the slope of the log Perron vector is the theta of a customer downstream. That is exact for two
exponential nodes. Otherwise the buffer is scaled by the times' variability, and the node is slowed by its own blocking.
"""

import numpy as np

from rareq.arrays import Floats
from rareq.model.distributions import variability_of
from rareq.model.modulated import Model, blocking_links, phases_of
from rareq.theory.blocking import pair_states
from rareq.theory.traffic import Traffic

THETAS = np.geomspace(0.03, 6, 8)
"""Between these, the results are interpolated."""
PLACES, SENDERS = 28, 8
"""The chain has a node's last so many places, and at most so many servers to block, which do the work of all."""
PASSED_BACK = 0.6
"""The node downstream is often idle, so it is blocked less than if it were always at work: its speed has this power."""


class Holdups:
    """The links on which a customer can be blocked. They form no loop."""

    def __init__(self, model: Model, traffic: Traffic) -> None:
        self._traffic, self._laws = traffic, phases_of(model)[0].services
        links = blocking_links(model) & (traffic.routing > 0) & (traffic.capacity > 0) & ~np.eye(model.size, dtype=bool)
        self._links = np.argwhere(links).tolist()
        if self._links:
            behind = (np.linalg.inv(np.eye(len(links)) - links * traffic.routing / 2) > 0).sum(axis=1)
            self._links.sort(key=lambda link: behind[link[0]])  # Downstream first.
        self._speeds, self._parts = np.ones((len(links), len(THETAS))), []
        for sender, node in self._links:
            speeds, parts = self._chain(sender, node)
            self._speeds[sender] *= speeds
            self._parts.append(parts)

    def speeds(self, thetas: Floats) -> Floats:
        """Return what is left of the drift of each node's services, when it alone fills at its theta."""
        speeds = np.ones(len(thetas))
        for sender, _ in self._links:
            speeds[sender] = np.interp(thetas[sender], THETAS, self._speeds[sender])
        return speeds

    def downstream(self, thetas: Floats) -> Floats:
        """Return, by row, the part of a node's theta that a customer has at each node."""
        parts = np.eye(len(thetas))
        for (sender, node), table in zip(self._links[::-1], self._parts[::-1], strict=True):
            passed = parts[:, sender] * np.interp(thetas * parts[:, sender], THETAS, table)
            parts[:, node] = np.maximum(parts[:, node], passed)
        return parts

    def _chain(self, sender: int, node: int) -> tuple[Floats, Floats]:
        """Return, for each of `THETAS`, the drift over that without blocking, and the theta downstream over it."""
        traffic, losses = self._traffic, np.exp(-THETAS)[:, None]
        # Where times vary less, a buffer goes further.
        variability = (variability_of(self._laws[sender]) + variability_of(self._laws[node])) / 2
        buffer = (traffic.capacity[node] - traffic.servers[node] + 1) / np.clip(variability, 0.2, 5)
        places = traffic.servers[node] + max(np.round(buffer) - 1, 0)
        share, senders = traffic.routing[sender, node], min(traffic.servers[sender], SENDERS)
        unblocked, busy = pair_states(senders, traffic.servers[node], places, min(places, PLACES))
        # Rates are in units of the sender's, with all its servers at work.
        unit = min(traffic.servers[sender], 1e6) * traffic.services[sender]
        working, has_room = unblocked / senders, unblocked[1:] == senders
        others = max(traffic.inflows[node] - share * traffic.outflows[sender], 0) / unit * has_room
        serving = traffic.services[node] * self._speeds[node, 0] ** PASSED_BACK / unit
        births = share * working[:-1]
        deaths = np.clip(serving * busy[1:], 1e-6, 1e6)
        ups, downs = births * np.where(has_room, losses, 1) + others, deaths * np.where(has_room, 1, losses)

        matrices, k = np.zeros((len(THETAS), len(busy), len(busy))), np.arange(len(busy))
        matrices[:, k, k] = (1 - share) * working * (losses - 1) - np.append(births + others, 0) - np.append(0, deaths)
        matrices[:, k[1:], k[:-1]] = np.sqrt(ups * downs)  # The symmetric form has the same roots.
        roots, vectors = np.linalg.eigh(matrices)
        law = vectors[:, :, -1] ** 2 + 1e-100
        slopes = np.log((law[:, 1:] * downs * has_room).sum(axis=1) / (law[:, :-1] * ups * has_room).sum(axis=1)) / 2
        return np.clip(roots[:, -1] / np.expm1(-THETAS), 1e-6, 1), np.clip(slopes / THETAS, 0, 1)
