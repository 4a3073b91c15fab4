"""Where to cut the nodes that nothing else bounds, and the check that the cuts do not matter."""

import math
from collections.abc import Callable

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.errors import TooLargeError
from rareq.model.nodes import label
from rareq.reference.cost import Budget, refusal
from rareq.reference.space import Space

FIRST_MARGIN = 16.0
"""How far above its start a node is cut at first."""

HARMLESS = math.log(1e-10)
"""A cut that turns away fewer customers than this, in relation to the answer, needs no check."""

SETTLED = 1e-8
"""A doubling of the cuts that changes the answer by less is the last."""

CLOSE = 1e-4
"""After a smaller change a short step confirms the answer, as a doubling about squares the error."""

LONG_SHOT = 2.0
"""The nominal seconds for trying low cuts when the loads call for some that are out of reach."""

Trial = Callable[[Floats], tuple[float, Floats]]
"""Maps the walls to a log answer and, for each node that is cut, the log of the relative harm that this can do."""


def settle(space: Space, trial: Trial, rewards: int, budget: Budget, *, bounded: bool = False) -> float:
    """Raise the cuts until they do not matter, and return the log answer.

    `rewards` is how many a trial solves for, apart from those of the cuts. With `bounded`, harm that grows with the
    cuts means that attempts run off to where they cannot be followed, so a steady answer is not yet trusted.
    """
    truncated = space.truncated(space.bounds(FIRST_MARGIN))
    hopeless = len(truncated) and _seconds(space, _likely_margins(space), rewards) > budget.left > LONG_SHOT
    if hopeless:
        budget.left = LONG_SHOT
    try:
        return _raise_truncations(space, trial, rewards, budget, bounded)
    except TooLargeError as error:
        reason = refusal("too many states are needed to follow the queues that have no level") if hopeless else error
        raise TooLargeError(f"{_blame(space, truncated)}{reason}") from None


def planned_seconds(space: Space, rewards: int) -> float:
    """Return the nominal cost of `settle`, if the cuts end where the loads suggest."""
    if not len(space.truncated(space.bounds(FIRST_MARGIN))):
        return _seconds(space, FIRST_MARGIN, rewards)
    # The last trial can overshoot twofold, and those before it can cost twice as much as it does.
    return 3 * _seconds(space, 2 * _likely_margins(space), rewards)


def _raise_truncations(space: Space, trial: Trial, rewards: int, budget: Budget, bounded: bool) -> float:
    # The likeliest way to the level may first fill a node upstream about as high, and show no sooner.
    deep = space.deep_margins
    margins, growth = np.full(space.model.size, FIRST_MARGIN), 2.0
    last_value, last_errors, last_margins = math.nan, np.full(space.model.size, math.inf), 0 * margins
    while True:
        bounds, truncation_errors = space.bounds(margins), np.full(space.model.size, -math.inf)
        size, truncated = space.size(bounds), space.truncated(bounds)
        budget.require(size.seconds(rewards, len(truncated)), f"solving for {size}")
        value, truncation_errors[truncated] = trial(bounds)
        doubtful = truncation_errors > HARMLESS
        change = 0.0 if value == last_value else abs(value - last_value)
        runs_off = bounded and (truncation_errors > last_errors + 0.1)[doubtful].any()
        steady = change < SETTLED * (growth - 1) and not runs_off and (margins >= deep)[doubtful].all()
        if steady or not doubtful.any():
            return value

        higher = margins * (1.25 if change < CLOSE and not runs_off else 2)
        if not math.isnan(last_value):
            falls = _falls(truncation_errors, last_errors, margins - last_margins)
            # No cut is accepted before it is either deep or harmless.
            higher = np.maximum(higher, np.minimum(deep, _harmless(margins, truncation_errors, falls)))
            # One step to where the cuts need no check can be cheaper than a step and its check.
            safe = np.minimum(
                _harmless(margins, truncation_errors, np.minimum(falls, _decays(space))),
                np.maximum(space.tops - space.floors, 1),
            )
            if math.prod((safe / higher)[doubtful].tolist()) < (1 if change < CLOSE else 2.5):
                higher = safe
        last_value, last_errors, last_margins = value, truncation_errors, margins
        margins = np.where(doubtful, np.ceil(higher), margins)
        growth = min((margins / last_margins)[doubtful].min(), 2)


def _seconds(space: Space, margins: Floats | float, rewards: int) -> float:
    bounds = space.bounds(margins)
    return space.size(bounds).seconds(rewards, len(space.truncated(bounds)))


def _likely_margins(space: Space) -> Floats:
    return np.ceil(np.maximum(FIRST_MARGIN + 25 / _decays(space), space.deep_margins))


def _decays(space: Space) -> Floats:
    """Return by how much the log of a node's chance to reach a count falls with each customer, as its load has it."""
    return np.maximum(np.abs(np.log(np.clip(space.loads, 1e-9, 1e9))), 1e-9)


def _falls(truncation_errors: Floats, last_errors: Floats, steps: Floats) -> Floats:
    """Return by how much the log harm fell for each customer that the cut rose; 0 if it did not."""
    falls = np.zeros(len(truncation_errors))
    fell = np.isfinite(truncation_errors) & np.isfinite(last_errors) & (truncation_errors < last_errors) & (steps > 0)
    falls[fell] = (last_errors[fell] - truncation_errors[fell]) / steps[fell]
    return falls


def _harmless(margins: Floats, truncation_errors: Floats, falls: Floats) -> Floats:
    """Return the margins at which the cuts become harmless, with a little to spare."""
    return margins + np.divide(
        truncation_errors - HARMLESS + 3, falls, out=np.full(len(falls), math.inf), where=falls > 0
    )


def _blame(space: Space, truncated: Ints) -> str:
    """Name an overloaded node among those that are cut."""
    for node in truncated[space.loads[truncated] > 1 - 1e-6][:1].tolist():
        name, load = label(space.model.names, node), space.loads[node]
        return f"The queue at {name} is overloaded, with a load of {load:.4g}, and nothing bounds it. "
    return ""
