"""Walk a Jackson network backward in time from where it enters the overflow set. `methods/reversal/` explains why.

A walk x_0, ..., x_N estimates the ruin probability, that of emptying before it enters the set again, by

    h(x_0) + sum over n < N of w_n (E[h(x_{n+1}) | x_n] - h(x_n)) + w_N (outcome - h(x_N)).

The outcome is 1 if it empties or passes the horizon, and 0 if it enters the set. The weight w comes from Russian
roulette, and is 0 once the walk is killed. The control variate h approximates the ruin probability: any h gives the
same mean, and the exact one gives no variance.

Where it pays the network is uniformized, and the x_n are its states at the ticks. Only the moves that touch a watched
node can then change h or its expected change, so the others are made without a look at the estimator. Where those
walks are also short, a cycle is the mean of several from one entry, less a control variate for that entry.
"""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcpy

from rareq.engine.jackson.entry cimport EntryTransition, Entries, ControlRow, Span, draw_entry, open_entries
from rareq.engine.memory cimport address
from rareq.engine.jackson.sparse cimport (
    Cell, Hop, Path, Routes, Shares, begin, draw_hop, fill_outside, make_hop, open_routes
)
from rareq.engine.jackson.ticks cimport Clock, Clocks, Room, Tick, draw_clock, make_tick, open_clocks
from rareq.engine.stream cimport Stream, next_bits, open_stream
from rareq.engine.sums cimport Sums, accumulate, as_tally


cdef enum:
    # Each part of a step is done for all walks in turn, so that the processor can overlap them. The number is a rule of
    # thumb: one walk would wait on its own loads, and many would crowd each other's trees out of the cache.
    WALKS = 4
    # The ticks of a uniformized walk are made in batches, and those after its end are wasted. So batches start short,
    # double up to the usual length, and then grow by an eighth of the ticks so far.
    FIRST_BATCH = 4
    USUAL_BATCH = 24
    LONGEST_BATCH = 512  # Its notes still fit the nearest cache.


cdef enum ForwardMeasure:  # In the order of `reversal.ForwardMeasure`.
    NOTHING
    TIME
    LOSSES


cdef enum Stage:
    IDLE
    BACKWARD
    FORWARD


# Which clocks tick does not depend on the counts, so they are drawn ahead. Those after a run's end have had no say in
# it, and serve the next.
cdef struct Supply:
    Clocks clocks
    Clock drawn[LONGEST_BATCH]
    int64_t left  # The last so many are unused.


cdef inline const Clock *next_clock(const Supply *supply) noexcept nogil:
    return &supply.drawn[LONGEST_BATCH - supply.left]


# A uniformized move that the estimator must see. The counts lie apart, as GCC would store a pair slowly, as a vector.
cdef struct Note:
    int64_t at_source  # The counts are those before it.
    const Clock *clock  # In the supply.
    int64_t at_destination
    int32_t moves  # The batch's, up to and with this one.


cdef struct ReversedPath:
    Path path
    Supply *supply
    Stage stage
    Hop hop  # The move that is being made.
    const EntryTransition *transition
    int64_t *entry  # The counts that `draw_entry` gave, which leave out the entering customer.
    const ControlRow *control_variate
    const uint8_t *in_level  # For each node: 1 if it belongs to the target.
    int64_t held, level, population  # `held` is the target's count.
    double roulette_count
    double weight, time  # The time is a sum of mean holding times.
    double ruin_probability  # The estimator's sum so far.
    double measured  # The losses of the forward run so far.
    Shares crossing  # If it is uniformized: the rates at which customers leave and join the target ...
    int64_t ticks  # ... and those of this run so far.


