"""One plain path, which shows a model's typical states and how long it takes to forget them."""

import math
from dataclasses import replace

import numpy as np

from rareq.arrays import Flags, Floats, Ints
from rareq.engine.general._loop import GeneralLoop
from rareq.methods.splitting.plain import plain_job, run_to
from rareq.model.customers import most_in_all
from rareq.model.cycle import Cycle
from rareq.model.modulated import Model
from rareq.run.run import Run
from rareq.theory.time_scales import time_scales
from rareq.theory.traffic import CRITICAL, Traffic

BACKLOG = 10**12
"""Stands for the count at a node that has been overloaded for ever. No run can serve so many."""
SAMPLES = 256
"""The path is looked at this often, evenly in time. That resolves an autocorrelation time of 1/40 of its length."""
FIRST_GAP = 7.3
"""Mean moves between the first looks. It is no whole number, so that the looks do not keep step with a periodic
path."""
RELAXATIONS, CORRELATIONS = 16, 40
"""The path is long enough once it spans so many relaxation times from theory, and so many measured autocorrelation
times. In a shorter one, subtracting the sample mean hides much of the autocorrelation."""
GROWING = 6
"""A count that rises by this many standard errors has no stationary law. A stable one passes for that 1 time in 1e9."""


class TypicalStates:
    """A plain path of an endless cycle, which is doubled in length as often as it needs to be.

    A node that turns out to be overloaded is filled, with a `BACKLOG` if it has no capacity, and the path begins again.
    """

    def __init__(self, model: Model, cycle: Cycle, run: Run) -> None:
        self._model, self._run = model, run
        self.traffic = traffic = Traffic.of(model, cycle.phase)
        self.scales = time_scales(model, cycle.phase, traffic, self._run.check)
        self.move_rate = float(traffic.arrivals.sum() + traffic.outflows.sum())
        # An overloaded buffer is mostly full, and may take long to get so.
        # It is left to fill by itself where it shares its room, or its customers give up.
        self._full = (np.minimum(traffic.capacity, BACKLOG) * ~traffic.is_impatient).astype(np.int64)
        self._full *= most_in_all(model) == math.inf
        self._begin(replace(cycle, start=self._full * ((traffic.loads > CRITICAL) & traffic.is_exact)))
        self.correlation_time, self.is_settled = math.inf, False

    def _begin(self, cycle: Cycle) -> None:
        if cycle.delay and (growing := (cycle.start == BACKLOG) & cycle.target.in_level).any():
            raise self.traffic.endless_growth(growing)
        self.cycle, self.job = cycle, plain_job(self._model, cycle)
        self._loop = GeneralLoop(self.job.tables, self._run.next_seed(), 1)
        self._gap, self._moves = FIRST_GAP / self.move_rate, 0
        self._looks = [(0.0, cycle.start, cycle.phase, 0.0)]

    @property
    def backlogged(self) -> Flags:
        return self.cycle.start == BACKLOG

    @property
    def counts(self) -> Ints:
        return np.array([look[1] for look in self._looks])

    @property
    def median(self) -> Ints:
        """Each node's median count on the later half of the path. Replications forget that start soonest."""
        return np.where(self.backlogged, BACKLOG, np.sort(self.counts[SAMPLES // 2 :], axis=0)[SAMPLES // 4])

    @property
    def mode(self) -> tuple[Ints, float]:
        """Each node's commonest count, and the log share of time in that state were the counts independent."""
        counts = self.counts[SAMPLES // 8 :]
        columns = [np.unique(column, return_counts=True) for column in counts.T]
        log_share = sum(math.log(times.max() / len(counts)) for _, times in columns)
        return np.array([values[times.argmax()] for values, times in columns]), log_share

    @property
    def phases(self) -> Ints:
        return np.array([look[2] for look in self._looks])

    @property
    def rewards(self) -> Floats:
        """What was earned between each look and the next."""
        return np.diff([look[3] for look in self._looks])

    @property
    def length(self) -> float:
        """The time up to the last look."""
        return self._looks[-1][0]

    def extend(self, seconds: float) -> None:
        """Go on until the path has settled, or has cost about so many nominal seconds in all."""
        while not self.is_settled and (len(self._looks) == 1 or self._seconds < seconds):
            self.double()

    def double(self) -> None:
        """Make the path twice as long."""
        if len(self._looks) > SAMPLES:
            self._looks, self._gap = self._looks[::2], 2 * self._gap
        try:
            while len(self._looks) <= SAMPLES:
                run_to(len(self._looks) * self._gap, self._loop, self.job, self._run)
                self._looks.append(self._loop.observed())
        finally:
            moves = self._loop.tally().moves
            self._run.events, self._moves = self._run.events + moves - self._moves, moves
        self.move_rate = max(self._moves, 1) / self.length
        if self.length >= max(RELAXATIONS * self.scales.relaxation, 4 * self.scales.passage):
            self._judge()

    @property
    def _seconds(self) -> float:
        return self._moves * self.job.move_seconds

    def _judge(self) -> None:
        counts, phases = self.counts[SAMPLES // 4 :], self.phases[SAMPLES // 4 :]
        steps = np.diff(counts[:: SAMPLES // 64], axis=0)
        grows = steps.mean(axis=0) * math.sqrt(len(steps)) > GROWING * steps.std(axis=0) + 1
        if (grows := grows & (self.cycle.start < self._full)).any():
            self._begin(replace(self.cycle, start=np.where(grows, self._full, self.cycle.start)))
            self.double()
            return
        series = counts[:, ~self.backlogged].astype(float)
        series = np.column_stack([series, series.sum(axis=1)])
        for phase in np.unique(phases):  # A replication draws its first phase, so slow phases need not be forgotten.
            series[phases == phase] -= series[phases == phase].mean(axis=0)
        self.correlation_time = self._gap * _integrated_autocorrelation(series)
        self.is_settled = self.length >= CORRELATIONS * self.correlation_time


def _integrated_autocorrelation(series: Floats) -> float:
    """Return the largest, over the columns, of the sum of the autocorrelations up to the first that is not positive."""
    spectrum = np.fft.rfft(series, 2 * len(series), axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[: len(series)]
    correlations = covariances[1:] / np.maximum(covariances[0], 1e-6)
    return float((correlations * np.cumprod(correlations > 0, axis=0)).sum(axis=0).max())
