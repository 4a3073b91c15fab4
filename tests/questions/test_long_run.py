import math

import pytest
from hypothesis import given
from strategies import busy_cycle, examples, generators, jackson
from support import assert_agrees

import rareq
from rareq import Erlang, Modulated, Network, Overflow, loss_probability, mean_time_to_overflow, tandem

FINE = {"relative_error": 0.004, "rng": 1}
FEEDBACK = Network([1, 0.5, 0], [4, 3.5, 3], [[0, 0.5, 0.3], [0.1, 0, 0.5], [0.2, 0.1, 0]], capacities=[22, 25, 28])
BURSTY = Modulated([tandem(rate, [3, 2.5], capacities=[8, 10]) for rate in (0.5, 2)], [[0, 0.5], [1, 0]])


@pytest.mark.parametrize(
    ("level", "method"), [(3, "crude"), (3, "reversal"), (12, "splitting"), (60, "auto"), (60, "exact")]
)
def test_the_time_of_one_queue(level, method):
    truth = sum(2 ** (k + 1) - 1 for k in range(level))
    assert_agrees(mean_time_to_overflow(Overflow(tandem(1, [2]), level), method=method, **FINE), truth)


@pytest.mark.parametrize("method", ["auto", "exact", "reversal", "splitting"])
@pytest.mark.parametrize("capacity", [2, 40])
def test_the_loss_of_one_queue(method, capacity):
    truth = 0.5 ** (capacity + 1) / (1 - 0.5 ** (capacity + 1))
    assert_agrees(loss_probability(tandem(1, [2], capacities=capacity), method=method, **FINE), truth)


@pytest.mark.parametrize("method", ["auto", "exact", "reversal"])
@pytest.mark.parametrize(("offered", "lines"), [(3, 5), (10, 40)])
def test_erlang_b(method, offered, lines):
    terms = [offered**k / math.factorial(k) for k in range(lines + 1)]
    network = Network([offered], [1], servers=lines, capacities=lines)
    assert_agrees(loss_probability(network, method=method, **FINE), terms[-1] / sum(terms))


@examples(20)
@given(generators)
def test_times_of_random_networks(rng):
    overflow = busy_cycle(rng, jackson(rng, loads=(0.15, 0.5)), 3, 16)
    truth = mean_time_to_overflow(overflow, method="exact")
    assert_agrees(mean_time_to_overflow(overflow, method="reversal", **FINE), truth)


@examples(8)
@given(generators)
def test_losses_of_random_networks(rng):
    network = jackson(rng, size=3, loads=(0.15, 0.5), capacities=rng.integers(5, 14, size=3))
    assert_agrees(loss_probability(network, method="reversal", **FINE), loss_probability(network, method="exact"))


@pytest.mark.parametrize("nodes", [None, [0], [1, 2]])
@pytest.mark.parametrize(("method", "used"), [("auto", "ghost"), ("reversal", "reversal")])
def test_a_rare_loss_with_feedback(nodes, method, used):
    result = loss_probability(FEEDBACK, nodes=nodes, method=method, **FINE)
    assert result.method == used
    assert_agrees(result, loss_probability(FEEDBACK, nodes=nodes, method="exact"))


def test_a_network_that_seldom_empties_against_its_independent_queues():
    size, capacity = 10, 60
    network = rareq.parallel([0.6] * size, [1] * size, capacities=capacity)
    assert_agrees(
        loss_probability(network, method="reversal", **FINE), 0.4 * 0.6**capacity / (1 - 0.6 ** (capacity + 1))
    )
    one = mean_time_to_overflow(Overflow(tandem(0.6, [1]), capacity), method="exact").value
    assert_agrees(mean_time_to_overflow(Overflow(network, [capacity] * size), **FINE), one / size)


def test_other_models_and_overloaded_nodes():
    for model in (BURSTY, tandem(3, [2, 4], capacities=4), tandem(1, [Erlang(2, 0.5)], capacities=6)):
        assert_agrees(loss_probability(model, method="splitting", **FINE), loss_probability(model, method="exact"))


