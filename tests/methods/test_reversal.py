import math

import numpy as np
import pytest
from hypothesis import given
from strategies import busy_cycle, examples, generators, jackson
from support import PUBLISHED, assert_agrees, published_overflow

import rareq
from rareq import Network, Overflow, estimate, exact, parallel, tandem

BUSY_CYCLES = [row for row in PUBLISHED if not (row["start"] or row["until_empty"] or "fb70" in row["id"])]


@pytest.mark.parametrize("row", BUSY_CYCLES, ids=lambda row: row["id"])
def test_auto_uses_it_on_the_published_busy_cycles(row):
    result = estimate(published_overflow(row), relative_error=0.002, rng=1)
    assert result.method == "reversal"
    assert_agrees(result, row["exact"])


@examples(60)
@given(generators)
def test_random_networks_with_every_kind_of_level(rng):
    overflow = busy_cycle(rng, jackson(rng, loads=(0.15, 0.55)), 2, 14)
    assert_agrees(estimate(overflow, method="reversal", relative_error=0.003, rng=1), exact(overflow))


@pytest.mark.parametrize("level", [5_000, 1_000_000])
def test_values_beyond_the_range_of_a_double(level):
    result = estimate(Overflow(tandem(1, [2]), level), method="reversal", rng=1)
    assert result.value == 0
    assert result.log10 == pytest.approx(-level * math.log10(2), abs=1e-6)
    assert f"e-{math.ceil(level * math.log10(2))} ±" in str(result)


def test_a_walk_is_no_longer_at_a_high_level():
    low, high = (estimate(Overflow(tandem(1, [2, 2.5, 3]), level), cycles=20_000, rng=1) for level in (50, 1_000))
    assert high.events <= 1.5 * low.events


@pytest.mark.parametrize("size", [30, 1_000])
def test_many_tied_queues_against_one_that_holds_the_same(size):
    # Pure delays side by side, with one service rate, hold together what a single one does.
    many = parallel([4 / size] * size, [1] * size, servers=math.inf)
    one = Network([4], [1], servers=math.inf)
    assert_agrees(estimate(Overflow(many, 40), relative_error=0.003, rng=1), exact(Overflow(one, 40)))


def test_the_order_of_a_long_tandem_does_not_matter():
    services = np.linspace(3, 1.5, 12)
    # Numbered from its end, the same line is not recognised as a tandem, and is walked as it stands.
    backwards = Network([0] * 11 + [1], services[::-1], np.eye(12, k=-1))
    one, other = (
        estimate(Overflow(line, 400), relative_error=0.003, rng=1) for line in (tandem(1, services), backwards)
    )
    assert one.events < other.events / 10
    assert_agrees(one, other, error=0.0045)


def test_capacities_that_turn_nobody_away_do_not_stand_in_its_way():
    bounded = estimate(Overflow(tandem(1, [3, 2], capacities=[20, 30]), [20, 30]), rng=1)
    assert bounded == estimate(Overflow(tandem(1, [3, 2]), [20, 30]), method="reversal", rng=1)


@pytest.mark.parametrize(
    ("network", "level"),
    [
        (tandem(1e-9, [2e-9, 1e9]), 30),
        (Network([1e-9, 1e3], [1e-8, 1e9]), 8),
        (tandem(1e-6, [1, 2]), 20),
        (tandem(0.999, [1]), 3_000),
    ],
)
def test_extreme_rates_and_loads(network, level):
    overflow = Overflow(network, level)
    assert_agrees(estimate(overflow, relative_error=0.004, rng=1), exact(overflow))


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(factor):
    scaled, plain = (estimate(Overflow(tandem(f, [3 * f, 2 * f]), [30, 40]), rng=1) for f in (factor, 1))
    assert scaled.value == pytest.approx(plain.value, rel=1e-9, abs=0)


def test_an_overloaded_node_is_named():
    with pytest.raises(rareq.UnsupportedError, match="node 1 is overloaded, with a load of 1.25.*'crude'"):
        estimate(Overflow(tandem(1, [2, 0.8]), 20), method="reversal")


def test_error_bars_hold_when_customers_come_straight_back():
    overflow = Overflow(Network([0.002, 0], [1, 1], [[0, 1], [0.8, 0]]), 30, nodes=[0])
    truth = exact(overflow).value
    runs = [estimate(overflow, method="reversal", relative_error=0.04, rng=seed) for seed in range(200)]
    z = np.array([(run.value - truth) / run.standard_error for run in runs])
    assert abs(z.mean()) < 4 / math.sqrt(len(z))
    assert z.std(ddof=1) < 1 + 4 / math.sqrt(2 * len(z))


def test_a_level_past_the_limit_is_refused_by_auto_too():
    with pytest.raises(rareq.TooLargeError, match="Lower the level"):
        estimate(Overflow(tandem(1, [4, 2]), 10**9))
