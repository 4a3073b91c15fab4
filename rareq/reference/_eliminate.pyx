"""Multifrontal elimination without subtraction, after Grassmann, Taksar and Heyman (1985).

Removing state k censors the chain: q(i, j) += q(i, k) q(k, j) / pivot. The pivot is the sum of k's remaining rates,
where LU would take a difference, so every result is accurate in relative terms however stiff the chain.
"""

import numpy as np

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Malloc, PyMem_Realloc
from libc.math cimport INFINITY, exp, floor, log
from libc.stdint cimport int32_t, int64_t

from rareq.reference.number cimport LEAST, MOST, Number, assign, sum_of
from rareq.reference.pace cimport pace
from rareq.reference.wide cimport (
    NEVER, STEP, Wide, add, add_product, exceeds, inverse, logarithm, narrow, plus, times, wide, zero
)

include "front.pxi"


cdef inline Wide _exp(double x) noexcept:
    cdef double steps = floor(x / log(STEP) + 0.5)
    return wide(exp(x - steps * log(STEP)), <int64_t>steps)


@cython.final
cdef class _Elimination:
    """States are known by their place in the order of elimination."""

    cdef const int64_t[::1] edges
    cdef const int32_t[::1] order
    cdef const double[::1] escapes, log_units
    cdef const double[:, ::1] rewards
    cdef int32_t[::1] groups
    cdef int32_t[::1] members, seats  # The states of the front being assembled, and each state's index there or -1.
    cdef int32_t[::1] inherited  # The index there of each column of an earlier front.
    cdef int64_t[::1] starts  # The moves, sorted by the first group that they touch.
    cdef int32_t[::1] origins, targets
    cdef double[::1] rates
    cdef _Dense dense
    cdef bint keeps_columns
    cdef Py_ssize_t work, widest
    cdef object clock

    def __init__(self, chain, rewards, order, edges, Py_ssize_t widest, clock, log_units=None):
        self.log_units, self.keeps_columns = log_units, log_units is not None
        self.order, self.edges, self.rewards, self.widest, self.clock = order, edges, rewards, widest, clock
        self.escapes = np.zeros(len(order)) if chain.escapes is None else chain.escapes
        self.groups = np.repeat(np.arange(len(edges) - 1, dtype=np.int32), np.diff(edges))
        clock.check()
        self.seats, self.members = np.full_like(order, -1), np.empty_like(order)
        width = min(widest, len(order)) + 1 + rewards.shape[1]
        self.dense = _Dense(width, chain.escapes is None, clock)
        self.inherited = np.empty(width, dtype=np.int32)
        self.sort_moves(chain.starts, chain.targets, chain.rates)

    cdef int sort_moves(self, const int64_t[::1] starts, const int32_t[::1] targets, const double[::1] rates) except -1:
        cdef Py_ssize_t state, move, slot, size = self.order.shape[0]
        cdef int32_t[::1] places = np.empty(size, dtype=np.int32)
        cdef int64_t[::1] ends = np.zeros(self.edges.shape[0], dtype=np.int64)
        for state in range(size):
            places[self.order[state]] = state
        for state in range(size):
            pace(&self.work, 16, self.clock)
            for move in range(starts[state], starts[state + 1]):
                ends[self.groups[min(places[state], places[targets[move]])]] += 1
        self.starts = np.cumsum(ends)
        self.origins, self.targets = np.empty((2, rates.shape[0]), dtype=np.int32)
        self.rates = np.empty(rates.shape[0])
        for state in range(size):
            pace(&self.work, 16 * (starts[state + 1] - starts[state]), self.clock)
            for move in range(starts[state], starts[state + 1]):
                slot = self.groups[min(places[state], places[targets[move]])]
                self.starts[slot] -= 1
                slot = self.starts[slot]
                self.origins[slot], self.targets[slot] = places[state], places[targets[move]]
                self.rates[slot] = rates[move]
        return 0

    cdef inline void seat(self, _Front front, int32_t state) noexcept:
        if self.seats[state] < 0:
            self.seats[state], self.members[front.size] = front.size, state
            front.size += 1

    cdef _Front reduced(self, Py_ssize_t group, list children):
        """Return the group's front with its pivots eliminated: in doubles, if they have the range."""
        cdef _Front child, front = _Front()
        cdef Py_ssize_t i
        cdef bint is_plain = True
        for i in range(self.edges[group], self.edges[group + 1]):
            self.seat(front, i)
        front.pivots = front.size
        for child in children:
            is_plain &= child.is_plain
            for i in range(child.pivots, child.size):
                self.seat(front, child.states[i])
        for i in range(self.starts[group], self.starts[group + 1]):
            self.seat(front, max(self.origins[i], self.targets[i]))
        front.width = front.size + 1 + self.rewards.shape[1]
        front.states = <int32_t *> PyMem_Malloc(front.size * sizeof(int32_t))
        if not front.states or front.size > self.widest:
            raise MemoryError
        for i in range(front.size):
            front.states[i] = self.members[i]
        if not (
            is_plain
            and _assemble(self, front, <double *> front.allocate(True), group, children)
            and self.dense.eliminate_plain(front)
        ):
            _assemble(self, front, <Wide *> front.allocate(False), group, children)
            self.dense.eliminate_wide(front)
        for i in range(front.size):
            self.seats[front.states[i]] = -1
        return front

    cdef list factor(self, bint everywhere):
        """Eliminate every group, and return the fronts that are needed to find values: all, or the last."""
        cdef Py_ssize_t group, k, nearest, kept = 0
        cdef _Front front, child
        waiting, fronts = {}, []
        for group in range(self.edges.shape[0] - 1):
            children = waiting.pop(group, [])
            front = self.reduced(group, children)
            for child in children if not self.keeps_columns else ():
                child.keep_pivots()
            if front.size > front.pivots:
                nearest = front.states[front.pivots]
                for k in range(front.pivots, front.size):
                    nearest = min(nearest, front.states[k])
                waiting.setdefault(self.groups[nearest], []).append(front)
            if everywhere or group == self.edges.shape[0] - 2:
                fronts.append(front)
                kept += (front.size if self.keeps_columns else front.pivots) * front.width
                if kept > 2 * self.widest * self.widest:
                    raise MemoryError
        return fronts

    cdef substitute(self, list fronts, Py_ssize_t wanted):
        cdef Py_ssize_t column, i, j, size = self.order.shape[0]
        cdef double[:, ::1] logs = np.empty((wanted, self.rewards.shape[1])), storage = np.empty((size, 2))
        cdef Wide *values = <Wide *> &storage[0, 0]
        cdef Wide value
        cdef _Front front
        for column in range(logs.shape[1]):
            for front in reversed(fronts):
                for i in reversed(range(front.pivots)):
                    pace(&self.work, front.size, self.clock)
                    value = front.at(i, front.size + 1 + column)
                    for j in range(i + 1, front.size):
                        add_product(&value, front.at(i, j), values[front.states[j]])
                    values[front.states[i]] = value
                    if self.order[front.states[i]] < wanted:
                        logs[self.order[front.states[i]], column] = logarithm(value)
        return logs.base

    cdef occupations(self, list fronts):
        """Return the log mean time in each state, from the one that was eliminated last.

        In the chain that is censored down to k, what flows into k from the later states equals what leaves it.
        """
        cdef Py_ssize_t i, k, size = self.order.shape[0]
        cdef double[::1] logs = np.empty(size)
        cdef double[:, ::1] storage = np.empty((size, 2))
        cdef Wide *times_in = <Wide *> &storage[0, 0]
        cdef Wide inflow
        cdef _Front front
        for front in reversed(fronts):
            for k in reversed(range(front.pivots)):
                pace(&self.work, front.size, self.clock)
                inflow = wide(front.states[k] == size - 1, 0)
                for i in range(k + 1, front.size):
                    add_product(&inflow, front.at(i, k), times_in[front.states[i]])
                times_in[front.states[k]] = times(inflow, front.at(k, k))
                logs[self.order[front.states[k]]] = logarithm(times_in[front.states[k]])
        return logs.base


