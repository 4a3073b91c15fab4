"""Mean times and losses of Markov models, as ratios of means over regenerative cycles."""

import math
from dataclasses import replace

import numpy as np

from rareq.engine.job import Job
from rareq.engine.markov.tables import Course
from rareq.errors import UnsupportedError
from rareq.methods.splitting.markov.jobs import course_of, crude_tables, markov_job
from rareq.methods.splitting.markov.regeneration import BACKLOG, cycle_course, stays_possible
from rareq.methods.splitting.markov.tuning import tuned_job
from rareq.model.cycle import Cycle
from rareq.model.graph import reachable
from rareq.model.modulated import Model, phases_of
from rareq.model.moves import Moves, moves_of
from rareq.model.overflow import Overflow, cycle_of, trivial_probability
from rareq.model.structure import lasting_phases, links, upstream_of
from rareq.run.measurement import Measurement
from rareq.run.run import Run

RARE, ORDINARY, APPROACH = 0.75, 0.55, 0.35
"""Each independent part's share of the relative error. Their squares sum to less than 1."""
QUICK_CYCLES, QUICK_MOVES = 20, 40_000
"""Overflows that come as quickly as this are simply waited for."""


def mean_time(overflow: Overflow, run: Run, *, crude: bool = False, tilt: bool | None = None) -> Measurement:
    """Measure the mean time from the start to the first overflow.

    From a state that the model keeps coming back to, that is a cycle's mean length over its chance to overflow.
    """
    model, cycle, moves = overflow.network, cycle_of(overflow), moves_of(overflow.network)
    if cycle.starts_in_target:
        return Measurement.exact(-math.inf)
    attempt, timed = _unending_courses(overflow, moves)
    waiting, lasting = _plain_job(moves, timed), lasting_phases(model, overflow.phase)
    if trivial_probability(overflow) == 0:
        return Measurement.exact(math.inf)
    if lasting is None:
        return run.measure(waiting)
    if not stays_possible(overflow, lasting):
        return Measurement.exact(math.inf)  # Only the first customers can overflow, and they may not.
    if run.pilot(waiting, QUICK_CYCLES, QUICK_MOVES):
        return run.measure(waiting)

    matters = upstream_of(model, overflow.phase, cycle.target.in_level)
    period, error = cycle_course(model, moves, attempt, matters, lasting, run), run.options.relative_error
    length = run.measure(
        _plain_job(moves, replace(period, terminal_reward=0.0, reward_rate=timed.reward_rate)),
        relative_error=ORDINARY * error,
    )
    chance = run.measure(_rare_job(model, moves, cycle, period, run, crude, tilt), relative_error=RARE * error)
    from_home = length.over(chance)
    if from_home.relative_error == math.inf:
        return from_home
    if period.start.max() >= BACKLOG and chance.log_value > math.log(1e-5):
        return run.measure(waiting)  # The time in which an overloaded node builds its backlog would show.
    if np.array_equal(period.start, attempt.start) and period.phase == attempt.phase:
        return from_home
    # In units of the mean time from home: the way there, plus 1 unless the overflow comes first.
    reward_rate = timed.reward_rate * math.exp(min(-from_home.log_value, 700))
    approach = replace(
        timed,
        regeneration_state=period.regeneration_state,
        regeneration_phase=period.regeneration_phase,
        return_reward=1.0,
        reward_rate=reward_rate,
    )
    part = run.measure(replace(_plain_job(moves, approach), unobserved_size=1.0), relative_error=APPROACH * error)
    return from_home.times(part)


def waiting_job(overflow: Overflow) -> Job:
    """Return the job that simply waits for the first overflow, and whose value is the time that it took."""
    moves = moves_of(overflow.network)
    return _plain_job(moves, _unending_courses(overflow, moves)[1])


def _unending_courses(overflow: Overflow, moves: Moves) -> tuple[Course, Course]:
    """Return the attempt that never fails, and the same with its time as its result."""
    attempt = course_of(cycle_of(overflow), overflow.phase, moves)
    attempt = replace(attempt, until_empty=np.zeros_like(attempt.until_empty))
    return attempt, replace(attempt, terminal_reward=0.0, reward_rate=np.ones(len(moves.base)))


def loss(
    model: Model, nodes: tuple[int, ...], run: Run, *, crude: bool = False, tilt: bool | None = None
) -> Measurement:
    """Measure the customers lost at `nodes` for each outside arrival: a cycle's mean losses over its mean arrivals."""
    moves, lasting = moves_of(model), lasting_phases(model, 0)
    if lasting is None:
        raise UnsupportedError(
            "switching lets the background chain end up in one of several sets of phases, so the long run depends on "
            "chance. Ask about each set by itself."
        )
    phase = int(lasting.argmax())
    entries, edges = links(model, phase)
    lossy = np.isin(np.arange(model.size), nodes) & np.isfinite(moves.capacity) & reachable(edges, entries)
    if moves.shortest:
        lossy &= moves.capacity == moves.capacity.min()  # No other is ever both full and shortest.
    if not lossy.any():
        return Measurement.exact(-math.inf)

    matters = upstream_of(model, phase, lossy)
    cycle = Cycle.of_losses(moves.capacity, lossy, phase)
    endless = course_of(cycle, phase, moves)
    nothing = np.zeros_like(endless.until_empty)
    endless = replace(endless, in_level=nothing, until_empty=nothing, node_levels=np.full(model.size + 1, math.inf))
    period, error = cycle_course(model, moves, endless, matters, lasting, run), run.options.relative_error
    streams = np.array([network.arrival_rates.sum() for network in phases_of(model)])
    arrivals = run.measure(_plain_job(moves, replace(period, reward_rate=streams)), relative_error=ORDINARY * error)
    losses = _rare_job(model, moves, cycle, replace(period, lossy=np.append(lossy, 0)), run, crude, tilt)
    return run.measure(losses, relative_error=RARE * error).over(arrivals)


def _plain_job(moves: Moves, course: Course) -> Job:
    return markov_job(crude_tables(moves, course))


def _rare_job(
    model: Model, moves: Moves, cycle: Cycle, period: Course, run: Run, crude: bool, tilt: bool | None
) -> Job:
    if crude:
        return replace(_plain_job(moves, period), unobserved_size=1.0)
    # The guide is that of a busy cycle, which like this cycle ends among the usual states.
    until_empty = np.maximum(period.regeneration_state[:-1] >= 0, cycle.target.in_level)
    usual = cycle.busy_cycle(until_empty)
    return tuned_job(model, usual, period.phase, period, run, tilt)
