"""The coarse Markov chain between a guide's cells, and the weight windows that follow from it.

Pilot runs tally the steps from cell to cell. One sparse factorisation gives h, the reward to come from each cell, f,
the visits to it in a launch, and p, the mean result. A path's weight should be p / h. Coarse chains steer weighted
ensembles in the same way (Huber and Kim 1996; Aristoff and Zuckerman 2020). All sums are kept relative to the present
windows, so they stay near 1 however rare the event is.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.engine.general.guide import Guide

FADING = 0.7
"""What is left of the old tallies after each round, as the new windows sample the cells better."""
SPARE_FLOOR = 0.3
"""In the visits of an average cell. No roulette takes a cell below this, so that an underrated way is not lost."""
EXPLORING = 0.2
"""Until something earns, each cell gets this many visits in a launch."""
NEGLIGIBLE = math.log(0.003)
"""A cell is too rare to matter if even the best cell's h would give it no more than this log share of the answer."""
MINOR, LEAST_FLOOR = 1e-2, 0.01
"""A kind of way that theory and the pilots both give less than this share has a split floor that is lower by the cube
root of that shortfall, but by no more than the second factor."""
FILL_SECONDS = 1.2e-10
"""A factorisation takes about this times the size of its factors to the power 1.5."""
LEAKS = (0, 0, 0, 0, 0, 0.5, 8, 128, 1e9)
"""Noise in the likelihood ratios can make a loop of cells gain. The cell that closes it then gets visits that lead
nowhere. If that does not help, every cell gets so many."""
HUGE = 1e100
"""No sum is larger, so that the product of two is a number. Only windows that are absurdly wrong come near it."""


class CoarseChain:
    def __init__(self, population: float, split_floor: float, shares: Floats, check: Callable[[], None]) -> None:
        """The windows keep a `population` of paths on their way to the target, for each launch.

        A cell that looks worthless still gets the `split_floor` of an average cell's visits. Theory gives each
        kind of way these `shares` of the answer.
        """
        from scipy.sparse import csr_array

        self._flows, self._sums, self._launches = csr_array((0, 0)), np.zeros((3, 0)), 0.0
        self._population, self._split_floor, self._shares = population, split_floor, shares
        self._check = check
        self.fill, self.seconds = 0, 0.0  # The size of the last factors, and the nominal cost of all.
        self.open_kinds: list[int] = []  # Those that have neither earned nor been shown to be negligible.

    def learned(self, guide: Guide, cells: np.ndarray, edges: np.ndarray, launches: float) -> Guide:
        """Add the tallies of a pilot that ran with this guide, and return the guide with new windows."""
        from scipy.sparse import csr_array

        count = len(cells)
        self._flows.resize((count, count))  # type: ignore[arg-type]
        self._flows = FADING * self._flows + csr_array(
            (edges["flow"], (edges["origin"], edges["target"])), (count, count)
        )
        older = np.pad(self._sums, ((0, 0), (0, count - self._sums.shape[1])))
        self._sums = np.minimum(FADING * older + [cells["visits"], cells["score"], cells["launched"]], HUGE)
        self._launches = max(FADING * self._launches + launches, 1.0)

        values, visits = self._solved()
        mean = float(values @ self._sums[2]) / self._launches
        mean = max(mean, 1 / HUGE) * (mean > 0)
        # Too low an f would raise a floor until its copies took all the time, so the last round has a say too.
        log_f = np.log(np.maximum(np.maximum(visits, cells["visits"] / max(launches, 1)), 1e-100)) - cells["log_h"]
        if mean > 0:
            log_h = np.log(np.maximum(values * self._population / mean, 1e-100)) + cells["log_h"]
            log_h, log_spare = self._windows(np.where(values > 0, log_h, -math.inf), log_f, cells["kind"])
        else:
            log_h = log_spare = math.log(EXPLORING) - log_f
            self.open_kinds = np.unique(cells["kind"]).tolist()
        # A cell without a finished step may only gain. Were it left alone, roulette could keep it unknown for ever.
        top = log_h.max(where=visits > 0, initial=0)
        log_h, log_spare = (
            np.where(self._sums[0] * visits > 0, new, np.minimum(np.maximum(np.where(visits > 0, new, old), old), top))
            for new, old in ((log_h, cells["log_h"]), (log_spare, cells["log_spare"]))
        )
        self._reframe(np.exp(np.clip(log_h - cells["log_h"], -200, 200)), mean or 1.0)
        table = np.zeros_like(cells)
        table["code"], table["kind"], table["log_h"], table["log_spare"] = (
            cells["code"],
            cells["kind"],
            log_h,
            log_spare,
        )
        return guide._replace(cells=table, log_guess=guide.log_guess + math.log(mean or 1.0))

    def _solved(self) -> tuple[Floats, Floats]:
        """Return h over the windows' h and the guess, and f times the windows' h."""
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        visits, scores, launched = self._sums
        leaving = visits * (1 + 1e-5) + 1e-9
        # A pivot is the part of a cell's visits that does not come back to it.
        pivots, least = leaving - self._flows.diagonal(), 0.02 * np.minimum(visits, 10)
        for leak in LEAKS:
            self._check()
            leaving = leaving + (pivots < least) * (np.minimum(2 * np.abs(pivots), 4 * visits) + np.minimum(visits, 1))
            matrix = diags_array(leaving + leak) - self._flows
            try:
                factors: Any = splu(
                    matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
                )
            except RuntimeError:  # A pivot is 0.
                continue
            self.fill = factors.nnz
            self.seconds += FILL_SECONDS * self.fill**1.5
            if ((pivots := factors.U.diagonal()[factors.perm_c]) >= least).all():
                values, shares = factors.solve(scores), factors.solve(launched / self._launches, "T")
                if (values < HUGE).all() and (shares < HUGE).all():
                    return values, (leaving + leak) * shares
        return np.zeros(len(visits)), np.zeros(len(visits))

    def _windows(self, log_h: Floats, log_f: Floats, kinds: np.ndarray) -> tuple[Floats, Floats]:
        top = max(float(log_h.max()), 0.0)
        matters: Flags = log_f + top > NEGLIGIBLE + math.log(self._population)
        log_total = float(np.logaddexp.reduce(log_f + log_h))
        log_average = log_total - math.log(max(matters.sum(), 1))
        silent = np.setdiff1d(kinds, kinds[log_h > -math.inf])
        self.open_kinds = np.setdiff1d(silent, kinds[~matters]).tolist()
        visits = np.bincount(kinds, np.exp(np.minimum(log_f + log_h - log_total, 0)), len(self._shares))
        factors = np.clip(np.cbrt(np.maximum(self._shares, visits) / MINOR), LEAST_FLOOR, 1)[kinds]
        floors = np.log(np.where(np.isin(kinds, self.open_kinds), SPARE_FLOOR, self._split_floor * factors))
        return (
            np.maximum(log_h, np.minimum(floors + log_average - log_f, top)),
            np.maximum(log_h, np.minimum(math.log(SPARE_FLOOR) + log_average - log_f, top)),
        )

    def _reframe(self, factors: Floats, guess_factor: float) -> None:
        from scipy.sparse import diags_array

        self._flows = (diags_array(1 / factors) @ self._flows @ diags_array(factors)).tocsr()
        self._sums *= [np.ones(len(factors)), 1 / factors / guess_factor, factors]
        self._flows.data, self._sums = np.minimum(self._flows.data, HUGE), np.minimum(self._sums, HUGE)
