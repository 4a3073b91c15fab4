"""The sums that add one node to `product_form.Convolution`. All arrays hold logarithms."""

from libc.math cimport exp, log


def fill_tails(double[::1] tails, const double[::1] before, double log_load):
    """Set tails[m] to the sum over j <= m of before[j] / load ** j. These terms must not fall."""
    cdef double ratio = 0  # Of the sum to its last term.
    cdef Py_ssize_t m
    with nogil:
        for m in range(before.shape[0]):
            ratio = 1 + ratio * exp(before[m - 1] - before[m] + log_load) if m else 1
            tails[m] = before[m] - m * log_load + log(ratio)


def add_head(double[::1] sums, const double[::1] before, const double[::1] head, Py_ssize_t start, Py_ssize_t stop):
    """Add to each of sums[start:stop] its sum over j of head[j] * before[m - j]."""
    cdef double largest, total
    cdef Py_ssize_t m, j, terms
    with nogil:
        for m in range(start, stop):
            largest, terms = sums[m], min(head.shape[0], m + 1)
            for j in range(terms):
                largest = max(largest, head[j] + before[m - j])
            total = exp(sums[m] - largest)
            for j in range(terms):
                total += exp(head[j] + before[m - j] - largest)
            sums[m] = largest + log(total)
