# The dense part of `_eliminate.pyx`: one front, and its elimination in doubles or in `Wide` numbers.

cdef enum:
    # States that are eliminated in one pass over a front. A rule of thumb: fewer mean more passes, and more mean more
    # work within the panel, which is not vectorised.
    PANEL = 16
    STRIP = 8  # The columns of `strip.h`.

cdef extern from "strip.h":
    void add_strips(
        double *sums, Py_ssize_t columns, const double *vector, Py_ssize_t rows, const double *matrix, Py_ssize_t stride
    )
    void pass_within(double *row, const double *corner, Py_ssize_t count, Py_ssize_t stride)

cdef const double FLUSHED = 1e-150  # No product of two scaled entries above this underflows.
cdef const double TRUSTED = 1e-125  # Flushing takes at most PANEL * FLUSHED from a sum, far below rounding here.
cdef const double CLEAR = 1e-9  # Below this, a pivot 1 - w keeps at most 7 digits, less the error already in w.


cdef inline Py_ssize_t _whole_strips(Py_ssize_t columns) noexcept:
    return (columns + STRIP - 1) // STRIP * STRIP


@cython.final
cdef class _Front:
    """A dense part of the chain: states to eliminate, then their neighbours.

    A row holds the rates to the front's states, the rate of escape, the rewards, and zeros up to a whole strip.
    """

    cdef Py_ssize_t pivots, size, width, stride
    cdef int32_t *states
    cdef void *cells
    cdef bint is_plain  # The cells are doubles, and not `Wide`.

    def __dealloc__(self):
        PyMem_Free(self.states)
        PyMem_Free(self.cells)

    cdef inline size_t row_bytes(self) noexcept:
        return self.stride * (sizeof(double) if self.is_plain else sizeof(Wide))

    cdef void *allocate(self, bint is_plain) except NULL:
        self.is_plain, self.stride = is_plain, _whole_strips(self.width)
        PyMem_Free(self.cells)
        self.cells = PyMem_Malloc(self.size * self.row_bytes())
        if not self.cells:
            raise MemoryError
        return self.cells

    cdef void keep_pivots(self) noexcept:
        """Free the other rows."""
        cdef void *shorter = PyMem_Realloc(self.cells, self.pivots * self.row_bytes())
        self.cells = shorter if shorter else self.cells

    cdef inline double *plain_row(self, Py_ssize_t index) noexcept:
        return <double *> self.cells + index * self.stride

    cdef inline Wide *row(self, Py_ssize_t index) noexcept:
        return <Wide *> self.cells + index * self.stride

    cdef inline Wide at(self, Py_ssize_t i, Py_ssize_t j) noexcept:
        return wide(self.plain_row(i)[j], 0) if self.is_plain else self.row(i)[j]


cdef struct Range:
    double least, most  # Of some positive numbers.


cdef inline void _extend(Range *bounds, const double *values, Py_ssize_t count) noexcept:
    cdef Range found = Range(INFINITY, 0)
    cdef Py_ssize_t k
    for k in range(count):
        found.least = min(found.least, values[k] if values[k] > 0 else INFINITY)
        found.most = max(found.most, values[k])
    bounds[0] = Range(min(bounds.least, found.least), max(bounds.most, found.most))


cdef inline bint _products_fit(Range a, Range b) noexcept:
    return a.least * b.least > LEAST and a.most * b.most < MOST


cdef inline void _absorb(_Front front, double *row, Py_ssize_t first, Py_ssize_t last) noexcept:
    """Pass on a row's rates to the eliminated states from `first` to `last`."""
    cdef Py_ssize_t strip = first, stride = front.stride
    cdef const double *panel = front.plain_row(first)
    while strip < last:
        if strip > first:
            add_strips(row + strip, STRIP, row + first, strip - first, panel + strip, stride)
        pass_within(row + strip, front.plain_row(strip) + strip, last - strip, stride)
        strip += STRIP
    add_strips(row + strip, stride - strip, row + first, last - first, panel + strip, stride)


cdef inline double _weighted_pivot(double loop) except -1:
    """Return one less the weight of a state's way back to itself."""
    if loop > 1 + CLEAR:
        raise OverflowError
    if loop > 1 - CLEAR:
        raise FloatingPointError
    return 1 - loop


cdef inline double _scaled(Wide value, Wide factor) noexcept:
    cdef double result = narrow(times(value, factor))
    return result if result > FLUSHED else 0


cdef inline void _add_row(Wide *row, Wide factor, const Wide *other, Py_ssize_t first, Py_ssize_t last) noexcept:
    cdef Py_ssize_t j
    if factor.mantissa > 0:
        for j in range(first, last):
            if other[j].mantissa > 0:
                add_product(&row[j], factor, other[j])


