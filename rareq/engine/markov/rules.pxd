"""The rows of `RuleTables`, and the two ways in which a state enters a rate."""

from libc.stdint cimport int64_t


cdef struct Condition:
    int64_t low, high, offset, least, most


cdef struct Part:  # A factor of a rule's rate, and a share of its effects.
    int condition, coordinate, change


cdef struct Outcome:
    int64_t level, until_empty  # What the rule adds to those totals.
    int64_t can_fail  # It takes a customer out of an `until_empty` node.
    int64_t lost  # The customers whose loss is rewarded.


cdef struct Thresholds:
    int64_t near, level, full, regeneration


cdef inline int64_t value_of(const Condition *condition, int64_t x) noexcept nogil:
    cdef bint holds = (condition.low <= x) & (x < condition.high)
    return min(max(x - condition.offset, condition.least), condition.most) * holds


cdef inline void share_arrivals(const int64_t *counts, Py_ssize_t size, double *shares) noexcept nogil:
    """Give the stream to the shortest queues, in equal parts."""
    cdef int64_t fewest = counts[0], ties = 0
    cdef double part
    cdef Py_ssize_t i
    for i in range(size):
        fewest = min(fewest, counts[i])
    for i in range(size):
        ties += counts[i] == fewest
    part = 1.0 / ties
    for i in range(size):
        shares[i] = part * (counts[i] == fewest)


cdef inline double rate_of(double base, const Part *parts, Py_ssize_t arity, const double *activity) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(arity):
        base *= activity[parts[k].condition]
    return base
