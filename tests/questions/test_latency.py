"""Waiting and response times, and their quantiles, as a user asks for them."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import brentq
from support import assert_agrees

import rareq
from rareq import Deterministic, Empirical, Erlang, Gamma, ModelError, Modulated, Network, Uniform, tandem
from rareq.clock import OutOfTime
from rareq.questions.inversion import NoisyQuantile
from rareq.run.measurement import Measurement

QUEUE, LINE = tandem(1, [2]), tandem(1, [4, 2], names=["front", "back"])


def test_a_node_is_named_or_numbered_and_may_be_left_out_where_that_is_clear():
    assert rareq.waiting_tail(LINE, 3, node="back") == rareq.waiting_tail(LINE, 3, node=1)
    assert rareq.waiting_tail(QUEUE, 3).value == pytest.approx(0.5 * math.exp(-3), rel=1e-12, abs=0)
    pair = rareq.shortest_queue(1, [0.5, 2], capacities=6)
    each = [rareq.waiting_tail(pair, 2, node=node).value for node in (0, 1)]
    assert each[1] < rareq.waiting_tail(pair, 2).value < each[0]


def test_several_times_give_a_table_that_is_drawn():
    table = rareq.response_tail(QUEUE, np.array([0, 1, 30]))
    assert [row.value for row in table] == pytest.approx(np.exp([0, -1, -30]), rel=1e-12, abs=0)
    assert (table.by, table.labels, table[0].quantity) == ("time", (0, 1, 30), "response")
    assert pickle.loads(pickle.dumps(table)) == table
    figure = pytest.importorskip("matplotlib.figure").Figure()
    assert rareq.plot.sweep(table, figure.add_subplot()).get_xlabel() == "response time"


@pytest.mark.parametrize("method", ["auto", "splitting", "crude"])
def test_a_delay_that_cannot_happen_is_exactly_0(method):
    fixed = tandem(1, [Deterministic(1), Deterministic(2)], servers=[2, 1], capacities=[5, 3])
    results = [
        rareq.waiting_tail(tandem(1, [1], servers=math.inf), 0, method=method),
        rareq.waiting_tail(fixed, 2, node=0, method=method),
        rareq.response_tail(fixed, 9, method=method),
        rareq.waiting_tail(tandem(Deterministic(1), [Uniform(0, 1.5)], servers=2), 0, method=method),
        rareq.waiting_quantile(tandem(1, [Gamma(0.5, 1)], servers=3, capacities=3), 0.9, method=method),
    ]
    assert {(result.value, result.method, result.converged) for result in results} == {(0, "exact", True)}


def test_a_wait_is_not_ruled_out_where_the_node_before_can_bunch_its_customers():
    # Only a short service after a long one brings a customer to the second node while that is busy.
    line = tandem(Deterministic(1), [Empirical([0.1, 0.9]), Deterministic(0.5)])
    assert_agrees(rareq.waiting_tail(line, 0, node=1, rng=1), 0.25, error=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rareq.waiting_tail(LINE, 1), "node='front'"),
        (lambda: rareq.waiting_tail(LINE, 1, node="bak"), "Did you mean 'back'"),
        (lambda: rareq.waiting_tail(LINE, 1, node=[0, 1]), "one node"),
        (lambda: rareq.waiting_tail(rareq.parallel([1, 0], [2, 2]), 1, node=1), "No customer ever comes to node 1"),
        (lambda: rareq.waiting_tail(tandem(1, [4, 0.5], names=["a", "b"]), 1, node="b"), "'b'.*load of 2"),
        (lambda: rareq.response_quantile(tandem(1, [4, 1]), 0.5), "node 1.*overloaded"),
        (lambda: rareq.response_tail(rareq.shortest_queue(3, [1, 1]), 1), "overloaded"),
        (lambda: rareq.response_tail(tandem(1, [5, 0.5], capacities=[9, None]), 1), "node 1.*load of about 2"),
        (lambda: rareq.response_tail(tandem(0, [1]), 1), "no customer ever comes"),
        (lambda: rareq.response_tail(rareq.Overflow(QUEUE, 3), 1), "must be a Network"),
        (lambda: rareq.response_tail(QUEUE, -1), "time must be finite and at least 0"),
        (lambda: rareq.response_tail(QUEUE, math.inf), "time must be finite"),
        (lambda: rareq.response_tail(QUEUE, [1, math.nan]), r"time\[1\]"),
        (lambda: rareq.response_tail(QUEUE, []), "time is empty"),
        (lambda: rareq.response_quantile(QUEUE, 99), "q must be a share"),
        (lambda: rareq.waiting_quantile(QUEUE, 1), "q must be a share"),
        (lambda: rareq.waiting_quantile(QUEUE, "high"), "q must be a number"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_a_method_that_does_not_fit_names_those_that_do():
    with pytest.raises(rareq.UnsupportedError, match="'exact', 'crude', 'splitting'"):
        rareq.response_tail(QUEUE, 1, method="reversal")
    with pytest.raises(rareq.UnsupportedError, match="general times"):
        rareq.response_tail(tandem(1, [Gamma(0.5, 1)], servers=2), 1, method="exact")
    with pytest.raises(rareq.TooLargeError):
        rareq.response_tail(Network([0.1] * 6, [1] * 6, np.full((6, 6), 0.1)), 50, method="exact")


@pytest.mark.parametrize(
    "network",
    [
        LINE,
        tandem(0.5, [rareq.Lognormal(2, 1)]),
        Modulated([tandem(a, [Erlang(2, 1)]) for a in (0.2, 1)], np.ones((2, 2))),
    ],
)
@pytest.mark.parametrize("q", [0.01, 0.999999])
def test_an_exact_quantile_has_its_tail(network, q):
    result = rareq.response_quantile(network, q)
    assert (result.method, result.quantity) == ("exact", "response_quantile")
    assert rareq.response_tail(network, result.value).value == pytest.approx(1 - q, rel=1e-6, abs=0)


def test_a_quantile_is_the_least_such_time():
    assert rareq.waiting_quantile(QUEUE, 0.3).value == rareq.waiting_quantile(QUEUE, 0.5).value == 0
    assert rareq.response_quantile(QUEUE, Fraction(1, 2)).value == pytest.approx(math.log(2), rel=1e-8, abs=0)
    assert rareq.response_quantile(tandem(0.5, [Deterministic(1)]), 0.3).value == pytest.approx(1, rel=1e-8, abs=0)
    measured = tandem(1, [Empirical(range(1, 11), [0.1] * 10)], servers=math.inf)
    times = [rareq.response_quantile(measured, q).value for q in (0.3, 0.9, 0.95)]
    assert times == pytest.approx([3, 9, 10], rel=1e-8, abs=0)


def test_a_simulated_quantile_has_the_error_of_a_time():
    result = rareq.response_quantile(LINE, 0.9999, method="splitting", relative_error=0.003, rng=1)
    assert_agrees(result, rareq.response_quantile(LINE, 0.9999), error=0.003)
    assert result.confidence_interval().low > 1
    assert rareq.waiting_quantile(QUEUE, 0.4, method="splitting", rng=1).value == 0
    assert_agrees(rareq.waiting_quantile(QUEUE, 0.9, method="splitting", rng=1), math.log(5), error=0.01)


def test_a_quantile_is_found_although_the_tail_beyond_it_is_0_or_tiny():
    options = {"relative_error": 0.02, "max_seconds": 10, "rng": 1}
    paced = tandem(Deterministic(1), [Uniform(0, 0.9)], batches=2, servers=2)
    assert_agrees(rareq.response_quantile(paced, 0.9, **options), 0.81, error=0.02)
    # About 1e-5 of the customers wait here.
    ample = tandem(1, [Deterministic(1)], servers=8, capacities=30)
    assert_agrees(rareq.response_quantile(ample, 0.99, **options), 1, error=0.02)
    assert rareq.waiting_quantile(ample, 0.99, method="crude", **options).value == 0


def test_a_quantile_from_a_fixed_number_of_cycles():
    assert_agrees(rareq.response_quantile(QUEUE, 0.99, cycles=20, rng=1), math.log(100), error=0.05)
    with pytest.warns(rareq.RareqWarning, match="No time"):
        assert not rareq.response_quantile(QUEUE, 0.99, cycles=1, rng=1).converged


def test_losses_upstream_can_keep_a_node_stable():
    open_ended, bounded = (tandem(1, [1, 0.9], capacities=[1, places]) for places in (None, 150))
    assert_agrees(rareq.waiting_tail(open_ended, 30, node=1), rareq.waiting_tail(bounded, 30, node=1))


def noisy(log_tail, seed, looks):
    rng = np.random.default_rng(seed)

    def tail(time, error):
        looks.append(error)
        return Measurement(1 + error * rng.normal(), error, log_tail(time), cycles=1, hits=1)

    return tail


TAILS = {
    "light": (lambda t: -t, 1e-9, math.log(1e9)),
    "late start": (lambda t: min(0, 5 * (40 - t)), 1e-3, 40 + math.log(1e3) / 5),
    "heavy": (lambda t: -1.5 * math.log1p(t), 1e-6, 1e4 - 1),
    "median": (lambda t: -t * t, 0.5, math.sqrt(math.log(2))),
    "low": (lambda t: -100 * t, 0.95, -math.log(0.95) / 100),
    "knee": (lambda t: np.logaddexp(-t, -9 - t / 50), 1e-4, 50 * (math.log(1e4) - 9)),
}


@pytest.mark.parametrize("name", TAILS)
def test_quantiles_from_noisy_tails_have_honest_errors(name):
    (log_tail, share, near), looks = TAILS[name], []
    truth = brentq(lambda time: log_tail(time) - math.log(share), near / 2, near * 2)
    searches = [NoisyQuantile(noisy(log_tail, seed, looks), math.log(share), math.inf) for seed in range(300)]
    results = [search.find(1.0, 0.01, may_be_zero=False) for search in searches]
    assert all(result.converged and result.relative_error <= 0.01 for result in results)
    z = np.array([(result.mean - truth) / result.error for result in results])
    assert abs(z.mean()) < 0.4
    assert 0.65 < z.std() < 1.2
    assert len(looks) < 24 * len(results)


@pytest.mark.parametrize("below", [0.3, 0.09, 1e-9])
def test_a_quantile_at_a_jump_is_found_within_its_error(below):
    for seed in range(50):
        tail = noisy(lambda time: math.log(below) - (time - 7) / 10 if time >= 7 else 0, seed, [])
        result = NoisyQuantile(tail, math.log(0.5), math.inf).find(1.0, 0.01, may_be_zero=False)
        assert result.converged
        assert abs(result.mean - 7) <= 4 * result.error <= 0.3


def test_a_quantile_that_runs_out_of_time_says_what_it_knows():
    for allowed in range(6):
        looks = []
        exact = noisy(lambda time: -time, 1, looks)

        def tail(time, error, exact=exact, looks=looks, allowed=allowed):
            if len(looks) == allowed:
                raise OutOfTime
            return exact(time, error)

        result = NoisyQuantile(tail, -20, math.inf).find(1.0, 0.01, may_be_zero=False)
        assert not result.converged
        assert abs(result.mean - 20) <= 2 * result.error
