"""The likeliest way to be late for a time T where no long service does it: a queue gathers, and is then served slowly.

Under a theta, a node's servers have the drift -kappa and serve at the rate r = d kappa / d theta. The queue gathers at
the node's own theta until it holds r T. If there is no room for that, it is then served at the theta whose r T fits.

A customer who has been there for a time a has the excess e = theta (k - r (T - a)) if k others are ahead of it. To the
second order, its log chance to be late is e - e ** 2 / (4 c (T - a)) - c (T - a), with c = kappa - theta r. Only those
who came before it matter, so from then on the arrivals need no tilt.
"""

from typing import NamedTuple, Self

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.theory.climbs import Climbs, Ways
from rareq.theory.filling import Filling, bisected

MOST_THETA = 6.0
"""Times with an upper bound may be too short under any theta."""


class Lateness(NamedTuple):
    """For each way, while the queue is served: theta over the leader's own, kappa and r; and the count at the start."""

    factors: Floats
    paces: Floats
    rates: Floats
    levels: Floats

    @classmethod
    def of(cls, filling: Filling, ways: Ways, leaders: Ints, time: float) -> Self:
        def rates_at(thetas: Floats) -> Floats:
            return (filling.service_paces(1.02 * thetas) - filling.service_paces(0.98 * thetas)) / (0.04 * thetas)

        room = np.maximum(np.minimum(filling.traffic.capacity, 1e9) - filling.servers + 1, 1)
        fitting = np.minimum(bisected(lambda thetas: rates_at(thetas) * time < room, len(room)), MOST_THETA)
        thetas = np.maximum(filling.own, fitting)
        rates = rates_at(thetas)[leaders]
        present = np.where(ways.nodes < 0, filling.offered.sum(), filling.servers[ways.nodes] + 1)
        most = ways.members @ np.minimum(filling.traffic.capacity, 1e9)
        levels = np.minimum(np.ceil(present + np.minimum(rates * time, room[leaders] - 1)), most)
        return cls((thetas / filling.own)[leaders], filling.service_paces(thetas)[leaders], rates, levels.clip(2, 1e9))

    def served(self, climbs: Climbs) -> Climbs:
        """Return the climbs to these levels with the service of the queue as their last stage."""
        thetas, offsets, ways = climbs.thetas.copy(), climbs.offsets.copy(), np.arange(len(self.levels))
        thetas[:, -1] = thetas[:, -2] * self.factors[:, None]
        offsets[:, -1] = offsets[:, -2] - (thetas[:, -1] - thetas[:, -2])[ways, climbs.leaders] * self.levels
        return climbs._replace(offsets=offsets, thetas=thetas)
