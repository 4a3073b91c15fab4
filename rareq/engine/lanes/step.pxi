# One step of the embedded chain in WIDTH lanes, without a branch that depends on the path.

from libc.math cimport frexp, ldexp

from rareq.engine.sums cimport record


cdef inline void step(LaneInputs *inputs, const Layers *layers, Group *group, reals *x, Shape shape) noexcept nogil:
    cdef reals own[MAX_MOVES]
    cdef reals tilted[MAX_MOVES]
    cdef reals row = splat(0)
    if not shape.plain:
        group.until_empty = until_empty_count(inputs, x, shape)

    if shape.kernel == LAYERS:
        move_queue(layers, group, x, shape)
        return

    model_rates(inputs, group, x, shape, own)
    if shape.kernel == FIXED:
        fixed_rates(inputs, x, shape, own, tilted)
    elif shape.kernel == TABLE or shape.kernel == TRAINING:
        row = table_row(inputs, group, x, shape)
        table_rates(inputs, row, shape, own, tilted)
    elif shape.kernel == BALANCED:
        balanced_rates(inputs, group, x, shape, own, tilted)

    cdef reals chosen = make_move(inputs, group, x, shape, own, &own[0] if shape.kernel == UNTILTED else &tilted[0])
    if shape.kernel == TRAINING:
        scatter(inputs.stacks, stack_place(inputs, group, 0, group.age), row + chosen)
        group.age += splat(1)


cdef inline reals make_move(
    const LaneInputs *inputs, Group *group, reals *x, Shape shape, const reals *own, const reals *tilted
) noexcept nogil:
    """Draw a move by the tilted rates, make it, and return its number.

    The weight is multiplied by the likelihood ratio (own[m] / sum(own)) / (tilted[m] / sum(tilted)).
    """
    cdef reals edges[MAX_MOVES]
    cdef reals own_total = own[0], own_rate = own[0], tilted_rate = tilted[0], chosen = splat(0), beyond
    cdef Py_ssize_t m, last = shape.moves - 1
    cdef mask past
    edges[0] = tilted[0]
    for m in range(1, shape.moves):
        edges[m] = edges[m - 1] + tilted[m]
        own_total += own[m]

    # The point is below the last edge, and a move of rate 0 has equal edges, so it is never drawn.
    cdef reals point = group.point * edges[last], reached = splat(1)
    cdef mask moved = below(splat(0), edges[last])
    if not shape.plain:
        point, reached = choose(moved, point, splat(-1)), keep(moved, reached)
        group.moved = reached
    for m in range(last):
        past = at_most(edges[m], point)
        own_rate = choose(past, own[m + 1], own_rate)
        tilted_rate = choose(past, tilted[m + 1], tilted_rate)
        beyond = keep(past, splat(1))
        chosen += beyond
        apply_move(inputs, group, x, shape, m, reached - beyond)
        reached = beyond
    apply_move(inputs, group, x, shape, last, reached)

    if not shape.plain:
        for m in range(shape.nodes):
            x[m] = least(x[m], splat(inputs.nodes[m].capacity))
        group.phase -= keep(at_most(splat(inputs.phases), group.phase), splat(inputs.phases))
    if shape.kernel == BALANCED:  # Its rates are probabilities.
        group.weight *= own_rate
        group.divisor *= tilted_rate
    elif shape.kernel != UNTILTED:
        group.weight *= own_rate * edges[last]
        group.divisor *= tilted_rate * own_total
    return chosen


cdef inline void apply_move(
    const LaneInputs *inputs, Group *group, reals *x, Shape shape, Py_ssize_t m, reals made
) noexcept nogil:
    """Make move m in the lanes where `made` is 1."""
    cdef Py_ssize_t source = inputs.moves[m].source, destination = inputs.moves[m].destination
    if shape.kernel == BALANCED:  # Spelling the topology out lets the counts stay in registers.
        source, destination = m - 1, m if m < shape.nodes else -1
    if source >= 0:
        x[source] -= made
    if destination >= 0:
        x[destination] += made
    elif source < 0 and not shape.plain:
        group.phase += made * splat(inputs.moves[m].shift)


