# Bursts whose moves come whole from the tables of `sprints.py`.
#
# A sprint keeps the counts and the totals, but not the pieces and bundles. Those are found anew when they are next read.

cdef struct Move:  # As `MOVE`.
    int level, until_empty, shift, is_watched, ends, rule, phase


cdef struct Pick:  # As `PICK`.
    uint16_t source, destination
    int move


cdef struct Choice:  # As `CHOICE`.
    uint64_t threshold
    Pick picks[2]


cdef struct Ticket:  # A site's alias table.
    int first_slot, slot_mask


cdef struct Stride:  # What each of a site's first customers adds to the class.
    int customers, size


cdef extern from *:
    """
    #define CROWD (INT64_C(1) << 61)  /* The customers outside and inside together. */
    #define PART_BITS 8               /* Of `TICKET_PARTS`. */
    """
    const int64_t CROWD, PART_BITS


cdef inline const Pick *picked(const Choice *table, uint64_t slot_mask, uint64_t bits) noexcept nogil:
    cdef const Choice *choice = table + (bits & slot_mask)
    return &choice.picks[bits >> 11 >= choice.threshold]


cdef class Sprinter(Stepper):
    cdef int sprints  # By `CLASSES`, by `TICKETS`, or 0 for not at all.
    cdef const Move *moves
    cdef const Choice *choices
    cdef const Stride *strides
    cdef const Ticket *site_tickets
    cdef Counts has_ticket, outside_parts
    cdef Table move_ratios, tabulated_totals
    cdef Py_ssize_t slots, classes
    cdef int64_t low_until_empty, high_level  # A move that reaches one of these bounds ends its burst.

    cdef bint is_ready  # What follows, and `totals`, are up to date.
    cdef Py_ssize_t state_class, last_seat
    cdef Ticket *seats  # The outside's, and then those of the busy sites.

    def __init__(self, tables, seed):
        Stepper.__init__(self, tables, seed)
        sprints = tables.importance.sprints
        if sprints is None:
            return
        self.moves = <const Move *>self.held(sprints.moves, sprints.moves.dtype)
        self.choices = <const Choice *>self.held(sprints.choices, sprints.choices.dtype)
        self.move_ratios, self.tabulated_totals = self.pairs(sprints.ratios), self.pairs(sprints.totals)
        self.slots, self.classes = sprints.choices.shape[2], len(sprints.choices) // self.phases
        if sprints.strides is not None:
            self.sprints, self.strides = CLASSES, <const Stride *>self.held(sprints.strides, np.intc)
            return
        sizes = np.diff(sprints.first_slot)
        tickets = np.column_stack([sprints.first_slot[:-1], sizes - 1])
        self.sprints, self.site_tickets = TICKETS, <const Ticket *>self.held(tickets, np.intc)
        self.has_ticket, self.outside_parts = self.integers(sizes > 0), self.integers(sprints.outside_parts)
        self.seats = <Ticket *>self.held(np.flipud(tickets), np.intc)

    @cython.final
    cdef inline void get_ready(self, Shape shape) noexcept nogil:
        """Find the class or the tickets, and the totals, from the counts and the phase."""
        cdef Table gains = self.tabulated_totals + self.at.phase * 2 * (self.width + 1) * shape.lanes
        cdef Py_ssize_t k, p, seat = 0
        cdef Pair total
        self.counts[self.width], self.is_ready, self.has_rates = CROWD - self.counts[self.size], True, False
        if shape.sprints == CLASSES:
            self.state_class = self.at.phase * self.classes
            for k in range(self.size):
                self.state_class += min(self.counts[k], self.strides[k].customers) * self.strides[k].size
            self.set_totals(self.tabulated_totals + self.state_class * shape.lanes, shape)
            return
        for k in range(self.size):
            self.seats[seat + 1] = self.site_tickets[k]
            seat += (self.counts[k] != 0) & self.has_ticket[k]
        self.last_seat = seat
        for p in range(0, shape.lanes, 2):
            total = both(0)
            for k in range(self.width + 1):
                total = plus(total, load(gains + (2 * k + (self.counts[k] != 0)) * shape.lanes + p))
            store(self.totals + p, total)

    @cython.final
    cdef inline void set_totals(self, Table totals, Shape shape) noexcept nogil:
        cdef Py_ssize_t p
        for p in range(0, shape.lanes, 2):
            store(self.totals + p, load(totals + p))

    @cython.final
    cdef inline Py_ssize_t sprint(self, int64_t until, Shape shape) noexcept nogil:
        """Make moves until `burst_left` is down to `until`, and return GOES_ON, or until the burst ends.

        Then return its last rule, or -1 if none can fire.
        """
        cdef int64_t *counts = self.counts
        cdef const Pick *pick
        cdef const Move *move
        cdef Py_ssize_t seat, source, destination, empties, fills, p, lanes = shape.lanes
        cdef Py_ssize_t state_class = self.state_class, last_seat = self.last_seat
        cdef Py_ssize_t table = self.lane + (self.at.phase * lanes if shape.sprints == TICKETS else 0)
        cdef const Choice *choices = self.choices + table * self.slots
        cdef Table totals = self.totals, gains = self.tabulated_totals + self.at.phase * 2 * (self.width + 1) * lanes
        cdef int64_t part, left_behind, found, outside = self.outside_parts[table] if shape.sprints == TICKETS else 0
        cdef int64_t headroom = self.high_level - self.at.level, backlog = self.at.until_empty - self.low_until_empty
        cdef bint goes_on = False
        while True:
            if shape.sprints == CLASSES:
                pick = picked(choices + state_class * (lanes * self.slots), self.slots - 1, next_bits(&self.stream))
            else:
                part = (next_bits(&self.stream) >> 24) * <uint64_t>((last_seat << PART_BITS) + outside) >> 40
                seat = max(last_seat - (part >> PART_BITS), 0)
                pick = picked(choices + self.seats[seat].first_slot, self.seats[seat].slot_mask, next_bits(&self.stream))
            source, destination, move = pick.source, pick.destination, self.moves + pick.move
            left_behind = counts[source] - 1
            if left_behind < 0:
                if shape.sprints == TICKETS:
                    continue
                return -1
            counts[source] = left_behind
            found = counts[destination]
            counts[destination] = found + 1
            if shape.sprints == CLASSES:
                empties = left_behind < self.strides[source].customers
                state_class += move.shift - (self.strides[source].size & -empties)
                totals = self.tabulated_totals + state_class * lanes
            else:
                # A source that empties hands its seat to the last one. Seat 0 is the outside's for good.
                empties, fills = <uint64_t>(left_behind - 1) >> 63, <uint64_t>(found - 1) >> 63
                p = empties & <uint64_t>-seat >> 63
                self.seats[seat] = self.seats[seat + ((last_seat - seat) & -p)]
                self.seats[last_seat - p + 1] = self.site_tickets[destination]
                last_seat += (fills & self.has_ticket[destination]) - p
                source, destination = (2 * source + empties) * lanes, (2 * destination + fills) * lanes
                for p in range(0, lanes, 2):
                    store(self.totals + p, plus(load(self.totals + p), minus(
                        load(gains + destination + p), load(gains + source + p)
                    )))
            for p in range(0, lanes, 2):
                store(self.shares + p, times(load(self.shares + p), load(self.move_ratios + pick.move * lanes + p)))
            headroom, backlog = headroom - move.level, backlog + move.until_empty
            self.burst_left -= 1
            if move.is_watched and (self.crosses(pick) or move.ends) or headroom <= 0 or backlog <= 0:
                break
            if self.has_strayed(self.burst_left, shape):
                break
            self.extend_burst(totals, shape)
            if self.burst_left == until:
                goes_on = True
                break
        self.state_class, self.last_seat, counts[self.size] = state_class, last_seat, CROWD - counts[self.width]
        self.at.level, self.at.until_empty = self.high_level - headroom, self.low_until_empty + backlog
        if shape.sprints == CLASSES:
            self.set_totals(totals, shape)
        elif move.phase != self.at.phase:
            self.is_ready = False
        self.at.phase = move.phase
        return GOES_ON if goes_on else move.rule

    @cython.final
    cdef inline bint crosses(self, const Pick *pick) noexcept nogil:
        """Tell whether the move that was just made calls for a review, and count the thresholds that it crossed."""
        if pick.source < self.size and self.counts[pick.source] + 1 >= self.sites[pick.source].alert:
            self.cross(pick.source, self.counts[pick.source] + 1, self.counts[pick.source])
        if pick.destination < self.size and self.counts[pick.destination] >= self.sites[pick.destination].alert:
            self.cross(pick.destination, self.counts[pick.destination] - 1, self.counts[pick.destination])
        return self.needs_review
