"""The methods that walk forward under a change of measure, against exact values and exact variances."""

import math

import numpy as np
import pytest
from hypothesis import given
from strategies import any_event, examples, generators, jackson
from support import assert_agrees

import rareq
from rareq import Modulated, Network, Overflow, estimate, exact, parallel, relative_variance, tandem
from rareq.methods import CrossEntropy, Custom, Miretskiy, NicolaZaburnenko


def last_buffer(rates, level, start, capacity=None):
    last = len(rates) - 2
    network = tandem(rates[0], rates[1:], capacities=[capacity] + [None] * last)
    return Overflow(network, level, nodes=[last], start=start, until_empty=[last])


def second_buffer(rates, level, start=None):
    return Overflow(tandem(rates[0], rates[1:]), level, nodes=[1], start=start)


def bursty(services, capacity):
    phases = [tandem(rate, services, capacities=[capacity] + [None] * (len(services) - 1)) for rate in (0.5, 2)]
    return Modulated(phases, [[0, 0.2], [0.6, 0]])


TIED = parallel([0.15, 0.15], [0.35, 0.35])

# The method, the event, and the relative variance and moves a cycle that an independent implementation gave.
KNOWN = [
    ("parekh-walrand", Overflow(tandem(0.05, [0.1, 0.85]), 15), 1.04, 27),
    ("parekh-walrand", Overflow(Network([0.1, 0], [0.7, 0.2], [[0, 0.8], [0, 0]]), 20), 0.69, 49),
    ("parekh-walrand", Overflow(parallel([0.08, 0.2], [0.12, 0.6]), 23), 11.9, 44),
    (NicolaZaburnenko(7), Overflow(TIED, 100), 22.44, 38),
    (NicolaZaburnenko([2, 6, 6]), Overflow(parallel([0.1, 0.075, 0.025], [0.25] * 3), 25), 12.0, 24),
    ("nicola-zaburnenko", Overflow(TIED, 25), 7.3, None),
    ("kroese-nicola", last_buffer((1, 4, 2), 100, (1, 1)), 1.29, 276.4),
    ("kroese-nicola", last_buffer((1, 4, 2), 50, None), 2.00, 111.3),
    ("kroese-nicola", last_buffer((1, 2, 3), 20, (1, 1)), 23.9, 46.1),
    ("kroese-nicola", last_buffer((1, 2, 3), 100, (1, 1), 9), 5.63, 213.4),
    ("kroese-nicola", Overflow(bursty([4, 2], 9), 100, nodes=[1], start=(1, 1), until_empty=[1]), 4.25, 182),
    (Miretskiy("ld"), second_buffer((0.1, 0.55, 0.35), 100, (60, 0)), 1.3, 214),
    (Miretskiy("difficult"), second_buffer((0.3, 0.36, 0.34), 50), 8.3, 381),
    (Miretskiy("easy"), second_buffer((0.1, 0.55, 0.35), 100, (60, 0)), 3.1, 220),
    ("miretskiy", second_buffer((1, 2, 3), 100, (0, 50)), 3.0, 211),
    ("miretskiy", second_buffer((1, 2, 3), 100), 11.4, 349),
]
KNOWN_BALANCED = [
    (last_buffer((1, 4, 2), 20, (1, 1)), 0.203, 85.3),
    (last_buffer((1, 4, 2), 50, None), 0.935, 230.2),
    (last_buffer((1, 4, 2), 100, (1, 1), 9), 0.236, 485.4),
    (last_buffer((1, 2, 3), 20, (1, 1)), 1.70, 70.4),
    (last_buffer((1, 2, 3), 20, (1, 1), 9), 1.26, 68.6),
    (last_buffer((1, 2, 2), 20, (1, 1), 9), 0.429, 96.6),
    (last_buffer((1, 4, 3, 2), 20, (0, 0, 1)), 0.74, 124),
    (last_buffer((1, 2, 4, 3), 20, (0, 0, 1)), 2.6, 103),
]


def assert_costs(result, variance, moves):
    assert result.cycles * result.relative_error**2 == pytest.approx(variance, rel=0.15, abs=0)
    assert moves is None or result.events / result.cycles == pytest.approx(moves, rel=0.03, abs=0)


@pytest.mark.parametrize(("method", "overflow", "variance", "moves"), KNOWN)
def test_value_variance_and_length(method, overflow, variance, moves):
    result = estimate(overflow, method=method, relative_error=0.004, rng=1)
    assert_agrees(result, exact(overflow))
    assert_costs(result, variance, moves)
    assert relative_variance(overflow, method) == pytest.approx(variance, rel=0.04, abs=0)


@pytest.mark.parametrize(("overflow", "variance", "moves"), KNOWN_BALANCED)
def test_balanced(overflow, variance, moves):
    result = estimate(overflow, method="balanced", relative_error=0.004, rng=1)
    assert_agrees(result, exact(overflow))
    assert_costs(result, variance, moves)


@pytest.mark.parametrize(
    ("method", "overflow"),
    [
        ("balanced", last_buffer((1, 2, 3), 10, None, 1)),
        ("balanced", last_buffer((1, 3, 2), 10, (1, 0), 4)),
        ("balanced", last_buffer((1, 3, 2), 10, (0, 1))),
        ("balanced", last_buffer((1, 3, 4, 2), 4, None, 3)),
        ("balanced", last_buffer((1, 3, 4, 3, 2), 5, (1, 0, 1, 1), 2)),
        (
            "balanced",
            last_buffer((1, 900, 400), 200, (1, 1), None),
        ),  # The stacks grow, and the weights leave the range.
        ("kroese-nicola", Overflow(bursty([2], None), 60)),
        ("kroese-nicola", Overflow(bursty([4, 2], None), 30, nodes=[1], start=(0, 1), until_empty=[1])),
        (
            "kroese-nicola",
            Overflow(tandem(1, [1, 1], servers=[3, 2], capacities=[5, None]), 30, nodes=[1], until_empty=[1]),
        ),
        (
            "nicola-zaburnenko",
            Overflow(parallel([1, 0, 1], [3, 1, 2]), 12, nodes=[0, 1], start=[0, 2, 1], until_empty=[0]),
        ),
        ("cross-entropy", Overflow(TIED, 40)),
        (CrossEntropy(4), Overflow(bursty([2], None), 30)),
    ],
)
def test_cases_beyond_the_papers(method, overflow):
    assert_agrees(estimate(overflow, method=method, relative_error=0.004, rng=1), exact(overflow))


