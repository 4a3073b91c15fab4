"""Guided copies on the general loop, forced on models that a solver or a formula also answers."""

import math

import numpy as np
import pytest
from support import assert_agrees

import rareq
from rareq import (
    Deterministic,
    Empirical,
    Erlang,
    Gamma,
    Lognormal,
    Modulated,
    Network,
    Overflow,
    Pareto,
    Uniform,
    Weibull,
    loss_probability,
    mean_time_to_overflow,
    parallel,
    queue_tail,
    response_tail,
    shortest_queue,
    tandem,
    waiting_tail,
)
from rareq.engine.general._loop import GeneralLoop
from rareq.engine.general.guide import CELL, EDGE, Guide
from rareq.methods import Splitting
from rareq.methods.splitting import long_run
from rareq.methods.splitting.general import rounds, trunk
from rareq.methods.splitting.general.chain import CoarseChain
from rareq.questions.loss import Loss
from rareq.run.options import Options
from rareq.run.run import Run
from rareq.theory.filling import Filling

BURSTS, OUTAGES = [[0, 0.5], [1, 0]], [[0, 0.01], [0.5, 0]]
MERGE = [[0, 0.3, 0.6], [0, 0, 1], [0, 0, 0]]


@pytest.fixture
def trunks(monkeypatch, never_lump):
    """List the trunks that are run."""
    plans, trunk_rate = [], long_run.LongRun.trunk_rate

    def noted(self, plan, **how):
        plans.append(plan)
        return trunk_rate(self, plan, **how)

    monkeypatch.setattr(long_run.LongRun, "trunk_rate", noted)
    return plans


@pytest.mark.parametrize(
    ("ask", "model", "tilt"),
    [
        (loss_probability, tandem(1, [Deterministic(0.6)], capacities=7), None),
        (loss_probability, tandem(0.4, [Gamma(0.74, 1)], servers=3, capacities=3), None),
        (loss_probability, tandem(Erlang(2, 1), [Erlang(2, 0.6)], capacities=9), None),
        (loss_probability, tandem(1, [4], capacities=2), False),
        (loss_probability, parallel([1, 1, 0.5], [2, 2.2, 1.5], capacities=[14, 12, 8]), None),
        (loss_probability, tandem(0.2, [1], capacities=14, batches={1: 0.8, 4: 0.2}), None),
        (loss_probability, tandem(1, [4, 3], capacities=[3, 1], blocking=True), None),
        (loss_probability, parallel([1, 1], [2, 3], total_capacity=8), None),
        (queue_tail, Overflow(tandem(1, [Erlang(2, 0.3), Erlang(2, 0.5)]), 5), None),
        (queue_tail, Overflow(tandem(1.2, [1], servers=2, abandonment=0.5), 6), None),
        (queue_tail, Overflow(Modulated([tandem(rate, [3]) for rate in (0.5, 2)], BURSTS), 12), None),
        (mean_time_to_overflow, Overflow(tandem(2, [1], servers=4), 16), None),
    ],
)
def test_each_question(ask, model, tilt, trunks):
    result = ask(model, method=Splitting(tilt=tilt), relative_error=0.004, rng=1)
    assert len(trunks) == 1
    assert_agrees(result, ask(model, method="exact"))


def test_launches_that_favour_the_edge_of_a_wide_typical_set(trunks, monkeypatch):
    monkeypatch.setattr(trunk, "NARROW", 0.0)  # As behind a long line, which no solver could check.
    queues = parallel([1, 1], [Erlang(2, 0.5), 2.2], capacities=9)
    result = loss_probability(queues, method="splitting", relative_error=0.004, rng=1)
    assert trunks[0].job.tables.guide.nearness
    assert_agrees(result, loss_probability(queues, method="exact"))


def test_a_copy_leaves_out_the_nodes_that_cannot_affect_it(trunks):
    options = {"capacities": [7, 6, 4], "abandonment": [None, None, 0.5]}
    network = Network([1, 0.3, 0], [2, Erlang(2, 0.5), Erlang(2, 0.1)], MERGE, **options)
    result = loss_probability(network, cause="full", method="splitting", relative_error=0.004, rng=1)
    assert trunks[0].job.tables.guide.sinks.tolist() == [[0, 1, 1], [0, 0, 1], [0, 0, 0]]
    assert_agrees(result, loss_probability(network, cause="full", method="exact"))


