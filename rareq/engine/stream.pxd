"""Random numbers for the scalar loops: xoshiro256++ (Blackman and Vigna 2021)."""

from libc.stdint cimport int64_t, uint64_t


cdef struct Stream:
    uint64_t a, b, c, d


cdef inline Stream open_stream(seed):
    """Start a stream from the four words of a `Seed`."""
    a, b, c, d = seed.tolist()
    return Stream(a, b, c, d)


cdef inline uint64_t next_bits(Stream *s) noexcept nogil:
    cdef uint64_t total = s.a + s.d
    cdef uint64_t result = ((total << 23) | (total >> 41)) + s.a
    cdef uint64_t shifted = s.b << 17
    s.c ^= s.a
    s.d ^= s.b
    s.b ^= s.c
    s.a ^= s.d
    s.c ^= shifted
    s.d = (s.d << 45) | (s.d >> 19)
    return result


cdef inline double uniform(Stream *s) noexcept nogil:
    """Return a uniform number strictly between 0 and 1."""
    return <double><int64_t>((next_bits(s) >> 11) | 1) * (1.0 / 9007199254740992.0)
