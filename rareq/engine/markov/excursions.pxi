# Excursions from an anchor a to the next anchor, or to the end of the cycle. `AnchorTables` defines their importance u.
#
# A move that ends the excursion is never drawn: each visit is credited with its probability. The others are drawn in
# proportion to p(x, y) u(y). A path carries value = weight * u(x) / norm, which such a move multiplies by
# sum_y p(x, y) u(y) / u(x), and which a weight window keeps between 1/2 and 2. `norm` makes it `batch` at the first
# move. A split gives each move its exact share, so the first few moves of a batch add no noise at all.

cdef struct Bin:  # A row of `AnchorTables.bins`.
    double exponent  # The next two are in units of 2 to this power.
    double before_anchor, after_anchor
    double unpaid, anchored
    double configuration


cdef struct Anchor:  # A row of `AnchorTables.anchors`.
    double exponent  # The next three are in units of 2 to this power.
    double mean, floor, estimate
    double configuration


cdef struct Walker:
    double value
    double importance  # u(x), in units of 2 ** exponent.
    int64_t exponent
    int64_t detour  # The first other configuration that the path has been in; negative if none.
    double bonus  # What u has there in addition, in units of the anchor's floor.


cdef struct Memo:  # A state's `Visit`, which its moves follow. Stiff models spend most of their time in few states.
    uint64_t key  # A hash of the state. Two that collide, at odds of 2 ** -64, would be taken for one.
    Visit visit


cdef struct Entry:
    int64_t anchor, column
    double total


cdef enum:  # Together they fit a core's second-level cache.
    MEMO_SLOTS = 16_384
    MEMO_BYTES = 2_097_152


cdef enum:  # The columns that follow those of the anchors. `AnchorTables` explains them.
    STOPS, REWARD, COUNT, MOVES, SQUARES, FOURTH_POWERS, COLUMNS


cdef inline double power_of_2(int64_t exponent) noexcept nogil:
    """Return it without a call. The bounds leave room for products with probabilities."""
    cdef int64_t bits = (min(max(exponent, -800), 800) + 1023) << 52
    cdef double power
    memcpy(&power, &bits, sizeof(power))
    return power


