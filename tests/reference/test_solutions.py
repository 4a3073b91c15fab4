"""Published values, closed forms, awkward models, and refusals."""

import math
import re
from fractions import Fraction

import numpy as np
import pytest
from support import PUBLISHED, log_exact_loss, published_overflow

import rareq
from rareq import Erlang, Modulated, Network, Overflow, parallel, reference, shortest_queue, tandem
from rareq.clock import Clock, OutOfTime
from rareq.model.overflow import cycle_of
from rareq.reference import cost


def planned_seconds(overflow):
    return reference.planned_seconds(overflow.network, cycle_of(overflow))


def probability(*arguments, **options):
    return reference.log_probability(Overflow(*arguments, **options), Clock())


def mean_time(*arguments, **options):
    return reference.log_mean_time(Overflow(*arguments, **options), Clock())


def loss(model, nodes=None):
    return log_exact_loss(model, nodes)


def log(fraction):
    return math.log(fraction.numerator) - math.log(fraction.denominator)


def close(logarithm, tolerance=2e-8):
    return pytest.approx(logarithm, rel=0, abs=tolerance)


def states(row):
    return int(re.search(r"(\d+) states", row["exact_how"])[1])


@pytest.mark.parametrize("row", [row for row in PUBLISHED if states(row) < 26_000], ids=lambda row: row["id"])
def test_published_values(row):
    assert reference.log_probability(published_overflow(row), Clock()) == close(math.log(row["exact"]))


@pytest.mark.parametrize(
    ("arrival", "service", "level", "start"),
    [(1, 2, 5000, 1), (1, 2, 2, 1), (999, 1000, 3000, 7), (1, 10**6, 300, 1), (5, 2, 4000, 2), (1, 3, 900, 899)],
)
def test_gamblers_ruin(arrival, service, level, start):
    odds = Fraction(service, arrival)
    truth = log((odds**start - 1) / (odds**level - 1))
    assert probability(tandem(arrival, [service]), level, start=[start]) == close(truth, 1e-10)


def test_a_level_of_a_million():
    assert probability(tandem(1, [2]), 10**6) == close(-(10**6) * math.log(2))


def test_sweeps_agree_with_elimination_far_below_the_range_of_a_double(monkeypatch):
    overflow = Overflow(Network([1e-12, 0], [2, 1], [[0, 1], [0.25, 0]]), 60)
    monkeypatch.setattr(cost.Size, "iteration_seconds", lambda *_: math.inf)
    eliminated = reference.log_probability(overflow, Clock())
    monkeypatch.undo()
    monkeypatch.setattr(cost.Size, "elimination_seconds", math.inf)
    assert eliminated < -1500
    assert reference.log_probability(overflow, Clock()) == close(eliminated)


def test_the_order_of_a_tandem_does_not_matter_even_at_1e_minus_1000():
    value = probability(tandem(1e-9, [1, 1e9]), 120)
    assert value < -1000 * math.log(10)
    assert probability(tandem(1e-9, [1e9, 1]), 120) == close(value, 1e-10)


def test_an_escape_that_is_far_below_rounding_error_is_kept():
    # Node 0 fills up and then empties once in 4 ** 60 moves. Node 1 reaches its level about as seldom.
    model = parallel([4, 1], [1, 4], capacities=[60, None])
    emptying, climbing = Fraction(4**61, 9), Fraction(4**61, 9)
    race = emptying / (emptying + climbing)
    assert probability(model, 60, nodes=[1], start=[60, 0], until_empty=[0]) == close(log(race))


def test_scaling_the_rates_changes_only_times():
    slow, fast = (tandem(scale, [2 * scale, 3 * scale]) for scale in (1e-9, 1e9))
    assert probability(slow, 30, nodes=[1]) == close(probability(fast, 30, nodes=[1]))
    assert mean_time(slow, 30) == close(mean_time(fast, 30) + math.log(1e18))


def test_equal_phases_are_a_jackson_network():
    network = tandem(1, [3, 2])
    ring = np.roll(np.eye(100), 1, axis=1)
    assert probability(Modulated([network] * 100, ring), 6, phase=42) == close(probability(network, 6))


def test_a_phase_that_is_left_for_good():
    calm, storm = tandem(1, [2], capacities=10), tandem(5, [0], capacities=10)
    assert loss(Modulated([storm, calm], [[0, 1], [0, 0]])) == close(loss(calm))
    assert probability(Modulated([storm, calm], [[0, 1], [0, 0]]), 9, phase=1) == close(probability(calm, 9))
    with pytest.raises(rareq.UnsupportedError, match="several sets of phases"):
        loss(Modulated([storm, calm, calm], [[0, 1, 1], [0, 0, 0], [0, 0, 0]]))


def test_shortest_queues_are_counted_only_as_high_as_they_can_grow():
    assert planned_seconds(Overflow(shortest_queue(4, [1] * 8), 24)) < 10


@pytest.mark.parametrize("options", [{}, {"until_empty": [1]}, {"start": [40, 3]}])
@pytest.mark.parametrize("arrival", [1.7, 3])
def test_a_cut_gives_what_a_far_higher_one_does(arrival, options, monkeypatch):
    value = probability(tandem(arrival, [2, 4]), 12, nodes=[1], **options)
    monkeypatch.setattr(reference.truncation, "FIRST_MARGIN", 1000.0)
    assert value == close(probability(tandem(arrival, [2, 4]), 12, nodes=[1], **options))


def test_a_critical_node_is_named():
    with pytest.raises(rareq.TooLargeError, match=r"node 0 \('in'\) is overloaded, with a load of 1,"):
        probability(tandem(2, [2, 40], names=["in", "out"]), 10, nodes=[1])


