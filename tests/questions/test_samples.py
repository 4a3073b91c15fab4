"""Answers that depend on the longest measured times say so."""

import math

import numpy as np
import pytest

import rareq
from rareq import Deterministic, Empirical, Overflow, RareqWarning, tandem

OUTLIERS = Empirical([0.5] * 600 + [1] * 300 + [2] * 90 + [5] * 7 + [20, 40, 60])
EVEN = Empirical(np.linspace(0.5, 1.5, 1000))
QUEUE = tandem(0.5, [OUTLIERS], names=["disk"])


@pytest.mark.parametrize(
    "ask",
    [
        lambda: rareq.response_tail(QUEUE, 200),
        lambda: rareq.waiting_quantile(QUEUE, 0.9999),
        lambda: rareq.response_tail(tandem(0.5, [OUTLIERS], servers=math.inf, names=["disk"]), 30),
        lambda: rareq.estimate(Overflow(QUEUE, 100), relative_error=0.2, rng=1),
        lambda: rareq.mean_time_to_overflow(Overflow(QUEUE, 60), relative_error=0.2, rng=1),
        lambda: rareq.loss_probability(
            tandem(0.5, [OUTLIERS], capacities=60, names=["disk"]), relative_error=0.2, rng=1
        ),
    ],
)
def test_an_answer_that_rests_on_outliers_says_so(ask):
    with pytest.warns(RareqWarning, match="largest of the 1,000 samples at .*disk"):
        assert ask().converged


def test_other_answers_do_not():
    assert not rareq.waiting_tail(tandem(0.5, [EVEN]), 15).warnings
    assert not rareq.waiting_tail(QUEUE, 0.1).warnings
    assert not rareq.waiting_tail(tandem(0.5, [Empirical([0.5, 60], probabilities=[0.999, 0.001])]), 200).warnings
    assert not rareq.waiting_tail(tandem(0.5, [EVEN], servers=math.inf), 1).warnings
    assert not rareq.waiting_tail(tandem(Deterministic(2), [EVEN], servers=math.inf), 1).warnings


@pytest.mark.parametrize(
    "ask",
    [
        lambda: rareq.response_tail(tandem(3, [EVEN], servers=math.inf), 2),
        lambda: rareq.waiting_tail(tandem(3, [EVEN], capacities=3), 4),
        lambda: rareq.waiting_tail(tandem(Deterministic(2), [EVEN]), 0),
        lambda: rareq.loss_probability(tandem(Deterministic(2), [EVEN], capacities=1)),
    ],
)
def test_a_tail_beyond_the_samples_is_no_bare_zero(ask):
    with pytest.warns(RareqWarning, match="longer than the largest sample, 1.5"):
        assert ask().value == 0
