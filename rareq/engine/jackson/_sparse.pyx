"""A fixed tilt, or none, on a Jackson network that is too large for the lanes.

The rate from i to j is multiplied by z_j / z_i, with the factors z in `tilts`. That move's likelihood ratio is then
(z_i / z_j) * (tilted total rate) / (the model's total rate).
"""

from libc.math cimport frexp
from libc.stdint cimport int64_t

from rareq.engine.memory cimport address
from rareq.engine.jackson.sparse cimport Cell, Hop, Path, Routes, Shares, begin, draw_hop, make_hop, open_routes
from rareq.engine.slot cimport draw_destination
from rareq.engine.stream cimport Stream, open_stream
from rareq.engine.sums cimport Sums, as_tally, record


cdef struct Mark:  # A row of `SparseTables.marks`: a node's part in the start, the overflow set and the cycle's end.
    int64_t start, in_level, level, until_empty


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
