# Every move out of a state, with its probability and the bin that it leads to.
#
# A state is a row of `RuleTables`' coordinates, whose last one, which no rule reads or changes, holds the phase.

cdef struct Move:
    double chance
    int rule  # Or, from `rules` on, a switch.
    int number  # Of its bin; negative for one that has none.
    int64_t anchor  # The one that it leads to; negative if none.


cdef struct Visit:  # What a visit to a state comes to, apart from the moves that go on.
    Py_ssize_t moves
    double reward  # The mean: for its holding time, and for a move that stops the cycle.
    double stops  # The probability that the cycle stops,
    double stops_unpaid  # and that it does so without a reward.
    double holding_time


cdef class Expander(Arrays):
    cdef Py_ssize_t size, width, rules, moving, switch_rule, arity, depth, switches, phases
    cdef const Condition *conditions
    cdef const Part *parts
    cdef const Outcome *outcomes
    cdef const Thresholds *thresholds
    cdef const int64_t *shifts
    cdef const int64_t *in_level
    cdef const int64_t *until_empty
    cdef const double *base
    cdef const double *switching
    cdef double total
    cdef int64_t regeneration_phase
    cdef bint joins_shortest
    cdef Protocol protocol
    cdef Binning binning
    cdef Slot *slots
    cdef uint64_t mask
    cdef double *activity
    cdef Move *moves

    def __init__(self, rules, cycle, bins, numbering):
        self.arrays = [bins, numbering]
        self.size, self.moving, self.joins_shortest = rules.size, rules.moving, rules.joins_shortest
        (self.rules, self.arity), (self.width, self.depth) = rules.parts.shape[:2], rules.conditions.shape[:2]
        self.phases, self.switches = len(rules.base), len(rules.shifts)
        self.switch_rule = rules.ordinary - 1 if self.switches else -1
        self.conditions = <const Condition *>self.integers(rules.conditions)
        self.outcomes = <const Outcome *>self.integers(rules.outcomes)
        self.thresholds = <const Thresholds *>self.integers(rules.thresholds)
        self.parts, self.shifts = <const Part *>self.held(rules.parts, np.intc), self.integers(rules.shifts)
        self.base, self.switching = self.reals(rules.base), self.reals(rules.switching)
        self.in_level, self.until_empty = self.integers(cycle.target.in_level), self.integers(cycle.until_empty)
        self.total, self.protocol = cycle.target.total, protocol_of(cycle)
        self.regeneration_phase = cycle.regeneration.phase if cycle.regeneration else -1
        self.binning, self.slots, self.mask = binning_of(bins), <Slot *>address(numbering), len(numbering) - 1
        self.activity = self.reals(np.ones(self.width * self.depth + self.size))
        self.moves = <Move *>self.reals(np.zeros(3 * (self.rules + self.switches)))

    @cython.final
    cdef inline void apply(self, int64_t *x, Py_ssize_t rule, int64_t sign) noexcept nogil:
        """Make a move, or with the sign -1 take it back."""
        cdef Py_ssize_t k
        if rule >= self.rules:
            x[self.width - 1] = (x[self.width - 1] + self.phases + sign * self.shifts[rule - self.rules]) % self.phases
        else:
            for k in range(rule * self.arity, (rule + 1) * self.arity):
                x[self.parts[k].coordinate] += sign * self.parts[k].change

    @cython.final
    cdef inline bint is_over(self, const int64_t *x) noexcept nogil:
        cdef bint is_over = False
        cdef Py_ssize_t node
        for node in range(self.size):
            is_over |= x[node] >= self.thresholds[node].level
        return is_over

    @cython.final
    cdef inline bint regenerates(self, const int64_t *x) noexcept nogil:
        cdef Py_ssize_t k
        if x[self.width - 1] != self.regeneration_phase:
            return False
        for k in range(self.width - 1):
            if 0 <= self.thresholds[k].regeneration != x[k]:
                return False
        return True

    @cython.final
    cdef Visit expand(self, int64_t *x) noexcept nogil:
        """List in `moves` those that do not stop the cycle."""
        cdef const double *base = self.base + x[self.width - 1] * self.rules
        cdef const Outcome *outcome
        cdef Visit visit = Visit(0, 0, 0, 0, 0)
        cdef double rate, reward, total = 0
        cdef int64_t level = 0, until_empty = 0
        cdef bint is_near = False, is_switch
        cdef Py_ssize_t k, j, rule
        for k in range(self.width - 1):
            for j in range(k * self.depth, (k + 1) * self.depth):
                self.activity[j] = value_of(self.conditions + j, x[k])
        if self.joins_shortest:
            share_arrivals(x, self.size, self.activity + self.width * self.depth)
        for k in range(self.size):
            level, until_empty = level + self.in_level[k] * x[k], until_empty + self.until_empty[k] * x[k]
            is_near |= x[k] >= self.thresholds[k].near
        visit.reward = self.protocol.per_time
        if self.protocol.per_time_in_target and (level >= self.total or self.is_over(x)):
            visit.reward += self.protocol.per_time_in_target

        for rule in range(self.rules + self.switches):
            is_switch = rule >= self.rules
            if is_switch:
                rate = self.switching[x[self.width - 1] * self.switches + rule - self.rules]
                outcome = self.outcomes + self.switch_rule
            else:
                rate = rate_of(base[rule], self.parts + rule * self.arity, self.arity, self.activity)
                outcome = self.outcomes + rule
            if rate == 0 or rule == self.switch_rule:
                continue
            visit.reward += rate * outcome.lost * self.protocol.per_loss
            if self.moving <= rule < self.rules:
                continue
            total += rate
            self.apply(x, rule, 1)
            if self.protocol.stops_at_target and (level + outcome.level >= self.total or (is_near and self.is_over(x))):
                reward = self.protocol.terminal
            elif outcome.can_fail and until_empty + outcome.until_empty == 0:
                reward = 0
            elif self.regenerates(x):
                reward = self.protocol.on_return
            else:
                reward = -1
                j = slot_of(self.slots, self.mask, bin_code(&self.binning, x)).number
                self.moves[visit.moves] = Move(rate, rule, j, -1)
                visit.moves += 1
            self.apply(x, rule, -1)
            if reward >= 0:
                visit.reward += rate * reward
                visit.stops += rate
                visit.stops_unpaid += rate * (reward == 0)
        if total == 0:
            return Visit(0, 0, 1, 1, 1)
        total = 1 / total
        for k in range(visit.moves):
            self.moves[k].chance *= total
        return Visit(visit.moves, visit.reward * total, visit.stops * total, visit.stops_unpaid * total, total)