@cython.final
cdef class AnchorLoop(Expander):
    """The `Loop` of `AnchorTables`. A cycle is one excursion, and the anchors take turns by systematic sampling."""

    cdef Stream stream
    cdef const Bin *bins
    cdef const Anchor *anchors
    cdef const int64_t *anchor_states
    cdef const int64_t *first_anchor
    cdef const int64_t *first_detour
    cdef const int64_t *detours
    cdef const double *bonuses
    cdef const double *allocation
    cdef Py_ssize_t bin_count, anchor_count, anchor

    cdef Walker at
    cdef int64_t *x
    cdef double *cumulative
    cdef double *importances
    cdef double *row  # The present anchor's sums.
    cdef uint64_t *multipliers
    cdef int *memo_slots  # Where in `memos` the last state with such a key begins; 0 for none.
    cdef Buffer memos
    cdef Stack stack
    cdef Buffer entries
    cdef double offset, batch, norm, deviation
    cdef int64_t cycles, started, made, hits, truncated_cycles
    cdef bint walking, in_cycle, is_first, is_hit, is_truncated

    def __init__(self, tables, seed, int64_t cycles):
        Expander.__init__(self, tables.rules, tables.cycle, tables.binning, tables.numbering)
        self.stream, self.cycles, self.anchor_count = open_stream(seed), cycles, len(tables.anchors)
        self.bins, self.anchors = <const Bin *>self.reals(tables.bins), <const Anchor *>self.reals(tables.anchors)
        self.anchor_states, self.first_anchor = self.integers(tables.anchor_states), self.integers(tables.first_anchor)
        self.first_detour, self.detours = self.integers(tables.first_detour), self.integers(tables.detours)
        self.bonuses, self.bin_count = self.reals(tables.bonuses), len(tables.bins)
        self.allocation = self.reals(tables.allocation.cumsum() * (cycles / tables.allocation.sum()))
        self.x, self.row = self.integers(np.zeros(self.width)), self.reals(np.zeros(self.anchor_count + COLUMNS))
        self.cumulative = self.reals(np.zeros(self.rules + self.switches))
        self.importances = self.reals(np.zeros(self.rules + self.switches))
        self.offset, self.batch = uniform(&self.stream), tables.batch
        self.multipliers = <uint64_t *>self.integers(multipliers(self.width))
        self.memo_slots = <int *>self.held(np.zeros(MEMO_SLOTS, np.intc), np.intc)
        if not reserve(&self.memos, MEMO_BYTES // 2 + sizeof(Memo) + (self.rules + self.switches) * sizeof(Move)):
            raise MemoryError
        self.memos.used = sizeof(Memo)

    def __dealloc__(self):
        free(self.stack.frames.data)
        free(self.entries.data)
        free(self.memos.data)

    def advance(self, moves):
        cdef int64_t left = min(moves, 2 ** 62)
        cdef bint done = False
        with nogil:
            while left > 0 and not done:
                left -= 1
                if self.walking:
                    self.step()
                elif self.stack.frames.used:
                    self.resume()
                elif self.in_cycle:
                    self.close_cycle()
                elif self.started < self.cycles:
                    self.open_cycle()
                else:
                    self.flush()
                    done = True
        return done

    def tally(self):
        from scipy.sparse import csr_array

        entries = np.frombuffer(self.entries.data[: self.entries.used] if self.entries.used else b"", dtype="i8,i8,f8")
        shape = self.anchor_count, self.anchor_count + COLUMNS
        sums = csr_array((entries["f2"], (entries["f0"], entries["f1"])), shape=shape)
        tally = Tally(self.started - self.in_cycle, self.made, self.hits, table=sums)
        return tally._replace(truncated_cycles=self.truncated_cycles)

    cdef void flush(self) noexcept nogil:
        """Keep the sums of an anchor whose turn is over. Most are 0, as few anchors follow any one."""
        cdef Py_ssize_t column
        for column in range(self.anchor_count + COLUMNS if self.row[self.anchor_count + COUNT] else 0):
            if self.row[column]:
                if reserve(&self.entries, self.entries.used + sizeof(Entry)):
                    (<Entry *>(self.entries.data + self.entries.used))[0] = Entry(self.anchor, column, self.row[column])
                    self.entries.used += sizeof(Entry)
                else:
                    self.truncated_cycles += 1
                self.row[column] = 0

    cdef void open_cycle(self) noexcept nogil:
        while self.allocation[self.anchor] < self.started + self.offset and self.anchor + 1 < self.anchor_count:
            self.flush()
            self.anchor += 1
        cdef const Anchor *anchor = self.anchors + self.anchor
        self.started += 1
        self.walking = self.in_cycle = self.is_first = True
        self.is_hit, self.is_truncated, self.stack.copies, self.deviation = False, False, 0, 0
        # With this importance, and a norm of one floor, the weight is 1.
        self.at, self.norm = Walker(1, anchor.floor, <int64_t>anchor.exponent, -1, 0), 1
        memcpy(self.x, self.anchor_states + self.anchor * self.width, self.width * sizeof(int64_t))

    cdef void close_cycle(self) noexcept nogil:
        cdef double *sums = self.row + self.anchor_count
        cdef double square = self.deviation * self.deviation
        sums[COUNT] += 1
        sums[SQUARES] += square
        sums[FOURTH_POWERS] += square * square
        self.hits += self.is_hit
        self.truncated_cycles += self.is_truncated
        self.in_cycle = False

    cdef void resume(self) noexcept nogil:
        cdef const char *saved = pop(&self.stack)
        self.at, self.walking = (<const Walker *>saved)[0], True
        memcpy(self.x, saved + sizeof(Walker), self.width * sizeof(int64_t))

    cdef inline Py_ssize_t anchor_after(self, const Move *move) noexcept nogil:
        """Return the anchor that a move leads to; negative if none."""
        cdef Py_ssize_t k, found = -1
        self.apply(self.x, move.rule, 1)
        for k in range(self.first_anchor[move.number], self.first_anchor[move.number + 1]):
            if memcmp(self.x, self.anchor_states + k * self.width, self.width * sizeof(int64_t)) == 0:
                found = k
        self.apply(self.x, move.rule, -1)
        return found

    cdef inline Visit visit(self) noexcept nogil:
        """Point `moves` to those of the present state, with the anchors that they lead to."""
        cdef uint64_t key = 0
        cdef Py_ssize_t k
        for k in range(self.width):
            key += self.multipliers[k] * <uint64_t>self.x[k]
        cdef int *slot = self.memo_slots + (key >> 40) % MEMO_SLOTS
        cdef Memo *memo = <Memo *>(self.memos.data + slot[0])
        if not slot[0] or memo.key != key:
            if self.memos.used > MEMO_BYTES:
                memset(self.memo_slots, 0, MEMO_SLOTS * sizeof(int))
                self.memos.used = sizeof(Memo)
            slot[0], memo = self.memos.used, <Memo *>(self.memos.data + self.memos.used)
            self.moves = <Move *>(memo + 1)
            memo.key, memo.visit = key, self.expand(self.x)
            self.memos.used += sizeof(Memo) + memo.visit.moves * sizeof(Move)
            for k in range(memo.visit.moves):
                if self.moves[k].number >= self.bin_count:  # It was found too late to be solved for.
                    self.moves[k].number = -1
                self.moves[k].anchor = self.anchor_after(self.moves + k) if self.moves[k].number >= 0 else -1
        self.moves = <Move *>(memo + 1)
        return memo.visit

    cdef inline double bonus_in(self, int64_t configuration) noexcept nogil:
        cdef Py_ssize_t k
        if self.at.detour >= 0:
            return self.at.bonus * (configuration == self.at.detour)
        for k in range(self.first_detour[self.anchor], self.first_detour[self.anchor + 1]):
            if self.detours[k] == configuration:
                return self.bonuses[k]
        return 0

    cdef inline double importance_of(self, const Bin *bin, const Anchor *anchor, double anchor_unit) noexcept nogil:
        """Return u in a bin, in the present path's units."""
        cdef double unit = power_of_2(<int64_t>bin.exponent - self.at.exponent)
        cdef double u = unit * bin.before_anchor + anchor_unit * (anchor.floor + anchor.mean * bin.unpaid)
        u += fabs(unit * bin.after_anchor - anchor_unit * anchor.mean * bin.anchored)
        if bin.configuration != anchor.configuration:
            u += anchor_unit * anchor.floor * self.bonus_in(<int64_t>bin.configuration)
        return u

    cdef inline void step(self) noexcept nogil:
        cdef const Anchor *anchor = self.anchors + self.anchor
        cdef const Anchor *other
        cdef const Move *move
        cdef double *sums = self.row + self.anchor_count
        cdef Visit visit = self.visit()
        cdef int64_t exponent = self.at.exponent
        cdef double anchor_unit = power_of_2(<int64_t>anchor.exponent - exponent), total = 0, u, theirs
        # The weight, over the anchor's floor, in units of 2 ** -exponent.
        cdef double weight = self.at.value * self.norm / self.at.importance
        cdef double own = anchor.estimate * anchor_unit
        cdef Py_ssize_t k
        self.made += 1
        sums[MOVES] += 1
        if visit.reward:
            u = weight * ldexp(visit.reward, <int>min(-exponent, 900))
            sums[REWARD] += u
            self.deviation += u
            self.is_hit = True
        sums[STOPS] += weight * visit.stops * anchor_unit
        self.deviation -= weight * visit.stops * own
        for k in range(visit.moves):
            move, u = self.moves + k, self.at.importance
            if move.anchor >= 0:
                u, other = 0, self.anchors + move.anchor
                if other != anchor:
                    self.row[move.anchor] += weight * move.chance * anchor_unit
                    theirs = other.estimate * power_of_2(<int64_t>other.exponent - exponent)
                    self.deviation += weight * move.chance * (theirs - own)
            elif move.number >= 0:
                u = self.importance_of(self.bins + move.number, anchor, anchor_unit)
            total += move.chance * u
            self.importances[k], self.cumulative[k] = u, total
        if not total > 0:
            self.walking = False
            return
        if self.is_first:
            self.norm, self.at.value, self.is_first = total / self.at.importance / self.batch, self.batch, False
        else:
            self.at.value *= total / self.at.importance
        if self.at.value < 0.5:  # Russian roulette.
            self.walking, self.at.value = uniform(&self.stream) < self.at.value, 1
        elif self.at.value > 2 and not self.is_truncated:
            self.split(visit.moves)
        if self.walking:
            self.take(self.draw(visit.moves), anchor)

    cdef inline Py_ssize_t draw(self, Py_ssize_t moves) noexcept nogil:
        cdef double drawn = uniform(&self.stream) * self.cumulative[moves - 1]
        cdef Py_ssize_t k, chosen = 0
        for k in range(moves - 1):
            chosen += self.cumulative[k] < drawn
        return chosen

    cdef void split(self, Py_ssize_t moves) noexcept nogil:
        """Go on by every move whose share of the value is 1 or more, and by a systematic sample of the others."""
        cdef double share, light = uniform(&self.stream)
        cdef Walker before = self.at
        cdef char *saved
        cdef Py_ssize_t k
        for k in range(moves):
            share = before.value * self.moves[k].chance * self.importances[k] / self.cumulative[moves - 1]
            if share < 1:
                light += share
                share = light >= 1
                light -= share
            if share:
                self.at = before
                self.at.value = share
                self.take(k, self.anchors + self.anchor)
                saved = push(&self.stack, sizeof(Walker) + self.width * sizeof(int64_t), 1)
                if saved == NULL:
                    self.is_truncated = True
                else:
                    (<Walker *>saved)[0] = self.at
                    memcpy(saved + sizeof(Walker), self.x, self.width * sizeof(int64_t))
                self.apply(self.x, self.moves[k].rule, -1)
        self.walking = False

    cdef inline void take(self, Py_ssize_t chosen, const Anchor *anchor) noexcept nogil:
        cdef const Move *move = self.moves + chosen
        cdef const Bin *bin
        cdef int64_t exponent
        self.apply(self.x, move.rule, 1)
        self.at.importance = self.importances[chosen]
        if move.number >= 0:
            bin = self.bins + move.number
            if self.at.detour < 0 and bin.configuration != anchor.configuration:
                self.at.bonus = self.bonus_in(<int64_t>bin.configuration)
                self.at.detour = <int64_t>bin.configuration
            exponent = <int64_t>max(bin.exponent, anchor.exponent)
            self.at.importance *= power_of_2(self.at.exponent - exponent)
            self.at.exponent = exponent
