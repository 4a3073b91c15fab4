# Bursts whose moves come whole from the tables of `sprints.py`.
#
# A sprint keeps the counts and the totals, but not the pieces and bundles. Those are found anew when next needed.

cdef extern from *:
    """
    #define CROWD (INT64_C(1) << 61)  /* The customers outside and inside together. */
    #define PART_BITS 8               /* Of `TICKET_PARTS`. */
    #define ALIAS_MASK 0xffffff       /* Of `ALIAS_BITS`. */
    """
    const int64_t CROWD, PART_BITS
    const uint64_t ALIAS_MASK


cdef struct Move:  # As `MOVE`.
    int source, destination, level, until_empty, rule, phase, shift
    int16_t is_watched, ends


cdef struct Stride:  # A row of `Classes.strides`.
    int customers, size


cdef struct Ticket:  # A site's alias table.
    int first_slot, slot_mask


cdef inline Py_ssize_t draw_slot(const uint64_t *aliases, uint64_t slot_mask, uint64_t bits) noexcept nogil:
    cdef uint64_t own = bits & slot_mask, slot = aliases[own]
    return own ^ ((own ^ slot) & ALIAS_MASK & -<uint64_t>((bits | ALIAS_MASK) >= slot))


cdef inline Py_ssize_t is_zero(int64_t count) noexcept nogil:
    """Return 1 or 0. A comparison would give one byte, and the processor stalls where that is read as a word."""
    return <uint64_t>(count - 1) >> 63


