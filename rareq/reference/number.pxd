# Arithmetic that is written once for doubles and for `Wide`. A solver tries doubles, which are several times as fast,
# and begins again with `Wide` if a product could leave their range. Within that range both are equally accurate.

from rareq.reference.wide cimport Wide, plus, wide

ctypedef fused Number:
    double
    Wide

cdef extern from *:
    """
    #define PLAIN_LEAST 1e-280
    #define PLAIN_MOST 1e290
    """
    const double LEAST "PLAIN_LEAST"  # A product above this has lost no digit,
    const double MOST "PLAIN_MOST"  # and any count of terms below this can be added up.


cdef inline void assign(Number *place, double value) noexcept nogil:
    if Number is double:
        place[0] = value
    else:
        place[0] = wide(value, 0)


cdef inline bint is_positive(Number a) noexcept nogil:
    if Number is double:
        return a > 0
    else:
        return a.mantissa > 0


cdef inline Number sum_of(Number a, Number b) noexcept nogil:
    if Number is double:
        return a + b
    else:
        return plus(a, b)
