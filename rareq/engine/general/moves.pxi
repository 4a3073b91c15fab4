# The moves of a path.
#
# Exponential moves are the points of one Poisson stream, each drawn from an alias table. One that names an idle server
# is void (uniformization). Every other time is a clock. A tilt changes the stream, the routes and the open clocks.
# Nothing looks at what is left of a hidden clock before it rings, so a copy may draw that afresh.

cdef enum Outcome:
    PAUSED, DUE, ENTERED, EMPTIED, STALLED, OUT_OF_MEMORY


cdef inline void earn(Simulation *sim, double amount) noexcept nogil:
    sim.marks.earned += amount * exp(sim.marks.rise) if sim.marks.rise else amount


cdef inline bint is_own(const Simulation *sim, Py_ssize_t node) noexcept nogil:
    return sim.own_node == NOBODY or sim.own_node == node


cdef inline double own_share(const Simulation *sim) noexcept nogil:
    """Return the part of the target's rewards that counts. The nodes that are at their levels share them evenly."""
    if sim.own_node == NOBODY:
        return 1
    return (<uint64_t>sim.counts[sim.own_node] > sim.model.nodes[sim.own_node].floor) / <double>sim.marks.height


cdef inline void lose(Simulation *sim, Py_ssize_t node, int64_t cause) noexcept nogil:
    if sim.model.nodes[node].counted_losses & cause and is_own(sim, node):
        earn(sim, sim.protocol.per_loss)


cdef inline int64_t rises(const Node *node, int64_t others) noexcept nogil:
    """Return what one more customer adds to the height at a node that holds so many."""
    return <uint64_t>others - node.floor < node.span


cdef inline void add(Simulation *sim, Py_ssize_t place, int64_t change) noexcept nogil:
    """Change a count by 1 or -1."""
    cdef const Node *node = sim.model.nodes + place
    cdef int64_t others = sim.counts[place] - (change < 0)
    sim.counts[place] += change
    sim.marks.height += change * rises(node, others)
    sim.marks.until_empty += change * node.until_empty
    sim.marks.drift += <double>(change * (others < node.servers)) * sim.regime.drifts[place]


cdef void enter_regime(Simulation *sim) noexcept nogil:
    """Take up the tables of the path's tilt and phase, and draw the next point of their stream."""
    cdef const Model *model = &sim.model
    cdef Py_ssize_t node, row = sim.marks.tilt * model.phases + sim.marks.phase
    sim.regime.laws = model.laws + sim.marks.phase * 3 * model.size
    sim.regime.slots, sim.regime.moves = model.slots + row * model.all_moves, model.moves + row * model.all_moves
    sim.regime.first_bands = model.first_bands + sim.marks.tilt * 3 * model.size
    sim.regime.drifts = model.drifts + row * (model.size + 2)
    sim.regime.gap, sim.marks.drift = sim.regime.drifts[model.size + 1], 0
    if sim.marks.tilt:
        for node in range(model.size + 1):
            sim.marks.drift += <double>min(sim.counts[node], model.nodes[node].servers) * sim.regime.drifts[node]
    sim.marks.next_point = sim.marks.now + exponential(&sim.stream) * sim.regime.gap


cdef double tilted_time(Simulation *sim, const Law *law, int64_t first) noexcept nogil:
    cdef Py_ssize_t band = draw_destination(sim.model.band_slots + first, sim.model.bands, &sim.stream)
    cdef const double *edges = sim.model.band_edges + band
    sim.marks.rise += sim.model.band_ratios[first + band]
    return time_at(law, sim.model.values, edges[1] + uniform(&sim.stream) * (edges[0] - edges[1]))


cdef inline void start_clock(Simulation *sim, Py_ssize_t source, int customer) noexcept nogil:
    cdef const Law *law = sim.regime.laws + source
    cdef int64_t first = sim.regime.first_bands[source]
    cdef double time = draw_time(law, sim.model.values, &sim.stream) if first < 0 else tilted_time(sim, law, first)
    cdef double now = sim.marks.now
    cdef int64_t ticket = 0 if customer == NOBODY else sim.customers[customer].ticket
    push_clock(sim, Clock(now + time, now, <int>source, customer, ticket))


