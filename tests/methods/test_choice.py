"""Which method runs, and what it says about itself."""

import math

import pytest
from support import PUBLISHED, assert_agrees, published_overflow

import rareq
from rareq import Overflow, RareqWarning, estimate, exact, parallel, tandem
from rareq.methods import Miretskiy, NicolaZaburnenko, applicable

TIED = Overflow(parallel([0.15, 0.15], [0.35, 0.35]), 25)
OTHER_STARTS = [row for row in PUBLISHED if row["start"] or row["until_empty"] or "fb70" in row["id"]]


@pytest.mark.parametrize("row", OTHER_STARTS, ids=lambda row: row["id"])
def test_auto_solves_small_cases_where_reversal_does_not_serve(row):
    assert_agrees(estimate(published_overflow(row), relative_error=0.004, rng=1), row["exact"])


@pytest.mark.parametrize("row", [row for row in OTHER_STARTS if row["level"] <= 25][::2], ids=lambda row: row["id"])
def test_auto_simulates_them_as_well(row, never_solve):
    result = estimate(published_overflow(row), relative_error=0.004, rng=1)
    assert result.cycles
    assert_agrees(result, row["exact"])


@pytest.mark.parametrize("row", OTHER_STARTS[::12], ids=lambda row: row["id"])
def test_auto_simulates_when_it_is_given_cycles(row):
    result = estimate(published_overflow(row), cycles=20_000, rng=1)
    assert result.cycles == 20_000
    assert_agrees(result, row["exact"], error=0.1)


def test_auto_never_starts_a_solve_that_would_overrun_the_clock(monkeypatch):
    overflow = Overflow(tandem(1, [4, 2]), 30, nodes=[1], start=[1, 1], until_empty=[1])
    assert estimate(overflow, max_seconds=10).method == "exact"
    monkeypatch.setattr(rareq.reference, "planned_seconds", lambda *_: 1.5)
    assert estimate(overflow, max_seconds=4, rng=1).method == "exact"
    assert estimate(overflow, max_seconds=2, relative_error=0.05, rng=1).method != "exact"


@pytest.mark.parametrize("nodes", [None, [0], [1]])
def test_an_overloaded_node_is_no_error(nodes, never_solve):
    overflow = Overflow(tandem(1, [0.8, 1.6]), 6, nodes=nodes)
    result = estimate(overflow, relative_error=0.004, rng=1)
    assert result.cycles
    assert_agrees(result, exact(overflow))


def test_auto_goes_on_when_reversals_table_is_too_large():
    overflow = Overflow(tandem(1, [1.000001, 3]), 5, nodes=[1])
    with pytest.raises(rareq.TooLargeError):
        estimate(overflow, method="reversal")
    # The second node reaches 5 long before the first holds 300.
    truncated = exact(Overflow(tandem(1, [1.000001, 3], capacities=[300, None]), 5, nodes=[1]))
    assert_agrees(estimate(overflow, relative_error=0.004, rng=1), truncated)


def test_applicable():
    assert set(applicable(TIED)) == {
        "reversal",
        "crude",
        "parekh-walrand",
        "nicola-zaburnenko",
        "cross-entropy",
        "subsolution",
        "splitting",
    }
    assert applicable(Overflow(tandem(1, [rareq.Deterministic(0.5)]), 9)) == ["crude", "parekh-walrand", "splitting"]


def test_a_method_that_does_not_fit_says_why_and_names_those_that_do():
    with pytest.raises(rareq.UnsupportedError, match="'balanced' does not fit.* tandem.* 'reversal'"):
        estimate(TIED, method="balanced")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: estimate(TIED, method="reversel"), "Did you mean 'reversal'"),
        (lambda: estimate(TIED, method=NicolaZaburnenko), "an object such as"),
        (lambda: estimate(TIED, method=NicolaZaburnenko([1, 2, 3])), "layers must have 2 entries"),
        (lambda: NicolaZaburnenko([2, 0]), r"layers\[1\] at node 1"),
        (lambda: Miretskiy("hard"), "scheme must be one of"),
    ],
)
def test_bad_methods_are_named(build, message):
    with pytest.raises(rareq.ModelError, match=message):
        build()


