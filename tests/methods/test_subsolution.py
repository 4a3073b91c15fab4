import math

import pytest
from support import assert_agrees

import rareq
from rareq import Modulated, Network, Overflow, shortest_queue, tandem
from rareq.clock import Clock
from rareq.methods import subsolution
from rareq.methods.subsolution import Subsolution
from rareq.reference import mean_moves, relative_variance
from rareq.run.options import Options
from rareq.run.run import Run

FEEDBACK = Network([0.1, 0], [0.35, 0.55], [[0, 1], [0.2, 0]])
BURSTY = Modulated([tandem(0.1, [0.5, 0.4]), tandem(0.3, [0.45, 0.5])], [[0, 0.1], [0.2, 0]])


@pytest.mark.parametrize(
    "overflow",
    [
        Overflow(tandem(0.1, [0.45, 0.45]), 100),
        Overflow(FEEDBACK, 20),
        Overflow(FEEDBACK, 30, nodes=[0]),
        Overflow(tandem(0.1, [0.5, 0.4]), [18, 22]),
        Overflow(BURSTY, 20),
    ],
)
def test_agrees_with_the_exact_value(overflow):
    assert_agrees(rareq.estimate(overflow, method=Subsolution(), relative_error=0.004, rng=1), rareq.exact(overflow))


def test_without_a_table_the_walk_follows_the_same_tilt(monkeypatch):
    monkeypatch.setattr(subsolution, "MOST_TABULATED", 1)
    overflow, cycles = Overflow(BURSTY, 8), 300_000
    with Run(Options.of(rng=1, cycles=cycles)) as run:
        job = Subsolution().prepare(overflow, run)
        estimate = run.estimate(run.measure(job), "subsolution")
    assert_agrees(estimate, rareq.exact(overflow), error=0.005)
    variance = relative_variance(overflow, job.tilt, Clock())
    assert cycles * estimate.relative_error**2 == pytest.approx(variance, rel=0.15)
    assert estimate.events / cycles == pytest.approx(mean_moves(overflow, job.tilt, Clock()), rel=0.02)


def test_the_variance_stays_small_where_the_fixed_tilt_has_none():
    overflow = Overflow(tandem(0.1, [0.45, 0.45]), 100)
    with Run(Options.of(rng=1)) as run:
        assert relative_variance(overflow, Subsolution().prepare(overflow, run).tilt, Clock()) < 20


@pytest.mark.parametrize(
    ("overflow", "method", "reason"),
    [
        (Overflow(tandem(1, [2, 3], capacities=[3, None]), 20, nodes=[1]), Subsolution(), "finite buffers"),
        (Overflow(tandem(0.1, [0.45, 0.45]), 40), Subsolution(offset=0), "exact relative variance"),
    ],
)
def test_warns_where_it_is_unsafe(overflow, method, reason):
    with Run(Options.of(rng=1)) as run:
        (warning,) = method.prepare(overflow, run).warnings
    assert reason in warning


def test_does_not_fit_shortest_queues():
    with pytest.raises(rareq.UnsupportedError, match="fixed probabilities"):
        rareq.estimate(Overflow(shortest_queue(1, [1, 1]), 10), method=Subsolution())


@pytest.mark.parametrize("offset", [-1, math.nan, math.inf, "2"])
def test_refuses_a_bad_offset(offset):
    with pytest.raises(rareq.ModelError, match="offset"):
        Subsolution(offset)