cdef class Sprinter(Stepper):
    cdef int sprints  # By `CLASSES`, by `TICKETS`, or 0 for not at all.
    cdef const Move *moves
    cdef const uint64_t *aliases
    cdef Table move_ratios, tabulated_totals
    cdef Py_ssize_t slots, phase_classes
    cdef const int *ratio_rows
    cdef const Stride *strides
    cdef const Ticket *tickets
    cdef Counts has_ticket, outside_parts
    cdef int64_t low_until_empty, high_level  # A move that reaches one of these bounds ends its burst.

    cdef bint is_ready  # Whether `totals` and what follows are up to date for a sprint.
    cdef Py_ssize_t state_class, last_seat
    cdef Ticket *seats  # The outside's, and then those of the busy nodes.

    def __init__(self, tables, seed):
        Stepper.__init__(self, tables, seed)
        sprints = tables.importance.sprints
        if sprints is None:
            return
        self.moves, self.slots = <const Move *>self.held(sprints.moves, sprints.moves.dtype), sprints.moves.shape[1]
        self.aliases = <const uint64_t *>self.held(sprints.aliases, np.uint64)
        self.move_ratios, self.tabulated_totals = self.pairs(sprints.ratios), self.pairs(sprints.totals)
        if isinstance(sprints, Classes):
            self.sprints, self.phase_classes = CLASSES, len(sprints.totals) // self.phases
            self.ratio_rows = <const int *>self.held(sprints.ratio_rows, np.intc)
            self.strides = <const Stride *>self.held(sprints.strides, np.intc)
        else:
            sizes = np.diff(sprints.first_slot)
            tickets = np.column_stack([sprints.first_slot[: self.width + 1], sizes - 1])
            self.sprints, self.tickets = TICKETS, <const Ticket *>self.held(tickets, np.intc)
            self.has_ticket, self.outside_parts = self.integers(sizes > 0), self.integers(sprints.outside_parts)
            self.seats = <Ticket *>self.held(np.flipud(tickets), np.intc)

    @cython.final
    cdef inline void get_ready(self, Shape shape) noexcept nogil:
        """Find the class or the seats, and the totals, from the counts and the phase."""
        cdef Py_ssize_t k, p
        cdef Pair total
        self.counts[self.width], self.is_ready, self.has_rates = CROWD - self.counts[self.size], True, False
        if shape.sprints == CLASSES:
            self.state_class = self.at.phase * self.phase_classes
            for k in range(self.size):
                self.state_class += min(self.counts[k], self.strides[k].customers) * self.strides[k].size
            self.take_totals_of_class(shape)
            return
        self.last_seat = 0
        for k in range(self.size):
            self.seats[self.last_seat + 1] = self.tickets[k]
            self.last_seat += (self.counts[k] != 0) & self.has_ticket[k]
        for p in range(0, shape.lanes, 2):
            total = both(0)
            for k in range(self.width + 1):
                total = plus(total, load(self.site_totals(shape) + (2 * k + (self.counts[k] != 0)) * shape.lanes + p))
            store(self.totals + p, total)

    @cython.final
    cdef inline Table site_totals(self, Shape shape) noexcept nogil:
        return self.tabulated_totals + self.at.phase * 2 * (self.width + 1) * shape.lanes

    @cython.final
    cdef inline void take_totals_of_class(self, Shape shape) noexcept nogil:
        cdef Py_ssize_t p
        for p in range(0, shape.lanes, 2):
            store(self.totals + p, load(self.tabulated_totals + self.state_class * shape.lanes + p))

    @cython.final
    cdef inline Py_ssize_t sprint_by_classes(self, int64_t until, Shape shape) noexcept nogil:
        """Make moves until `burst_left` is down to `until`, and return GOES_ON, or until the burst ends.

        Then return its last rule, or -1 if none can fire.
        """
        cdef const uint64_t *aliases = self.aliases + self.lane * self.slots
        cdef const Move *move
        cdef const Stride *source
        cdef const Stride *destination
        cdef Py_ssize_t slot, rule = -1, now = self.state_class, phase = self.at.phase
        cdef Table ratios, totals = self.totals
        while totals[self.lane] > 0:
            slot = draw_slot(aliases + now * (shape.lanes * self.slots), self.slots - 1, next_bits(&self.stream))
            move = self.moves + phase * self.slots + slot
            ratios = self.move_ratios + self.ratio_rows[now * self.slots + slot] * shape.lanes
            source, destination, phase = self.strides + move.source, self.strides + move.destination, move.phase
            now += move.shift - (source.size & -<int>(self.counts[move.source] <= source.customers))
            now += destination.size & -<int>(self.counts[move.destination] < destination.customers)
            self.counts[move.source] -= 1
            self.counts[move.destination] += 1
            totals = self.tabulated_totals + now * shape.lanes
            if not self.follow(move, ratios, totals, shape):
                rule = move.rule
                break
            if self.burst_left == until:
                rule = GOES_ON
                break
        self.state_class, self.at.phase, self.counts[self.size] = now, phase, CROWD - self.counts[self.width]
        self.take_totals_of_class(shape)
        return rule

    @cython.final
    cdef inline Py_ssize_t sprint_by_tickets(self, int64_t until, Shape shape) noexcept nogil:
        """Do the same with no branch but for a rejection, which is rare. A switch of phase ends the burst."""
        cdef Py_ssize_t table = self.at.phase * shape.lanes + self.lane, last = self.last_seat, lanes = shape.lanes
        cdef const uint64_t *aliases = self.aliases + table * self.slots
        cdef const Move *moves = self.moves + self.at.phase * self.slots
        cdef const Move *move
        cdef Table gain, loss, gains = self.site_totals(shape), ratios = self.move_ratios + (moves - self.moves) * lanes
        cdef Py_ssize_t seat, slot, empties, fills, vacates, p, rule = GOES_ON
        cdef int64_t part, outside = self.outside_parts[table]
        while self.burst_left != until:
            part = (next_bits(&self.stream) >> 24) * <uint64_t>((last << PART_BITS) + outside) >> 40
            seat = max(last - (part >> PART_BITS), 0)
            slot = self.seats[seat].first_slot
            slot += draw_slot(aliases + slot, self.seats[seat].slot_mask, next_bits(&self.stream))
            move = moves + slot
            if self.counts[move.source] == 0:
                continue
            self.counts[move.source] -= 1
            empties, fills = is_zero(self.counts[move.source]), is_zero(self.counts[move.destination])
            self.counts[move.destination] += 1
            # A source that empties hands its seat to the last one. Seat 0 is the outside's for good.
            vacates = empties & ~is_zero(seat)
            self.seats[seat] = self.seats[seat + ((last - seat) & -vacates)]
            self.seats[last - vacates + 1] = self.tickets[move.destination]
            last += (fills & self.has_ticket[move.destination]) - vacates
            gain, loss = gains + (2 * move.destination + fills) * lanes, gains + (2 * move.source + empties) * lanes
            for p in range(0, lanes, 2):
                store(self.totals + p, plus(load(self.totals + p), minus(load(gain + p), load(loss + p))))
            if not self.follow(move, ratios + slot * lanes, self.totals, shape):
                rule, self.is_ready, self.at.phase = move.rule, move.phase == self.at.phase, move.phase
                break
        self.last_seat, self.counts[self.size] = last, CROWD - self.counts[self.width]
        return rule

    @cython.final
    cdef inline bint follow(self, const Move *move, Table ratios, Table totals, Shape shape) noexcept nogil:
        """Take a move that has changed the counts into the burst. Return whether the burst goes on."""
        cdef Py_ssize_t p
        for p in range(0, shape.lanes, 2):
            store(self.shares + p, times(load(self.shares + p), load(ratios + p)))
        self.at.level += move.level
        self.at.until_empty += move.until_empty
        self.burst_left -= 1
        if move.is_watched and (self.crosses(move) or move.ends):
            return False
        if self.at.level >= self.high_level or self.at.until_empty <= self.low_until_empty or self.has_strayed(shape):
            return False
        self.extend_burst(totals, shape)
        return True

    @cython.final
    cdef inline bint crosses(self, const Move *move) noexcept nogil:
        """Count the thresholds that the last move has crossed, and tell whether it calls for a review."""
        cdef Py_ssize_t source = move.source, destination = move.destination
        if source < self.size and self.counts[source] + 1 >= self.sites[source].alert:
            self.cross(source, self.counts[source] + 1, self.counts[source])
        if destination < self.size and self.counts[destination] >= self.sites[destination].alert:
            self.cross(destination, self.counts[destination] - 1, self.counts[destination])
        return self.needs_review
