"""One round of a guide's pilot runs. A long one is shared among the workers, and their cells are merged."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats
from rareq.engine.general._loop import GeneralLoop
from rareq.engine.general.guide import EDGE
from rareq.engine.general.tables import GeneralTables
from rareq.engine.job import Job
from rareq.methods.splitting.plain import ENDLESS_CYCLES
from rareq.run.chunks import CHUNKS_PER_ROUND
from rareq.run.run import Run

PART_SECONDS, PART_CLIMBS = 0.15, 1_000
"""A part lasts for so many nominal seconds and climbs at least, as it loses the launch that is under way at its end."""


class Round(NamedTuple):
    cells: np.ndarray
    edges: np.ndarray
    by_way: Floats  # Launches, and the sums of their results, of the squares, and of their moves.
    looks: int
    cuts: int
    called_for: float  # The launches that a `Nearness` would have liked.


def round_of(
    tables: GeneralTables, moves: float, climb: float, move_seconds: float, run: Run, *, room: int, most_moves: float
) -> Round:
    """Run for about so many moves, with room for so many new cells, and cut a launch short after `most_moves`."""
    count = int(min(max(moves / max(PART_SECONDS / move_seconds, PART_CLIMBS * climb), 1), CHUNKS_PER_ROUND))
    start = partial(GeneralLoop, room=room, most_moves=int(min(most_moves, moves / count / 2 + 20 * climb)))
    parts = [(ENDLESS_CYCLES, moves / count * move_seconds, moves / count)] * count
    rounds = [outcome.collected for outcome in run.rehearse(Job(start, tables, move_seconds), parts, _collected)]
    assert tables.guide
    return rounds[0] if count == 1 else merged(rounds, len(tables.guide.cells) + room)


def _collected(loop: GeneralLoop) -> Round:
    cells, edges = loop.chain()
    return Round(cells, edges, *loop.launched())


def merged(rounds: list[Round], most_cells: int) -> Round:
    """Keep the cells in the order in which they were found, each with the h of the first part that has it."""
    found = np.concatenate([part.cells for part in rounds])
    _, firsts, same = np.unique(found["code"], return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(firsts))[same]
    cells = found[np.sort(firsts)]
    factors = np.exp(np.clip(cells["log_h"][numbers] - found["log_h"], -100, 100))
    for field, power in (("visits", 0), ("score", -1), ("launched", 1)):
        cells[field] = np.bincount(numbers, found[field] * factors**power)

    starts = np.cumsum([0] + [len(part.cells) for part in rounds[:-1]])
    steps, shifts = np.concatenate([part.edges for part in rounds]), np.repeat(starts, [len(p.edges) for p in rounds])
    origins, targets = steps["origin"] + shifts, steps["target"] + shifts
    edges = np.zeros(len(steps), EDGE)
    edges["origin"], edges["target"] = numbers[origins], numbers[targets]
    edges["flow"] = steps["flow"] * factors[targets] / factors[origins]
    edges = edges[np.maximum(edges["origin"], edges["target"]) < most_cells]
    by_way, looks, cuts, called_for = (np.sum(column, axis=0) for column in list(zip(*rounds, strict=True))[2:])
    return Round(cells[:most_cells], edges, by_way, looks, cuts, called_for)
