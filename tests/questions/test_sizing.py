import itertools

import pytest
from hypothesis import given
from strategies import examples, generators

import rareq
from rareq import Modulated, Network, Overflow, allocate_buffers, size_buffers, smallest_level, tandem
from rareq.model.modulated import with_capacities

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
