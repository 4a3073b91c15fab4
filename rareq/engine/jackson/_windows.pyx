"""Count a Jackson network's losses over a window of arrivals, after a warm-up."""

cimport cython
from libc.stdint cimport int64_t

from rareq.engine.memory cimport address
from rareq.engine.jackson.sparse cimport Cell, Hop, Path, Routes, Shares, begin, draw_hop, make_hop, open_routes
from rareq.engine.stream cimport Stream, open_stream
from rareq.engine.sums cimport Sums, as_tally, record


@cython.final
cdef class Windows:
    """The `Loop` that runs `WindowTables`. A cycle's result is its losses for each arrival of its window."""

    cdef Routes routes
    cdef Path path
    cdef Stream stream
    cdef Sums sums
    cdef const int64_t *start
    cdef const int64_t *lossy
    cdef int64_t warm_up, window, cycles, finished, moves, arrivals, losses
    cdef object tables, counts, tree

    def __init__(self, tables, seed, int64_t cycles):
        self.tables, self.cycles, self.stream = tables, cycles, open_stream(seed)
        self.routes, self.warm_up, self.window = open_routes(tables.routes), tables.warm_up, tables.window
        self.start, self.lossy = <const int64_t *>address(tables.start), <const int64_t *>address(tables.lossy)
        self.counts, self.tree = tables.routes.new_path()
        self.path.routes, self.path.shares = &self.routes, <const Shares *>address(tables.shares)
        self.path.counts, self.path.tree = <int64_t *>address(self.counts), <Cell *>address(self.tree)
        self.restart()

    def advance(self, int64_t moves):
        cdef Hop hop
        with nogil:
            while moves > 0 and self.finished < self.cycles:
                hop = draw_hop(&self.path, &self.stream)
                self.arrivals += hop.source == self.routes.outside
                if self.arrivals > self.warm_up + self.window:
                    record(&self.sums, <double>self.losses / self.window, 0)
                    self.finished += 1
                    self.restart()
                elif not make_hop(&self.path, hop) and self.arrivals > self.warm_up:
                    self.losses += self.lossy[hop.destination]
                self.moves += 1
                moves -= 1
        return self.finished == self.cycles

    def tally(self):
        return as_tally(&self.sums, self.cycles, self.moves)

    cdef void restart(self) noexcept nogil:
        cdef Py_ssize_t node
        for node in range(self.routes.outside):
            self.path.counts[node] = self.start[node]
        begin(&self.path)
        self.arrivals = self.losses = 0
