"""Walk a Jackson network backward in time from where it enters the overflow set. `methods/reversal/` explains why.

A walk x_0, ..., x_N estimates the ruin probability, that of emptying before it enters the set again, by

    h(x_0) + sum over n < N of w_n (E[h(x_{n+1}) | x_n] - h(x_n)) + w_N (outcome - h(x_N)).

The outcome is 1 if it empties or passes the horizon, and 0 if it enters the set. The weight w comes from Russian
roulette, and is 0 once the walk is killed. The control variate h approximates the ruin probability: any h gives the
same mean, and the exact one gives no variance.
"""

import numpy as np

cimport cython
from libc.stdint cimport int64_t

from rareq.engine.jackson.entry cimport EntryTransition, Entries, ControlRow, Span, draw_entry, open_entries
from rareq.engine.memory cimport address
from rareq.engine.jackson.sparse cimport Cell, Hop, Path, Routes, Shares, begin, draw_hop, make_hop, open_routes
from rareq.engine.stream cimport Stream, next_bits, open_stream
from rareq.engine.sums cimport Sums, accumulate, as_tally


cdef enum:
    # Each part of a step is done for all walks in turn, so that the processor can overlap them. The number is a rule of
    # thumb: one walk would wait on its own loads, and many would crowd each other's trees out of the cache.
    WALKS = 4


cdef enum ForwardMeasure:  # In the order of `reversal.ForwardMeasure`.
    NOTHING
    TIME
    LOSSES


cdef enum Stage:
    IDLE
    BACKWARD
    FORWARD


cdef struct ReversedPath:
    Path path
    Stage stage
    Hop hop  # The move that is being made ...
    bint admitted  # ... and whether its destination was below capacity.
    const EntryTransition *transition
    int64_t *entry  # The counts that `draw_entry` gave.
    const ControlRow *control_variate
    const int64_t *in_level  # For each node: 1 if it belongs to the target.
    int64_t held, level, population, roulette_count  # `held` is the target's count.
    double weight, time  # The time is a sum of mean holding times.
    double ruin_probability  # The estimator's sum so far.
    double measured  # What the forward run has measured so far.


