import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from strategies import examples, generators, jackson
from support import assert_agrees, log_exact_loss

import rareq
from rareq import Erlang, Network, Overflow, UnsupportedError, loss_probability, parallel, tandem
from rareq.questions.loss import Loss
from rareq.run.chunks import Chunk, Work
from rareq.run.options import Options
from rareq.run.run import Run

FINE = {"relative_error": 0.004, "rng": 1}
ROUTING = [[0.1, 0.5, 0.2], [0.2, 0, 0.5], [0.3, 0.1, 0]]
FREQUENT = Network([1, 0.5, 0], [3, 1.2, 2.2], ROUTING, servers=[1, 2, 1], capacities=[6, 8, 5])
OVERLOADED = Network([3, 1, 0], [3, 1.2, 2.2], ROUTING, servers=[1, 2, 1], capacities=[6, 8, 5])
DELAY = Network([1, 0.5, 0], [2, 1.2, 2.2], ROUTING, servers=[1, math.inf, 1], capacities=[4, None, 3])
STIFF = Network([1, 0.5, 0], [3, 1e9, 1.5], ROUTING, capacities=[4, 2, 5])
CRITICAL = tandem(1, [1, 1, 0.5], servers=[1, 1, 2], capacities=[7, 4, 6])


def job_of(network):
    with Run(Options.of(rng=1)) as run:
        return Loss(network)._ghost_plan(run).job


@pytest.mark.parametrize("network", [FREQUENT, OVERLOADED, DELAY, STIFF, CRITICAL])
@pytest.mark.parametrize("nodes", [None, [0], [1, 2]])
def test_losses(network, nodes):
    result = loss_probability(network, nodes=nodes, method="ghost", **FINE)
    assert_agrees(result, math.exp(log_exact_loss(network, nodes)))


@examples(25)
@given(generators)
def test_random_networks(rng):
    network = jackson(rng, size=3, loads=(0.2, 1.6), capacities=rng.integers(1, 9, size=3))
    assert_agrees(loss_probability(network, method="ghost", **FINE), math.exp(log_exact_loss(network)))


@pytest.mark.parametrize(("network", "nodes"), [(FREQUENT, [1]), (tandem(1, [1.5, 1.5], capacities=11), None)])
def test_the_error_bars_are_honest(network, nodes):
    truth = math.exp(log_exact_loss(network, nodes))
    runs = [loss_probability(network, nodes=nodes, method="ghost", relative_error=0.03, rng=k) for k in range(200)]
    z = np.array([(run.value - truth) / run.standard_error for run in runs])
    assert abs(z.mean()) < 4 / np.sqrt(len(z))
    assert abs(z.std(ddof=1) - 1) < 4 / np.sqrt(2 * len(z))


@pytest.mark.parametrize("servers", [1, math.inf])
def test_ghosts_are_steered_to_a_node_that_few_reach(servers):
    routing = [[0, 0.2, 0.02], [0.3, 0, 0.1], [0.2, 0, 0]]
    network = Network([1, 0, 0], [1.2, 0.3, 0.05], routing, servers=[1, servers, 1], capacities=[3, 9, 2])
    result = loss_probability(network, nodes=[2], method="ghost", **FINE)
    assert_agrees(result, math.exp(log_exact_loss(network, [2])))


def test_a_loss_beyond_the_range_of_a_double():
    network = Network([1, 0], [2.5, 50], [[0, 1], [0.2, 0]], capacities=[1_500, 3])
    result = loss_probability(tandem(1, [2, 4], capacities=[1_500, 1_500]), method="ghost", **FINE)
    assert result.value == 0
    assert_agrees(result, loss_probability(tandem(1, [2], capacities=1_500), method="exact"))
    with pytest.raises(UnsupportedError, match="drown"):
        loss_probability(network, nodes=[0], method="ghost")


def test_a_billion_places_need_no_table():
    assert_agrees(loss_probability(tandem(2, [1, 3], capacities=10**9), method="ghost", **FINE), 0.5)


@pytest.mark.parametrize(("network", "is_uniformized"), [(FREQUENT, True), (DELAY, False), (STIFF, False)])
def test_pauses_and_workers_change_nothing(network, is_uniformized):
    job = job_of(network)
    assert (job.tables.clocks is not None) == is_uniformized
    tallies = set()
    for moves in (1, 7, 10**9):
        loop = pickle.loads(pickle.dumps(Work.of(job))).open(Chunk(1, (0, 0), 300))
        while not loop.advance(moves):
            pass
        tallies.add(loop.tally())
    assert len(tallies) == 1
    one, two = (loss_probability(network, method="ghost", cycles=50_000, rng=1, workers=k) for k in (1, 2))
    assert one == two


def test_auto_takes_it_on_a_large_network():
    routing = np.kron(np.eye(10), ROUTING)
    blocks = Network([1, 0.5, 0] * 10, [3, 1.2, 2.2] * 10, routing, servers=[1, 2, 1] * 10, capacities=[6, 8, 5] * 10)
    result = loss_probability(blocks, **FINE)
    assert result.method == "ghost"
    assert_agrees(result, loss_probability(FREQUENT, method="exact"))


@pytest.mark.parametrize(
    "network",
    [
        tandem(1, [2, 2], capacities=[2, 14]),  # The second node's share of the jumps is small.
        tandem(2, [1, 2], capacities=[3, 18]),  # It is large, but nearly all those ghosts are lost there.
    ],
)
def test_auto_avoids_it_where_its_terms_cancel(network, never_solve):
    result = loss_probability(network, nodes=[1], relative_error=0.05, rng=1)
    assert result.method != "ghost"
    assert_agrees(result, math.exp(log_exact_loss(network, [1])), error=0.05)
    with pytest.warns(rareq.RareqWarning, match="cancels"):
        forced = loss_probability(network, nodes=[1], method="ghost", cycles=1_000, rng=0)
    assert forced.relative_error > 0.25


def test_auto_avoids_it_where_a_ghost_would_wait_for_ages():
    network = Network([1, 0], [1.2, 2e-9], [[0, 1e-4], [0.5, 0]], servers=[1, math.inf], capacities=[30, None])
    with Run(Options.of(rng=1)) as run:
        assert Loss(network)._ghost_plan(run).seconds() > 1


def test_what_it_does_not_fit_is_refused():
    overflow = Overflow(tandem(1, [2, 3]), 9)
    assert "ghost" not in rareq.methods.applicable(overflow)
    with pytest.raises(UnsupportedError, match="'ghost'.*loss_probability"):
        rareq.estimate(overflow, method=rareq.methods.Ghost())
    for question in (rareq.queue_tail, rareq.mean_time_to_overflow):
        with pytest.raises(UnsupportedError, match="'ghost' does not fit"):
            question(overflow, method="ghost")
    with pytest.raises(UnsupportedError, match="Erlang"):
        loss_probability(parallel([1], [Erlang(2, 0.5)], capacities=5), method="ghost")
    with pytest.raises(UnsupportedError, match="node 0 is overloaded"):
        loss_probability(tandem(3, [1, 2], capacities=[None, 2]), method="ghost")
