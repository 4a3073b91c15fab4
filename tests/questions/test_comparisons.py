import math
import pickle

import pytest

import rareq
from rareq import Overflow, compare, estimate, relative_variance, sweep, tandem

LINE = Overflow(tandem(1, [4, 2]), 30)


def test_each_row_of_a_sweep_is_that_level_s_estimate():
    table = sweep(LINE, range(10, 40, 10), rng=1)
    assert list(table) == [estimate(Overflow(LINE.network, level), rng=1) for level in (10, 20, 30)]
    assert [record["level"] for record in table.records()] == [10, 20, 30]
    assert pickle.loads(pickle.dumps(table)) == table
    assert table[1:].labels == (20, 30)
    assert len({len(line) for line in str(table).splitlines()}) == 1


def test_a_sweep_of_separate_levels():
    table = sweep(Overflow(tandem(1, [4, 3, 2]), [5, None, 5]), [8, [4, 5, 6]], rng=1)
    assert table.labels == ((8, None, 8), (4, 5, 6))


def test_compare_runs_all_that_fit_and_cuts_hopeless_plain_simulation_short():
    with pytest.warns(rareq.RareqWarning, match="cut short"):
        table = compare(LINE, rng=1)
    truth = rareq.exact(LINE).value
    assert list(table.labels) == rareq.methods.applicable(LINE)
    assert all(abs(row.value - truth) < 4 * row.standard_error for row in table if row.method != "crude")
    assert "not converged" in table._repr_html_()


def test_compare_labels_parameters_and_checks_every_method_before_it_runs():
    tied = Overflow(rareq.parallel([1, 1], [2, 2]), 10)
    assert compare(tied, [rareq.methods.NicolaZaburnenko(4), "auto"], rng=1).labels == (
        "nicola-zaburnenko layers=4",
        "auto",
    )
    with pytest.raises(rareq.UnsupportedError, match="balanced"):
        compare(tied, ["crude", "balanced"], relative_error=1e-6)


def test_relative_variance():
    assert relative_variance(Overflow(tandem(1, [2]), 10), "crude") == pytest.approx(1022, rel=1e-9, abs=0)
    assert relative_variance(Overflow(tandem(0.2, [0.4, 0.4]), 20), "parekh-walrand") == math.inf
    with pytest.raises(rareq.UnsupportedError, match="more than the state"):
        relative_variance(LINE, "splitting")
