"""The feedback approximation of a deadline."""

import math

import numpy as np
import pytest
from scipy.stats import gamma

import rareq
from rareq import tandem_with_deadline


@pytest.mark.parametrize("capacity", [None, 1, 3, 40])
@pytest.mark.parametrize(("arrival", "deadline"), [(0.1, 2), (0.1, 5), (0.3, 30), (0.02, 0.5)])
def test_the_probability_of_a_miss_balances_the_last_node(arrival, deadline, capacity):
    service = 0.35
    miss = tandem_with_deadline(arrival, [9, service], deadline, capacities=[None, capacity]).miss_probability
    counts = np.arange((capacity or 100) + 1)
    fit = np.append(1, gamma.cdf(deadline * service, counts[1:]))
    flow = arrival
    for _ in range(3_000):
        chances = (flow / service) ** counts * fit
        chances /= chances.sum()
        misses = chances[1:] @ (service * (fit[:-1] / fit[1:] - 1))
        flow = arrival + misses
    assert miss == pytest.approx(misses / (flow * (1 - chances[-1])), rel=1e-7, abs=0)


def test_a_long_deadline_is_missed_as_often_as_a_sojourn_outlasts_it():
    assert tandem_with_deadline(1, [3, 2], 100).miss_probability == pytest.approx(math.exp(-100) / 2, rel=1e-9, abs=0)
    assert tandem_with_deadline(1, [3, 2], 1e9).as_feedback() == rareq.tandem(1, [3, 2])


def test_the_approximation_is_a_network_with_the_same_options():
    options = {"servers": [2, 1, 1], "capacities": [7, None, None], "names": ["a", "b", "c"]}
    model = tandem_with_deadline(0.1, [0.5, 0.6, 0.35], 5, **options)
    routing = [[0, 1, 0], [0, 0, 1], [model.miss_probability, 0, 0]]
    assert model.as_feedback() == rareq.Network([0.1, 0, 0], [0.5, 0.6, 0.35], routing, **options)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (tandem_with_deadline(1, [3, 0.5], 2), "node 1 is overloaded"),
        (tandem_with_deadline(1, [3, rareq.Erlang(2, 0.5)], 2), "exponential server"),
        (tandem_with_deadline(1, [3, 2], 2, servers=2), "exponential server"),
        (tandem_with_deadline(1, [3, 2], 1e-20), "so short"),
    ],
)
def test_what_has_no_approximation_is_refused(model, reason):
    with pytest.raises(rareq.UnsupportedError, match=reason):
        model.as_feedback()
