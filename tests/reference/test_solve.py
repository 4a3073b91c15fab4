"""The two compiled solvers, on chains that are within the range of a double, on its edge, and far beyond it."""

import math

import numpy as np
import pytest

from rareq.clock import Clock
from rareq.reference import cost, remainder, solve
from rareq.reference._sweep import Sweeps
from rareq.reference.chain import Chain, chain_of

SIDE = 24


def lattice(bits, leak=0.01):
    """Return a chain of random weights on a square, its rewards, and its log values.

    Each step away from the rewarded corner scales the values by 2 ** bits, which changes no digit of the equations.
    """
    counts = np.indices((SIDE, SIDE)).reshape(2, -1).T[::-1]
    origins, targets = np.nonzero(np.abs(counts[:, None] - counts).max(axis=2) == 1)
    weights = np.zeros((SIDE**2, SIDE**2))
    weights[origins, targets] = np.random.default_rng(1).uniform(0.2, 1, len(origins))
    weights *= (1 - leak) / weights.sum(axis=1, keepdims=True)
    rewards, powers = (counts == 0).all(axis=1).astype(float), bits * counts.sum(axis=1)
    logs = np.log(np.linalg.solve(np.eye(SIDE**2) - weights, rewards)) + powers * math.log(2)
    scaled = np.ldexp(weights[origins, targets], powers[origins] - powers[targets])
    chain = chain_of(origins, targets, scaled, rewards, counts)
    return Chain(chain.starts, chain.targets, chain.rates, None, counts), rewards[:, None], logs[:, None]


def swept(chain, rewards, budget=None):
    return solve._sweep(chain, rewards, SIDE**2, 0, Clock(), budget or cost.Budget(), 10_000)


@pytest.mark.parametrize("bits", [0, -15, -19, -20, -21, -23, -60, -400, 20, 21, 23, 60, 400])
def test_no_digit_is_lost_at_any_scale(bits):
    chain, rewards, logs = lattice(bits)
    np.testing.assert_allclose(solve._eliminate(chain, rewards, SIDE**2, Clock()), logs, rtol=0, atol=2e-11)
    np.testing.assert_allclose(swept(chain, rewards), logs, rtol=0, atol=solve.TOLERANCE / 2)


def test_sweeps_whose_increments_leave_the_range_on_the_way():
    chain, rewards, logs = lattice(-16, leak=0.3)
    sweeps = Sweeps(chain, Clock())
    sweeps.begin(rewards[:, 0])
    sweeps.advance(6)
    assert sweeps.carried() is not None
    while sweeps.carried() is not None:
        sweeps.advance(6)
    np.testing.assert_allclose(sweeps.extrapolated(0, SIDE**2), logs[:, 0], rtol=0, atol=1e-11)


def test_the_short_cut_saves_sweeps_and_a_wrong_guess_is_not_believed(monkeypatch):
    chain, rewards, logs = lattice(-10)
    quick, slow, guess = cost.Budget(), cost.Budget(), remainder._bicgstab
    swept(chain, rewards, quick)
    monkeypatch.setattr(remainder, "_bicgstab", lambda *arguments: guess(*arguments) * (1 + 1e-6))
    np.testing.assert_allclose(swept(chain, rewards, slow), logs, rtol=0, atol=solve.TOLERANCE / 2)
    assert cost.MAX_SECONDS - quick.left < (cost.MAX_SECONDS - slow.left) / 2
