"""Symmetric Gauss-Seidel sweeps, written for what each sweep adds to the solution.

The increments obey d' = T d for a fixed matrix T >= 0, so nothing is subtracted. If d' <= r d in every state, the same
holds for all later increments (Collatz-Wielandt), and for r < 1 they sum to at most d' r / (1 - r). Likewise for >=.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint16_t, uint64_t
from libc.string cimport memcmp, memcpy

from rareq.reference.number cimport LEAST, MOST, Number, assign, is_positive, sum_of
from rareq.reference.pace cimport pace
from rareq.reference.wide cimport Wide, add, inverse, likely, logarithm, narrow, plus, times, wide, zero

cdef enum:
    BLOCK = 2048  # Consecutive states that are put in a new order. Their values stay in the cache meanwhile.
    KNOWN_BITS = 12  # 2 ** this many rows are remembered: more than most models have, and few enough for the cache.


@cython.final
cdef class _Triangle:
    """The jump probabilities of the moves to earlier states, or to later ones, laid out for their sweep.

    A state need only come after its targets. That leaves room to put rows of one length in a run, which is swept
    without a branch to mispredict. Rows with the same probabilities share them, as most do, which spares memory.
    """

    cdef int32_t[::1] runs  # A length and a number of rows. Each row: its state, its place in `chances`, its targets.
    cdef double[::1] chances
    cdef int32_t[::1] known  # Places in `chances`, by a hash of the row there.
    cdef Py_ssize_t used, kept  # Of `runs`, and of `chances`.
    cdef double least  # Of the chances, or 1.
    cdef bint later

    def __init__(self, chain, const double[::1] holding, bint later, clock):
        cdef const int64_t[::1] starts = chain.starts
        cdef const int32_t[::1] targets = chain.targets
        cdef const double[::1] rates = chain.rates
        cdef Py_ssize_t first, k, state, move, length, run = 0, size = holding.shape[0]
        cdef int64_t[::1] states
        cdef int32_t *row
        self.least, self.later, self.known = 1, later, np.zeros(1 << KNOWN_BITS, dtype=np.int32)
        # The pages that are never written to take no memory.
        self.runs, self.chances = np.empty(len(rates) + 4 * size, dtype=np.int32), np.empty(len(rates) + 1)
        for first in range(0, size, BLOCK)[:: -1 if later else 1]:
            clock.check()
            states = self.ordered(starts, targets, first, min(first + BLOCK, size))
            for state in states:
                length = 0
                for move in range(starts[state], starts[state + 1]):
                    length += (targets[move] > state) == later
                if not self.used or length != self.runs[run]:
                    run = self.used
                    self.runs[run], self.runs[run + 1] = length, 0
                    self.used += 2
                row, k = &self.runs[self.used], 0
                for move in range(starts[state], starts[state + 1]):
                    if (targets[move] > state) == later:
                        row[2 + k], self.chances[self.kept + k] = targets[move], rates[move] * holding[state]
                        k += 1
                row[0], row[1] = state, self.shared(length)
                self.runs[run + 1] += 1
                self.used += 2 + length

    cdef int64_t[::1] ordered(
        self, const int64_t[::1] starts, const int32_t[::1] targets, Py_ssize_t first, Py_ssize_t last
    ):
        """Sort a block's states by the longest way from them within it, and then by the length of their rows."""
        cdef int32_t[BLOCK] depths
        cdef uint16_t[::1] keys = np.empty(last - first, dtype=np.uint16)  # NumPy sorts these in linear time.
        cdef Py_ssize_t k, state, move, length, depth
        for k in range(last - first):
            state, length, depth = last - 1 - k if self.later else first + k, 0, 0
            for move in range(starts[state], starts[state + 1]):
                if (targets[move] > state) == self.later:
                    length += 1
                    if first <= targets[move] < last:
                        depth = max(depth, depths[targets[move] - first] + 1)
            depths[state - first] = depth
            keys[state - first] = depth * (0x10000 // BLOCK) + min(length, 0x10000 // BLOCK - 1)
        return np.argsort(keys, kind="stable") + first

    cdef Py_ssize_t shared(self, Py_ssize_t length) noexcept:
        """Return the place of an earlier copy of the row that follows the kept chances, or else keep it."""
        cdef const double *row = &self.chances[self.kept]
        cdef uint64_t key = 0, bits = 0
        cdef Py_ssize_t k, place
        for k in range(length):
            memcpy(&bits, row + k, sizeof(double))
            key = (key + bits + (bits >> 32)) * 0x9E3779B97F4A7C15ULL
            self.least = min(self.least, row[k]) if row[k] > 0 else self.least
        place = self.known[key >> (64 - KNOWN_BITS)]
        if place + length > self.kept or memcmp(&self.chances[place], row, length * sizeof(double)):
            place = self.known[key >> (64 - KNOWN_BITS)] = self.kept
            self.kept += length
        return place


cdef inline Number _mean(
    Py_ssize_t length, const int32_t *targets, const double *chances, const Number *values
) noexcept:
    """Return the sum over one row of probability times value."""
    cdef Py_ssize_t move = 0
    cdef double total = 0
    cdef int64_t exponent, mixed = 0
    cdef Wide careful = zero()
    if Number is double:
        for move in range(length):
            total += chances[move] * values[targets[move]]
        return total
    else:
        if not length:
            return careful
        exponent = values[targets[0]].exponent
        for move in range(length):
            total += chances[move] * values[targets[move]].mantissa
            mixed |= exponent ^ values[targets[move]].exponent
        if not mixed:
            return wide(total, exponent)
        for move in range(length):
            add(&careful, chances[move] * values[targets[move]].mantissa, values[targets[move]].exponent)
        return careful


@cython.final
cdef class Sweeps:
    cdef _Triangle earlier, later
    cdef double[::1] holding  # One over the total rate.
    cdef const double[:] reward
    # Five numbers for each state: the increment of a forward and a backward sweep together; the part of it that the
    # sweep in the other direction made; and the increments of this call to `advance`, of the last, and of all calls.
    cdef double[::1] storage
    cdef double floor  # The least increment that a double may hold.
    cdef Py_ssize_t size, work
    cdef readonly Py_ssize_t made
    cdef list counts  # Of the calls to `advance` since `begin`.
    cdef bint fresh, is_plain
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
        self.floor = LEAST / min(self.earlier.least, self.later.least)
        self.storage = np.empty(5 * 2 * self.size)

    def begin(self, const double[:] reward):
        self.reward, self.counts, self.is_plain = reward, [], True
        try:
            _begin(self, &self.storage[0])
        except FloatingPointError:
            self.widen()

    cdef int widen(self) except -1:
        """Repeat the work so far with `Wide` numbers."""
        self.is_plain = False
        _begin(self, <Wide *> &self.storage[0])
        for count in self.counts:
            _advance[Wide](self, <Wide *> &self.storage[0], count)
        return 0

    def advance(self, Py_ssize_t count):
        if self.is_plain:
            try:
                ratios = _advance(self, &self.storage[0], count)
                self.counts.append(count)
                return ratios
            except FloatingPointError:
                self.widen()
        return _advance[Wide](self, <Wide *> &self.storage[0], count)

    def carried(self):
        return self.storage.base[self.size : 2 * self.size].copy() if self.is_plain else None

    def carry(self, double[::1] carried, bint checked):
        cdef double floor = self.floor if checked else -INFINITY
        _sweep[double](self, &self.storage[0], &carried[0], NULL, self.earlier, floor)
        _sweep[double](self, &self.storage[0], &carried[0], NULL, self.later, floor)
        return self.storage.base[: self.size]

    cdef inline Wide stored(self, Py_ssize_t index) noexcept:
        return wide(self.storage[index], 0) if self.is_plain else (<Wide *> &self.storage[0])[index]

    def extrapolated(self, double ratio, Py_ssize_t wanted):
        cdef double[::1] logs = np.empty(wanted)
        cdef Wide previous, rest = wide(ratio / (1 - ratio), 0)
        cdef Py_ssize_t state
        for state in range(wanted):
            previous = self.stored(3 * self.size + state)
            logs[state] = logarithm(plus(self.stored(4 * self.size + state), times(previous, rest)))
        return logs.base


cdef int _begin(Sweeps sweeps, Number *storage) except -1:
    cdef Py_ssize_t state, k
    cdef Number *half = storage + sweeps.size
    for state in range(sweeps.size):
        pace(&sweeps.work, 32, sweeps.clock)
        for k in range(5):
            assign(storage + k * sweeps.size + state, 0)
        if Number is Wide:
            half[state] = times(wide(sweeps.reward[state], 0), wide(sweeps.holding[state], 0))
        elif sweeps.reward[state] > 0:
            half[state] = sweeps.reward[state] * sweeps.holding[state]
            if not LEAST < half[state] < MOST:
                raise FloatingPointError
    sweeps.fresh = True
    return 0


cdef inline bint _sweep_rows(
    const int32_t *row, Py_ssize_t count, Py_ssize_t length, const double *chances,
    Number *increment, Number *half, Number *batch, double floor,
) noexcept:
    """Return False if a double falls between 0 and the `floor`."""
    cdef Number part, whole
    cdef Py_ssize_t state
    for _ in range(count):
        state, part = row[0], _mean(length, row + 2, chances + row[1], increment)
        whole = increment[state] = sum_of(part, half[state])
        half[state] = part
        if Number is double:
            if not likely(whole >= floor) and whole > 0:
                return False
        if batch:
            batch[state] = sum_of(batch[state], whole)
        row += 2 + length
    return True


cdef int _sweep(Sweeps sweeps, Number *increment, Number *half, Number *batch, _Triangle moves, double floor) except -1:
    cdef const double *chances = &moves.chances[0]
    cdef const int32_t *row = &moves.runs[0]
    cdef Py_ssize_t count, length = 0, left = 0
    cdef bint in_range
    while row < &moves.runs[0] + moves.used:
        if not left:
            length, left, row = row[0], row[1], row + 2
        count = min(left, BLOCK)
        pace(&sweeps.work, count * (4 + 2 * length), sweeps.clock)
        # With a constant length the compiler unrolls the row.
        if length == 1:
            in_range = _sweep_rows(row, count, 1, chances, increment, half, batch, floor)
        elif length == 2:
            in_range = _sweep_rows(row, count, 2, chances, increment, half, batch, floor)
        elif length == 3:
            in_range = _sweep_rows(row, count, 3, chances, increment, half, batch, floor)
        elif length == 4:
            in_range = _sweep_rows(row, count, 4, chances, increment, half, batch, floor)
        else:
            in_range = _sweep_rows(row, count, length, chances, increment, half, batch, floor)
        if not in_range:
            raise FloatingPointError
        row, left = row + count * (2 + length), left - count
    sweeps.made += moves.later
    return 0


cdef tuple _advance(Sweeps sweeps, Number *storage, Py_ssize_t count):
    """With doubles, raise FloatingPointError if they lack the range."""
    cdef double ratio, low = INFINITY, high = 0
    cdef Py_ssize_t state
    cdef Number *half = storage + sweeps.size
    cdef Number *batch = half + sweeps.size
    cdef Number *previous = batch + sweeps.size
    cdef Number *total = previous + sweeps.size
    for _ in range(count):
        _sweep(sweeps, storage, half, <Number *> NULL, sweeps.earlier, sweeps.floor)
        if sweeps.fresh:  # The reward enters the backward sweep too.
            memcpy(half, storage, sweeps.size * sizeof(Number))
            sweeps.fresh = False
        _sweep(sweeps, storage, half, batch, sweeps.later, sweeps.floor)
    for state in range(sweeps.size):
        pace(&sweeps.work, 16, sweeps.clock)
        if Number is double:
            if not batch[state] < MOST:
                raise FloatingPointError
        if is_positive(previous[state]):
            if Number is double:
                ratio = batch[state] / previous[state]
            else:
                ratio = narrow(times(batch[state], inverse(previous[state])))
            low, high = min(low, ratio), max(high, ratio)
        elif is_positive(batch[state]):
            high = INFINITY
        total[state], previous[state] = sum_of(total[state], batch[state]), batch[state]
        assign(batch + state, 0)
    return (0.0 if low == INFINITY else low), high
