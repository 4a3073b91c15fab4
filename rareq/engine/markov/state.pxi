# The state of one path, and the rates that follow from it. `products.py` explains lanes, pieces and bundles.
#
# A `Shape` is passed down so that the compiler can make copies of the step for its common values.

cdef extern from "pair.h" nogil:
    ctypedef struct Pair:
        pass
    Pair load(const double *)
    void store(double *, Pair)
    Pair both(double)
    Pair plus(Pair, Pair)
    Pair minus(Pair, Pair)
    Pair times(Pair, Pair)
    double sum_of(Pair)
    int lowest_bit(uint64_t)

ctypedef const int64_t *Counts
ctypedef const double *Table


cdef struct Shape:
    Py_ssize_t lanes  # An even number.
    Py_ssize_t order, depth  # The pieces of a rule, and of a coordinate.
    bint is_bundled


cdef struct Step:
    int piece, coordinate, change  # The piece is given by its place in `values`.


cdef struct Site:  # A coordinate.
    int64_t first, last  # Where its rows begin, and the count that has the last of them.
    int64_t exact_until
    int64_t alert  # Below this count it is at none of its thresholds.


cdef struct Marks:  # The part of a path that has a fixed size.
    # The true weight is weight * 2 ** (first exponent - exponent), and the true g is importance * 2 ** exponent.
    double weight, importance
    double one  # 1, in the units of `importance`.
    int64_t exponent  # Never above 0.
    int64_t phase
    int64_t level, until_empty  # The customers at the nodes that have a level, and at the `until_empty` nodes.
    int64_t near, over, full  # How many nodes are within a move of their own level, at it, or turning customers away.
    int64_t beyond  # How many coordinates have left their tables.
    int64_t threshold  # The highest that this path or an ancestor has crossed.
    int64_t noted  # Changes in the trace.
    double time
    double filled  # The largest part of a node's own level that is filled, if several nodes have one.


cdef inline double dot(Table a, Table b, Py_ssize_t lanes) noexcept nogil:
    cdef Pair total = times(load(a), load(b))
    cdef Py_ssize_t p
    for p in range(2, lanes, 2):
        total = plus(total, times(load(a + p), load(b + p)))
    return sum_of(total)


