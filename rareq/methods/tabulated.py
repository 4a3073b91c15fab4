"""Run any change of measure that depends on the state alone, from a table."""

import math
from collections.abc import Sequence

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.job import Job
from rareq.engine.lanes.tables import MAX_MOVES, Kernel, lanes_job
from rareq.errors import TooLargeError
from rareq.model.modulated import Model
from rareq.model.moves import Moves, Tilt, moves_of
from rareq.model.overflow import Overflow
from rareq.run.run import Run

MAX_ENTRIES = 30_000_000
"""States times moves in one table. It is a memory budget: 240 MB."""
MAX_NODES = 24
"""With even two counts at each node, 25 nodes have more states than `MAX_ENTRIES`."""
BATCH = 20_000
"""The states tabulated at once. A rule of thumb: far fewer would spend the time on NumPy's overhead, and far more would
need large temporary arrays and delay the check of the clock."""


def too_large_to_tabulate(model: Model) -> str | None:
    """Return why a Markov model is too large for a method that runs from a table, or None if it is not."""
    if model.size > MAX_NODES or len(moves_of(model)) > MAX_MOVES:
        return f"it needs a network of at most {MAX_NODES} nodes and {MAX_MOVES} kinds of move"
    return None


def table_shape(moves: Moves, extent: Sequence[int] | Ints) -> tuple[int, ...]:
    """Return the shape of the table with rows for counts 0 to `extent[i]`, or refuse one that is too large."""
    shape = (len(moves.base), *(int(count) + 1 for count in extent), len(moves))
    if math.prod(shape) > MAX_ENTRIES:
        raise TooLargeError(
            f"This change of measure needs a table of {math.prod(shape):,} rates, and the limit is {MAX_ENTRIES:,}. "
            "Lower the level, or use method='auto'."
        )
    return shape


def factors_of(tilted: Floats, own: Floats) -> Floats:
    """Return the factors on the model's rates in each row: (tilted / sum(tilted)) / (own / sum(own))."""
    tilted = np.where(own > 0, tilted, 0)
    totals = tilted.sum(axis=1, keepdims=True)
    scaled = tilted / np.where(totals > 0, totals, 1) * own.sum(axis=1, keepdims=True)
    return np.divide(scaled, own, out=np.ones_like(own), where=own > 0)


def tabulated_job(overflow: Overflow, tilt: Tilt, extent: Sequence[int] | Ints, run: Run) -> Job:
    """Tabulate a tilt over counts 0 to `extent[i]`. Beyond, each move keeps its last factor on the model's rate."""
    moves = moves_of(overflow.network)
    table = np.empty(table_shape(moves, extent))
    rows = table.reshape(-1, len(moves))
    for first in range(0, len(rows), BATCH):
        run.check()
        phases, *counts = np.unravel_index(np.arange(first, min(first + BATCH, len(rows))), table.shape[:-1])
        states = np.column_stack(counts)
        rows[first : first + BATCH] = factors_of(tilt(states, phases), moves.rates(states, phases))
    return factor_job(overflow, moves, table)


def factor_job(overflow: Overflow, moves: Moves, table: Floats, kernel: Kernel = Kernel.TABLE) -> Job:
    """Return the job for a table of factors on the model's rates, whose axes are phase, each count, and move."""
    extent = np.array(table.shape[1:-1]) - 1

    def tilt(states: Ints, phases: Ints) -> Floats:
        return moves.rates(states, phases) * table[phases, *np.minimum(states, extent).T]

    return lanes_job(overflow, moves, kernel, table, tilt=tilt)
