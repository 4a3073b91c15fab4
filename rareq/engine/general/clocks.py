"""Tilted laws for the clocks that are *open*: a guide sees what is left of them, and a copy never draws that afresh.

A time is drawn in two steps: a band of its quantiles with a tilted chance, and then a quantile
in that band, uniformly. The likelihood ratio is that of the band, so it is exact for any law.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.aliases import packed_aliases
from rareq.model.distributions import Timing, rate_of
from rareq.model.quantiles import chance_exceeded, time_exceeded

HIDDEN, UNTILTED = -1, -2
_RUNGS = np.concatenate([np.arange(2.33, 30, 1 / 3), np.arange(30, 100)])
EDGES = np.concatenate([[1], 1 - 2 ** -np.arange(12, 2.5, -0.5), np.linspace(0.85, 0.25, 24), 2**-_RUNGS, [0]])
"""The chances of exceeding the ends of the bands. In a light tail, u * time changes by about a quarter over one."""
WIDTHS, MIDDLES = -np.diff(EDGES), (EDGES[1:] + EDGES[:-1]) / 2
LEAST_FACTOR = 0.02
"""No tilt makes a time rarer than this. The last gap of a climb, or one that another stream makes up for, may be of any
length, and would otherwise weigh so much that the variance is infinite."""
GRADES = 16
"""A tilt u adds about flow * (u * mean) ** 2 to the variance of the log weight in a unit of time. It is rounded to
about one part in this many of the u that would add as much as the strongest beside it. Few tables then serve, and the
clocks that matter least are not tilted at all."""


class ClockTilts(NamedTuple):
    firsts: Ints  # By tilt and source, where its bands begin; or `HIDDEN` or `UNTILTED`.
    slots: np.ndarray
    log_ratios: Floats
    cumulants: Floats  # By tilt and source, log E exp(u * time).

    @classmethod
    def exponential(cls, timings: list[Timing], tilts: Floats, horizons: Floats, flows: Floats) -> Self:
        """Open each source that has a tilt u other than 0, and weigh its times by exp(u * min(time, horizon)).

        `flows` tells how often each source rings.
        """
        is_open = tilts.any(axis=0)
        firsts, cumulants = np.tile(np.where(is_open, UNTILTED, HIDDEN), (len(tilts), 1)), np.zeros(tilts.shape)
        tables, kinds = [np.zeros((0, len(WIDTHS)))], dict[tuple[Timing, float], list[int]]()
        spreads = np.ones(tilts.shape[1])
        for source in np.flatnonzero(is_open).tolist():
            kinds.setdefault((timings[source], horizons[source]), []).append(source)
            spreads[source] = math.sqrt(max(flows[source], 1e-100)) / (rate_of(timings[source]) or 1)
        steps = np.ldexp(0.5 / GRADES, np.frexp(np.abs(tilts * spreads).max(axis=1, keepdims=True) / spreads)[1])
        tilts = np.round(tilts / steps) * steps
        for (timing, horizon), sources in kinds.items():
            rows, columns = np.nonzero(tilts[:, sources])
            places = rows, np.array(sources)[columns]
            distinct, numbers = np.unique(tilts[places], return_inverse=True)
            exponents = distinct[:, None] * np.minimum(time_exceeded(timing, MIDDLES), horizon)
            means = np.logaddexp.reduce(exponents + np.log(WIDTHS), axis=1)
            firsts[places], cumulants[places] = (sum(map(len, tables)) + numbers) * len(WIDTHS), means[numbers]
            tables.append(WIDTHS * np.maximum(np.exp(exponents - means[:, None]), LEAST_FACTOR))
        return cls._of(firsts, np.concatenate(tables), cumulants)

    @classmethod
    def lengthened(cls, timings: list[Timing], tilts: Floats, shares: Floats, time: float) -> Self:
        """Open each source that has a share, and make that share of its times long, mostly about `time` or longer.

        The first tilt changes nothing. The `tilts` serve only for the cumulants.
        """
        firsts, cumulants, tables = np.full(tilts.shape, HIDDEN), np.zeros(tilts.shape), list[Floats]()
        for source in np.flatnonzero(shares).tolist():
            timing, firsts[:, source], firsts[0, source] = timings[source], len(tables) * len(WIDTHS), UNTILTED
            reach = np.minimum(time_exceeded(timing, MIDDLES) / time, 1)
            long = WIDTHS * reach**2 / np.maximum(MIDDLES, chance_exceeded(timing, np.array([time])))
            tables.append((1 - shares[source]) * WIDTHS + shares[source] * long / long.sum())
            cumulants[:, source] = tilts[:, source] / rate_of(timing)
        return cls._of(firsts, np.array(tables), cumulants)

    @classmethod
    def _of(cls, firsts: Ints, weights: Floats, cumulants: Floats) -> Self:
        chances = weights / weights.sum(axis=1, keepdims=True)
        starts = len(WIDTHS) * np.arange(len(chances) + 1)
        return cls(firsts, packed_aliases(chances.ravel(), starts), np.log(WIDTHS / chances).ravel(), cumulants)
