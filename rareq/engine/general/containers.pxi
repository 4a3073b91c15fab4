# A path's clocks, in a tournament, and its customers, in linked lists.
#
# A key is the bits of a clock's time, with its place in the last few. Each inner key of the tournament is the less of
# its two children, so a change costs one pass to the root and no unpredictable branch.

cdef size_t KEY_BYTES = 48  # For each clock. There are up to two and a half leaves for each, and as many inner keys.


cdef bint make_room(Simulation *sim, Py_ssize_t more) noexcept nogil:
    """Make room for so many more clocks and customers, and then for any one move. Return False if there is none."""
    cdef Py_ssize_t margin = sim.model.margin
    cdef bint fits = reserve(&sim.clock_buffer, (sim.marks.clocks + more + margin + 1) * sizeof(Clock))
    fits = fits and reserve(&sim.key_buffer, sim.clock_buffer.allocated // sizeof(Clock) * KEY_BYTES)
    fits = fits and reserve(&sim.customer_buffer, (sim.marks.customers + more + margin + 1) * sizeof(Customer))
    sim.clocks, sim.customers = <Clock *>sim.clock_buffer.data, <Customer *>sim.customer_buffer.data
    sim.keys = <int64_t *>sim.key_buffer.data
    sim.clock_room = <Py_ssize_t>min(sim.clock_buffer.allocated // sizeof(Clock), sim.key_buffer.allocated // KEY_BYTES)
    sim.clock_room -= margin + 1
    sim.customer_room = <Py_ssize_t>(sim.customer_buffer.allocated // sizeof(Customer)) - margin - 1
    return fits


cdef inline int64_t key_of(const Simulation *sim, Py_ssize_t place, double due) noexcept nogil:
    return (bits_of(due) & -sim.leaves) | place


cdef inline int64_t replace_key(Simulation *sim, Py_ssize_t place, int64_t key) noexcept nogil:
    """Return the least of the other keys, which does not have to wait for the new one."""
    cdef int64_t *keys = sim.keys
    cdef int64_t least = INT64_MAX
    place += sim.leaves
    keys[place] = key
    while place > 1:
        least, place = min(least, keys[place ^ 1]), place >> 1
        keys[place] = min(least, key)
    return least


cdef inline double first_due(const Simulation *sim) noexcept nogil:
    return sim.clocks[sim.keys[1] & (sim.leaves - 1)].due


cdef inline double second_due(const Simulation *sim) noexcept nogil:
    cdef int64_t least = INT64_MAX
    cdef Py_ssize_t place = sim.leaves + (sim.keys[1] & (sim.leaves - 1))
    while place > 1:
        least, place = min(least, sim.keys[place ^ 1]), place >> 1
    return sim.clocks[least & (sim.leaves - 1)].due if least < bits_of(INFINITY) else INFINITY


cdef inline bint is_void(const Simulation *sim, const Clock *clock) noexcept nogil:
    return clock.customer != NOBODY and sim.customers[clock.customer].ticket != clock.ticket


cdef void rebuild_tournament(Simulation *sim) noexcept nogil:
    """Close the gaps that free and void clocks leave, and order the others after their times have changed."""
    cdef Py_ssize_t k, count = 0
    cdef int64_t *keys = sim.keys
    for k in range(sim.marks.clocks):
        sim.clocks[count] = sim.clocks[k]
        count += sim.clocks[k].source != NOBODY and not is_void(sim, sim.clocks + k)
    sim.marks.clocks, sim.marks.free_clock, sim.clocks[count].due, sim.leaves = count, NOBODY, INFINITY, 2
    while sim.leaves < count + count // 4 + 2:
        sim.leaves *= 2
    for k in range(sim.leaves):
        keys[sim.leaves + k] = (bits_of(sim.clocks[min(k, count)].due) & -sim.leaves) | k
    for k in range(sim.leaves - 1, 0, -1):
        keys[k] = min(keys[2 * k], keys[2 * k + 1])


cdef inline int64_t push_clock(Simulation *sim, Clock clock) noexcept nogil:
    """Return its key."""
    if sim.marks.free_clock == NOBODY and sim.marks.clocks == sim.leaves:
        rebuild_tournament(sim)
    cdef Py_ssize_t place = sim.marks.free_clock
    if place == NOBODY:
        place, sim.marks.clocks = sim.marks.clocks, sim.marks.clocks + 1
    else:
        sim.marks.free_clock = sim.clocks[place].customer
    sim.clocks[place] = clock
    replace_key(sim, place, key_of(sim, place, clock.due))
    return key_of(sim, place, clock.due)


cdef inline Clock pop_clock(Simulation *sim) noexcept nogil:
    cdef Py_ssize_t place = sim.keys[1] & (sim.leaves - 1)
    cdef Clock first = sim.clocks[place]
    sim.clocks[place].due, sim.clocks[place].source = INFINITY, NOBODY
    sim.clocks[place].customer, sim.marks.free_clock = sim.marks.free_clock, <int>place
    replace_key(sim, place, key_of(sim, place, INFINITY))
    return first


cdef inline int new_customer(Simulation *sim) noexcept nogil:
    cdef Marks *marks = &sim.marks
    cdef int number = marks.free_customer
    if number == NOBODY:
        number, marks.customers = <int>marks.customers, marks.customers + 1
    else:
        marks.free_customer = sim.customers[number].after
    sim.customers[number] = Customer(marks.now, marks.now, 0, NOBODY, NOBODY, NOBODY, marks.youngest, NOBODY, False)
    if marks.youngest == NOBODY:
        marks.oldest = number
    else:
        sim.customers[marks.youngest].younger = number
    marks.youngest = number
    return number


cdef inline void forget_customer(Simulation *sim, int number) noexcept nogil:
    cdef Customer *customer = sim.customers + number
    (&sim.marks.oldest if customer.older == NOBODY else &sim.customers[customer.older].younger)[0] = customer.younger
    (&sim.marks.youngest if customer.younger == NOBODY else &sim.customers[customer.younger].older)[0] = customer.older
    customer.ticket, customer.after, sim.marks.free_customer = 0, sim.marks.free_customer, number


cdef inline void join_line(Simulation *sim, Line *line, int number) noexcept nogil:
    sim.customers[number].before, sim.customers[number].after = line.last, NOBODY
    (&line.first if line.last == NOBODY else &sim.customers[line.last].after)[0] = number
    line.last = number


cdef inline int leave_line(Simulation *sim, Line *line, int number) noexcept nogil:
    cdef Customer *customer = sim.customers + number
    (&line.first if customer.before == NOBODY else &sim.customers[customer.before].after)[0] = customer.after
    (&line.last if customer.after == NOBODY else &sim.customers[customer.after].before)[0] = customer.before
    return number
