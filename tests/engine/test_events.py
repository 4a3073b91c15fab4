"""The order of moves, in models of fixed times whose one path can be followed by hand."""

import math
from dataclasses import replace

import pytest
from support import assert_agrees

import rareq
from rareq import Deterministic as Fixed
from rareq import Network, Overflow, tandem, tandem_with_deadline
from rareq.engine.events.tables import EventTables
from rareq.methods import Splitting
from rareq.methods.splitting.events.jobs import event_job
from rareq.methods.splitting.long_run import LongRun
from rareq.methods.splitting.plain import plain_job
from rareq.model.overflow import cycle_of
from rareq.questions.loss import Loss
from rareq.run.chunks import seed_words
from rareq.run.options import Options
from rareq.run.run import Run

SEED = seed_words(1, (0, 0))


def tilting_job(overflow):
    return event_job(EventTables.of(overflow.network, cycle_of(overflow)))


def general_job(overflow):
    return plain_job(overflow.network, cycle_of(overflow))


def fate(overflow):
    """Return the overflows and the moves of a cycle after its first arrival, or None if it does not end."""
    fates = set()
    for job, opening in ((tilting_job(overflow), 0), (general_job(overflow), not overflow.start)):
        loop = job.start(job.tables, SEED, 1)
        fates.add((loop.tally().hits, loop.tally().moves - opening) if loop.advance(10_000) else None)
    assert len(fates) == 1, "the two loops with clocks disagree"
    return fates.pop()


@pytest.mark.parametrize("unit", [1, 1e-9, 7e8])
@pytest.mark.parametrize(("first", "second", "gap"), [(0.1, 0.2, 0.3), (0.1, 0.7, 0.8), (1e-5, 0.29999, 0.3)])
def test_a_departure_goes_before_an_arrival_despite_rounding(first, second, gap, unit):
    services = [Fixed(first * unit), Fixed(second * unit)]
    assert fate(Overflow(tandem(Fixed(gap * unit), services), 2)) == (0, 2)
    assert fate(Overflow(tandem(Fixed(gap * unit * (1 - 1e-9)), services), 2)) == (1, 2)


def test_a_departure_goes_before_an_arrival_from_inside():
    line = Network([0, 0], [Fixed(1), Fixed(1)], [[0, 1], [0, 0]])
    assert fate(Overflow(line, 2, nodes=[1], start=[3, 1])) == (0, 7)
    full = Network([0, 0], [Fixed(1), Fixed(1)], [[0, 1], [0, 0]], capacities=[None, 1])
    assert fate(Overflow(full, 9, start=[3, 1])) == (0, 7)  # A lost customer would save a move.


def test_two_full_nodes_swap_their_customers():
    ring = Network([0, 0], [Fixed(1), Fixed(1)], [[0, 1], [1 - 1e-12, 0]], capacities=1)
    assert fate(Overflow(ring, [2, 2], start=[1, 1])) is None


def test_a_customer_who_is_routed_back_to_a_full_node_stays():
    node = Network([0], [Fixed(1)], [[1 - 1e-12]], capacities=2)
    assert fate(Overflow(node, 3, start=[2])) is None


def test_reaching_the_level_beats_failing_on_the_same_move():
    line = Network([0, 0], [Fixed(1), Fixed(5)], [[0, 1], [0, 0]])
    assert fate(Overflow(line, 2, nodes=[1], start=[1, 1], until_empty=[0])) == (1, 1)
    assert fate(Overflow(line, 3, nodes=[1], start=[1, 1], until_empty=[0])) == (0, 1)


def test_finishing_on_the_stroke_of_the_deadline_is_in_time():
    def attempt(deadline):
        return Overflow(tandem_with_deadline(0, [Fixed(9), Fixed(0.1)], deadline), 1, nodes=[0], start=[0, 3])

    assert fate(attempt(0.3)) == (0, 3)
    assert fate(attempt(0.299)) == (1, 3)


def test_every_customer_past_the_deadline_returns_waiting_or_not():
    network = tandem_with_deadline(0, [Fixed(9), Fixed(2)], 3, servers=[1, 2])
    assert fate(Overflow(network, 5, nodes=[0], start=[0, 7])) == (1, 7)


@pytest.mark.parametrize("service", [rareq.Uniform(1, 2), rareq.Lognormal(0.5, 1.5)], ids=["events", "general"])
def test_pauses_do_not_change_the_result(service):
    overflow = Overflow(tandem_with_deadline(rareq.Erlang(2, 5), [service, 0.6], 3), 12)
    with Run(Options.of(rng=1, relative_error=0.2)) as run:
        job = Splitting().prepare(overflow, run)
    whole, paused = job.start(job.tables, SEED, 1000), job.start(job.tables, SEED, 1000)
    assert whole.advance(10**9)
    while not paused.advance(1):
        pass
    assert whole.tally() == paused.tally()
    assert whole.tally().hits


def trunk_job(model):
    question = Loss(model)
    with Run(Options.of(rng=1, relative_error=0.2)) as run:
        return LongRun(question.model, question.cycle, run).trunk().job


def test_bursts_do_not_change_the_result():
    calm, busy = (tandem(rate, [3, 1.2, 4], servers=[1, 2, 1], capacities=[9, 14, 6]) for rate in (0.8, 2))
    job = trunk_job(rareq.Modulated([calm, busy], [[0, 0.2], [1, 0]]))
    assert job.tables.layout.has_poisson_bursts
    layout = job.tables.layout._replace(has_poisson_bursts=False, has_clocked_bursts=False)
    loops = [job.start(tables, SEED, 20) for tables in (job.tables, job.tables._replace(layout=layout))]
    assert all(loop.advance(10**9) for loop in loops)
    assert loops[0].tally() == loops[1].tally()
    assert loops[0].tally().hits


@pytest.mark.parametrize("has_bursts", [True, False])
def test_clocks_give_the_exact_loss_with_bursts_or_without(has_bursts):
    services, routing = [rareq.Erlang(2, 0.4), 1.5, rareq.Erlang(3, 0.9)], [[0, 0.5, 0.4], [0, 0.2, 0.6], [0.1, 0, 0]]
    network = Network([1, 0.2, 0], services, routing, servers=[1, 1, 2], capacities=3)
    job = plain_job(network, replace(Loss(network).cycle, warm_up=100.0, duration=3e3))
    assert job.tables.layout.has_clocked_bursts
    job = replace(job, tables=job.tables._replace(layout=job.tables.layout._replace(has_clocked_bursts=has_bursts)))
    with Run(Options.of(rng=1, cycles=600)) as run:
        losses = run.estimate(run.measure(replace(job, log_scale=-math.log(3e3))), "crude")
    assert_agrees(losses, rareq.loss_probability(network, method="exact"))


def test_too_many_clocks_are_refused_or_reported():
    crowd = Overflow(tandem(1, [Fixed(1)], servers=math.inf), 10**7, start=[10**6])
    with pytest.raises(rareq.TooLargeError, match="in service"):
        tilting_job(crowd)
    with pytest.raises(rareq.TooLargeError, match="one by one"):
        general_job(crowd)
    with pytest.raises(rareq.TooLargeError, match="shape"):
        tilting_job(Overflow(tandem(1, [rareq.Gamma(1e20, 0.5)]), 5))
