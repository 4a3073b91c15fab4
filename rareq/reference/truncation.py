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


def settle(space: Space, trial: Trial, rewards: int, budget: Budget, *, bounded: bool = False) -> tuple[float, Floats]:
    """Raise the cuts until they do not matter, and return the log answer and the walls that gave it.

    `rewards` is how many a trial solves for, apart from those of the cuts. With `bounded`, harm that grows with the
    cuts means that attempts run off to where they cannot be followed, so a steady answer is not yet trusted.
    """
    cut = space.cut(space.walls(FIRST_MARGIN))
    hopeless = len(cut) and _seconds(space, _likely_margins(space), rewards) > budget.left > LONG_SHOT
    if hopeless:
        budget.left = LONG_SHOT
    try:
        return _raise_cuts(space, trial, rewards, budget, bounded)
    except TooLargeError as error:
        reason = refusal("too many states are needed to follow the queues that have no level") if hopeless else error
        raise TooLargeError(f"{_blame(space, cut)}{reason}") from None


def planned_seconds(space: Space, rewards: int) -> float:
    """Return the nominal cost of `settle`, if the cuts end where the loads suggest."""
    if not len(space.cut(space.walls(FIRST_MARGIN))):
        return _seconds(space, FIRST_MARGIN, rewards)
    # The last trial can overshoot twofold, and those before it can cost twice as much as it does.
    return 3 * _seconds(space, 2 * _likely_margins(space), rewards)


def _raise_cuts(space: Space, trial: Trial, rewards: int, budget: Budget, bounded: bool) -> tuple[float, Floats]:
    # The likeliest way to the level may first fill a node upstream about as high, and show no sooner.
    deep = space.depth * space.feeding
    margins, growth = np.full(space.model.size, FIRST_MARGIN), 2.0
    last_value, last_harms, last_margins = math.nan, np.full(space.model.size, math.inf), 0 * margins
    while True:
        walls, harms = space.walls(margins), np.full(space.model.size, -math.inf)
        size, cut = space.size(walls), space.cut(walls)
        budget.require(size.seconds(rewards, len(cut)), f"solving for {size}")
        value, harms[cut] = trial(walls)
        doubtful = harms > HARMLESS
        change = 0.0 if value == last_value else abs(value - last_value)
        runs_off = bounded and (harms > last_harms + 0.1)[doubtful].any()
        steady = change < SETTLED * (growth - 1) and not runs_off and (margins >= deep)[doubtful].all()
        if steady or not doubtful.any():
            return value, walls

        higher = margins * (1.25 if change < CLOSE and not runs_off else 2)
        if not math.isnan(last_value):
            falls = _falls(harms, last_harms, margins - last_margins)
            # No cut is accepted before it is either deep or harmless.
            higher = np.maximum(higher, np.minimum(deep, _harmless(margins, harms, falls)))
            # One step to where the cuts need no check can be cheaper than a step and its check.
            safe = np.minimum(_harmless(margins, harms, np.minimum(falls, _decays(space))), space.tops - space.start)
            if math.prod((safe / higher)[doubtful].tolist()) < (1 if change < CLOSE else 2.5):
                higher = safe
        last_value, last_harms, last_margins = value, harms, margins
        margins = np.where(doubtful, np.ceil(higher), margins)
        growth = min((margins / last_margins)[doubtful].min(), 2)


def _seconds(space: Space, margins: Floats | float, rewards: int) -> float:
    walls = space.walls(margins)
    return space.size(walls).seconds(rewards, len(space.cut(walls)))


def _likely_margins(space: Space) -> Floats:
    return np.ceil(np.maximum(FIRST_MARGIN + 25 / _decays(space), space.depth * space.feeding))


def _decays(space: Space) -> Floats:
    """Return by how much the log of a node's chance to reach a count falls with each customer, as its load has it."""
    return np.maximum(np.abs(np.log(np.clip(space.loads, 1e-9, 1e9))), 1e-9)


def _falls(harms: Floats, last_harms: Floats, steps: Floats) -> Floats:
    """Return by how much the log harm fell for each customer that the cut rose; 0 if it did not."""
    falls = np.zeros(len(harms))
    fell = np.isfinite(harms) & np.isfinite(last_harms) & (harms < last_harms) & (steps > 0)
    falls[fell] = (last_harms[fell] - harms[fell]) / steps[fell]
    return falls


def _harmless(margins: Floats, harms: Floats, falls: Floats) -> Floats:
    """Return the margins at which the cuts become harmless, with a little to spare."""
    return margins + np.divide(harms - HARMLESS + 3, falls, out=np.full(len(falls), math.inf), where=falls > 0)


def _blame(space: Space, cut: Ints) -> str:
    """Name an overloaded node among those that are cut."""
    for node in cut[space.loads[cut] > 1 - 1e-6][:1].tolist():
        name, load = label(space.model.names, node), space.loads[node]
        return f"The queue at {name} is overloaded, with a load of {load:.4g}, and nothing bounds it. "
    return ""
