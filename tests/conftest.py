import pytest

from rareq.methods import choose


@pytest.fixture
def never_solve(monkeypatch):
    """Make "auto" simulate, as it does on a model that is too large to solve and has no formula."""
    monkeypatch.setattr(choose, "solve_budget", lambda run, seconds: 0.0)