@cython.final
cdef class _Dense:
    """Eliminates the pivots of fronts that are no wider than `width`.

    A pivot's row is left with the jump probabilities of the censored chain, and one over the pivot on the diagonal.
    """

    cdef double[:, ::1] packed  # The rows of a `Wide` panel, as doubles.
    cdef double[::1] sums  # One row's update.
    cdef Wide *scales
    cdef bint weighted
    cdef Py_ssize_t work
    cdef object clock

    def __init__(self, Py_ssize_t width, bint weighted, clock):
        self.weighted, self.clock = weighted, clock
        self.packed, self.sums = np.zeros((PANEL, width + STRIP)), np.empty(width + STRIP)
        self.scales = <Wide *> PyMem_Malloc(width * sizeof(Wide))
        if not self.scales:
            raise MemoryError

    def __dealloc__(self):
        PyMem_Free(self.scales)

    cdef int eliminate_plain(self, _Front front) except -1:
        """Return False, and leave the front spoilt, if a product may have left the range of a double."""
        cdef Py_ssize_t first, last = 0, i, j
        cdef double *row
        cdef double pivot
        cdef Range rates, chances, unscaled
        while last < front.pivots:
            first, last = last, min(last + PANEL, front.pivots)
            rates = chances = Range(INFINITY, 0)
            for i in range(first, front.size):
                pace(&self.work, 2 * front.width, self.clock)
                row = front.plain_row(i)
                _absorb(front, row, first, min(i, last))
                _extend(&rates, row + first, min(i, last) - first)
                if i >= last:
                    continue
                pivot, unscaled = 0, Range(INFINITY, 0)
                for j in range(i + 1, front.size + 1):
                    pivot += row[j]
                if self.weighted:
                    pivot = _weighted_pivot(row[i])
                if not LEAST < pivot < MOST:
                    return False
                row[i] = pivot = 1 / pivot
                _extend(&unscaled, row + i + 1, front.width - i - 1)
                for j in range(i + 1, front.width):
                    row[j] *= pivot
                chances = Range(min(chances.least, unscaled.least * pivot), max(chances.most, unscaled.most * pivot))
                if not (chances.least > LEAST and chances.most < MOST):
                    return False
            if not _products_fit(rates, chances):
                return False
        return True

    cdef int normalise(self, _Front front, Py_ssize_t k) except -1:
        cdef Wide *row = front.row(k)
        cdef Wide pivot = zero()
        cdef Py_ssize_t j
        if self.weighted:
            pivot = wide(_weighted_pivot(narrow(row[k])), 0)
        else:
            for j in range(k + 1, front.size + 1):
                pivot = plus(pivot, row[j])
        if pivot.mantissa == 0:  # The chain stays here for ever, and collects any reward without end.
            pivot = row[front.size] = Wide(1, -NEVER)
        pivot = inverse(pivot)
        for j in range(k + 1, front.width):
            row[j] = times(row[j], pivot)
        row[k] = pivot
        return 0

    cdef int eliminate_wide(self, _Front front) except -1:
        cdef Py_ssize_t first, last = 0, i, k
        cdef Wide *row
        while last < front.pivots:
            first, last = last, min(last + PANEL, front.pivots)
            for i in range(first, last):
                row = front.row(i)
                for k in range(first, i):
                    _add_row(row, row[k], front.row(k), k + 1, front.width)
                self.normalise(front, i)
            self.pack(front, first, last)
            for i in range(last, front.size):
                pace(&self.work, 4 * front.width, self.clock)
                row = front.row(i)
                for k in range(first, last):
                    _add_row(row, row[k], front.row(k), k + 1, last)
                self.update(front, row, first, last)
        return 0

    cdef void pack(self, _Front front, Py_ssize_t first, Py_ssize_t last) noexcept:
        """Write the panel's rows as doubles, each column over its largest entry."""
        cdef Py_ssize_t j, k
        cdef Wide largest, factor
        for j in range(last, front.width):
            largest = zero()
            for k in range(first, last):
                if exceeds(front.row(k)[j], largest):
                    largest = front.row(k)[j]
            self.scales[j] = largest
            factor = inverse(largest) if largest.mantissa > 0 else largest
            for k in range(first, last):
                self.packed[k - first, j - last] = _scaled(front.row(k)[j], factor)

    cdef void update(self, _Front front, Wide *row, Py_ssize_t first, Py_ssize_t last) noexcept:
        """Add sum_k q(i, k) p(k, j) over the panel's states k to row i."""
        cdef Py_ssize_t j, k, width = front.width, columns = _whole_strips(width - last)
        cdef Wide factor, largest = zero()
        cdef double[PANEL] into
        cdef double *sums = &self.sums[0]
        cdef const Wide *scales = self.scales
        for k in range(first, last):
            if exceeds(row[k], largest):
                largest = row[k]
        if largest.mantissa == 0:
            return
        factor = inverse(largest)
        for k in range(first, last):
            into[k - first] = _scaled(row[k], factor)
        for j in range(columns):
            sums[j] = 0
        add_strips(sums, columns, into, last - first, &self.packed[0, 0], self.packed.shape[1])
        for j in range(last, width):
            if sums[j - last] > TRUSTED:
                add_product(&row[j], Wide(sums[j - last] * largest.mantissa, largest.exponent), scales[j])
            elif scales[j].mantissa > 0:
                for k in range(first, last):
                    add_product(&row[j], row[k], front.row(k)[j])
