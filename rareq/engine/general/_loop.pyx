"""Cycles of any model: plain ones, guided ones, and trunks that launch guided copies.

A guided path is looked at on a grid of times. There it takes up the tilt of its state, and is split or plays roulette
so that weight * h stays near 1, where h is its cell's guess at the reward to come.
"""

import numpy as np

from rareq.engine.aliases import packed_aliases
from rareq.engine.general.clocks import EDGES
from rareq.engine.general.guide import EDGE, EDGES_PER_CELL, SPARE_EDGES

from libc.math cimport INFINITY, M_LN2, exp, expm1, floor, log, sqrt
from libc.stdint cimport INT64_MAX, int64_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from rareq.engine.bins cimport Slot as Numbered, slot_of
from rareq.engine.cycle cimport Protocol, protocol_of
from rareq.engine.memory cimport address
from rareq.engine.stack cimport Buffer, Stack, peek, pop, push, reserve
from rareq.engine.stream cimport Stream, next_bits, open_stream, uniform
from rareq.engine.sums cimport Sums, as_tally, log_sum, record_log

include "../arrays.pxi"
include "draws.pxi"
include "state.pxi"
include "containers.pxi"
include "moves.pxi"
include "bursts.pxi"
include "guide.pxi"
include "reader.pxi"
include "windows.pxi"
include "ways.pxi"
include "copies.pxi"


