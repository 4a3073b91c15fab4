import pytest

from rareq.errors import TooLargeError
from rareq.methods import choose
from rareq.methods.splitting.stiff import LumpedChain


@pytest.fixture
def never_solve(monkeypatch):
    """Make "auto" simulate, as it does on a model that is too large to solve and has no formula."""
    monkeypatch.setattr(choose, "solve_budget", lambda run, seconds: 0.0)


@pytest.fixture
def never_lump(monkeypatch):
    """Make splitting use the importance functions from theory, as it does on a large model."""

    def refuse(*arguments, **options):
        raise TooLargeError

    monkeypatch.setattr(LumpedChain, "of", refuse)
