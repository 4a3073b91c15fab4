import math

import pytest
from hypothesis import given
from scipy import stats
from strategies import examples, generators, jackson
from support import assert_agrees, log_exact_loss, log_exact_tail

import rareq
from rareq import Deterministic, Erlang, Gamma, Modulated, Network, Overflow, parallel, queue_tail, tandem

FINE = {"relative_error": 0.004, "rng": 1}
BURSTY = Modulated([tandem(rate, [3, 2.5]) for rate in (0.5, 2)], [[0, 0.5], [1, 0]])


def assert_close(estimate, log_truth, tolerance=1e-7):
    assert estimate.method == "exact"
    assert estimate.log10 * math.log(10) == pytest.approx(log_truth, abs=tolerance)


@pytest.mark.parametrize("level", [1, 10, 10**9])
def test_one_queue_at_any_level(level):
    result = queue_tail(Overflow(tandem(1, [2]), level))
    assert_close(result, -level * math.log(2), 1e-6)
    assert result.quantity == "tail"


@pytest.mark.parametrize(("size", "level"), [(2, 3), (100, 750), (400, 20_000)])
def test_equal_loads_have_a_negative_binomial_total(size, level):
    # That law's tail is a binomial one: fewer than `size` stops among the first level + size - 1 trials.
    terms = stats.binom.logpmf(range(size), level + size - 1, 0.2)
    truth = terms.max() + math.log(sum(math.exp(term - terms.max()) for term in terms))
    assert_close(queue_tail(Overflow(tandem(0.8, [1] * size), level)), truth)


@pytest.mark.parametrize("level", [5, 60, 400])
def test_delays_hold_a_poisson_number_whatever_their_law(level):
    network = tandem(4, [Deterministic(2), Gamma(0.3, 3)], servers=math.inf)
    assert_close(
        queue_tail(Overflow(network, level)), float(stats.gamma.logcdf(20, level)) if level < 400 else POISSON_400
    )


POISSON_400 = stats.poisson.logpmf(400, 20) + math.log(
    sum(math.prod(20 / (401 + j) for j in range(k)) for k in range(20))
)


@examples(25)
@given(generators)
def test_the_formula_against_the_solver(rng):
    network = jackson(rng, size=2, loads=(0.15, 0.6))
    level = int(rng.integers(1, 12)) if rng.random() < 0.5 else rng.integers(1, 12, size=2).tolist()
    assert_close(queue_tail(Overflow(network, level)), log_exact_tail(Overflow(network, level)))


@pytest.mark.parametrize("level", [2, 7, 13, [9, 4, 3]])
def test_last_nodes_may_be_finite_and_overloaded(level):
    routing = [[0, 0.5, 0.4], [0, 0.3, 0], [0, 0, 0]]
    network = Network([1, 0, 2], [3, 1, 1.2], routing, servers=[1, 3, 2], capacities=[None, 6, 4])
    assert_close(queue_tail(Overflow(network, level)), log_exact_tail(Overflow(network, level)))
    assert_close(rareq.loss_probability(network), log_exact_loss(network))


@pytest.mark.parametrize("capacity", [None, 9])
@pytest.mark.parametrize("network", [(1, Erlang(3, 0.6)), (Erlang(2, 1), 1.5)])
def test_the_embedded_chain_against_stages(network, capacity):
    arrival, service = network
    # A node that nobody reaches keeps the solver from taking this for a lone queue.
    beside = Network([arrival, 0], [service, 1], capacities=[capacity, None])
    alone = tandem(arrival, [service], capacities=capacity)
    assert_close(queue_tail(Overflow(alone, 6)), log_exact_tail(Overflow(beside, 6, nodes=[0])))


@pytest.mark.parametrize(
    ("overflow", "method"),
    [
        (Overflow(tandem(1, [2, 3]), 3), "crude"),
        (Overflow(tandem(1, [2, 3]), 9), "splitting"),
        (Overflow(BURSTY, [3, 2], start=[9, 9], phase=1), "crude"),
        (Overflow(BURSTY, 12, nodes=[0]), "splitting"),
        (Overflow(tandem(3, [2, 6], capacities=8), 2, nodes=[1]), "splitting"),
        (Overflow(rareq.shortest_queue(1, [1, 2]), 8), "splitting"),
        (Overflow(tandem(Erlang(2, 1), [Erlang(2, 0.6), 3]), 3), "crude"),
        (Overflow(tandem(1, [Deterministic(0.4)]), 9), "splitting"),
        (Overflow(Network([Erlang(2, 2), 0.5], [2, 2], [[0, 1], [0, 0]]), 2), "splitting"),
    ],
)
def test_the_simulators_against_the_solver(overflow, method, never_lump):
    result = queue_tail(overflow, method=method, **FINE)
    assert result.events
    assert_agrees(result, math.exp(log_exact_tail(overflow)))


def test_what_cannot_happen_has_no_share():
    assert queue_tail(Overflow(tandem(1, [2], capacities=3), 4)).value == 0
    assert queue_tail(Overflow(parallel([1, 0], [2, 2]), 3, nodes=[1], start=[0, 5])).value == 0


@pytest.mark.parametrize("method", ["auto", "exact", "crude", "splitting"])
def test_an_overloaded_node_has_no_long_run(method):
    network = tandem(1, [9, 3, 0.8], names=["a", "b", "disk"], capacities=None)
    with pytest.raises(rareq.ModelError, match=r"node 2 \('disk'\) .* load of 1.25"):
        queue_tail(Overflow(network, 30), method=method)


@pytest.mark.parametrize("method", ["exact", "crude", "splitting"])
def test_nor_has_one_that_is_overloaded_despite_losses_upstream(method):
    with pytest.raises(rareq.ModelError, match="node 1 .* load of about 2"):
        queue_tail(Overflow(tandem(1, [3, 0.5], capacities=[3, None]), 30, nodes=[1]), method=method, rng=1)


def test_nodes_after_an_overloaded_one_have_a_long_run():
    result = queue_tail(Overflow(tandem(3, [1, 2]), 2, nodes=[1]), method="crude", **FINE)
    assert_agrees(result, 0.25)


def test_a_method_for_other_questions_is_refused():
    with pytest.raises(rareq.UnsupportedError, match="'reversal' does not fit.*'exact', 'crude', 'splitting'"):
        queue_tail(Overflow(tandem(1, [2]), 5), method="reversal")
