"""Exact values, beside the model checker Storm."""

import statistics
from collections.abc import Iterator
from functools import partial

from common import best_time
from peers import storm_solution

import rareq
from races.timing import Row, time_row
from rareq import Overflow, estimate, parallel, tandem


def rows() -> Iterator[Row]:
    four, line = Overflow(parallel([0.15] * 4, [0.35] * 4), 50), Overflow(tandem(1, [4, 2]), 500)
    for name, overflow in [("4 queues at level 50", four), ("tandem at level 500", line)]:
        value, theirs = min((storm_solution(overflow) for _ in range(2)), key=lambda solution: solution[1])
        assert abs(value / rareq.exact(overflow).value - 1) < 1e-4
        if overflow is four:
            ours = statistics.median(estimate(overflow, relative_error=0.001, rng=seed).seconds for seed in range(9))
            yield time_row(f"0.1% by default, {name} / Storm", ours, theirs)
        yield time_row(f"exact, {name} / Storm", best_time(partial(rareq.exact, overflow), 2), theirs)
