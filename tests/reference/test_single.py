"""The embedded chains of M/G/1 and GI/M/1, against stages, closed forms and quadrature."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support import log_exact_loss

from rareq import Deterministic, Erlang, Gamma, Hyperexponential, Overflow, Uniform, reference, tandem
from rareq.clock import Clock
from rareq.reference import counts, single


def answers(arrival, service, level, start):
    overflow = Overflow(tandem(arrival, [service]), level, start=[start])
    return [
        reference.log_probability(overflow, Clock()),
        reference.log_mean_time(overflow, Clock()),
        log_exact_loss(tandem(arrival, [service], capacities=level), (0,)),
    ]


@pytest.mark.parametrize(("level", "start"), [(1, 0), (2, 0), (2, 1), (3, 2), (25, 0), (25, 9), (400, 1)])
@pytest.mark.parametrize("rate", [1e-6, 0.6, 1.0, 1.001, 7.0])
@pytest.mark.parametrize("law", [Erlang(3, 1), Gamma(2, 1), Hyperexponential([0.9, 0, 0.1], [0.5, 9, 5.5])])
def test_embedded_chains_agree_with_stages(law, rate, level, start, monkeypatch):
    monkeypatch.setattr(single.SingleQueue, "seconds", 0.0)
    embedded = answers(rate, law, level, start) + answers(law, rate, level, start)
    monkeypatch.setattr(single, "fits", lambda _: False)
    staged = answers(rate, law, level, start) + answers(law, rate, level, start)
    np.testing.assert_allclose(embedded, staged, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("arrival", "service", "level", "value"),
    [
        (1, Deterministic(0.5), 20, 7.12537e-11),
        (1, Deterministic(0.8), 50, 3.16545e-10),
        (Deterministic(1), 2, 20, 4.2031e-14),
    ],
)
def test_known_values(arrival, service, level, value):
    assert math.exp(answers(arrival, service, level, 0)[0]) == pytest.approx(value, rel=2e-6, abs=0)


def test_a_level_of_a_million_follows_the_geometric_tail():
    root = optimize.brentq(lambda z: math.log(z) - 0.8 * (z - 1), 1.1, 3, xtol=1e-15)
    low, high = (reference.log_probability(Overflow(tandem(1, [Deterministic(0.8)]), n), Clock()) for n in (100, 10**6))
    assert low - high == pytest.approx((10**6 - 100) * math.log(root), rel=0, abs=2e-8)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (0.2, 0.9), (0.5, 0.504), (0.5, 0.5 + 1e-12), (30, 45), (0, 1e-6)])
def test_chances_of_a_uniform_time(low, high):
    logs = counts.log_chances(Uniform(low, high), 1.0, 300, Clock())
    for count in (0, 1, 5, 40):
        mean, _ = integrate.quad(lambda u, k=count: stats.poisson.pmf(k, low + u * (high - low)), 0, 1, epsabs=0)
        assert logs[count] == pytest.approx(math.log(mean), rel=0, abs=1e-10)


@pytest.mark.parametrize("law", [Deterministic(0.7), Uniform(0.1, 1.3), Gamma(0.05, 0.7), Gamma(1e12 + 0.5, 0.7)])
def test_one_place_loses_the_same_under_every_law(law):
    assert answers(1, law, 1, 0)[2] == pytest.approx(math.log(0.7 / 1.7), rel=0, abs=1e-12)


def test_a_swamped_queue_loses_all_but_what_it_can_serve():
    loss = log_exact_loss(tandem(1, [Deterministic(1e4)], capacities=10**5), (0,))
    assert loss == pytest.approx(math.log1p(-1e-4), rel=1e-10, abs=0)
