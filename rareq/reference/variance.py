"""The exact variance and length of one cycle of importance sampling, for a tilt that depends on the state alone."""

import math
from dataclasses import replace

import numpy as np

from rareq.arrays import Floats
from rareq.clock import Clock
from rareq.errors import ModelError
from rareq.model.moves import Tilt
from rareq.reference.cost import MAX_BYTES, Budget, refusal
from rareq.reference.solve import log_values
from rareq.reference.space import FAIL, HIT, Search, Space
from rareq.reference.truncation import settle

ROWS = 4096
"""States that the tilt is given at once. A rule of thumb: more would delay the clock, and fewer add calls."""

RUNAWAY = 8
"""A second moment is taken to diverge if it still grows ever faster with truncations at this many times the level. A
rule of thumb: a finite one can grow fast while they are near the level, and a later verdict needs far more states.
"""


def second_moment(space: Space, tilt: Tilt, clock: Clock, budget: Budget) -> float:
    """Return log E[L^2; overflow] for the likelihood ratio L: the first-step equations with the kernel p^2 / q.

    p and q are the jump probabilities of the model and of the tilt.
    """
    # Low levels need long queues upstream too, so the level counts as at least 32: a rule of thumb.
    far, history = RUNAWAY * max(space.depth, 32), []

    def trial(bounds: Floats) -> tuple[float, Floats]:
        truncated = space.truncated(bounds)
        value = _second_moment_within(space, bounds, tilt, clock, budget)
        history.append(value)
        if len(history) > 2 and math.isfinite(history[-3]) and (bounds - space.start)[truncated].max(initial=0) >= far:
            value = math.inf if value - history[-2] > max(history[-2] - history[-3], 1) else value
        # The paths that a truncation ends only add to the moment, so one that is infinite stays so.
        return value, np.full(len(truncated), -math.inf if value == math.inf else 0.0)

    return settle(space, trial, 2, budget)


def _second_moment_within(space: Space, bounds: Floats, tilt: Tilt, clock: Clock, budget: Budget) -> float:
    found, moves = _search(space, bounds, clock, budget), space.coordinates.moves
    # Weights that diverge where the level is out of reach do no harm.
    alive = log_values(found.chain, found.tallies[:, [HIT]], len(found.states), clock, budget, 1)[:, 0] > -math.inf
    rates, chances = _tabulate(space, found, tilt, clock)
    rates *= alive[:, None]
    for node in space.truncated(bounds):
        beyond = (found.states[:, [node]] == bounds[node]) & (moves.destination == node)
        chances[beyond] = math.inf

    forbidden = (rates > 0) & (chances == 0)
    if forbidden.any():
        missed = _search(space, bounds, clock, budget, forbidden.astype(float))
        if missed.tallies[:, HIT].any() or alive[missed.chain.targets].any():
            return math.inf
    totals = rates.sum(axis=1, keepdims=True)
    with np.errstate(over="ignore", divide="ignore"):
        factors = np.divide(rates, totals**2 * chances, out=np.zeros_like(rates), where=(rates > 0) & ~forbidden)
    # The cap keeps the weights finite, and a product of two within range.
    weighted = _search(space, bounds, clock, budget, np.minimum(factors, 1e150))
    return float(log_values(replace(weighted.chain, escapes=None), weighted.tallies[:, [HIT]], 1, clock, budget)[0, 0])


def moves_made(space: Space, tilt: Tilt, clock: Clock, budget: Budget) -> float:
    """Return the log of the mean number of moves in an attempt under the tilt."""

    def trial(bounds: Floats) -> tuple[float, Floats]:
        rates, chances = _tabulate(space, _search(space, bounds, clock, budget), tilt, clock)
        tilted = _search(space, bounds, clock, budget, np.divide(chances, rates, out=chances, where=rates > 0))
        rewards = np.insert(tilted.tallies[:, FAIL + 1 :], 0, rates.any(axis=1), axis=1)
        logs = log_values(tilted.chain, rewards, 1, clock, budget, len(space.truncated(bounds)))[0]
        return float(logs[0]), logs[1:]

    return settle(space, trial, 1, budget)


def _search(space: Space, bounds: Floats, clock: Clock, budget: Budget, factors: Floats | None = None) -> Search:
    return space.search(
        bounds, space.coordinates.fresh(space.start, space.cycle.phase)[0], clock, budget, factors=factors
    )


def _tabulate(space: Space, found: Search, tilt: Tilt, clock: Clock) -> tuple[Floats, Floats]:
    """Return the model's rate of each move in each state, and its jump probability under the tilt."""
    moves, nodes = space.coordinates.moves, space.model.size
    if 64 * len(found.states) * len(moves) > MAX_BYTES:  # Room for eight such tables of doubles.
        raise refusal(f"tabulating the tilt in its {found.chain.size} would take too much memory")
    rates, chances = np.zeros((2, len(found.states), len(moves)))
    for first in range(0, len(rates), ROWS):
        clock.check()
        rows = slice(first, first + ROWS)
        states, phases = found.states[rows, :nodes].astype(np.int64), found.states[rows, nodes].astype(np.int64)
        rates[rows] = moves.rates(states, phases)
        tilted = np.where(rates[rows] > 0, tilt(states, phases), 0)
        for state in states[~(np.isfinite(tilted) & (tilted >= 0)).all(axis=1)][:1]:
            raise ModelError(f"The tilt gives a rate that is negative or not finite in the state {state.tolist()}.")
        totals = tilted.sum(axis=1, keepdims=True)
        np.divide(tilted, totals, out=chances[rows], where=totals > 0)
    return rates, chances