def test_the_gap_after_the_last_arrival_of_a_climb_may_be_long(trunks):
    overflow = Overflow(tandem(Erlang(2, 1), [Erlang(2, 0.2)]), 5)
    result = queue_tail(overflow, method="splitting", relative_error=0.03, rng=1)
    assert_agrees(result, queue_tail(overflow, method="exact"), error=0.03)


def test_the_services_of_several_servers_are_tilted_behind_a_long_queue(trunks):
    queue = tandem(2.1, [Erlang(2, 1)], servers=3, capacities=15)
    result = loss_probability(queue, method="splitting", relative_error=0.004, rng=1)
    assert (trunks[0].job.tables.regimes.clocks.firsts[:, 0] >= 0).any()
    assert_agrees(result, loss_probability(queue, method="exact"))


@pytest.mark.parametrize(
    "network",
    [
        tandem(Erlang(8, 1), [1 / 0.7, Erlang(8, 0.8)], capacities=[30, 24]),
        Modulated([tandem(1, [rate, Erlang(2, 0.4)], capacities=[40, 16]) for rate in (4, 0)], OUTAGES),
    ],
    ids=["steady arrivals", "outages"],
)
def test_a_backlog_that_is_passed_on_in_a_rush_fills_the_next_node(network, trunks, monkeypatch):
    monkeypatch.setattr(long_run.LongRun, "anchored", lambda self: None)
    result = loss_probability(network, method="splitting", relative_error=0.05, rng=1)
    assert trunks[0].job.tables.guide.ways["gathered"][1] > 0
    assert_agrees(result, loss_probability(network, method="exact"), error=0.05)


@pytest.mark.parametrize("servers", [10, math.inf])
def test_servers_to_spare_make_steady_arrivals_bunch(servers):
    question = Loss(tandem(Deterministic(1), [1 / 4, Deterministic(0.7)], servers=[servers, 1], capacities=[None, 14]))
    filling = Filling(question.model, question.cycle, np.full(2, 15.0), bool)
    # Steady arrivals alone could never fill it. Poisson ones would at the root of 0.7 (exp(theta) - 1) = theta.
    assert 0.675 < filling.own[1] < 2


def test_rushes_leave_a_jackson_network_its_thetas():
    network = Network([1, 0, 0], [1.6, 4, 3], [[0, 0.9, 0], [0, 0, 1], [0.1, 0.2, 0]], servers=[1, 1, 5], capacities=12)
    question = Loss(network)
    own = Filling(network, question.cycle, np.full(3, 13.0), bool).own
    assert own == pytest.approx(np.log(network.service_rates * network.servers / network.throughputs), rel=1e-5, abs=0)


def test_ways_of_different_kinds_share_no_cell():
    question = Loss(parallel([1, 1, 1], [2, 2.1, 2.2], capacities=12))
    with Run(Options.of(rng=1, relative_error=0.1)) as run:
        tables = long_run.LongRun(question.model, question.cycle, run).trunk().job.tables
        loop = GeneralLoop(tables, run.next_seed(), 2**62, room=1_000)
    loop.advance(10**6)
    cells, edges = loop.chain()
    assert set(cells["kind"]) == {0, 1, 2}
    assert (cells["kind"][edges["origin"]] == cells["kind"][edges["target"]]).all()


@pytest.mark.parametrize("cause", ["full", "abandoned"])
def test_lost_customers_are_counted_by_cause(cause):
    options = {"capacities": [3, 3, 1], "abandonment": 0.7, "blocking": True, "total_capacity": 6}
    network = Network([0.4, 0.3, 0], [2, 2, 1.5], MERGE, batches=[{1: 0.6, 5: 0.4}, 2, None], **options)
    result = loss_probability(network, cause=cause, method="crude", relative_error=0.004, rng=1)
    assert_agrees(result, loss_probability(network, cause=cause, method="exact"))