@pytest.mark.parametrize(
    ("overflow", "method"),
    [
        (TIED, "parekh-walrand"),
        (Overflow(parallel([0.05] * 6, [0.2] * 6), 100), "parekh-walrand"),  # Too large for an exact variance.
        (Overflow(TIED.network, 100), NicolaZaburnenko(2)),
        (Overflow(tandem(1, [2, 3]), 50, nodes=[1]), Miretskiy("ld")),
        (TIED, rareq.methods.Custom(lambda state: ([0.35, 0.15], [0.15, 0.35]))),
    ],
)
def test_an_unsafe_tilt_warns_and_names_a_better_method(overflow, method):
    with pytest.warns(RareqWarning, match="variance.*method='reversal'") as caught:
        result = estimate(overflow, method=method, cycles=20_000, rng=1)
    assert result.warnings
    assert caught[0].filename == __file__


def test_an_exact_variance_lifts_a_doubt_from_theory():
    overflow = Overflow(tandem(1, [3, 2]), 25)
    assert not estimate(overflow, method="parekh-walrand", rng=1).warnings


def test_a_run_that_saw_no_overflow_says_so():
    with pytest.warns(RareqWarning, match="No overflow was seen"):
        result = estimate(Overflow(TIED.network, 100), method="crude", cycles=1_000, rng=1)
    assert (result.value, result.standard_error, result.converged) == (0, math.inf, False)
    assert result.confidence_interval().high > 0
    assert "no overflow seen" in str(result)


def test_a_run_in_which_every_cycle_overflowed_still_has_an_error():
    result = estimate(Overflow(tandem(1, [1e-5]), 3), method="crude", cycles=1_000, rng=1)
    assert (result.value, result.standard_error) == pytest.approx((1, 1e-3), rel=1e-9, abs=0)


RARE_BURSTS = Overflow(rareq.Modulated([tandem(1, [3.33]), tandem(1.5, [3.33])], [[0, 5e-5], [0.01, 0]]), 22)
UNSAFE = [
    (RARE_BURSTS, "kroese-nicola"),
    (RARE_BURSTS, "subsolution"),
    (Overflow(tandem(35, [1], servers=50), 99), "kroese-nicola"),
    (Overflow(tandem(1, [3.58, 1.68]), 34, until_empty=[0]), "parekh-walrand"),
    (Overflow(parallel([0.8, 0.45], [2.35, 1.73]), 25, nodes=[0]), "nicola-zaburnenko"),
    (Overflow(tandem(1, [3, 2.5, 2]), 25, nodes=[2], start=[1, 1, 1], until_empty=[2]), "balanced"),
    (Overflow(tandem(1, [3, 2]), 12, nodes=[1], start=[5, 0]), "cross-entropy"),
]


@pytest.mark.parametrize(("overflow", "method"), UNSAFE)
def test_a_tilt_warns_where_it_is_not_known_to_be_safe(overflow, method, monkeypatch):
    monkeypatch.setattr(
        rareq.methods.trust, "CHECK_SECONDS", 0
    )  # As if the model were too large for an exact variance.
    with pytest.warns(RareqWarning, match="may "):
        estimate(overflow, method=method, cycles=1_000, rng=1)


@pytest.mark.parametrize("overflow", [UNSAFE[0][0], UNSAFE[2][0], UNSAFE[5][0]])
def test_and_auto_leaves_it_out(overflow):
    result = estimate(overflow, cycles=2_000, rng=1)
    assert result.method in ("splitting", "crude", "reversal")
    assert_agrees(result, exact(overflow), error=0.1)


@pytest.mark.parametrize("method", ["auto", "splitting", "crude"])
def test_nodes_that_cannot_affect_the_answer_are_dropped(method, never_solve):
    routing = [[0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0] * 5, [0] * 5, [1, 0, 0, 0, 0]]
    network = rareq.Network([1, 0, 0, 9, 0], [2, 1e-6, rareq.Deterministic(3), 1, 5], routing)
    options = {"method": method, "relative_error": 0.05, "rng": 1}
    whole = estimate(Overflow(network, 6, nodes=[0], until_empty=[0]), **options)
    assert whole == estimate(Overflow(tandem(1, [2]), 6), **options)


def test_nodes_after_the_level_still_count_while_they_keep_the_attempt_alive(never_solve):
    overflow = Overflow(tandem(1, [3, 1.5]), 5, nodes=[0])
    assert exact(overflow).value > 2 / (3**5 - 1) * 1.5
    assert_agrees(estimate(overflow, method="splitting", relative_error=0.004, rng=1), exact(overflow))