cdef void redraw(Simulation *sim, bint is_thorough) noexcept nogil:
    """Draw what is left of the exponential clocks afresh; and if `is_thorough`, of the hidden ones given their ages."""
    cdef Clock *clock
    cdef const Law *law
    cdef double time
    cdef Py_ssize_t k
    for k in range(sim.marks.clocks):
        clock = sim.clocks + k
        if clock.source == NOBODY:
            continue
        law = sim.regime.laws + clock.source
        if law.kind == EXPONENTIAL:
            clock.due = sim.marks.now + exponential(&sim.stream) * law.scale
        elif is_thorough and law.kind != FIXED and sim.regime.first_bands[clock.source] == HIDDEN:
            if sim.marks.now == clock.began:  # It may yet be of length 0.
                time = draw_time(law, sim.model.values, &sim.stream)
            else:
                time = draw_beyond(law, sim.model.values, sim.marks.now - clock.began, &sim.stream)
            if time >= 0:
                clock.due = max(clock.began + time, sim.marks.now)
    rebuild_tournament(sim)


cdef inline void renew_ticket(Simulation *sim, int customer) noexcept nogil:
    sim.marks.tickets += 1
    sim.customers[customer].ticket = sim.marks.tickets


cdef inline void serve(Simulation *sim, Py_ssize_t node, int customer) noexcept nogil:
    if customer != NOBODY:
        sim.customers[customer].is_waiting = False
        if not sim.model.has_deadline:
            renew_ticket(sim, customer)
        if sim.model.nodes[node].counts_waits and is_own(sim, node):
            if sim.marks.now - sim.customers[customer].joined > sim.model.longest_delay:
                earn(sim, sim.protocol.per_late)
    start_clock(sim, node, customer)


cdef void take_place(Simulation *sim, Py_ssize_t node, int customer) noexcept nogil:
    """Start the service or the wait of a tracked customer who has been counted in."""
    cdef bint waits = sim.counts[node] > sim.model.nodes[node].servers
    customer = new_customer(sim) if customer == NOBODY else customer
    sim.customers[customer].joined, sim.customers[customer].node = sim.marks.now, <int>node
    renew_ticket(sim, customer)
    if sim.model.nodes[node].has_patience and (waits or sim.model.has_deadline):
        start_clock(sim, 2 * sim.model.size + node, customer)
    if waits:
        sim.customers[customer].is_waiting = True
        join_line(sim, sim.lines + node, customer)
    else:
        serve(sim, node, customer)


cdef inline void join(Simulation *sim, Py_ssize_t place, int customer) noexcept nogil:
    """Bring a customer to a node or to the outside, whether or not there is room."""
    cdef const Node *node = sim.model.nodes + place
    if sim.counts[place] >= node.capacity:
        lose(sim, place, WHEN_FULL)
        place, node = sim.model.size, sim.model.nodes + sim.model.size
    elif customer != NOBODY and place == sim.model.size and sim.model.counts_responses:
        if sim.marks.now - sim.customers[customer].born > sim.model.longest_delay:
            earn(sim, sim.protocol.per_late)
    add(sim, place, 1)
    if node.is_tracked:
        take_place(sim, place, customer)
        return
    if customer != NOBODY:
        forget_customer(sim, customer)
    if node.is_clocked and sim.counts[place] <= node.servers:
        start_clock(sim, place, NOBODY)


cdef inline void free_server(Simulation *sim, Py_ssize_t place) noexcept nogil:
    """Count a customer out of a clocked node, and serve the next."""
    cdef const Node *node = sim.model.nodes + place
    add(sim, place, -1)
    if sim.counts[place] >= node.servers:
        serve(sim, place, leave_line(sim, sim.lines + place, sim.lines[place].first) if node.is_tracked else NOBODY)


cdef void block(Simulation *sim, Py_ssize_t node, Py_ssize_t target, int customer) noexcept nogil:
    """Keep a served customer on its server. One who was only counted is followed from here on."""
    customer = new_customer(sim) if customer == NOBODY else customer
    sim.customers[customer].node = <int>node
    join_line(sim, sim.lines + sim.model.size + target, customer)


cdef void unblock(Simulation *sim, Py_ssize_t node) noexcept nogil:
    """Give a place that has come free to the longest blocked, and so on upstream."""
    cdef Line *blocked = sim.lines + sim.model.size
    cdef Py_ssize_t origin
    cdef int customer
    while blocked[node].first != NOBODY and sim.counts[node] < sim.model.nodes[node].capacity:
        customer = leave_line(sim, blocked + node, blocked[node].first)
        origin = sim.customers[customer].node
        free_server(sim, origin)
        join(sim, node, customer)
        node = origin


