# The per-state kernels. Each fills in, for every move, the model's rate (`own`) and the tilted rate.
# Only proportions matter, and a move that the model cannot make must get 0 in both.


cdef inline void model_rates(
    const LaneInputs *inputs, const Group *group, const reals *x, Shape shape, reals *own
) noexcept nogil:
    """The vector form of `Moves.rates`."""
    cdef Py_ssize_t m, i, j
    cdef reals fewest = x[0], share = splat(0)
    if not shape.plain and inputs.shortest:
        for i in range(shape.nodes):
            fewest = least(fewest, x[i])
        for i in range(shape.nodes):
            share += keep(at_most(x[i], fewest), splat(1))
        share = splat(1) / share
    for m in range(shape.moves):
        i, j = inputs.moves[m].source, inputs.moves[m].destination
        if shape.plain or inputs.phases == 1:
            own[m] = splat(inputs.base[m])
        else:
            own[m] = gather(inputs.base + m * inputs.phases, group.phase)
        if i >= 0:
            own[m] *= least(x[i], splat(inputs.nodes[i].servers))
        elif not shape.plain and j >= 0:
            own[m] = keep(below(x[j], splat(inputs.nodes[j].capacity)), own[m])
            if inputs.shortest:
                own[m] *= keep(at_most(x[j], fewest), share)


cdef inline void fixed_rates(
    const LaneInputs *inputs, const reals *x, Shape shape, const reals *own, reals *tilted
) noexcept nogil:
    """Multiply each move's rate by its entry in the table, except in the empty network."""
    cdef Py_ssize_t m, i
    cdef reals population = x[0]
    for i in range(1, shape.nodes):
        population += x[i]
    cdef mask occupied = below(splat(0), population)
    for m in range(shape.moves):
        tilted[m] = choose(occupied, own[m] * splat(inputs.table[m]), own[m])


cdef inline reals table_row(const LaneInputs *inputs, const Group *group, const reals *x, Shape shape) noexcept nogil:
    cdef Py_ssize_t i
    cdef reals row = group.phase * splat(inputs.phase_stride)
    for i in range(shape.nodes):
        row += least(x[i], splat(inputs.nodes[i].extent)) * splat(inputs.nodes[i].stride)
    return row


cdef inline void table_rates(
    const LaneInputs *inputs, reals row, Shape shape, const reals *own, reals *tilted
) noexcept nogil:
    """Multiply each move's rate by its entry in the state's row of the table."""
    cdef Py_ssize_t m
    for m in range(shape.moves):
        tilted[m] = own[m] * gather(inputs.table + m, row)


cdef void credit(LaneInputs *inputs, Py_ssize_t moves, Py_ssize_t lane, Py_ssize_t age, double weight) noexcept nogil:
    """Add an overflowing path, whose table entries are on its lane's stack, to the cross-entropy method's sums.

    `transition_weights` has four planes in the table's shape, interleaved. With W the path's likelihood ratio, the
    first sums W * (uses of the entry). The next two sum W and W^2 over the paths that visit a row, for its effective
    sample size, and the last marks the latest such path.
    """
    cdef Py_ssize_t step, entry
    cdef double *row
    for step in range(age):
        entry = <Py_ssize_t>inputs.stacks[step * LANES + lane]
        inputs.transition_weights[4 * entry] += weight
        row = inputs.transition_weights + 4 * (entry - entry % moves)
        if row[3] != inputs.sums.hits:
            row[1] += weight
            row[2] += weight * weight
            row[3] = inputs.sums.hits
