"""A network gives the same answers, in as many moves, whether they are drawn from a tree of rates or uniformized."""

from functools import partial

import pytest
from support import assert_agrees

from rareq import Network, Overflow, estimate, exact, loss_probability, mean_time_to_overflow, parallel, tandem
from rareq.engine.jackson import reversal, ticks
from rareq.methods import Reversal
from rareq.run.options import Options
from rareq.run.run import Run
from rareq.theory import entries

ROUTING = [[0.1, 0.6, 0, 0], [0, 0, 0.9, 0.1], [0.2, 0, 0, 0.8], [0, 0, 0, 0]]
network = partial(Network, [1, 0.3, 0, 0], [3, 0.9, 2, 0.8], ROUTING, servers=[1, 2, 1, 3])
QUESTIONS = [
    (estimate, Overflow(network(), 24), "reversal"),
    (estimate, Overflow(network(capacities=[8, 12, 8, 7]), [8, 12, 8, 7]), "reversal"),
    (mean_time_to_overflow, Overflow(network(), 15), "reversal"),
    (loss_probability, tandem(1, [4, 1.8, 4.2, 3.8], servers=[1, 2, 1, 1], capacities=7), "reversal"),
    (loss_probability, network(capacities=[4, 5, 3, 4]), "ghost"),
]


@pytest.fixture(autouse=True)
def no_lanes(monkeypatch):
    monkeypatch.setattr(reversal, "FEW_MOVES", 0)


@pytest.mark.parametrize(("question", "model", "method"), QUESTIONS)
def test_both_ways_agree_with_the_solver(question, model, method, monkeypatch):
    uniformized = question(model, method=method, relative_error=0.004, rng=1)
    monkeypatch.setattr(ticks, "MAX_SERVERS", 0)
    by_tree = question(model, method=method, relative_error=0.004, rng=1)
    assert uniformized != by_tree
    truth = question(model, method="exact")
    assert_agrees(uniformized, truth)
    assert_agrees(by_tree, truth)


@pytest.mark.parametrize(("question", "model", "method"), [QUESTIONS[0], QUESTIONS[-1]])
def test_a_tick_of_an_idle_server_is_no_move(question, model, method, monkeypatch):
    uniformized = question(model, method=method, cycles=100_000, rng=1)
    monkeypatch.setattr(ticks, "MAX_SERVERS", 0)
    assert uniformized.events == pytest.approx(question(model, method=method, cycles=100_000, rng=1).events, rel=0.05)


@pytest.mark.parametrize("overflow", [QUESTIONS[0][1], QUESTIONS[1][1]])
@pytest.mark.parametrize("most_servers", [0, 3])
def test_pauses_change_no_walk(overflow, most_servers, monkeypatch):
    monkeypatch.setattr(reversal, "MANY_MEMBERS", 2)
    monkeypatch.setattr(ticks, "MAX_SERVERS", most_servers)
    with Run(Options.of(rng=1)) as run:
        job, seed = Reversal().prepare(overflow, run), run.next_seed()
    assert (job.tables.walk.backward_clocks is not None) == bool(most_servers)
    tallies = set()
    for moves in (1, 7, 10**9):
        loop = job.start(job.tables, seed, 300)
        while not loop.advance(moves):
            pass
        tallies.add(loop.tally())
    assert len(tallies) == 1


@pytest.mark.parametrize("level", [5, 14])
def test_light_members_are_drawn_independently(level, monkeypatch):
    monkeypatch.setattr(entries, "MANY_MEMBERS", 2)
    monkeypatch.setattr(entries, "LIGHT_COUNTS", 4)  # So that the geometric tails are drawn often.
    overflow = Overflow(network(), level)
    with Run(Options.of(rng=1)) as run:
        assert len(Reversal().prepare(overflow, run).tables.light.chances) >= 2
    assert_agrees(estimate(overflow, method="reversal", relative_error=0.002, rng=1), exact(overflow))


@pytest.mark.parametrize("overflow", [Overflow(network(), 9), Overflow(tandem(1, [2, 1.8, 2]), 9, nodes=[0, 1])])
def test_several_walks_from_each_entry_and_its_control_variate(overflow, monkeypatch):
    monkeypatch.setattr(reversal, "MANY_MEMBERS", 2)
    monkeypatch.setattr(reversal, "WALK_VARIANCE", 300)
    with Run(Options.of(rng=1)) as run:
        walk = Reversal().prepare(overflow, run).tables.walk
    assert walk.repeats > 2
    assert walk.leaving_slope > 0
    assert_agrees(estimate(overflow, method="reversal", relative_error=0.003, rng=1), exact(overflow))


def test_the_entry_control_variate_lowers_the_variance(monkeypatch):
    overflow = Overflow(parallel([0.5] * 40, [1] * 40), 150)
    controlled = estimate(overflow, method="reversal", cycles=4_000, rng=1)
    monkeypatch.setattr(reversal, "_with_entry_control", lambda entries, paths: paths)
    assert controlled.relative_error < 0.8 * estimate(overflow, method="reversal", cycles=4_000, rng=1).relative_error
