"""The exact answers, each from the solver that fits the model.

Logs are natural, and -inf stands for 0. A `budget` is in the nominal seconds of `planned_seconds`: work that would
pass it is not begun, and `TooLargeError` is raised instead.
"""

import math

import numpy as np

from rareq.arrays import Flags
from rareq.clock import Clock
from rareq.errors import UnsupportedError
from rareq.model.deadline import DeadlineTandem
from rareq.model.graph import reachable
from rareq.model.modulated import Model, is_markov, phases_of
from rareq.model.moves import Tilt
from rareq.model.nodes import capacities_of, label
from rareq.model.overflow import Overflow, check_working, goal_of, links, trivial_probability
from rareq.model.stages import stage_count
from rareq.reference import markov, single, truncation, variance
from rareq.reference.cost import MAX_SECONDS, Budget
from rareq.reference.markov import Landscape
from rareq.reference.single import SingleQueue


def why_not(model: Model) -> str | None:
    """Say why no exact solution covers the model, or return None if one does."""
    if isinstance(model, DeadlineTandem):
        return "its customers carry deadlines, which no finite state describes"
    return None if single.fits(model) else _stageless(model)


def planned_seconds(overflow: Overflow) -> float:
    """Return a nominal and rather pessimistic cost of `log_probability`; inf if it does not fit or is too large."""
    if why_not(overflow.network):
        return math.inf
    if trivial_probability(overflow) is not None:
        return 0.0
    queue = _single_queue(overflow.network, goal_of(overflow).total)
    return _allowed(queue.seconds if queue else truncation.planned_seconds(markov.attempt_space(overflow), 1))


def planned_loss_seconds(model: Model) -> float:
    """Return the like of `planned_seconds` for `log_loss` at all nodes, which is at least that at some."""
    if why_not(model):
        return math.inf
    lossy = _lossy(model, tuple(range(model.size)))
    if not lossy.any():
        return 0.0
    queue = _single_queue(model, capacities_of(model)[0] + 1)
    return _allowed(queue.seconds if queue else truncation.planned_seconds(markov.loss_space(model, lossy, 0), 2))


def log_probability(overflow: Overflow, clock: Clock, budget: float = math.inf) -> float:
    """Return the log of the overflow probability."""
    settled, goal = trivial_probability(overflow), goal_of(overflow)
    if settled is not None:
        return 0.0 if settled else -math.inf
    _check_fit(overflow.network)
    if queue := _single_queue(overflow.network, goal.total):
        Budget(budget).spend(queue.seconds, "its embedded chain")
        return queue.probability(int(goal.start[0]), clock)
    return markov.probability(markov.attempt_space(overflow), clock, Budget(budget))[0]


def log_probabilities(overflow: Overflow, clock: Clock, budget: float = math.inf) -> Landscape:
    """Return the log overflow probability from every state that an attempt of a Markov model can pass through.

    The start comes first. Unbounded nodes are cut where that stops mattering to the start, so values close to a cut
    are rough. The empty state's value is that of an attempt which begins there.
    """
    _check_markov(overflow.network)
    goal, allowed = goal_of(overflow), Budget(budget)
    if goal.reached(goal.start):
        return Landscape(goal.start[None], np.array([overflow.phase]), np.zeros(1))
    space = markov.attempt_space(overflow, whole=True)
    return markov.landscape(space, clock, allowed)


def log_mean_time(overflow: Overflow, clock: Clock, budget: float = math.inf) -> float:
    """Return the log of the mean time from the start to the first overflow; inf if there may never be one."""
    goal, allowed = goal_of(overflow), Budget(budget)
    if goal.reached(goal.start):
        return -math.inf
    if trivial_probability(overflow) == 0:
        return math.inf
    _check_fit(overflow.network)
    if queue := _single_queue(overflow.network, goal.total):
        allowed.spend(queue.seconds, "its embedded chain")
        return queue.mean_time(int(goal.start[0]), clock, allowed)
    return markov.mean_time(overflow, clock, allowed)


def log_loss(model: Model, nodes: tuple[int, ...], clock: Clock, budget: float = math.inf) -> float:
    """Return the log of the customers lost at `nodes` per outside arrival, in the long run from phase 0."""
    check_working(model, 0, needs_arrivals=True)
    lossy = _lossy(model, nodes)
    if not lossy.any():
        return -math.inf
    _check_fit(model)
    if queue := _single_queue(model, capacities_of(model)[0] + 1):
        Budget(budget).spend(queue.seconds, "its embedded chain")
        return queue.loss(clock)
    return markov.loss(model, lossy, clock, Budget(budget))


def relative_variance(overflow: Overflow, tilt: Tilt, clock: Clock, budget: float = math.inf) -> float:
    """Return one cycle's variance over the probability squared, when the jump chain is simulated with `tilt`.

    It is inf where the second moment diverges, or the tilt forbids a move that can lead to overflow. An event that is
    impossible, or has happened at the start, has no variance.
    """
    _check_markov(overflow.network)
    goal, allowed = goal_of(overflow), Budget(budget)
    if goal.reached(goal.start) or trivial_probability(overflow) == 0:
        return 0.0
    first = markov.probability(markov.attempt_space(overflow), clock, allowed)[0]
    if first == -math.inf:
        return 0.0
    excess = variance.second_moment(markov.attempt_space(overflow, whole=True), tilt, clock, allowed) - 2 * first
    return max(math.expm1(excess), 0.0) if excess < 709 else math.inf


def mean_moves(overflow: Overflow, tilt: Tilt, clock: Clock, budget: float = math.inf) -> float:
    """Return the mean number of moves in one cycle with `tilt`, without the arrival that opens a busy cycle."""
    _check_markov(overflow.network)
    goal = goal_of(overflow)
    if goal.reached(goal.start):
        return 0.0
    moves = variance.moves_made(markov.attempt_space(overflow, whole=True), tilt, clock, Budget(budget))
    return max(math.exp(moves) - (overflow.start is None), 0.0) if moves < 709 else math.inf


def _stageless(model: Model) -> str | None:
    """Name a time that is not made of exponential stages."""
    network = phases_of(model)[0]
    for kind, timings in (("arrival", network.arrivals), ("service", network.services)):
        for node, timing in enumerate(timings):
            if stage_count(timing) is None:
                return (
                    f"the {kind} time at {label(model.names, node)} is {timing!r}, which is not made of exponential "
                    "stages, and the model is not a lone M/G/1 or GI/M/1 queue"
                )
    return None


def _single_queue(model: Model, level: float) -> SingleQueue | None:
    """Return the embedded chain of a lone queue, unless that is too long and stages can stand in."""
    if not single.fits(model):
        return None
    queue = SingleQueue(model, int(level))
    return queue if queue.seconds < 0.1 + 3e-6 * level or _stageless(model) else None


def _lossy(model: Model, nodes: tuple[int, ...]) -> Flags:
    """Mark those of `nodes` that have a capacity and get customers."""
    entries, edges = links(model, 0)
    return np.isin(np.arange(model.size), nodes) & np.isfinite(capacities_of(model)) & reachable(edges, entries)


def _allowed(seconds: float) -> float:
    return float(seconds) if seconds <= MAX_SECONDS else math.inf


def _check_fit(model: Model) -> None:
    if reason := why_not(model):
        raise UnsupportedError(f"No exact solution covers this model: {reason}. Use estimate, which simulates.")


def _check_markov(model: Model) -> None:
    if not is_markov(model):
        raise UnsupportedError("This exact computation needs exponential times and no deadline. Use estimate.")