cdef inline Py_ssize_t shortest_queue(Simulation *sim) noexcept nogil:
    cdef Py_ssize_t node, ties = 0
    cdef int64_t least = sim.counts[0]
    for node in range(sim.model.size):
        least = min(least, sim.counts[node])
    for node in range(sim.model.size):
        ties += sim.counts[node] == least
    ties, node = <Py_ssize_t>(uniform(&sim.stream) * <double>ties), 0
    while ties or sim.counts[node] != least:
        ties, node = ties - (sim.counts[node] == least), node + 1
    return node


cdef void admit(Simulation *sim, const Move *move) noexcept nogil:
    """Let a batch come from outside. It chooses its queue once, and those who find no room are lost."""
    cdef Py_ssize_t size = sim.model.size, node = shortest_queue(sim) if sim.model.joins_shortest else move.target
    cdef int64_t shared = sim.model.total_capacity - (OUTSIDERS - sim.counts[size])
    cdef int64_t admitted = max(min(move.amount, sim.model.nodes[node].capacity - sim.counts[node], shared), 0)
    for _ in range(admitted):
        add(sim, size, -1)
        join(sim, node, NOBODY)
    if admitted < move.amount and sim.model.nodes[node].counted_losses & WHEN_FULL:
        if is_own(sim, size if admitted >= shared else node):
            earn(sim, sim.protocol.per_loss * <double>(move.amount - admitted))


cdef inline bint fire(Simulation *sim) noexcept nogil:
    """Make the move of a point of the Poisson stream, and return whether there was one."""
    cdef const Move *move = sim.regime.moves + draw_destination(sim.regime.slots, sim.model.poisson_moves, &sim.stream)
    sim.marks.next_point += exponential(&sim.stream) * sim.regime.gap
    if sim.counts[move.origin] <= (<int64_t>(uniform(&sim.stream) * move.servers) if move.servers > 1 else 0):
        return False
    sim.marks.rise += move.log_ratio
    if not move.amount:
        add(sim, move.origin, -1)
        join(sim, move.target, NOBODY)
    elif move.amount == SWITCH:
        sim.marks.phase = move.target
        enter_regime(sim)
        if sim.model.phases_change_clocks:
            redraw(sim, False)
    else:
        admit(sim, move)
    return True


cdef inline const Move *draw_route(Simulation *sim, Py_ssize_t source) noexcept nogil:
    cdef int64_t route = sim.model.first_route[source], count = sim.model.first_route[source + 1] - route
    if count > 1:
        route = draw_destination(sim.regime.slots + route, count, &sim.stream)
    sim.marks.rise += sim.regime.moves[route].log_ratio
    return sim.regime.moves + route


cdef void give_up(Simulation *sim, Py_ssize_t node, int customer) noexcept nogil:
    """End a customer's patience. One who misses a deadline starts again, and any other is lost."""
    if sim.customers[customer].is_waiting:
        leave_line(sim, sim.lines + node, customer)
        add(sim, node, -1)
    else:
        free_server(sim, node)
    if sim.model.has_deadline:
        join(sim, 0, customer)
    else:
        lose(sim, node, WHEN_IMPATIENT)
        forget_customer(sim, customer)
        add(sim, sim.model.size, 1)
    if sim.model.blocks:
        unblock(sim, node)


cdef inline bint ring(Simulation *sim, const Clock *clock) noexcept nogil:
    """Make the move of a clock, and return whether there was one."""
    cdef Py_ssize_t target, source = clock.source, size = sim.model.size
    if is_void(sim, clock):
        return False
    if source >= 2 * size:
        give_up(sim, source - 2 * size, clock.customer)
    elif source >= size:
        admit(sim, draw_route(sim, source))
        start_clock(sim, source, NOBODY)
    else:
        target = draw_route(sim, source).target
        if sim.model.blocks and target != source and sim.counts[target] >= sim.model.nodes[target].capacity:
            block(sim, source, target, clock.customer)
            return True
        free_server(sim, source)
        join(sim, target, clock.customer)
        if sim.model.blocks:
            unblock(sim, source)
    return True


