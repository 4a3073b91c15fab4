# Extended-range floating point: numbers that are not negative, with a double's precision and a 64-bit exponent.

from libc.math cimport INFINITY, log
from libc.stdint cimport int64_t

cdef extern from *:
    """
    #define WIDE_STEP 0x1p400
    #define WIDE_EDGE 0x1p200
    #define WIDE_NEVER (INT64_C(1) << 48)
    """
    const double STEP "WIDE_STEP"
    const double EDGE "WIDE_EDGE"
    const int64_t NEVER "WIDE_NEVER"  # The exponent of infinity, and negated that of zero.
    bint likely(bint) nogil  # Cython's own hint to the compiler.


# The value is mantissa * STEP ** exponent, with the mantissa in [1 / EDGE, EDGE). Steps this long leave neighbours
# with the same exponent nearly everywhere, so that the branches below are well predicted. Yet a product of five
# mantissas still fits a double. NEVER is far beyond any real exponent, and thousands of it still fit an int64.
cdef struct Wide:
    double mantissa
    int64_t exponent


cdef inline Wide wide(double mantissa, int64_t exponent) noexcept nogil:
    """Normalise a mantissa."""
    if likely(1 / EDGE <= mantissa < EDGE):
        return Wide(mantissa, exponent)
    while mantissa < 1 / EDGE:
        if mantissa <= 0:
            return Wide(0, -NEVER)
        mantissa *= STEP
        exponent -= 1
    while mantissa >= EDGE:
        if mantissa == INFINITY:
            return Wide(1, NEVER)
        mantissa *= 1 / STEP
        exponent += 1
    return Wide(mantissa, exponent)


cdef inline Wide zero() noexcept nogil:
    return Wide(0, -NEVER)


cdef inline Wide times(Wide a, Wide b) noexcept nogil:
    return wide(a.mantissa * b.mantissa, a.exponent + b.exponent)


cdef inline Wide inverse(Wide a) noexcept nogil:
    return wide(1 / a.mantissa, -a.exponent)


cdef inline Wide plus(Wide a, Wide b) noexcept nogil:
    if a.exponent < b.exponent:
        a, b = b, a
    if a.exponent == b.exponent:
        a.mantissa += b.mantissa
    elif a.exponent == b.exponent + 1:
        a.mantissa += b.mantissa * (1 / STEP)
    return a if a.mantissa < EDGE else Wide(a.mantissa * (1 / STEP), a.exponent + 1)


cdef inline void add(Wide *total, double mantissa, int64_t exponent) noexcept nogil:
    """Add a term that need not be normalised."""
    if likely(exponent == total.exponent and total.mantissa + mantissa < EDGE):
        total.mantissa += mantissa
    else:
        total[0] = plus(total[0], wide(mantissa, exponent))


cdef inline void add_product(Wide *total, Wide a, Wide b) noexcept nogil:
    add(total, a.mantissa * b.mantissa, a.exponent + b.exponent)


cdef inline bint exceeds(Wide a, Wide b) noexcept nogil:
    return a.exponent > b.exponent or (a.exponent == b.exponent and a.mantissa > b.mantissa)


cdef inline double narrow(Wide a) noexcept nogil:
    """Return a double: 0 below 2 ** -600, and inf from 2 ** 600."""
    if a.exponent == 0:
        return a.mantissa
    if a.exponent < 0:
        return a.mantissa * (1 / STEP) if a.exponent == -1 else 0
    return a.mantissa * STEP if a.exponent == 1 else INFINITY


cdef inline double logarithm(Wide a) noexcept nogil:
    if a.mantissa == 0:
        return -INFINITY
    return INFINITY if a.exponent > NEVER // 2 else log(a.mantissa) + a.exponent * log(STEP)
