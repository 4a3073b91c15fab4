"""Symmetric Gauss-Seidel sweeps, written for what each sweep adds to the solution.

The increments obey d' = T d for a fixed matrix T >= 0, so nothing is subtracted. If d' <= r d in every state, the same
holds for all later increments (Collatz-Wielandt), and for r < 1 they sum to at most d' r / (1 - r). Likewise for >=.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t

from rareq.reference.pace cimport pace
from rareq.reference.wide cimport Wide, add, inverse, logarithm, narrow, plus, times, wide, zero


cdef class _Triangle:
    """The jump probabilities of the moves to earlier states, or to later ones."""

    cdef int64_t[::1] starts
    cdef int32_t[::1] targets
    cdef double[::1] chances

    def __init__(self, chain, const double[::1] holding, bint later, clock):
        cdef const int64_t[::1] starts = chain.starts
        cdef const int32_t[::1] targets = chain.targets
        cdef const double[::1] rates = chain.rates
        cdef Py_ssize_t state, move, used = 0, work = 0
        self.starts = np.zeros_like(chain.starts)
        # The pages that are never written to take no memory.
        self.targets, self.chances = np.empty(len(rates) + 1, dtype=np.int32), np.empty(len(rates) + 1)
        for state in range(holding.shape[0]):
            pace(&work, 4 + 4 * (starts[state + 1] - starts[state]), clock)
            for move in range(starts[state], starts[state + 1]):
                if (targets[move] > state) == later:
                    self.targets[used], self.chances[used] = targets[move], rates[move] * holding[state]
                    used += 1
            self.starts[state + 1] = used


cdef inline Wide _mean(
    const int64_t *starts, const int32_t *targets, const double *chances, const Wide *values
) noexcept:
    """Return the sum over one row of probability times value."""
    cdef Py_ssize_t move
    cdef double total = 0
    cdef int64_t exponent, mixed = 0
    cdef Wide careful = zero()
    if starts[0] == starts[1]:
        return careful
    exponent = values[targets[starts[0]]].exponent
    for move in range(starts[0], starts[1]):
        total += chances[move] * values[targets[move]].mantissa
        mixed |= exponent ^ values[targets[move]].exponent
    if not mixed:
        return wide(total, exponent)
    for move in range(starts[0], starts[1]):
        add(&careful, chances[move] * values[targets[move]].mantissa, values[targets[move]].exponent)
    return careful


cdef class Sweeps:
    cdef _Triangle earlier, later
    cdef double[::1] holding  # One over the total rate.
    cdef double[:, :, ::1] storage
    cdef Wide *increment  # Of a forward and a backward sweep together.
    cdef Wide *half  # The part of it that the sweep in the other direction made.
    cdef Wide *batch  # The increments of this call to `advance`,
    cdef Wide *previous  # of the last call,
    cdef Wide *total  # and of all calls.
    cdef Py_ssize_t size, work
    cdef bint fresh
    cdef object clock

    def __init__(self, chain, clock):
        cdef const int64_t[::1] starts = chain.starts
        cdef const double[::1] rates = chain.rates
        cdef Py_ssize_t state, move
        self.size, self.clock = starts.shape[0] - 1, clock
        self.holding = np.ones(self.size) if chain.escapes is None else chain.escapes.copy()
        if chain.escapes is not None:
            for state in range(self.size):
                pace(&self.work, 16, clock)
                for move in range(starts[state], starts[state + 1]):
                    self.holding[state] += rates[move]
                self.holding[state] = 1 / self.holding[state] if self.holding[state] > 0 else INFINITY
        self.earlier = _Triangle(chain, self.holding, False, clock)
        self.later = _Triangle(chain, self.holding, True, clock)
        self.storage = np.empty((5, self.size, 2))
        self.increment = <Wide *> &self.storage[0, 0, 0]
        self.half = self.increment + self.size
        self.batch = self.half + self.size
        self.previous = self.batch + self.size
        self.total = self.previous + self.size

    def begin(self, const double[:] reward):
        cdef Py_ssize_t state
        for state in range(self.size):
            pace(&self.work, 32, self.clock)
            self.half[state] = times(wide(reward[state], 0), wide(self.holding[state], 0))
            self.increment[state] = self.batch[state] = self.previous[state] = self.total[state] = zero()
        self.fresh = True

    cdef int sweep(self, _Triangle moves, bint backward) except -1:
        cdef Py_ssize_t k, state
        cdef const int64_t *starts = &moves.starts[0]
        cdef const int32_t *targets = &moves.targets[0]
        cdef const double *chances = &moves.chances[0]
        cdef Wide part
        for k in range(self.size):
            if k % 1024 == 0:
                pace(&self.work, 16 * 1024, self.clock)
            state = self.size - 1 - k if backward else k
            part = _mean(starts + state, targets, chances, self.increment)
            self.increment[state] = plus(part, self.half[state])
            self.half[state] = self.increment[state] if self.fresh else part
            if backward:
                self.batch[state] = plus(self.batch[state], self.increment[state])
        self.fresh = False
        return 0

    def advance(self, Py_ssize_t count):
        cdef double ratio, low = INFINITY, high = 0
        cdef Py_ssize_t state
        for _ in range(count):
            self.sweep(self.earlier, False)
            self.sweep(self.later, True)
        for state in range(self.size):
            pace(&self.work, 16, self.clock)
            if self.previous[state].mantissa > 0:
                ratio = narrow(times(self.batch[state], inverse(self.previous[state])))
                low, high = min(low, ratio), max(high, ratio)
            elif self.batch[state].mantissa > 0:
                high = INFINITY
            self.total[state] = plus(self.total[state], self.batch[state])
            self.previous[state], self.batch[state] = self.batch[state], zero()
        return (0.0 if low == INFINITY else low), high

    def extrapolated(self, double ratio, Py_ssize_t wanted):
        cdef double[::1] logs = np.empty(wanted)
        cdef Wide rest = wide(ratio / (1 - ratio), 0)
        cdef Py_ssize_t state
        for state in range(wanted):
            logs[state] = logarithm(plus(self.total[state], times(self.previous[state], rest)))
        return logs.base
