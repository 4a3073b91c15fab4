# What the loop reads, and the state of one path. `tables.py` explains the arrays.

cdef enum:
    NOBODY = -1
    HIDDEN = -1  # As in `clocks.py`.
    SWITCH = -1  # The `amount` of a move that changes the phase.
    WHEN_FULL = 1
    WHEN_IMPATIENT = 2

cdef int64_t OUTSIDERS = <int64_t>1 << 61  # The count of the outside when the network is empty.


cdef struct Node:
    int64_t servers, capacity
    uint64_t floor, span  # The customers after the first `floor`, up to `span` of them, make up the height.
    int64_t until_empty, counted_losses, is_clocked, is_tracked, has_patience, counts_waits, start


cdef struct Move:
    int origin, target
    int amount  # Customers who come from outside and have to be looked at one by one; else 0, or SWITCH.
    int servers


cdef struct Model:
    # Node `size` is the outside. Source i is node i's service, size + i its arrivals, and 2 * size + i its patience.
    Py_ssize_t size, phases, poisson_moves, all_moves, margin
    const Node *nodes
    const Law *laws
    const double *values
    const int64_t *first_route
    const uint64_t *slots
    const Move *moves
    const double *log_ratios
    const double *drifts
    const int64_t *first_bands
    const uint64_t *band_slots
    const double *band_ratios
    const double *band_edges
    Py_ssize_t bands
    int64_t needed_height, total_capacity
    double longest_delay, horizon, tolerance
    bint joins_shortest, has_deadline, blocks, has_atoms, counts_responses, phases_change_clocks
    bint has_choices, has_poisson_bursts, has_clocked_bursts


cdef struct Regime:  # The rows of the tables for one tilt and one phase.
    const Law *laws
    const uint64_t *slots
    const Move *moves
    const double *log_ratios
    const double *drifts  # For each busy server; then for the outside; and then the mean time between Poisson points.
    const int64_t *first_bands
    double gap


cdef struct Clock:
    double due, began
    int source, customer  # A free one has no source, and names the next free one as its customer.
    int64_t ticket  # It is void unless its customer still has this.


cdef struct Customer:
    double born, joined
    int64_t ticket
    int node  # The one that it is at.
    int before, after  # In a line, or `after` in the list of free records.
    int older, younger
    int is_waiting


cdef struct Line:
    int first, last


cdef struct Marks:  # The part of a path that has a fixed size. Its times are counted from `origin`.
    double origin, now, next_point, until, last_exit
    # Since the path was last settled: its reward, and its log likelihood ratio, which grows at the rate `drift`.
    double earned, rise, drift, settled_at
    double log_weight, raw, log_h, log_thinning, log_chance
    double end  # Of the window, from the start.
    int64_t height, until_empty, tickets, noted, launches, looks
    Py_ssize_t phase, tilt, way, cell, clocks, customers
    int free_clock, free_customer, oldest, youngest, role
    bint in_target, emptied, is_last


cdef struct Simulation:
    Marks marks
    Regime regime
    Stream stream
    # For each source, its next untilted time. Nothing looks at it before it is used, so copies need not save it, and a
    # move need not wait for a draw.
    double *spares
    int64_t *counts
    Line *lines  # Of those who wait at each node, and then of those who are blocked for a place in it.
    Clock *clocks
    int64_t *keys
    Customer *customers
    Py_ssize_t leaves, clock_room, customer_room
    Model model
    Protocol protocol
    int64_t moves
    Py_ssize_t own_node  # The only one whose rewards count, or NOBODY. The outside stands for a shared buffer.
    Buffer clock_buffer, key_buffer, customer_buffer, tie_buffer
