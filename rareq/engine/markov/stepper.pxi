# One path of a Markov model's jump chain, and its guide. `_walk.pyx` makes cycles out of such paths.

cdef extern from *:
    """
    #define LEAST_SHARE 1e-200  /* A piece that falls below this is dropped, before slow subnormal numbers set in. */
    #define RESCALE 0x1p64
    #define MOST_GUIDE 0x1p300
    """
    const double LEAST_SHARE, RESCALE, MOST_GUIDE

ctypedef const int64_t *Counts
ctypedef const double *Table


cdef struct Place:
    # The path's true weight is weight * 2 ** (first exponent - exponent), and its true guide is guide * 2 ** exponent.
    double weight, importance
    double one  # 1, in the units of `importance`.
    int64_t exponent  # Never above 0.
    int64_t phase
    int64_t level, until_empty  # The customers at the counted nodes, and at the watched ones.
    int64_t mismatches  # Nodes whose count differs from home's.
    int64_t brink  # Nodes that are one customer short of their own level.
    int64_t record  # The highest stage so far.
    int64_t steps


cdef struct Move:
    Py_ssize_t source, destination  # Both are the outside for a switch of phase.


cdef class Walker:
    cdef Stream stream
    cdef Py_ssize_t size, sites, moves, terms, phases, switches
    cdef list arrays  # Keeps alive what the pointers point into.
    cdef Counts source, destination, column, shifts, in_level, until_empty, regeneration_state, lossy, first_rows
    cdef Table servers, capacity, node_levels, base, switching, factors, drops, phase_factors, switch_factors
    cdef double total
    cdef bint shortest, tilted, splits

    cdef Place at
    cdef int64_t *counts
    cdef double *shares
    # What follows from the counts: busy servers, then each node's part of its arrival stream, then 1 for switches;
    # and for each site and piece, the factors for one customer more and one fewer.
    cdef double *activity
    cdef double *up
    cdef double *down
    cdef double *ratios
    cdef double *cumulative
    cdef double rate  # Of all moves together, in the state that `weigh` last saw.

    def __init__(self, tables, seed):
        chain, course, importance_tables = tables.chain, tables.course, tables.importance_tables
        self.stream, self.arrays = open_stream(seed), []
        self.size, self.sites, self.moves = len(chain.servers), len(chain.servers) + 1, len(chain.source)
        (self.phases, self.terms), self.switches = importance_tables.phase_factors.shape, len(chain.shifts)
        self.source, self.destination = self.integers(chain.source), self.integers(chain.destination)
        columns = np.where(chain.source == self.size, self.sites + chain.destination, chain.source)
        self.column, self.shifts = self.integers(np.append(columns, 2 * self.sites)), self.integers(chain.shifts)
        self.base, self.switching = self.reals(chain.base), self.reals(chain.switching)
        self.servers, self.capacity = self.reals(np.append(chain.servers, 0)), self.reals(np.append(chain.capacity, np.inf))
        self.in_level, self.until_empty = self.integers(course.in_level), self.integers(course.until_empty)
        self.regeneration_state, self.lossy = self.integers(course.regeneration_state), self.integers(course.lossy)
        self.total, self.node_levels = course.total, self.reals(course.node_levels)
        self.first_rows = self.integers(importance_tables.first_rows)
        self.factors, self.drops = self.reals(importance_tables.factors), self.reals(importance_tables.drops)
        self.phase_factors, self.switch_factors = self.reals(importance_tables.phase_factors), self.reals(importance_tables.switch_factors)
        self.shortest, self.tilted, self.splits = chain.shortest, importance_tables.tilted, importance_tables.splits
        self.counts, self.shares = self.integers(np.zeros(self.sites)), self.reals(np.ones(self.terms))
        self.activity = self.reals(np.ones(2 * self.sites + 1))
        self.up = self.reals(np.ones(2 * self.sites * self.terms))
        self.down = self.up + self.sites * self.terms
        self.ratios = self.reals(np.ones(self.moves + self.switches + 1))
        self.cumulative = self.reals(np.ones(self.moves + self.switches + 1))

    cdef double *reals(self, array) except NULL:
        self.arrays.append(np.ascontiguousarray(array if array.size else [0], dtype=np.float64))
        return <double *>address(self.arrays[len(self.arrays) - 1])

    cdef int64_t *integers(self, array) except NULL:
        self.arrays.append(np.ascontiguousarray(array if array.size else [0], dtype=np.int64))
        return <int64_t *>address(self.arrays[len(self.arrays) - 1])

    @cython.final
    cdef inline void refresh(self, Py_ssize_t site, Py_ssize_t terms) noexcept nogil:
        """Bring what follows from one site's count up to date."""
        cdef int64_t count = self.counts[site], first = self.first_rows[site], last = self.first_rows[site + 1] - 1
        cdef Table more = self.factors + min(first + count, last) * terms
        cdef Table fewer = self.drops + min(first + max(count - 1, 0), last) * terms
        cdef bint admits = count < self.capacity[site], outside = site == self.size
        cdef Py_ssize_t swap = outside * (self.down - self.up)  # Leaving the outside adds a customer.
        cdef double *up = self.up + site * terms + swap
        cdef double *down = self.down + site * terms - swap
        cdef Py_ssize_t p
        self.activity[site] = min(<double>count, self.servers[site])
        self.activity[self.sites + site] = admits
        for p in range(terms):
            up[p], down[p] = more[p] if admits else 1, fewer[p]

    @cython.final
    cdef inline double share_arrivals(self) noexcept nogil:
        """Give the stream to the shortest queues. Return the part of it that the lossy ones turn away."""
        cdef int64_t fewest = self.counts[0], ties = 0
        cdef double part, lost = 0
        cdef Py_ssize_t i
        for i in range(self.size):
            fewest = min(fewest, self.counts[i])
        for i in range(self.size):
            ties += self.counts[i] == fewest
        part = 1.0 / ties
        for i in range(self.size):
            self.activity[self.sites + i] = part * ((self.counts[i] == fewest) & (fewest < self.capacity[i]))
            lost += part * ((self.counts[i] == fewest) & (fewest >= self.capacity[i]) & self.lossy[i])
        return lost

    @cython.final
    cdef inline double loss_rate(self) noexcept nogil:
        cdef Table base = self.base + self.at.phase * (self.moves + 1)
        cdef double lost = 0
        cdef Py_ssize_t m, j
        if self.shortest:
            return self.share_arrivals() * base[0]
        for m in range(self.moves):
            j = self.destination[m]
            if self.lossy[j] and self.counts[j] >= self.capacity[j]:
                lost += base[m] * (1 if self.source[m] == self.size else self.activity[self.source[m]])
        return lost

    @cython.final
    cdef inline double cut(self, double ratio) noexcept nogil:
        """Return the guide, cut off at 1, after it has been multiplied by `ratio`."""
        return min(self.at.importance * ratio, self.at.one)

    @cython.final
    cdef double respect_ends(self) noexcept nogil:
        """Forbid the moves that fail, and favour those that overflow as much as any other. Return the new sum.

        The guide may be far off in scale, but no move is better than one that reaches the level.
        """
        cdef Table base = self.base + self.at.phase * (self.moves + 1)
        cdef double most = 0, tilted = 0
        cdef int64_t level
        cdef Py_ssize_t m, i, j
        for m in range(self.moves + 1):
            most = max(most, self.ratios[m] * (base[m] * self.activity[self.column[m]] > 0))
        for m in range(self.moves + 1):
            if m < self.moves:
                i, j = self.source[m], self.destination[m]
                if self.counts[j] >= self.capacity[j]:
                    j = self.size
                level = self.at.level + self.in_level[j] - self.in_level[i]
                if level >= self.total or self.counts[j] + 1 >= self.node_levels[j]:
                    self.ratios[m] = most
                elif self.at.until_empty == 1 and self.until_empty[i] and not self.until_empty[j]:
                    self.ratios[m] = 0
            tilted += base[m] * self.activity[self.column[m]] * self.ratios[m]
            self.cumulative[m] = tilted
        return tilted

    @cython.final
    cdef inline double weigh(self, Py_ssize_t terms) noexcept nogil:
        """Add up the rates to simulate with, each the model's own times the guide it leads to. Return their sum."""
        cdef Table base = self.base + self.at.phase * (self.moves + 1), shares = self.shares, up, down
        cdef double rate, ratio, own = 0, tilted = 0
        cdef double ceiling = max(self.at.one / self.at.importance, LEAST_SHARE) if self.splits else INFINITY
        cdef Py_ssize_t m, p
        if self.shortest:
            self.share_arrivals()
        if not self.tilted:
            for m in range(self.moves + 1):
                own += base[m] * self.activity[self.column[m]]
                self.cumulative[m] = own
            self.rate = own
            return own
        for m in range(self.moves + 1):
            rate, ratio = base[m] * self.activity[self.column[m]], 0
            if m == self.moves:
                for p in range(terms):
                    ratio += shares[p] * self.switch_factors[self.at.phase * terms + p]
            elif terms < 4 or rate > 0:
                up, down = self.up + self.destination[m] * terms, self.down + self.source[m] * terms
                for p in range(terms):
                    ratio += shares[p] * down[p] * up[p]
            ratio = min(ratio, ceiling)
            own += rate
            tilted += rate * ratio
            self.ratios[m], self.cumulative[m] = ratio, tilted
        self.rate = own
        if self.splits and (self.at.until_empty == 1 or self.at.brink or self.at.level + 1 >= self.total):
            return self.respect_ends()
        return tilted

    @cython.final
    cdef inline Py_ssize_t choose(self, Py_ssize_t count, double own) noexcept nogil:
        """Draw by the cumulative rates, and weigh the path for the tilt against rates that sum to `own`."""
        cdef double total = self.cumulative[count - 1], drawn = uniform(&self.stream) * total
        cdef Py_ssize_t m, chosen = 0
        for m in range(count - 1):
            chosen += self.cumulative[m] < drawn
        if self.tilted:
            self.at.weight *= total / (own * self.ratios[chosen])
        return chosen

    @cython.final
    cdef void switch(self) noexcept nogil:
        cdef Py_ssize_t s, p, here = self.at.phase
        cdef Table rates = self.switching + here * self.switches
        cdef Table before = self.phase_factors + here * self.terms, after
        cdef double total = 0, ratio
        for s in range(self.switches):
            if self.tilted and rates[s] > 0:
                ratio, after = 0, self.phase_factors + (here + self.shifts[s]) % self.phases * self.terms
                for p in range(self.terms):
                    ratio += self.shares[p] * after[p] / before[p]
                self.ratios[s] = self.cut(ratio) if self.splits else ratio
            total += rates[s] * self.ratios[s]
            self.cumulative[s] = total
        s = self.choose(self.switches, self.base[here * (self.moves + 1) + self.moves])
        self.enter((here + self.shifts[s]) % self.phases)

    @cython.final
    cdef inline void enter(self, Py_ssize_t phase) noexcept nogil:
        cdef Table before = self.phase_factors + self.at.phase * self.terms
        cdef Py_ssize_t p
        self.at.phase = phase
        for p in range(self.terms):
            self.shares[p] *= self.phase_factors[phase * self.terms + p] / before[p]

    @cython.final
    cdef inline void shift(self, Py_ssize_t site, int64_t change, Py_ssize_t terms) noexcept nogil:
        """Put a customer into a site, or take one out."""
        cdef int64_t before = self.counts[site]
        self.counts[site] += change * (1 - 2 * (site == self.size))
        self.at.level += change * self.in_level[site]
        self.at.until_empty += change * self.until_empty[site]
        self.at.mismatches += (before == self.regeneration_state[site]) - (self.counts[site] == self.regeneration_state[site])
        self.at.brink += (self.counts[site] + 1 == self.node_levels[site]) - (before + 1 == self.node_levels[site])
        self.refresh(site, terms)

    @cython.final
    cdef inline Move move(self, Py_ssize_t terms) noexcept nogil:
        """Make one of the moves that `weigh` has added up."""
        cdef Py_ssize_t p, i = self.size, j = self.size, m = self.choose(self.moves + 1, self.rate)
        cdef double ratio = 0
        if m == self.moves:
            self.switch()
        else:
            i, j = self.source[m], self.destination[m]
            for p in range(terms):
                self.shares[p] *= self.down[i * terms + p] * self.up[j * terms + p]
            if self.counts[j] >= self.capacity[j]:
                j = self.size
            self.shift(i, -1, terms)
            self.shift(j, 1, terms)
        for p in range(terms):
            ratio += self.shares[p]
        self.at.importance *= ratio
        if terms == 1:
            self.shares[0] = 1
        else:
            ratio = 1 / ratio
            for p in range(terms):
                self.shares[p] *= ratio * (self.shares[p] > LEAST_SHARE)
        if not 1 / RESCALE < self.at.importance < RESCALE:
            self.rescale()
        return Move(i, j)

    @cython.final
    cdef void rescale(self) noexcept nogil:
        cdef int shift
        frexp(self.at.importance, &shift)
        shift = <int>min(<int64_t>shift, -self.at.exponent)
        self.at.importance = min(ldexp(self.at.importance, -shift), MOST_GUIDE)
        self.at.weight = ldexp(self.at.weight, shift)
        self.at.exponent += shift
        self.at.one = ldexp(1, <int>min(-self.at.exponent, 1000))
