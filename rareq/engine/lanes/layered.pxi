# Nicola and Zaburnenko's (2006) step for parallel queues. With t = (mu - lambda) min(count / layers, 1), a queue's
# tilted rates are lambda + t for arrivals and mu - t for services.
#
# This keeps each queue's total rate. So the queue that moves is drawn by the model's rates, only its tilted rates are
# worked out, and the likelihood ratio is rate / (rate + t), with -mu as the rate of a service.

from libc.string cimport memcpy


cdef enum LayerRow:  # Of the table.
    ARRIVAL
    MINUS_SERVICE
    BOTH  # lambda + mu.
    SLOPE  # The t of one customer.
    GAP  # The largest t.
    LAYER_ROWS


cdef struct Layers:  # A local copy of the table. No store to a lane can change it, so it may stay in registers.
    double rows[<int>LAYER_ROWS][MAX_MOVES]


cdef inline void copy_layers(const LaneInputs *inputs, Layers *layers, Shape shape) noexcept nogil:
    cdef Py_ssize_t row, width = max(shape.nodes, <Py_ssize_t>8)  # `look_up` needs the padding.
    for row in range(<Py_ssize_t>LAYER_ROWS):
        memcpy(layers.rows[row], inputs.table + row * width, width * sizeof(double))


cdef inline reals of_queue(const Layers *layers, LayerRow row, reals queue, Shape shape) noexcept nogil:
    return look_up(layers.rows[<int>row], shape.nodes, queue)


cdef inline void choose_queue(const Layers *layers, Group *group, const reals *x, Shape shape) noexcept nogil:
    cdef reals edges[MAX_MOVES]
    cdef const double *idle = layers.rows[<int>ARRIVAL]
    cdef const double *busy = layers.rows[<int>BOTH]
    cdef Py_ssize_t i, d = shape.nodes
    cdef reals width
    cdef mask past
    for i in range(d):
        width = choose(below(splat(0), x[i]), splat(busy[i]), splat(idle[i]))
        edges[i] = edges[i - 1] + width if i else width
    cdef reals place = group.point * edges[d - 1], queue = key_of(0), count = x[0], edge = splat(0)
    for i in range(1, d):
        past = at_most(edges[i - 1], place)
        queue = choose(past, key_of(i), queue)
        edge = choose(past, edges[i - 1], edge) if i > 1 else keep(past, edges[0])
        count = choose(past, x[i], count)
    group.queue, group.count, group.edge, group.place = queue, count, edge, place
    group.point = draw(group)  # It waits for nothing, so it fills the time that the sums above take.


cdef inline void move_queue(const Layers *layers, Group *group, reals *x, Shape shape) noexcept nogil:
    cdef Py_ssize_t i
    cdef reals queue = group.queue, arrival = of_queue(layers, ARRIVAL, queue, shape)
    cdef reals traded = least(group.count * of_queue(layers, SLOPE, queue, shape), of_queue(layers, GAP, queue, shape))
    # For an empty queue this sum is its upper edge to the last bit, which the place is below.
    cdef mask leaves = at_most(group.edge + (arrival + traded), group.place)
    cdef reals rate = choose(leaves, of_queue(layers, MINUS_SERVICE, queue, shape), arrival)
    group.weight *= rate
    group.divisor *= rate + traded
    cdef reals change = choose(leaves, splat(-1), splat(1))
    if shape.plain:
        group.population += change
    for i in range(shape.nodes):
        x[i] = plus_where(equal(queue, key_of(i)), x[i], change)
