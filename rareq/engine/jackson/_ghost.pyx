"""Follow one extra customer through a Jackson network with capacities, until it leaves or a loss cancels it.

The ghost is counted at its node, but is served only when nobody else there waits. So the others move as they would
without it, until somebody is turned away at the ghost's node. From then on the paths with and without it are the same.
"""

import numpy as np

from libc.math cimport fabs, log1p
from libc.stdint cimport int64_t

from rareq.engine.memory cimport address
from rareq.engine.jackson.sparse cimport (
    Cell, Hop, Path, Routes, Shares, Station, begin, draw_hop, fill_outside, make_hop, open_routes
)
from rareq.engine.slot cimport Slot, draw_destination
from rareq.engine.jackson.ticks cimport Clock, Clocks, Tick, draw_clock, make_tick, open_clocks
from rareq.engine.stream cimport Stream, open_stream, uniform
from rareq.engine.sums cimport Sums, as_tally, record


cdef struct Law:  # A row of `GhostTables.laws`: the stationary count of a node by itself.
    int64_t first, degree  # Its slots in `heads`. The outcome `tail_start` stands for all counts from there on.
    int64_t tail_start
    double tail_length, log_ratio  # The number of those counts, and the log ratio of one's chance to the last one's.
    double tail_mass  # 1 - exp(-tail_length * |log_ratio|).


cdef inline int64_t draw_count(const Law *law, const Slot *heads, Stream *stream) noexcept nogil:
    """Draw a count: from the alias table, and within the geometric tail by inversion from its heavier end."""
    cdef int64_t count = draw_destination(heads + law.first, law.degree, stream)
    if count < law.tail_start:
        return count
    cdef double point = uniform(stream)
    point = -log1p(-point * law.tail_mass) / fabs(law.log_ratio) if law.log_ratio else point * law.tail_length
    cdef int64_t steps = <int64_t>min(point, law.tail_length - 1)
    return count + (<int64_t>law.tail_length - 1 - steps if law.log_ratio > 0 else steps)


cdef class GhostLoop:
    """The `Loop` that runs `GhostTables`. A cycle's result is `share`, less 1 if its ghost is lost at a wanted node."""

    cdef Routes routes, steered
    cdef Clocks clocks
    cdef Path path
    cdef Stream stream
    cdef Sums sums
    cdef const Law *laws
    cdef const Slot *heads
    cdef const Slot *origins
    cdef const int64_t *wanted
    cdef int64_t origin_count, cycles, finished, moves
    cdef Py_ssize_t ghost  # Its node; the outside between cycles.
    cdef bint is_steered  # It has yet to meet a wanted node.
    cdef double share
    cdef object tables, counts, tree, no_shares

    def __init__(self, tables, seed, int64_t cycles):
        self.tables, self.cycles, self.share = tables, cycles, tables.share
        self.routes, self.steered = open_routes(tables.routes), open_routes(tables.steered)
        self.stream = open_stream(seed)
        self.laws, self.heads = <const Law *>address(tables.laws), <const Slot *>address(tables.heads)
        self.origins, self.origin_count = <const Slot *>address(tables.origins), len(tables.origins)
        self.clocks = open_clocks(tables.clocks)
        self.wanted = <const int64_t *>address(tables.wanted)
        self.counts, self.tree = tables.routes.new_path()
        self.no_shares = np.zeros((len(self.counts), 2))
        self.path = Path(
            &self.routes,
            <const Shares *>address(self.no_shares),
            <int64_t *>address(self.counts),
            <Cell *>address(self.tree),
        )
        fill_outside(&self.path)
        self.ghost = self.routes.outside

    def advance(self, int64_t moves):
        cdef int64_t end = self.moves + moves
        with nogil:
            while self.moves < end and self.finished < self.cycles:
                if self.ghost == self.routes.outside:
                    self.restart()
                elif self.clocks.slots:
                    self.run_uniformized(end)
                else:
                    self.step()
        return self.finished == self.cycles

    def tally(self):
        return as_tally(&self.sums, self.cycles, self.moves)

    cdef inline void restart(self) noexcept nogil:
        """Send a ghost on from a full node, with the others in their stationary laws. A draw counts as a move."""
        cdef Py_ssize_t node, origin = draw_destination(self.origins, self.origin_count, &self.stream)
        cdef const Station *stations = self.routes.stations
        self.moves += 1
        if origin == self.routes.outside:
            self.finish(False)
            return
        self.steer(origin)
        for node in range(self.routes.outside):
            self.path.counts[node] = draw_count(self.laws + node, self.heads, &self.stream)
        self.moves += self.routes.outside
        self.path.counts[origin] = stations[origin].capacity
        if self.path.counts[self.ghost] >= stations[self.ghost].capacity:
            self.finish(True)
            return
        self.path.counts[self.ghost] += 1
        if not self.clocks.slots:
            begin(&self.path)

    cdef inline void steer(self, Py_ssize_t source) noexcept nogil:
        cdef const Station *station = self.steered.stations + source
        self.ghost = draw_destination(self.steered.slots + station.first, station.degree, &self.stream)
        # A node has no steered route only where its chances underflow.
        self.is_steered = self.wanted[self.ghost] == 0 and self.steered.stations[self.ghost].degree > 0

    cdef inline void run_uniformized(self, int64_t end) noexcept nogil:
        """Move until the ghost may have been served, or somebody is turned away at its node."""
        cdef Clocks clocks = self.clocks  # Local copies can stay in registers.
        cdef Stream stream = self.stream
        cdef int64_t *counts = self.path.counts
        cdef int64_t left = end - self.moves, servers = clocks.rooms[self.ghost].servers, matters
        cdef Py_ssize_t ghost = self.ghost
        cdef Clock clock
        cdef Tick tick
        while True:
            draw_clock(&clocks, &clock, &stream)
            tick = make_tick(&clocks, &clock, counts, True)
            left -= tick.is_move
            matters = tick.is_move & (
                (<int64_t>(tick.source == ghost) & <int64_t>(tick.at_source <= servers))
                | (<int64_t>(tick.destination == ghost) & tick.is_full)
            )
            if left * (1 - matters) == 0:  # One branch, which is seldom taken.
                break
        self.stream, self.moves = stream, end - left
        if matters:
            self.follow(Hop(tick.source, tick.destination), not tick.is_full)

    cdef inline void step(self) noexcept nogil:
        cdef Hop hop = draw_hop(&self.path, &self.stream)
        self.moves += 1
        self.follow(hop, make_hop(&self.path, hop))

    cdef inline void follow(self, Hop hop, bint admitted) noexcept nogil:
        """Find what a move that has been made did to the ghost."""
        cdef int64_t held = self.path.counts[hop.source] + 1
        if hop.source == self.ghost and held <= self.routes.stations[hop.source].servers:
            if uniform(&self.stream) * <double>held < 1:  # All were in service, the ghost among them.
                self.ghost = hop.destination
                if self.is_steered:
                    self.steer(hop.source)
                if self.ghost != hop.destination:  # Take it from where the move left it to where it was steered.
                    hop = Hop(hop.destination if admitted else self.routes.outside, self.ghost)
                    admitted = make_hop(&self.path, hop)
        if hop.destination == self.ghost and (not admitted or self.ghost == self.routes.outside):
            self.finish(not admitted)

    cdef inline void finish(self, bint is_lost) noexcept nogil:
        record(&self.sums, self.share - <double>(is_lost * self.wanted[self.ghost]), 0)
        self.finished += 1
        self.ghost = self.routes.outside
