"""Abandonment, batches, blocking and a shared buffer, against closed forms and where nothing bounds the states."""

import math

import numpy as np
import pytest
from strategies import busy_cycle, jackson
from support import log_exact_tail

import rareq
from rareq import ModelError, Network, Overflow, loss_probability, parallel, queue_tail, reference, tandem
from rareq.clock import Clock
from rareq.model.overflow import cycle_of
from rareq.questions.loss import Loss
from rareq.theory.shared_buffer import SharedBuffer, has_shared_form
from rareq.theory.traffic import Traffic


def exactly(value):
    return pytest.approx(value, rel=1e-7, abs=0)


@pytest.mark.parametrize(("arrival", "servers"), [(150, 200), (200, 200), (30, 10)])
def test_erlang_a_has_a_long_run_at_any_load(arrival, servers):
    counts = np.arange(2000)
    waiting = np.maximum(counts - servers, 0)
    logs = np.append(0, np.cumsum(np.log(arrival / (counts - waiting + 0.25 * waiting)[1:])))
    law = np.exp(logs - np.logaddexp.reduce(logs))
    centre = tandem(arrival, [1], servers=servers, abandonment=0.25)
    assert loss_probability(centre, method="exact").value == exactly(0.25 * waiting @ law / arrival)
    assert loss_probability(centre, cause="full").value == 0
    assert queue_tail(Overflow(centre, 400), method="exact").value == exactly(law[400:].sum())


def test_a_rare_large_batch_makes_the_tail():
    # The crossings of each level balance: p[n + 1] = sum over k of p[k] P(B > n - k), times the rate of batches.
    law = [1 - 0.3 * (1 + 299e-9)]
    for count in range(3000):
        law.append(0.3 * (law[-1] + 1e-9 * sum(law[max(count - 299, 0) : -1])))
    queue = tandem(0.3, [1], batches={1: 1 - 1e-9, 300: 1e-9})
    assert queue.loads[0] == exactly(1 - law[0])
    assert queue_tail(Overflow(queue, 100), method="exact").value == exactly(sum(law[100:]))


def test_the_longest_blocked_goes_first():
    # Both sources are nearly always blocked, so they take turns, however unequal their own speeds.
    merge = Network([1e6, 1e6, 0], [1e6, 1e4, 1], [[0, 0, 1], [0, 0, 1], [0, 0, 0]], capacities=1, blocking=True)
    served = [1e6 - 2e6 * loss_probability(merge, nodes=node, method="exact").value for node in (0, 1)]
    assert served == pytest.approx([0.5, 0.5], rel=1e-3)


def test_a_node_that_blocks_can_overload_the_one_before_it():
    line = tandem(1, [4, 3, 0.8], capacities=[None, 2, 2], blocking=True)
    with pytest.raises(ModelError, match="node 0 .* overloaded: as it is blocked, its load is 1.25 or more"):
        queue_tail(Overflow(line, 10, nodes=[0]))
    assert queue_tail(Overflow(line, 2, nodes=[2]), method="exact").value > 0.7
    for options in ({"abandonment": [0.1, 0, 0]}, {"abandonment": [0, 9, 0]}, {"total_capacity": 50}):
        eased = tandem(1, [4, 3, 0.8], capacities=[None, 2, 2], blocking=True, **options)
        assert not Traffic.of(eased, 0).is_growing.any()


def test_two_exponential_nodes_are_unstable_from_their_saturated_throughput_on():
    # With one place at the second, that is 2/3 of their rate.
    stable, unstable = (tandem(1, [rate, rate], capacities=[None, 1], blocking=True) for rate in (1.51, 1.49))
    assert Traffic.of(stable, 0).loads[0] == exactly(1.5 / 1.51)
    assert not rareq.describe(stable).warnings
    assert "its load is 1.007 or more" in rareq.describe(unstable).warnings[0]


def test_the_saturated_throughput_of_several_servers_is_what_the_solver_finds():
    flooded = Network([1e7, 0], [1, 0.7], [[0, 0.6], [0, 0]], servers=[3, 2], capacities=[5, 4], blocking=True)
    served = 1e7 * (1 - loss_probability(flooded, method="exact").value)
    open_ = Network([1, 0], [1, 0.7], [[0, 0.6], [0, 0]], servers=[3, 2], capacities=[None, 4], blocking=True)
    assert Traffic.of(open_, 0).loads[0] == pytest.approx(1 / served, rel=1e-4)