@pytest.mark.parametrize(("arrival", "level", "start"), [(1, 1, 0), (1, 2000, 0), (1, 30, 12), (5, 200, 3)])
def test_mean_time_of_one_queue(arrival, level, start):
    climbs = [Fraction(1, arrival)]
    while len(climbs) < level:
        climbs.append((1 + 2 * climbs[-1]) / arrival)
    assert mean_time(tandem(arrival, [2]), level, start=[start]) == close(log(sum(climbs[start:])), 1e-10)


def test_mean_time_ignores_what_lies_downstream():
    assert mean_time(tandem(1, [2, 0.1, 0.1, 0.1]), 50, nodes=[0]) == close(mean_time(tandem(1, [2]), 50))


def test_mean_time_is_infinite_if_the_level_may_never_be_reached():
    assert mean_time(tandem(1, [2], capacities=3), 5) == math.inf
    assert mean_time(tandem(0, [2, 1]), 3, nodes=[1], start=[4, 0]) == math.inf
    assert mean_time(tandem(1, [2]), 3, start=[3]) == -math.inf


@pytest.mark.parametrize(("arrival", "capacity"), [(1, 1), (1, 40), (1, 3000), (3, 2000)])
def test_loss_of_one_queue(arrival, capacity):
    load = Fraction(arrival, 2)
    truth = log(load**capacity * (1 - load) / (1 - load ** (capacity + 1)))
    assert loss(tandem(arrival, [2], capacities=capacity)) == close(truth, 1e-10)


@pytest.mark.parametrize("service", [1.0, Erlang(3, 1), rareq.Hyperexponential([0.5, 0.5], [0.5, 1.5])])
def test_erlang_b_holds_for_every_service_law(service):
    terms = [Fraction(3**k, math.factorial(k)) for k in range(15)]
    assert loss(tandem(3, [service], servers=14, capacities=14)) == close(log(terms[-1] / sum(terms)))


def test_loss_behind_an_unbounded_node():
    # What leaves a stable node is a Poisson stream at the arrival rate, and an overloaded one at the service rate.
    alone = loss(tandem(2, [4], capacities=30))
    assert loss(tandem(2, [3, 4], capacities=[None, 30])) == close(alone)
    assert loss(tandem(5, [2, 4], capacities=[None, 30])) == close(alone + math.log(2 / 5))
    assert loss(tandem(2, [3, 4], capacities=[None, 30]), (0,)) == -math.inf


def test_loss_of_a_network_that_hardly_ever_empties():
    one = loss(tandem(3, [1], capacities=9))
    assert loss(parallel([3] * 4, [1] * 4, capacities=9)) == close(one)


@pytest.mark.parametrize(
    "overflow",
    [
        Overflow(tandem(1, [2]), 10**9),
        Overflow(tandem(1, [2] * 300), 1000),
        Overflow(tandem(1, [2] * 8), 100, nodes=[7]),
        Overflow(tandem(1, [Erlang(10**9, 0.5), 2]), 5),
        Overflow(tandem(1, [Erlang(50, 0.5)], servers=math.inf), 10**5),
        Overflow(tandem(1, [rareq.Deterministic(0.5)]), 10**9),
    ],
)
def test_what_is_too_large_is_refused(overflow):
    assert planned_seconds(overflow) == math.inf
    with pytest.raises(rareq.TooLargeError, match="Use estimate"):
        reference.log_probability(overflow, Clock())


def test_a_budget_is_kept_and_the_plan_is_enough():
    overflow = Overflow(tandem(1, [2, 3]), 40, nodes=[1])
    planned = planned_seconds(overflow)
    assert reference.log_probability(overflow, Clock(), planned) == reference.log_probability(overflow, Clock())
    with pytest.raises(rareq.TooLargeError, match="are allowed"):
        reference.log_probability(overflow, Clock(), planned / 50)


@pytest.mark.parametrize("model", [tandem(1, [3, 2]), parallel([1] * 4, [3] * 4), tandem(1, [rareq.Gamma(0.5, 0.5)])])
def test_the_clock_stops_a_solve(model):
    with pytest.raises(OutOfTime):
        reference.log_probability(Overflow(model, 40), Clock(0))


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (rareq.tandem_with_deadline(1, [2, 3], 5), "deadline"),
        (tandem(1, [2, rareq.Deterministic(0.1)]), "service time at node 1 is Deterministic"),
        (tandem(rareq.Gamma(2.5, 1), [Erlang(2, 0.5)]), "arrival time at node 0 is Gamma"),
    ],
)
def test_a_misfit_is_named(model, reason):
    assert reason in reference.why_not(model)
    assert planned_seconds(Overflow(model, 5)) == math.inf
    with pytest.raises(rareq.UnsupportedError, match=reason):
        probability(model, 5)


@pytest.mark.parametrize(
    ("network", "level", "trusted"),
    [(tandem(1, [4, 2]), 100, True), (tandem(1, [2]), 1_100, False), (Network([1, 1e-9], [1e9, 1e-8]), 12, False)],
)
def test_scipy_answers_only_where_its_digits_hold(network, level, trusted, monkeypatch):
    answers, solve = [], reference.solve.factorised_logs
    monkeypatch.setattr(reference.solve, "factorised_logs", lambda *a: answers.append(solve(*a)) or answers[-1])
    value = probability(network, level)
    assert [answer is not None for answer in answers] == [trusted]
    monkeypatch.setattr(reference.solve, "ONE_CALL", 0)
    assert value == close(probability(network, level))