cdef inline reals until_empty_count(const LaneInputs *inputs, const reals *x, Shape shape) noexcept nogil:
    cdef Py_ssize_t i
    cdef reals count = x[0] if shape.plain else x[0] * splat(inputs.nodes[0].until_empty)
    for i in range(1, shape.nodes):
        count += x[i] if shape.plain else x[i] * splat(inputs.nodes[i].until_empty)
    return count


cdef inline void end_cycles(LaneInputs *inputs, Group *group, reals *x, Shape shape) noexcept nogil:
    """Record the lanes that overflowed, and send those that are done back to the start."""
    cdef Py_ssize_t i
    cdef bint has_population = shape.kernel == LAYERS and shape.plain
    cdef reals until_empty = group.population if has_population else until_empty_count(inputs, x, shape)
    cdef reals zero = splat(0), in_level = until_empty
    if not shape.plain:
        in_level = zero
        for i in range(shape.nodes):
            in_level += x[i] * splat(inputs.nodes[i].in_level)
    cdef mask hit = at_most(splat(inputs.level), in_level), going = below(zero, until_empty)
    if not shape.plain:
        going = (going | at_most(group.until_empty, zero)) & below(zero, group.moved)
        for i in range(shape.nodes):
            hit |= at_most(splat(inputs.nodes[i].level), x[i])
    cdef mask idle = at_most(group.cycles_left, zero)
    if not shape.plain or lanes_of(hit | idle):  # Otherwise the lanes that are done are at the start already.
        if lanes_of(hit):
            record_hits(inputs, group, shape.moves, lanes_of(hit))
        going &= ~(hit | idle)
        for i in range(shape.nodes):
            x[i] = choose(going, x[i], splat(inputs.nodes[i].start))
        if has_population:
            group.population = keep(going, group.population)

    if shape.kernel != LAYERS:
        group.point = draw(group)  # It waits for nothing, so here it fills the processor's idle time.
    group.cycles_left = minus_where(~going, group.cycles_left, splat(1))
    if shape.kernel != UNTILTED:
        group.weight = choose(going, group.weight, group.divisor)
    if shape.kernel == TRAINING:
        group.age = keep(going, group.age)
    if not shape.plain:
        group.phase = choose(going, group.phase, splat(inputs.start_phase))


cdef void record_hits(LaneInputs *inputs, Group *group, Py_ssize_t moves, unsigned int lanes) noexcept nogil:
    """Record these lanes' likelihood ratios, in lane order."""
    cdef double weight, exponent
    cdef reals exponents = own_exponent(group)
    cdef int lane, shift
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        if each_lane(&group.cycles_left)[lane] <= 0:
            continue
        weight = each_lane(&group.weight)[lane] / each_lane(&group.divisor)[lane]
        exponent = each_lane(&exponents)[lane]
        record(&inputs.sums, weight, <int64_t>exponent)
        if inputs.transition_weights != NULL:
            # The sums are in units of the first hit's weight. Clipping at 2 ** 200 times that, or as far below, keeps
            # their squares well inside a double's range. It affects only the training.
            if inputs.sums.hits == 1:
                inputs.weight_exponent = inputs.sums.exponent
            weight = frexp(weight, &shift)
            shift = <int>max(min(exponent + shift - inputs.weight_exponent, 200), -200)
            credit(
                inputs,
                moves,
                <Py_ssize_t>each_lane(&group.lane)[lane],
                <Py_ssize_t>each_lane(&group.age)[lane],
                ldexp(weight, shift),
            )


cdef inline void rescale(Group *group) noexcept nogil:
    """Do the division that the steps put off, and move the weights' scale into their exponents."""
    cdef reals weight = group.weight / group.divisor
    group.weight, group.divisor = mantissa_of(weight), splat(1)
    group.exponent = own_exponent(group) + exponent_of(weight)
