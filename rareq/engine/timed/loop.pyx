"""Cycles of an event-driven simulation, twisted and split as a guide asks."""

import numpy as np

from rareq.engine.timed.tables import MAX_CLOCKS, Result

from libc.math cimport INFINITY, M_LN2, exp, floor, log, log1p
from libc.stdint cimport int64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy, memset

from rareq.engine.stream cimport open_stream, uniform
from rareq.engine.sums cimport Sums, as_tally, record
from rareq.engine.timed.guide cimport weigh_pieces
from rareq.engine.timed.laws cimport ABSENT, Kind, Law, Term, twist_for
from rareq.engine.timed.moves cimport (
    EMPTIED, REACHED, STALLED, Outcome, Walk, count, move, redraw, start_clock, start_deadline, start_service,
    stop_guiding,
)
from rareq.engine.timed.state cimport Clock, Guide, Marks, Model, Node

cdef int LOSSES = Result.LOSSES, ARRIVALS = Result.ARRIVALS, TIME = Result.TIME, EMPTYING = Result.EMPTYING
cdef Py_ssize_t MOST_CLOCKS = MAX_CLOCKS
cdef Py_ssize_t MAX_BYTES = 1 << 27  # For the stack, and again for a traced path.
cdef int64_t MAX_COPIES = 20_000_000  # In one cycle.
cdef double LOG_LOW = log(0.4), LOG_HIGH = log(2)  # The window for weight * guide.
cdef Py_ssize_t RETWIST_WORK = 400  # Past this many pieces times routes, a clock keeps the twist that it began with.


cdef struct Buffer:
    char *data
    Py_ssize_t size


cdef bint reserve(Buffer *buffer, Py_ssize_t size) noexcept nogil:
    """Make a buffer hold at least `size` bytes. Return False if it may not or cannot."""
    if size <= buffer.size:
        return True
    cdef char *data = <char *>realloc(buffer.data, 2 * size) if size <= MAX_BYTES else NULL
    if data:
        buffer.data, buffer.size = data, 2 * size
    return data != NULL


cdef inline double log_sum(double a, double b) noexcept nogil:
    return max(a, b) + (log1p(exp(min(a, b) - max(a, b))) if min(a, b) > -INFINITY else 0)


cdef Law law_at(const int64_t[::1] kinds, const int64_t[::1] first, const double[:, ::1] terms, Py_ssize_t k):
    return Law(<Kind>kinds[k], first[k + 1] - first[k], <const Term *>&terms[first[k], 0])


def twists_for(laws, const double[::1] wanted):
    """Return for each law the twist u whose log M(u) is `wanted`; 0 for one that is absent."""
    cdef const int64_t[::1] kinds = laws.kinds, first = laws.first_term
    cdef const double[:, ::1] terms = laws.terms
    cdef double[::1] twists = np.zeros(kinds.shape[0])
    cdef Law law
    for k in range(min(kinds.shape[0], wanted.shape[0])):
        law = law_at(kinds, first, terms, k)
        if law.kind != ABSENT:
            twists[k] = twist_for(&law, wanted[k])
    return np.asarray(twists)


