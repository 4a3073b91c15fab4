# Runs of ordinary moves, with few branches that cannot be predicted.
#
# A burst leaves to `run` every move that loses a customer, follows one, changes the phase, or could stop the path. It
# then gives back the random numbers that chose the move, so that `run` draws the same one.

cdef void poisson_burst(Simulation *sim, int64_t *budget) noexcept nogil:
    """Make Poisson moves that start no clock."""
    cdef Marks *marks = &sim.marks
    cdef Stream stream = sim.stream, before
    cdef const Move *moves = sim.regime.moves
    cdef const Move *move
    cdef const uint64_t *slots = sim.regime.slots
    cdef const Node *nodes = sim.model.nodes
    cdef const Node *origin
    cdef const Node *target
    cdef const double *log_ratios = sim.regime.log_ratios
    cdef const double *drifts = sim.regime.drifts
    cdef int64_t *counts = sim.counts
    cdef double now = marks.now, point = marks.next_point, rise = marks.rise, drift = marks.drift, gap = sim.regime.gap
    cdef double limit = min(marks.until, first_due(sim), sim.model.horizon), pause
    cdef int64_t height = marks.height, highest = sim.model.needed_height, points = sim.model.poisson_moves
    cdef int64_t left = budget[0], made = 0, route, staying, found, goes
    cdef bint is_tilted = marks.tilt != 0
    while left > 0 and point < limit:
        before = stream
        route = pick(slots, points, &stream)
        move = moves + route
        origin, target = nodes + move.origin, nodes + move.target
        staying, found = counts[move.origin] - 1, counts[move.target]
        if (move.amount | target.is_clocked | (found >= target.capacity) | (height + rises(target, found) >= highest)):
            stream = before
            break
        pause, now = point - now, point
        point += exponential(&stream) * gap
        goes = staying >= (<int64_t>(uniform(&stream) * move.servers) if move.servers > 1 else 0)
        counts[move.origin] -= goes
        found = counts[move.target]
        counts[move.target] += goes
        height += goes * (rises(target, found) - rises(origin, staying))
        left, made = left - 1, made + goes
        if is_tilted:
            rise = (rise + drift * pause) + <double>goes * log_ratios[route]
            drift += <double>(-goes * (staying < origin.servers)) * drifts[move.origin]
            drift += <double>(goes * (found < target.servers)) * drifts[move.target]
    sim.stream, sim.moves, budget[0] = stream, sim.moves + made, left
    marks.now, marks.next_point, marks.rise, marks.drift, marks.height = now, point, rise, drift, height


cdef bint clocked_burst(Simulation *sim, int64_t *budget) noexcept nogil:
    """Make Poisson moves and services. Return True if it stopped only because a new clock may be the first.

    Until then the next clock is known before the new times are, so that one move need not wait for the last.
    """
    cdef Marks *marks = &sim.marks
    cdef Stream stream = sim.stream, before
    cdef const Move *move
    cdef const Node *origin
    cdef const Node *target
    cdef Clock *clock
    cdef int64_t *counts = sim.counts
    cdef double now = marks.now, limit = min(marks.until, sim.model.horizon), time, log_ratio
    cdef int64_t left = budget[0], voids = 0, staying, found, idles, route, first = sim.keys[1], key
    cdef Py_ssize_t place
    cdef bint is_point, is_overtaken = False
    while left > 0 and marks.clocks < sim.clock_room and not is_overtaken:
        place = first & (sim.leaves - 1)
        clock, before = sim.clocks + place, stream
        is_point = marks.next_point <= clock.due
        if is_point:
            time, route = marks.next_point, pick(sim.regime.slots, sim.model.poisson_moves, &stream)
        elif clock.source >= sim.model.size or (sim.model.has_atoms and is_tied(sim, clock, second_due(sim))):
            break
        else:
            time, route = clock.due, route_of(sim, clock.source, &stream)
        move = sim.regime.moves + route
        origin, target = sim.model.nodes + move.origin, sim.model.nodes + move.target
        staying, found = counts[move.origin] - 1, counts[move.target] - (move.origin == move.target)
        if (
            time >= limit or move.amount or origin.is_tracked or target.is_tracked or found >= target.capacity
            or marks.height + rises(target, found) >= sim.model.needed_height
            or (marks.until_empty == 1 and origin.until_empty)
            or (sim.model.blocks and staying + 1 >= origin.capacity)
        ):
            stream = before
            break
        time, left = max(time, now), left - 1
        if marks.tilt:
            marks.rise += marks.drift * (time - now)
        now = time
        if is_point:
            marks.next_point += exponential(&stream) * sim.regime.gap
            if staying < (<int64_t>(uniform(&stream) * move.servers) if move.servers > 1 else 0):
                voids += 1
                continue
        else:  # The server's next time is drawn in any case. If it idles, a mask of ones makes its clock a free one.
            log_ratio, idles = 0, -<int64_t>(<uint64_t>(staying - origin.servers) >> 63)
            time = now + next_time(sim, clock.source, &stream, &log_ratio)
            if marks.tilt:
                marks.rise += <double>(idles + 1) * log_ratio
            time = from_bits(max(bits_of(time), bits_of(INFINITY) & idles))
            clock.due, clock.began, clock.source = time, now, clock.source | <int>idles
            clock.customer = marks.free_clock | <int>~idles
            marks.free_clock += <int>((place - marks.free_clock) & idles)
            key = key_of(sim, place, time)
            first = replace_key(sim, place, key)
            is_overtaken = key < first
        counts[move.origin], counts[move.target] = staying, found + 1
        marks.height += rises(target, found) - rises(origin, staying)
        marks.until_empty += target.until_empty - origin.until_empty
        if marks.tilt:
            marks.rise += sim.regime.log_ratios[route]
            marks.drift += <double>(found < target.servers) * sim.regime.drifts[move.target]
            marks.drift -= <double>(staying < origin.servers) * sim.regime.drifts[move.origin]
        if target.is_clocked & (found < target.servers):
            is_overtaken |= marks.free_clock == NOBODY  # The tournament may then be rebuilt.
            time = now + next_time(sim, move.target, &stream, &marks.rise)
            is_overtaken |= push_clock(sim, Clock(time, now, move.target, NOBODY, 0)) < first
    sim.stream, sim.moves, budget[0], marks.now = stream, sim.moves + budget[0] - left - voids, left, now
    return is_overtaken
