# Bursts of moves of a Markov model's jump chain, with its importance function g and its likelihood ratio.
#
# Under a tilt, a burst draws one term, in proportion to its share of g times its total rate, and makes all its moves
# by the rates in that term's lane. The weight is divided by the likelihood ratio of the mixture over all terms. A burst
# of one move thus fires rule r with the probability rate_r g_r / sum(rate g), where g_r is g after it.
#
# Where a burst ends must not depend on the term that was drawn, or the mixture would be another.

cdef extern from *:
    """
    #define LEAST_SHARE 1e-200  /* A term that falls below this is dropped, before slow subnormal numbers set in. */
    #define LEAST_RATE 1e-290
    #define RESCALE 0x1p64      /* g stays within this factor of 1, in its units, so that products cannot underflow. */
    #define MOST_IMPORTANCE 0x1p300
    #define LONGEST_BURST 32
    #define MOST_DRIFT 0.2      /* A burst ends once its terms have changed weight * g by about this part. */
    #define GOES_ON -2          /* In place of a rule: the burst is paused. */
    """
    const double LEAST_SHARE, LEAST_RATE, RESCALE, MOST_IMPORTANCE, MOST_DRIFT
    const Py_ssize_t LONGEST_BURST, GOES_ON


cdef inline double fraction_of(uint64_t bits) noexcept nogil:
    """Return a uniform number from the high bits, which leaves the low ones to choose a slot."""
    return <double><int64_t>(bits >> 11) * 2.0 ** -53


cdef Py_ssize_t pick(Table cumulative, Py_ssize_t count, Stream *stream) noexcept nogil:
    cdef double point = uniform(stream) * cumulative[count - 1]
    cdef Py_ssize_t k, chosen = 0
    for k in range(count - 1):
        chosen += cumulative[k] < point
    return chosen