@pytest.mark.parametrize("service", [1 / 0.62, rareq.Gamma(2.5, 0.72)])
def test_a_line_that_only_all_its_nodes_together_overload_has_no_long_run(service):
    # Two exponential nodes pass 0.667 of their rate, and three 0.564.
    line = tandem(1, [service] * 3, capacities=[None, 1, 1], blocking=True)
    assert not Traffic.of(line, 0).is_growing.any()
    with pytest.raises(ModelError, match="node 0 .* overloaded, as it is blocked for so much"):
        queue_tail(Overflow(line, 20, nodes=[0]), rng=1)


def test_servers_are_sized_past_those_that_blocking_overloads():
    line = tandem(1, [rareq.Gamma(2.5, 0.72)] * 3, capacities=[None, 1, 1], blocking=True)
    assert sum(rareq.size_servers(line, 0.6, response=20, rng=1, cycles=64).size) == 4


def test_buffers_cannot_make_up_for_a_small_shared_one():
    with pytest.raises(rareq.TooLargeError, match="still gives 0.0246. Raise total_capacity"):
        rareq.size_buffers(parallel([0.8] * 3, [1] * 3, total_capacity=20), 1e-6)


def test_the_nodes_after_a_saturated_one_have_a_long_run():
    line = tandem(1, [1.3, 1.3], capacities=[None, 1], blocking=True)
    busy = queue_tail(Overflow(line, 1, nodes=[1]), method="crude", relative_error=0.003, rng=1)
    assert abs(busy.value - 2 / 3) < 4 * busy.standard_error


def test_no_level_is_reached_above_the_shared_buffer():
    overflow = Overflow(parallel([1, 1], [1, 1], total_capacity=10**8), 10**8 + 1)
    assert rareq.estimate(overflow).value == queue_tail(overflow).value == 0
    assert rareq.mean_time_to_overflow(overflow).value == math.inf


@pytest.mark.parametrize("seed", range(20))
def test_the_product_form_of_a_shared_buffer_is_what_the_solver_finds(seed):
    rng = np.random.default_rng(seed)
    free = jackson(rng, size=int(rng.integers(1, 5)), loads=(0.3, 1.6))
    sends_on = (free.routing_matrix - np.diag(free.routing_matrix.diagonal())).any(axis=1)
    capacities = [None if sends else int(rng.integers(1, 12)) for sends in sends_on]
    model = Network(
        free.arrivals, free.services, free.routing, servers=free.servers, capacities=capacities, total_capacity=11
    )
    assert has_shared_form(model)
    overflow = busy_cycle(rng, model, 1, 9)
    tail = SharedBuffer(model, lambda: None).log_tail(cycle_of(overflow).target)
    assert math.exp(tail) == exactly(math.exp(log_exact_tail(overflow)))
    loss = Loss(model, overflow.nodes)
    truth = reference.log_rate(model, loss.cycle, Clock()) if loss.trivial() is None else -math.inf
    assert loss_probability(model, nodes=overflow.nodes).value == exactly(math.exp(truth))


def test_many_ports_share_a_large_buffer():
    # Equal ports hold m customers with the weight C(m + n - 1, m) load^m.
    logs = [math.lgamma(m + 48) - math.lgamma(m + 1) + m * math.log(0.8) for m in range(5001)]
    loss = loss_probability(parallel([0.8] * 48, [1] * 48, total_capacity=5000))
    assert loss.log10 * math.log(10) == pytest.approx(logs[-1] - np.logaddexp.reduce(logs), abs=1e-8)
    assert not has_shared_form(tandem(1, [2, 2], capacities=[3, None], total_capacity=5))


def test_buffers_are_sized_with_the_features_kept():
    def line(capacities):
        return tandem(0.3, [4, 3], capacities=capacities, batches=3, blocking=True)

    size, loss = rareq.size_buffers(line(None), 1e-3, method="exact")
    assert loss.value == exactly(loss_probability(line(size), method="exact").value) and loss.value <= 1e-3
    for first in range(1, sum(size) - 1):
        assert loss_probability(line([first, sum(size) - 1 - first]), method="exact").value > 1e-3


def test_too_many_orders_of_blocked_customers_are_refused():
    routing = [[0, 0, 1], [0, 0, 1], [0, 0, 0]]
    with pytest.raises(rareq.TooLargeError):
        loss_probability(
            Network([1, 1, 0], [1, 1, 9], routing, servers=30, capacities=30, blocking=True), method="exact"
        )
