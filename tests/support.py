"""What the statistical tests share."""

import json
import math
import pickle
from pathlib import Path

import rareq
from rareq import reference
from rareq.clock import Clock
from rareq.model.cycle import Cycle
from rareq.model.nodes import capacities_of
from rareq.model.overflow import cycle_of
from rareq.model.structure import arrival_rate, long_run_phase, lossy_nodes

ROOT = Path(__file__).parent.parent
PUBLISHED = json.loads((ROOT / "benchmarks" / "published.json").read_text())


def published_overflow(row):
    network = rareq.Network(row["arrivals"], row["services"], row["routing"], capacities=row["capacities"])
    return rareq.Overflow(network, row["level"], nodes=row["nodes"], start=row["start"], until_empty=row["until_empty"])


def assert_agrees(estimate, truth, *, within=4.0, error=0.004):
    """Assert that an estimate is within 4 standard errors of the truth, with errors so small that a 2% bias fails.

    The truth is a positive number or an `Estimate`. Correct code fails one such check in 16,000.
    """
    is_estimate = isinstance(truth, rareq.Estimate)
    ratio = 10 ** (estimate.log10 - (truth.log10 if is_estimate else math.log10(truth)))
    spread = math.hypot(estimate.relative_error, truth.relative_error if is_estimate else 0)
    assert spread <= error, f"the error of {estimate} is too large to show a bias"
    assert abs(ratio - 1) <= within * spread + 1e-9, f"{estimate} is {ratio:.5f} times {truth}"


def log_exact_loss(model, nodes=None):
    """Return the log loss from the solver itself, where `method="exact"` might use a formula."""
    phase = long_run_phase(model, 0)
    cycle = Cycle.of_losses(capacities_of(model), lossy_nodes(model, phase, nodes or range(model.size)), phase)
    if not cycle.lossy.any():
        return -math.inf
    return reference.log_rate(model, cycle, Clock()) - math.log(arrival_rate(model, phase))


def log_exact_tail(overflow):
    """Return the log share of time at the level, likewise."""
    cycle = cycle_of(overflow).time_in_target(long_run_phase(overflow.network, overflow.phase))
    return reference.log_rate(overflow.network, cycle, Clock())


def assert_pauses_change_nothing(job, seed, *, cycles, moves):
    """Assert that a loop on pickled tables, paused after every few moves, ends as one that runs straight through."""
    whole, paused = job.start(job.tables, seed, cycles), job.start(pickle.loads(pickle.dumps(job.tables)), seed, cycles)
    assert whole.advance(10**9)
    while not paused.advance(moves):
        pass
    assert whole.tally() == paused.tally()
    assert whole.tally().hits