def test_answers_that_need_no_work():
    line = tandem(1, [2, 2], capacities=[3, None])
    assert mean_time_to_overflow(Overflow(line, 4, nodes=[0])).value == math.inf
    assert mean_time_to_overflow(Overflow(line, 2, start=[1, 1])).value == 0
    assert loss_probability(line, nodes=[1]).value == 0
    assert mean_time_to_overflow(Overflow(tandem(4, [8]), 1), rng=1).value == pytest.approx(0.25, rel=0.04, abs=0)


def test_a_time_beyond_the_range_of_a_double():
    result = mean_time_to_overflow(Overflow(tandem(1, [2]), 2_000), rng=1)
    assert (result.value, result.log10) == (math.inf, pytest.approx(2_001 * math.log10(2), abs=1e-6))


def test_a_method_for_probabilities_alone_is_refused():
    with pytest.raises(rareq.UnsupportedError, match="'exact', 'reversal', 'crude', 'splitting'"):
        loss_probability(FEEDBACK, method="parekh-walrand")


@pytest.mark.parametrize(("servers", "level"), [(60, 296), (math.inf, 110)])
def test_a_node_that_is_hardly_ever_empty(servers, level):
    overflow = Overflow(Network([50], [1], servers=servers), level)
    truth = mean_time_to_overflow(overflow, method="exact")
    assert_agrees(mean_time_to_overflow(overflow, method="reversal", **FINE), truth)
    network = Network([50], [1], servers=servers, capacities=level)
    assert_agrees(loss_probability(network, method="reversal", **FINE), loss_probability(network, method="exact"))


def test_a_start_that_is_soon_forgotten_and_one_that_is_not():
    near, far = (Overflow(tandem(1, [3, 2]), 40, start=start) for start in ([0, 38], [2, 2]))
    assert_agrees(mean_time_to_overflow(far, method="reversal", **FINE), mean_time_to_overflow(far, method="exact"))
    with pytest.raises(rareq.UnsupportedError, match="from the start"):
        mean_time_to_overflow(near, method="reversal")


@pytest.mark.parametrize(("arrival", "capacity"), [(0.8, 3), (1.5, 4)])
@pytest.mark.parametrize("method", ["auto", "crude"])
def test_frequent_losses_in_a_network_that_never_comes_back_to_a_state(arrival, capacity, method, never_solve):
    result = loss_probability(rareq.parallel([arrival] * 12, [1] * 12, capacities=capacity), method=method, **FINE)
    assert_agrees(result, (1 - arrival) * arrival**capacity / (1 - arrival ** (capacity + 1)))


def test_losses_too_frequent_for_a_cut_off_reversal_go_to_the_ghost(never_solve):
    result = loss_probability(rareq.parallel([0.6] * 20, [1] * 20, capacities=12), relative_error=0.02, rng=1)
    assert (result.method, result.converged) == ("ghost", True)
    assert_agrees(result, 0.4 * 0.6**12 / (1 - 0.6**13), error=0.02)


def test_a_node_that_is_nearly_always_over_its_level_is_not_taken_for_one_that_seldom_gets_there(never_solve):
    # Without its capacity this node would hold about 80, and so hardly ever cross 20.
    assert_agrees(loss_probability(tandem(20, [1 / 4], servers=100, capacities=20), **FINE), 0.7539945)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: loss_probability(tandem(20, [1 / 4], servers=100, capacities=20)),
        lambda: loss_probability(tandem(1, [2, 3], capacities=30)),
        lambda: loss_probability(tandem(1, [1.25] * 30, capacities=[None] * 29 + [34])),
        lambda: mean_time_to_overflow(Overflow(tandem(1, [2]), 60)),
        lambda: mean_time_to_overflow(Overflow(tandem(1, [2] * 30), 60, nodes=[0])),
    ],
)
def test_auto_is_exact_where_that_takes_milliseconds(ask):
    assert (ask().method, ask().events) == ("exact", 0)
