# What the lanes read and what they hold. Counts are doubles, so that one kind of vector serves for everything.

from libc.stdint cimport int64_t, uint64_t

from rareq.engine.sums cimport Sums


cdef extern from "simd.h" nogil:
    enum: WIDTH
    # Cython is told that these are scalars, so that it passes their operators on to the C compiler.
    ctypedef double reals
    ctypedef uint64_t words
    ctypedef unsigned int mask

    reals splat(double value)
    reals unit_interval(words bits)
    reals mantissa_of(reals a)
    reals exponent_of(reals a)
    mask below(reals a, reals b)
    mask at_most(reals a, reals b)
    mask equal(reals a, reals b)
    reals plus_where(mask m, reals a, reals b)
    reals minus_where(mask m, reals a, reals b)
    reals choose(mask m, reals yes, reals no)
    reals keep(mask m, reals a)
    reals least(reals a, reals b)
    reals most(reals a, reals b)
    unsigned int lanes_of(mask m)
    int lowest_bit(unsigned int bits)
    int bit_count(unsigned int bits)
    reals gather(const double *table, reals index)
    reals key_of(int64_t index)
    reals look_up(const double *table, int64_t count, reals key)
    void scatter(double *table, reals index, reals value)


cdef enum:
    # The same for every instruction set, which is why they agree bit for bit. It gives the processor four of the widest
    # vectors to overlap, and is the most for which a set of lanes fits an unsigned int.
    LANES = 32
    MAX_MOVES = 256  # Must equal `tables.MAX_MOVES`.


cdef enum Kernel:  # In the order of `tables.Kernel`.
    UNTILTED
    FIXED
    LAYERS
    TABLE
    TRAINING
    BALANCED


cdef struct Shape:  # Passed by value, so that a call with constants in it is compiled for those constants.
    Kernel kernel
    Py_ssize_t nodes
    Py_ssize_t moves
    bint plain  # The total population's busy cycle, with one phase, no finite buffer, and fixed routing.


cdef struct Node:  # A row of `LaneTables.nodes`.
    double servers
    double capacity
    double start
    double in_level  # 1 if the node counts toward the total level, else 0.
    double level  # Its own level.
    double until_empty  # 1 if it is one of `until_empty`, else 0.
    double extent  # A table has rows for counts up to this ...
    double stride  # ... and this many entries between one count and the next.


cdef struct Move:  # A row of `LaneTables.moves`.
    int64_t source  # A node, or -1 for outside.
    int64_t destination
    int64_t shift


cdef struct LaneInputs:
    const Node *nodes
    const Move *moves
    const double *base  # (moves, phases): the model's rates.
    const double *table  # The kernel's own.
    Py_ssize_t phases
    double start_phase
    double phase_stride
    double level
    Py_ssize_t block  # Steps between two rounds of bookkeeping.
    bint shortest
    double *stacks  # (depth, stack_count, LANES)
    Py_ssize_t stack_count
    double *transition_weights  # The cross-entropy sums of `TRAINING`; see `credit`.
    int64_t weight_exponent  # They are in units of 2 ** this.
    Sums sums


cdef struct Group:  # WIDTH lanes. Their counts are kept beside it, one vector for each node.
    words a, b, c, d  # xoshiro256+ (Blackman and Vigna 2021).
    reals point  # The number in [0, 1) that picks the next move.
    reals weight  # The likelihood ratio is weight / divisor * 2 ** `own_exponent`.
    reals divisor
    reals exponent
    reals phase
    reals age  # The cycle's moves for `TRAINING`, and its time for a backward walk.
    reals until_empty  # Customers in the `until_empty` nodes before the last move. A plain shape keeps neither this ...
    reals moved  # ... nor this, which is 0 if there was no move to make: nobody in the network, and nobody to come.
    # Cycles that the lane has yet to finish, this one included. With none it idles at the start, and counts on down.
    reals cycles_left
    reals cycles_dealt  # Those at the start of the block.
    reals queue, count, edge, place  # What the first half of a step of `LAYERS` hands to the second.
    reals population  # Kept by `LAYERS` in a plain shape.
    reals ruin_probability, row, roulette_count  # For a backward walk; see `ReversedPath` in jackson/_reversal.pyx.
    reals lane  # 0 to LANES - 1.


cdef inline double *each_lane(reals *vector) noexcept nogil:
    return <double *>vector


cdef inline reals own_exponent(const Group *group) noexcept nogil:
    """Return the present cycle's exponent. Only the end of a block sets one, so a cycle that began since has 0."""
    return keep(equal(group.cycles_left, group.cycles_dealt), group.exponent)


cdef inline reals stack_place(
    const LaneInputs *inputs, const Group *group, Py_ssize_t stack, reals depth
) noexcept nogil:
    return depth * splat(inputs.stack_count * LANES) + splat(stack * LANES) + group.lane


cdef inline reals draw(Group *g) noexcept nogil:
    cdef words result = g.a + g.d, shifted = g.b << 17
    g.c ^= g.a
    g.d ^= g.b
    g.b ^= g.c
    g.a ^= g.d
    g.c ^= shifted
    g.d = (g.d << 45) | (g.d >> 19)
    return unit_interval(result)
