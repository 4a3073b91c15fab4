# Balanced likelihood ratios for a tandem (Dhamodaran 2004). Move 0 is the arrival and move i + 1 the service at node i.
#
# Let p be a move's probability in the model, and q in the simulation. Each move that brings a customer nearer the last
# node pushes its likelihood ratio p / q on that move's stack. The final departure has q = p * (product of the tops), so
# its own ratio cancels them. A stack's depth is the number of customers present who have made its move, so the state
# gives it, and a pop costs nothing.
#
# The table holds: the seed of the arrivals' stack, the least share of the transfer, and 1 / (first buffer) if a
# finite buffer pulls that share toward the model's, mu_1 / (lambda + mu_1), else 0.


cdef inline reals stack_top(
    const LaneInputs *inputs, const Group *group, Py_ssize_t stack, reals depth, double seeded, double seed
) noexcept nogil:
    """Return the entry at `depth`. Those up to `seeded` stand for the start's customers, and always read `seed`."""
    return choose(
        at_most(depth, splat(seeded)), splat(seed), gather(inputs.stacks, stack_place(inputs, group, stack, depth))
    )


cdef inline void two_node_rates(
    const LaneInputs *inputs, const Group *group, const reals *x, const reals *p, reals *q, reals *depths
) noexcept nogil:
    """Fill in q by the thesis's rules: the departure first, and then the transfer's share of what is left."""
    cdef reals zero = splat(0), one = splat(1)
    cdef reals natural = splat(inputs.base[1] / (inputs.base[0] + inputs.base[1]))
    # A transfer to the empty second node cancels an arrival's likelihood ratio itself.
    depths[0] = x[0] + most(x[1] - one, zero)
    depths[1] = x[1]
    cdef reals arrival_top = stack_top(inputs, group, 0, depths[0], 1, inputs.table[0])
    q[2] = arrival_top * stack_top(inputs, group, 1, depths[1], 1, 0) * p[2]

    cdef reals rest = one - q[2]
    cdef reals transfer = most(splat(inputs.base[1]), splat(inputs.table[1]) * rest)
    transfer = choose(below(x[0] + x[1], splat(inputs.level)), transfer, natural * rest)
    transfer += x[0] * splat(inputs.table[2]) * (natural * rest - transfer)
    transfer = choose(below(zero, x[1]), transfer, arrival_top * p[1])
    q[1] = keep(below(zero, p[1]), choose(below(zero, p[0]), transfer, rest))
    # The rules never make an arrival rarer, so its own probability is a floor that only rounding could go under.
    q[0] = keep(below(zero, p[0]), most(rest - q[1], p[0]))


cdef inline void many_node_rates(
    const LaneInputs *inputs, const Group *group, const reals *x, Py_ssize_t d, const reals *p, reals *q, reals *depths
) noexcept nogil:
    """The extension to any length: all moves but the departure get q = max(p, floor), such that q sums to 1."""
    cdef reals zero = splat(0), one = splat(1), ahead = zero, natural = zero, floor = one, spare, raised
    cdef double seeded = 0
    cdef Py_ssize_t i, _
    q[d] = keep(below(one, x[d - 1]), p[d])
    for i in range(d - 1, -1, -1):
        ahead += x[i]
        seeded += inputs.nodes[i].start
        depths[i] = ahead
        q[d] *= stack_top(inputs, group, i, ahead, seeded, 1)
        natural += p[i]
    for _ in range(d):
        spare, raised = one - q[d], zero
        for i in range(d):
            spare -= keep(below(floor, p[i]), p[i])
            raised += keep(below(zero, p[i]) & at_most(p[i], floor), one)
        floor = spare / most(raised, one)
    # Once the network holds enough customers to overflow, no move is favoured over another.
    cdef mask short = below(ahead, splat(inputs.level))
    cdef reals scale = (one - q[d]) / natural
    for i in range(d):
        q[i] = keep(below(zero, p[i]), most(p[i], choose(short, floor, p[i] * scale)))


cdef inline void balanced_rates(
    const LaneInputs *inputs, const Group *group, const reals *x, Shape shape, reals *own, reals *tilted
) noexcept nogil:
    """Turn `own` into probabilities and fill in `tilted`.

    Every possible push is written just above its stack's top at once. The move that is then made uncovers its own.
    """
    cdef reals depths[MAX_MOVES]
    cdef reals total = own[0]
    cdef Py_ssize_t m
    for m in range(1, shape.moves):
        total += own[m]
    total = splat(1) / total
    for m in range(shape.moves):
        own[m] *= total
    if shape.nodes == 2:
        two_node_rates(inputs, group, x, own, tilted, depths)
    else:
        many_node_rates(inputs, group, x, shape.nodes, own, tilted, depths)
    for m in range(shape.nodes):
        scatter(
            inputs.stacks,
            stack_place(inputs, group, m, depths[m] + splat(1)),
            own[m] / most(tilted[m], splat(1e-300)),  # An impossible move would give 0 / 0.
        )
