"""Plain long runs, anchors and mean times."""

import math
import warnings

import numpy as np
import pytest
from support import assert_agrees, log_exact_loss

import rareq
from rareq import (
    Deterministic,
    Erlang,
    Gamma,
    Modulated,
    Network,
    Overflow,
    RareqWarning,
    Uniform,
    loss_probability,
    mean_time_to_overflow,
    parallel,
    shortest_queue,
    tandem,
)

FINE = {"relative_error": 0.004, "rng": 1}
BURSTS = [[0, 0.5], [1, 0]]
TWO_STREAMS = Network([Erlang(2, 1), 0.5], [Erlang(2, 0.3), 4], [[0.1, 0.5], [0.2, 0]], servers=[2, 1], capacities=2)


def erlang_b(offered, lines):
    terms = [offered**k / math.factorial(k) for k in range(lines + 1)]
    return terms[-1] / sum(terms)


@pytest.mark.parametrize(
    "overflow",
    [
        Overflow(tandem(1, [3]), 30, start=[29]),
        Overflow(Modulated([tandem(0.5, [4]), tandem(2, [4])], BURSTS), 14, phase=1),
        Overflow(tandem(3, [2, 4], capacities=[None, 2]), 6),
        Overflow(tandem(Erlang(2, 1), [Erlang(2, 0.7)]), 3, start=[2]),
        Overflow(tandem(Erlang(2, 1), [Erlang(2, 0.4)]), 8),
        Overflow(tandem(1, [Erlang(2, 0.3)]), 10, start=[9]),
        Overflow(TWO_STREAMS, 4),
        Overflow(tandem(20, [Erlang(2, 1)], servers=3), 9),  # Nearly every busy cycle overflows.
        Overflow(tandem(3, [Erlang(2, 0.5)]), 40, start=[35]),  # The start hardly ever empties.
    ],
)
def test_mean_times(overflow):
    result = mean_time_to_overflow(overflow, method="splitting", **FINE)
    assert_agrees(result, mean_time_to_overflow(overflow, method="exact"))


def test_a_mean_time_when_every_busy_cycle_overflows():
    overflow = Overflow(tandem(Uniform(0.5, 1.5), [Deterministic(9)]), 4)
    assert_agrees(mean_time_to_overflow(overflow, method="splitting", **FINE), 4)


