# Reversal's walk in lanes, for a small network with one shared level. `jackson/_reversal.pyx` gives the estimator, and
# has the walk for all other networks.

from rareq.engine.jackson.entry cimport EntryTransition, Entries, ControlRow, draw_entry, open_entries
from rareq.engine.sums cimport accumulate


cdef enum:
    ROW_SIZE = 4  # The doubles in a `ControlRow`.


cdef inline unsigned int step_backward(
    const LaneInputs *inputs, Group *group, reals *x, Shape shape, const ControlRow *control_variate, double horizon
) noexcept nogil:
    """Make one move of the reversed network, and return the lanes whose walk has ended."""
    cdef reals own[MAX_MOVES]
    cdef reals zero = splat(0), total = zero, leaving = zero, joining = zero, population = zero, held = zero
    cdef Py_ssize_t m, i
    group.point = draw(group)
    model_rates(inputs, group, x, shape, own)
    for m in range(shape.moves):
        total += own[m]
        if inputs.table[m] < 0:  # The table holds each move's change to the target's count.
            leaving += own[m]
        elif inputs.table[m] > 0:
            joining += own[m]
    # The generator applied to the control variate h. Times the mean holding time, it is E[h(next) | x] - h(x).
    cdef reals drift = (
        leaving * gather(&control_variate.fall, group.row) + joining * gather(&control_variate.rise, group.row)
    )
    cdef reals holding = splat(1) / total
    group.ruin_probability += group.weight * drift * holding
    group.age += holding
    make_move(inputs, group, x, shape, own, own)

    for i in range(shape.nodes):
        population += x[i]
        held += x[i] * splat(inputs.nodes[i].in_level)
    group.row = held * splat(ROW_SIZE)
    cdef mask stopped = (
        at_most(splat(inputs.level), held) | at_most(population, zero) | below(splat(horizon), group.age)
    )
    # Russian roulette: at each new threshold, kill the walk with probability 1/2, or else double its weight.
    cdef mask due = below(group.roulette_count, gather(&control_variate.roulette_count, group.row)) & ~stopped
    group.roulette_count += keep(due, splat(1))
    group.weight += keep(due, group.weight)
    return lanes_of(stopped | (due & below(draw(group), splat(0.5))))


cdef class BackwardLanes(Lanes):
    """The `Loop` that runs `ReversalTables` whose `walk` is `LaneTables`."""

    cdef Entries entries
    cdef const ControlRow *control_variate
    cdef double horizon
    cdef int64_t entry[MAX_MOVES]
    cdef unsigned int counting  # A bit for each lane whose walk is one of the cycles. The others only keep in step.
    cdef object reversal

    def __init__(self, tables, seed, int64_t cycles):
        Lanes.__init__(self, tables.walk, seed, cycles)
        self.reversal, self.entries, self.control_variate = (
            tables, open_entries(tables), <const ControlRow *>address(tables.control_variates)
        )
        self.horizon = tables.horizon
        self.restart(0xFFFFFFFFu)

    def advance(self, int64_t moves):
        cdef int64_t steps = moves // LANES + 1
        cdef Py_ssize_t d = self.shape.nodes, m = self.shape.moves
        with nogil:
            if d == 2 and m == 3:
                self.run(steps, shaped(UNTILTED, 2, 3, True))
            elif d == 2 and m == 4:
                self.run(steps, shaped(UNTILTED, 2, 4, True))
            else:
                self.run(steps, shaped(UNTILTED, d, m, True))
        return not self.counting

    @cython.final
    cdef inline void run(self, int64_t steps, Shape shape) noexcept nogil:
        cdef unsigned int ended
        cdef Py_ssize_t k
        cdef Group *group
        cdef reals *x
        while steps and self.counting:
            ended = 0
            for k in range(LANES // WIDTH):
                if self.counting >> (k * WIDTH) & ((1 << WIDTH) - 1):
                    group, x = self.groups + k, self.counts + k * shape.nodes
                    ended |= step_backward(
                        &self.inputs, group, x, shape, self.control_variate, self.horizon
                    ) << (k * WIDTH)
            self.moves += bit_count(self.counting)
            self.restart(ended)
            steps -= 1

    @cython.final
    cdef void restart(self, unsigned int lanes) noexcept nogil:
        """Record these lanes' results and draw their next entries, in lane order."""
        cdef Py_ssize_t k, lane, i, held, d = self.shape.nodes
        cdef double result
        cdef unsigned int bit
        cdef const EntryTransition *transition
        cdef Group *group
        cdef Stream stream = self.spare_stream
        while lanes:
            k, lane, bit = lowest_bit(lanes) // WIDTH, lowest_bit(lanes) % WIDTH, lanes & -lanes
            lanes ^= bit
            group = self.groups + k
            if self.counting & bit:
                # The last term, weight * (outcome - h), is 0 at the level and in the empty network, where h is exact.
                result = each_lane(&group.ruin_probability)[lane]
                held = <Py_ssize_t>each_lane(&group.row)[lane] // ROW_SIZE
                if each_lane(&group.age)[lane] > self.horizon and held <= self.entries.shared:
                    result += each_lane(&group.weight)[lane] * (1 - self.control_variate[held].ruin_probability)
                self.inputs.sums.hits += result != 0
                accumulate(&self.inputs.sums, result)
            self.counting = self.counting | bit if self.waiting else self.counting & ~bit
            self.waiting -= self.waiting > 0

            transition = draw_entry(&self.entries, self.entry, d, &stream)
            for i in range(d):
                each_lane(self.counts + k * d + i)[lane] = self.entry[i] + (i == transition.source)
            each_lane(&group.row)[lane] = self.entries.shared * ROW_SIZE
            each_lane(&group.ruin_probability)[lane] = self.control_variate[self.entries.shared].ruin_probability
            each_lane(&group.weight)[lane] = 1
            each_lane(&group.roulette_count)[lane] = each_lane(&group.age)[lane] = 0
        self.spare_stream = stream
