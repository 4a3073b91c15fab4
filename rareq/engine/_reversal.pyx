"""Walk a Jackson network backward in time from where it enters the overflow set. `methods/reversal.py` explains."""

import numpy as np

cimport cython
from libc.stdint cimport int64_t

from rareq.engine.entry cimport Door, Entries, Rung, Span, draw_entry, open_entries
from rareq.engine.memory cimport address
from rareq.engine.sparse cimport Cell, Hop, Path, Routes, Shares, begin, draw_hop, make_hop, open_routes
from rareq.engine.stream cimport Stream, next_bits, open_stream
from rareq.engine.sums cimport Sums, accumulate, as_tally


cdef enum:
    WALKS = 4  # Each part of a step is done for all of them in turn, so that the processor can overlap them.


cdef enum Sequel:  # In the order of `reversal.Sequel`.
    NOTHING
    TIME
    LOSSES


cdef enum Stage:
    IDLE
    BACKWARD
    FORWARD


cdef struct Walk:
    Path path
    Stage stage
    Hop hop  # The move that is being made ...
    bint admitted  # ... and whether its customer found room.
    const Door *door
    int64_t *entry  # The counts that `draw_entry` gave.
    const Rung *ladder
    const int64_t *counted  # For each node: 1 if it belongs to the target.
    int64_t held, level, population, coins
    double weight, time
    double escape  # The estimate so far of the chance of emptying before the set is entered again.
    double measured  # What the forward run has measured so far.


