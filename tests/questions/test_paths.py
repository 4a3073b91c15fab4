import math

import numpy as np
import pytest

import rareq
from rareq import Network, Overflow, decay_rate, most_likely_path, sample_paths, tandem

FEEDBACK = Network([0.1, 0], [0.35, 0.55], [[0, 1], [0.2, 0]])


def second_buffer(rates, start, level=100):
    return Overflow(tandem(rates[0], rates[1:]), level, nodes=[1], start=np.round(np.multiply(start, level)))


@pytest.mark.parametrize(
    "event",
    [
        lambda level: second_buffer((0.1, 0.55, 0.35), (0.6, 0), level),
        lambda level: second_buffer((1, 2, 3), (0.2, 0.02), level),
        lambda level: second_buffer((1, 2, 3), (0, 0.5), level),
        lambda level: second_buffer((1, 2, 3), (2.5, 0.2), level),
        lambda level: Overflow(FEEDBACK, level),
        lambda level: Overflow(FEEDBACK, level, nodes=[1]),
        lambda level: Overflow(FEEDBACK, [level, level // 2]),
        lambda level: Overflow(tandem(1, [1], servers=2), level, start=[level // 4]),
        lambda level: Overflow(rareq.shortest_queue(1, [1, 1]), level),
        lambda level: Overflow(rareq.Modulated([tandem(0.5, [2]), tandem(3, [2])], [[0, 1], [2, 0]]), level),
    ],
)
def test_the_decay_rate_is_the_slope_of_the_exact_values(event):
    slope = (rareq.exact(event(100)).log10 - rareq.exact(event(200)).log10) * math.log(10) / 100
    assert decay_rate(event(100)) == pytest.approx(slope, rel=0.02, abs=0)


def test_an_overloaded_network_does_not_decay():
    assert decay_rate(Overflow(tandem(1, [0.5, 2, 2]), 50, nodes=[2])) == 0


@pytest.mark.parametrize(
    ("overflow", "corners"),
    [
        (second_buffer((1, 4, 2), (0, 0)), [[0, 0], [0, 100]]),
        (second_buffer((1, 4, 2), (0.2, 0.1)), [[20, 10], [0, 40], [0, 100]]),
        (second_buffer((1, 4, 2), (3, 0)), [[300, 0], [150, 100]]),
        (second_buffer((1, 2, 3), (0.2, 0.02)), [[20, 2], [21, 0], [50, 0], [0, 100]]),
        (Overflow(tandem(1, [2, 3, 9]), 100, nodes=[1]), [[0, 0, 0], [50, 0, 0], [0, 100, 0]]),
        (Overflow(tandem(1, [3, 2, 4]), 100), [[0, 0, 0], [0, 100, 0]]),
    ],
)
def test_the_most_likely_path(overflow, corners):
    np.testing.assert_allclose(most_likely_path(overflow), corners, atol=1e-9)


def test_weighted_paths_turn_where_the_fluid_path_does():
    paths = sample_paths(second_buffer((1, 2, 3), (0, 0)), 300, rng=1)
    assert sum(path.weight for path in paths) == pytest.approx(1, abs=1e-12)
    assert all(path.states[-1, 1] == 100 and np.abs(np.diff(path.states, axis=0)).max() == 1 for path in paths)
    assert 45 < sum(path.weight * path.states[:, 0].max() for path in paths) < 70
    assert paths == sample_paths(second_buffer((1, 2, 3), (0, 0)), 300, rng=1)


def test_paths_with_general_times():
    paths = sample_paths(Overflow(tandem(1, [rareq.Deterministic(0.5)]), 30), 5, rng=1)
    assert [path.states[-1, 0] for path in paths] == [30] * 5


def test_what_is_not_covered_is_refused():
    with pytest.raises(rareq.UnsupportedError, match="unbounded buffers"):
        decay_rate(Overflow(tandem(1, [2, 3], capacities=[5, None]), 50))
    with pytest.raises(rareq.ModelError, match="No path"):
        sample_paths(Overflow(tandem(1, [2], capacities=5), 6), 1)


@pytest.mark.parametrize("levels", [[100, 50], [50, 100]])
def test_the_decay_rate_of_several_levels_is_for_the_highest_in_every_model(levels):
    network = rareq.parallel([1, 1], [2, 3])
    alike = rareq.Modulated([network, network], [[0, 1], [1, 0]])
    truth = min(levels[0] * math.log(2), levels[1] * math.log(3)) / 100
    assert [rareq.decay_rate(rareq.Overflow(model, levels)) for model in (network, alike)] == pytest.approx([truth] * 2)


@pytest.mark.parametrize(
    "model",
    [
        rareq.Modulated([rareq.tandem(rate, [3, 4], capacities=30) for rate in (1, 2)], [[0, 1], [1, 0]]),
        rareq.shortest_queue(1, [1, 2], capacities=30),
    ],
)
def test_no_decay_rate_is_given_where_buffers_bind(model):
    with pytest.raises(rareq.UnsupportedError, match="unbounded buffers"):
        rareq.decay_rate(rareq.Overflow(model, 50))