@pytest.mark.parametrize(
    ("ask", "model", "time", "method"),
    [
        (waiting_tail, tandem(0.2, [Deterministic(1)]), 1, "splitting"),
        (response_tail, tandem(0.8, [1], capacities=4), 5, "crude"),
        (response_tail, shortest_queue(1.4, [1, 1.5], capacities=5), 3, "crude"),
        (waiting_tail, tandem(2, [1], servers=2, abandonment=0.5, batches=2, capacities=12), 1.5, "crude"),
        (response_tail, tandem(1, [3, 2], capacities=[4, 1], blocking=True), 2.5, "crude"),
        (response_tail, Modulated([tandem(rate, [Erlang(2, 0.4)]) for rate in (0.5, 2)], BURSTS), 2, "crude"),
    ],
)
def test_late_customers(ask, model, time, method, trunks):
    result = ask(model, time, method=method, relative_error=0.004, rng=1)
    assert len(trunks) == (method == "splitting")
    assert_agrees(result, ask(model, time, method="exact"))


@pytest.mark.parametrize(
    ("ask", "model", "time"),
    [
        (waiting_tail, tandem(0.5, [Deterministic(1)]), 15),
        (response_tail, tandem(0.3, [Gamma(2, 1)]), 20),
        (response_tail, tandem(1, [2], capacities=6), 15),
    ],
)
def test_a_rare_delay_is_reached_by_a_tilt(ask, model, time, trunks):
    result = ask(model, time, method="splitting", relative_error=0.04, rng=1)
    assert trunks[0].job.tables.guide.is_tilted
    assert_agrees(result, ask(model, time, method="exact"), error=0.04)


@pytest.mark.parametrize("law", [Pareto(4, 1), Weibull(0.5, 1), Empirical([0.5, 12, 39], [0.98, 0.01, 0.01])], ids=type)
def test_the_backlog_that_one_long_service_leaves_is_followed(law, trunks):
    queue = tandem(0.5, [law])
    result = response_tail(queue, 100, method="splitting", relative_error=0.05, rng=1)
    assert_agrees(result, response_tail(queue, 100, method="exact"), error=0.05)


def test_a_long_service_of_ones_own_is_drawn_at_once(trunks):
    agents = tandem(1, [Lognormal(1.2, 1), Lognormal(1.5, 0.3)], servers=math.inf)
    result = response_tail(agents, 25, method="splitting", relative_error=0.008, rng=1)
    assert (trunks[0].job.tables.guide.ways["top_rung"] == 0).all()
    assert_agrees(result, response_tail(agents, 25, method="exact"), error=0.008)


def test_a_service_that_has_just_begun_may_be_of_length_0():
    overflow = Overflow(tandem(1, [Empirical([0] * 99 + [50], probabilities=[0.01] * 100)]), 60)
    result = rareq.estimate(overflow, method="splitting", relative_error=0.05, rng=1)
    assert_agrees(result, rareq.estimate(overflow, method="crude", relative_error=0.02, rng=2), error=0.06)


def test_those_who_give_up_are_counted_beside_a_shared_buffer(trunks):
    network = tandem(1, [Uniform(0.51, 1.5)], total_capacity=20, abandonment=[Uniform(15, 20)])
    result = loss_probability(network, method="splitting", relative_error=0.1, rng=1)
    assert trunks
    assert_agrees(result, loss_probability(network, method="crude", relative_error=0.02, rng=2), error=0.11)


@pytest.mark.parametrize("time", [0, 1e-4])
def test_the_chance_of_waiting_at_all(time, trunks):
    centre = tandem(5, [1], servers=20, capacities=30, abandonment=1)
    result = waiting_tail(centre, time, method="splitting", relative_error=0.05, rng=1)
    assert_agrees(result, waiting_tail(centre, time, method="exact"), error=0.05)


def test_a_heavy_tail_in_a_busy_cycle():
    # From the embedded chain of the M/G/1 queue at departures.
    result = rareq.estimate(Overflow(tandem(0.5, [Pareto(2.5, 1)]), 500), relative_error=0.03, rng=1)
    assert_agrees(result, 1.79629e-08, error=0.03)
    assert not result.warnings


