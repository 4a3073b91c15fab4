"""Models whose time scales lie far apart."""

import math
import pickle

import numpy as np
import ordinary
import pytest
import stiff
from support import assert_agrees

import rareq
from rareq import (
    Deterministic,
    Erlang,
    Gamma,
    Hyperexponential,
    Modulated,
    Network,
    Overflow,
    RareqWarning,
    Uniform,
    estimate,
    exact,
    parallel,
    tandem,
)
from rareq.methods import Splitting
from rareq.methods.splitting.stiff import binning
from rareq.model.overflow import cycle_of
from rareq.run.options import Options
from rareq.run.run import Run
from rareq.theory.stiffness import stiffness_of

FINE = {"method": "splitting", "relative_error": 0.004, "rng": 1}
OUTAGE = Modulated([tandem(1, [2, 3]), tandem(1, [2, 0])], [[0, 1e-8], [0.01, 0]])
SLOW_ROUTE = [[0, 1e-3], [0, 0]]

EVENTS = {
    "outage": Overflow(OUTAGE, 25),
    "a level each": Overflow(OUTAGE, [22, 25]),
    "until one node empties": Overflow(OUTAGE, 25, nodes=[1], start=[3, 1], until_empty=[1]),
    "from the outage": Overflow(OUTAGE, 40, start=[0, 2], phase=1),
    "slow node": Overflow(parallel([1, 1e-3], [2, 1.5e-3], capacities=[None, 3]), 20),
    "slow stages": Overflow(Network([1, 0], [Erlang(2, 0.5), Erlang(2, 400)], SLOW_ROUTE, capacities=[None, 2]), 12),
    "long service": Overflow(tandem(1, [Hyperexponential([1 - 1e-7, 1e-7], [0.3, 50])], servers=2), 20, start=[2]),
    "long gap": Overflow(parallel([Hyperexponential([0.999, 0.001], [1, 300]), 0.1], [3, 1]), 10),
    "shortest queues": Overflow(
        Modulated([rareq.shortest_queue(1, [1, rate]) for rate in (2, 0)], [[0, 1e-7], [1e-3, 0]]), 24
    ),
    "faint load": Overflow(tandem(1e-6, [1, 0.4, 2], servers=[2, 1, 1], capacities=[3, 2, None]), 7),
    "seldom empty": Overflow(tandem(35, [1], servers=50), 130),
    "abandonment": Overflow(tandem(1, [0.3], servers=5, abandonment=0.09), 50),
    "outage, batches": Overflow(
        Modulated([tandem(0.3, [2, rate], batches={1: 0.9, 4: 0.1}) for rate in (3, 0)], [[0, 1e-8], [0.01, 0]]), 25
    ),
}


@pytest.fixture
def coarse(monkeypatch):
    """Lump as for a large model."""
    monkeypatch.setattr(binning, "LADDER", [(most, detail) for most, detail in binning.LADDER if detail > 1])


@pytest.mark.parametrize("name", EVENTS)
def test_agrees_with_the_exact_value(name):
    assert_agrees(estimate(EVENTS[name], **FINE), exact(EVENTS[name]))


@pytest.mark.parametrize("level", [12, [14, 11, 12]])
def test_coarse_bins_add_no_bias(level, coarse):
    model = Modulated([tandem(1, [3, rate, 4]) for rate in (3.5, 0.5)], [[0, 1e-6], [0.1, 0]])
    assert_agrees(estimate(Overflow(model, level), **FINE), exact(Overflow(model, level)))


@pytest.mark.parametrize(
    "options", [{"capacities": [None, 3, 2], "blocking": True}, {"total_capacity": 13, "abandonment": 0.05}]
)
def test_coarse_bins_keep_only_states_that_can_occur(options, coarse):
    model = Modulated([tandem(1, [3, rate, 4], **options) for rate in (3.5, 0.5)], [[0, 1e-6], [0.1, 0]])
    assert_agrees(estimate(Overflow(model, 12), **FINE), exact(Overflow(model, 12)))


def test_below_the_range_of_a_double():
    overflow = Overflow(Modulated([tandem(rate, [200]) for rate in (1, 1.5)], [[0, 1e-5], [1e-3, 0]]), 400)
    result = estimate(overflow, **FINE)
    assert result.log10 < -800
    assert_agrees(result, exact(overflow))


@pytest.mark.parametrize(("generator", "seeds"), [(stiff, range(9_000, 9_015)), (ordinary, range(9_000, 9_010))])
def test_a_sample_of_generated_models(generator, seeds):
    distances = []
    for seed in seeds:
        overflow = stiff.build(generator.expression(seed))
        if (
            rareq.reference.planned_seconds(overflow.network, cycle_of(overflow)) < 0.3
            and (truth := exact(overflow)).value
        ):
            result = estimate(overflow, method="splitting", relative_error=0.05, rng=seed)
            distances.append((1 - 10 ** (truth.log10 - result.log10)) / max(result.relative_error, 1e-6))
    assert len(distances) > len(seeds) / 2
    assert np.abs(distances).max() < 4
    assert abs(np.mean(distances)) < 4 / math.sqrt(len(distances))


