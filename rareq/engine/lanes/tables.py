"""The tables that the lanes read."""

import enum
import math
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats, Ints, Seed
from rareq.engine.job import Job, Loop
from rareq.engine.lanes import builds
from rareq.model.checks import MAX_COUNT
from rareq.model.cycle import Cycle
from rareq.model.moves import Moves, Tilt
from rareq.model.overflow import Overflow, cycle_of

MAX_MOVES = 256
"""The length of a step's arrays in `layout.pxi`. A round figure: a step looks at every move, so more would be slow."""
FEW_MOVES = 32
"""Up to about here the lanes, whose cost is linear in the moves, beat the logarithmic search of the sparse loop."""
BLOCK = 64
"""The most steps between two rounds of bookkeeping. A rule of thumb: far fewer would spend the time on bookkeeping, and
far more would leave lanes idle at the end of a chunk."""
BLOCK_DIGITS = 150
"""A weight and its divisor each stay between 1e-150 and 1e150 in a block, so that their quotient fits a double."""
RAREST_DIGITS = 4
"""The digits allowed for a step of `BALANCED`, whose probabilities have no known floor. A block then has at most 37
steps, and the chance that their product is below 1e-150 is at most MAX_MOVES^37 * 1e-150 < 1e-60."""
MAX_STACK_ENTRIES = 2_000_000
"""In each lane. It is a memory budget: 32 lanes of doubles take 512 MB."""


class Kernel(enum.IntEnum):
    """Which rates to simulate with. `kernels.pxi`, `layered.pxi` and `balanced.pxi` describe their tables."""

    UNTILTED = 0
    FIXED = 1
    LAYERS = 2
    TABLE = 3
    TRAINING = 4
    BALANCED = 5


class LaneTables(NamedTuple):
    """What `LaneInputs` in `layout.pxi` is filled from."""

    kernel: Kernel
    nodes: Floats
    moves: Ints
    base: Floats
    table: Floats
    level: float
    block: int
    start_phase: int
    shortest: bool
    plain: bool
    opening_moves: int  # The arrival that opens a busy cycle is not counted as part of it.
    stack_count: int
    max_depth: int


def start_lanes(tables: LaneTables, seed: Seed, cycles: int) -> Loop:
    """Start the loop. A job names this function, not the class, so that each machine of a cluster uses its own."""
    return builds.BUILD.Lanes(tables, seed, cycles)


def lanes_job(
    overflow: Overflow, moves: Moves, kernel: Kernel, table: Floats | None = None, *, tilt: Tilt | None = None
) -> Job:
    """Return the job that runs a kernel. For `TABLE` and `TRAINING`, the table's axes are phase, counts and move."""
    tables = lane_tables(cycle_of(overflow), moves, kernel, np.zeros(1) if table is None else table)
    tables = tables._replace(start_phase=overflow.phase, opening_moves=int(overflow.start is None))
    # A nominal cost: a nanosecond for each kind of move and two for the step. It is doubled for the kernels that
    # gather, and halved for the one that looks at a single queue's rates.
    factor = 2 if kernel >= Kernel.TABLE else 0.5 if kernel == Kernel.LAYERS else 1
    return Job(start_lanes, tables, move_seconds=1e-9 * (2 + len(moves)) * factor, tilt=tilt)


def lane_tables(cycle: Cycle, moves: Moves, kernel: Kernel, table: Floats) -> LaneTables:
    size = len(cycle.start)
    extents = strides = np.zeros(size)
    if kernel in (Kernel.TABLE, Kernel.TRAINING):
        extents = np.array(table.shape[1:-1]) - 1
        strides = np.array([math.prod(table.shape[axis + 1 :]) for axis in range(1, size + 1)])
    elif kernel == Kernel.LAYERS:
        table = _layer_rows(*table)
    columns = [
        moves.servers,
        cycle.binding_capacity,
        cycle.start,
        cycle.target.in_level,
        cycle.target.node_levels,
        cycle.until_empty,
        extents,
        strides,
    ]
    whole = math.isfinite(cycle.target.total) and cycle.target.in_level.all() and cycle.is_busy_cycle
    stack_count = {Kernel.TRAINING: 1, Kernel.BALANCED: size}.get(kernel, 0)
    return LaneTables(
        kernel=kernel,
        nodes=np.array(columns, dtype=float).T.copy(),
        moves=np.array([moves.source, moves.destination, moves.shift], dtype=np.int64).T.copy(),
        base=np.ascontiguousarray(moves.base.T),
        table=np.ascontiguousarray(table, dtype=float),
        level=cycle.target.total,
        block=_block(moves, kernel, table),
        start_phase=0,
        shortest=moves.shortest,
        plain=bool(whole and len(moves.base) == 1 and not moves.shortest and np.isinf(cycle.binding_capacity).all()),
        opening_moves=0,
        stack_count=stack_count,
        max_depth=MAX_STACK_ENTRIES // max(stack_count, 1),
    )


def _layer_rows(arrivals: Floats, services: Floats, steps: Floats) -> Floats:
    """Return the rows of `layered.pxi`, given each queue's rates and 1 / layers, which is 0 if it is not tilted."""
    # Rounding must leave the services some rate.
    gaps = np.where(steps > 0, np.minimum(services - arrivals, np.nextafter(services, 0)), 0)
    return np.array([arrivals, -services, arrivals + services, steps * gaps, gaps])


def _block(moves: Moves, kernel: Kernel, table: Floats) -> int:
    """Return how many steps' rates can be multiplied together without leaving a double's range."""
    if kernel == Kernel.UNTILTED:
        return BLOCK
    rates = moves.base[moves.base > 0]
    digits = max(-math.log10(rates.min()), math.log10(rates.sum() * min(moves.servers.max(), MAX_COUNT)))
    if kernel == Kernel.BALANCED:
        digits = max(math.log10(rates.sum() / rates.min()), RAREST_DIGITS)
    elif kernel != Kernel.LAYERS:
        digits = 2 * digits + max(-math.log10(table.min(where=table > 0, initial=1)), math.log10(max(table.max(), 1)))
    return int(min(max(BLOCK_DIGITS / max(digits, 1), 1), BLOCK))