cdef class Stepper(State):
    cdef Stream stream
    cdef Py_ssize_t switch_rule, reach, phases, switches, member_slots, proposal_slots
    cdef const Outcome *outcomes
    cdef const Slot *members
    cdef const Slot *proposals
    cdef Counts shifts, first_member
    cdef Table switching, phase_factors, scales
    cdef double total, least_acceptance
    cdef bint splits

    cdef double *cumulative
    cdef double *ratios  # What each choice multiplies g by.
    cdef double *flows  # A rule's rate in each lane.
    cdef double own_rate  # The model's, of all the moves that `draw_with_care` last chose from.

    # Within a burst, g and the weight wait, and `shares` are parts of the g at which it began.
    cdef Py_ssize_t lane
    cdef double *drifts  # Each lane's product of total rates over the model's own, from the second move on.
    cdef int64_t burst_left  # The moves that it may still make, or 0 between bursts.
    cdef double high_importance  # A g that reaches this ends it.

    def __init__(self, tables, seed):
        rules, importance = tables.rules, tables.importance
        State.__init__(self, rules, importance)
        self.stream, self.reach, self.splits = open_stream(seed), rules.reach, importance.splits
        self.phases, self.switches = rules.switching.shape
        self.switch_rule = self.ordinary - 1 if self.switches else -1
        self.outcomes = <const Outcome *>self.integers(np.pad(rules.outcomes, ((0, 1), (0, 0))))  # As `Pieces` pads.
        self.shifts, self.switching = self.integers(rules.shifts), self.reals(rules.switching)
        self.phase_factors, self.total = self.reals(importance.phase_factors), tables.cycle.target.total
        self.cumulative = self.reals(np.ones(self.rules + self.switches))
        self.ratios = self.reals(np.ones(self.rules + self.switches))
        self.flows, self.drifts = self.pairs(np.ones(self.shape.lanes)), self.pairs(np.ones(self.shape.lanes))
        if bundles := importance.products.bundles:
            self.members = <const Slot *>self.held(bundles.members, bundles.members.dtype)
            self.proposals = <const Slot *>self.held(bundles.proposals, bundles.proposals.dtype)
            self.member_slots, self.proposal_slots = bundles.members.shape[2], bundles.proposals.shape[2]
            self.first_member = self.integers(bundles.first_member)
            self.scales = self.reals(bundles.scales)
            # Where a part p of the bundles is active, 1 / p proposals cost as much as a walk past p * bundles / 2.
            self.least_acceptance = min(2 / sqrt(self.bundles), 0.5)

    @cython.final
    cdef inline double capped(self, double ratio) noexcept nogil:
        """Return min(g * ratio, 1)."""
        return min(self.at.importance * ratio, self.at.one)

    @cython.final
    cdef inline bint in_target(self) noexcept nogil:
        return self.at.level >= self.total or self.at.over > 0

    @cython.final
    cdef inline bint is_near_a_stop(self) noexcept nogil:
        return 0 < self.at.until_empty <= self.reach or self.at.near or self.at.level + self.reach >= self.total

    @cython.final
    cdef inline void begin_burst(self, bint tilts, Shape shape) noexcept nogil:
        """Choose the lane, and put the first state's total rates into the weight."""
        cdef double point, total, reached = 0
        cdef Py_ssize_t p, lane = 0
        if tilts:
            total = dot(self.shares, self.totals, shape.lanes)
            point = uniform(&self.stream) * total
            for p in range(shape.lanes - 1):
                reached += self.shares[p] * self.totals[p]
                lane += reached < point
            self.at.weight *= total / max(self.totals[0], LEAST_RATE)
        self.lane = lane

    @cython.final
    cdef inline bint has_strayed(self, Shape shape) noexcept nogil:
        """Tell whether a burst has no moves left or, at every fourth, whether g or weight * g has changed too much."""
        cdef Pair drift = both(0), growth = both(0)
        cdef Py_ssize_t p
        if self.burst_left & 3:
            return False
        for p in range(0, shape.lanes, 2):
            drift = plus(drift, times(load(self.shares + p), magnitude(minus(load(self.drifts + p), both(1)))))
            growth = plus(growth, load(self.shares + p))
        if self.burst_left == 0 or not sum_of(drift) < MOST_DRIFT * sum_of(growth):
            return True
        return not 1 / RESCALE < sum_of(growth) * self.at.importance < self.high_importance

    @cython.final
    cdef inline void extend_burst(self, Table totals, Shape shape) noexcept nogil:
        """Take the total rates of one more state into the burst. Those of a class are over the model's own already."""
        cdef Pair inverse = both(1 if shape.sprints == CLASSES else 1 / totals[0])
        cdef Py_ssize_t p
        for p in range(0, shape.lanes, 2):
            store(self.drifts + p, times(load(self.drifts + p), times(load(totals + p), inverse)))

    @cython.final
    cdef inline double settle_drifts(self, Shape shape) noexcept nogil:
        """Return what the weight of a tilted burst has yet to be divided by."""
        cdef Pair likelihood = both(0)
        cdef Py_ssize_t p
        for p in range(0, shape.lanes, 2):
            likelihood = plus(likelihood, over(load(self.shares + p), plus(load(self.drifts + p), both(LEAST_RATE))))
            store(self.drifts + p, both(1))
        return sum_of(likelihood)

    @cython.final
    cdef inline double settle_shares(self, Shape shape) noexcept nogil:
        """Bring g up to date, and return the factor by which it has grown."""
        cdef Pair growth = load(self.shares)
        cdef Py_ssize_t p
        cdef double fall
        for p in range(2, shape.lanes, 2):
            growth = plus(growth, load(self.shares + p))
        fall = 1 / sum_of(growth)
        for p in range(0, shape.lanes, 2):
            store(self.shares + p, times(load(self.shares + p), both(fall)))
        self.at.importance *= sum_of(growth)
        return sum_of(growth)

    @cython.final
    cdef inline Py_ssize_t draw_by_scan(self, Shape shape) noexcept nogil:
        """Return a rule by its rate in the lane, or -1 if none can fire."""
        cdef Table partial_totals = self.partial_totals + self.lane
        cdef double total = self.totals[self.lane], point = uniform(&self.stream) * total
        cdef Py_ssize_t k, rule = 0
        if not total > LEAST_RATE:
            return -1
        for k in range(1, self.possible_rules() - 1, 2):  # Find the pair, and then the rule, without a branch.
            rule += partial_totals[k * shape.lanes] < point
        return 2 * rule + (partial_totals[2 * rule * shape.lanes] < point)

    @cython.final
    cdef inline Py_ssize_t draw_by_bundles(self, Shape shape) noexcept nogil:
        """Do the same by drawing a bundle, and one of its rules."""
        cdef Py_ssize_t bundle = -1
        if self.totals[self.lane] > LEAST_RATE:
            bundle = self.draw_bundle(self.lane, self.limits[self.at.phase * shape.lanes + self.lane], shape)
        return self.draw_member(self.lane, bundle, shape) if bundle >= 0 else -1

    @cython.final
    cdef inline Py_ssize_t draw_bundle(self, Py_ssize_t lane, double limit, Shape shape) noexcept nogil:
        """Propose bundles by their bounds until one is accepted. If most are idle, walk along the others instead."""
        cdef Py_ssize_t k, side, bundle, first = (self.at.phase * shape.lanes + lane) * self.proposal_slots
        cdef Table values = self.bundle_values + lane
        cdef uint64_t bits
        cdef double point
        while self.totals[lane] > self.least_acceptance * limit and not self.at.beyond:
            bits = next_bits(&self.stream)
            point, k = fraction_of(bits), first + (bits & (self.proposal_slots - 1))
            side = point >= self.proposals[k].threshold
            bundle = self.proposals[k].outcomes[side]
            if fabs(point - self.proposals[k].threshold) * self.scales[2 * k + side] < values[bundle * shape.lanes]:
                return bundle
        point = uniform(&self.stream) * self.totals[lane]
        for k in range(self.words):
            bits = self.is_active[k]
            while bits:
                bundle, bits = 64 * k + lowest_bit(bits), bits & (bits - 1)
                point -= values[bundle * shape.lanes]
                if point < 0:
                    return bundle
        return -1  # The total was too high by its rounding error, and the point fell there.

    @cython.final
    cdef inline Py_ssize_t draw_member(self, Py_ssize_t lane, Py_ssize_t bundle, Shape shape) noexcept nogil:
        cdef Py_ssize_t first = self.first_member[bundle], slots = self.first_member[bundle + 1] - first
        cdef const Slot *table = self.members + (self.at.phase * shape.lanes + lane) * self.member_slots + first
        cdef uint64_t bits = next_bits(&self.stream)
        cdef const Slot *slot = table + (bits & (slots - 1))
        return slot.outcomes[fraction_of(bits) >= slot.threshold]

    @cython.final
    cdef inline Py_ssize_t draw_with_care(self, Py_ssize_t barred, Shape shape) noexcept nogil:
        """Return any rule but one, or -1, by a tilt that knows of the stops and of g's cap. Update the weight."""
        cdef double ceiling = max(self.at.one / self.at.importance, LEAST_SHARE) if self.splits else INFINITY
        cdef double own = 0, tilted = 0
        cdef Py_ssize_t rule, possible = self.possible_rules()
        for rule in range(possible):
            self.set_flows(rule, shape)
            self.cumulative[rule] = self.flows[0]
            self.ratios[rule] = min(dot(self.shares, self.flows, shape.lanes) / max(self.flows[0], LEAST_RATE), ceiling)
        if barred >= 0:
            self.cumulative[barred] = self.ratios[barred] = 0
        if self.tilted and self.splits and self.is_near_a_stop():
            self.mind_stops(possible, shape)
        for rule in range(possible):
            own += self.cumulative[rule]
            tilted += self.cumulative[rule] * (self.ratios[rule] if self.tilted else 1)
            self.cumulative[rule] = tilted
        if not tilted > LEAST_RATE:
            return -1
        self.own_rate = own
        rule = pick(self.cumulative, possible, &self.stream)
        if self.tilted:
            self.at.weight *= tilted / (own * self.ratios[rule])
        return rule

    @cython.final
    cdef inline void mind_stops(self, Py_ssize_t possible, Shape shape) noexcept nogil:
        """Rule out the moves that fail. g may be far off in scale, but no move is better than one that overflows."""
        cdef Py_ssize_t rule
        cdef double most = 0
        for rule in range(possible):
            most = max(most, self.ratios[rule])
        for rule in range(possible):
            if self.overflows(rule, shape):
                self.ratios[rule] = most
            elif self.outcomes[rule].can_fail and self.at.until_empty + self.outcomes[rule].until_empty == 0:
                self.ratios[rule] = 0

    @cython.final
    cdef inline bint overflows(self, Py_ssize_t rule, Shape shape) noexcept nogil:
        cdef bint overflows = self.at.level + self.outcomes[rule].level >= self.total
        cdef Py_ssize_t k, coordinate
        for k in range(rule * shape.order, (rule + 1) * shape.order if self.at.near else 0):
            coordinate = self.steps[k].coordinate
            overflows |= self.counts[coordinate] + self.steps[k].change >= self.thresholds[coordinate].level
        return overflows

    @cython.final
    cdef inline void set_flows(self, Py_ssize_t rule, Shape shape) noexcept nogil:
        cdef Py_ssize_t p
        for p in range(0, shape.lanes, 2):
            store(self.flows + p, self.rate_of(rule, p, shape))

    @cython.final
    cdef void set_flows_to(self, Py_ssize_t phase) noexcept nogil:
        """Let `flows` hold what a change of phase multiplies each term by."""
        cdef Py_ssize_t p, lanes = self.shape.lanes
        for p in range(lanes):
            self.flows[p] = self.phase_factors[phase * lanes + p] / self.phase_factors[self.at.phase * lanes + p]

    @cython.final
    cdef void switch_to(self, Py_ssize_t phase) noexcept nogil:
        """Change the phase, and g with it, between two bursts."""
        cdef Py_ssize_t p
        self.set_flows_to(phase)
        for p in range(self.shape.lanes):
            self.shares[p] *= self.flows[p]
        self.settle_shares(self.shape)
        self.at.phase = phase
        if self.has_rates:
            self.enter(phase, self.shape)

    @cython.final
    cdef Py_ssize_t draw_phase(self) noexcept nogil:
        """Choose among several switches, and update the weight for that choice."""
        cdef Table rates = self.switching + self.at.phase * self.switches
        cdef double own = 0, tilted = 0
        cdef Py_ssize_t s
        for s in range(self.switches):
            self.ratios[s] = 1
            if self.tilted and rates[s] > 0:
                self.set_flows_to(self.shifted(s))
                self.ratios[s] = dot(self.shares, self.flows, self.shape.lanes)
                self.ratios[s] = self.capped(self.ratios[s]) if self.splits else self.ratios[s]
            own, tilted = own + rates[s], tilted + rates[s] * self.ratios[s]
            self.cumulative[s] = tilted
        s = pick(self.cumulative, self.switches, &self.stream)
        self.at.weight *= tilted / (own * self.ratios[s])
        return self.shifted(s)

    @cython.final
    cdef inline Py_ssize_t shifted(self, Py_ssize_t switch) noexcept nogil:
        cdef Py_ssize_t phase = self.at.phase + self.shifts[switch]
        return phase - self.phases * (phase >= self.phases)

    @cython.final
    cdef inline void fire(self, Py_ssize_t rule, Shape shape) noexcept nogil:
        """Make a move that does not choose among several switches, and multiply each term by its factor."""
        cdef Pair inverse = both(1 / first_of(self.rate_of(rule, 0, shape)))
        cdef Py_ssize_t p
        for p in range(0, shape.lanes, 2):
            store(self.shares + p, times(load(self.shares + p), times(self.rate_of(rule, p, shape), inverse)))
        if rule == self.switch_rule:
            self.enter(self.shifted(0), shape)
        else:
            self.apply(rule, shape)
            self.at.level += self.outcomes[rule].level
            self.at.until_empty += self.outcomes[rule].until_empty

    @cython.final
    cdef void end_with_a_switch(self, bint tilts) noexcept nogil:
        """End a burst whose last draw was that one of several switches fires."""
        cdef Table flows = self.rates + self.switch_rule * self.shape.lanes
        cdef Py_ssize_t p
        if tilts:
            for p in range(self.shape.lanes):
                self.drifts[p] *= flows[0] / flows[p]
            self.at.weight /= self.settle_drifts(self.shape)
        self.settle_shares(self.shape)
        self.switch_to(self.draw_phase())

    @cython.final
    cdef void rescale(self) noexcept nogil:
        cdef int shift
        cdef Py_ssize_t p
        frexp(self.at.importance, &shift)
        shift = <int>min(<int64_t>shift, -self.at.exponent)
        self.at.importance = min(ldexp(self.at.importance, -shift), MOST_IMPORTANCE)
        self.at.weight = ldexp(self.at.weight, shift)
        self.at.exponent += shift
        self.at.one = ldexp(1, <int>min(-self.at.exponent, 1000))
        for p in range(self.shape.lanes):
            self.shares[p] *= self.shares[p] > LEAST_SHARE
