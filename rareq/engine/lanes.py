"""The tables that the lanes read, and the choice of their build."""

import enum
import importlib
import math
import os
from typing import NamedTuple

import numpy as np

from rareq import _core
from rareq.arrays import Floats, Ints, Seed
from rareq.engine.job import Job
from rareq.errors import UnsupportedError
from rareq.model.moves import Moves, Tilt
from rareq.model.overflow import Overflow, goal_of

MAX_MOVES = 256
"""A step looks at every move, so the lanes are for small networks."""
MAX_STACK_ENTRIES = 2_000_000
"""In each lane; 512 MB in all."""


class Kernel(enum.IntEnum):
    """Which rates to simulate with. `kernels.pxi` and `balanced.pxi` say what each one's table holds."""

    UNTILTED = 0
    FIXED = 1
    LAYERS = 2
    TABLE = 3
    TRAINING = 4
    BALANCED = 5


class LaneTables(NamedTuple):
    """What `Plan` in `layout.pxi` is filled from."""

    kernel: Kernel
    nodes: Floats
    moves: Ints
    base: Floats
    table: Floats
    level: float
    start_phase: int
    shortest: bool
    plain: bool
    opening_moves: int  # The arrival that opens a busy cycle is not counted as part of it.
    stack_count: int
    max_depth: int


def _chosen_build() -> str:
    available = _core.instruction_sets()
    wanted = os.environ.get("RAREQ_ISA", "").strip().lower() or available[-1]
    if wanted not in available:
        raise UnsupportedError(f"RAREQ_ISA is {wanted!r}, and this processor can run only {', '.join(available)}.")
    return wanted


def build(name: str) -> type[_core.Lanes]:
    """Return the loop as compiled for one of `_core.instruction_sets()`."""
    return _core.Lanes if name == "baseline" else importlib.import_module(f"rareq.engine._{name}").Lanes


INSTRUCTION_SET = _chosen_build()
Lanes = build(INSTRUCTION_SET)


def start_lanes(tables: LaneTables, seed: Seed, cycles: int) -> _core.Lanes:
    """Start the loop. A job names this function, not the class, so that each machine of a cluster uses its own."""
    return Lanes(tables, seed, cycles)


def lanes_job(
    overflow: Overflow, moves: Moves, kernel: Kernel, table: Floats | None = None, *, tilt: Tilt | None = None
) -> Job:
    """Return the job that runs a kernel. For `TABLE` and `TRAINING`, the table's axes are phase, counts and move."""
    goal, size = goal_of(overflow), overflow.network.size
    table = np.zeros(1) if table is None else np.ascontiguousarray(table, dtype=float)
    extents = strides = np.zeros(size)
    if kernel in (Kernel.TABLE, Kernel.TRAINING):
        extents = np.array(table.shape[1:-1]) - 1
        strides = np.array([math.prod(table.shape[axis + 1 :]) for axis in range(1, size + 1)])
    columns = [moves.servers, goal.room, goal.start, goal.counted, goal.limits, goal.watched, extents, strides]
    whole = math.isfinite(goal.total) and goal.counted.all() and goal.watched.all()
    stack_count = {Kernel.TRAINING: 1, Kernel.BALANCED: size}.get(kernel, 0)
    tables = LaneTables(
        kernel=kernel,
        nodes=np.column_stack(columns).astype(float),
        moves=np.column_stack([moves.source, moves.destination, moves.shift]).astype(np.int64),
        base=np.ascontiguousarray(moves.base.T),
        table=table,
        level=goal.total,
        start_phase=overflow.phase,
        shortest=moves.shortest,
        plain=bool(whole and len(moves.base) == 1 and not moves.shortest and np.isinf(goal.room).all()),
        opening_moves=int(overflow.start is None),
        stack_count=stack_count,
        max_depth=MAX_STACK_ENTRIES // max(stack_count, 1),
    )
    return Job(start_lanes, tables, move_seconds=1e-9 * (2 + len(moves)), tilt=tilt)
