"""Cycles of a Markov model under a guide g, which may tilt the moves, split the paths, both, or neither.

A path is worth weight * g. Above a window it goes on as several lighter copies, depth first, and below it plays
roulette. The weight is the true likelihood ratio of what was drawn, so the result is unbiased whatever g is.
"""

cimport cython
from libc.math cimport INFINITY, frexp, ldexp, log
from libc.stdint cimport int64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

from rareq.engine.memory cimport address
from rareq.engine.stream cimport Stream, open_stream, uniform
from rareq.engine.sums cimport Sums, as_tally, record

import numpy as np

include "stepper.pxi"

cdef double LOW = 0.5, HIGH = 2
cdef double MOST_BOOST = 1e200
cdef int64_t MOST_COPIES = 100_000_000  # In one cycle.
cdef size_t MOST_BYTES = 1 << 27  # Of the stack, and of a trail.


cdef struct Buffer:
    char *data
    size_t used, allocated


cdef struct Fork:  # On the stack, each is followed by its counts and shares.
    Place at
    int64_t copies


cdef struct Step:
    int source, destination, phase


cdef inline bint reserve(Buffer *buffer, size_t needed) noexcept nogil:
    """Make a buffer hold `needed` bytes. Return False if it may not, or cannot."""
    cdef char *grown
    if needed > buffer.allocated:
        grown = <char *>realloc(buffer.data, 2 * needed) if needed <= MOST_BYTES else NULL
        if grown == NULL:
            return False
        buffer.data, buffer.allocated = grown, 2 * needed
    return True


cdef inline double rough_log2(double value) noexcept nogil:
    """Return a logarithm that is exact at the powers of 2, and linear between them."""
    cdef int64_t bits
    memcpy(&bits, &value, sizeof(bits))
    return bits * 2.0 ** -52 - 1023


