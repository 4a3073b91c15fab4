"""A fixed tilt, or none, on a Jackson network that is too large for the lanes.

The rate from i to j is multiplied by z_j / z_i, with the factors z in `tilts`. That move's likelihood ratio is then
(z_i / z_j) * (tilted total rate) / (the model's total rate).
"""

import numpy as np

from libc.math cimport frexp
from libc.stdint cimport int64_t

from rareq.engine.memory cimport address
from rareq.engine.jackson.sparse cimport (
    Cell, Hop, Path, Routes, Shares, Slot, begin, draw_destination, draw_hop, make_hop, open_routes
)
from rareq.engine.stream cimport Stream, open_stream
from rareq.engine.sums cimport Sums, as_tally, record


cdef struct Mark:  # A row of `SparseTables.marks`: a node's part in the start, the overflow set and the cycle's end.
    int64_t start, in_level, level, until_empty


def fill_aliases(slots, const double[::1] chances, const int64_t[::1] destinations, const int64_t[::1] bounds):
    """Fill in an alias table (Walker 1977, Vose 1991) for each run of `chances` between two `bounds`."""
    cdef Slot *table = <Slot *>address(slots)
    cdef int64_t[::1] order = np.empty(len(chances), np.int64)
    cdef Py_ssize_t run, k, light, heavy, first, end
    cdef Slot *giver
    for run in range(len(bounds) - 1):
        first, end = bounds[run], bounds[run + 1]
        # Slots with less than their share go at the front of `order`, and the others at its back.
        light, heavy = first, end
        for k in range(first, end):
            table[k].threshold = chances[k] * (end - first)
            table[k].destinations[0] = table[k].destinations[1] = destinations[k]
            if table[k].threshold < 1:
                order[light] = k
                light += 1
            else:
                heavy -= 1
                order[heavy] = k
        # Each light slot is topped up by the first heavy one, which may thereby become light in its turn.
        for k in range(first, end):
            if k >= heavy or heavy == end:
                break
            giver = table + order[heavy]
            table[order[k]].destinations[1] = giver.destinations[0]
            giver.threshold -= 1 - table[order[k]].threshold
            heavy += giver.threshold < 1


cdef class Sparse:
    """The `Loop` that runs `SparseTables`. The tree's first share is the model's own total rate."""

    cdef Routes routes, untilted
    cdef Path path
    cdef Stream stream
    cdef Sums sums
    cdef const Mark *marks
    cdef const double *tilts
    cdef int64_t level, cycles, finished, moves
    cdef int64_t population, in_level, until_empty, exponent
    cdef double weight
    cdef bint under_way
    cdef object tables, counts, tree

    def __init__(self, tables, seed, int64_t cycles):
        self.tables, self.cycles, self.level = tables, cycles, tables.level
        self.routes, self.untilted = open_routes(tables.routes), open_routes(tables.untilted)
        self.stream = open_stream(seed)
        self.marks = <const Mark *>address(tables.marks)
        self.tilts = <const double *>address(tables.tilts)
        self.counts, self.tree = tables.routes.new_path()
        self.path = Path(
            &self.routes,
            <const Shares *>address(tables.shares),
            <int64_t *>address(self.counts),
            <Cell *>address(self.tree),
        )

    def advance(self, int64_t moves):
        with nogil:
            while moves > 0 and self.finished < self.cycles:
                if not self.under_way:
                    self.restart()
                    moves -= self.routes.outside // 8  # A restart's rough cost in moves. It only times the pauses.
                self.step()
                moves -= 1
        return self.finished == self.cycles

    def tally(self):
        return as_tally(&self.sums, self.cycles, self.moves)

    cdef inline void restart(self) noexcept nogil:
        cdef Py_ssize_t node
        self.population = self.in_level = self.until_empty = self.exponent = 0
        self.weight, self.under_way = 1, True
        for node in range(self.routes.outside):
            self.path.counts[node] = self.marks[node].start
            self.population += self.marks[node].start
            self.in_level += self.marks[node].start * self.marks[node].in_level
            self.until_empty += self.marks[node].start * self.marks[node].until_empty
        begin(&self.path)

    cdef inline void step(self) noexcept nogil:
        cdef Py_ssize_t outside = self.routes.outside
        cdef Hop hop
        cdef int shift
        if self.population:
            hop = draw_hop(&self.path, &self.stream)
            self.weight *= (self.tilts[hop.source] * self.path.tree[0].rate) / (
                self.tilts[hop.destination] * self.path.tree[0].shares.first
            )
            self.moves += 1
        else:  # An arrival to the empty network is not tilted.
            hop.source = outside
            hop.destination = draw_destination(
                self.untilted.slots + self.untilted.stations[outside].first,
                self.untilted.stations[outside].degree,
                &self.stream,
            )
        cdef int64_t admitted = make_hop(&self.path, hop)
        cdef const Mark *source = self.marks + hop.source
        cdef const Mark *destination = self.marks + hop.destination
        self.population += admitted * (hop.destination != outside) - (hop.source != outside)
        self.in_level += admitted * destination.in_level - source.in_level
        self.until_empty += admitted * destination.until_empty - source.until_empty
        if not 1e-100 < self.weight < 1e100:  # This leaves 200 decades of a double's range for the next move's ratio.
            self.weight = frexp(self.weight, &shift)
            self.exponent += shift

        if self.in_level >= self.level or self.path.counts[hop.destination] >= destination.level:
            record(&self.sums, self.weight, self.exponent)
        elif not ((self.until_empty == 0) & source.until_empty) and self.path.tree[0].rate > 0:
            return
        self.finished += 1
        self.under_way = False
