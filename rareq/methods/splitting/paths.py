"""Paths that overflow, with their weights."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.general._loop import GeneralLoop
from rareq.engine.job import Job, PathLoop
from rareq.errors import TooLargeError
from rareq.methods.splitting import general
from rareq.methods.splitting.long_run import LongRun
from rareq.methods.splitting.plain import ENDLESS_CYCLES
from rareq.methods.splitting.simulator import Simulator
from rareq.model.cycle import Cycle, Rewards
from rareq.model.modulated import Model
from rareq.model.structure import lasting_phases
from rareq.run.chunks import Work
from rareq.run.run import Run

MOST_COUNTS = 50_000_000
"""Moves times nodes, over all the paths; 400 MB."""
RIVAL_SECONDS = 20.0
"""Pilots for a picture are kept as short as they would be beside a run of this length."""


class TracedPath(NamedTuple):
    states: Ints
    phases: Ints
    log_weight: float
    times: Floats | None = None


def traced_paths(simulator: Simulator, cycle: Cycle, count: int) -> list[TracedPath]:
    """Return independent paths from the start to the target. Their weights sum to an estimate of its probability.

    The copies within a cycle share their past, so one of them, drawn by weight, stands for all and carries their sum.
    """
    first = np.append(cycle.start, cycle.phase)
    if cycle.starts_in_target:
        return [TracedPath(first[None, :-1], first[-1:], -math.log(count))] * count

    job = simulator.rare(cycle, None, traced=True)
    take = _take_attempt if isinstance(simulator, general.GeneralSimulator) else _take_moves
    return _collected(job, partial(take, first), count, simulator.run)


def _take_moves(first: Ints, loop: PathLoop) -> TracedPath | None:
    """Add up the traced changes to the `first` counts and phase."""
    if not (taken := loop.take_path()):
        return None
    columns, amounts, begins_move = taken[0].T
    _require_room(int(begins_move.sum()) * len(first))
    changes = np.zeros((begins_move.sum() + 1, len(first)), dtype=np.int64)
    changes[0] = first
    np.add.at(changes, (begins_move.cumsum(), columns), amounts)
    rows = changes.cumsum(axis=0)
    return TracedPath(rows[:, :-1], rows[:, -1], taken[1])


def _take_attempt(first: Ints, loop: GeneralLoop) -> TracedPath | None:
    """The general loop traces nothing before a busy cycle's first customer."""
    if (path := _take_climb(loop)) and not first[:-1].any():
        return TracedPath(np.vstack([first[:-1], path.states]), np.append(first[-1], path.phases), path.log_weight)
    return path and path._replace(times=None)


def last_climbs(model: Model, cycle: Cycle, count: int, run: Run) -> list[TracedPath] | None:
    """Return paths from the last typical state to the target, whose weights are right up to a common factor.

    It is None where the whole path is short: the level is soon reached from the start, or is not rare in the long run.
    """
    if lasting_phases(model, cycle.phase) is None:
        return None
    long_run = LongRun.after(model, cycle, run)
    long_run.typical.extend(math.inf)
    if (long_run.typical.backlogged & cycle.target.in_level).any():
        return None
    trunk = long_run.trunk(rival=RIVAL_SECONDS, traced=True, stops_at_target=True, rewards=Rewards(terminal=1.0))
    return trunk and _collected(trunk.job, _take_climb, count, run)


def _take_climb(loop: GeneralLoop) -> TracedPath | None:
    if not (taken := loop.take_climb()):
        return None
    rows, log_weight = taken
    return TracedPath(rows[:, 2:].astype(np.int64), rows[:, 1].astype(np.int64), log_weight, rows[:, 0] - rows[-1, 0])


def _collected(job: Job, take: Callable[[Any], TracedPath | None], count: int, run: Run) -> list[TracedPath]:
    loop = cast(PathLoop, job.start(job.tables, run.next_seed(), ENDLESS_CYCLES, traces=True))
    step, found, held = Work.of(job).slice_moves, list[TracedPath](), 0
    while len(found) < count:
        run.check()
        loop.advance(step)
        if path := take(loop):
            found.append(path)
            held += path.states.size
        _require_room(math.inf if loop.tally().truncated_cycles else held)
    tally = loop.tally()
    run.events += tally.moves
    return [path._replace(log_weight=path.log_weight - math.log(max(tally.cycles, 1))) for path in found]


def _require_room(counts: float) -> None:
    if counts > MOST_COUNTS:
        raise TooLargeError("These paths are too long to keep in memory. Ask for fewer, or lower the level.")
