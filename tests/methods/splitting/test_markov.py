import math

import numpy as np
import pytest
from support import assert_agrees, log_exact_loss

import rareq
from rareq import Modulated, Overflow, shortest_queue, tandem
from rareq.clock import Clock
from rareq.methods.splitting import markov
from rareq.reference import log_mean_time
from rareq.run.options import Options
from rareq.run.run import Run

BURSTS = [[0, 0.5], [1, 0]]
BURSTY = Modulated([tandem(0.5, [3, 4]), tandem(2, [3, 4])], BURSTS)


def measured(question, *arguments, **options):
    with Run(Options.of(rng=1, relative_error=0.004)) as run:
        return run.estimate(question(*arguments, run, **options), "splitting")


def test_crude_simulation_agrees_with_the_exact_value():
    overflow = Overflow(Modulated([shortest_queue(1, [1, 2]), shortest_queue(4, [0, 2])], BURSTS), 4)
    assert_agrees(measured(lambda run: run.measure(markov.crude_job(overflow))), rareq.exact(overflow))


@pytest.mark.parametrize(
    "overflow",
    [
        Overflow(tandem(1, [3]), 30, start=[29]),
        Overflow(Modulated([tandem(0.5, [4]), tandem(2, [4])], BURSTS), 14, phase=1),
        Overflow(tandem(3, [2, 4], capacities=[None, 2]), 6),
    ],
)
def test_mean_time_agrees_with_the_exact_value(overflow):
    assert_agrees(measured(markov.mean_time, overflow), math.exp(log_mean_time(overflow, Clock())))


@pytest.mark.parametrize(
    ("model", "nodes", "crude"),
    [
        (shortest_queue(1, [1, 2], capacities=[5, 6]), (0, 1), False),
        (rareq.Network([1e-7, 0], [1, 1], [[0, 0.6], [0.6, 0]], capacities=[1, None]), (0,), False),
        (tandem(3, [2, 1], capacities=[4, 2]), (1,), True),
        (Modulated([tandem(0.5, [4], capacities=12), tandem(2, [4], capacities=12)], BURSTS), (0,), False),
    ],
)
def test_loss_agrees_with_the_exact_value(model, nodes, crude):
    assert_agrees(measured(markov.loss, model, nodes, crude=crude), math.exp(log_exact_loss(model, nodes)))


def test_an_overloaded_node_feeds_the_next_at_its_own_rate():
    truth = 0.9 * 0.1**8 / (1 - 0.1**9) / 3  # An M/M/1/8 queue sees a third of the arrivals.
    assert_agrees(measured(markov.loss, tandem(3, [1, 10], capacities=[None, 8]), (1,)), truth)


def test_what_cannot_happen_is_exact():
    assert measured(markov.loss, shortest_queue(1, [1, 2], capacities=[5, 6]), (1,)).value == 0
    assert measured(markov.mean_time, Overflow(rareq.parallel([1, 0], [2, 2]), 3, nodes=[1])).value == math.inf


def test_loss_refuses_a_long_run_that_depends_on_chance():
    model = Modulated([tandem(rate, [4], capacities=3) for rate in (1, 2, 3)], [[0, 1, 1], [0, 0, 0], [0, 0, 0]])
    with pytest.raises(rareq.UnsupportedError, match="several sets of phases"):
        measured(markov.loss, model, (0,))


def test_traced_paths_are_weighted_paths_to_the_level():
    overflow = Overflow(BURSTY, 15)
    with Run(Options.of(rng=1)) as run:
        paths = markov.traced_paths(overflow, run, 2_000)
    for states, phases, _ in paths[:100]:
        totals = states.sum(axis=1)
        assert totals[0] == phases[0] == 0
        assert totals[:-1].max() < totals[-1] == 15
        assert states.min() == 0
        assert (np.diff(states, axis=0).any(axis=1) != (np.diff(phases) != 0)).all()
    weights = np.exp([log_weight for _, _, log_weight in paths])
    assert abs(weights.sum() - rareq.exact(overflow).value) < 4 * np.linalg.norm(weights)
