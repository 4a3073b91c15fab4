# One step of the embedded chain in WIDTH lanes, without a branch that depends on the path.

from libc.math cimport frexp, ldexp

from rareq.engine.sums cimport record


cdef inline reals draw(Group *g) noexcept nogil:
    cdef words result = g.a + g.d, shifted = g.b << 17
    g.c ^= g.a
    g.d ^= g.b
    g.b ^= g.c
    g.a ^= g.d
    g.c ^= shifted
    g.d = (g.d << 45) | (g.d >> 19)
    return unit_interval(result)


cdef inline void step(Plan *plan, Group *group, reals *x, Shape shape) noexcept nogil:
    cdef reals own[MAX_MOVES]
    cdef reals tilted[MAX_MOVES]
    cdef reals row = splat(0)
    if not shape.plain:
        group.watched = watched_count(plan, x, shape)

    if shape.kernel == LAYERS:
        layered_rates(plan, x, shape, own, tilted)
    else:
        model_rates(plan, group, x, shape, own)
    if shape.kernel == FIXED:
        fixed_rates(plan, x, shape, own, tilted)
    elif shape.kernel == TABLE or shape.kernel == TRAINING:
        row = table_row(plan, group, x, shape)
        table_rates(plan, row, shape, own, tilted)
    elif shape.kernel == BALANCED:
        balanced_rates(plan, group, x, shape, own, tilted)

    cdef reals chosen = make_move(plan, group, x, shape, own, &own[0] if shape.kernel == UNTILTED else &tilted[0])
    if shape.kernel == TRAINING:
        scatter(plan.stacks, stack_place(plan, group, 0, group.age), row + chosen)
        group.age += splat(1)


cdef inline reals make_move(const Plan *plan, Group *group, reals *x, Shape shape, const reals *own, const reals *tilted) noexcept nogil:
    """Draw a move by the tilted rates, make it, and weigh it. Return its number."""
    cdef reals edges[MAX_MOVES]
    cdef reals own_total = own[0], own_rate = own[0], tilted_rate = tilted[0], chosen = splat(0), beyond
    cdef Py_ssize_t m, last = shape.moves - 1
    cdef mask past
    edges[0] = tilted[0]
    for m in range(1, shape.moves):
        edges[m] = edges[m - 1] + tilted[m]
        own_total += own[m]

    # The point is below the last edge, and no move of rate 0 has room between its edges.
    cdef reals point = draw(group) * edges[last], reached = splat(1)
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
        apply_move(plan, group, x, shape, m, reached - beyond)
        reached = beyond
    apply_move(plan, group, x, shape, last, reached)

    if not shape.plain:
        for m in range(shape.nodes):
            x[m] = least(x[m], splat(plan.nodes[m].room))
        group.phase -= keep(at_most(splat(plan.phases), group.phase), splat(plan.phases))
    if shape.kernel == LAYERS or shape.kernel == BALANCED:  # These keep the total rate.
        group.weight *= own_rate / tilted_rate
    elif shape.kernel != UNTILTED:
        group.weight *= (own_rate * edges[last]) / (tilted_rate * own_total)
    return chosen


cdef inline void apply_move(const Plan *plan, Group *group, reals *x, Shape shape, Py_ssize_t m, reals made) noexcept nogil:
    """Make move m in the lanes where `made` is 1."""
    cdef Py_ssize_t source = plan.moves[m].source, destination = plan.moves[m].destination
    # Where the kernel fixes the topology, spelling it out lets the counts stay in registers.
    if shape.kernel == LAYERS:
        source, destination = m - shape.nodes, m if m < shape.nodes else -1
    elif shape.kernel == BALANCED:
        source, destination = m - 1, m if m < shape.nodes else -1
    if source >= 0:
        x[source] -= made
    if destination >= 0:
        x[destination] += made
    elif source < 0 and not shape.plain:
        group.phase += made * splat(plan.moves[m].shift)


cdef inline reals watched_count(const Plan *plan, const reals *x, Shape shape) noexcept nogil:
    cdef Py_ssize_t i
    cdef reals count = x[0] if shape.plain else x[0] * splat(plan.nodes[0].watched)
    for i in range(1, shape.nodes):
        count += x[i] if shape.plain else x[i] * splat(plan.nodes[i].watched)
    return count


cdef inline void end_cycles(Plan *plan, Group *group, reals *x, Shape shape) noexcept nogil:
    """Record the lanes that overflowed, and send those that are done back to the start."""
    cdef Py_ssize_t i
    cdef reals zero = splat(0), watched = watched_count(plan, x, shape), counted = watched
    cdef mask emptied = at_most(watched, zero), active = below(zero, group.tickets)
    if not shape.plain:
        counted = zero
        for i in range(shape.nodes):
            counted += x[i] * splat(plan.nodes[i].counted)
    cdef mask hit = at_most(splat(plan.level), counted)
    if not shape.plain:
        emptied = (emptied & below(zero, group.watched)) | at_most(group.moved, zero)
        for i in range(shape.nodes):
            hit |= at_most(splat(plan.nodes[i].limit), x[i])

    cdef mask attention = hit & active
    if shape.kernel != UNTILTED:
        attention |= below(group.weight, splat(1e-100)) | below(splat(1e100), group.weight)
    if lanes_of(attention):
        attend(plan, group, shape.moves, lanes_of(attention), lanes_of(hit & active))

    cdef mask ended = hit | emptied, going = active & ~ended
    cdef reals running = keep(active, splat(1))
    group.moves += running
    group.tickets -= keep(ended, running)
    for i in range(shape.nodes):
        x[i] = choose(going, x[i], splat(plan.nodes[i].start))
    if shape.kernel != UNTILTED:
        group.weight = choose(going, group.weight, splat(1))
        group.exponent = keep(going, group.exponent)
    if shape.kernel == TRAINING:
        group.age = keep(going, group.age)
    if not shape.plain:
        group.phase = choose(going, group.phase, splat(plan.start_phase))


cdef void attend(Plan *plan, Group *group, Py_ssize_t moves, unsigned int lanes, unsigned int hits) noexcept nogil:
    """Move the scale of some lanes' weights into their exponents, and record the hits among them, in lane order."""
    cdef double *weight = each_lane(&group.weight)
    cdef double *exponent = each_lane(&group.exponent)
    cdef int lane, shift
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        if not hits >> lane & 1:
            weight[lane] = frexp(weight[lane], &shift)
            exponent[lane] += shift
            continue
        record(&plan.sums, weight[lane], <int64_t>exponent[lane])
        if plan.lessons != NULL:
            # Lessons are in units of the first hit's weight. A weight too far from that is clipped.
            if plan.sums.hits == 1:
                plan.lesson_exponent = plan.sums.exponent
            weight[lane] = frexp(weight[lane], &shift)
            shift = <int>max(min(exponent[lane] + shift - plan.lesson_exponent, 200), -200)
            credit(
                plan,
                moves,
                <Py_ssize_t>each_lane(&group.lane)[lane],
                <Py_ssize_t>each_lane(&group.age)[lane],
                ldexp(weight[lane], shift),
            )
