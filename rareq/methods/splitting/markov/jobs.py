"""From a model, a course and a guide to the tables of the guided walk."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rareq.arrays import Floats
from rareq.engine.job import Job
from rareq.engine.markov._loop import MarkovLoop
from rareq.engine.markov.tables import Course, ImportanceTables, JumpChain, MarkovTables
from rareq.methods.splitting.markov.importance import ImportanceFunction, log_sum
from rareq.model.cycle import Cycle
from rareq.model.moves import Moves, moves_of
from rareq.model.overflow import Overflow, cycle_of
from rareq.theory.meanfield import switching_matrix

LEVEL_THRESHOLDS, IMPORTANCE_THRESHOLDS = 24, 72
"""The most stages that the filling of the level, and the growth of the guide, each divide the way into."""


def chain_of(moves: Moves) -> JumpChain:
    size, carries = len(moves.servers), moves.shift == 0
    return JumpChain(
        source=moves.source[carries] % (size + 1),
        destination=moves.destination[carries] % (size + 1),
        base=np.ascontiguousarray(np.column_stack([moves.base[:, carries], moves.base[:, ~carries].sum(axis=1)])),
        shifts=moves.shift[~carries],
        switching=np.ascontiguousarray(moves.base[:, ~carries]),
        servers=moves.servers,
        capacity=moves.capacity,
        shortest=moves.shortest,
    )


def course_of(cycle: Cycle, phase: int, moves: Moves) -> Course:
    """Return the course whose mean result is the probability of the overflow."""
    sites = len(cycle.start) + 1
    return Course(
        start=np.append(cycle.start, cycle.start.sum()),
        phase=phase,
        openings=np.zeros(0),
        in_level=np.append(cycle.target.in_level, 0),
        total=cycle.target.total,
        node_levels=np.append(cycle.target.node_levels, math.inf),
        terminal_reward=1.0,
        until_empty=np.append(cycle.until_empty, 0),
        regeneration_state=np.full(sites, -1),
        regeneration_phase=-1,
        return_reward=0.0,
        reward_rate=np.zeros(len(moves.base)),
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


def tables_of(
    moves: Moves, course: Course, importance: ImportanceFunction, *, tilted: bool, splits: bool
) -> MarkovTables:
    """Return the tables of a walk that has a single stage, and so no correction to its guide."""
    chain = chain_of(moves)
    logs = importance.log_terms(course.start[None, :-1], np.array([course.phase]))[0]
    log_start, factors = float(log_sum(logs)), np.ascontiguousarray(np.concatenate(importance.factors))
    switching = switching_matrix(moves)
    leaving = np.maximum(chain.base[:, -1:], 1e-200)
    switch_factors = np.maximum((switching / leaving) @ importance.phase_factors / importance.phase_factors, 1e-100)
    importance_tables = ImportanceTables(
        first_rows=np.cumsum([0, *map(len, importance.factors)]),
        factors=factors,
        drops=1 / factors,
        phase_factors=np.ascontiguousarray(importance.phase_factors),
        switch_factors=np.ascontiguousarray(switch_factors),
        shares=np.exp(np.maximum(logs - log_start, -500)),
        log2_start=log_start / math.log(2),
        tilted=tilted,
        splits=splits,
        per_bit=0.0,
        per_level=0.0,
        offset=0.0,
        level_corrections=np.ones(1),
    )
    return MarkovTables(chain, course, importance_tables)


def with_thresholds(tables: MarkovTables) -> MarkovTables:
    """Divide the way from the start to the level into stages, each of which can correct the guide."""
    course, bits = tables.course, max(-tables.importance_tables.log2_start, 0)
    heights = np.where(course.lossy[:-1], tables.chain.capacity + 1, course.node_levels[:-1])
    filled = max(course.start @ course.in_level / course.total, (course.start[:-1] / heights).max())
    per_bit, per_level = min(0.5, IMPORTANCE_THRESHOLDS / max(bits, 1)), LEVEL_THRESHOLDS / (1 - filled)
    importance_tables = replace(
        tables.importance_tables,
        per_bit=per_bit,
        per_level=per_level,
        offset=per_bit * bits - per_level * filled,
        level_corrections=np.ones(LEVEL_THRESHOLDS + math.ceil(per_bit * bits) + 1),
    )
    return replace(tables, importance_tables=importance_tables)


def corrected(tables: MarkovTables, level_corrections: Floats) -> MarkovTables:
    return replace(tables, importance_tables=replace(tables.importance_tables, level_corrections=level_corrections))


def markov_job(tables: MarkovTables) -> Job:
    moves, terms = len(tables.chain.source) + 1, len(tables.importance_tables.shares)
    nanoseconds = 45 + 2.5 * moves + 5 * terms + 0.9 * moves * terms * tables.importance_tables.tilted
    return Job(
        MarkovLoop, tables, move_seconds=1e-9 * nanoseconds, log_scale=tables.importance_tables.exponent * math.log(2)
    )


def crude_tables(moves: Moves, course: Course) -> MarkovTables:
    return tables_of(moves, course, ImportanceFunction.flat(moves), tilted=False, splits=False)


def crude_job(overflow: Overflow) -> Job:
    """Return plain simulation of any Markov model."""
    moves = moves_of(overflow.network)
    job = markov_job(crude_tables(moves, course_of(cycle_of(overflow), overflow.phase, moves)))
    return replace(job, tilt=moves.rates, unobserved_size=1.0)
