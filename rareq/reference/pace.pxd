cdef inline int pace(Py_ssize_t *work, Py_ssize_t amount, clock) except -1:
    """Count small operations, and look at the clock after some milliseconds of them. That lets Ctrl-C in too."""
    work[0] += amount
    # At a nanosecond or a few each: long beside a call into Python, and short for whoever is waiting.
    if work[0] > 2_000_000:
        work[0] = 0
        clock.check()
    return 0
