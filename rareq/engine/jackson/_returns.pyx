"""Walk a Jackson network backward from an entry to the overflow set, until it is in the set again or a time T is up.

With R the time of that return, a walk estimates E[min(R, T)] / T by 1 - w max(0, 1 - R / T). The weight w comes from
the Russian roulette of `_reversal.pyx`. Holding times are drawn, as min(R, T) is not linear in them.
"""

cimport cython
from libc.math cimport log
from libc.stdint cimport int64_t, uint8_t

from rareq.engine.jackson.entry cimport ControlRow, Entries, EntryTransition, Span, draw_entry, open_entries
from rareq.engine.jackson.sparse cimport Cell, Hop, Path, Routes, Shares, begin, draw_hop, make_hop, open_routes
from rareq.engine.memory cimport address
from rareq.engine.stream cimport Stream, open_stream, uniform
from rareq.engine.sums cimport Sums, accumulate, as_tally


@cython.final
cdef class Returns:
    """The `Loop` that runs `ReversalTables` whose `walk` is `PathTables`, and whose `horizon` is T."""

    cdef Routes routes
    cdef Entries entries
    cdef Path path
    cdef Stream stream
    cdef Sums sums
    cdef const Span *targets
    cdef const ControlRow *all_rows
    cdef const uint8_t *all_members  # (targets, nodes + 1)
    cdef const ControlRow *rows  # These two are the present walk's target's.
    cdef const uint8_t *members
    cdef int64_t cycles, finished, moves, held, level, roulette_count
    cdef double horizon, time, weight
    cdef bint walking
    cdef object tables, memory

    def __init__(self, tables, seed, int64_t cycles):
        self.tables, self.cycles, self.stream, self.horizon = tables, cycles, open_stream(seed), tables.horizon
        self.routes, self.entries = open_routes(tables.walk.backward), open_entries(tables)
        self.targets = <const Span *>address(tables.targets)
        self.all_rows = <const ControlRow *>address(tables.control_variates)
        self.all_members = <const uint8_t *>address(tables.walk.in_level)
        self.memory = counts, tree = tables.walk.backward.new_path()
        self.path.routes, self.path.shares = &self.routes, <const Shares *>address(tables.walk.shares)
        self.path.counts, self.path.tree = <int64_t *>address(counts), <Cell *>address(tree)

    def advance(self, int64_t moves):
        with nogil:
            while moves > 0 and self.finished < self.cycles:
                if not self.walking:
                    self.start()
                    moves -= self.routes.outside
                self.step()
                moves -= 1
        return self.finished == self.cycles

    def tally(self):
        return as_tally(&self.sums, self.finished, self.moves)

    cdef void start(self) noexcept nogil:
        cdef Py_ssize_t node, nodes = self.routes.outside
        cdef const EntryTransition *transition = draw_entry(&self.entries, self.path.counts, nodes, &self.stream)
        self.rows = self.all_rows + self.targets[transition.target].first
        self.level = self.targets[transition.target].length - 1
        self.members = self.all_members + transition.target * (nodes + 1)
        self.path.counts[transition.source] += 1
        self.walking, self.time, self.weight, self.held, self.roulette_count = True, 0, 1, 0, 0
        for node in range(nodes):
            self.held += self.path.counts[node] * self.members[node]
        begin(&self.path)

    cdef inline void step(self) noexcept nogil:
        self.moves += 1
        self.time -= log(uniform(&self.stream)) / self.path.tree[0].rate
        if self.time >= self.horizon:
            self.finish(1)
            return
        cdef Hop hop = draw_hop(&self.path, &self.stream)
        make_hop(&self.path, hop)
        self.held += self.members[hop.destination] - self.members[hop.source]
        if self.held == self.level or self.path.counts[hop.destination] >= self.entries.node_levels[hop.destination]:
            self.finish(1 - self.weight + self.weight * self.time / self.horizon)
        elif self.rows[self.held].roulette_count > self.roulette_count:
            self.roulette_count += 1
            self.weight *= 2
            if uniform(&self.stream) < 0.5:
                self.finish(1)

    cdef inline void finish(self, double result) noexcept nogil:
        self.walking = False
        self.finished += 1
        self.sums.hits += 1
        accumulate(&self.sums, result)
