"""What the guides of one network are made from: its twists, and a rough stationary law to weigh them by."""

import math
from collections.abc import Callable

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.methods.splitting.markov.importance import Term, log_product, log_sum
from rareq.model.cycle import Cycle
from rareq.model.moves import Moves
from rareq.theory.meanfield import MOST_FACTOR, SMALL_BUFFER, MeanField, ProductTilt
from rareq.theory.perron import LEAST
from rareq.theory.tilting import effective_inverse_loads, useful_servers

MOST_ENTRIES = 3_000_000
"""Rows times nodes squared: there can be a few pieces for each node."""
TYPICAL = 0.3
"""A node that is as loaded as the bottleneck holds up to about this part of the level."""


class MarginalApproximation:
    """A network with routing, within a set of phases, as seen on the way to a goal."""

    def __init__(
        self,
        moves: Moves,
        cycle: Cycle,
        within: Flags,
        check: Callable[[], None],
        *,
        regenerates: bool = False,
        small: bool = True,
    ) -> None:
        """A cycle ends empty, or else at home in the commonest state. Buffers count as unbounded unless `small`."""
        self.regenerates = regenerates
        self.cycle, self.within, self.size = cycle, within, len(cycle.start)
        servers = useful_servers(moves, cycle)
        self.field = MeanField(moves, within, servers, moves.capacity if small else np.full(self.size, math.inf), check)
        self.inverse_loads = effective_inverse_loads(self.field)

        typical = servers / self.field.inverse_loads()  # The offered load.
        level = cycle.target.ceilings.min()
        spans = np.minimum(servers, 4 * typical + level) + np.clip(TYPICAL * level, 2, 300)
        spans = np.where(cycle.binding_capacity <= max(SMALL_BUFFER, level), cycle.binding_capacity, spans)
        spans = np.minimum(spans, cycle.target.ceilings - 1)
        rows = max(
            spans.max(),
            servers[cycle.target.in_level].max(),
            moves.capacity[moves.capacity <= SMALL_BUFFER].max(initial=0),
        )
        self.counts = np.arange(int(min(rows, max(MOST_ENTRIES / self.size**2, SMALL_BUFFER), 100_000)) + 1)
        # The part of each node's servers that is busy once it holds one customer more.
        self.busy = np.minimum(self.counts + 1, servers[:, None]) / servers[:, None]
        self.costs = np.maximum(self.inverse_loads[:, None] * self.busy, 1 / MOST_FACTOR)  # law(n) / law(n + 1)
        law = np.where(self.counts <= spans[:, None], -self._log_products(self.costs), -math.inf)
        self.log_law = law - log_sum(law)[:, None]

    @staticmethod
    def _log_products(factors: Floats) -> Floats:
        logs = np.log(factors)
        return np.cumsum(logs, axis=1) - logs

    def log_means(self, factors: Floats) -> Floats:
        """Return, for each node, the logarithm of the stationary mean of its factor."""
        return log_sum(self.log_law + self._log_products(factors.take(self.counts, axis=1, mode="clip")))

    def log_tails(self) -> Floats:
        """Return a rough logarithm of each node's stationary chance to be at its own level, if it can be."""
        logs = np.full(self.size, -math.inf)
        for node in np.flatnonzero(self.cycle.target.in_level & np.isinf(self.cycle.binding_capacity)):
            logs[node] = -log_product(np.maximum(self.costs[node], 1), self.cycle.target.ceilings[node])
        return logs

    def factors(self, tilt: ProductTilt, filling: Flags, horizon: float = math.inf) -> Floats:
        """Return a twist's gains by node and count. Customers who would come later than `horizon` count for less."""
        # A node that fills is at the count before the gain, and one that runs down comes from the count after it.
        busy = np.where(filling[:, None], self.busy[:, np.maximum(self.counts - 1, 0)], self.busy)
        pressed = np.maximum(tilt.factors[:, None] * busy, 1)
        factors = np.where((filling | tilt.saturated)[:, None], pressed, tilt.factors[:, None])
        for node, profile in tilt.profiles.items():
            factors[node] = profile[np.minimum(self.counts, len(profile) - 1)]
        if horizon == math.inf:
            return factors
        service_rate = tilt.speeds * self.field.servers
        stays = (
            1 / tilt.speeds
            + np.minimum(1 / np.maximum(self.inverse_loads - 1, 0.1), self.cycle.binding_capacity) / service_rate
        )
        onward = tilt.routing * (tilt.factors - 1)
        onward *= (horizon / (horizon + stays) / np.maximum(onward.sum(axis=1), 1e-300))[:, None]
        onward[filling] = 0
        in_time = np.linalg.solve((1 + 1e-12) * np.eye(self.size) - onward, 1.0 * filling).clip(0, 1)
        wary = np.minimum(1 + (factors - 1) * in_time[:, None], np.maximum(self.costs, 1))
        return np.where(filling[:, None], factors, wary)

    def term(self, factors: Floats, tilt: ProductTilt, log_mean: float) -> Term:
        """Return the piece with these gains, and the twist's phase factors, whose stationary mean is given."""
        return Term(log_mean - self.log_means(factors).sum(), factors, spread(tilt, self.within))


def spread(tilt: ProductTilt, within: Flags) -> Floats:
    """Return a twist's factor for every phase, with next to nothing for those outside its set."""
    factors = np.full(len(within), LEAST)
    factors[within] = tilt.phases.vector
    return factors
