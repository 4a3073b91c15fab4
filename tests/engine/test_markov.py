"""The Markov loop as an interpreter of rules, against the exact solver and chains small enough to write down."""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from support import assert_agrees, assert_pauses_change_nothing

import rareq
from rareq import Erlang, Hyperexponential, Modulated, Network, Overflow, parallel, shortest_queue, tandem
from rareq.clock import Clock
from rareq.engine.markov import products, sprints
from rareq.engine.markov.rules import RuleTables
from rareq.methods.splitting.markov import JumpChain, MarkovSimulator, jobs, markov_job
from rareq.methods.splitting.markov.importance import ImportanceFunction, Term
from rareq.model.overflow import cycle_of
from rareq.model.rules import Effect, Rule, Scale
from rareq.reference._explore import explore
from rareq.run.options import Options
from rareq.run.run import Run

BURSTS = [[0, 0.5], [1, 0]]
WAYS = [(False, "scanned"), (True, "scanned"), (True, "bundled"), (True, "beyond the tables")]


@pytest.fixture
def way(request, monkeypatch):
    """Run a small model as it is, as a larger one would be, or as one whose counts also outgrow their tables."""
    if request.param == "by tickets":
        monkeypatch.setattr(sprints, "most_classes", lambda rules, lanes: 0)
    elif request.param != "by classes":
        monkeypatch.setattr(jobs, "sprints_of", lambda *tables, tilted: None)
    if request.param in ("bundled", "beyond the tables"):
        monkeypatch.setattr(products, "FEW_RULES", 0)
    if request.param == "beyond the tables":
        monkeypatch.setattr(products, "MOST_ROWS", 1)
    return request.param


def measured(job_of):
    with Run(Options.of(rng=1, relative_error=0.004)) as run:
        return run.estimate(run.measure(job_of(run)), "splitting")


def plain_job(model, cycle, run):
    chain = JumpChain.of(model, cycle, run.check)
    return markov_job(chain.tables(ImportanceFunction.flat(chain.moves), tilted=False, splits=False))


@pytest.mark.parametrize(
    "overflow",
    [
        Overflow(Modulated([shortest_queue(1, [1, 2]), shortest_queue(4, [0, 2])], BURSTS), 4),
        Overflow(tandem(2, [3, 2], capacities=[2, 3], servers=[1, 2]), 4, start=[1, 1]),
        Overflow(
            tandem(Erlang(2, 1), [Hyperexponential([0.7, 0.3], [0.5, 2]), Erlang(2, 0.4)], servers=[2, 1]),
            4,
            start=[2, 0],
        ),
        Overflow(Network([1], [Erlang(3, 0.5)], [[0.3]], capacities=6), 4),
        Overflow(tandem(0.5, [3, Erlang(2, 0.5)], capacities=[None, 1], blocking=True, batches={1: 0.7, 3: 0.3}), 5),
        Overflow(shortest_queue(2, [1, 2], abandonment=[1, 0.3], total_capacity=5), 3, nodes=[0]),
    ],
)
@pytest.mark.parametrize(("splits", "way"), WAYS, indirect=["way"])
def test_rules_of_every_kind(overflow, splits, way):
    def job_of(run):
        model, cycle = overflow.network, cycle_of(overflow)
        return MarkovSimulator(model, run).rare(cycle, None) if splits else plain_job(model, cycle, run)

    assert_agrees(measured(job_of), rareq.exact(overflow))


@pytest.mark.parametrize(
    ("speed", "tilted", "way"),
    [
        *itertools.product([0.03, 100], [False, True], ["bundled"]),
        (0.03, False, "by tickets"),
        (100, True, "by tickets"),
    ],
    indirect=["way"],
)
def test_a_large_network_looks_at_few_of_its_rules(speed, tilted, way):
    """Fast neighbours are mostly idle, so that few hold tickets, and the loop walks past the active bundles."""
    # The first node's own busy cycle does not depend on the 69 beside it, which keep the bundles changing.
    networks = [parallel([rate] + [0.02] * 69, [2] + [speed] * 69) for rate in (1, 3)]
    overflow = Overflow(Modulated(networks, BURSTS), 3, nodes=[0], until_empty=[0])

    def job_of(run):
        chain = JumpChain.of(overflow.network, cycle_of(overflow), run.check).from_first_arrival(run.check)
        terms = [Term(-3 * math.log(z), np.array([[z]] + [[1.0]] * 69), np.array([1, z / 2])) for z in (1.5, 3.0)]
        tables = chain.tables(ImportanceFunction.of(terms).with_floor(-3), tilted=tilted, splits=True)
        assert tables.importance.products.bundles
        assert isinstance(tables.importance.sprints, sprints.Tickets) == (way == "by tickets")
        return markov_job(tables)

    alone = Modulated([tandem(rate, [2]) for rate in (1, 3)], BURSTS)
    assert_agrees(measured(job_of), rareq.exact(Overflow(alone, 3)))


