cdef inline int pace(Py_ssize_t *work, Py_ssize_t amount, clock) except -1:
    """Count small operations, and look at the clock after some milliseconds of them. That lets Ctrl-C in too."""
    work[0] += amount
    if work[0] > 2_000_000:
        work[0] = 0
        clock.check()
    return 0
