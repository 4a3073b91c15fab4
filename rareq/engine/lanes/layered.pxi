# Nicola and Zaburnenko's (2006) step for parallel queues. With f = min(count / layers, 1), a queue's tilted rates are
# lambda + f (mu - lambda) for arrivals and mu - f (mu - lambda) for services.
#
# This keeps each queue's total rate. So the queue that moves is drawn by the model's rates, only its tilted rates are
# worked out, and the likelihood ratio is rate / tilted rate. The table has three rows: lambda, mu and 1 / layers.


cdef inline void choose_queue(const LaneInputs *inputs, Group *group, const reals *x, Shape shape) noexcept nogil:
    cdef reals widths[MAX_MOVES]
    cdef reals edges[MAX_MOVES]
    cdef Py_ssize_t i, d = shape.nodes
    cdef mask past
    cdef reals point = group.point
    for i in range(d):
        widths[i] = splat(inputs.table[i]) + keep(below(splat(0), x[i]), splat(inputs.table[inputs.table_width + i]))
        edges[i] = edges[i - 1] + widths[i] if i else widths[i]
    point *= edges[d - 1]
    cdef reals queue = splat(0), count = x[0], rest = point
    for i in range(1, d):
        past = at_most(edges[i - 1], point)
        queue = choose(past, splat(i), queue)
        count = choose(past, x[i], count)
        rest = minus_where(past, rest, widths[i - 1])
    group.queue, group.count, group.rest = queue, count, rest


cdef inline void move_queue(const LaneInputs *inputs, Group *group, reals *x, Shape shape) noexcept nogil:
    cdef Py_ssize_t i, d = shape.nodes
    cdef reals arrival = look_up(inputs.table, d, group.queue)
    cdef reals service = look_up(inputs.table + inputs.table_width, d, group.queue)
    cdef reals traded = least(group.count * look_up(inputs.table + 2 * inputs.table_width, d, group.queue), splat(1))
    cdef reals gap = service - arrival, up = arrival + traded * gap, down = arrival + (splat(1) - traded) * gap
    cdef mask leaves = at_most(up, group.rest) & below(splat(0), group.count)
    group.weight *= choose(leaves, service, arrival)
    group.divisor *= choose(leaves, down, up)
    cdef reals change = choose(leaves, splat(-1), splat(1)), queue = group.queue
    for i in range(d):
        x[i] = plus_where(equal(queue, splat(i)), x[i], change)
