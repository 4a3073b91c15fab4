"""The bin of a state, and a table that numbers the bins. `bins.py` says what a bin is."""

from libc.stdint cimport int64_t, uint64_t

from rareq.engine.memory cimport address


cdef struct Axis:  # A row of `Bins.axes`.
    int64_t coordinate
    int64_t slow_cap, cap  # The configuration holds min(x, slow_cap), and the bin min(x, cap).
    int64_t lead  # It can be the leading node, which has the largest x + lead; NO_LEAD if it cannot.
    int64_t in_sum, in_rest  # 1 or 0.
    uint64_t multiplier


cdef struct Slot:  # A row of `numbering`'s table. A free one has a negative number.
    uint64_t code
    int64_t number


cdef struct Binning:
    const Axis *axes
    Py_ssize_t count
    int64_t sum_cap, leader_cap, rest_cap
    bint rest_in_octaves, rest_has_leader


cdef inline Binning binning_of(bins) except *:
    """The caller keeps `bins` alive."""
    return Binning(
        <const Axis *>address(bins.axes), len(bins.axes), bins.sum_cap, bins.leader_cap, bins.rest_cap,
        bins.rest_in_octaves, bins.rest_has_leader,
    )


cdef inline uint64_t configuration_code(const Binning *binning, const int64_t *x) noexcept nogil:
    cdef uint64_t code = 0
    cdef Py_ssize_t k
    for k in range(binning.count):
        code += binning.axes[k].multiplier * <uint64_t>min(x[binning.axes[k].coordinate], binning.axes[k].slow_cap)
    return code


cdef inline uint64_t bin_code(const Binning *binning, const int64_t *x) noexcept nogil:
    """Hash what the bin knows of a state. Two bins that collide, at odds of 2 ** -64, merely share an importance."""
    cdef const Axis *axis
    cdef uint64_t code = 0
    cdef int64_t value, total = 0, rest = 0, octave = 0, leader = 0, leader_value = 0, best = 0
    cdef bint leads
    cdef Py_ssize_t k
    for k in range(binning.count):
        axis = binning.axes + k
        value = x[axis.coordinate]
        code += axis.multiplier * <uint64_t>min(value, axis.cap)
        total += axis.in_sum * value
        rest += axis.in_rest * value
        leads = value + axis.lead > best
        best, leader = value + axis.lead if leads else best, k + 1 if leads else leader
        leader_value = value if leads else leader_value
    total = min(total, binning.sum_cap)
    rest = min(rest - leader_value * binning.rest_has_leader, binning.rest_cap)
    if binning.rest_in_octaves:
        while rest:
            octave, rest = octave + 1, rest >> 1
        rest = octave
    return (
        code + <uint64_t>total * 0x9E3779B97F4A7C15ULL + <uint64_t>rest * 0xC2B2AE3D27D4EB4FULL
        + <uint64_t>leader * 0xD6E8FEB86659FD93ULL
        + <uint64_t>min(leader_value, binning.leader_cap) * 0xA0761D6478BD642FULL
    )


cdef inline Slot *slot_of(const Slot *slots, uint64_t mask, uint64_t code) noexcept nogil:
    """Return the slot that holds a code, or else the free one where it belongs."""
    cdef uint64_t place = code >> 40
    while slots[place & mask].number >= 0 and slots[place & mask].code != code:
        place += 1
    return <Slot *>slots + (place & mask)