@pytest.mark.filterwarnings("ignore::rareq.RareqWarning")
@examples(15)
@given(generators)
def test_every_fitting_method_on_random_networks(rng):
    size = int(rng.integers(1, 4))
    capacities = [None if rng.random() < 0.6 else int(rng.integers(2, 6)) for _ in range(size)]
    overflow = any_event(rng, jackson(rng, size=size, loads=(0.4, 0.7), capacities=capacities), 3, 6)
    truth = exact(overflow)
    for method in ["auto", *rareq.methods.applicable(overflow)]:
        if truth.value in (0, 1) or (method == "crude" and truth.value < 0.005):
            continue
        if method in ("parekh-walrand", "subsolution") and relative_variance(overflow, method) > 100:
            continue
        assert_agrees(estimate(overflow, method=method, relative_error=0.004, rng=1), truth)


@pytest.mark.parametrize("method", ["crude", "parekh-walrand"])
@pytest.mark.parametrize("event", [{}, {"start": [1] + [0] * 6, "until_empty": [0, 1]}, {"nodes": [0]}])
def test_networks_too_large_for_the_lanes(method, event, monkeypatch):
    monkeypatch.setattr(rareq.methods.fixed, "FEW_MOVES", 0)
    routing = np.full((7, 7), 0.02)
    network = Network([1] + [0.05] * 6, [2] + [6] * 6, routing, capacities=[None] + [2] * 6)
    overflow = Overflow(network, [4] if "nodes" in event else 4, **event)
    assert_agrees(estimate(overflow, method=method, relative_error=0.004, rng=1), exact(overflow))


def test_crude_with_phases_and_with_shortest_queues():
    for network in (bursty([2, 3], 3), rareq.shortest_queue(2, [1, 2], capacities=[3, None])):
        overflow = Overflow(network, 6)
        assert_agrees(estimate(overflow, method="crude", relative_error=0.004, rng=1), exact(overflow))


def test_a_network_that_comes_to_rest_ends_the_attempt():
    draining = Network([0, 0, 0], [1, 1, 1], [[0, 0.4, 0.4], [0] * 3, [0] * 3])
    overflow = Overflow(draining, 2, nodes=[1], start=[3, 0, 0], until_empty=[2])
    assert_agrees(estimate(overflow, method="crude", relative_error=0.004, rng=1), exact(overflow))


class TestCustom:
    OVERFLOW = Overflow(tandem(1, [4, 2]), 30)

    def test_it_is_the_method_that_it_imitates(self):
        swapped = Custom(lambda state: ([2, 0], [4, 1]))
        assert_agrees(estimate(self.OVERFLOW, method=swapped, relative_error=0.003, rng=1), exact(self.OVERFLOW))
        theirs = relative_variance(self.OVERFLOW, "parekh-walrand")
        assert relative_variance(self.OVERFLOW, swapped) == pytest.approx(theirs, rel=1e-9, abs=0)

    def test_the_ideal_rates_have_no_variance(self):
        def ideal(state):
            return [2 ** (state[0] + 1) - 1], [2 * (2 ** max(state[0] - 1, 0) - 1)]

        result = estimate(Overflow(tandem(1, [2]), 20), method=Custom(ideal), rng=1)
        assert result.value == pytest.approx(1 / (2**20 - 1), rel=1e-12, abs=0)

    def test_routing_and_phases_can_be_tilted(self):
        phases = [Network([rate], [3], [[0.2]]) for rate in (0.5, 2)]
        overflow = Overflow(Modulated(phases, [[0, 1], [1, 0]]), 10)
        tilted = Custom(lambda state, phase: ([(1, 3)[phase]], [2], [[0.3]], [0.7, 1.3]), extent=2)
        assert_agrees(estimate(overflow, method=tilted, relative_error=0.004, rng=1), exact(overflow))

    @pytest.mark.parametrize(
        ("rates", "message"),
        [
            (
                lambda x: ([2, 0], [4, 0 if x == (1, 3) else 1]),
                r"forbids the move from node 1 to outside in state \(1, 3\)",
            ),
            (lambda x: ([2, 0], [4, -1]), r"services .* In state \(0, 0\)"),
            (lambda x: ([math.nan, 0], [4, 1]), "arrivals"),
            (lambda x: ([2], [4, 1]), r"arrivals of shape \(2,\)"),
            (lambda x: None, "must return"),
        ],
    )
    def test_bad_rates_are_refused(self, rates, message):
        with pytest.raises(rareq.ModelError, match=message):
            estimate(self.OVERFLOW, method=Custom(rates))


def test_kroese_nicola_refuses_a_backlog_that_no_arrival_adds_to():
    overflow = Overflow(rareq.Network([0, 0], [1, 2], [[0, 1], [0, 0]]), 3, nodes=[1], start=[5, 0])
    with pytest.raises(rareq.UnsupportedError, match="arrivals from outside"):
        rareq.estimate(overflow, method="kroese-nicola")