@cython.final
cdef class Backward:
    """The `Loop` that runs `ReversalTables` whose `walk` is `PathTables`."""

    cdef Routes backward, forward
    cdef Entries entries
    cdef ReversedPath walks[WALKS]
    cdef Stream stream
    cdef Sums sums
    cdef const Span *targets  # Each one's rows in `control_variates`, from 0 to its level.
    cdef const ControlRow *control_variates
    cdef const Shares *shares  # (targets, nodes + 1): the shares of a node's rate that leave and join the target.
    cdef const int64_t *in_level  # Likewise.
    cdef const double *loss_values
    cdef ForwardMeasure forward_measure
    cdef double horizon
    cdef int64_t cycles, started, finished, moves
    cdef object tables, memory

    def __init__(self, tables, seed, int64_t cycles):
        self.tables, self.cycles, self.stream = tables, cycles, open_stream(seed)
        self.forward_measure, self.horizon = tables.walk.forward_measure, tables.horizon
        self.backward, self.forward = open_routes(tables.walk.backward), open_routes(tables.walk.forward)
        self.targets = <const Span *>address(tables.targets)
        self.control_variates = <const ControlRow *>address(tables.control_variates)
        self.shares = <const Shares *>address(tables.walk.shares)
        self.in_level = <const int64_t *>address(tables.walk.in_level)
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
        cdef ReversedPath *walk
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

    cdef inline void start(self, ReversedPath *walk, Stream *stream) noexcept nogil:
        cdef Py_ssize_t nodes = self.backward.outside
        self.started += 1
        walk.transition = draw_entry(&self.entries, walk.entry, nodes, stream)
        walk.control_variate = self.control_variates + self.targets[walk.transition.target].first
        walk.level = self.targets[walk.transition.target].length - 1
        walk.in_level = self.in_level + walk.transition.target * (nodes + 1)
        walk.path.shares = self.shares + walk.transition.target * (nodes + 1)
        self.set_out(walk, BACKWARD, &self.backward, walk.transition.source)
        walk.ruin_probability = walk.control_variate[walk.held].ruin_probability
        if walk.population == 0:
            walk.ruin_probability = 1
            self.turn_round(walk)

    cdef inline void set_out(
        self, ReversedPath *walk, Stage stage, const Routes *routes, Py_ssize_t holder
    ) noexcept nogil:
        """Begin a run from the entry, with the entering customer at `holder` unless that is outside or full."""
        cdef Py_ssize_t node
        cdef int64_t *counts = walk.path.counts
        walk.stage, walk.path.routes, walk.weight, walk.time = stage, routes, 1, 0
        walk.population = walk.held = walk.roulette_count = 0
        for node in range(routes.outside):
            counts[node] = min(walk.entry[node] + (node == holder), routes.stations[node].capacity)
            walk.population += counts[node]
            walk.held += counts[node] * walk.in_level[node]
        begin(&walk.path)

    cdef inline void choose_move(self, ReversedPath *walk, Stream *stream) noexcept nogil:
        cdef const Cell *total = walk.path.tree
        cdef const ControlRow *row = walk.control_variate + walk.held
        cdef double holding = 1 / total.rate
        if walk.stage == BACKWARD:
            # Add w (E[h(next) | x] - h(x)). The shares are the rates at which customers leave and join the target.
            walk.ruin_probability += (
                walk.weight * holding * (total.shares.first * row.fall + total.shares.second * row.rise)
            )
        walk.time += holding
        walk.hop = draw_hop(&walk.path, stream)

    cdef inline void make_move(self, ReversedPath *walk) noexcept nogil:
        cdef Py_ssize_t outside = self.backward.outside
        cdef Hop hop = walk.hop
        walk.admitted = make_hop(&walk.path, hop)
        walk.population += walk.admitted * (hop.destination != outside) - (hop.source != outside)
        walk.held += walk.admitted * walk.in_level[hop.destination] - walk.in_level[hop.source]
        self.moves += 1

    cdef inline void judge_backward(self, ReversedPath *walk, Stream *stream) noexcept nogil:
        cdef Py_ssize_t node = walk.hop.destination
        if (walk.held == walk.level) | (walk.path.counts[node] >= self.entries.node_levels[node]):
            walk.ruin_probability -= walk.weight * walk.control_variate[walk.held].ruin_probability
        elif (walk.population == 0) | (walk.time > self.horizon):
            walk.ruin_probability += walk.weight * (1 - walk.control_variate[walk.held].ruin_probability)
        elif self.survives(walk, stream):
            return
        self.turn_round(walk)

    cdef inline bint survives(self, ReversedPath *walk, Stream *stream) noexcept nogil:
        """Russian roulette: past a new threshold, the walk is killed with probability 1/2, or its weight doubles."""
        cdef int64_t due = walk.control_variate[walk.held].roulette_count > walk.roulette_count
        walk.roulette_count += due
        walk.weight *= <double>(1 + due)
        return not (due & <int64_t>(next_bits(stream) >> 63))

    cdef inline void turn_round(self, ReversedPath *walk) noexcept nogil:
        if self.forward_measure == NOTHING:
            self.finish(walk, walk.ruin_probability)
            return
        self.set_out(walk, FORWARD, &self.forward, walk.transition.destination)
        walk.measured = self.loss_values[walk.transition.destination]
        if walk.population == 0:
            self.finish(walk, walk.ruin_probability * walk.measured)

    cdef inline void judge_forward(self, ReversedPath *walk, Stream *stream) noexcept nogil:
        if self.forward_measure == TIME:
            walk.measured = walk.time
        elif not walk.admitted:
            walk.measured += walk.weight * self.loss_values[walk.hop.destination]
        if (
            walk.population == 0
            or walk.time > self.horizon
            or (self.forward_measure == LOSSES and not self.survives(walk, stream))
        ):
            self.finish(walk, walk.ruin_probability * walk.measured)

    cdef inline void finish(self, ReversedPath *walk, double result) noexcept nogil:
        walk.stage = IDLE
        self.finished += 1
        self.sums.hits += result != 0
        accumulate(&self.sums, result)