cdef class State(Arrays):
    cdef Shape shape
    cdef Py_ssize_t size, width, rules, bundles
    cdef const Step *steps
    cdef const Site *sites
    cdef const Condition *conditions
    cdef const Thresholds *thresholds
    cdef Table rows, all_rates, all_bundle_rates
    cdef Counts bundle_pieces, first_dependent, dependents

    cdef Marks at
    cdef int64_t *counts
    cdef bint needs_review  # Whether more than the weight window has to be looked at after the next move.
    cdef double *shares  # Each term's part of g.
    # What follows from the counts and the phase.
    cdef Table rates, bundle_rates
    cdef double *values  # Of the pieces.
    cdef double *bundle_values
    cdef uint64_t *is_active  # A bit for each bundle that has a rate.
    cdef double *totals  # Of all rules, in each lane.

    def __init__(self, rules, products):
        pieces, bundles, lanes = products.pieces, products.bundles, products.rates.shape[2]
        self.arrays, self.size, self.width, self.rules = [], rules.size, len(pieces.changes), len(pieces.steps)
        self.shape = Shape(lanes, pieces.steps.shape[1], pieces.changes.shape[1], bundles is not None)
        self.steps = <const Step *>self.held(pieces.steps * [lanes, 1, 1], np.intc)
        self.conditions = <const Condition *>self.integers(pieces.conditions)
        self.thresholds = <const Thresholds *>self.integers(rules.thresholds)
        firsts, lasts = products.first_rows[: self.width] * products.rows[0].size, np.diff(products.first_rows) - 2
        alerts = np.minimum(rules.thresholds[:, :3].min(axis=1), products.exact_until + 1)
        self.sites = <const Site *>self.integers(np.column_stack([firsts, lasts, products.exact_until, alerts]))
        self.rows, self.all_rates = self.reals(products.rows), self.reals(products.rates)
        self.counts, self.shares = self.integers(np.zeros(self.width)), self.reals(np.zeros(lanes))
        self.values = self.reals(np.ones((pieces.changes.size + self.size) * lanes))
        self.totals = self.reals(np.zeros(lanes))
        if bundles is not None:
            self.bundles, self.all_bundle_rates = len(bundles.pieces), self.reals(bundles.rates)
            self.bundle_pieces = self.integers(bundles.pieces * lanes)
            self.first_dependent = self.integers(bundles.first_dependent)
            self.dependents = self.integers(bundles.dependents)
            self.bundle_values = self.reals(np.zeros(self.bundles * lanes))
            self.is_active = <uint64_t *>self.integers(np.zeros(self.bundles // 64 + 1))

    @cython.final
    cdef inline Pair rate_of(self, Py_ssize_t rule, Py_ssize_t lane, Shape shape) noexcept nogil:
        """Return a rule's rate in two lanes."""
        cdef Pair rate = load(self.rates + rule * shape.lanes + lane)
        cdef Py_ssize_t k
        for k in range(shape.order):
            rate = times(rate, load(self.values + self.steps[rule * shape.order + k].piece + lane))
        return rate

    @cython.final
    cdef inline void look_up(self, Py_ssize_t coordinate, int64_t count, Shape shape) noexcept nogil:
        cdef Py_ssize_t k, size = shape.depth * shape.lanes
        cdef Table row = self.rows + self.sites[coordinate].first + min(count, self.sites[coordinate].last) * size
        cdef double *values = self.values + coordinate * size
        for k in range(0, size, 2):
            store(values + k, load(row + k))

    @cython.final
    cdef void work_out(self, Py_ssize_t coordinate) noexcept nogil:
        """Set the pieces of a coordinate that has left its table."""
        cdef Py_ssize_t k, depth = self.shape.depth, lanes = self.shape.lanes
        cdef Table row = self.rows + self.sites[coordinate].first + (self.sites[coordinate].last + 1) * depth * lanes
        for k in range(depth * lanes):
            self.values[coordinate * depth * lanes + k] = row[k] * value_of(
                self.conditions + coordinate * depth + k // lanes, self.counts[coordinate]
            )

    @cython.final
    cdef inline void shift(self, Py_ssize_t coordinate, int64_t change, Shape shape) noexcept nogil:
        cdef int64_t before = self.counts[coordinate], after = before + change
        self.counts[coordinate] = after
        self.look_up(coordinate, after, shape)
        if max(before, after) >= self.sites[coordinate].alert:
            self.cross(coordinate, before, after)

    @cython.final
    cdef void cross(self, Py_ssize_t coordinate, int64_t before, int64_t after) noexcept nogil:
        cdef const Thresholds *at = self.thresholds + coordinate
        cdef int64_t exact_until = self.sites[coordinate].exact_until
        self.needs_review = True
        self.at.near += (after >= at.near) - (before >= at.near)
        self.at.over += (after >= at.level) - (before >= at.level)
        self.at.full += (after >= at.full) - (before >= at.full)
        self.at.beyond += (after > exact_until) - (before > exact_until)
        if after > exact_until:
            self.work_out(coordinate)

    @cython.final
    cdef inline Pair bundle_value(self, Py_ssize_t bundle, Py_ssize_t lane, Shape shape) noexcept nogil:
        cdef Pair value = load(self.bundle_rates + bundle * shape.lanes + lane)
        cdef Py_ssize_t k
        for k in range(shape.order):
            value = times(value, load(self.values + self.bundle_pieces[bundle * shape.order + k] + lane))
        return value

    @cython.final
    cdef inline void refresh_bundles(self, Py_ssize_t coordinate, Shape shape) noexcept nogil:
        cdef Py_ssize_t k, p, bundle
        cdef uint64_t was_active
        cdef double *kept
        cdef Pair value
        for k in range(self.first_dependent[coordinate], self.first_dependent[coordinate + 1]):
            bundle = self.dependents[k]
            kept = self.bundle_values + bundle * shape.lanes
            was_active = kept[0] > 0
            for p in range(0, shape.lanes, 2):
                value = self.bundle_value(bundle, p, shape)
                store(self.totals + p, plus(load(self.totals + p), minus(value, load(kept + p))))
                store(kept + p, value)
            self.is_active[bundle >> 6] ^= (was_active ^ (kept[0] > 0)) << (bundle & 63)

    @cython.final
    cdef inline void add_up_bundles(self, Shape shape) noexcept nogil:
        """Sum afresh, which also clears the rounding errors of `refresh_bundles`."""
        cdef Py_ssize_t p, word, bundle, bundles = self.bundles
        cdef uint64_t bits
        cdef Pair value, total
        for p in range(0, shape.lanes, 2):
            total = both(0)
            for bundle in range(bundles):
                value = self.bundle_value(bundle, p, shape)
                store(self.bundle_values + bundle * shape.lanes + p, value)
                total = plus(total, value)
            store(self.totals + p, total)
        for word in range(bundles // 64 + 1):
            bits = 0
            for bundle in range(min(64 * word + 64, bundles) - 1, 64 * word - 1, -1):
                bits = 2 * bits + (self.bundle_values[bundle * shape.lanes] > 0)
            self.is_active[word] = bits

    @cython.final
    cdef inline void enter(self, Py_ssize_t phase, Shape shape) noexcept nogil:
        self.at.phase, self.rates = phase, self.all_rates + phase * self.rules * shape.lanes
        if shape.is_bundled:
            self.bundle_rates = self.all_bundle_rates + phase * self.bundles * shape.lanes
            self.add_up_bundles(shape)

    @cython.final
    cdef inline void restore(self, const Marks *at, Counts counts, Table shares, Shape shape) noexcept nogil:
        """Take up another path."""
        cdef Py_ssize_t k
        self.at = at[0]
        for k in range(0, shape.lanes, 2):
            store(self.shares + k, load(shares + k))
        for k in range(self.width):
            self.counts[k] = counts[k]
            self.look_up(k, counts[k], shape)
        for k in range(self.width if at.beyond else 0):
            if counts[k] > self.sites[k].exact_until:
                self.work_out(k)
        self.enter(at.phase, shape)
