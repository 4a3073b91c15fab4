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
    Pair over(Pair, Pair)
    double first_of(Pair)
    double sum_of(Pair)
    Pair magnitude(Pair)
    int lowest_bit(uint64_t)

ctypedef const int64_t *Counts
ctypedef const double *Table

cdef double SHAKY = 1e-4  # A running total below this part of its bound may have lost too many digits.


cdef enum:  # How a sprint draws its moves.
    CLASSES = 1
    TICKETS = 2


cdef struct Shape:
    Py_ssize_t lanes  # An even number.
    Py_ssize_t order, depth  # The pieces of a rule, and of a coordinate.
    bint is_bundled
    int sprints  # `CLASSES` or `TICKETS` within a sprint, and otherwise 0.


cdef struct Step:
    int piece, coordinate, change  # The piece is given by its place in `values`.


cdef struct Bundle:  # One that reads a certain coordinate.
    Counts pieces
    Py_ssize_t place  # In `bundle_values`.
    uint64_t *word
    uint64_t bit  # Its own, in that word of `is_active`.
    Py_ssize_t is_last


cdef struct Site:  # A coordinate.
    Table rows
    const Bundle *dependents
    int64_t last  # The count that has the last of the rows.
    int64_t exact_until
    int64_t alert  # Below this count it is at none of its thresholds.