@cython.final
cdef class MarkovLoop(Walker):
    """The `Loop` of `MarkovTables`.

    One that `learns` sets each stage's boost so that about one path a cycle gets there, as in Grassberger's (1997)
    pruning and enrichment. One that `traces` pauses after each cycle that overflows, until its path is taken.
    """

    cdef Place first
    cdef Counts start
    cdef Table first_shares, openings, opening_weights, reward_rate, fills, level_corrections
    cdef double *mass
    cdef double terminal_reward, return_reward, per_bit, per_level, offset, per_customer, unit
    cdef int64_t regeneration_phase, last_threshold
    cdef bint learns, traces, skips_wait, earns, loses, fills_nodes

    cdef int64_t cycles, started, made, truncated_cycles, copies
    cdef bint walking, in_cycle, is_truncated, has_path
    cdef double earned  # By the current path, in the units of the first weight.
    cdef Sums sums, result  # Over the cycles, and over the paths of the current one.
    cdef Buffer stack, steps, kept

    def __init__(self, tables, seed, cycles, *, learns=False, traces=False):
        Walker.__init__(self, tables, seed)
        course, importance_tables = tables.course, tables.importance_tables
        self.cycles, self.learns, self.traces = cycles, learns, traces
        self.start, self.first_shares = self.integers(course.start), self.reals(importance_tables.shares)
        self.skips_wait = course.openings.size and not traces
        if self.skips_wait:
            ratios = importance_tables.phase_factors
            favoured = course.openings * (ratios / ratios[course.phase] @ importance_tables.shares)
            chances = 0.95 * favoured / favoured.sum() + 0.05 * course.openings
            self.openings = self.reals(chances.cumsum())
            self.opening_weights = self.reals(course.openings / np.maximum(chances, 1e-300))
        self.terminal_reward, self.return_reward, self.regeneration_phase = course.terminal_reward, course.return_reward, course.regeneration_phase
        self.reward_rate, self.loses = self.reals(course.reward_rate), course.lossy.any()
        self.earns = self.loses or course.reward_rate.any()
        fills = 1 / np.where(course.lossy, np.append(tables.chain.capacity, 0) + 1, course.node_levels)
        self.fills, self.fills_nodes = self.reals(fills), fills.any()
        self.per_customer = 1 / course.total
        self.per_bit, self.per_level, self.offset = importance_tables.per_bit, importance_tables.per_level, importance_tables.offset
        self.level_corrections, self.mass = self.reals(importance_tables.level_corrections), self.reals(np.zeros(len(importance_tables.level_corrections)))
        self.last_threshold = len(importance_tables.level_corrections) - 1

        exponent = importance_tables.exponent
        self.at.weight, self.at.importance = 1, 2 ** min(importance_tables.log2_start - exponent, 300)
        self.at.one, self.at.exponent, self.at.phase = 2.0 ** min(-exponent, 1000), exponent, course.phase
        self.at.level, self.at.until_empty = course.start @ course.in_level, course.start @ course.until_empty
        self.at.mismatches = np.count_nonzero((course.regeneration_state >= 0) & (course.regeneration_state != course.start))
        self.at.record = -1  # Even the first stage is judged after a move, which can change the worth a great deal.
        self.at.brink = np.count_nonzero(course.start + 1 == course.node_levels)
        self.first = self.at
        self.unit = 1 / self.cut(1)

    def __dealloc__(self):
        free(self.stack.data)
        free(self.steps.data)
        free(self.kept.data)

    def advance(self, moves):
        cdef int64_t left = min(moves, 2 ** 62)
        cdef bint done = False
        with nogil:
            while left > 0:
                left -= 1
                if self.walking and self.terms == 1:
                    self.step(1)  # Lets the compiler make a copy without the loops over pieces.
                elif self.walking:
                    self.step(self.terms)
                elif self.stack.used:
                    self.resume()
                elif self.in_cycle:
                    self.close_cycle()
                elif self.has_path:
                    break
                elif self.started < self.cycles:
                    self.open_cycle()
                else:
                    done = True
                    break
        return done

    def tally(self):
        return as_tally(&self.sums, self.started - self.in_cycle, self.made)._replace(truncated_cycles=self.truncated_cycles)

    def masses(self):
        """Return the worth, without boost, that comes to each stage in a mean cycle.

        The copies that still wait are taken to keep their worth.
        """
        cdef Fork *fork
        masses = np.array([self.mass[threshold] for threshold in range(self.last_threshold + 1)])
        for place in range(0, self.stack.used, self.fork_bytes()):
            fork = <Fork *>(self.stack.data + <size_t>place)
            masses[fork.at.record + 1 :] += fork.copies * fork.at.weight * min(fork.at.importance, fork.at.one) * self.unit
        if self.walking:
            masses[self.at.record + 1 :] += self.at.weight * self.cut(1) * self.unit
        return masses / max(self.started, 1)

    def sample(self, Py_ssize_t count, int64_t gap):
        """Go on for a while. Return the counts, the population and the phase after every `gap` moves."""
        cdef int64_t[:, ::1] states = np.zeros((count, self.sites + 1), dtype=np.int64)
        cdef Py_ssize_t k, found = 0
        for k in range(count):
            self.advance(gap)
            if self.walking:
                memcpy(&states[found, 0], self.counts, self.sites * sizeof(int64_t))
                states[found, self.sites] = self.at.phase
                found += 1
        return np.asarray(states)[:found]

    def take_path(self):
        """Return each move's source, destination and new phase on a path that overflowed, and its log weight."""
        if self.in_cycle or not self.has_path:
            return None
        self.has_path = False
        steps = np.frombuffer(self.kept.data[: self.kept.used], dtype=np.intc).reshape(-1, 3)
        return steps.astype(np.int64), log(self.result.powers[0]) + self.result.exponent * log(2)

    cdef void place(self, Place at, const void *counts, const void *shares) noexcept nogil:
        cdef Py_ssize_t site
        self.at = at
        self.walking = True
        memcpy(self.counts, counts, self.sites * sizeof(int64_t))
        memcpy(self.shares, shares, self.terms * sizeof(double))
        for site in range(self.sites):
            self.refresh(site, self.terms)

    cdef void open_cycle(self) noexcept nogil:
        cdef double drawn
        cdef Py_ssize_t phase
        self.started += 1
        self.in_cycle, self.is_truncated, self.copies = True, False, 0
        self.result.hits, self.result.powers[0] = 0, 0
        self.place(self.first, self.start, self.first_shares)
        if self.skips_wait:
            drawn, phase = uniform(&self.stream) * self.openings[self.phases - 1], 0
            while self.openings[phase] < drawn:
                phase += 1
            self.enter(phase)
            self.at.weight = self.opening_weights[phase]
            self.activity[2 * self.sites] = 0  # The first arrival comes in this very phase.
            self.step(self.terms)
            self.activity[2 * self.sites] = 1

    cdef void close_cycle(self) noexcept nogil:
        record(&self.sums, self.result.powers[0], self.result.exponent - self.first.exponent)
        self.truncated_cycles += self.is_truncated
        self.in_cycle = False

    cdef inline size_t fork_bytes(self) noexcept nogil:
        return sizeof(Fork) + self.sites * sizeof(int64_t) + self.terms * sizeof(double)

    cdef void split(self, double worth) noexcept nogil:
        cdef int64_t copies = <int64_t>min(worth, 1e6)
        cdef char *top
        self.copies += copies
        if self.copies > MOST_COPIES or not reserve(&self.stack, self.stack.used + self.fork_bytes()):
            self.is_truncated = True
            return
        self.at.weight /= copies
        top = self.stack.data + self.stack.used
        (<Fork *>top)[0] = Fork(self.at, copies - 1)
        memcpy(top + sizeof(Fork), self.counts, self.sites * sizeof(int64_t))
        memcpy(top + sizeof(Fork) + self.sites * sizeof(int64_t), self.shares, self.terms * sizeof(double))
        self.stack.used += self.fork_bytes()

    cdef void resume(self) noexcept nogil:
        cdef char *top = self.stack.data + self.stack.used - self.fork_bytes()
        cdef Fork *fork = <Fork *>top
        self.place(fork.at, top + sizeof(Fork), top + sizeof(Fork) + self.sites * sizeof(int64_t))
        fork.copies -= 1
        if fork.copies == 0:
            self.stack.used -= self.fork_bytes()

    cdef inline void pay(self, double amount) noexcept nogil:
        if self.at.exponent == self.first.exponent:  # The common case, and the cheap one.
            self.earned += self.at.weight * amount
        else:
            record(&self.result, self.at.weight * amount, self.first.exponent - self.at.exponent)

    cdef void end(self, double terminal_reward) noexcept nogil:
        self.pay(terminal_reward)
        record(&self.result, self.earned, 0)
        self.earned, self.walking = 0, False

    cdef void overflow(self) noexcept nogil:
        """End a path at the level. A trace keeps one path of the cycle, drawn in proportion to the weights."""
        cdef double part
        if self.learns:
            self.climb(self.last_threshold)
        self.end(self.terminal_reward)
        if self.traces and self.result.hits:
            part = ldexp(self.at.weight, <int>max(self.first.exponent - self.at.exponent - self.result.exponent, -2000))
            if uniform(&self.stream) * self.result.powers[0] < part and reserve(&self.kept, self.steps.used):
                memcpy(self.kept.data, self.steps.data, self.steps.used)
                self.kept.used, self.has_path = self.steps.used, True

    cdef void note(self, Move move) noexcept nogil:
        if not reserve(&self.steps, (self.at.steps + 1) * sizeof(Step)):
            self.is_truncated, self.walking = True, False
            return
        (<Step *>self.steps.data)[self.at.steps] = Step(move.source, move.destination, self.at.phase)
        self.at.steps += 1
        self.steps.used = self.at.steps * sizeof(Step)

    cdef void climb(self, int64_t threshold) noexcept nogil:
        """Credit the stages that this path is the first of its line to reach."""
        while self.at.record < threshold:
            self.at.record += 1
            self.mass[self.at.record] += self.at.weight * self.cut(1) * self.unit

    cdef inline double level_correction(self, double importance) noexcept nogil:
        cdef double filled = self.at.level * self.per_customer, height
        cdef int64_t threshold
        cdef Py_ssize_t i
        if self.fills_nodes:
            for i in range(self.size):
                filled = max(filled, self.counts[i] * self.fills[i])
        height = self.per_bit * (rough_log2(importance) + self.at.exponent) + self.per_level * filled + self.offset
        threshold = <int64_t>min(max(height, 0.0), <double>self.last_threshold)
        if not self.learns:
            return self.level_corrections[threshold]
        self.climb(threshold)
        return self.started / max(self.mass[threshold], 1 / MOST_BOOST)

    cdef inline void keep_in_window(self) noexcept nogil:
        cdef double importance = self.cut(1), worth = self.at.weight * importance * self.unit
        if self.last_threshold:
            worth *= self.level_correction(importance)
        if worth > HIGH:
            if not self.is_truncated:
                self.split(worth)
        elif worth < LOW:
            if uniform(&self.stream) < worth:
                self.at.weight /= worth
            else:
                self.end(0)

    cdef inline void accrue(self) noexcept nogil:
        """Pay what a visit to this state earns on average, which has less variance than drawing it."""
        cdef double lost = self.loss_rate() if self.loses else 0
        self.pay((self.reward_rate[self.at.phase] + lost) / self.rate)
        if self.learns and lost > 0:
            self.climb(self.last_threshold)

    cdef inline void step(self, Py_ssize_t terms) noexcept nogil:
        cdef bint opens = self.counts[self.size] == 0 and self.first.until_empty == 0 and self.regeneration_phase < 0
        cdef bint can_move = self.weigh(terms) > 1e-290
        cdef Move move
        if self.earns and self.rate > 0:
            self.accrue()
        if not can_move:
            self.end(0)
            return
        move = self.move(terms)
        self.made += not (opens and move.destination != self.size)
        if self.traces:
            self.note(move)
            if not self.walking:
                return
        if self.at.level >= self.total or self.counts[move.destination] >= self.node_levels[move.destination]:
            self.overflow()
        elif self.at.until_empty == 0 and self.until_empty[move.source]:
            self.end(0)
        elif self.at.mismatches == 0 and self.at.phase == self.regeneration_phase:
            self.end(self.return_reward)
        elif self.splits:
            self.keep_in_window()
