"""Cycles of a Markov model under an importance function g, which may tilt the moves, split the paths, both, or neither.

A weight window keeps weight * g near its value at the start: above it a path goes on as several lighter copies, and
below it plays Russian roulette. The weight is the likelihood ratio of what was drawn, so the result is unbiased for
any g. The window is looked at between bursts of moves. A cycle is an attempt to overflow, so holding times are drawn
only if it has a time limit.
"""

cimport cython
from libc.math cimport INFINITY, fabs, frexp, ldexp, log, sqrt
from libc.stdint cimport int16_t, int64_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from rareq.engine.markov.rules cimport Condition, Outcome, Thresholds, share_arrivals, value_of
from rareq.engine.memory cimport address
from rareq.engine.slot cimport Slot
from rareq.engine.stack cimport Change, Frame, Stack, Trace, frame_below, keep, note, pop, push, taken
from rareq.engine.stream cimport Stream, next_bits, open_stream, uniform
from rareq.engine.sums cimport Sums, as_tally, record

import numpy as np

from rareq.engine.markov.sprints import Classes

include "../arrays.pxi"
include "state.pxi"
include "stepper.pxi"
include "sprinter.pxi"

cdef double LOW = 0.5, HIGH = 2  # The narrowest window in which a split leaves its copies inside.
cdef double MOST_CORRECTION = 1e200  # Keeps weight * g * correction finite at a threshold that no path has reached.
cdef double DEFENSIVE = 0.05  # The first phase keeps this share of its own law, so that its weight is at most 20.


cdef inline double rough_log2(double value) noexcept nogil:
    """Return a logarithm that is exact at the powers of 2, and linear between them."""
    cdef int64_t bits
    memcpy(&bits, &value, sizeof(bits))
    return bits * 2.0 ** -52 - 1023


