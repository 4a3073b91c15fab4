# A draw from one of the alias tables that `aliases.py` builds.

from libc.stdint cimport int64_t

from rareq.engine.stream cimport Stream, uniform


cdef struct Slot:  # As `SLOT`.
    double threshold
    int64_t outcomes[2]  # Below the threshold, and from it on.


cdef inline Py_ssize_t draw_destination(const Slot *slots, int64_t degree, Stream *stream) noexcept nogil:
    cdef double point = uniform(stream) * <double>degree
    cdef int64_t k = min(<int64_t>point, degree - 1)
    return slots[k].outcomes[point - <double>k >= slots[k].threshold]