cdef inline bint _put(Number *place, Wide value) noexcept:
    """Return whether the value fits."""
    if Number is double:
        place[0] = narrow(value)
        return 0 < place[0] < INFINITY or value.mantissa == 0
    else:
        place[0] = value
        return True


cdef int _assemble(_Elimination whole, _Front front, Number *cells, Py_ssize_t group, list children) except -1:
    """Add up the group's own moves and what is left of the earlier fronts that lead to it. Return whether all fits."""
    cdef _Front child
    cdef Py_ssize_t i, j, state, extras = front.width - front.size, stride = front.stride
    cdef Number *row
    cdef Number rate
    cdef Wide unit
    cdef const double *source
    cdef int32_t *seats = &whole.inherited[0]
    cdef bint fits = True
    for i in range(front.size):
        pace(&whole.work, 2 * stride, whole.clock)
        row = cells + i * stride
        for j in range(stride):
            assign(row + j, 0)
        if i < front.pivots:
            state = whole.order[front.states[i]]
            fits &= _put(row + front.size, wide(whole.escapes[state], 0))
            unit = _exp(whole.log_units[state]) if whole.keeps_columns else wide(1, 0)
            for j in range(1, extras):
                fits &= _put(row + front.size + j, times(wide(whole.rewards[state, j - 1], 0), unit))
    for i in range(whole.starts[group], whole.starts[group + 1]):
        row, j = cells + whole.seats[whole.origins[i]] * stride, whole.seats[whole.targets[i]]
        fits &= _put(&rate, wide(whole.rates[i], 0))
        row[j] = sum_of(row[j], rate)
    for child in children:
        for i in range(child.pivots, child.size):
            seats[i] = whole.seats[child.states[i]]
        for i in range(extras):
            seats[child.size + i] = front.size + i
        for i in range(child.pivots, child.size):
            pace(&whole.work, child.width, whole.clock)
            row = cells + seats[i] * stride
            if Number is double:
                source = child.plain_row(i)
                for j in range(child.pivots, child.width):
                    row[seats[j]] += source[j]
            else:
                for j in range(child.pivots, child.width):
                    row[seats[j]] = plus(row[seats[j]], child.at(i, j)) if row[seats[j]].mantissa else child.at(i, j)
    return fits


def eliminate(chain, rewards, order, edges, Py_ssize_t wanted, bint everywhere, Py_ssize_t widest, clock):
    cdef _Elimination elimination = _Elimination(chain, rewards, order, edges, widest, clock)
    return elimination.substitute(elimination.factor(everywhere), wanted)


def eliminate_both_ways(chain, rewards, log_units, order, edges, Py_ssize_t widest, clock):
    cdef _Elimination elimination = _Elimination(chain, rewards, order, edges, widest, clock, log_units)
    fronts = elimination.factor(True)
    return elimination.substitute(fronts, len(order)), elimination.occupations(fronts)