cdef class GeneralLoop(Copies):
    """The `PathLoop` of `GeneralTables`.

    A pilot is given `room` for new cells, and drops what is left of a launch after `most_moves`. With `surveys`, the
    loop runs plainly whatever its guide.
    """

    cdef Sums sums
    cdef public double pause_at
    cdef double paused_at, gap
    cdef int64_t cycles, finished, truncated_cycles, launches
    cdef bint in_cycle, is_guided

    def __cinit__(self, tables, seed, int64_t cycles, *, traces=False, surveys=False, room=0, most_moves=2**62):
        self.arrays, self.cycles, self.traces, self.most_moves = [], cycles, traces, most_moves
        self.sim.stream, self.pause_at = open_stream(seed), INFINITY
        self.read_model(tables.layout, tables.regimes)
        if tables.guide is not None:
            self.read_guide(tables.guide, tables.regimes.clocks.cumulants)
            self.read_cells(tables.guide, room)
            self.read_ways(tables.guide, tables.glances)
            self.is_guided = not surveys
            self.launches, self.gap = tables.launches * tables.glances, tables.gap / tables.glances
            self.by_way = np.zeros((self.guide.way_count, 4))
        if not make_room(&self.sim, tables.layout.first_clocks):
            raise MemoryError

    def __dealloc__(self):
        free(self.sim.clock_buffer.data)
        free(self.sim.customer_buffer.data)
        free(self.sim.key_buffer.data)
        free(self.sim.tie_buffer.data)
        free(self.stack.frames.data)
        free(self.rows.data)
        free(self.kept.data)

    def advance(self, int64_t moves):
        cdef bint done = False
        with nogil:
            while moves > 0:
                if self.running:
                    if self.paused_at >= self.pause_at or (self.kept.used and self.sim.marks.role == TRUNK):
                        break
                    self.go(&moves)
                    continue
                if self.stack.frames.used:
                    moves -= self.sim.marks.clocks
                    self.resume()
                elif self.in_cycle:
                    self.finish_cycle()
                elif self.kept.used:
                    break
                elif self.finished < self.cycles:
                    moves -= self.sim.model.size // 4
                    self.begin_cycle()
                else:
                    done = True
                    break
                moves -= 1
        return done

    def tally(self):
        return as_tally(&self.sums, self.finished, self.sim.moves)._replace(truncated_cycles=self.truncated_cycles)

    def observed(self):
        cdef Marks *marks = &self.sim.marks
        counts = np.array(<int64_t[: self.sim.model.size]>self.sim.counts)
        return max(marks.origin + marks.now, self.paused_at), counts, marks.phase, marks.earned

    def features(self):
        cdef Features seen
        rows = []
        for way in range(self.guide.way_count):
            seen = features_of(&self.sim, &self.guide, self.guide.ways + <Py_ssize_t>way)
            rows.append((seen.raw, seen.progress, seen.rung))
        return np.array(rows)

    def launched(self):
        return np.array(self.by_way), self.looks, self.cuts, self.rate_sum

    def take_climb(self):
        if not self.kept.used or (self.in_cycle and not (self.running and self.sim.marks.role == TRUNK)):
            return None
        rows = np.frombuffer(self.kept.data[: self.kept.used]).reshape(-1, self.sim.model.size + 2)
        self.kept.used = 0
        return rows, self.log_launch

    cdef void begin_cycle(self) noexcept nogil:
        cdef Simulation *sim = &self.sim
        cdef Marks *marks = &sim.marks
        cdef Py_ssize_t node, size = sim.model.size
        memset(marks, 0, sizeof(Marks))
        memset(sim.counts, 0, size * sizeof(int64_t))
        memset(sim.lines, 0xFF, 2 * size * sizeof(Line))
        marks.free_customer = marks.oldest = marks.youngest = sim.own_node = NOBODY
        marks.phase, marks.launches = self.draw_phase(), self.launches if self.is_guided and self.launches else -1
        sim.counts[size] = OUTSIDERS
        rebuild_tournament(sim)
        enter_regime(sim)
        for node in range(size):
            self.fill(node)
            if sim.model.first_route[size + node + 1] > sim.model.first_route[size + node]:
                start_clock(sim, size + node, NOBODY)
        if sim.protocol.warm_up or not sim.protocol.stops_at_target:
            self.stagger()
        marks.in_target = marks.height >= sim.model.needed_height
        # The warm-up varies, so that a periodic path is not always caught in the same part of its period.
        marks.role, marks.until = WARMING, sim.protocol.warm_up * (0.75 + 0.5 * uniform(&sim.stream))
        self.log_result = self.log_launch = -INFINITY
        self.in_cycle, self.is_truncated, self.running = True, False, True

    cdef Py_ssize_t draw_phase(self) noexcept nogil:
        cdef Py_ssize_t k, phase = self.first_phase
        cdef double point = uniform(&self.sim.stream) if self.phase_chances else -1
        for k in range(self.sim.model.phases):
            if point >= 0 and self.phase_chances[k]:
                phase, point = k, point - self.phase_chances[k]
        return phase

    cdef void fill(self, Py_ssize_t place) noexcept nogil:
        """Put a node's first customers in place. Those who only add to a count come all at once."""
        cdef Simulation *sim = &self.sim
        cdef const Node *node = sim.model.nodes + place
        cdef int64_t singly = node.start if node.is_tracked else min(node.start, node.servers * node.is_clocked)
        for _ in range(singly):
            join(sim, place, NOBODY)
        sim.counts[place], sim.counts[sim.model.size] = node.start, sim.counts[sim.model.size] - node.start
        sim.marks.until_empty += (node.start - singly) * node.until_empty
        sim.marks.height += <int64_t>(
            min(max(<uint64_t>node.start, node.floor) - node.floor, node.span)
            - min(max(<uint64_t>singly, node.floor) - node.floor, node.span)
        )

    cdef void stagger(self) noexcept nogil:
        """In a long run, the servers of a node are not in step."""
        cdef Clock *clock
        cdef double age
        cdef Py_ssize_t k
        for k in range(self.sim.marks.clocks):
            clock = self.sim.clocks + k
            if NOBODY < clock.source < self.sim.model.size and self.sim.model.nodes[clock.source].servers > 1:
                if self.sim.regime.laws[clock.source].kind != EXPONENTIAL:
                    age = clock.due * uniform(&self.sim.stream)
                    clock.due, clock.began = clock.due - age, -age
        rebuild_tournament(&self.sim)

    cdef void finish_cycle(self) noexcept nogil:
        self.close_launch()
        record_log(&self.sums, self.log_result)
        self.finished += 1
        self.truncated_cycles += self.is_truncated
        self.in_cycle = False

    cdef void go(self, int64_t *budget) noexcept nogil:
        """Run the path until something needs a decision, and make that."""
        cdef Marks *marks = &self.sim.marks
        cdef bint singly = marks.role == OPENING or (self.traces and marks.role == GUIDED)
        cdef int64_t one = 1, moves = self.sim.moves
        cdef bint pauses = marks.role == PLAIN and self.pause_at < INFINITY
        if pauses:
            marks.until = max(self.pause_at - marks.origin, marks.now)
        budget[0] -= singly
        cdef Outcome outcome = run(&self.sim, &one if singly else budget)
        cdef bint is_traced = marks.role == GUIDED or (marks.role == OPENING and outcome == ENTERED)
        if self.traces and is_traced and self.sim.moves > moves and not self.note_row():
            outcome = OUT_OF_MEMORY
        if outcome == DUE and pauses:
            self.paused_at = self.pause_at
        elif outcome == DUE:
            budget[0] -= 2 + (self.sim.model.size + marks.clocks) // 16
            self.running = self.on_time()
        elif outcome == ENTERED:
            self.running = marks.role < PLAIN or self.enter()
        elif outcome != PAUSED:
            self.is_truncated |= outcome == OUT_OF_MEMORY
            self.running = marks.role >= PLAIN and self.end_path()
        if self.running and marks.role == OPENING and self.sim.counts[self.sim.model.size] < OUTSIDERS:
            self.running = self.launch()

    cdef bint on_time(self) noexcept nogil:
        """Act on a time that was set, and return whether the path goes on."""
        cdef Marks *marks = &self.sim.marks
        if marks.role == WARMING:
            return self.open()
        if marks.role == TRUNK:
            marks.launches -= 1
            marks.until = marks.now + self.gap * (0.5 + uniform(&self.sim.stream))
            return marks.launches >= 0 and self.launch()
        if marks.role == GUIDED and not marks.is_last:
            return self.look()
        earn(&self.sim, self.sim.protocol.on_return)
        return self.end_path()

    cdef bint open(self) noexcept nogil:
        """End the warm-up."""
        cdef Marks *marks = &self.sim.marks
        marks.earned, marks.last_exit, marks.settled_at = 0, -INFINITY, marks.origin + marks.now
        marks.end, marks.until = marks.settled_at + self.sim.protocol.duration, marks.now + self.sim.protocol.duration
        if marks.launches > 0:
            marks.role, marks.until = TRUNK, marks.now
            return True
        marks.role = PLAIN
        if marks.in_target and self.sim.protocol.stops_at_target:
            return self.enter()
        if self.is_guided:  # The wait for a busy cycle's first customer needs no guide.
            marks.role = OPENING
            return marks.end == INFINITY or self.launch()
        return True