@cython.final
cdef class Backward:
    """The `Loop` that runs `ReversalTables` whose `walk` is `PathTables`."""

    cdef Routes backward, forward
    cdef Supply backward_supply, forward_supply
    cdef Note notes[LONGEST_BATCH + 1]
    cdef uint8_t *watched  # For each node: 1 if it is the outside, or a reversed move from it leaves or joins ...
    cdef const Shares *watched_shares  # ... the target that has these shares.
    cdef int64_t *watched_nodes  # The same nodes as a list.
    cdef Py_ssize_t watched_count
    cdef Shares *server_crossing  # For each node: the rates at which one server does so.
    cdef Entries entries
    cdef ReversedPath outset  # The uniformized walk as it left its entry ...
    cdef int64_t repeats, repeats_left  # ... from which so many are made ...
    cdef double repeats_sum  # ... with these results so far.
    cdef double leaving_slope, mean_leaving
    cdef ReversedPath walks[WALKS]
    cdef Stream stream
    cdef Sums sums
    cdef const Span *targets  # Each one's rows in `control_variates`, from 0 to its level.
    cdef const ControlRow *control_variates
    cdef const Shares *shares  # (targets, nodes + 1): the shares of a node's rate that leave and join the target.
    cdef const uint8_t *in_level  # Likewise.
    cdef const double *loss_values
    cdef ForwardMeasure forward_measure
    cdef double horizon
    cdef int64_t cycles, started, finished, moves
    cdef object tables, memory

    def __init__(self, tables, seed, int64_t cycles):
        self.tables, self.cycles, self.stream = tables, cycles, open_stream(seed)
        self.forward_measure, self.horizon = tables.walk.forward_measure, tables.horizon
        self.backward, self.forward = open_routes(tables.walk.backward), open_routes(tables.walk.forward)
        self.backward_supply.clocks = open_clocks(tables.walk.backward_clocks)
        self.forward_supply.clocks = open_clocks(tables.walk.forward_clocks)
        self.targets = <const Span *>address(tables.targets)
        self.control_variates = <const ControlRow *>address(tables.control_variates)
        self.shares = <const Shares *>address(tables.walk.shares)
        self.in_level = <const uint8_t *>address(tables.walk.in_level)
        self.loss_values = <const double *>address(tables.walk.loss_values)
        self.entries, self.repeats = open_entries(tables), tables.walk.repeats
        self.leaving_slope, self.mean_leaving = tables.walk.leaving_slope, tables.walk.mean_leaving

        self.memory = []
        for k in range(WALKS):
            counts, tree = tables.walk.backward.new_path()
            self.memory.append((counts, tree, np.zeros_like(counts)))
            self.walks[k].path.counts = <int64_t *>address(counts)
            self.walks[k].path.tree = <Cell *>address(tree)
            self.walks[k].entry = <int64_t *>address(self.memory[k][2])
        size = len(counts)
        watched, watched_nodes, crossing = np.zeros(size, np.uint8), np.zeros(size, np.int64), np.zeros((size, 2))
        self.memory.append((watched, watched_nodes, crossing))
        self.server_crossing = <Shares *>address(crossing)
        self.watched, self.watched_nodes = <uint8_t *>address(watched), <int64_t *>address(watched_nodes)

    def advance(self, int64_t moves):
        with nogil:
            if self.backward_supply.clocks.slots:
                self.run_uniformized(moves)
            else:
                self.run_trees(moves)
        return self.finished == self.cycles

    def tally(self):
        return as_tally(&self.sums, self.cycles, self.moves)

    cdef void run_trees(self, int64_t moves) noexcept nogil:
        cdef Stream stream = self.stream  # A local copy can stay in registers.
        cdef ReversedPath *walk
        cdef Py_ssize_t k, node
        while moves > 0 and self.finished < self.cycles:
            for k in range(WALKS):
                if self.walks[k].stage != IDLE:
                    self.choose_move(&self.walks[k], &stream)
            for k in range(WALKS):
                walk = &self.walks[k]
                if walk.stage != IDLE:
                    self.count(walk, walk.hop, make_hop(&walk.path, walk.hop))
                    self.moves += 1
            for k in range(WALKS):
                walk = &self.walks[k]
                node = walk.hop.destination
                if walk.stage != IDLE and not self.goes_on(
                    walk, walk.path.counts[node] >= self.entries.node_levels[node], &stream
                ):
                    self.end_run(walk)
                if walk.stage == IDLE and self.started < self.cycles:
                    self.start(walk, &stream)
                    moves -= self.backward.outside
            moves -= WALKS
        self.stream = stream

    cdef void run_uniformized(self, int64_t moves) noexcept nogil:
        cdef ReversedPath *walk = &self.walks[0]
        cdef int64_t before
        while moves > 0 and self.finished < self.cycles:
            if walk.stage == IDLE:
                self.start(walk, &self.stream)
                self.outset, self.repeats_left, self.repeats_sum = walk[0], self.repeats, 0
                moves -= self.backward.outside
                continue
            before = self.moves
            if not self.follow_notes(walk, self.run_batch(walk)) and not self.repeat(walk):
                self.end_run(walk)
            moves -= self.moves - before + 1

    cdef inline void start(self, ReversedPath *walk, Stream *stream) noexcept nogil:
        cdef Py_ssize_t nodes = self.backward.outside
        self.started += 1
        walk.transition = draw_entry(&self.entries, walk.entry, nodes, stream)
        walk.control_variate = self.control_variates + self.targets[walk.transition.target].first
        walk.level = self.targets[walk.transition.target].length - 1
        walk.in_level = self.in_level + walk.transition.target * (nodes + 1)
        walk.path.shares = self.shares + walk.transition.target * (nodes + 1)
        self.set_out(walk, BACKWARD, walk.transition.source)
        walk.ruin_probability = walk.control_variate[walk.held].ruin_probability
        if walk.population == 0:
            walk.ruin_probability = 1
            self.end_run(walk)

    cdef inline bint repeat(self, ReversedPath *walk) noexcept nogil:
        """Walk again from the same entry, or give the walk the mean result of all and return False."""
        if walk.stage == FORWARD:
            return False
        self.repeats_sum += walk.ruin_probability
        self.repeats_left -= 1
        if not self.repeats_left:
            walk.ruin_probability = self.repeats_sum / <double>self.repeats
            walk.ruin_probability -= self.leaving_slope * (self.outset.crossing.first - self.mean_leaving)
            return False
        walk[0] = self.outset
        self.place_customers(walk, walk.transition.source)
        return True

    cdef inline void place_customers(self, ReversedPath *walk, Py_ssize_t holder) noexcept nogil:
        """Set the counts to the entry's, with the entering customer at `holder` unless that is outside or full."""
        cdef int64_t *counts = walk.path.counts
        memcpy(counts, walk.entry, self.backward.outside * sizeof(int64_t))
        counts[holder] += counts[holder] < walk.path.routes.stations[holder].capacity
        fill_outside(&walk.path)

    cdef inline void set_out(self, ReversedPath *walk, Stage stage, Py_ssize_t holder) noexcept nogil:
        """Begin a run from the entry."""
        cdef Py_ssize_t node
        cdef int64_t *counts = walk.path.counts
        cdef const Routes *routes = &self.backward if stage == BACKWARD else &self.forward
        cdef int64_t population = 0, held = 0
        walk.stage, walk.path.routes, walk.weight, walk.time = stage, routes, 1, 0
        self.place_customers(walk, holder)
        if self.entries.member_count == routes.outside and stage == BACKWARD:
            population = held = self.entries.shared
        else:
            for node in range(routes.outside):
                population += counts[node]
                held += counts[node] * walk.in_level[node]
        walk.population, walk.held, walk.roulette_count, walk.ticks = population, held, 0, 0
        if self.backward_supply.clocks.slots:
            walk.supply = &self.backward_supply if stage == BACKWARD else &self.forward_supply
            self.watch(walk)
        else:
            begin(&walk.path)

    cdef inline void watch(self, ReversedPath *walk) noexcept nogil:
        cdef const Shares *shares = walk.path.shares
        cdef Shares crossing = Shares(0, 0)
        cdef Py_ssize_t node, k, count = 0
        cdef double rate
        if shares != self.watched_shares:
            for node in range(self.backward.outside + 1):
                rate = self.backward.stations[node].rate
                self.server_crossing[node] = Shares(rate * shares[node].first, rate * shares[node].second)
                self.watched[node] = (shares[node].first + shares[node].second > 0) | (node == self.backward.outside)
                self.watched_nodes[count] = node
                count += self.watched[node]
            self.watched_shares, self.watched_count = shares, count
        for k in range(self.watched_count):
            node = self.watched_nodes[k]
            self.add_servers(&crossing, node, min(walk.path.counts[node], self.backward.stations[node].servers))
        walk.crossing = crossing

    cdef inline void add_servers(self, Shares *crossing, Py_ssize_t node, int64_t servers) noexcept nogil:
        crossing.first += self.server_crossing[node].first * <double>servers
        crossing.second += self.server_crossing[node].second * <double>servers

    cdef void draw_clocks(self, Supply *supply) noexcept nogil:
        cdef Clocks clocks = supply.clocks  # Local copies can stay in registers.
        cdef Stream stream = self.stream
        cdef Py_ssize_t k
        for k in range(LONGEST_BATCH):
            draw_clock(&clocks, &supply.drawn[k], &stream)
        self.stream, supply.left = stream, LONGEST_BATCH

    cdef Note *run_batch(self, ReversedPath *walk) noexcept nogil:
        """Make a batch of ticks without a branch. Return the last note, which holds only the batch's progress."""
        if not walk.supply.left:
            self.draw_clocks(walk.supply)
        cdef int64_t batch = min(FIRST_BATCH + walk.ticks, USUAL_BATCH + walk.ticks // 8, walk.supply.left)
        walk.ticks += batch
        if self.entries.member_count and walk.stage == BACKWARD:  # No node has a level of its own.
            return self.make_ticks(walk.supply, walk.path.counts, batch, False)
        return self.make_ticks(walk.supply, walk.path.counts, batch, True)

    cdef inline Note *make_ticks(self, Supply *supply, int64_t *counts, int64_t batch, bint may_fill) noexcept nogil:
        cdef Clocks clocks = supply.clocks
        cdef const Clock *drawn = next_clock(supply)
        cdef const uint8_t *watched = self.watched
        cdef Note *note = self.notes
        cdef int32_t moves = 0
        cdef Py_ssize_t k
        cdef Tick tick
        for k in range(batch):
            tick = make_tick(&clocks, &drawn[k], counts, may_fill)
            moves += <int32_t>tick.is_move
            note[0] = Note(tick.at_source, &drawn[k], tick.at_destination, moves)
            note += tick.is_move & (tick.is_full | watched[tick.source] | watched[tick.destination])
        note.clock, note.moves = &drawn[batch - 1], moves
        return note

    cdef bint follow_notes(self, ReversedPath *stored, const Note *last) noexcept nogil:
        """Bring the estimator up to the end of a batch. Return False, at that note, if the run ends."""
        cdef ReversedPath walk = stored[0]
        cdef const Note *note = self.notes
        cdef const Room *rooms = walk.supply.clocks.rooms
        cdef const Clock *passed = next_clock(walk.supply)
        cdef double interval = walk.supply.clocks.interval
        cdef bint is_full, going
        cdef Hop hop
        while True:
            self.wait(&walk, walk.crossing, <double>(note.clock + 1 - passed) * interval)
            passed = note.clock + 1
            if note == last:
                going = walk.time <= self.horizon or self.goes_on(&walk, False, &self.stream)
                break
            hop = Hop(note.clock.flow.source, note.clock.flow.destination)
            is_full = note.at_destination >= rooms[hop.destination].capacity
            self.count(&walk, hop, not is_full or walk.stage == BACKWARD)
            self.add_servers(&walk.crossing, hop.source, -<int64_t>(note.at_source <= rooms[hop.source].servers))
            self.add_servers(&walk.crossing, hop.destination, note.at_destination < rooms[hop.destination].servers)
            going = self.goes_on(&walk, is_full, &self.stream)
            if not going:
                break
            note += 1
        self.moves += note.moves
        walk.supply.left -= passed - next_clock(walk.supply)
        stored[0] = walk
        return going

    cdef inline void choose_move(self, ReversedPath *walk, Stream *stream) noexcept nogil:
        self.wait(walk, walk.path.tree.shares, 1 / walk.path.tree.rate)
        walk.hop = draw_hop(&walk.path, stream)

    cdef inline void wait(self, ReversedPath *walk, Shares crossing, double time) noexcept nogil:
        """Add w (E[h(next) | x] - h(x)), given the rates at which customers leave and join the target."""
        cdef const ControlRow *row = walk.control_variate + walk.held
        if walk.stage == BACKWARD:
            walk.ruin_probability += walk.weight * time * (crossing.first * row.fall + crossing.second * row.rise)
        walk.time += time

    cdef inline void count(self, ReversedPath *walk, Hop hop, bint admitted) noexcept nogil:
        cdef Py_ssize_t outside = self.backward.outside
        walk.population += <int64_t>(hop.source == outside) - <int64_t>(hop.destination == outside)
        walk.held += walk.in_level[hop.destination] - walk.in_level[hop.source]
        if not admitted:
            walk.population -= 1
            walk.held -= walk.in_level[hop.destination]
            walk.measured += walk.weight * self.loss_values[hop.destination]

    cdef inline bint goes_on(self, ReversedPath *walk, bint is_at_own_level, Stream *stream) noexcept nogil:
        """Judge the move that has been made. A backward run that ends gets its last term."""
        cdef bint is_over = (walk.population == 0) | (walk.time > self.horizon)
        if walk.stage == FORWARD:
            return not is_over and (self.forward_measure == TIME or self.survives(walk, stream))
        cdef bint has_entered = is_at_own_level | (walk.held == walk.level)
        if has_entered | is_over:
            walk.ruin_probability += walk.weight * (1 - has_entered - walk.control_variate[walk.held].ruin_probability)
            return False
        return self.survives(walk, stream)

    cdef inline bint survives(self, ReversedPath *walk, Stream *stream) noexcept nogil:
        """Russian roulette: past a new threshold, the walk is killed with probability 1/2, or its weight doubles."""
        if walk.control_variate[walk.held].roulette_count <= walk.roulette_count:
            return True
        walk.roulette_count += 1
        walk.weight *= 2
        return next_bits(stream) >> 63

    cdef void end_run(self, ReversedPath *walk) noexcept nogil:
        if self.forward_measure == NOTHING:
            self.finish(walk, walk.ruin_probability)
            return
        if walk.stage == BACKWARD:
            self.set_out(walk, FORWARD, walk.transition.destination)
            walk.measured = self.loss_values[walk.transition.destination]
            if walk.population:
                return
        self.finish(walk, walk.ruin_probability * (walk.time if self.forward_measure == TIME else walk.measured))

    cdef inline void finish(self, ReversedPath *walk, double result) noexcept nogil:
        walk.stage = IDLE
        self.finished += 1
        self.sums.hits += result != 0
        accumulate(&self.sums, result)
