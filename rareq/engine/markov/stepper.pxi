# One move of a Markov model's jump chain, with its importance function g and its likelihood ratio.
#
# Under a tilt, rule r fires with the probability rate_r g_r / sum(rate g), where g_r is g after it, and the weight is
# multiplied by sum(rate g) / (g_r sum(rate)).

cdef extern from *:
    """
    #define LEAST_SHARE 1e-200  /* A term that falls below this is dropped, before slow subnormal numbers set in. */
    #define LEAST_RATE 1e-290
    #define RESCALE 0x1p64      /* g stays within this factor of 1, in its units, so that products cannot underflow. */
    #define MOST_IMPORTANCE 0x1p300
    #define SHAKY 1e-4          /* A running total below this part of its bound may have lost too many digits. */
    """
    const double LEAST_SHARE, LEAST_RATE, RESCALE, MOST_IMPORTANCE, SHAKY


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
    cdef Py_ssize_t ordinary, switch_rule, reach, phases, switches, member_slots, proposal_slots, last_lane
    cdef const Outcome *outcomes
    cdef const Slot *members
    cdef const Slot *proposals
    cdef Counts shifts, first_member
    cdef Table switching, phase_factors, scales, limits
    cdef Table own_lane  # The shares (1, 0), which leave the rates as they are.
    cdef double total, least_acceptance
    cdef bint joins_shortest, tilted, splits

    cdef double *cumulative
    cdef double *ratios  # What each choice multiplies g by.
    cdef double *flows  # The chosen rule's rate in each lane.
    cdef double own_rate  # The model's, of all moves out of the state that the last one left.

    def __init__(self, tables, seed):
        rules, importance = tables.rules, tables.importance
        State.__init__(self, rules, importance.products)
        self.stream, self.ordinary, self.reach = open_stream(seed), rules.ordinary, rules.reach
        self.phases, self.switches = rules.switching.shape
        self.switch_rule = self.ordinary - 1 if self.switches else -1
        self.outcomes = <const Outcome *>self.integers(rules.outcomes)
        self.shifts, self.switching = self.integers(rules.shifts), self.reals(rules.switching)
        self.phase_factors, self.total = self.reals(importance.phase_factors), tables.cycle.target.total
        self.joins_shortest, self.tilted, self.splits = rules.joins_shortest, importance.tilted, importance.splits
        self.cumulative = self.reals(np.ones(self.rules + self.switches))
        self.ratios = self.reals(np.ones(self.rules + self.switches))
        self.flows, self.own_lane = self.reals(np.ones(self.shape.lanes)), self.reals(np.eye(1, 2))
        if bundles := importance.products.bundles:
            self.members = <const Slot *>self.held(bundles.members, bundles.members.dtype)
            self.proposals = <const Slot *>self.held(bundles.proposals, bundles.proposals.dtype)
            self.member_slots, self.proposal_slots = bundles.members.shape[2], bundles.proposals.shape[2]
            self.first_member = self.integers(bundles.first_member)
            self.scales, self.limits = self.reals(bundles.scales), self.reals(bundles.limits)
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
    cdef inline void share_stream(self, Shape shape) noexcept nogil:
        """Set the pieces that give the arrivals to the shortest queues. `ratios` is free until the draw."""
        cdef double *values = self.values + self.width * shape.depth * shape.lanes
        cdef Py_ssize_t i, p
        share_arrivals(self.counts, self.size, self.ratios)
        for i in range(self.size):
            for p in range(0, shape.lanes, 2):
                store(values + i * shape.lanes + p, both(self.ratios[i]))

    @cython.final
    cdef inline Py_ssize_t draw_by_scan(self, bint tilts, Shape shape) noexcept nogil:
        """Return a rule, or -1 if none can fire. A tilt puts all but the factor 1 / g_r into the weight."""
        cdef Py_ssize_t p, k, rule, possible = self.rules if self.at.full else self.ordinary
        cdef Table mixture = <Table>self.shares if tilts else self.own_lane
        cdef Pair rates[2]
        cdef Pair mixed[2]
        cdef Pair own = both(0), first_shares = load(mixture)
        cdef double point, total = 0
        for rule in range(0, possible, 2):
            for k in range(2):
                rates[k] = self.rate_of(rule + k, 0, shape)
                mixed[k] = times(rates[k], first_shares)
                for p in range(2, shape.lanes if tilts else 2, 2):
                    mixed[k] = plus(mixed[k], times(self.rate_of(rule + k, p, shape), load(mixture + p)))
            own = plus(own, plus(rates[0], rates[1]))
            self.cumulative[rule] = total + sum_of(mixed[0])
            self.cumulative[rule + 1] = total = total + (sum_of(mixed[0]) + sum_of(mixed[1]))
        if not total > LEAST_RATE:
            return -1
        self.own_rate, point, rule = first_of(own), uniform(&self.stream) * total, 0
        self.at.weight *= total / self.own_rate
        for k in range(1, possible - 1, 2):  # Find the pair, and then the rule, without a branch.
            rule += self.cumulative[k] < point
        return 2 * rule + (self.cumulative[2 * rule] < point)

    @cython.final
    cdef inline Py_ssize_t draw_by_bundles(self, bint tilts, Shape shape) noexcept nogil:
        """Do the same by drawing a term, a bundle in its lane, and one of that bundle's rules."""
        cdef Table limits = self.limits + self.at.phase * shape.lanes
        cdef Py_ssize_t bundle, lane = 0
        cdef double point, total = dot(self.shares, self.totals, shape.lanes)
        if self.totals[0] < SHAKY * limits[0] or total < SHAKY * dot(self.shares, limits, shape.lanes):
            self.add_up_bundles(self.shape)
            total = dot(self.shares, self.totals, shape.lanes)
        self.own_rate = self.totals[0]
        if tilts:
            self.at.weight *= total / self.own_rate
            # One term mostly prevails for many moves. The processor then foresees this branch, and runs ahead.
            lane, point = self.last_lane, uniform(&self.stream) * total
            if point >= self.shares[lane] * self.totals[lane]:
                lane = self.change_lane(point)
        if not self.totals[lane] > LEAST_RATE:
            return -1
        bundle = self.draw_bundle(lane, limits[lane], shape)
        return self.draw_member(lane, bundle, shape) if bundle >= 0 else -1

    @cython.final
    cdef Py_ssize_t change_lane(self, double point) noexcept nogil:
        """Return the lane in whose part of the tilted rates a point lies, counting on from the last one."""
        cdef Py_ssize_t _, lane = self.last_lane
        for _ in range(self.shape.lanes):
            if self.shares[lane] * self.totals[lane] > 0:
                self.last_lane = lane
                point -= self.shares[lane] * self.totals[lane]
                if point < 0:
                    break
            lane = lane + 1 if lane + 1 < self.shape.lanes else 0
        return self.last_lane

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
    cdef Py_ssize_t draw_with_care(self, Py_ssize_t barred) noexcept nogil:
        """Return any rule but one, or -1, by a tilt that knows of the stops and that g is at most 1. Update the weight.

        g may be far off in scale, but no move is better than one that reaches the level.
        """
        cdef double ceiling = max(self.at.one / self.at.importance, LEAST_SHARE) if self.splits else INFINITY
        cdef double own = 0, tilted = 0, most = 0
        cdef bint minds_stops = self.tilted and self.splits and self.is_near_a_stop()
        cdef Py_ssize_t rule, possible = self.rules if self.at.full else self.ordinary
        for rule in range(possible):
            self.set_flows(rule, self.shape)
            self.cumulative[rule], self.ratios[rule] = self.flows[0] * (rule != barred), 1
            if self.tilted and self.cumulative[rule] > 0:
                self.ratios[rule] = min(dot(self.shares, self.flows, self.shape.lanes) / self.flows[0], ceiling)
                most = max(most, self.ratios[rule])
        for rule in range(possible):
            if minds_stops and self.cumulative[rule] > 0:
                if self.overflows(rule):
                    self.ratios[rule] = most
                elif self.outcomes[rule].can_fail and self.at.until_empty + self.outcomes[rule].until_empty == 0:
                    self.ratios[rule] = 0
            own += self.cumulative[rule]
            tilted += self.cumulative[rule] * self.ratios[rule]
            self.cumulative[rule] = tilted
        if not tilted > LEAST_RATE:
            return -1
        self.own_rate = own
        rule = pick(self.cumulative, possible, &self.stream)
        self.at.weight *= tilted / (own * self.ratios[rule])
        return rule

    @cython.final
    cdef inline bint overflows(self, Py_ssize_t rule) noexcept nogil:
        cdef bint overflows = self.at.level + self.outcomes[rule].level >= self.total
        cdef Py_ssize_t k, coordinate
        for k in range(rule * self.shape.order, (rule + 1) * self.shape.order):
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
    cdef inline double follow_flows(self, Shape shape) noexcept nogil:
        """Multiply each term by its flow over the model's own. Return g(before) / g(after)."""
        cdef double mixed = dot(self.shares, self.flows, shape.lanes), inverse = 1 / mixed
        cdef Py_ssize_t p
        for p in range(0, shape.lanes, 2):
            store(self.shares + p, times(times(load(self.shares + p), load(self.flows + p)), both(inverse)))
        self.at.importance *= mixed / self.flows[0]
        return self.flows[0] * inverse

    @cython.final
    cdef Py_ssize_t draw_phase(self) noexcept nogil:
        """Choose among several switches, update the weight for that choice, and set `flows`."""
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
        self.set_flows_to(self.shifted(s))
        return self.shifted(s)

    @cython.final
    cdef inline Py_ssize_t shifted(self, Py_ssize_t switch) noexcept nogil:
        cdef Py_ssize_t phase = self.at.phase + self.shifts[switch]
        return phase - self.phases * (phase >= self.phases)

    @cython.final
    cdef inline void fire(self, Py_ssize_t rule, bint tilts, Shape shape) noexcept nogil:
        """Make a move. If it was tilted, and not drawn with care, complete the weight."""
        cdef const Step *steps = self.steps + rule * shape.order
        cdef Py_ssize_t k, phase
        cdef double fall
        self.set_flows(rule, shape)
        if rule == self.switch_rule and self.switches > 1:
            if tilts:
                self.at.weight *= self.flows[0] / dot(self.shares, self.flows, shape.lanes)
            phase = self.draw_phase()
            self.follow_flows(shape)
            self.enter(phase, shape)
            return
        fall = self.follow_flows(shape)
        if tilts:
            self.at.weight *= fall
        if rule == self.switch_rule:
            self.enter(self.shifted(0), shape)
            return
        for k in range(shape.order):
            self.shift(steps[k].coordinate, steps[k].change, shape)
        for k in range(shape.order if shape.is_bundled else 0):
            self.refresh_dependents(steps[k].coordinate, shape)
        self.at.level += self.outcomes[rule].level
        self.at.until_empty += self.outcomes[rule].until_empty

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