@cython.final
cdef class Backward:
    """The `Loop` that runs `ReversalTables` whose `walk` is `PathTables`."""

    cdef Routes backward, forward
    cdef Entries entries
    cdef Walk walks[WALKS]
    cdef Stream stream
    cdef Sums sums
    cdef const Span *targets  # Each one's rungs in `ladders`, from 0 to its level.
    cdef const Rung *ladders
    cdef const Shares *shares  # (targets, nodes + 1): the shares of a node's rate that leave and join the target.
    cdef const int64_t *counted  # Likewise.
    cdef const double *loss_values
    cdef Sequel sequel
    cdef double horizon
    cdef int64_t cycles, started, finished, moves
    cdef object tables, memory

    def __init__(self, tables, seed, int64_t cycles):
        self.tables, self.cycles, self.stream = tables, cycles, open_stream(seed)
        self.sequel, self.horizon = tables.walk.sequel, tables.horizon
        self.backward, self.forward = open_routes(tables.walk.backward), open_routes(tables.walk.forward)
        self.targets = <const Span *>address(tables.targets)
        self.ladders = <const Rung *>address(tables.ladders)
        self.shares = <const Shares *>address(tables.walk.shares)
        self.counted = <const int64_t *>address(tables.walk.counted)
        self.loss_values = <const double *>address(tables.walk.loss_values)
        self.entries = open_entries(tables)

        self.memory = []
        for k in range(WALKS):
            counts, tree = tables.walk.backward.new_path()
            self.memory.append((counts, tree, np.zeros_like(counts)))
            self.walks[k].path.counts = <int64_t *>address(counts)
            self.walks[k].path.tree = <Cell *>address(tree)
            self.walks[k].entry = <int64_t *>address(self.memory[k][2])

    def advance(self, int64_t moves):
        cdef Stream stream = self.stream  # A local copy can stay in registers.
        cdef Walk *walk
        cdef Py_ssize_t k
        with nogil:
            while moves > 0 and self.finished < self.cycles:
                for k in range(WALKS):
                    if self.walks[k].stage != IDLE:
                        self.choose_move(&self.walks[k], &stream)
                for k in range(WALKS):
                    if self.walks[k].stage != IDLE:
                        self.make_move(&self.walks[k])
                for k in range(WALKS):
                    walk = &self.walks[k]
                    if walk.stage == BACKWARD:
                        self.judge_backward(walk, &stream)
                    elif walk.stage == FORWARD:
                        self.judge_forward(walk, &stream)
                    if walk.stage == IDLE and self.started < self.cycles:
                        self.start(walk, &stream)
                        moves -= self.backward.outside
                moves -= WALKS
        self.stream = stream
        return self.finished == self.cycles

    def tally(self):
        return as_tally(&self.sums, self.cycles, self.moves)

    cdef inline void start(self, Walk *walk, Stream *stream) noexcept nogil:
        cdef Py_ssize_t nodes = self.backward.outside
        self.started += 1
        walk.door = draw_entry(&self.entries, walk.entry, nodes, stream)
        walk.ladder = self.ladders + self.targets[walk.door.target].first
        walk.level = self.targets[walk.door.target].length - 1
        walk.counted = self.counted + walk.door.target * (nodes + 1)
        walk.path.shares = self.shares + walk.door.target * (nodes + 1)
        self.set_out(walk, BACKWARD, &self.backward, walk.door.source)
        walk.escape = walk.ladder[walk.held].escape
        if walk.population == 0:
            walk.escape = 1
            self.turn_round(walk)

    cdef inline void set_out(self, Walk *walk, Stage stage, const Routes *routes, Py_ssize_t holder) noexcept nogil:
        """Begin a run from the entry, with the entering customer at `holder` unless that is outside or full."""
        cdef Py_ssize_t node
        cdef int64_t *counts = walk.path.counts
        walk.stage, walk.path.routes, walk.weight, walk.time = stage, routes, 1, 0
        walk.population = walk.held = walk.coins = 0
        for node in range(routes.outside):
            counts[node] = min(walk.entry[node] + (node == holder), routes.stations[node].room)
            walk.population += counts[node]
            walk.held += counts[node] * walk.counted[node]
        begin(&walk.path)

    cdef inline void choose_move(self, Walk *walk, Stream *stream) noexcept nogil:
        cdef const Cell *total = walk.path.tree
        cdef const Rung *rung = walk.ladder + walk.held
        cdef double holding = 1 / total.rate
        if walk.stage == BACKWARD:
            # The control variate: add what the guess is expected to gain in this step, not what it does gain.
            walk.escape += walk.weight * holding * (total.shares.first * rung.fall + total.shares.second * rung.rise)
        walk.time += holding
        walk.hop = draw_hop(&walk.path, stream)

    cdef inline void make_move(self, Walk *walk) noexcept nogil:
        cdef Py_ssize_t outside = self.backward.outside
        cdef Hop hop = walk.hop
        walk.admitted = make_hop(&walk.path, hop)
        walk.population += walk.admitted * (hop.destination != outside) - (hop.source != outside)
        walk.held += walk.admitted * walk.counted[hop.destination] - walk.counted[hop.source]
        self.moves += 1

    cdef inline void judge_backward(self, Walk *walk, Stream *stream) noexcept nogil:
        cdef Py_ssize_t node = walk.hop.destination
        if (walk.held == walk.level) | (walk.path.counts[node] >= self.entries.limits[node]):
            walk.escape -= walk.weight * walk.ladder[walk.held].escape
        elif (walk.population == 0) | (walk.time > self.horizon):
            walk.escape += walk.weight * (1 - walk.ladder[walk.held].escape)
        elif self.survives(walk, stream):
            return
        self.turn_round(walk)

    cdef inline bint survives(self, Walk *walk, Stream *stream) noexcept nogil:
        """Toss a coin if the walk is farther from the level than it has paid for: it ends, or its weight doubles."""
        cdef int64_t due = walk.ladder[walk.held].coins > walk.coins
        walk.coins += due
        walk.weight *= <double>(1 + due)
        return not (due & <int64_t>(next_bits(stream) >> 63))

    cdef inline void turn_round(self, Walk *walk) noexcept nogil:
        if self.sequel == NOTHING:
            self.finish(walk, walk.escape)
            return
        self.set_out(walk, FORWARD, &self.forward, walk.door.destination)
        walk.measured = self.loss_values[walk.door.destination]
        if walk.population == 0:
            self.finish(walk, walk.escape * walk.measured)

    cdef inline void judge_forward(self, Walk *walk, Stream *stream) noexcept nogil:
        if self.sequel == TIME:
            walk.measured = walk.time
        elif not walk.admitted:
            walk.measured += walk.weight * self.loss_values[walk.hop.destination]
        if walk.population == 0 or walk.time > self.horizon or (self.sequel == LOSSES and not self.survives(walk, stream)):
            self.finish(walk, walk.escape * walk.measured)

    cdef inline void finish(self, Walk *walk, double result) noexcept nogil:
        walk.stage = IDLE
        self.finished += 1
        self.sums.hits += result != 0
        accumulate(&self.sums, result)