@pytest.mark.parametrize(
    ("model", "nodes", "method"),
    [
        (shortest_queue(1, [1, 2], capacities=[3, 4]), None, "splitting"),
        (shortest_queue(2, [Erlang(2, 1), 2], capacities=[2, 3]), None, "splitting"),
        (Network([1e-7, 0], [1, 1], [[0, 0.6], [0.6, 0]], capacities=[1, None]), [0], "splitting"),
        (Modulated([tandem(rate, [4], capacities=12) for rate in (0.5, 2)], BURSTS), None, "splitting"),
        (Modulated([tandem(rate, [4], capacities=2) for rate in (0.5, 5)], BURSTS), None, "crude"),
        (tandem(3, [2, 1], capacities=[4, 2]), [1], "crude"),
        (tandem(0.95, [1], capacities=12), None, "crude"),
        (TWO_STREAMS, None, "crude"),
        (TWO_STREAMS, [1], "splitting"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*very light load")
def test_losses(model, nodes, method, never_lump):
    result = loss_probability(model, nodes=nodes, method=method, **FINE)
    assert_agrees(result, math.exp(log_exact_loss(model, nodes)))


DAY_AND_NIGHT = Modulated(
    [tandem(rate, [1000], capacities=20) for rate in (500, 750)], [[0, 1 / 43200], [1 / 43200, 0]]
)
OUTAGE = Modulated([tandem(1, [3, rate], capacities=[9, 14]) for rate in (4, 0)], [[0, 1e-9], [0.1, 0]])


@pytest.mark.parametrize(
    ("question", "subject"),
    [
        (loss_probability, DAY_AND_NIGHT),
        (loss_probability, OUTAGE),
        (loss_probability, TWO_STREAMS),
        (loss_probability, tandem(Erlang(2, 0.05), [1], servers=30, capacities=45)),
        (loss_probability, tandem(20, [1], servers=30, capacities=45, abandonment=0.5, batches={1: 0.9, 2: 0.1})),
        (rareq.queue_tail, Overflow(OUTAGE, 16)),
        (rareq.queue_tail, Overflow(Modulated([tandem(rate, [1]) for rate in (0.2, 0.6)], [[0, 1e-6], [1e-4, 0]]), 30)),
        (mean_time_to_overflow, Overflow(Modulated([tandem(a, [2]) for a in (1, 0.2)], [[0, 1e-5], [1e-5, 0]]), 40)),
        (mean_time_to_overflow, Overflow(Modulated([tandem(a, [2]) for a in (9, 0.2)], [[0, 1e-5], [1e-9, 0]]), 20)),
        (mean_time_to_overflow, Overflow(tandem(rareq.Hyperexponential([0.9999, 0.0001], [1, 1e4]), [2]), 25)),
        (mean_time_to_overflow, Overflow(tandem(1, [10, 2]), 14, nodes=[1], start=[27, 0])),
    ],
)
def test_slow_phases_and_backlogs_between_anchors(question, subject):
    assert_agrees(question(subject, method="splitting", **FINE), question(subject, method="exact"))


def test_the_default_call_sees_both_day_and_night(never_solve):
    result = loss_probability(DAY_AND_NIGHT, **FINE)
    assert_agrees(result, math.exp(log_exact_loss(DAY_AND_NIGHT)))


@pytest.mark.parametrize(("method", "offered", "lines"), [("splitting", 0.5, 2), ("crude", 24, 25)])
@pytest.mark.parametrize("law", [Uniform(0, 2), Gamma(0.74, 1), Deterministic(1)], ids=repr)
def test_losses_follow_erlangs_formula_whatever_the_service_law(law, method, offered, lines):
    network = tandem(offered, [law], servers=lines, capacities=lines)
    assert_agrees(loss_probability(network, method=method, **FINE), erlang_b(offered, lines))
    assert_agrees(loss_probability(network), erlang_b(offered, lines), error=0)


@pytest.mark.parametrize("method", ["crude", "splitting"])
def test_an_overloaded_node_feeds_the_next_at_its_own_rate(method):
    # An M/M/1/2 queue sees a third of the arrivals; and a D/M/1/1 queue loses those who come before a service ends.
    assert_agrees(loss_probability(tandem(3, [1, 2], capacities=[None, 2]), method=method, **FINE), 1 / 21)
    network = tandem(3, [Deterministic(1), 2], capacities=[None, 1])
    assert_agrees(loss_probability(network, method=method, **FINE), math.exp(-2) / 3)


def test_an_overloaded_buffer_starts_full():
    network = tandem(2, [Deterministic(1), Deterministic(0.5)], capacities=10**6)
    result = loss_probability(network, **FINE)
    assert_agrees(result, 0.5)
    assert result.events < 1e7


def test_a_path_that_repeats_itself_is_not_caught_in_one_part_of_its_period():
    network = tandem(Deterministic(1), [Deterministic(2.5)], capacities=1)
    assert_agrees(loss_probability(network, method="crude", **FINE), 2 / 3)


def test_slow_phases_are_drawn_from_their_law():
    model = Modulated([tandem(rate, [1], capacities=3) for rate in (1, 1.5)], [[0, 1e-9], [3e-9, 0]])
    assert_agrees(loss_probability(model, method="crude", **FINE), math.exp(log_exact_loss(model)))


def test_an_outage_that_was_not_met_is_in_the_error_bar():
    model = Modulated([tandem(1, [rate], capacities=9) for rate in (2, 0.5)], [[0, 2e-9], [1e-6, 0]])
    with warnings.catch_warnings(action="ignore"):
        result = loss_probability(model, method="crude", cycles=200, rng=1)
    assert result.value < math.exp(log_exact_loss(model)) < result.value + 2 * result.standard_error < 0.01


def test_the_error_bars_of_plain_long_runs_are_honest():
    network = tandem(0.8, [1, Erlang(2, 1)], capacities=6)
    truth = math.exp(log_exact_loss(network))
    runs = [loss_probability(network, method="crude", relative_error=0.03, rng=seed) for seed in range(100)]
    z = np.array([(run.value - truth) / run.standard_error for run in runs])
    assert abs(z.mean()) < 4 / math.sqrt(len(z))
    assert abs(z.std(ddof=1) - 1) < 4 / math.sqrt(2 * len(z))


def test_replications_do_not_depend_on_the_workers():
    network = parallel([0.8] * 30, [Erlang(2, 1)] * 30, capacities=4)
    assert loss_probability(network, rng=1, workers=2) == loss_probability(network, rng=1)


@pytest.mark.parametrize("service", [1, Erlang(2, 1)])
def test_a_given_number_of_cycles_stays_cheap(service):
    network = tandem(0.9, [service], capacities=30)
    result = loss_probability(network, method="crude", cycles=100_000, rng=1)
    assert result.cycles == 100_000
    assert result.events < 1e7
    assert_agrees(result, math.exp(log_exact_loss(network)), error=0.15)


def test_waiting_from_a_backlog_warns_of_the_paths_that_drain_first():
    with pytest.warns(RareqWarning, match="first drains"):
        mean_time_to_overflow(Overflow(tandem(1, [10, 2]), 30, nodes=[1], start=[60, 0]), method="crude", rng=1)


def test_what_cannot_happen_is_exact():
    options = {"method": "splitting", "rng": 1}
    for service in (1, Erlang(2, 1)):
        assert loss_probability(shortest_queue(1, [service, 2], capacities=[5, 6]), nodes=[1], **options).value == 0
    stranded = Overflow(parallel([1, 0], [2, 2]), 3, nodes=[1], start=[0, 2])
    assert mean_time_to_overflow(stranded, **options).value == math.inf


@pytest.mark.parametrize("method", ["exact", "crude"])
def test_first_customers_who_are_bound_to_overflow_or_not(method):
    def time(chance):
        network = Network([0, 0], [2, 1], [[0, chance], [0, 0]])
        return mean_time_to_overflow(Overflow(network, 1, nodes=[1], start=[1, 0]), method=method, **FINE)

    assert_agrees(time(1), 0.5)
    assert time(0.9).value == math.inf


def test_a_long_run_that_depends_on_chance_is_refused():
    model = Modulated([tandem(rate, [4], capacities=3) for rate in (1, 2, 3)], [[0, 1, 1], [0, 0, 0], [0, 0, 0]])
    with pytest.raises(rareq.UnsupportedError, match="several sets of phases"):
        loss_probability(model, method="splitting")


def test_servers_with_constant_times_do_not_start_in_step():
    # Ten that were in step would lose 58% at the second node.
    network = tandem(12, [Deterministic(1), 30], servers=[10, 1], capacities=[40, 3])
    with pytest.warns(RareqWarning, match="node 0 hardly ever idle"):
        assert loss_probability(network, nodes=[1], relative_error=0.05, rng=1).value < 0.02


def test_constant_times_at_a_load_of_1_build_no_queue():
    for capacity in (5, None):
        overflow = Overflow(tandem(Deterministic(1), [Deterministic(1)], capacities=capacity), 3)
        with pytest.warns(RareqWarning, match="No overflow was seen"):
            assert rareq.queue_tail(overflow, cycles=100, rng=1).value == 0


def test_a_trunk_warns_of_a_slow_node_that_it_may_not_have_met(never_lump):
    overflow = Overflow(Network([1, 1e-9], [4, 3e-4]), 11)
    with pytest.warns(rareq.RareqWarning, match="the visits to node 1"):
        rareq.queue_tail(overflow, method="splitting", cycles=4, rng=1)
