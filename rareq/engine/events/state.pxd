"""What the loop reads, and the state of one path. `tables.py` explains the arrays."""

from libc.stdint cimport int64_t

from rareq.engine.events.laws cimport Law


cdef enum:
    UNDRAWN = -1


cdef struct Node:  # A row of `EventTables.nodes`.
    double servers, capacity, level, in_level, until_empty, start


cdef struct EventModel:
    # Node `size` is the outside. Source i is node i's service, size + i its arrivals, and 2 * size the deadline.
    Py_ssize_t size
    const Node *nodes
    Law *laws
    const int64_t *first_route
    const int64_t *targets
    const double *chances
    double total
    bint joins_shortest, has_deadline, counts_losses


cdef struct Importance:
    Py_ssize_t terms, thresholds  # No pieces: no guide.
    const double *offsets
    const double *thetas  # By node, then piece; 0 for the outside.
    const double *factors  # exp(slopes) ...
    const double *inverse_factors  # ... and exp(-slopes).
    const double *threshold_log_g
    double origin, spacing
    double slight  # A change of score that is small beside what one customer can make.
    bint tilted, retilts, splits


cdef struct EventClock:
    double left, age, tilt
    int64_t customer  # Which customer of a node with a deadline it belongs to.
    int source, target  # A target is drawn when the clock is due.


cdef struct Marks:  # The part of a path that has a fixed size.
    # The log likelihood ratio of the clocks that have rung, less twist * age for those still running.
    double log_weight
    double raw_log_g, log_g  # The logarithm of the guide, before and after its calibration.
    double reward
    int64_t in_level, until_empty  # Customers toward the total, and in the `until_empty` nodes.
    int64_t joined, begun  # Tickets given at a node with a deadline, and those whose service has begun.
    Py_ssize_t clocks, threshold, steps
    int64_t copies  # On the stack: how many are still to run.
    bint opened  # The busy cycle's first customer has come.
    bint weighted


cdef struct Path:
    Marks marks
    int64_t *counts
    double *log_terms  # By piece.
    double *shares  # Each piece's part of the guide.
    EventClock *clocks