@cython.final
cdef class MarkovLoop(Sprinter):
    """The `PathLoop` of `MarkovTables`.

    One that `learns` sets each threshold's correction so that about one path a cycle gets there, as in Grassberger's
    (1997) pruning and enrichment.
    """

    cdef Marks first
    cdef Counts starts, level_nodes
    cdef Table first_shares, start_chances, phase_chances, phase_weights, fills, level_corrections
    cdef double *first_passages
    cdef double per_bit, per_level, offset, per_customer, unit, duration
    cdef Py_ssize_t start_count, level_node_count
    cdef int64_t last_threshold
    cdef int64_t few_until_empty  # With no more customers at the `until_empty` nodes, a path may fail in one move.
    cdef bint learns, traces, draws_phase, at_arrival, opens, is_timed, fills_nodes, has_bursts

    cdef int64_t cycles, started, made, truncated_cycles
    cdef bint walking, in_cycle, is_truncated

    # How the next move is made. All this holds until a move comes to a `review`.
    cdef Py_ssize_t barred  # The rule that it may not be, or -1.
    cdef bint tilts, takes_care, is_opening, is_sprint
    cdef int64_t phase_before
    cdef int64_t longest_burst

    cdef Sums sums, result  # Over the cycles, and over the paths of the current one.
    cdef Stack stack
    cdef Trace trace

    def __init__(self, tables, seed, cycles, *, learns=False, traces=False):
        Sprinter.__init__(self, tables, seed)
        cycle, importance = tables.cycle, tables.importance
        self.cycles, self.learns, self.traces, self.duration = cycles, learns, traces, cycle.duration
        self.is_timed = self.duration < INFINITY
        self.opens = cycle.until_empty.any() and not cycle.start.any()
        self.few_until_empty = self.reach if cycle.until_empty.any() else -1
        self.high_level = <int64_t>min(self.total - self.reach * (not self.shape.is_bundled), 2.0 ** 62)
        self.has_bursts = importance.has_bursts
        if self.is_timed or traces:
            self.sprints = 0
        self.read_openings(tables.openings, importance)
        fills = 1 / cycle.target.node_levels
        self.fills = self.reals(np.append(fills, np.zeros(self.width - self.size)))
        self.level_nodes, self.level_node_count = self.integers(np.flatnonzero(fills)), np.count_nonzero(fills)
        self.fills_nodes = self.level_node_count > 1 or fills[~cycle.target.in_level].any()
        self.per_customer = 1 / (cycle.target.total if self.fills_nodes else cycle.target.ceilings.min())
        self.per_bit, self.per_level, self.offset = importance.per_bit, importance.per_level, importance.offset
        self.level_corrections = self.reals(importance.level_corrections)
        self.first_passages = self.reals(np.zeros(len(importance.level_corrections)))
        self.last_threshold = len(importance.level_corrections) - 1

        exponent, thresholds = importance.exponent, tables.rules.thresholds[: self.size]
        self.first.weight, self.first.importance = 1, 2 ** min(importance.log2_start - exponent, 300)
        self.first.one, self.first.exponent = 2.0 ** min(-exponent, 1000), exponent
        self.first.level, self.first.until_empty = cycle.start @ cycle.target.in_level, cycle.start @ cycle.until_empty
        self.first.near, self.first.over, self.first.full = (cycle.start[:, None] >= thresholds[:, :3]).sum(axis=0)
        self.first.filled = (cycle.start * fills).max() * self.fills_nodes
        self.first.threshold = -1  # Even the first is judged after a move, which can change g a great deal.
        self.unit = 1 / min(self.first.importance, self.first.one)

    cdef read_openings(self, openings, importance):
        self.starts, self.start_count = self.integers(openings.states), len(openings.states)
        self.start_chances, self.first_shares = self.reals(openings.chances.cumsum()), self.reals(importance.shares)
        self.first.phase, self.at_arrival = openings.phase, openings.at_arrival
        self.draws_phase = openings.phase_law[openings.phase] < 1 or np.count_nonzero(openings.phase_law) > 1
        if self.draws_phase:
            ratios = importance.phase_factors
            favoured = openings.phase_law * (ratios / ratios[openings.phase] @ importance.shares)
            chances = (1 - DEFENSIVE) * favoured / favoured.sum() + DEFENSIVE * openings.phase_law
            self.phase_chances = self.reals(chances.cumsum())
            self.phase_weights = self.reals(openings.phase_law * chances.sum() / np.maximum(chances, 1e-300))

    def __dealloc__(self):
        free(self.stack.frames.data)
        free(self.trace.changes.data)
        free(self.trace.kept.data)

    def advance(self, moves):
        cdef int64_t left = min(moves, 2 ** 62)
        cdef bint done
        with nogil:
            done = self.run(left)
        return done

    cdef bint run(self, int64_t moves) noexcept nogil:
        while moves > 0:
            if self.walking:
                moves = self.walk(moves)
            elif self.stack.frames.used:
                self.resume()
            elif self.in_cycle:
                self.close_cycle()
            elif self.trace.kept.used or self.started == self.cycles:
                return not self.trace.kept.used
            else:
                self.open_cycle()
        return False

    def tally(self):
        tally = as_tally(&self.sums, self.started - self.in_cycle, self.made)
        return tally._replace(truncated_cycles=self.truncated_cycles)

    def take_path(self):
        if self.in_cycle or not self.trace.kept.used:
            return None
        return taken(&self.trace), log(self.result.powers[0]) + self.result.exponent * log(2)

    def first_passage_sums(self):
        """Return the mean, over cycles, of the sum of weight * g over the first passages of each threshold.

        The copies that still wait are taken to keep their weight * g.
        """
        cdef Frame *frame
        cdef Marks *at
        cdef size_t top = self.stack.frames.used
        sums = np.array(<double[: self.last_threshold + 1]>self.first_passages)
        while top:
            frame = frame_below(&self.stack, top)
            at, top = <Marks *>(<char *>frame - frame.size), top - frame.size - sizeof(Frame)
            sums[at.threshold + 1 :] += frame.copies * at.weight * min(at.importance, at.one) * self.unit
        if self.walking:
            sums[self.at.threshold + 1 :] += self.at.weight * self.capped(1) * self.unit
        return sums / max(self.started, 1)

    def sample(self, Py_ssize_t count, int64_t gap):
        """Go on for a while. Return the counts, the population and the phase after every `gap` moves."""
        cdef int64_t[:, ::1] states = np.zeros((count, self.size + 2), dtype=np.int64)
        cdef Py_ssize_t _, found = 0
        for _ in range(count):
            self.advance(gap)
            if self.walking:
                memcpy(&states[found, 0], self.counts, (self.size + 1) * sizeof(int64_t))
                states[found, self.size + 1] = self.at.phase
                found += 1
        return np.asarray(states)[:found]

    cdef void open_cycle(self) noexcept nogil:
        cdef Py_ssize_t k, phase, start = 0
        cdef Counts counts
        self.started += 1
        self.in_cycle, self.walking, self.is_truncated, self.stack.copies = True, True, False, 0
        self.result.hits, self.result.powers[0] = 0, 0
        if self.start_count > 1:
            start = pick(self.start_chances, self.start_count, &self.stream)
        counts = self.starts + start * self.width
        self.first.beyond = 0
        for k in range(self.width):
            self.first.beyond += counts[k] > self.sites[k].exact_until
        self.restore(&self.first, counts, self.first_shares, self.shape)
        self.is_ready = False
        if self.draws_phase:
            phase = pick(self.phase_chances, self.phases, &self.stream)
            self.switch_to(phase)
            self.at.weight = self.phase_weights[phase]
        self.plan(self.switch_rule if self.at_arrival else -1)

    cdef void close_cycle(self) noexcept nogil:
        record(&self.sums, self.result.powers[0], self.result.exponent - self.first.exponent)
        self.truncated_cycles += self.is_truncated
        self.in_cycle = False

    cdef void split(self, int64_t copies) noexcept nogil:
        """Go on as one of several copies, and stack the others. Past a bound the path goes on whole."""
        cdef size_t count_bytes = self.width * sizeof(int64_t), share_bytes = self.shape.lanes * sizeof(double)
        cdef char *saved = push(&self.stack, sizeof(Marks) + count_bytes + share_bytes, copies - 1)
        if saved == NULL:
            self.is_truncated = True
            return
        self.at.weight /= copies
        (<Marks *>saved)[0] = self.at
        memcpy(saved + sizeof(Marks), self.counts, count_bytes)
        memcpy(saved + sizeof(Marks) + count_bytes, self.shares, share_bytes)

    cdef void resume(self) noexcept nogil:
        cdef const char *saved = pop(&self.stack)
        cdef Counts counts = <Counts>(saved + sizeof(Marks))
        self.restore(<const Marks *>saved, counts, <Table>(counts + self.width), self.shape)
        self.walking, self.is_ready = True, False
        self.plan(-1)

    cdef void overflow(self) noexcept nogil:
        """End a path in the target. A trace keeps one path of the cycle, drawn in proportion to the weights."""
        cdef double weight
        if self.learns:
            self.climb(self.last_threshold)
        record(&self.result, self.at.weight, self.first.exponent - self.at.exponent)
        self.walking = False
        if self.traces and self.result.hits:
            weight = self.at.weight * 2.0 ** (self.first.exponent - self.at.exponent - self.result.exponent)
            if uniform(&self.stream) * self.result.powers[0] < weight:
                self.is_truncated |= not keep(&self.trace, self.at.noted)

    cdef void note_move(self, Py_ssize_t rule) noexcept nogil:
        cdef const Step *step
        cdef Py_ssize_t k
        cdef bint fits = note(&self.trace, &self.at.noted, Change(self.size, self.at.phase - self.phase_before, True))
        for k in range(self.shape.order):
            step = self.steps + rule * self.shape.order + k
            if step.coordinate < self.size and step.change:
                fits &= note(&self.trace, &self.at.noted, Change(step.coordinate, step.change, False))
        if not fits:
            self.is_truncated, self.walking = True, False

    cdef void climb(self, int64_t threshold) noexcept nogil:
        """Add weight * g to the first-passage sum of each threshold that no ancestor of this copy has crossed."""
        while self.at.threshold < threshold:
            self.at.threshold += 1
            self.first_passages[self.at.threshold] += self.at.weight * self.capped(1) * self.unit

    cdef inline void refill(self, Py_ssize_t rule, bint is_long) noexcept nogil:
        """Find the fullest node anew, if a burst that ended with the rule may have changed it."""
        cdef const Step *steps = self.steps + rule * self.shape.order
        cdef double most = 0
        cdef Py_ssize_t k, node
        for k in range(self.shape.order):
            node = steps[k].coordinate
            most = max(most, (self.counts[node] - min(steps[k].change, 0)) * self.fills[node])
        if is_long or most >= self.at.filled and most > 0:
            self.at.filled = 0
            for k in range(self.level_node_count):
                node = self.level_nodes[k]
                self.at.filled = max(self.at.filled, self.counts[node] * self.fills[node])

    cdef inline double level_correction(self, double importance) noexcept nogil:
        cdef double filled = max(self.at.level * self.per_customer, self.at.filled), height
        cdef int64_t threshold
        height = self.per_bit * (rough_log2(importance) + self.at.exponent) + self.per_level * filled + self.offset
        threshold = <int64_t>min(max(height, 0.0), <double>self.last_threshold)
        if not self.learns:
            return self.level_corrections[threshold]
        self.climb(threshold)
        return self.started / max(self.first_passages[threshold], 1 / MOST_CORRECTION)

    cdef inline void keep_in_window(self) noexcept nogil:
        cdef double importance = self.capped(1), value = self.at.weight * importance * self.unit
        if self.last_threshold:
            value *= self.level_correction(importance)
        if value > HIGH:
            if not self.is_truncated:
                self.split(<int64_t>min(value, 1e6))
        elif value < LOW:
            if uniform(&self.stream) < value:
                self.at.weight /= value
            else:
                self.walking = False

    cdef void plan(self, Py_ssize_t barred) noexcept nogil:
        """Decide how moves are drawn from here on."""
        cdef bint is_long, is_guarded = self.tilted and self.splits, is_capped = self.at.importance >= self.at.one
        self.barred, self.takes_care, self.tilts = barred, barred >= 0, self.tilted
        if is_guarded and self.shape.is_bundled:  # Care costs a look at every rule, so only the last customers get it.
            self.takes_care |= 0 < self.counts[self.size] <= self.reach
            self.tilts = not is_capped
        elif is_guarded:
            self.takes_care |= is_capped or self.is_near_a_stop()
        self.tilts &= not self.takes_care
        self.phase_before, self.is_opening = self.at.phase, self.opens and self.counts[self.size] == 0
        self.high_importance = min(self.at.one, RESCALE) if is_guarded else RESCALE
        self.needs_review = self.tilts != self.tilted or self.takes_care or self.is_opening or self.traces
        self.is_sprint = self.sprints != 0 and not self.takes_care
        is_long = self.has_bursts and not self.needs_review and (self.tilted or self.is_sprint)
        self.longest_burst = LONGEST_BURST if is_long else 1

    cdef void review(self, Py_ssize_t rule) noexcept nogil:
        """Do what most moves can do without: change the units, trace the move, end the path, and plan anew."""
        if not 1 / RESCALE < self.at.importance < RESCALE:
            self.rescale()
        self.made -= self.is_opening and rule != self.switch_rule
        if self.traces:
            self.note_move(rule)
            if not self.walking:
                return
        if self.in_target():
            self.overflow()
        elif self.at.until_empty == 0 and self.outcomes[rule].can_fail:
            self.walking = False
        else:
            self.plan(-1)

    cdef inline Py_ssize_t draw(self, Shape shape) noexcept nogil:
        """Return the next rule, or -1 if the path ends first."""
        cdef Py_ssize_t rule
        if self.takes_care:
            rule = self.draw_with_care(self.barred, shape)
        else:
            rule = self.draw_by_bundles(shape) if shape.is_bundled else self.draw_by_scan(shape)
        if self.is_timed and rule >= 0:
            self.at.time -= log(uniform(&self.stream)) / (self.own_rate if self.takes_care else self.totals[0])
            return rule if self.at.time <= self.duration else -1
        return rule

    cdef inline bint is_at_a_bound(self) noexcept nogil:
        return self.needs_review or self.at.until_empty <= self.low_until_empty or self.at.level >= self.high_level

    cdef inline Py_ssize_t step(self, int64_t until, Shape shape) noexcept nogil:
        """Do as a sprint does, for any model. One of several switches is returned before it fires."""
        cdef Py_ssize_t rule
        while True:
            rule = self.draw(shape)
            if rule < 0:
                return -1
            self.burst_left -= 1
            if rule == self.switch_rule and self.switches > 1:
                return rule
            self.fire(rule, shape)
            if self.is_at_a_bound() or self.has_strayed(shape):
                return rule
            if not shape.is_bundled:
                self.share_stream(shape)
                self.add_up_rules(shape)
            self.extend_burst(self.totals, shape)
            if self.burst_left == until:
                return GOES_ON

    cdef inline void begin(self, Shape shape) noexcept nogil:
        if shape.sprints and not self.is_ready:
            self.get_ready(shape)
        elif not (shape.sprints or self.has_rates):
            self.find_rates(shape)
            self.is_ready = False
        if not (shape.sprints or shape.is_bundled):
            self.share_stream(shape)
            if not self.takes_care:
                self.add_up_rules(shape)
        self.low_until_empty = self.few_until_empty
        if self.shape.is_bundled and self.counts[self.size] > (LONGEST_BURST + 1) * self.reach:
            self.low_until_empty = min(self.few_until_empty, 0)  # No move of this burst can call for care.
        self.burst_left = self.longest_burst
        self.begin_burst(self.tilts, shape)

    cdef inline void finish(self, Py_ssize_t rule, int64_t moves, Shape shape) noexcept nogil:
        """Bring g and the weight up to date after a burst of so many moves, and judge the path."""
        cdef double likelihood, growth
        self.made += moves
        self.burst_left = 0
        if rule < 0:
            self.settle_drifts(shape)
            self.walking = False
            return
        if not shape.sprints and rule == self.switch_rule and self.switches > 1:
            self.end_with_a_switch(self.tilts)
        else:
            likelihood = self.settle_drifts(shape) if moves > 1 else 0
            growth = self.settle_shares(shape)
            if self.tilts:
                self.at.weight /= likelihood if moves > 1 else growth
        if self.is_at_a_bound() or not 1 / RESCALE < self.at.importance < self.high_importance:
            self.review(rule)
        if self.walking and self.splits:
            if self.fills_nodes:
                self.refill(rule, moves > 1)
            self.keep_in_window()

    cdef inline int64_t surcharge(self, Shape shape) noexcept nogil:
        """Return how many more moves a burst counts for in `advance`, where it is far slower than their nominal cost.

        So a pilot takes about its nominal time even if its paths are mostly near their stops.
        """
        if not (self.sprints and self.has_bursts and self.tilted):
            return 0
        return max(2 - (self.longest_burst - self.burst_left), 0) if shape.sprints else 3

    cdef inline int64_t walk_as(self, int64_t moves, Shape shape) noexcept nogil:
        cdef Py_ssize_t rule
        cdef int64_t left
        while moves > 0 and self.walking and self.is_sprint == (shape.sprints != 0):
            if self.burst_left == 0:
                self.begin(shape)
            left = self.burst_left
            if shape.sprints == CLASSES:
                rule = self.sprint_by_classes(left - moves, shape)
            elif shape.sprints == TICKETS:
                rule = self.sprint_by_tickets(left - moves, shape)
            else:
                rule = self.step(left - moves, shape)
            moves -= max(left - self.burst_left, 1)
            if rule != GOES_ON:
                moves -= self.surcharge(shape)
                self.finish(rule, self.longest_burst - self.burst_left, shape)
        return moves

    cdef int64_t walk(self, int64_t moves) noexcept nogil:
        """Move the path, by the copy of `walk_as` that is compiled for its shape. Return the moves that are left."""
        cdef Py_ssize_t lanes = self.shape.lanes
        if lanes == 2:
            return self.walk_in_lanes(moves, 2)
        if lanes == 4:
            return self.walk_in_lanes(moves, 4)
        # A level that three bottlenecks share has a term for each of their seven sets, and one or two more.
        if self.is_sprint and self.sprints == CLASSES and lanes == 8:
            return self.walk_as(moves, Shape(8, 0, 0, False, CLASSES))
        if self.is_sprint and self.sprints == CLASSES and lanes == 10:
            return self.walk_as(moves, Shape(10, 0, 0, False, CLASSES))
        return self.walk_in_lanes(moves, lanes)

    cdef inline int64_t walk_in_lanes(self, int64_t moves, Py_ssize_t lanes) noexcept nogil:
        cdef Shape shape = self.shape
        if self.is_sprint and self.sprints == CLASSES:
            return self.walk_as(moves, Shape(lanes, 0, 0, False, CLASSES))
        if self.is_sprint:
            return self.walk_as(moves, Shape(lanes, 0, 0, False, TICKETS))
        if shape.depth == 2 and shape.order == 2 and shape.is_bundled:
            return self.walk_as(moves, Shape(lanes, 2, 2, True, 0))
        if shape.depth == 2 and shape.order == 2:
            return self.walk_as(moves, Shape(lanes, 2, 2, False, 0))
        if shape.depth == 2 and shape.order == 3 and not shape.is_bundled:  # Shortest queues.
            return self.walk_as(moves, Shape(lanes, 3, 2, False, 0))
        return self.walk_as(moves, Shape(lanes, shape.order, shape.depth, shape.is_bundled, 0))
