"""Estimates for general times and deadlines, against exact values."""

import math
import pickle

import numpy as np
import pytest
from support import assert_agrees

import rareq
from rareq import Deterministic, Erlang, Gamma, Hyperexponential, Network, Overflow, Uniform, tandem
from rareq.methods import Splitting
from rareq.run.options import Options
from rareq.run.run import Run

pytestmark = pytest.mark.usefixtures("never_lump")

FINE = {"relative_error": 0.004, "rng": 1}
BURSTY = Hyperexponential([0.8, 0.2], [0.25, 1.5])
LAWS = [Deterministic(0.5), Erlang(3, 0.5), Gamma(0.5, 0.5), Gamma(2.5, 0.5), Uniform(0.2, 0.8), BURSTY]
FEEDBACK = Network([Erlang(2, 1), 0.5], [Erlang(2, 0.3), 4], [[0.1, 0.5], [0.2, 0]], servers=[2, 1])


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_the_tilt_of_each_law_in_an_m_g_1_queue(law):
    overflow = Overflow(tandem(0.6, [law]), 5)
    assert_agrees(rareq.estimate(overflow, method="parekh-walrand", **FINE), rareq.exact(overflow))


@pytest.mark.parametrize("law", LAWS[2:], ids=repr)
def test_copies_draw_the_rest_of_each_law_afresh(law):
    overflow = Overflow(tandem(1.6, [law]), 4)
    assert_agrees(rareq.estimate(overflow, method=Splitting(tilt=False), **FINE), rareq.exact(overflow))


def test_tilted_arrivals_of_a_d_m_1_queue():
    # The chain of the counts that arrivals find: between two of them the services are a Poisson number.
    from scipy.stats import poisson

    counts = np.arange(1, 7)
    steps = poisson.pmf(counts[:, None] + 1 - counts, 2.0) * (counts > 1)
    truth = np.linalg.solve(np.eye(6) - steps, (counts == 6) * poisson.pmf(0, 2.0))[0]
    assert_agrees(rareq.estimate(Overflow(tandem(Deterministic(1), [2]), 7), method="splitting", **FINE), truth)


@pytest.mark.parametrize(
    ("overflow", "method"),
    [
        (Overflow(FEEDBACK, 3), "crude"),
        (Overflow(FEEDBACK, 5), "splitting"),
        (Overflow(FEEDBACK, [None, 4], start=[2, 2], until_empty=[1]), "splitting"),
        (Overflow(tandem(1, [BURSTY, Erlang(2, 1)], servers=[1, math.inf], capacities=[2, None]), 4), "splitting"),
        (Overflow(rareq.shortest_queue(Erlang(2, 1), [Erlang(2, 1), 0.7]), 4), "splitting"),
        (Overflow(Network([0.3], [Erlang(2, 0.5)], [[0.4]]), 6), "parekh-walrand"),
    ],
)
def test_networks_of_phases(overflow, method):
    assert_agrees(rareq.estimate(overflow, method=method, **FINE), rareq.exact(overflow))


def test_a_value_below_the_range_of_a_double():
    overflow = Overflow(tandem(1e-4, [Deterministic(1)]), 70)
    estimate = rareq.estimate(overflow, method="splitting", relative_error=0.03, rng=1)
    assert estimate.log10 < -330
    assert_agrees(estimate, rareq.exact(overflow), error=0.03)


def test_tied_bottlenecks_get_a_warning_from_the_tilt_and_an_answer_from_splitting():
    overflow = Overflow(tandem(1, [Erlang(2, 0.5)] * 2), 25)
    with pytest.warns(rareq.RareqWarning, match="node 1 fills about as readily as node 0.*'splitting'"):
        rareq.estimate(overflow, method="parekh-walrand", cycles=1_000, rng=1)
    estimate = rareq.estimate(overflow, method="splitting", relative_error=0.03, rng=1)
    assert_agrees(estimate, rareq.exact(overflow), error=0.03)
    assert estimate.events < 3e6


def test_the_tilt_says_what_it_does_not_fit():
    for network, reason in [
        (rareq.shortest_queue(1, [Erlang(2, 1)] * 2), "fixed probabilities"),
        (rareq.tandem_with_deadline(1, [3, 2], 1), "deadlines"),
        (tandem(1, [Erlang(2, 1)], servers=math.inf), "fewer servers"),
    ]:
        with pytest.raises(rareq.UnsupportedError, match=reason):
            rareq.estimate(Overflow(network, 9), method="parekh-walrand")


def test_a_deadline_at_a_single_exponential_queue_changes_nothing():
    overflow = Overflow(rareq.tandem_with_deadline(1, [2], 1), 4)
    assert_agrees(rareq.estimate(overflow, method="splitting", **FINE), 1 / (2**4 - 1))


def renewal_deadline_truth(arrival, first, last, deadline):
    """Return the chance that a second customer comes before the first has left, in a tandem with a deadline.

    A pass through the last node ends by service, by an arrival, or by the deadline, after which the customer starts
    again.
    """
    passes_first, survives = first / (first + arrival), math.exp(-(last + arrival) * deadline)
    served = last / (last + arrival) * (1 - survives)
    return 1 - passes_first * served / (1 - passes_first * survives)


@pytest.mark.parametrize("method", ["crude", "splitting"])
def test_a_deadline_with_random_times_against_a_renewal_equation(method):
    truth = renewal_deadline_truth(0.2, 0.8, 0.5, 1.0)
    assert truth > 1.1 * renewal_deadline_truth(0.2, 0.8, 0.5, math.inf)  # So a deadline that is ignored fails.
    overflow = Overflow(rareq.tandem_with_deadline(0.2, [0.8, 0.5], 1.0), 2)
    assert_agrees(rareq.estimate(overflow, method=method, **FINE), truth)


def test_a_deadline_at_a_long_queue_against_barrers_formula():
    # The first node is overloaded, so the last is an M/M/1 queue with a Poisson input, whoever comes back.
    # It holds n with a weight of load ** n times the chance that n services fit in the deadline (Barrer 1957).
    from scipy.stats import poisson

    network = rareq.tandem_with_deadline(3, [1.2, 1], 4)
    weights = 1.2 ** np.arange(60) * poisson.sf(np.arange(60) - 1, 4)
    result = rareq.queue_tail(Overflow(network, 6, nodes=[1]), method="crude", **FINE)
    assert_agrees(result, weights[6:].sum() / weights.sum())


def test_splitting_agrees_with_plain_simulation_of_a_deadline():
    overflow = Overflow(rareq.tandem_with_deadline(0.2, [0.55, Gamma(1.5, 2)], 2), 3)
    options = {"relative_error": 0.0028, "rng": 1}
    assert_agrees(*(rareq.estimate(overflow, method=method, **options) for method in ("splitting", "crude")))


def test_a_job_travels_and_threads_do_not_change_it():
    overflow = Overflow(FEEDBACK, 9)
    with Run(Options.of(rng=1)) as run:
        pickle.dumps(rareq.methods.Crude().prepare(overflow, run))
    one, two = (rareq.estimate(overflow, method="splitting", cycles=5_000, rng=1, workers=n) for n in (1, 2))
    assert one == two
