"""The tables for paths that pay only for the nodes that a move touches. `sparse.pxd` reads them."""

from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.aliases import alias_tables
from rareq.engine.jackson._sparse import Sparse
from rareq.engine.job import Job
from rareq.model.moves import Moves, Tilt
from rareq.model.overflow import Overflow, cycle_of

UNBOUNDED = 2**62
"""Stands for inf among whole numbers."""
STATION = np.dtype([("rate", "f8"), ("servers", "i8"), ("capacity", "i8"), ("first", "i8"), ("degree", "i8")])


class Routes(NamedTuple):
    """A Jackson network's moves by source. The outside is the last station, so index -1 means it here too."""

    stations: np.ndarray
    slots: np.ndarray
    depth: int

    @classmethod
    def of(cls, source: Ints, destination: Ints, rates: Floats, servers: Floats, capacity: Floats) -> "Routes":
        """Arrange moves, each with the rate of one server or of its arrival stream."""
        count = len(servers) + 1
        order = np.argsort(source % count, kind="stable")
        source, destination, rates = source[order] % count, destination[order] % count, rates[order]
        bounds = np.searchsorted(source, np.arange(count + 1))
        stations = np.empty(count, STATION)
        stations["rate"] = np.bincount(source, rates, count)
        stations["servers"], stations["capacity"] = whole(servers, outside=1), whole(capacity, outside=UNBOUNDED)
        stations["first"], stations["degree"] = bounds[:-1], bounds[1:] - bounds[:-1]
        slots = alias_tables(rates / stations["rate"][source], destination, bounds)
        return cls(stations, slots, depth=max(((count - 1).bit_length() + 1) // 2, 1))

    def new_path(self) -> tuple[Ints, Floats]:
        """Return the memory for one path's counts and tree."""
        return np.zeros(len(self.stations), np.int64), np.zeros(((4 ** (self.depth + 1) - 1) // 3, 4))

    @property
    def move_seconds(self) -> float:
        return 2e-8 * (2 + self.depth)


def whole(values: np.ndarray, outside: int) -> Ints:
    """Return one whole number for each node, followed by the outside's."""
    result = np.full(len(values) + 1, outside, np.int64)
    result[:-1] = np.minimum(values, float(UNBOUNDED))
    return result


class SparseTables(NamedTuple):
    """What `Sparse` reads."""

    routes: Routes
    untilted: Routes
    tilts: Floats
    shares: Floats
    marks: Ints
    level: int


def sparse_job(overflow: Overflow, moves: Moves, tilts: Floats, tilt: Tilt | None) -> Job:
    """Return the job that multiplies the rate from i to j by tilts[j] / tilts[i], the outside's entry being last."""
    cycle, rates = cycle_of(overflow), moves.base[0]
    untilted, routes = (
        Routes.of(moves.source, moves.destination, these, moves.servers, cycle.binding_capacity)
        for these in (rates, rates * tilts[moves.destination] / tilts[moves.source])
    )
    shares = np.zeros((len(tilts), 2))
    np.divide(untilted.stations["rate"], routes.stations["rate"], out=shares[:, 0], where=routes.stations["rate"] > 0)
    marks = [
        whole(cycle.start, 0),
        whole(cycle.target.in_level, 0),
        whole(cycle.target.node_levels, UNBOUNDED),
        whole(cycle.until_empty, 0),
    ]
    tables = SparseTables(
        routes, untilted, tilts, shares, np.column_stack(marks), int(min(cycle.target.total, UNBOUNDED))
    )
    return Job(Sparse, tables, routes.move_seconds, tilt=tilt)
