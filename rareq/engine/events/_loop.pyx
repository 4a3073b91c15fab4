"""Cycles of an event-driven simulation, twisted and split as a guide asks."""

import numpy as np

from rareq.engine.events.tables import MAX_CLOCKS, Result

from libc.math cimport INFINITY, M_LN2, exp, floor, log, log1p
from libc.stdint cimport int64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy, memset

from rareq.engine.stream cimport open_stream, uniform
from rareq.engine.sums cimport Sums, as_tally, record
from rareq.engine.events.importance cimport weigh_terms
from rareq.engine.events.laws cimport ABSENT, Kind, Law, Parameters, tilt_for
from rareq.engine.events.moves cimport (
    EMPTIED, REACHED, STALLED, Outcome, Simulation, count, move, redraw, start_clock, start_deadline, start_service,
    stop_tilting,
)
from rareq.engine.events.state cimport EventClock, Importance, Marks, EventModel, Node

cdef int LOSSES = Result.LOSSES, ARRIVALS = Result.ARRIVALS, TIME = Result.TIME, EMPTYING = Result.EMPTYING
cdef Py_ssize_t MOST_CLOCKS = MAX_CLOCKS
cdef Py_ssize_t MAX_BYTES = 1 << 27  # For the stack, and again for a traced path.
cdef int64_t MAX_COPIES = 20_000_000  # In one cycle.
cdef double LOG_LOW = log(0.4), LOG_HIGH = log(2)  # The window for weight * guide.
cdef Py_ssize_t RETILT_WORK = 400  # Past this many pieces times routes, a clock keeps the twist that it began with.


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


cdef Law law_at(const int64_t[::1] kinds, const int64_t[::1] first, const double[:, ::1] parameters, Py_ssize_t k):
    return Law(<Kind>kinds[k], first[k + 1] - first[k], <const Parameters *>&parameters[first[k], 0])


def tilts_for(laws, const double[::1] wanted):
    """Return for each law the twist u whose log M(u) is `wanted`; 0 for one that is absent."""
    cdef const int64_t[::1] kinds = laws.kinds, first = laws.first_row
    cdef const double[:, ::1] parameters = laws.parameters
    cdef double[::1] tilts = np.zeros(kinds.shape[0])
    cdef Law law
    for k in range(min(kinds.shape[0], wanted.shape[0])):
        law = law_at(kinds, first, parameters, k)
        if law.kind != ABSENT:
            tilts[k] = tilt_for(&law, wanted[k])
    return np.asarray(tilts)


