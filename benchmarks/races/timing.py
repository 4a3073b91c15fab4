"""What the races share: rates in processor time, alternating runs, and the rows of the table."""

import math
import statistics
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from common import Baseline

from rareq import Estimate, Overflow, estimate, parallel

Row = tuple[str, str, str, str]
TIED = {2: (0.15, 0.35, 7), 3: (0.1, 0.2, 9), 4: (0.05, 0.2, 5)}
"""Nicola and Zaburnenko's symmetric cases at level 100: by number of queues, the two rates and their layers."""
REPEATS = 5

baseline = cache(Baseline)


def tied(queues: int) -> Overflow:
    return Overflow(parallel([TIED[queues][0]] * queues, [TIED[queues][1]] * queues), 100)


def baseline_rate(queues: int = 2) -> float:
    """Return the moves a second of `baseline.c`."""
    return baseline().run(queues, *TIED[queues][:2], 100, TIED[queues][2], 300_000).moves_per_second


def timed(call: Callable[[], Estimate]) -> tuple[Estimate, float]:
    """Return an answer and its processor seconds."""
    began = time.process_time()
    return call(), time.process_time() - began


def default_calls(ask: Callable[..., Estimate], error: float, seeds: range, seconds: float = 60) -> tuple[float, float]:
    """Return the mean answer, and the median seconds, which are inf if most calls were stopped by the clock."""
    options = {"relative_error": error, "max_seconds": seconds, "progress": False}
    runs = [timed(partial(ask, rng=seed, **options)) for seed in seeds]
    times = [took if run.converged else math.inf for run, took in runs]
    return statistics.fmean(run.value for run, _ in runs if run.value), statistics.median(times)


def moves_per_second(model: Any, method: Any, seconds: float = 0.3, question: Any = estimate) -> float:
    """Return the rate of a whole call, tables and all, sized to take about that long."""

    def call(cycles: float, seed: int) -> tuple[Estimate, float]:
        return timed(lambda: question(model, method=method, cycles=int(cycles), rng=seed, progress=False))

    trial, _ = call(2_000, 0)
    trial, took = call(max(5e6 * trial.cycles / trial.events, 500), 0)
    run, took = call(trial.cycles * max(seconds / took, 1), 1)
    return run.events / took


def race(ours: Callable[[], float], theirs: Callable[[], float], repeats: int = REPEATS) -> tuple[float, float]:
    """Return each side's best rate over alternating runs, so that both meet the same disturbances."""
    rates = [(ours(), theirs()) for _ in range(repeats)]
    return max(rate for rate, _ in rates), max(rate for _, rate in rates)


def _ratio(value: float) -> str:
    return f"{value:.2g}" if value < 1 else f"{value:.1f}" if value < 100 else f"{float(f'{value:.2g}'):,.0f}"


def rate_row(work: str, ours: float, theirs: float) -> Row:
    return work, f"{ours / 1e6:.3g} M/s", f"{theirs / 1e6:.3g} M/s", _ratio(ours / theirs)


def time_row(work: str, ours: float, theirs: float) -> Row:
    return work, f"{ours:.3g} s", f"{theirs:.3g} s", _ratio(theirs / ours)
