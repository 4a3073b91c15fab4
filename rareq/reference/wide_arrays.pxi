# Arrays of `Wide`. The module that includes this has imported NumPy, and `STEP`, `Wide`, `wide` and `zero`.

from libc.math cimport INFINITY, exp, floor, log
from libc.stdint cimport int64_t

WIDE = np.dtype([("mantissa", "f8"), ("exponent", "i8")])


cdef Wide[::1] from_logs(logs):
    cdef const double[::1] flat = np.ascontiguousarray(logs, dtype=float).ravel()
    cdef Wide[::1] values = np.empty(flat.shape[0], WIDE)
    cdef double steps
    for k in range(flat.shape[0]):
        steps = floor(flat[k] / log(STEP) + 0.5)
        values[k] = zero() if flat[k] == -INFINITY else wide(exp(flat[k] - steps * log(STEP)), <int64_t>steps)
    return values
