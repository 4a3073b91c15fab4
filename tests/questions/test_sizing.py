import itertools
import math
import warnings
from dataclasses import replace

import pytest
from hypothesis import given
from strategies import examples, generators

import rareq
from rareq import Erlang, Modulated, Network, Overflow, allocate_buffers, size_buffers, smallest_level, tandem
from rareq.clock import Clock
from rareq.model.modulated import with_capacities
from rareq.questions import search

SMALL = [
    tandem(0.1, [0.5, 0.4]),
    Network([1, 0.3], [3, 1.2], [[0, 0.6], [0.3, 0]], servers=[1, 2]),
    Network([1, 0.5, 0], [5, 4.5, 6], [[0, 0.5, 0.3], [0.1, 0, 0.5], [0.2, 0.1, 0]]),
    Modulated([tandem(rate, [2, 3]) for rate in (0.2, 1.8)], [[0, 0.1], [0.4, 0]]),
    rareq.shortest_queue(1, [1, 2]),
]


def best_split(network, total):
    """Return the least exact loss over all splits, and that split."""
    splits = [split for split in itertools.product(range(1, total + 1), repeat=network.size) if sum(split) == total]
    return min((rareq.loss_probability(with_capacities(network, s), method="exact").value, s) for s in splits)


@pytest.mark.parametrize("network", SMALL)
@pytest.mark.parametrize("nodes", [None, [1]])
def test_smallest_level(network, nodes):
    level, estimate = smallest_level(network, 1e-9, nodes=nodes, rng=1)
    above, at = (rareq.exact(Overflow(network, k, nodes=nodes)).value for k in (level - 1, level))
    assert above > 1e-9 >= at
    assert estimate.value == pytest.approx(at, rel=0.04, abs=0)


@pytest.mark.parametrize("network", SMALL)
def test_size_and_allocation_match_a_search_over_exact_values(network):
    split, estimate = size_buffers(network, 1e-4, rng=1)
    least, best = best_split(network, sum(split))
    assert best_split(network, sum(split) - 1)[0] > 1e-4 >= least
    assert split == best == allocate_buffers(network, sum(split), rng=1).size
    assert estimate.value == pytest.approx(least, rel=0.04, abs=0)


def test_simulation_alone_finds_the_same():
    network = SMALL[0]
    assert (
        size_buffers(network, 1e-9, method="reversal", rng=1).size == size_buffers(network, 1e-9, method="exact").size
    )
    assert (
        smallest_level(network, 1e-30, method="reversal", rng=1).size
        == smallest_level(network, 1e-30, method="exact").size
    )


def test_a_tie_meets_the_target():
    assert smallest_level(tandem(1, [2]), 1 / 1023).size == 10
    assert size_buffers(tandem(1, [2]), 1 / 1023).size == (9,)
    assert smallest_level(tandem(1, [2]), 1).size == 1


def test_a_decision_that_cannot_be_settled_takes_the_safe_size():
    with pytest.warns(rareq.RareqWarning, match="cannot settle whether 10 "):
        assert smallest_level(tandem(1, [2]), 1 / 1023, method="parekh-walrand", rng=1).size == 11


def test_what_an_overloaded_node_rules_out_is_refused():
    overloaded = tandem(1, [2, 0.8])
    with pytest.raises(rareq.ModelError, match="node 1 is overloaded.*0.2"):
        size_buffers(overloaded, 0.1)
    with pytest.raises(rareq.ModelError, match="node 1 is overloaded"):
        smallest_level(tandem(1, [2, 0.8, 3], capacities=[None, None, 5]), 0.01)
    assert size_buffers(overloaded, 0.3).estimate.value <= 0.3


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: smallest_level(SMALL[0], 0), "probability"),
        (lambda: size_buffers(SMALL[0], 2), "loss"),
        (lambda: allocate_buffers(SMALL[0], 1), "total must be a whole number of at least 2"),
        (lambda: size_buffers(Overflow(SMALL[0], 5), 0.1), "network must be"),
    ],
)
def test_bad_input_is_named(ask, message):
    with pytest.raises(rareq.ModelError, match=message):
        ask()


