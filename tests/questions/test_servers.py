"""`size_servers`, against known sizes and against trying every size."""

import itertools
import math

import numpy as np
import pytest
from support import assert_agrees

import rareq
from rareq import Lognormal, ModelError, Modulated, Network, size_servers, tandem
from rareq.clock import Clock
from rareq.model.delay import Delay
from rareq.questions.late import Late
from rareq.reference.cost import Budget
from rareq.run.measurement import Measurement
from rareq.theory.staffing import staffed


def test_the_textbook_sizes():
    size, estimate = size_servers(tandem(10 / 3, [1 / 3]), 0.2, waiting=1 / 3)
    assert (size, estimate.quantity) == ((14,), "miss")
    assert estimate.value == pytest.approx(0.11165, rel=1e-5, abs=0)
    size, estimate = size_servers(tandem(90, [1], capacities=1), 0.01)
    assert (size, estimate.quantity) == ((107,), "loss")
    assert estimate.value == rareq.loss_probability(tandem(90, [1], servers=107, capacities=107)).value


def test_without_losses_or_times_the_least_stable_servers_do():
    network = Network([3, 0, 0, 0], [1, 2, 0.1, 1], np.diag([1.0, 1, 0], k=1), servers=[1, 9, math.inf, 5])
    assert size_servers(network, 1e-9).size == (4, 2, math.inf, 1)
    assert size_servers(rareq.shortest_queue(3.3, [1, 1, 1]), 0.1).size in set(itertools.permutations((2, 1, 1)))


def test_a_node_at_which_hardly_anybody_waits_does_not_hold_up_the_search():
    line = tandem(0.3, [Lognormal(0.5, 1), rareq.Deterministic(0.01)])
    size, estimate = size_servers(line, 0.2, waiting=4, relative_error=0.05, max_seconds=10, rng=1)
    assert size == (1, 1)
    assert_agrees(estimate, rareq.waiting_tail(line, 4, node=0), error=0.05)


def miss(model, servers, waiting=None, response=None):
    model = staffed(model, servers)
    nodes = np.eye(model.size, dtype=bool) if waiting is not None else []
    wanted = [Delay(waiting, node, True) for node in nodes] + [Delay(response, None, True)] * (response is not None)
    try:
        logs = [Late(model, delay).solver.log_share(delay.time, Clock(), Budget()) for delay in wanted]
        return math.exp(max(logs)) if logs else rareq.loss_probability(model, method="exact").value
    except ModelError:
        return 1


@pytest.mark.parametrize(
    ("model", "target", "times"),
    [
        (tandem(3, [1, 2]), 1e-3, {"response": 8.5}),
        (tandem(3, [1, 2]), 0.01, {"response": 6.5, "waiting": 1}),
        (rareq.parallel([4, 0.5], [1, 0.7], capacities=[4, 2]), 0.02, {"response": 5}),
        (tandem(2, [1, 1.5], capacities=[2, 3]), 0.01, {}),
        (Network([1, 0], [1, 1], [[0, 1], [0.4, 0]], capacities=3), 0.05, {"waiting": 0.5}),
        (tandem(20, [1], abandonment=2), 0.3, {"waiting": 0.5}),
        (rareq.shortest_queue(3, [1, 2], capacities=3), 0.01, {"waiting": 0.2}),
        (Modulated([tandem(rate, [1], capacities=4) for rate in (1, 9)], [[0, 0.1], [0.5, 0]]), 0.01, {"response": 6}),
    ],
)
def test_no_smaller_total_meets_the_target(model, target, times):
    size, estimate = size_servers(model, target, **times)
    assert estimate.value == pytest.approx(miss(model, size, **times), rel=1e-9, abs=0)
    assert estimate.value <= target
    smaller = [
        other for other in itertools.product(range(1, sum(size)), repeat=model.size) if sum(other) == sum(size) - 1
    ]
    assert min(miss(model, other, **times) for other in smaller) > target


def test_a_simulated_size_is_the_exact_one():
    network = Network([1.2], [1], [[0.2]])
    size, estimate = size_servers(network, 2e-3, response=9, method="splitting", relative_error=0.05, rng=1)
    assert estimate.method == "splitting"
    assert miss(network, size, response=9) <= 2e-3 < miss(network, (size[0] - 1,), response=9)


def test_a_costly_model_takes_few_estimates(monkeypatch):
    errors, rng = [], np.random.default_rng(1)

    def share(servers):
        return 1.3e-7 + sum(
            math.exp(-fall * (c - at)) for c, at, fall in zip(servers, (0, 22.4, 3), (6, 2, 4), strict=True)
        )

    def simulate(self, run, *, splits):
        errors.append(error := run.options.relative_error)
        run.events += int(1e5 / error**2)
        return Measurement(1 + error * rng.normal(), error, math.log(share(self.model.servers)), hits=1)

    monkeypatch.setattr(Late, "simulate", simulate)
    laws = [Lognormal(mean=0.004, cv=0.7), Lognormal(mean=0.06, cv=1.2), Lognormal(mean=0.012, cv=1.5)]
    service = tandem(400, laws, servers=[4, 32, 8], capacities=[30, 120, 80])
    assert size_servers(service, 1e-6, response=5.0, relative_error=0.05, rng=1).size == (3, 30, 7)
    assert len(errors) <= 10
    assert sum(error < 0.1 for error in errors) <= 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: size_servers(tandem(1, [1]), 0.01, response=2), r"nobody ever waits, a share of 0\.135"),
        (lambda: size_servers(tandem(1, [rareq.Deterministic(1)] * 3), 0.5, response=2), "a share of 1 or more"),
        (lambda: size_servers(Network([1], [Lognormal(2, 1)], [[0.5]]), 1e-6, response=30), "nobody ever waits"),
        (lambda: size_servers(tandem(5, [1], servers=math.inf, capacities=4), 0.01), "keeps its capacity of 4"),
        (lambda: size_servers(tandem(5, [1], servers=math.inf, capacities=4), 0.01, waiting=1), "keeps its capacity"),
        (
            lambda: size_servers(Modulated([tandem(1, [r]) for r in (1, 2)], np.ones((2, 2))), 1e-3, response=1),
            "services alone",
        ),
        (lambda: size_servers(tandem(1, [1]), 0), "probability must be above 0"),
        (lambda: size_servers(tandem(1, [1]), 1), "may miss"),
        (lambda: size_servers(tandem(1, [1]), 0.1, waiting=-1), "waiting must be finite and at least 0"),
        (lambda: size_servers(tandem(1, [1]), 0.1, response=0), "response must be finite and above 0"),
        (lambda: size_servers(tandem(1, [0]), 0.1), "never serves anybody"),
    ],
)
def test_a_target_out_of_reach_and_bad_input_are_refused(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_no_size_is_returned_unchecked_when_the_time_is_up():
    with pytest.raises(rareq.TooLargeError, match="max_seconds"):
        size_servers(tandem(3, [1, 2]), 1e-3, response=9, max_seconds=1e-6)
