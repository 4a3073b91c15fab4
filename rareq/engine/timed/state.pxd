"""What the loop reads, and the state of one path. `tables.py` explains the arrays."""

from libc.stdint cimport int64_t

from rareq.engine.timed.laws cimport Law


cdef enum:
    UNDRAWN = -1


cdef struct Node:  # A row of `Layout.nodes`.
    double servers, room, limit, counted, watched, start


cdef struct Model:
    # Node `size` is the outside. Source i is node i's service, size + i its arrivals, and 2 * size the deadline.
    Py_ssize_t size
    const Node *nodes
    Law *laws
    const int64_t *first_route
    const int64_t *targets
    const double *chances
    double total
    bint joins_shortest, has_deadline, counts_losses


cdef struct Guide:
    Py_ssize_t pieces, rungs  # No pieces: no guide.
    const double *offsets
    const double *slopes  # By node, then piece; 0 for the outside.
    const double *gains  # exp(slopes) ...
    const double *losses  # ... and exp(-slopes).
    const double *heights
    double origin, spacing
    double slight  # A change of score that is small beside what one customer can make.
    bint twists, retwists, splits


cdef struct Clock:
    double left, age, twist
    int64_t ticket  # Which customer of a node with a deadline it belongs to.
    int source, target  # A target is drawn when the clock is due.


cdef struct Marks:  # The part of a path that has a fixed size.
    # The log likelihood ratio of the clocks that have rung, less twist * age for those still running.
    double log_weight
    double score, height  # The logarithm of the guide, before and after its calibration.
    double reward
    int64_t counted, watched  # Customers toward the total, and in the `until_empty` nodes.
    int64_t joined, begun  # Tickets given at a node with a deadline, and those whose service has begun.
    Py_ssize_t clocks, rung, steps
    int64_t copies  # On the stack: how many are still to run.
    bint opened  # The busy cycle's first customer has come.
    bint guided


cdef struct Path:
    Marks marks
    int64_t *counts
    double *scores  # By piece.
    double *shares  # Each piece's part of the guide.
    Clock *clocks
