"""Exact variances of state-dependent tilts."""

import math

import numpy as np
import pytest

import rareq
from rareq import Overflow, parallel, reference, tandem
from rareq.clock import Clock
from rareq.model.moves import moves_of
from rareq.reference import cost


def fixed(*rates):
    return lambda states, phases: np.tile(np.array(rates, dtype=float), (len(states), 1))


def layered(arrivals, services, layers):
    """Nicola and Zaburnenko's heuristic."""

    def tilt(states, phases):
        shift = np.minimum(states / layers, 1) * (np.array(services) - arrivals)
        return np.column_stack([arrivals + shift, services - shift])

    return tilt


def variance(overflow, tilt):
    return reference.relative_variance(overflow, tilt, Clock())


@pytest.mark.parametrize(
    ("arrivals", "services", "level", "layers", "value", "moves"),
    [
        ([0.15] * 2, [0.35] * 2, 25, [4, 4], 8.39, 19),
        ([0.15] * 2, [0.35] * 2, 100, [7, 7], 22.44, 38),
        ([0.12, 0.08], [0.4] * 2, 100, [2, 10], 23.1, 75),
        ([0.1] * 3, [0.2] * 3, 25, [7] * 3, 14.4, 31),
    ],
)
def test_layers_on_parallel_queues(arrivals, services, level, layers, value, moves):
    overflow, tilt = Overflow(parallel(arrivals, services), level), layered(arrivals, services, layers)
    assert variance(overflow, tilt) == pytest.approx(value, rel=4e-3)
    assert reference.mean_moves(overflow, tilt, Clock()) == pytest.approx(moves, abs=0.6)


@pytest.mark.parametrize("sweeps", [False, True])
@pytest.mark.parametrize(
    ("rates", "level", "tilted", "value"),
    [((0.1, 0.5, 0.4), 13, (0.4, 0.5, 0.1), 21.2), ((0.2, 0.4, 0.4), 20, (0.4, 0.2, 0.4), math.inf)],
)
def test_a_swap_in_a_tandem(rates, level, tilted, value, sweeps, monkeypatch):
    if sweeps:
        monkeypatch.setattr(cost.Size, "elimination_seconds", math.inf)
    assert variance(Overflow(tandem(rates[0], rates[1:]), level), fixed(*tilted)) == pytest.approx(value, rel=3e-3)


def test_a_swap_with_an_unbounded_first_queue():
    overflow = Overflow(tandem(1, [4, 2]), 100, nodes=[1], start=[1, 1], until_empty=[1])
    assert variance(overflow, fixed(2, 4, 1)) == pytest.approx(1.29, abs=0.005)
    assert reference.mean_moves(overflow, fixed(2, 4, 1), Clock()) == pytest.approx(276.4, rel=0.01)


def test_one_queue_far_below_the_range_of_a_double():
    # Every path to the level has the same weight, and the swapped queue takes one with probability 1 - 1 / 3.
    assert variance(Overflow(tandem(1, [3]), 2000), fixed(3, 1)) == pytest.approx(0.5, rel=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        tandem(1, [2, 3], capacities=[None, 20]),
        rareq.shortest_queue(1, [0.4, 1], servers=[2, 1]),
        rareq.Modulated([tandem(1, [3, 2], capacities=[3, 9]), tandem(2, [3, 0], capacities=[3, 9])], [[0, 1], [5, 0]]),
    ],
)
def test_no_tilt_has_the_variance_of_a_coin(model):
    overflow = Overflow(model, 6, nodes=[1])
    chance = math.exp(reference.log_probability(overflow, Clock()))
    assert variance(overflow, moves_of(model).rates) == pytest.approx(1 / chance - 1, rel=1e-7)


def test_only_a_move_that_leads_nowhere_may_be_forbidden():
    def perfect(states, phases):
        return np.column_stack([2.0 ** (states + 1) - 1, 2 * (2.0 ** (states - 1) - 1)])

    overflow = Overflow(tandem(1, [2]), 30)
    assert variance(overflow, perfect) == pytest.approx(0, abs=1e-12)
    assert variance(overflow, fixed(1, 0)) == math.inf


def test_a_tilt_that_is_no_rate_is_refused():
    with pytest.raises(rareq.ModelError, match=r"not finite in the state \[1\]"):
        variance(Overflow(tandem(1, [2]), 5), fixed(1, math.nan))
