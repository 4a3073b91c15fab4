"""Where to truncate the nodes that nothing else bounds, and the check that the truncation error is negligible.

The level is no safe bound. In the tandem with rates (0.3, 0.33, 0.37) and a level of 100 at the second node, truncating
the first at 64, 128 and 256 makes the probability too low by 54%, 1.2% and 1e-7.
"""

import math
from collections.abc import Callable

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.errors import TooLargeError
from rareq.model.nodes import label
from rareq.reference.cost import Budget, refusal
from rareq.reference.space import Space

FIRST_MARGIN = 16.0
"""How far above its start a node is truncated at first. A rule of thumb: low, so that the first trial is cheap."""

HARMLESS = math.log(1e-10)
"""A truncation that turns away fewer customers than this, in relation to the answer, needs no check. It is a hundredth
of `SETTLED`, as that count only estimates the error.
"""

SETTLED = 1e-8
"""A doubling of the margins that changes the log answer by less is the last. It is ten times the tolerance of the
sweeps, so that their error cannot keep the doubling going.
"""

CLOSE = 1e-4
"""After a smaller change a short step confirms the answer. A doubling about squares the error, hence sqrt(SETTLED)."""

LONG_SHOT = 2.0
"""The nominal seconds for trying low truncations when the loads call for some that are out of reach. A rule of thumb:
the loads can be pessimistic, but a refusal should come quickly.
"""

Trial = Callable[[Floats], tuple[float, Floats]]
"""Maps the bounds to a log answer and, for each truncated node, the log of its relative truncation error."""


def settle(space: Space, trial: Trial, rewards: int, budget: Budget, *, bounded: bool = False) -> float:
    """Raise the truncations until they do not matter, and return the log answer.

    `rewards` is how many a trial solves for, apart from the truncation errors. With `bounded`, an error that grows with
    the margins means that paths drift off to infinity, so a steady answer is not yet trusted.
    """
    truncated = space.truncated(space.bounds(FIRST_MARGIN))
    hopeless = len(truncated) and _seconds(space, likely_margins(space), rewards) > budget.left > LONG_SHOT
    if hopeless:
        budget.left = LONG_SHOT
    try:
        return _raise_truncations(space, trial, rewards, budget, bounded)
    except TooLargeError as error:
        reason = refusal("too many states are needed to follow the queues that have no level") if hopeless else error
        raise TooLargeError(f"{_blame(space, truncated)}{reason}") from None


def planned_seconds(space: Space, rewards: int) -> float:
    """Return the nominal cost of `settle`, if the truncations end where the loads suggest."""
    if not len(space.truncated(space.bounds(FIRST_MARGIN))):
        return _seconds(space, FIRST_MARGIN, rewards)
    # The last trial can overshoot twofold, and those before it can cost twice as much as it does.
    return 3 * _seconds(space, 2 * likely_margins(space), rewards)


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
        # The 0.1 is twice the tolerance to which the errors are solved, so a smaller rise may be noise.
        runs_off = bounded and (truncation_errors > last_errors + 0.1)[doubtful].any()
        steady = change < SETTLED * (growth - 1) and not runs_off and (margins >= deep)[doubtful].all()
        if steady or not doubtful.any():
            return value

        # The short step of a quarter is a rule of thumb. The test above scales `SETTLED` to the step that was taken.
        higher = margins * (1.25 if change < CLOSE and not runs_off else 2)
        if not math.isnan(last_value):
            falls = _falls(truncation_errors, last_errors, margins - last_margins)
            # No truncation is accepted before it is either deep or harmless.
            higher = np.maximum(higher, np.minimum(deep, _harmless(margins, truncation_errors, falls)))
            # One step to where the truncations need no check can be cheaper than a step and its check. As a rule of
            # thumb, those two cost 2.5 times the states of the step alone.
            safe = np.minimum(
                _harmless(margins, truncation_errors, np.minimum(falls, space.decays)),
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


def likely_margins(space: Space) -> Floats:
    # A geometric tail falls by exp(-25) = 1e-11 over this distance, which is just past `HARMLESS`.
    return np.ceil(np.maximum(FIRST_MARGIN + 25 / space.decays, space.deep_margins))


def _falls(truncation_errors: Floats, last_errors: Floats, steps: Floats) -> Floats:
    """Return the fall of each log truncation error per unit of margin; 0 if it did not fall."""
    falls = np.zeros(len(truncation_errors))
    fell = np.isfinite(truncation_errors) & np.isfinite(last_errors) & (truncation_errors < last_errors) & (steps > 0)
    falls[fell] = (last_errors[fell] - truncation_errors[fell]) / steps[fell]
    return falls


def _harmless(margins: Floats, truncation_errors: Floats, falls: Floats) -> Floats:
    """Extrapolate to the margins at which the errors reach `HARMLESS`, with a factor exp(3) = 20 to spare."""
    return margins + np.divide(
        truncation_errors - HARMLESS + 3, falls, out=np.full(len(falls), math.inf), where=falls > 0
    )


def _blame(space: Space, truncated: Ints) -> str:
    """Name an overloaded node among those that are truncated."""
    for node in truncated[((space.loads > 1 - 1e-6) & (space.leaving_rates == 0))[truncated]][:1].tolist():
        name, load = label(space.model.names, node), space.loads[node]
        return f"The queue at {name} is overloaded, with a load of {load:.4g}, and nothing bounds it. "
    return ""
