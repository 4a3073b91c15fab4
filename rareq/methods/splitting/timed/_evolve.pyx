"""Products of exponentials of tridiagonal matrices, by Taylor series of positive terms in extended range."""

import numpy as np

from rareq.reference.pace cimport pace
from rareq.reference.wide cimport STEP, Wide, add, exceeds, logarithm, plus, wide, zero

include "../../../reference/wide_arrays.pxi"

cdef double ROUGH = 1e3  # A series ends once each sum is so many times its last term. A guide needs no more digits.


def evolve(
    const double[::1] logs, const double[:, ::1] ups, const double[:, ::1] downs, const double[:, ::1] stays, clock
):
    cdef Py_ssize_t epoch, n, order, work = 0, size = logs.shape[0]
    cdef Wide[::1] sums = from_logs(logs), terms = np.empty(size + 1, WIDE)
    cdef double[:, ::1] result = np.empty((ups.shape[0] + 1, size))
    cdef Wide below, term
    cdef double share
    cdef bint matters
    result[0], terms[size] = logs, zero()
    for epoch in range(ups.shape[0]):
        terms[:size] = sums
        order, matters = 0, True
        while matters:
            order, matters, below = order + 1, False, zero()
            share = 1.0 / order
            for n in range(size):
                term = wide(share * stays[epoch, n] * terms[n].mantissa, terms[n].exponent)
                if downs[epoch, n]:
                    add(&term, share * downs[epoch, n] * below.mantissa, below.exponent)
                if ups[epoch, n]:
                    add(&term, share * ups[epoch, n] * terms[n + 1].mantissa, terms[n + 1].exponent)
                below, terms[n] = terms[n], term
                sums[n] = plus(sums[n], term)
                if not matters:
                    matters = exceeds(wide(ROUGH * term.mantissa, term.exponent), sums[n])
            pace(&work, 8 * size, clock)
        for n in range(size):
            result[epoch + 1, n] = logarithm(sums[n])
    return np.asarray(result)