# Two nodes are of about equal speed, and get tickets. The slow one has none, and it stops in the last phase.
ROUTING = [[0, 0.5, 0.2], [0.2, 0, 0.2], [0.3, 0, 0]]
PHASED = Modulated(
    [Network([rate, 0.2, 0], [4, 3, slow], ROUTING) for rate, slow in [(0.4, 1.2), (1.2, 1.5), (0.5, 0)]],
    [[0, 0.3, 0.05], [0.5, 0, 0.1], [1, 1, 0]],
)


def rival_terms_job(overflow, tilted, splits, run):
    """Return a job whose terms are all wrong, and disagree, so that the mixture over a burst matters."""
    chain = JumpChain.of(overflow.network, cycle_of(overflow), run.check).from_first_arrival(run.check)
    factors = [[1.5, 1.4, 2.6], [2.4, 2.2, 1.3], [1.9, 1.9, 1.9]]
    terms = [Term(-6.0, np.array(z)[:, None], np.array([1, z[0], z[2]])) for z in factors]
    return markov_job(chain.tables(ImportanceFunction.of(terms).with_floor(-6), tilted=tilted, splits=splits))


@pytest.mark.parametrize(
    ("way", "level", "tilted", "splits"),
    [
        *[(way, 6, True, True) for way in ("scanned", "bundled", "by classes", "by tickets")],
        ("by classes", [4, 4, 5], True, True),
        ("by tickets", [4, 4, 5], True, True),
        ("by classes", 4, False, True),
        ("by tickets", [3, 3, 4], False, True),
        ("by classes", 4, True, False),
    ],
    indirect=["way"],
)
def test_bursts_under_rival_terms_are_unbiased(way, level, tilted, splits):
    overflow = Overflow(PHASED, level)
    assert_agrees(measured(partial(rival_terms_job, overflow, tilted, splits)), rareq.exact(overflow))


@pytest.mark.parametrize(
    ("way", "kind"),
    [("scanned", type(None)), ("by classes", sprints.Classes), ("by tickets", sprints.Tickets)],
    indirect=["way"],
)
def test_a_burst_may_pause_anywhere(way, kind):
    with Run(Options.of(rng=1)) as run:
        job, seed = rival_terms_job(Overflow(PHASED, 8), True, True, run), run.next_seed()
    assert isinstance(job.tables.importance.sprints, kind)
    assert_pauses_change_nothing(job, seed, cycles=300, moves=3)


def test_a_sprint_ends_where_no_move_can_fire():
    """All may leave from the first node, and then the second has not emptied, as it was never busy."""
    network = Network([0, 0], [2, 1], [[0, 0.6], [0, 0]])
    overflow = Overflow(network, 2, nodes=[1], start=[3, 0], until_empty=[1])
    assert_agrees(measured(partial(plain_job, overflow.network, cycle_of(overflow))), rareq.exact(overflow))


# Pairs arrive at the rate 1, one server works at 3, and each customer who waits gives up at 0.5.
PAIRS = [
    Rule(np.array([1.0]), None, (), (Effect(0, 2),)),
    Rule(np.array([3.0]), Scale(0, cap=1), (), (Effect(0, -1),), leaves=0),
    Rule(np.array([0.5]), Scale(0, offset=1), (), (Effect(0, -1),), leaves=0),
]
QUEUE = Overflow(tandem(1, [3]), 12, start=[1])


def pairs_truth():
    counts = np.arange(1, 12)
    falls = 3 + 0.5 * (counts - 1)
    generator = np.diag(1 + falls) - np.eye(11, k=2) - np.diag(falls[1:], -1)
    return np.linalg.solve(generator, 1.0 * (counts >= 10))[0]


@pytest.mark.parametrize(("tilted", "way"), WAYS, indirect=["way"])
def test_offsets_and_larger_effects(tilted, way):
    def job_of(run):
        chain = JumpChain.of(QUEUE.network, cycle_of(QUEUE), run.check)
        rules = RuleTables.of(PAIRS, 2, chain.cycle, run.check)
        chain = replace(chain, rules=rules, pieces=products.Pieces.of(rules, run.check))
        importance = ImportanceFunction.of([Term(-7.0, np.linspace(1.4, 2.2, 12)[None], np.ones(1))])
        return markov_job(chain.tables(importance, tilted=tilted, splits=True))

    assert_agrees(measured(job_of), pairs_truth())


def test_the_solver_reads_those_rules_alike():
    seeds = np.array([[1, 0]], dtype=np.int32)
    _, starts, targets, rates, ends = explore(PAIRS, cycle_of(QUEUE), np.array([[-1]]), seeds, 11, False, None, Clock())
    moves = np.zeros((11, 11))
    np.add.at(moves, (np.repeat(np.arange(11), np.diff(starts)), targets), rates)
    value = np.linalg.solve(np.diag(moves.sum(axis=1) + ends.sum(axis=1)) - moves, ends[:, 0])[0]
    assert value == pytest.approx(pairs_truth(), rel=1e-10, abs=0)
