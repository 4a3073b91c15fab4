"""From a model, a course and a guide to the tables of the guided walk."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rareq.arrays import Floats
from rareq.engine._walk import Walk
from rareq.engine.job import Job
from rareq.engine.walk_tables import Chain, Course, Steering, WalkTables
from rareq.methods.guided.guide import Guide, log_sum
from rareq.model.moves import Moves, moves_of
from rareq.model.overflow import Goal, Overflow, goal_of
from rareq.theory.meanfield import switching_matrix

LEVEL_STAGES, GUIDE_STAGES = 24, 72
"""The most stages that the filling of the level, and the growth of the guide, each divide the way into."""


def chain_of(moves: Moves) -> Chain:
    size, carries = len(moves.servers), moves.shift == 0
    return Chain(
        source=moves.source[carries] % (size + 1),
        destination=moves.destination[carries] % (size + 1),
        base=np.ascontiguousarray(np.column_stack([moves.base[:, carries], moves.base[:, ~carries].sum(axis=1)])),
        shifts=moves.shift[~carries],
        switching=np.ascontiguousarray(moves.base[:, ~carries]),
        servers=moves.servers,
        room=moves.room,
        shortest=moves.shortest,
    )


def course_of(goal: Goal, phase: int, moves: Moves) -> Course:
    """Return the course whose mean result is the probability of the overflow."""
    sites = len(goal.start) + 1
    return Course(
        start=np.append(goal.start, goal.start.sum()),
        phase=phase,
        openings=np.zeros(0),
        counted=np.append(goal.counted, 0),
        total=goal.total,
        limits=np.append(goal.limits, math.inf),
        prize=1.0,
        watched=np.append(goal.watched, 0),
        home=np.full(sites, -1),
        home_phase=-1,
        home_prize=0.0,
        wages=np.zeros(len(moves.base)),
        lossy=np.zeros(sites, dtype=np.int64),
    )


def without_wait(course: Course, moves: Moves, check: Callable[[], None]) -> Course:
    """Let a course from the empty network begin at its first arrival.

    The wait costs nothing in any phase, which a guide made for busy nodes does not know, and it can be long.
    """
    if course.start.any() or len(moves.base) == 1:
        return course
    switching, streams = switching_matrix(moves), moves.base[:, moves.is_arrival]
    arrivals = streams[:, 0] if moves.shortest else streams.sum(axis=1)
    # Take the phases out one by one, without subtracting, and send their chances on to where they lead.
    leads = np.vstack([np.column_stack([switching, np.diag(arrivals)]), np.eye(1, 2 * len(arrivals), course.phase)])
    for phase in range(len(arrivals)):
        check()
        live = slice(phase + 1, phase + 1 + len(arrivals))
        later = phase + 1 + np.flatnonzero(leads[phase + 1 :, phase])
        leads[later, live] += np.outer(leads[later, phase], leads[phase, live] / max(leads[phase, live].sum(), 1e-300))
    openings = leads[-1, len(arrivals) :]
    return replace(course, phase=int(openings.argmax()), openings=openings)


def tables_of(moves: Moves, course: Course, guide: Guide, *, tilted: bool, splits: bool) -> WalkTables:
    """Return the tables of a walk that has a single stage, and so no correction to its guide."""
    chain = chain_of(moves)
    logs = guide.log_pieces(course.start[None, :-1], np.array([course.phase]))[0]
    log_start, gains = float(log_sum(logs)), np.ascontiguousarray(np.concatenate(guide.gains))
    switching = switching_matrix(moves)
    leaving = np.maximum(chain.base[:, -1:], 1e-200)
    switch_gains = np.maximum((switching / leaving) @ guide.phase_factors / guide.phase_factors, 1e-100)
    steering = Steering(
        first_rows=np.cumsum([0, *map(len, guide.gains)]),
        gains=gains,
        drops=1 / gains,
        phase_factors=np.ascontiguousarray(guide.phase_factors),
        switch_gains=np.ascontiguousarray(switch_gains),
        shares=np.exp(np.maximum(logs - log_start, -500)),
        log2_start=log_start / math.log(2),
        tilted=tilted,
        splits=splits,
        per_bit=0.0,
        per_level=0.0,
        offset=0.0,
        boosts=np.ones(1),
    )
    return WalkTables(chain, course, steering)


def staged(tables: WalkTables) -> WalkTables:
    """Divide the way from the start to the level into stages, each of which can correct the guide."""
    course, bits = tables.course, max(-tables.steering.log2_start, 0)
    heights = np.where(course.lossy[:-1], tables.chain.room + 1, course.limits[:-1])
    filled = max(course.start @ course.counted / course.total, (course.start[:-1] / heights).max())
    per_bit, per_level = min(0.5, GUIDE_STAGES / max(bits, 1)), LEVEL_STAGES / (1 - filled)
    steering = replace(
        tables.steering,
        per_bit=per_bit,
        per_level=per_level,
        offset=per_bit * bits - per_level * filled,
        boosts=np.ones(LEVEL_STAGES + math.ceil(per_bit * bits) + 1),
    )
    return replace(tables, steering=steering)


def boosted(tables: WalkTables, boosts: Floats) -> WalkTables:
    return replace(tables, steering=replace(tables.steering, boosts=boosts))


def walk_job(tables: WalkTables) -> Job:
    moves, pieces = len(tables.chain.source) + 1, len(tables.steering.shares)
    nanoseconds = 45 + 2.5 * moves + 5 * pieces + 0.9 * moves * pieces * tables.steering.tilted
    return Job(Walk, tables, move_seconds=1e-9 * nanoseconds, log_scale=tables.steering.exponent * math.log(2))


def crude_tables(moves: Moves, course: Course) -> WalkTables:
    return tables_of(moves, course, Guide.flat(moves), tilted=False, splits=False)


def crude_job(overflow: Overflow) -> Job:
    """Return plain simulation of any Markov model."""
    moves = moves_of(overflow.network)
    job = walk_job(crude_tables(moves, course_of(goal_of(overflow), overflow.phase, moves)))
    return replace(job, tilt=moves.rates, unseen=1.0)
