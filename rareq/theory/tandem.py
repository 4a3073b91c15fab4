"""Large deviations of the second buffer in a two-node tandem (Miretskiy, Scheinhardt and Mandjes 2009).

A state (x, y) is scaled by the level. A tilt (u, v) has the factor z = u at the first node and v at the second, so it
turns the rates into arrival * u, first * v / u and second / v. A cost is a decay rate: -log(probability) / level.
"""

import math
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.model.features import JACKSON, PHASES, has_only
from rareq.model.modulated import Model, phases_of

GRID = 8_192
"""Values of u between which `direct_tilt` interpolates. The number is generous rather than tuned: v is computed from u,
so a coarser grid would still keep the total rate, and only turn the drift a little.
"""


def is_tandem(model: Model) -> bool:
    """Tell whether the model is Markov and, in every phase, its customers pass through all nodes in order."""
    in_order = np.eye(model.size, k=1)
    return has_only(model, JACKSON | {PHASES}) and all(
        not n.arrival_rates[1:].any() and (n.routing_matrix == in_order).all() for n in phases_of(model)
    )


class Tandem(NamedTuple):
    """The three rates of a stable tandem."""

    arrival: float
    first: float
    second: float

    @classmethod
    def of(cls, model: Model) -> "Tandem | None":
        """Return the rates if the model is a stable two-node Jackson tandem with single servers, else None."""
        if model.size != 2 or len(phases_of(model)) > 1 or set(model.servers) != {1} or not is_tandem(model):
            return None
        network = phases_of(model)[0]
        rates = cls(float(network.arrival_rates[0]), *network.service_rates.tolist())
        return rates if 0 < rates.arrival < min(rates.first, rates.second) else None

    @property
    def full_cost(self) -> float:
        """The decay rate from the empty network."""
        return math.log(self.second / self.arrival)

    @property
    def corner(self) -> float:
        """The first queue that, draining as fast as it can, just fills the second."""
        return abs(self.first - self.second) / (max(self.first, self.second) - self.arrival)

    def climbing_tilt(self) -> tuple[float, float]:
        """Return the tilt that fills the second node while the first stays short (Kroese and Nicola 2002)."""
        arrival, first, second = self
        if second <= first:
            return second / arrival, second / arrival
        # The first queue has no drift and the total rate is kept if ratio = 1 / v solves 2
        # sqrt(arrival * first / ratio) + second * ratio = arrival + first + second. A second, spurious root lies above
        # this bracket.
        low, high = 4 * arrival * first / sum(self) ** 2, (arrival * first / second**2) ** (1 / 3)
        for _ in range(64):  # Enough halvings to exhaust a double's digits.
            ratio = math.sqrt(low * high)
            if 2 * math.sqrt(arrival * first / ratio) + second * ratio > sum(self):
                low = ratio
            else:
                high = ratio
        return math.sqrt(first / (arrival * ratio)), 1 / ratio

    def direct_tilt(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the tilt that keeps the total rate and whose drift points closest to (0, 1)."""
        grid = np.geomspace(self.climbing_tilt()[0], 1, GRID)
        transfers = self.first * self._partner(grid) / grid
        draining, filling = transfers - self.arrival * grid, transfers - self.second / self._partner(grid)
        u = np.interp(x / (x + 1 - y), draining / (draining + filling), grid)
        return u, self._partner(u)

    def _partner(self, u: Floats) -> Floats:
        """Return the larger root v of arrival * u + first * v / u + second / v = arrival + first + second."""
        services = self.first + self.second - self.arrival * (u - 1)
        root = np.sqrt(np.maximum(services**2 - 4 * self.first * self.second / u, 0))
        return u * (services + root) / (2 * self.first)

    def direct_cost(self, x: Floats, y: Floats) -> Floats:
        return linear_cost(x, y, *self.direct_tilt(x, y))

    def detour_cost(self, x: Floats) -> Floats:
        """Return the cost of emptying the second node, filling the first to the corner, and pouring it across."""
        return self.full_cost - x * math.log(self.first / self.arrival)

    def takes_detour(self, x: Floats, y: Floats) -> Flags:
        return (self.first < self.second) & (x < self.corner) & (self.detour_cost(x) <= self.direct_cost(x, y))

    def decay_rate(self, x: Floats, y: Floats) -> Floats:
        return np.where(self.takes_detour(x, y), self.detour_cost(x), self.direct_cost(x, y))

    def likeliest_tilt(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the tilt under which the most likely path from (x, y) is the typical one."""
        detour, (u, v) = self.takes_detour(x, y), self.direct_tilt(x, y)
        return np.where(detour, self.first / self.arrival, u), np.where(detour, 1, v)

    def path(self, x: float, y: float) -> list[tuple[float, float]]:
        """Return the corners of the most likely path from (x, y) to y = 1."""
        if self.takes_detour(np.array(x), np.array(y)):
            axis = x + y * (self.first - self.arrival) / (self.second - self.arrival)
            return [(x, y), (axis, 0), (self.corner, 0), (0, 1)]
        if x * self.corner >= 1 - y:
            return [(x, y), (x - (1 - y) / self.corner, 1)]
        if self.second < self.first and x <= self.corner * (1 - y):
            return [(x, y), (0, y + x / self.corner), (0, 1)]
        return [(x, y), (0, 1)]


def linear_cost(x: Floats, y: Floats, u: Floats, v: Floats) -> Floats:
    """Return minus the logarithm of the likelihood ratio of any path from (x, y) to (0, 1) under one tilt."""
    return (1 - y) * np.log(v) - x * np.log(u)
