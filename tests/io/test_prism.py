import math
import re

import numpy as np
import pytest
from strategies import event_with_features, with_features
from support import PUBLISHED, published_overflow

import rareq
from rareq import Erlang, Hyperexponential, Modulated, Network, Overflow, shortest_queue, tandem
from rareq.io import prism_bounds, to_prism

stormpy = pytest.importorskip("stormpy")

FEEDBACK = Network([1, 0.3, 0], [5, 2, 1.5], [[0.1, 0.5, 0.3], [0.2, 0, 0.2], [0, 0, 0]], servers=[1, 2, math.inf])
LOSSY = Network([1, 0.5], [3, 1], [[0, 0.8], [0.3, 0.1]], servers=[1, 2], capacities=[4, 3])
SWITCHING = [[0, 0.2], [1, 0]]
BURSTY = Modulated([tandem(0.5, [4, 2]), Network([3, 0.2], [4, 0], [[0, 0.5], [0, 0]])], SWITCHING)
EVENTS = {
    "total": Overflow(FEEDBACK, 15),
    "subset": Overflow(LOSSY, 3, nodes=[1]),
    "any node": Overflow(FEEDBACK, [8, 6, 7]),
    "no level at one node": Overflow(tandem(1, [4, 2, 3]), [None, 8, 6]),
    "delay without a level": Overflow(tandem(1, [0.3, 3], servers=[math.inf, 1]), 6, nodes=[1]),
    "start and until_empty": Overflow(FEEDBACK, 10, start=[2, 1, 0], until_empty=[1]),
    "watched nodes empty at first": Overflow(LOSSY, 6, start=[2, 0], until_empty=[1]),
    "level and failure in one move": Overflow(tandem(1, [4, 2], capacities=5), 3, nodes=[1], until_empty=[0]),
    "capacities": Overflow(LOSSY, 7),
    "unreachable": Overflow(LOSSY, 8),
    "reached at the start": Overflow(FEEDBACK, 2, start=[3, 0, 0]),
    "level 1": Overflow(FEEDBACK, 1, nodes=[0]),
    "extreme rates": Overflow(tandem(1e-9, [4e-9, 1e-8]), 30),
    "modulated": Overflow(BURSTY, 20, phase=1),
    "modulated stages": Overflow(
        Modulated([Network([rate], [Erlang(2, 0.3)], [[again]]) for rate, again in ((1, 0), (3, 0.2))], SWITCHING), 9
    ),
    "blocking with stages": Overflow(
        tandem(1, [Erlang(2, 0.3), Erlang(3, 0.4)], capacities=[None, 2], blocking=True), 9
    ),
    "blocked without a level": Overflow(tandem(1, [4, 3, 2], capacities=[None, 1, 5], blocking=True), 5, nodes=[1, 2]),
    "batches without a level": Overflow(tandem(0.2, [4, 3], batches={1: 0.9, 20: 0.1}), 25, nodes=[1]),
    "overloaded but impatient": Overflow(tandem(3, [1, 3], abandonment=[0.5, 0]), 6, nodes=[1]),
    "modulated subset": Overflow(BURSTY, 10, nodes=[1]),
    "shortest queue": Overflow(shortest_queue(1, [1, 0.5, 0.7], servers=[1, 2, 1], capacities=[9, 2, 9]), 6),
    "shortest queue, one node": Overflow(shortest_queue(1, [1, 2]), 8, nodes=[1]),
    "modulated shortest queue": Overflow(
        Modulated([shortest_queue(0, [1, 2]), shortest_queue(4, [1, 3])], SWITCHING), [6, 7]
    ),
}


@pytest.fixture
def storm(tmp_path):
    def solve(source):
        (tmp_path / "model.sm").write_text(source, encoding="ascii")
        program = stormpy.parse_prism_program(tmp_path / "model.sm", prism_compatibility=True)
        question = stormpy.parse_property(re.search(r"P=\?.*", source)[0], program)
        options = stormpy.BuilderOptions()
        options.set_build_all_labels()
        options.set_exploration_checks()
        chain = stormpy.build_model(program, options=options)
        return pytest.approx(stormpy.model_checking(chain, question).get_value(chain.initial_states[0]), 1e-5, abs=0)

    return solve


@pytest.mark.parametrize("name", EVENTS)
def test_storm_agrees_with_the_exact_solution(storm, name):
    assert rareq.exact(EVENTS[name]).value == storm(to_prism(EVENTS[name]))


def test_storm_agrees_with_published_values_under_the_default_truncation(storm):
    rows = [row for row in PUBLISHED if len(row["services"]) == 2 and row["level"] in (20, 25) and row["exact"]]
    assert any(row["nodes"] for row in rows)
    for row in rows:
        assert row["exact"] == storm(to_prism(published_overflow(row)))


@pytest.mark.parametrize("seed", range(30))
def test_storm_agrees_on_abandonment_batches_blocking_and_a_shared_buffer(storm, seed):
    rng = np.random.default_rng([1, seed])
    overflow = event_with_features(rng, with_features(rng, stages=False))
    assert rareq.exact(overflow).value == storm(to_prism(overflow))


