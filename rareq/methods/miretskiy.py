"""State-dependent schemes for the second buffer of a two-node tandem, from any start."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.job import Job
from rareq.errors import ModelError
from rareq.methods.base import Method
from rareq.methods.tabulated import MAX_ENTRIES, tabulated_job
from rareq.model import checks
from rareq.model.cycle import Cycle
from rareq.model.features import CAPACITIES, Features
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.run import Run
from rareq.theory.tandem import Tandem, linear_cost

SCHEMES = ("ld", "difficult", "easy", "tuned")
CLEAR_RATIO = 1.05
"""The mu_1 / mu_2 above which the second node is clearly the bottleneck. A rough boundary: from the empty network,
"difficult" has an exact relative variance of 8 at a ratio of 1.06, and of over 1,000 at 0.89."""
CLEAR_RATIO_LD = 1.5
"""Likewise for "ld", whose exact relative variance is infinite in a case at 1.06, and 1.3 in one at 1.57."""
SOFTNESS = 2
"""The mollification's epsilon, times the level. The authors give only limits, so it was chosen by exact variances.
At 0.25 the variance is infinite in heavy traffic."""
EXTENT_LEVELS, EXTENT_MARGIN = 3, 50
"""How far the first node is tabulated. A rule of thumb: paths that overflow seldom go farther, and those that do keep
the last row's tilt, which is still unbiased."""


@dataclass(frozen=True)
class Miretskiy(Method):
    """Follow the most likely path from the current state (Miretskiy, Scheinhardt and Mandjes 2009).

    Parameters
    ----------
    scheme : {"tuned", "ld", "difficult", "easy"}
        "ld" uses the large-deviations tilt of each state as it is. "difficult" blends it with two tilts that protect
        the empty second node and the empty network. "easy" does that with the one tilt of the start. "tuned" is
        "difficult" with thinner protection, which keeps the variance low when the first node is the bottleneck.
    """

    name: ClassVar[str] = "miretskiy"
    supports: ClassVar[Features] = frozenset({CAPACITIES})
    scheme: str = "tuned"

    def __post_init__(self) -> None:
        if not isinstance(self.scheme, str) or self.scheme not in SCHEMES:
            raise ModelError(
                f"scheme must be one of {', '.join(map(repr, SCHEMES))}, got {checks.shown(self.scheme)}."
                + checks.nearest(self.scheme, SCHEMES)
            )

    def why_not(self, overflow: Overflow) -> str | None:
        if second_buffer_tandem(overflow) is None:
            return (
                "it needs a stable two-node Jackson tandem with single servers and unbounded buffers, "
                "whose second node overflows before both are empty"
            )
        too_large = 3 * math.prod(count + 1 for count in _extent(cycle_of(overflow))) > MAX_ENTRIES
        return "its table would be too large at this level and start" if too_large else None

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        tandem, cycle = second_buffer_tandem(overflow), cycle_of(overflow)
        assert tandem is not None

        def tilt(states: Ints, phases: Ints) -> Floats:
            x, y = states.T / cycle.target.total
            u, v = tandem.likeliest_tilt(x, y) if self.scheme == "ld" else self._blend(tandem, cycle, x, y)
            return np.column_stack([tandem.arrival * u, tandem.first * v / u, tandem.second / v])

        job = tabulated_job(overflow, tilt, _extent(cycle), run)
        unsafe = tandem.first < (CLEAR_RATIO_LD if self.scheme == "ld" else CLEAR_RATIO) * tandem.second
        if unsafe and self.scheme != "tuned":
            warning = (
                f"The {self.scheme!r} scheme has heavy-tailed weights unless the second node is clearly the slower."
            )
            return replace(job, warnings=(warning,))
        return job

    def _blend(self, tandem: Tandem, cycle: Cycle, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the factors (u, v) of a mollified subsolution: a weighted geometric mean of three tilts.

        They are for the interior, the axis y = 0 and the origin. Tilt k has a weight in proportion to
        exp(-2 cost_k / softness), where cost_k is its term's decay rate, offset by a multiple of `margin`.
        """
        softness = margin = SOFTNESS / cycle.target.total
        # This factor, too, was chosen by exact variances. Without it a slower first node can give infinite variance,
        # and a far larger one leaves the states near the origin untilted.
        if tandem.first <= CLEAR_RATIO * tandem.second:
            lead = max(tandem.second - tandem.first, 0) / (tandem.first - tandem.arrival)
            margin *= math.log(math.sqrt(cycle.target.total) + cycle.target.total * lead)

        # The y at which the axis term is evaluated. At low levels the cap keeps it away from the overflow set, y = 1.
        line = np.full_like(y, 0 if self.scheme == "tuned" else min(margin / (2 * tandem.full_cost), 0.5))
        if self.scheme == "easy":
            u, v = (np.full_like(x, value) for value in _easy_tilt(tandem, cycle))
            axis_u, costs = u, [linear_cost(x, y, u, v), linear_cost(x, line, u, v), np.log(v) - margin]
        else:
            axis_u, axis_cost = tandem.likeliest_tilt(x, line)[0], tandem.decay_rate(x, line)
            if self.scheme == "difficult":
                u, v = tandem.likeliest_tilt(x, y)
                costs = [tandem.decay_rate(x, y), axis_cost, np.full_like(x, tandem.full_cost - margin)]
            else:
                u, v = tandem.direct_tilt(x, y)
                costs = [linear_cost(x, y, u, v) + margin / 2, axis_cost, np.full_like(x, tandem.full_cost)]
        weights = np.exp(2 * (np.min(costs, axis=0) - costs) / softness)
        inner, axis, _ = weights / weights.sum(axis=0)
        return u**inner * axis_u**axis, v**inner


def second_buffer_tandem(overflow: Overflow) -> Tandem | None:
    """Return the tandem's rates if the event is the one that these schemes, and their theory, are about."""
    cycle = cycle_of(overflow)
    fits = (
        cycle.target.in_level.tolist() == [False, True]
        and cycle.until_empty.all()
        and np.isinf(cycle.binding_capacity).all()
    )
    return Tandem.of(overflow.network) if fits else None


def _easy_tilt(tandem: Tandem, cycle: Cycle) -> tuple[float, float]:
    x, y = (cycle.start if cycle.start.any() else np.array([1, 0]))[:, None] / cycle.target.total
    if tandem.takes_detour(x, y)[0]:
        return tandem.first / tandem.arrival, tandem.second / tandem.arrival
    u, v = tandem.direct_tilt(x, y)
    return u[0], v[0]


def _extent(cycle: Cycle) -> list[int]:
    level = int(cycle.target.total)
    return [max(EXTENT_LEVELS * level, int(cycle.start[0]) + level) + EXTENT_MARGIN, level - 1]