cdef struct Marks:  # The part of a path that has a fixed size.
    # The true weight is weight * 2 ** (first exponent - exponent), and the true g is importance * 2 ** exponent.
    double weight, importance
    double one  # 1, in the units of `importance`.
    int64_t exponent  # Never above 0.
    # The customers at the nodes that have a level, and at the `until_empty` nodes. Side by side, the compiler would
    # add to both at once, and the processor would stall where it reads one.
    int64_t level, phase, until_empty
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
    cdef Py_ssize_t size, width, rules, ordinary, bundles, words
    cdef const Step *steps
    cdef Site *sites
    cdef const Condition *conditions
    cdef const Thresholds *thresholds
    cdef Table all_rates, all_bundle_rates, limits
    cdef Counts bundle_pieces
    cdef bint joins_shortest, tilted, can_shake

    cdef Marks at
    cdef int64_t *counts
    cdef bint needs_review  # Whether more than the weight window has to be looked at after the next move.
    cdef double *shares  # Each term's part of g.
    cdef bint has_rates  # Whether what follows is up to date with the counts and the phase.
    cdef Table rates, bundle_rates
    cdef double *values  # Of the pieces.
    cdef double *bundle_values
    cdef uint64_t *is_active  # A bit for each bundle whose conditions hold.
    cdef double *totals  # Of all rules, in each lane. Without bundles, they wait for `add_up_rules`.
    cdef double *partial_totals  # Without bundles: of the rules up to each.
    cdef double *stream_shares

    def __init__(self, rules, importance):
        products = importance.products
        pieces, bundles, lanes = products.pieces, products.bundles, products.rates.shape[2]
        self.arrays, self.size, self.width, self.rules = [], rules.size, len(pieces.changes), len(pieces.steps)
        self.ordinary, self.joins_shortest, self.tilted = rules.ordinary, rules.joins_shortest, importance.tilted
        self.shape = Shape(lanes, pieces.steps.shape[1], pieces.changes.shape[1], bundles is not None, 0)
        self.steps = <const Step *>self.held(pieces.steps * [lanes, 1, 1], np.intc)
        self.conditions = <const Condition *>self.integers(pieces.conditions)
        self.thresholds = <const Thresholds *>self.integers(rules.thresholds)
        self.all_rates = self.pairs(products.rates)
        self.counts, self.shares = self.integers(np.zeros(self.width + 1)), self.pairs(np.zeros(lanes))
        self.values = self.pairs(np.ones((pieces.changes.size + self.size) * lanes))
        self.totals, self.stream_shares = self.pairs(np.zeros(lanes)), self.reals(np.zeros(self.size))
        self.read_sites(products, rules.thresholds[:, :3].min(axis=1))
        if bundles is None:
            self.partial_totals = self.pairs(np.zeros(self.rules * lanes))
        else:
            self.read_bundles(bundles)

    cdef double *pairs(self, array) except NULL:
        """Hold an array at an address that suits a `Pair`."""
        cdef double *numbers = self.reals(array)
        if <size_t>numbers % 16:
            numbers = self.reals(np.empty(array.size + 2))
            numbers = <double *>(<char *>numbers + -<size_t>numbers % 16)
            memcpy(numbers, self.reals(array), array.size * sizeof(double))
        return numbers

    cdef read_sites(self, products, alerts):
        cdef Counts firsts = self.integers(products.first_rows), exact_until = self.integers(products.exact_until)
        cdef Table rows = self.pairs(products.rows)
        cdef Py_ssize_t k, size = self.shape.depth * self.shape.lanes
        self.sites = <Site *>self.held(np.zeros(self.width * sizeof(Site), np.uint8), np.uint8)
        for k, alert in enumerate(np.minimum(alerts, products.exact_until + 1).tolist()):
            self.sites[k] = Site(rows + firsts[k] * size, NULL, firsts[k + 1] - firsts[k] - 2, exact_until[k], alert)

    cdef read_bundles(self, bundles):
        cdef Counts firsts = self.integers(bundles.first_dependent), numbers = self.integers(bundles.dependents)
        cdef Bundle *readers = <Bundle *>self.held(np.zeros(firsts[self.width] * sizeof(Bundle), np.uint8), np.uint8)
        cdef Py_ssize_t coordinate, k
        self.bundles, self.words = len(bundles.pieces), (len(bundles.pieces) + 63) // 64
        self.bundle_rates = self.all_bundle_rates = self.pairs(bundles.rates)
        self.bundle_pieces = self.integers(bundles.pieces * self.shape.lanes)
        self.bundle_values = self.pairs(np.zeros(self.bundles * self.shape.lanes))
        self.limits, self.can_shake = self.reals(bundles.limits), (bundles.floors < SHAKY * bundles.limits).any()
        self.is_active = <uint64_t *>self.integers(np.zeros(self.words))
        for coordinate in range(self.width):
            self.sites[coordinate].dependents = readers + firsts[coordinate]
            for k in range(firsts[coordinate], firsts[coordinate + 1]):
                readers[k] = Bundle(
                    self.bundle_pieces + numbers[k] * self.shape.order,
                    numbers[k] * self.shape.lanes,
                    self.is_active + numbers[k] // 64,
                    <uint64_t>1 << numbers[k] % 64,
                    k + 1 == firsts[coordinate + 1],
                )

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
        cdef Table row = self.sites[coordinate].rows + min(count, self.sites[coordinate].last) * size
        cdef double *values = self.values + coordinate * size
        for k in range(0, size, 2):
            store(values + k, load(row + k))

    @cython.final
    cdef void work_out(self, Py_ssize_t coordinate) noexcept nogil:
        """Set the pieces of a coordinate that has left its table."""
        cdef Py_ssize_t k, depth = self.shape.depth, lanes = self.shape.lanes
        cdef Table row = self.sites[coordinate].rows + (self.sites[coordinate].last + 1) * depth * lanes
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
    cdef inline Py_ssize_t possible_rules(self) noexcept nogil:
        return self.rules if self.at.full else self.ordinary

    @cython.final
    cdef inline void share_stream(self, Shape shape) noexcept nogil:
        """Set the pieces that give the arrivals to the shortest queues, if the model has such a stream."""
        cdef double *values = self.values + self.width * shape.depth * shape.lanes
        cdef Py_ssize_t i, p
        if shape.order == 2 or not self.joins_shortest:
            return
        share_arrivals(self.counts, self.size, self.stream_shares)
        for i in range(self.size):
            for p in range(0, shape.lanes, 2):
                store(values + i * shape.lanes + p, both(self.stream_shares[i]))

    @cython.final
    cdef inline void add_up_rules(self, Shape shape) noexcept nogil:
        cdef Py_ssize_t p, rule, possible = self.possible_rules()
        cdef Pair first, total
        for p in range(0, shape.lanes, 2):
            total = both(0)
            for rule in range(0, possible, 2):
                first = self.rate_of(rule, p, shape)
                store(self.partial_totals + rule * shape.lanes + p, plus(total, first))
                total = plus(total, plus(first, self.rate_of(rule + 1, p, shape)))
                store(self.partial_totals + (rule + 1) * shape.lanes + p, total)
            store(self.totals + p, total)
            if not self.tilted:
                break

    @cython.final
    cdef inline Pair product(self, Counts pieces, Py_ssize_t lane, Shape shape) noexcept nogil:
        cdef Pair value = load(self.values + pieces[0] + lane)
        cdef Py_ssize_t k
        for k in range(1, shape.order):
            value = times(value, load(self.values + pieces[k] + lane))
        return value

    @cython.final
    cdef inline void add_up_bundles(self, Shape shape) noexcept nogil:
        """Sum the active ones afresh, which also clears the rounding errors of `refresh_dependents`."""
        cdef Py_ssize_t p, word, bundle
        cdef uint64_t bits
        cdef Pair value, total
        for p in range(0, shape.lanes, 2):
            total = both(0)
            for word in range(self.words):
                bits = self.is_active[word]
                while bits:
                    bundle, bits = 64 * word + lowest_bit(bits), bits & (bits - 1)
                    value = self.product(self.bundle_pieces + bundle * shape.order, p, shape)
                    value = times(value, load(self.bundle_rates + bundle * shape.lanes + p))
                    store(self.bundle_values + bundle * shape.lanes + p, value)
                    total = plus(total, value)
            store(self.totals + p, total)

    @cython.final
    cdef inline void refresh_dependents(self, Py_ssize_t coordinate, Shape shape) noexcept nogil:
        cdef const Bundle *bundle
        cdef Py_ssize_t p
        cdef Pair value, change
        for p in range(0, shape.lanes, 2):
            bundle, change = self.sites[coordinate].dependents, both(0)
            while True:
                value = self.product(bundle.pieces, p, shape)
                if p == 0:
                    bundle.word[0] = bundle.word[0] & ~bundle.bit | bundle.bit & -<uint64_t>(first_of(value) > 0)
                value = times(value, load(self.bundle_rates + bundle.place + p))
                change = plus(change, minus(value, load(self.bundle_values + bundle.place + p)))
                store(self.bundle_values + bundle.place + p, value)
                if bundle.is_last:
                    break
                bundle += 1
            store(self.totals + p, plus(load(self.totals + p), change))

    @cython.final
    cdef inline void apply(self, Py_ssize_t rule, Shape shape) noexcept nogil:
        """Change the counts as a rule says, and the pieces and bundles with them."""
        cdef const Step *steps = self.steps + rule * shape.order
        cdef Py_ssize_t k
        for k in range(shape.order):
            self.shift(steps[k].coordinate, steps[k].change, shape)
        if not shape.is_bundled:
            return
        for k in range(shape.order):
            self.refresh_dependents(steps[k].coordinate, shape)
        for k in range(shape.lanes if self.can_shake else 0):
            if self.totals[k] < SHAKY * self.limits[self.at.phase * shape.lanes + k]:
                self.add_up_bundles(shape)
                break

    @cython.final
    cdef inline void enter(self, Py_ssize_t phase, Shape shape) noexcept nogil:
        self.at.phase, self.rates = phase, self.all_rates + phase * self.rules * shape.lanes
        if shape.is_bundled:
            self.bundle_rates = self.all_bundle_rates + phase * self.bundles * shape.lanes
            self.add_up_bundles(shape)

    @cython.final
    cdef inline void set_count(self, Py_ssize_t coordinate, int64_t count, Shape shape) noexcept nogil:
        self.counts[coordinate] = count
        self.look_up(coordinate, count, shape)
        if count > self.sites[coordinate].exact_until:
            self.work_out(coordinate)
        if shape.is_bundled:
            self.refresh_dependents(coordinate, shape)

    @cython.final
    cdef inline void find_rates(self, Shape shape) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.width):
            self.set_count(k, self.counts[k], shape)
        self.enter(self.at.phase, shape)
        self.has_rates = True

    @cython.final
    cdef inline void restore(self, const Marks *at, Counts counts, Table shares, Shape shape) noexcept nogil:
        """Take up another path. Bundles that are up to date stay so, as only a few counts may differ."""
        cdef Py_ssize_t k
        self.at = at[0]
        memcpy(self.shares, shares, shape.lanes * sizeof(double))
        self.has_rates &= shape.is_bundled
        if not self.has_rates:
            memcpy(self.counts, counts, self.width * sizeof(int64_t))
            return
        for k in range(self.width):
            if self.counts[k] != counts[k]:
                self.set_count(k, counts[k], shape)
        self.enter(at.phase, shape)
