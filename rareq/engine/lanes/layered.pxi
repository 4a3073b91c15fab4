# Nicola and Zaburnenko's (2006) step for parallel queues. With t = (mu - lambda) min(count / layers, 1), a queue's
# tilted rates are lambda + t for arrivals and mu - t for services.
#
# This keeps each queue's total rate. So the queue that moves is drawn by the model's rates, only its tilted rates are
# worked out, and the likelihood ratio is rate / tilted rate.


cdef enum LayerRow:  # Of the table.
    ARRIVAL
    SERVICE
    SLOPE  # The t of one customer.
    GAP  # The largest t.


cdef inline reals of_queue(const LaneInputs *inputs, LayerRow row, reals queue, Shape shape) noexcept nogil:
    return look_up(inputs.table + row * inputs.table_width, shape.nodes, queue)


cdef inline void choose_queue(const LaneInputs *inputs, Group *group, const reals *x, Shape shape) noexcept nogil:
    cdef reals edges[MAX_MOVES]
    cdef const double *services = inputs.table + SERVICE * inputs.table_width
    cdef Py_ssize_t i, d = shape.nodes
    cdef reals width
    cdef mask past
    for i in range(d):
        width = plus_where(below(splat(0), x[i]), splat(inputs.table[i]), splat(services[i]))
        edges[i] = edges[i - 1] + width if i else width
    cdef reals point = group.point * edges[d - 1], queue = key_of(0), count = x[0], edge = splat(0)
    for i in range(1, d):
        past = at_most(edges[i - 1], point)
        queue = choose(past, key_of(i), queue)
        edge = choose(past, edges[i - 1], edge) if i > 1 else keep(past, edges[0])
        count = choose(past, x[i], count)
    group.queue, group.count, group.edge, group.point = queue, count, edge, point


cdef inline void move_queue(const LaneInputs *inputs, Group *group, reals *x, Shape shape) noexcept nogil:
    cdef Py_ssize_t i
    cdef reals queue = group.queue
    cdef reals arrival = of_queue(inputs, ARRIVAL, queue, shape), service = of_queue(inputs, SERVICE, queue, shape)
    cdef reals traded = least(group.count * of_queue(inputs, SLOPE, queue, shape), of_queue(inputs, GAP, queue, shape))
    cdef reals up = arrival + traded
    # For an empty queue this sum is its upper edge to the last bit, which the point is below.
    cdef mask leaves = at_most(group.edge + up, group.point)
    group.weight *= choose(leaves, service, arrival)
    group.divisor *= choose(leaves, service - traded, up)
    cdef reals change = choose(leaves, splat(-1), splat(1))
    for i in range(shape.nodes):
        x[i] = plus_where(equal(queue, key_of(i)), x[i], change)
