"""Excursions from a trunk, forced on models that are small enough to solve."""

import pytest
from support import assert_agrees

from rareq import Deterministic, Erlang, Gamma, Overflow, loss_probability, mean_time_to_overflow, queue_tail, tandem
from rareq.methods import Splitting
from rareq.methods.splitting import long_run


@pytest.fixture
def trunks(monkeypatch, never_lump):
    """Take every regenerative cycle for a long one, and list the trunks that are run."""
    jobs, trunk_rate = [], long_run.LongRun.trunk_rate
    monkeypatch.setattr(long_run, "SHORT_PERIOD", 0)
    monkeypatch.setattr(long_run.LongRun, "trunk_rate", lambda self, job: jobs.append(job) or trunk_rate(self, job))
    return jobs


@pytest.mark.parametrize(
    ("ask", "model", "tilt"),
    [
        (loss_probability, tandem(1, [Deterministic(0.6)], capacities=10), None),
        (loss_probability, tandem(3, [Gamma(0.74, 1)], servers=11, capacities=11), None),
        (loss_probability, tandem(1, [2], capacities=8), False),
        (queue_tail, Overflow(tandem(1, [Erlang(2, 0.3), Erlang(2, 0.5)]), 10), None),
        (mean_time_to_overflow, Overflow(tandem(2, [Erlang(2, 1)], servers=4), 16), None),
    ],
)
def test_each_question(ask, model, tilt, trunks):
    result = ask(model, method=Splitting(tilt=tilt), relative_error=0.004, rng=1)
    assert len(trunks) == 1
    assert_agrees(result, ask(model, method="exact"))


def test_auto_reaches_a_rare_loss_in_a_network_that_never_empties(never_solve):
    ward = tandem(20, [Gamma(0.74, 1)], servers=50, capacities=50)
    result = loss_probability(ward, relative_error=0.03, rng=1)
    assert result.method == "splitting"
    assert_agrees(result, loss_probability(ward, method="exact"), error=0.03)


def test_a_start_that_is_fuller_than_typical_states_is_not_forgotten(trunks):
    overflow = Overflow(tandem(1, [Erlang(2, 0.7)]), 32, start=[31])
    result = mean_time_to_overflow(overflow, method="splitting", relative_error=0.02, rng=1)
    assert not trunks
    assert_agrees(result, mean_time_to_overflow(overflow, method="exact"), error=0.02)