cdef class TimedLoop:
    """A `Loop` over `Tables`. With `traced`, `advance` also pauses at each overflow, and `trace` tells how it came."""

    cdef Walk walk
    cdef Sums sums
    cdef Buffer clocks, stack, trail
    cdef list arrays  # Keeps alive what the pointers point to.
    cdef Py_ssize_t stacked, fixed_bytes
    cdef int64_t cycles, moves, curbed, copies
    cdef readonly int64_t finished
    cdef int result
    cdef bint running, traced, at_overflow, cycle_curbed
    cdef double log_result, last_rung
    cdef double[:, ::1] passages

    def __cinit__(self, tables, seed, int64_t cycles, bint traced=False):
        layout, guide = tables
        self.arrays, self.cycles, self.traced, self.result = [], cycles, traced, layout.result
        self.walk.stream = open_stream(seed)
        self.read_layout(layout)
        self.read_guide(guide, len(layout.targets))
        cdef Py_ssize_t size = self.walk.model.size, pieces = self.walk.guide.pieces
        self.walk.path.counts = <int64_t *>self.held(np.zeros(size + 2 * pieces))
        self.walk.path.scores = <double *>(self.walk.path.counts + size)
        self.walk.path.shares = self.walk.path.scores + pieces
        self.fixed_bytes = 8 * (size + 2 * pieces)
        self.walk.scratch = <double *>self.held(np.zeros(size + 1))
        self.log_result = -INFINITY
        if not self.fit_clocks(layout.first_clocks):
            raise MemoryError

    def __dealloc__(self):
        free(self.clocks.data)
        free(self.stack.data)
        free(self.trail.data)

    cdef void *held(self, array) except? NULL:
        array = np.ascontiguousarray(array)
        self.arrays.append(array)
        return <void *><size_t>array.ctypes.data

    cdef read_layout(self, layout):
        cdef Model *model = &self.walk.model
        model.size, model.total, model.joins_shortest = len(layout.nodes), layout.total, layout.joins_shortest
        model.nodes = <const Node *>self.held(layout.nodes)
        model.first_route = <const int64_t *>self.held(layout.first_route)
        model.targets = <const int64_t *>self.held(layout.targets)
        model.chances = <const double *>self.held(layout.chances)
        model.laws = <Law *>self.held(np.zeros((2 * model.size + 1) * sizeof(Law) // 8 + 1))
        self.arrays.append(layout.laws)
        cdef const int64_t[::1] kinds = layout.laws.kinds, first = layout.laws.first_term
        cdef const double[:, ::1] terms = layout.laws.terms
        for source in range(2 * model.size + 1):
            model.laws[source] = law_at(kinds, first, terms, source)
        model.has_deadline = model.laws[2 * model.size].kind != ABSENT
        model.counts_losses = self.result == LOSSES

    cdef read_guide(self, table, Py_ssize_t routes):
        cdef Guide *guide = &self.walk.guide
        slopes = np.vstack([table.slopes.T, np.zeros(len(table.offsets))])
        guide.pieces, guide.rungs = len(table.offsets), len(table.heights)
        guide.offsets = <const double *>self.held(table.offsets)
        guide.slopes = <const double *>self.held(slopes)
        guide.gains = <const double *>self.held(np.exp(slopes))
        guide.losses = <const double *>self.held(np.exp(-slopes))
        guide.heights = <const double *>self.held(table.heights)
        guide.origin, guide.spacing, self.last_rung = table.origin, table.spacing, table.last_rung
        guide.slight = 0.02 * slopes.max(initial=0)
        guide.twists, guide.splits = table.twists, table.splits
        guide.retwists = guide.twists and guide.splits and guide.pieces * routes <= RETWIST_WORK
        self.passages = np.zeros((guide.rungs + 1, 3))
        self.passages[:, 2] = -INFINITY

    def advance(self, int64_t moves):
        self.at_overflow = False
        with nogil:
            while moves > 0 and self.finished < self.cycles and not self.at_overflow:
                if self.running:
                    self.running = self.step()
                elif self.stacked:
                    self.resume()
                elif self.copies:
                    self.finish_cycle()
                else:
                    self.begin_cycle()
                moves -= 1 + self.walk.path.marks.clocks // 64
        return self.finished == self.cycles

    def tally(self):
        return as_tally(&self.sums, self.finished, self.moves)._replace(curbed=self.curbed)

    def first_passages(self):
        """Return three sums for each rung of a pilot run.

        They are weight * guide over the paths that pass it for the first time, the same times their scores, and the
        logarithm of the weight of the paths that overflowed just short of it.
        """
        return np.asarray(self.passages)[: self.walk.guide.rungs].T

    def trace(self):
        """Return the (origin, target) of each move and the log weight of the path that just overflowed, or None."""
        if not self.at_overflow:
            return None
        steps = np.frombuffer(self.trail.data[: 2 * sizeof(int) * self.walk.path.marks.steps], dtype=np.intc)
        return steps.reshape(-1, 2), self.walk.path.marks.log_weight

    cdef bint fit_clocks(self, Py_ssize_t clocks) noexcept nogil:
        if clocks > MOST_CLOCKS or not reserve(&self.clocks, (clocks + 3) * sizeof(Clock)):
            return False
        self.walk.path.clocks = <Clock *>self.clocks.data
        return True

    cdef void begin_cycle(self) noexcept nogil:
        cdef Walk *walk = &self.walk
        cdef Marks *marks = &walk.path.marks
        cdef Py_ssize_t node, k, size = walk.model.size, pieces = walk.guide.pieces
        memset(marks, 0, sizeof(Marks))
        memset(walk.path.counts, 0, size * sizeof(int64_t))
        memcpy(walk.path.scores, walk.guide.offsets, pieces * sizeof(double))
        for node in range(size):
            if walk.model.nodes[node].start:
                marks.opened, marks.guided = True, pieces > 0
                count(walk, node, <int64_t>walk.model.nodes[node].start)
                for k in range(pieces):
                    walk.path.scores[k] += walk.guide.slopes[node * pieces + k] * walk.path.counts[node]
        if marks.guided:
            weigh_pieces(&walk.guide, &walk.path)
        for node in range(size):
            if walk.model.laws[size + node].kind != ABSENT:
                start_clock(walk, size + node, 0)
            for k in range(<Py_ssize_t>min(walk.path.counts[node], walk.model.nodes[node].servers)):
                start_service(walk, node)
        if walk.model.has_deadline:
            for k in range(walk.path.counts[size - 1]):
                start_deadline(walk)
        self.copies = 1
        self.running = not marks.guided or self.judge()

    cdef void finish_cycle(self) noexcept nogil:
        cdef double exponent = floor(self.log_result / M_LN2)
        if self.log_result > -INFINITY:
            record(&self.sums, exp(self.log_result - exponent * M_LN2), <int64_t>exponent)
        self.finished += 1
        self.curbed += self.cycle_curbed
        self.log_result, self.copies, self.cycle_curbed = -INFINITY, 0, False

    cdef bint step(self) noexcept nogil:
        """Make one move, and return whether the path goes on."""
        cdef Walk *walk = &self.walk
        cdef Marks *marks = &walk.path.marks
        cdef bint idle = marks.opened and not marks.watched, opened = marks.opened
        if not self.fit_clocks(marks.clocks) or (
            self.traced and not reserve(&self.trail, 2 * sizeof(int) * (marks.steps + 1))
        ):
            self.cycle_curbed = True
            return False
        cdef Outcome outcome = move(walk)
        if outcome == STALLED:
            return self.end_path(marks.reward)
        self.moves += opened
        if self.traced:
            (<int *>self.trail.data)[2 * marks.steps] = <int>walk.origin
            (<int *>self.trail.data)[2 * marks.steps + 1] = <int>walk.target
            marks.steps += 1
        if self.result == TIME:
            marks.reward += walk.pause * opened
            return self.end_path(marks.reward) if idle or outcome == REACHED else True
        if self.result == ARRIVALS:
            marks.reward += walk.origin == walk.model.size
        elif self.result == EMPTYING:
            marks.reward = outcome == EMPTIED
        elif outcome == REACHED or (walk.turned_away and self.result == LOSSES):
            marks.reward += 1
            if marks.guided:
                self.passages[marks.rung, 2] = log_sum(self.passages[marks.rung, 2], marks.log_weight)
                stop_guiding(walk)
                if self.result == LOSSES:
                    redraw(walk)
        if outcome == REACHED or outcome == EMPTIED or (marks.reward and self.last_rung < INFINITY):
            self.at_overflow = self.traced and outcome == REACHED
            return self.end_path(marks.reward)
        return not marks.guided or self.judge()

    cdef bint end_path(self, double reward) noexcept nogil:
        if reward:
            self.log_result = log_sum(self.log_result, self.walk.path.marks.log_weight + log(reward))
        return False

    cdef bint judge(self) noexcept nogil:
        """Copy or cull the path if weight * guide has left the window, and return whether it goes on."""
        cdef Marks *marks = &self.walk.path.marks
        cdef double log_value = marks.log_weight + marks.height
        if not self.walk.guide.splits:
            return True
        if self.last_rung < INFINITY and not self.climb(log_value):
            return self.end_path(1)
        if log_value < LOG_LOW:
            marks.log_weight -= log_value
            return uniform(&self.walk.stream) < exp(log_value)
        if log_value > LOG_HIGH:
            self.split(<int64_t>exp(min(log_value, 12)))
        return True

    cdef bint climb(self, double log_value) noexcept nogil:
        """Note the rungs that a pilot's path has newly passed, and return whether it is still below the last."""
        cdef Marks *marks = &self.walk.path.marks
        cdef double value, place = (marks.score - self.walk.guide.origin) / self.walk.guide.spacing
        while marks.rung < self.walk.guide.rungs and marks.rung <= max(place + 0.5, 0):
            value = exp(min(log_value, 300))
            self.passages[marks.rung, 0] += value
            self.passages[marks.rung, 1] += value * marks.score
            marks.rung += 1
        return marks.rung <= self.last_rung

    cdef void split(self, int64_t copies) noexcept nogil:
        """Go on as one of several copies, and stack the others. Past a bound the path goes on whole."""
        cdef Marks *marks = &self.walk.path.marks
        cdef Py_ssize_t clock_bytes = marks.clocks * sizeof(Clock)
        cdef Py_ssize_t top = self.stacked + self.fixed_bytes + clock_bytes + sizeof(Marks)
        if self.copies + copies > MAX_COPIES or not reserve(&self.stack, top):
            self.cycle_curbed = True
            return
        marks.log_weight -= log(<double>copies)
        marks.copies = copies - 1
        memcpy(self.stack.data + self.stacked, self.walk.path.counts, self.fixed_bytes)
        memcpy(self.stack.data + self.stacked + self.fixed_bytes, self.walk.path.clocks, clock_bytes)
        memcpy(self.stack.data + top - sizeof(Marks), marks, sizeof(Marks))
        self.stacked, self.copies = top, self.copies + copies - 1

    cdef void resume(self) noexcept nogil:
        """Take up the copy on top of the stack."""
        cdef Marks *saved = <Marks *>(self.stack.data + self.stacked - sizeof(Marks))
        cdef Py_ssize_t clock_bytes = saved.clocks * sizeof(Clock)
        cdef Py_ssize_t bottom = self.stacked - sizeof(Marks) - clock_bytes - self.fixed_bytes
        self.walk.path.marks = saved[0]
        memcpy(self.walk.path.counts, self.stack.data + bottom, self.fixed_bytes)
        memcpy(self.walk.path.clocks, self.stack.data + bottom + self.fixed_bytes, clock_bytes)
        saved.copies -= 1
        if saved.copies <= 0:
            self.stacked = bottom
        redraw(&self.walk)
        self.running = True
