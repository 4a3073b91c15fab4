"""The lanes as compiled for any processor, and the check of which wider builds this processor can run."""

include "engine/lanes/lanes.pxi"


cdef extern from *:
    """
    #if defined(__x86_64__)
    #define HAS_AVX2 __builtin_cpu_supports("avx2")
    #define HAS_AVX512 (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
    #else
    #define HAS_AVX2 0
    #define HAS_AVX512 0
    #endif
    """
    const bint HAS_AVX2
    const bint HAS_AVX512


def instruction_sets():
    """Return the builds that this processor can run, the widest last. A wider module is unsafe even to import."""
    return ["baseline"] + ["avx2"] * bool(HAS_AVX2) + ["avx512"] * bool(HAS_AVX512)