def test_auto_reaches_a_rare_loss_in_a_network_that_never_empties(never_solve):
    ward = tandem(20, [Gamma(0.74, 1)], servers=50, capacities=50)
    result = loss_probability(ward, relative_error=0.08, rng=1)
    assert result.method == "splitting"
    assert_agrees(result, loss_probability(ward, method="exact"), error=0.08)


def test_a_start_that_is_fuller_than_typical_states_is_not_forgotten(trunks):
    overflow = Overflow(tandem(1, [Erlang(2, 0.7)]), 32, start=[31])
    result = mean_time_to_overflow(overflow, method="splitting", relative_error=0.02, rng=1)
    assert_agrees(result, mean_time_to_overflow(overflow, method="exact"), error=0.02)


def test_a_slow_node_that_shares_the_level_is_warned_of():
    network = Network([1, 0], [Erlang(2, 0.307), Erlang(2, 294)], [[0, 0.00126], [0, 0]], capacities=[None, 6])
    with pytest.warns(rareq.RareqWarning, match="slow services at node 1"):
        rareq.overflow_within(Overflow(network, 31), 2, stationary=True, method="splitting", cycles=8, rng=1)


def test_the_same_bits_on_any_workers(trunks, monkeypatch):
    monkeypatch.setattr(rounds, "PART_SECONDS", 1e-3)
    monkeypatch.setattr(rounds, "PART_CLIMBS", 10)
    network, options = tandem(1, [Lognormal(1, 0.5)] * 2, capacities=15), {"relative_error": 0.05, "rng": 1}
    results = [loss_probability(network, method="splitting", workers=workers, **options) for workers in (1, 2)]
    assert results[0] == results[1]


def learned(visits, scores, edges):
    """Return the cells and the mean that a chain learns from one launch at the first cell."""
    cells = np.zeros(len(visits), CELL)
    cells["visits"], cells["score"], cells["launched"][0] = visits, scores, 1
    guide = Guide(*[None] * 12, log_guess=0.0)
    guide = CoarseChain(1.0, 0.01, np.ones(1), bool).learned(guide, cells, np.array(edges, EDGE), 1)
    return guide.cells, math.exp(guide.log_guess)


def test_a_loop_of_cells_that_gains_does_not_spoil_the_others():
    chain = [(k, k + 1, 0.5) for k in range(40)]
    _, mean = learned([1] + [0.5] * 40 + [3], [0] * 40 + [0.5, 0], [*chain, (0, 41, 0.1), (41, 41, 3.2)])
    assert mean == pytest.approx(0.5, rel=1e-3, abs=0)


def test_the_parts_of_a_round_are_merged_in_the_units_of_the_first():
    def part(codes, log_h):
        cells = np.zeros(2, CELL)
        cells["code"], cells["log_h"], cells["visits"], cells["launched"][0] = codes, [0, log_h], 1, 1
        # Half of the weight goes on to the second cell, and earns 6 there.
        cells["score"][1] = 6 / math.exp(log_h)
        return rounds.Round(cells, np.array([(0, 1, 0.5 * math.exp(log_h))], EDGE), np.ones((1, 4)), 1, 0, 0.0)

    whole = rounds.merged([part([9, 4], 2.0), part([9, 4], -1.0), part([9, 2], 5.0)], 3)
    assert whole.cells["code"].tolist() == [9, 4, 2]
    guide = CoarseChain(1.0, 0.01, np.ones(1), bool).learned(Guide(*[None] * 12, log_guess=0.0), *whole[:2], 3)
    assert math.exp(guide.log_guess) == pytest.approx(3, rel=1e-3)


def test_absurd_windows_leave_the_chain_finite():
    cells, mean = learned([1] * 30, [0] * 29 + [1], [(k, k + 1, 1e21) for k in range(29)])
    assert np.isfinite([mean, *cells["log_h"], *cells["log_spare"]]).all()


def test_a_cell_in_which_roulette_ended_every_path_is_spared_next_time():
    cells, _ = learned([1, 1, 0], [0, 1, 0], [(0, 1, 1.0), (0, 2, 1e-6)])
    assert cells["log_spare"][2] >= cells["log_spare"][1]