def test_error_bars_are_honest_though_the_estimate_is_a_ratio():
    with Run(Options.of(rng=1, cycles=1_000)) as run:
        job = Splitting().prepare(EVENTS["slow node"], run)
        runs = [run.measure(job) for _ in range(100)]
    truth = exact(EVENTS["slow node"]).value
    z = np.array([(1 - truth / math.exp(run.log_value)) / run.relative_error for run in runs])
    assert abs(z.mean()) < 4 / math.sqrt(len(z))
    assert abs(z.std(ddof=1) - 1) < 4 / math.sqrt(2 * len(z))


def test_pauses_pickling_and_workers_leave_the_result_unchanged():
    with Run(Options.of(rng=1)) as run:
        job, seed = Splitting().prepare(EVENTS["slow node"], run), run.next_seed()
    whole, paused = job.start(job.tables, seed, 200), job.start(pickle.loads(pickle.dumps(job.tables)), seed, 200)
    assert whole.advance(10**9)
    while not paused.advance(7):
        pass
    assert job.summary(whole.tally()) == job.summary(paused.tally())
    one, two = (estimate(EVENTS["outage"], method="splitting", cycles=5_000, rng=1, workers=n) for n in (1, 2))
    assert (one, one.cycles) == (two, 5_000)


def nearly(stages, mean):
    """Return a gamma time that no solver covers, and that differs from an Erlang one by nothing that could show."""
    return Gamma(stages + 1e-6, mean)


@pytest.mark.parametrize(
    "build",
    [
        lambda law: Overflow(Network([1, 0], [law(2, 0.4), law(2, 30)], [[0, 0.01], [0, 0]]), 9),
        lambda law: Overflow(tandem(1, [Hyperexponential([1 - 1e-7, 1e-7], [0.2, 30]), law(3, 0.2)]), [15, 12]),
        lambda law: Overflow(parallel([law(2, 1), 1e-3], [4, 0.05], capacities=[None, 2]), 6, start=[1, 0]),
    ],
)
def test_gamma_times(build):
    assert_agrees(estimate(build(nearly), **FINE), exact(build(Erlang)))


@pytest.mark.parametrize("law", [Deterministic(25), Uniform(10, 40)], ids=repr)
def test_constant_and_uniform_times_against_plain_simulation(law):
    overflow = Overflow(Network([1, 0], [Uniform(0.2, 0.8), law], [[0, 0.02], [0, 0]]), 4)
    options = {"relative_error": 0.0028, "rng": 1}
    assert_agrees(*(estimate(overflow, method=method, **options) for method in ("splitting", "crude")))


@pytest.mark.parametrize(
    ("overflow", "method", "part"),
    [
        (Overflow(tandem(1, [Gamma(0.05, 0.2)]), 30), "splitting", "long services at node 0"),
        (Overflow(parallel([1, Gamma(0.7, 1e4)], [3, 0.05]), 9), "splitting", "arrivals, or gaps, at node 1"),
        (Overflow(rareq.tandem_with_deadline(1e-4, [1, 2], 3), 4), "splitting", "light load"),
        (EVENTS["outage"], Splitting(tilt=False), "switch from phase 0 to phase 1"),
        (Overflow(Network([1, 0], [Gamma(2.5, 0.5), Erlang(2, 400)], SLOW_ROUTE), 22), "parekh-walrand", "node 1"),
    ],
)
def test_what_is_beyond_the_cure_is_named(overflow, method, part):
    with pytest.warns(RareqWarning, match=f"may have missed .*{part}"):
        estimate(overflow, method=method, cycles=300, rng=1)


def test_so_is_what_is_too_large_for_it(monkeypatch):
    monkeypatch.setattr(binning, "LADDER", [])
    monkeypatch.setattr(binning, "MANY_BINS", 20)
    with pytest.warns(RareqWarning, match="may have missed .*slow services at node 1"):
        estimate(EVENTS["slow node"], method="splitting", cycles=300, rng=1)


def test_ordinary_models_are_not_taken_for_stiff():
    three_tiers = tandem(400, [250, 1 / 0.06, 1 / 0.012], servers=[4, 32, 8])
    bursty = Modulated([tandem(0.1, [0.5, 0.4]), tandem(0.3, [0.45, 0.5])], [[0, 0.1], [0.2, 0]])
    for model in (three_tiers, bursty, tandem(2_000, [1], servers=math.inf), rareq.shortest_queue(4, [1] * 8)):
        assert not stiffness_of(model, cycle_of(Overflow(model, 3_000)))


def test_reversal_allows_for_returns_while_a_slow_node_is_full():
    overflow = Overflow(Network([1, 1e-5], [2.79, 3.5e-5]), 31)
    truth = rareq.exact(overflow)
    for seed in range(12):  # About one short run in three sees no such return.
        assert_agrees(rareq.estimate(overflow, method="reversal", relative_error=0.03, rng=seed), truth, error=0.03)


def test_many_shortest_queues_of_like_speeds_are_not_stiff():
    even, uneven = (Overflow(rareq.shortest_queue(4.5, [1] * 7 + [last]), 90) for last in (0.8, 0.05))
    assert not stiffness_of(even.network, cycle_of(even))
    assert stiffness_of(uneven.network, cycle_of(uneven)).slow_nodes.tolist() == [False] * 7 + [True]