def test_a_tie_between_splits_is_a_doubt_about_the_split_but_not_about_the_total():
    twins = rareq.parallel([1, 1], [4, 4])
    with pytest.warns(rareq.RareqWarning, match="cannot settle"):
        assert sorted(allocate_buffers(twins, 31, method="reversal", rng=1).size) == [15, 16]
    # A total of 31 loses 4.4e-10 either way, and one of 32 loses 1.7e-10.
    assert size_buffers(twins, 3e-10, method="reversal", rng=1).size == (16, 16)


def test_a_first_guess_that_fails_proves_nothing():
    # Taken by itself at the full flow, each node would lose too much whatever its buffer.
    split, estimate = size_buffers(tandem(1.2, [1, 1.1]), 0.2, rng=1)
    assert best_split(tandem(1.2, [1, 1.1]), sum(split) - 1)[0] > 0.2 >= estimate.value


@examples(15)
@given(generators)
def test_any_loss_above_the_unavoidable_one_is_met(rng):
    speeds = rng.uniform(0.6, 1.5, size=2)
    target = max(1 - speeds.min(), 0) + rng.uniform(0.02, 0.2)
    network = tandem(1, speeds)
    split = size_buffers(network, target, rng=1).size
    assert rareq.loss_probability(with_capacities(network, split), method="exact").value <= target


def test_a_level_far_above_the_typical_count_of_many_servers():
    tiers = tandem(400, [250, 1 / 0.06, 1 / 0.012], servers=[4, 32, 8])
    level, estimate = smallest_level(tiers, 1e-6, rng=1)
    assert (level, estimate.converged) == (177, True)


@pytest.mark.parametrize("network", SMALL[1:3])
def test_the_ghost_alone_finds_the_least_total(network):
    split = size_buffers(network, 1e-4, method="ghost", rng=1).size
    assert loss_of(network, split) <= 1e-4
    assert sum(split) == sum(size_buffers(network, 1e-4, method="exact").size)


def loss_of(network, split):
    return rareq.loss_probability(with_capacities(network, split), method="exact").value


@pytest.mark.parametrize("kind", ["buffers", "level"])
def test_a_search_that_is_cut_short_returns_a_checked_size_or_none(kind, monkeypatch):
    """The clock runs out after 0, 1, 2, ... estimates. The mean rates alone make the first guess far too small."""
    network, answer, answers, outcomes = SMALL[3], search.answer, [], []
    monkeypatch.setattr(search, "answer", lambda *how: answers.append(result := answer(*how)) or result)
    monkeypatch.setattr(Clock, "remaining", property(lambda clock: math.inf if len(answers) < allowed else -1))
    for allowed in range(5):  # noqa: B007
        answers.clear()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                sizing = (size_buffers if kind == "buffers" else smallest_level)(network, 1e-6, rng=1)
                outcomes.append((sizing, str(caught[0].message)))
            except rareq.TooLargeError as error:
                outcomes.append((None, str(error)))
    monkeypatch.undo()
    assert outcomes[1][0] is None
    assert outcomes[-1][0] is not None
    for sizing, message in outcomes:
        assert "max_seconds=60" in message
        if sizing is None:
            assert "No size was shown" in message
            continue
        size, estimate = sizing
        truth = loss_of(network, size) if kind == "buffers" else rareq.exact(Overflow(network, size)).value
        assert truth <= 1e-6
        assert not estimate.converged


def test_an_estimate_that_cannot_be_trusted_shows_nothing(monkeypatch):
    answer = search.answer

    def distrusted_below_12(question, *how):
        result = answer(question, *how)
        return replace(result, converged=question.overflow.level >= 12)

    monkeypatch.setattr(search, "answer", distrusted_below_12)
    with pytest.warns(rareq.RareqWarning, match="cannot settle whether 11 "):
        assert smallest_level(tandem(1, [2]), 1e-3, rng=1).size == 12


def test_buffers_for_times_that_are_not_exponential():
    network = tandem(1, [Erlang(3, 0.6), Erlang(2, 0.5)])
    split = size_buffers(network, 1e-4, rng=1).size
    assert best_split(network, sum(split) - 1)[0] > 1e-4 >= loss_of(network, split)
