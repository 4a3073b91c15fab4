"""What the guides of one network are made from: its twists, and a rough stationary law to weigh them by."""

import math
from collections.abc import Callable

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.methods.guided.guide import Piece, log_product, log_sum
from rareq.model.moves import Moves
from rareq.model.overflow import Goal
from rareq.theory.meanfield import MOST_GAIN, SMALL_BUFFER, MeanField, Twist
from rareq.theory.perron import LEAST
from rareq.theory.twisting import own_decays, useful_servers

MOST_ENTRIES = 3_000_000
"""Rows times nodes squared: there can be a few pieces for each node."""
TYPICAL = 0.3
"""A node that is as loaded as the bottleneck holds up to about this part of the level."""


class Terrain:
    """A network with routing, within a set of phases, as seen on the way to a goal."""

    def __init__(
        self,
        moves: Moves,
        goal: Goal,
        within: Flags,
        check: Callable[[], None],
        *,
        ends_at_home: bool = False,
        small: bool = True,
    ) -> None:
        """A cycle ends empty, or else at home in the commonest state. Buffers count as unbounded unless `small`."""
        self.ends_at_home = ends_at_home
        self.goal, self.within, self.size = goal, within, len(goal.start)
        servers = useful_servers(moves, goal)
        self.field = MeanField(moves, within, servers, moves.room if small else np.full(self.size, math.inf), check)
        self.decays = own_decays(self.field)

        typical = servers / self.field.decays()  # The offered load.
        level = goal.ceilings.min()
        spans = np.minimum(servers, 4 * typical + level) + np.clip(TYPICAL * level, 2, 300)
        spans = np.where(goal.room <= max(SMALL_BUFFER, level), goal.room, spans)
        spans = np.minimum(spans, goal.ceilings - 1)
        rows = max(spans.max(), servers[goal.counted].max(), moves.room[moves.room <= SMALL_BUFFER].max(initial=0))
        self.counts = np.arange(int(min(rows, max(MOST_ENTRIES / self.size**2, SMALL_BUFFER), 100_000)) + 1)
        # The part of each node's servers that is busy once it holds one customer more.
        self.busy = np.minimum(self.counts + 1, servers[:, None]) / servers[:, None]
        self.costs = np.maximum(self.decays[:, None] * self.busy, 1 / MOST_GAIN)  # law(n) / law(n + 1)
        law = np.where(self.counts <= spans[:, None], -self._log_products(self.costs), -math.inf)
        self.log_law = law - log_sum(law)[:, None]

    @staticmethod
    def _log_products(gains: Floats) -> Floats:
        logs = np.log(gains)
        return np.cumsum(logs, axis=1) - logs

    def log_means(self, gains: Floats) -> Floats:
        """Return, for each node, the logarithm of the stationary mean of its factor."""
        return log_sum(self.log_law + self._log_products(gains.take(self.counts, axis=1, mode="clip")))

    def log_tails(self) -> Floats:
        """Return a rough logarithm of each node's stationary chance to be at its own level, if it can be."""
        logs = np.full(self.size, -math.inf)
        for node in np.flatnonzero(self.goal.counted & np.isinf(self.goal.room)):
            logs[node] = -log_product(np.maximum(self.costs[node], 1), self.goal.ceilings[node])
        return logs

    def gains(self, twist: Twist, pumped: Flags, horizon: float = math.inf) -> Floats:
        """Return a twist's gains by node and count. Customers who would come later than `horizon` count for less."""
        # A node that fills is at the count before the gain, and one that runs down comes from the count after it.
        busy = np.where(pumped[:, None], self.busy[:, np.maximum(self.counts - 1, 0)], self.busy)
        pressed = np.maximum(twist.gains[:, None] * busy, 1)
        gains = np.where((pumped | twist.saturated)[:, None], pressed, twist.gains[:, None])
        for node, profile in twist.profiles.items():
            gains[node] = profile[np.minimum(self.counts, len(profile) - 1)]
        if horizon == math.inf:
            return gains
        capacity = twist.speeds * self.field.servers
        stays = 1 / twist.speeds + np.minimum(1 / np.maximum(self.decays - 1, 0.1), self.goal.room) / capacity
        onward = twist.routing * (twist.gains - 1)
        onward *= (horizon / (horizon + stays) / np.maximum(onward.sum(axis=1), 1e-300))[:, None]
        onward[pumped] = 0
        in_time = np.linalg.solve((1 + 1e-12) * np.eye(self.size) - onward, 1.0 * pumped).clip(0, 1)
        wary = np.minimum(1 + (gains - 1) * in_time[:, None], np.maximum(self.costs, 1))
        return np.where(pumped[:, None], gains, wary)

    def piece(self, gains: Floats, twist: Twist, log_mean: float) -> Piece:
        """Return the piece with these gains, and the twist's phase factors, whose stationary mean is given."""
        return Piece(log_mean - self.log_means(gains).sum(), gains, spread(twist, self.within))


def spread(twist: Twist, within: Flags) -> Floats:
    """Return a twist's factor for every phase, with next to nothing for those outside its set."""
    factors = np.full(len(within), LEAST)
    factors[within] = twist.phases.vector
    return factors