VARIABLE = Hyperexponential([0.99, 0.01], [0.1, 20])
OUTAGES = Modulated([tandem(1, [9, 12]), tandem(1, [0, 12])], [[0, 0.002], [0.1, 0]])
LONG_TAILS = {
    "variable services": Overflow(tandem(1, [VARIABLE, 12]), 16, nodes=[1]),
    "variable arrivals": Overflow(tandem(Hyperexponential([0.95, 0.05], [0.1, 20]), [4, 9]), 12, nodes=[1]),
    "outages": Overflow(OUTAGES, 20, nodes=[1]),
    "regular at the level": Overflow(tandem(1, [2, Erlang(6, 0.1)]), 8, nodes=[1]),
}


@pytest.mark.parametrize("name", LONG_TAILS)
def test_the_default_truncation_follows_a_long_tail(storm, name):
    overflow, source = LONG_TAILS[name], to_prism(LONG_TAILS[name])
    doubled = to_prism(overflow, truncation=2 * int(re.search(r"bound0 = (\d+)", source)[1]))
    assert storm(source) == rareq.exact(overflow).value == storm(doubled)


def test_a_truncation_that_cannot_be_checked_is_a_generous_guess_and_says_so(storm, monkeypatch):
    monkeypatch.setattr(prism_bounds, "SOLVER_SECONDS", 0)
    overflow = Overflow(tandem(1, [VARIABLE, 12]), 8, nodes=[1])
    with pytest.warns(rareq.RareqWarning, match="truncation of node 0 is a guess") as caught:
        assert rareq.exact(overflow).value == storm(to_prism(overflow))
    assert caught[0].filename == __file__


def test_truncation_is_a_capacity(storm):
    source = to_prism(Overflow(tandem(1, [1.5, 2]), 6, nodes=[1]), truncation=3)
    assert rareq.exact(Overflow(tandem(1, [1.5, 2], capacities=[3, None]), 6, nodes=[1])).value == storm(source)
    with pytest.raises(rareq.ModelError, match="below the start of 5"):
        to_prism(Overflow(tandem(1, [1.5, 2]), 6, nodes=[1], start=[5, 0]), truncation=3)


@pytest.mark.parametrize(
    ("law", "transform"),
    [
        (Erlang(3, 1.5), lambda s: (2 / (2 + s)) ** 3),
        (rareq.Gamma(2, 0.5), lambda s: (4 / (4 + s)) ** 2),
        (
            Hyperexponential([0.2, 0.5, 0, 0.3], [4, 1, 9, 2]),
            lambda s: 0.2 / (1 + 4 * s) + 0.5 / (1 + s) + 0.3 / (1 + 2 * s),
        ),
    ],
)
def test_times_with_stages_against_their_laplace_transforms(storm, law, transform):
    # Level 2 is a race between one service and the next arrival.
    assert transform(0.7) == storm(to_prism(Overflow(tandem(law, [0.7]), 2)))
    assert 1 - transform(0.7) == storm(to_prism(Overflow(tandem(0.7, [law]), 2)))
    # A customer who rejoins has a geometric number of services.
    assert 1 - transform(0.7) / (2 - transform(0.7)) == storm(to_prism(Overflow(Network([0.7], [law], [[0.5]]), 2)))
    # Level 3 fails if no arrival comes during a service, and begins again if one does.
    one = -0.7 * (transform(0.7 + 1e-6) - transform(0.7 - 1e-6)) / 2e-6
    assert 1 - transform(0.7) / (1 - one) == storm(to_prism(Overflow(tandem(0.7, [law]), 3)))


def test_names_stay_inside_comments(storm):
    names = ['a\nendmodule\nlabel "overflow" = true;', "é\r\u2028\x1b[2J */ \\"]
    named, plain = (to_prism(Overflow(tandem(1, [4, 2], names=given), 5)) for given in (names, None))
    assert re.sub(" *//.*", "", named) == re.sub(" *//.*", "", plain)
    assert named.replace("\n", "").isprintable()
    assert rareq.exact(Overflow(tandem(1, [4, 2]), 5)).value == storm(named)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (rareq.tandem_with_deadline(1, [4, 3], 2), "deadline"),
        (tandem(1, [4, rareq.Deterministic(0.5)]), "service time at node 1 is Deterministic"),
        (tandem(1, [2], abandonment=Erlang(2, 1)), "patience that is not exponential"),
        (tandem(1, [rareq.Lognormal(1, 0.5)]), "lognormal"),
        (tandem(rareq.Gamma(0.5, 1), [4]), "arrivals at node 0 is Gamma"),
        (tandem(1, [Erlang(2, 0.5)], servers=2), "Erlang.*one server only"),
    ],
)
def test_what_no_markov_chain_holds_is_refused_by_name(network, message):
    with pytest.raises(rareq.UnsupportedError, match=message):
        to_prism(Overflow(network, 5, nodes=[0]))