cdef class EventLoop:
    """A `Loop` over `EventJobTables`. With `traced`, `advance` also pauses at each overflow, and `trace` tells how it came."""

    cdef Simulation sim
    cdef Sums sums
    cdef Buffer clocks, stack, trail
    cdef list arrays  # Keeps alive what the pointers point to.
    cdef Py_ssize_t stacked, fixed_bytes
    cdef int64_t cycles, moves, truncated_cycles, copies
    cdef readonly int64_t finished
    cdef int result
    cdef bint running, traced, at_overflow, is_truncated
    cdef double log_result, last_threshold
    cdef double[:, ::1] passages

    def __cinit__(self, tables, seed, int64_t cycles, bint traced=False):
        layout, importance = tables
        self.arrays, self.cycles, self.traced, self.result = [], cycles, traced, layout.result
        self.sim.stream = open_stream(seed)
        self.read_layout(layout)
        self.read_importance(importance, len(layout.targets))
        cdef Py_ssize_t size = self.sim.model.size, terms = self.sim.importance.terms
        self.sim.path.counts = <int64_t *>self.held(np.zeros(size + 2 * terms))
        self.sim.path.log_terms = <double *>(self.sim.path.counts + size)
        self.sim.path.shares = self.sim.path.log_terms + terms
        self.fixed_bytes = 8 * (size + 2 * terms)
        self.sim.scratch = <double *>self.held(np.zeros(size + 1))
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
        cdef EventModel *model = &self.sim.model
        model.size, model.total, model.joins_shortest = len(layout.nodes), layout.total, layout.joins_shortest
        model.nodes = <const Node *>self.held(layout.nodes)
        model.first_route = <const int64_t *>self.held(layout.first_route)
        model.targets = <const int64_t *>self.held(layout.targets)
        model.chances = <const double *>self.held(layout.chances)
        model.laws = <Law *>self.held(np.zeros((2 * model.size + 1) * sizeof(Law) // 8 + 1))
        self.arrays.append(layout.laws)
        cdef const int64_t[::1] kinds = layout.laws.kinds, first = layout.laws.first_row
        cdef const double[:, ::1] parameters = layout.laws.parameters
        for source in range(2 * model.size + 1):
            model.laws[source] = law_at(kinds, first, parameters, source)
        model.has_deadline = model.laws[2 * model.size].kind != ABSENT
        model.counts_losses = self.result == LOSSES

    cdef read_importance(self, table, Py_ssize_t routes):
        cdef Importance *importance = &self.sim.importance
        thetas = np.vstack([table.thetas.T, np.zeros(len(table.offsets))])
        importance.terms, importance.thresholds = len(table.offsets), len(table.threshold_log_g)
        importance.offsets = <const double *>self.held(table.offsets)
        importance.thetas = <const double *>self.held(thetas)
        importance.factors = <const double *>self.held(np.exp(thetas))
        importance.inverse_factors = <const double *>self.held(np.exp(-thetas))
        importance.threshold_log_g = <const double *>self.held(table.threshold_log_g)
        importance.origin, importance.spacing, self.last_threshold = table.origin, table.spacing, table.last_threshold
        importance.slight = 0.02 * thetas.max(initial=0)
        importance.tilted, importance.splits = table.tilted, table.splits
        importance.retilts = importance.tilted and importance.splits and importance.terms * routes <= RETILT_WORK
        self.passages = np.zeros((importance.thresholds + 1, 3))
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
                moves -= 1 + self.sim.path.marks.clocks // 64
        return self.finished == self.cycles

    def tally(self):
        return as_tally(&self.sums, self.finished, self.moves)._replace(truncated_cycles=self.truncated_cycles)

    def first_passages(self):
        """Return three sums for each rung of a pilot run.

        They are weight * guide over the paths that pass it for the first time, the same times their scores, and the
        logarithm of the weight of the paths that overflowed just short of it.
        """
        return np.asarray(self.passages)[: self.sim.importance.thresholds].T

    def trace(self):
        """Return the (origin, target) of each move and the log weight of the path that just overflowed, or None."""
        if not self.at_overflow:
            return None
        steps = np.frombuffer(self.trail.data[: 2 * sizeof(int) * self.sim.path.marks.steps], dtype=np.intc)
        return steps.reshape(-1, 2), self.sim.path.marks.log_weight

    cdef bint fit_clocks(self, Py_ssize_t clocks) noexcept nogil:
        if clocks > MOST_CLOCKS or not reserve(&self.clocks, (clocks + 3) * sizeof(EventClock)):
            return False
        self.sim.path.clocks = <EventClock *>self.clocks.data
        return True

    cdef void begin_cycle(self) noexcept nogil:
        cdef Simulation *sim = &self.sim
        cdef Marks *marks = &sim.path.marks
        cdef Py_ssize_t node, k, size = sim.model.size, terms = sim.importance.terms
        memset(marks, 0, sizeof(Marks))
        memset(sim.path.counts, 0, size * sizeof(int64_t))
        memcpy(sim.path.log_terms, sim.importance.offsets, terms * sizeof(double))
        for node in range(size):
            if sim.model.nodes[node].start:
                marks.opened, marks.weighted = True, terms > 0
                count(sim, node, <int64_t>sim.model.nodes[node].start)
                for k in range(terms):
                    sim.path.log_terms[k] += sim.importance.thetas[node * terms + k] * sim.path.counts[node]
        if marks.weighted:
            weigh_terms(&sim.importance, &sim.path)
        for node in range(size):
            if sim.model.laws[size + node].kind != ABSENT:
                start_clock(sim, size + node, 0)
            for k in range(<Py_ssize_t>min(sim.path.counts[node], sim.model.nodes[node].servers)):
                start_service(sim, node)
        if sim.model.has_deadline:
            for k in range(sim.path.counts[size - 1]):
                start_deadline(sim)
        self.copies = 1
        self.running = not marks.weighted or self.judge()

    cdef void finish_cycle(self) noexcept nogil:
        cdef double exponent = floor(self.log_result / M_LN2)
        if self.log_result > -INFINITY:
            record(&self.sums, exp(self.log_result - exponent * M_LN2), <int64_t>exponent)
        self.finished += 1
        self.truncated_cycles += self.is_truncated
        self.log_result, self.copies, self.is_truncated = -INFINITY, 0, False

    cdef bint step(self) noexcept nogil:
        """Make one move, and return whether the path goes on."""
        cdef Simulation *sim = &self.sim
        cdef Marks *marks = &sim.path.marks
        cdef bint idle = marks.opened and not marks.until_empty, opened = marks.opened
        if not self.fit_clocks(marks.clocks) or (
            self.traced and not reserve(&self.trail, 2 * sizeof(int) * (marks.steps + 1))
        ):
            self.is_truncated = True
            return False
        cdef Outcome outcome = move(sim)
        if outcome == STALLED:
            return self.end_path(marks.reward)
        self.moves += opened
        if self.traced:
            (<int *>self.trail.data)[2 * marks.steps] = <int>sim.origin
            (<int *>self.trail.data)[2 * marks.steps + 1] = <int>sim.target
            marks.steps += 1
        if self.result == TIME:
            marks.reward += sim.pause * opened
            return self.end_path(marks.reward) if idle or outcome == REACHED else True
        if self.result == ARRIVALS:
            marks.reward += sim.origin == sim.model.size
        elif self.result == EMPTYING:
            marks.reward = outcome == EMPTIED
        elif outcome == REACHED or (sim.turned_away and self.result == LOSSES):
            marks.reward += 1
            if marks.weighted:
                self.passages[marks.threshold, 2] = log_sum(self.passages[marks.threshold, 2], marks.log_weight)
                stop_tilting(sim)
                if self.result == LOSSES:
                    redraw(sim)
        if outcome == REACHED or outcome == EMPTIED or (marks.reward and self.last_threshold < INFINITY):
            self.at_overflow = self.traced and outcome == REACHED
            return self.end_path(marks.reward)
        return not marks.weighted or self.judge()

    cdef bint end_path(self, double reward) noexcept nogil:
        if reward:
            self.log_result = log_sum(self.log_result, self.sim.path.marks.log_weight + log(reward))
        return False

    cdef bint judge(self) noexcept nogil:
        """Copy or cull the path if weight * guide has left the window, and return whether it goes on."""
        cdef Marks *marks = &self.sim.path.marks
        cdef double log_value = marks.log_weight + marks.log_g
        if not self.sim.importance.splits:
            return True
        if self.last_threshold < INFINITY and not self.climb(log_value):
            return self.end_path(1)
        if log_value < LOG_LOW:
            marks.log_weight -= log_value
            return uniform(&self.sim.stream) < exp(log_value)
        if log_value > LOG_HIGH:
            self.split(<int64_t>exp(min(log_value, 12)))
        return True

    cdef bint climb(self, double log_value) noexcept nogil:
        """Note the rungs that a pilot's path has newly passed, and return whether it is still below the last."""
        cdef Marks *marks = &self.sim.path.marks
        cdef double value, place = (marks.raw_log_g - self.sim.importance.origin) / self.sim.importance.spacing
        while marks.threshold < self.sim.importance.thresholds and marks.threshold <= max(place + 0.5, 0):
            value = exp(min(log_value, 300))
            self.passages[marks.threshold, 0] += value
            self.passages[marks.threshold, 1] += value * marks.raw_log_g
            marks.threshold += 1
        return marks.threshold <= self.last_threshold

    cdef void split(self, int64_t copies) noexcept nogil:
        """Go on as one of several copies, and stack the others. Past a bound the path goes on whole."""
        cdef Marks *marks = &self.sim.path.marks
        cdef Py_ssize_t clock_bytes = marks.clocks * sizeof(EventClock)
        cdef Py_ssize_t top = self.stacked + self.fixed_bytes + clock_bytes + sizeof(Marks)
        if self.copies + copies > MAX_COPIES or not reserve(&self.stack, top):
            self.is_truncated = True
            return
        marks.log_weight -= log(<double>copies)
        marks.copies = copies - 1
        memcpy(self.stack.data + self.stacked, self.sim.path.counts, self.fixed_bytes)
        memcpy(self.stack.data + self.stacked + self.fixed_bytes, self.sim.path.clocks, clock_bytes)
        memcpy(self.stack.data + top - sizeof(Marks), marks, sizeof(Marks))
        self.stacked, self.copies = top, self.copies + copies - 1

    cdef void resume(self) noexcept nogil:
        """Take up the copy on top of the stack."""
        cdef Marks *saved = <Marks *>(self.stack.data + self.stacked - sizeof(Marks))
        cdef Py_ssize_t clock_bytes = saved.clocks * sizeof(EventClock)
        cdef Py_ssize_t bottom = self.stacked - sizeof(Marks) - clock_bytes - self.fixed_bytes
        self.sim.path.marks = saved[0]
        memcpy(self.sim.path.counts, self.stack.data + bottom, self.fixed_bytes)
        memcpy(self.sim.path.clocks, self.stack.data + bottom + self.fixed_bytes, clock_bytes)
        saved.copies -= 1
        if saved.copies <= 0:
            self.stacked = bottom
        redraw(&self.sim)
        self.running = True