cdef bint ring_together(Simulation *sim, Clock first) noexcept nogil:
    """Ring the clocks that are due at one instant. Return False if there is no memory for that.

    All who are served leave their places, then patience runs out, then the served take their new places, and only
    then does anybody come from outside.
    """
    cdef Py_ssize_t k, count = 0, size = sim.model.size, kept = 0, watched = sim.marks.until_empty
    cdef const Node *nodes = sim.model.nodes
    if not reserve(&sim.tie_buffer, (sim.marks.clocks + 1) * sizeof(Clock)):
        return False
    cdef Clock *due = <Clock *>sim.tie_buffer.data
    due[0] = first
    while is_tied(sim, &first):
        count += 1
        due[count] = pop_clock(sim)
    count += 1
    if not make_room(sim, count * sim.model.margin):
        return False
    for k in range(count):
        due[k].due = NOBODY  # From here on, where its customer is going.
        if due[k].source < size and sim.model.blocks:
            sim.moves += ring(sim, due + k)
        elif due[k].source < size and not is_void(sim, due + k):
            due[k].due = draw_route(sim, due[k].source).target
            kept += nodes[due[k].source].until_empty and nodes[<Py_ssize_t>due[k].due].until_empty
            if due[k].customer != NOBODY:
                renew_ticket(sim, due[k].customer)
            free_server(sim, due[k].source)
    sim.marks.emptied = watched > 0 and sim.marks.until_empty + kept == 0
    for k in range(count):
        if due[k].source >= 2 * size:
            sim.moves += ring(sim, due + k)
    for k in range(count):
        if due[k].due != NOBODY:
            sim.moves += 1
            join(sim, <Py_ssize_t>due[k].due, due[k].customer)
    if watched and not sim.marks.until_empty:
        sim.marks.emptied = True
    for k in range(count):
        if size <= due[k].source < 2 * size and not sim.marks.emptied:
            sim.moves += ring(sim, due + k)
    return True


cdef inline bint is_tied(const Simulation *sim, const Clock *clock) noexcept nogil:
    """Times that differ by rounding alone, as 0.1 + 0.2 and 0.3 do, end together."""
    return first_due(sim) - clock.due <= sim.model.tolerance + 1e-13 * (clock.due - clock.began)


cdef void move_origin(Simulation *sim) noexcept nogil:
    """Count the times from now on, so that a short one keeps its digits in a long run."""
    cdef Marks *marks = &sim.marks
    cdef double now = marks.now
    cdef Py_ssize_t k
    for k in range(marks.clocks):
        sim.clocks[k].due, sim.clocks[k].began = max(sim.clocks[k].due - now, 0), sim.clocks[k].began - now
    for k in range(marks.customers):
        sim.customers[k].born, sim.customers[k].joined = sim.customers[k].born - now, sim.customers[k].joined - now
    marks.origin, marks.now, marks.next_point = marks.origin + now, 0, marks.next_point - now
    marks.until, marks.last_exit = marks.until - now, marks.last_exit - now
    rebuild_tournament(sim)


cdef inline void pass_time(Simulation *sim, double time) noexcept nogil:
    cdef double pause = time - sim.marks.now, rise = sim.marks.drift * pause
    if sim.marks.in_target and sim.protocol.per_time_in_target:
        earn(sim, sim.protocol.per_time_in_target * own_share(sim) * (expm1(rise) / sim.marks.drift if rise else pause))
    sim.marks.now, sim.marks.rise = time, sim.marks.rise + rise


cdef Outcome run(Simulation *sim, int64_t *budget) noexcept nogil:
    """Go on until the time `until`, or until something happens that may stop the path."""
    cdef Marks *marks = &sim.marks
    cdef Clock clock
    cdef double time
    cdef int64_t watched
    while budget[0] > 0:
        budget[0] -= 1
        time = max(min(marks.next_point, first_due(sim)), marks.now)
        if time >= marks.until:
            if marks.until == INFINITY:
                return STALLED
            pass_time(sim, marks.until)
            return DUE
        if marks.clocks >= sim.clock_room or marks.customers >= sim.customer_room:
            rebuild_tournament(sim)
            if not make_room(sim, marks.clocks + marks.customers + 1):
                return OUT_OF_MEMORY
            continue
        pass_time(sim, time)
        watched = marks.until_empty
        if time > sim.model.horizon:
            move_origin(sim)
        if marks.next_point <= first_due(sim):
            sim.moves += fire(sim)
        else:
            clock = pop_clock(sim)
            if not (sim.model.has_atoms and is_tied(sim, &clock)):
                sim.moves += ring(sim, &clock)
            elif not ring_together(sim, clock):
                return OUT_OF_MEMORY
        if (marks.height >= sim.model.needed_height) != marks.in_target:
            marks.in_target = not marks.in_target
            if marks.in_target:
                return ENTERED
            marks.last_exit = marks.now
        if (watched and not marks.until_empty) or marks.emptied:
            return EMPTIED
        if sim.model.has_bursts and not marks.in_target:
            burst(sim, budget)
    return PAUSED
