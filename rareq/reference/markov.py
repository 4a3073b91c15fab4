"""Probabilities, mean times and losses of every model that is a Markov chain once its stages are counted."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Flags, Floats, Ints
from rareq.clock import Clock
from rareq.errors import UnsupportedError
from rareq.model.graph import reachable
from rareq.model.modulated import Model, phases_of, switching_of, visited_phases
from rareq.model.nodes import capacities_of
from rareq.model.overflow import Goal, Overflow, goal_of
from rareq.model.rules import FAIL, HIT
from rareq.reference.chain import log_values
from rareq.reference.cost import Budget
from rareq.reference.space import Space
from rareq.reference.truncation import FIRST_MARGIN, settle


@dataclass(frozen=True, eq=False)
class Landscape:
    """The log overflow probability `logs[k]` from the counts `states[k]` in the phase `phases[k]`."""

    states: Ints
    phases: Ints
    logs: Floats


def attempt_space(overflow: Overflow, *, whole: bool = False) -> Space:
    goal = goal_of(overflow)
    return Space(overflow.network, goal, overflow.phase, goal.in_level, whole=whole)


def loss_space(model: Model, lossy: Flags, phase: int) -> Space:
    nobody = np.zeros(model.size, dtype=bool)
    goal = Goal(
        nobody, math.inf, np.full(model.size, math.inf), nobody, np.zeros(model.size, np.int64), capacities_of(model)
    )
    return Space(model, goal, phase, lossy)


def probability(space: Space, clock: Clock, budget: Budget) -> tuple[float, Floats]:
    """Return the log probability of overflow, and the walls at which it settled."""

    def trial(bounds: Floats) -> tuple[float, Floats]:
        seeds, weights = space.coordinates.fresh(space.start, space.phase)
        found = space.search(bounds, seeds, clock, budget)
        rewards = np.delete(found.tallies, FAIL, axis=1)
        logs = _mixed(
            log_values(found.chain, rewards, len(seeds), clock, budget, len(space.truncated(bounds))), weights
        )
        return min(float(logs[0]), 0.0), _over(logs[1:], logs[0])

    return settle(space, trial, 1, budget, bounded=True)


def landscape(space: Space, clock: Clock, budget: Budget) -> Landscape:
    """Return the probability from every state that the start leads to."""
    bounds = space.bounds(FIRST_MARGIN)
    if len(space.truncated(bounds)):
        bounds = probability(space, clock, budget)[1]
    budget.require(space.size(bounds).seconds(1), f"solving for {space.size(bounds)}")
    found = space.search(bounds, space.coordinates.fresh(space.start, space.phase)[0], clock, budget)
    logs = log_values(found.chain, found.tallies[:, [HIT]], len(found.states), clock, budget)[:, 0]
    states = found.states.astype(np.int64)
    return Landscape(states[:, : space.model.size], states[:, space.model.size], np.minimum(logs, 0.0))


def mean_time(overflow: Overflow, clock: Clock, budget: Budget) -> float:
    """Return the log mean time to overflow.

    The time is split at the visits to one state, the anchor, because sweeps would need about as many rounds as
    the whole time has moves.
    """
    model, goal = overflow.network, goal_of(overflow)
    space = Space(model, replace(goal, until_empty=np.zeros_like(goal.until_empty)), overflow.phase, goal.in_level)

    def trial(bounds: Floats) -> tuple[float, Floats]:
        starts, weights = space.coordinates.fresh(space.start, space.phase)
        regeneration_state = _regeneration_state(space, bounds, clock, budget)
        others = (starts != regeneration_state).any(axis=1)
        found = space.search(
            bounds, np.concatenate([regeneration_state, starts[others]]), clock, budget, regenerates=True
        )
        rewards = np.insert(found.tallies, FAIL + 1, 1.0, axis=1)
        logs = log_values(found.chain, rewards, 1 + others.sum(), clock, budget, len(space.truncated(bounds)))
        if logs[0, HIT] == -math.inf:  # The anchor never leads to the level.
            from_regeneration = np.append(math.inf, np.full(len(space.truncated(bounds)), -math.inf))
        else:
            from_regeneration = logs[0, FAIL + 1 :] - logs[0, HIT]
        returns = logs[1:, [FAIL]]
        rows = np.tile(from_regeneration, (len(starts), 1))
        rows[others] = np.logaddexp(logs[1:, FAIL + 1 :], returns + np.where(returns > -math.inf, from_regeneration, 0))
        time, *truncation_errors = _mixed(rows, weights)
        return float(time), np.array(truncation_errors)

    return settle(space, trial, 3, budget)[0]


def loss(model: Model, lossy: Flags, clock: Clock, budget: Budget) -> float:
    """Return the log of the customers lost over those who arrive, between two visits to an anchor state."""
    phase = _lasting_phase(model, 0)
    if not reachable(switching_of(model).T > 0, visited_phases(model, phase))[visited_phases(model, 0)].all():
        raise UnsupportedError(
            "switching lets the background chain settle in different groups of phases, each with a long run of its "
            "own. Ask about each group by itself."
        )
    space = loss_space(model, lossy, phase)
    arrivals = np.array([network.arrival_rates.sum() for network in phases_of(model)])

    def trial(bounds: Floats) -> tuple[float, Floats]:
        found = space.search(
            bounds, _regeneration_state(space, bounds, clock, budget), clock, budget, regenerates=True, lossy=lossy
        )
        truncations = len(space.truncated(bounds))
        if len(found.states) == 1:
            return -math.inf, np.full(truncations, -math.inf)
        arriving = arrivals[found.states[:, model.size]]
        rewards = np.column_stack([arriving, found.tallies[:, -1], found.tallies[:, FAIL + 1 : -1]])
        arrived, lost, *turned_away = log_values(found.chain, rewards, 1, clock, budget, truncations)[0]
        if arrived == math.inf:
            raise UnsupportedError("The exact loss needs a network that can always empty again, and this one cannot.")
        return float(lost - arrived), _over(np.array(turned_away), lost)

    return settle(space, trial, 2, budget)[0]


def _regeneration_state(space: Space, bounds: Floats, clock: Clock, budget: Budget) -> NDArray[np.int32]:
    """Return one state at which to split the chain's path. Sweeps are quicker the more often it recurs."""
    empty = space.coordinates.fresh(0 * space.start, _lasting_phase(space.model, space.phase))[0][:1]
    if space.size(bounds).elimination_seconds < 0.3 or np.prod(1 - np.minimum(space.loads, 1)) > 0.05:
        return empty
    found = space.search(bounds, empty, clock, budget)
    return found.states[[found.chain.favourite(clock)]]


def _lasting_phase(model: Model, phase: int) -> int:
    """Return a phase that the background chain can reach from `phase`, and then keeps coming back to."""
    edges = switching_of(model) > 0
    while True:
        here = np.arange(len(edges)) == phase
        beyond = reachable(edges, here) & ~reachable(edges.T, here)
        if not beyond.any():
            return phase
        phase = int(np.flatnonzero(beyond)[-1])


def _mixed(logs: Floats, weights: Floats) -> Floats:
    """Average the rows, all in logs."""
    return np.logaddexp.reduce(logs + weights[:, None], axis=0)


def _over(logs: Floats, log: float) -> Floats:
    """Divide in logs, with 0 / 0 = 0."""
    return np.subtract(logs, log, out=logs.copy(), where=logs > -math.inf)
