import math

import numpy as np
import pytest
from support import assert_agrees, assert_pauses_change_nothing

import rareq
from rareq import Modulated, Network, Overflow, parallel, shortest_queue, tandem
from rareq.methods.splitting import Splitting
from rareq.run.options import Options
from rareq.run.run import Run

BURSTS = [[0, 0.2], [1, 0]]
FEEDBACK = Network([0.1, 0.05, 0], [0.4, 0.35, 0.3], [[0, 0.5, 0.3], [0.1, 0, 0.5], [0.2, 0.1, 0]])

EVENTS = {
    "shortest queues": Overflow(shortest_queue(1.1, [1, 1.3]), 62),
    "shortest queues with capacities": Overflow(shortest_queue(1, [1, 2], servers=[2, 1], capacities=[6, 9]), 13),
    "modulated shortest queues": Overflow(
        Modulated([shortest_queue(1, [1, 2]), shortest_queue(4, [1, 2])], BURSTS), 12, nodes=[0]
    ),
    "common bursts": Overflow(Modulated([parallel([0.1, 0.1], [1, 1]), parallel([1.2, 1.2], [1, 1])], BURSTS), 12),
    "server down": Overflow(Modulated([tandem(1, [4, 6]), tandem(1, [0, 6])], BURSTS), 20),
    "silent phase": Overflow(Modulated([tandem(1, [3], servers=2), tandem(0, [4], servers=2)], BURSTS), 3, phase=1),
    "passing phases": Overflow(
        Modulated([tandem(1, [2]), tandem(1, [3]), tandem(3, [2])], [[0, 1, 0], [0, 0, 0], [1, 0, 0]]), 40, phase=2
    ),
    "any node": Overflow(tandem(0.1, [0.5, 0.4]), [18, 22]),
    "level beyond a capacity": Overflow(tandem(1, [4, 3], capacities=[2, None]), [5, 6]),
    "start and until_empty": Overflow(tandem(1, [4, 2]), 60, nodes=[1], start=[30, 5], until_empty=[1]),
    "kept busy upstream": Overflow(tandem(1, [3, 0.8]), 6, nodes=[1], until_empty=[0]),
    "idle servers": Overflow(tandem(2, [1], servers=math.inf), 25),
    "overloaded": Overflow(tandem(2, [1, 3]), 20),
    "light traffic, no arrival needed": Overflow(tandem(1e-6, [1, 2]), 4, nodes=[1], start=[5, 0]),
    "first arrival decides": Overflow(Network([5e-7, 1e-7], [2, 3], [[0.2, 0.1], [0, 0]]), 1, nodes=[1]),
    "no arrivals": Overflow(tandem(0, [1, 2]), 8, nodes=[1], start=[12, 0]),
    "rare switch": Overflow(Modulated([tandem(1, [2]), tandem(1, [4])], [[0, 1e-9], [1e-9, 0]]), 40, phase=1),
    "feedback": Overflow(FEEDBACK, 6),
}


@pytest.mark.parametrize("name", EVENTS)
def test_agrees_with_the_exact_value(name):
    estimate = rareq.estimate(EVENTS[name], method=Splitting(), relative_error=0.004, rng=1)
    assert_agrees(estimate, rareq.exact(EVENTS[name]))


def test_plain_splitting_is_unbiased():
    estimate = rareq.estimate(Overflow(tandem(1, [3]), 5), method=Splitting(tilt=False), relative_error=0.004, rng=1)
    assert_agrees(estimate, 2 / (3**5 - 1))


@pytest.mark.filterwarnings("ignore:The run may have missed")
@pytest.mark.parametrize("name", EVENTS)
def test_the_importance_functions_from_theory_agree_with_it_too(name, never_lump):
    estimate = rareq.estimate(EVENTS[name], method=Splitting(), relative_error=0.004, rng=1)
    assert_agrees(estimate, rareq.exact(EVENTS[name]))


def test_reaches_below_the_range_of_a_double():
    estimate = rareq.estimate(Overflow(tandem(1, [1000]), 400), method=Splitting(), relative_error=0.004, rng=1)
    assert estimate.log10 == pytest.approx(math.log10(999) - 1200, abs=4 * 0.004 / math.log(10))


def test_an_attempt_that_never_ends_overflows():
    # The second node fills in the end unless the network empties, which is as likely as the first node's doing so.
    network = tandem(2, [1, 1e6])
    estimate = rareq.estimate(Overflow(network, 30, nodes=[1]), method=Splitting(), relative_error=0.02, rng=1)
    assert_agrees(estimate, 0.5, error=0.02)


def test_error_bars_are_honest(never_lump):
    overflow = Overflow(shortest_queue(1, [1, 2]), 10)
    with Run(Options.of(rng=1, cycles=1_000)) as run:
        job = Splitting().prepare(overflow, run)
        runs = [run.measure(job) for _ in range(200)]
    truth = rareq.exact(overflow).value
    z = np.array([(1 - truth / math.exp(run.log_value)) / run.relative_error for run in runs])
    assert abs(z.mean()) < 4 / math.sqrt(len(z))
    assert abs(z.std(ddof=1) - 1) < 4 / math.sqrt(2 * len(z))


def test_pauses_and_pickling_leave_the_result_unchanged(never_lump):
    with Run(Options.of(rng=1, relative_error=0.1)) as run:
        job, seed = Splitting().prepare(EVENTS["server down"], run), run.next_seed()
    assert_pauses_change_nothing(job, seed, cycles=200, moves=7)


def test_refuses_a_tilt_that_is_not_a_flag():
    with pytest.raises(rareq.ModelError, match="tilt must be True, False or None"):
        Splitting(tilt="yes")


@pytest.mark.parametrize(
    ("overflow", "moves"),
    [
        (EVENTS["shortest queues"], 6e5),
        (EVENTS["server down"], 1.4e6),
        (EVENTS["any node"], 3.4e5),
        (EVENTS["start and until_empty"], 6e5),
        (Overflow(tandem(1, [rareq.Erlang(2, 0.5), rareq.Erlang(2, 0.4)]), 28), 2.1e6),
        (Overflow(rareq.tandem_with_deadline(0.1, [0.55, 0.35], 2), 50), 6.4e6),
    ],
)
def test_a_poor_importance_function_would_show_in_the_moves(overflow, moves, never_lump):
    """Any importance function is unbiased, so only the cost shows one that is broken. Each bound is twice that cost."""
    assert rareq.estimate(overflow, method="splitting", relative_error=0.02, rng=1).events < moves
