"""One move of a path: which clock rings, where its customer goes, and which clocks start.

Nothing looks at what is left of a clock before it rings. So a copy of a path may draw those times afresh, and a
clock that never rings weighs in by its chance of lasting so long, which keeps the weight's tail light.
"""

from libc.math cimport fabs
from libc.stdint cimport int64_t

from rareq.engine.stream cimport Stream, uniform
from rareq.engine.timed.guide cimport draw_route, shift_pieces, twist_of
from rareq.engine.timed.laws cimport EXPONENTIAL, FIXED, Law, draw_rest, log_mgf, log_survival_ratio
from rareq.engine.timed.state cimport UNDRAWN, Clock, Guide, Model, Path


cdef enum Outcome:
    MOVED, OPENED, REACHED, EMPTIED, STALLED


cdef struct Walk:
    Model model
    Guide guide
    Path path
    Stream stream
    double *scratch  # One entry for each node, and one for the outside.
    double pause  # How long the last move was in coming ...
    Py_ssize_t origin, target  # ... and where its customer came from and ended up.
    bint turned_away  # Whether that customer was lost at a counted node.


cdef inline void start_clock(Walk *walk, Py_ssize_t source, int64_t ticket) noexcept nogil:
    cdef double twist = twist_of(&walk.model, &walk.guide, &walk.path, source)
    cdef double left = draw_rest(&walk.model.laws[source], twist, 0, &walk.stream)
    walk.path.clocks[walk.path.marks.clocks] = Clock(left, 0, twist, ticket, <int>source, UNDRAWN)
    walk.path.marks.clocks += 1


cdef inline void start_service(Walk *walk, Py_ssize_t node) noexcept nogil:
    cdef bint timed = walk.model.has_deadline and node == walk.model.size - 1
    walk.path.marks.begun += timed
    start_clock(walk, node, walk.path.marks.begun if timed else 0)


cdef inline void start_deadline(Walk *walk) noexcept nogil:
    walk.path.marks.joined += 1
    start_clock(walk, 2 * walk.model.size, walk.path.marks.joined)


cdef inline Clock remove_clock(Path *path, Py_ssize_t index) noexcept nogil:
    cdef Clock clock = path.clocks[index]
    path.marks.clocks -= 1
    path.clocks[index] = path.clocks[path.marks.clocks]
    return clock


cdef inline double unrung(const Model *model, const Clock *clock) noexcept nogil:
    """Return what the log weight lacks for a clock that is not followed to its end."""
    return clock.twist * clock.age + log_survival_ratio(&model.laws[clock.source], clock.twist, clock.age)


cdef inline void stop_guiding(Walk *walk) noexcept nogil:
    """Make the log weight that of the path so far, and take the twists off the running clocks."""
    cdef Py_ssize_t k
    for k in range(walk.path.marks.clocks):
        walk.path.marks.log_weight += unrung(&walk.model, &walk.path.clocks[k])
        walk.path.clocks[k].twist = 0
    walk.path.marks.guided = False


cdef inline void redraw(Walk *walk) noexcept nogil:
    """Draw what is left of each clock afresh, given its age."""
    cdef Clock *clock
    cdef Py_ssize_t k
    for k in range(walk.path.marks.clocks):
        clock = &walk.path.clocks[k]
        if walk.model.laws[clock.source].kind != FIXED:
            clock.left = draw_rest(&walk.model.laws[clock.source], clock.twist, clock.age, &walk.stream)


cdef inline void retwist(Walk *walk) noexcept nogil:
    """Give each exponential clock the twist of the present state. Having no memory, it can start again."""
    cdef Clock *clock
    cdef Law *law
    cdef Py_ssize_t k, source = -1
    cdef double twist = 0
    for k in range(walk.path.marks.clocks):
        clock = &walk.path.clocks[k]
        law = &walk.model.laws[clock.source]
        if law.kind == EXPONENTIAL:
            if clock.source != source:
                source, twist = clock.source, twist_of(&walk.model, &walk.guide, &walk.path, clock.source)
            clock.left *= (law.terms.b - clock.twist) / (law.terms.b - twist)
            clock.twist = twist


cdef inline Py_ssize_t wait(Walk *walk) noexcept nogil:
    """Let time pass until a clock is due, and return the one that rings first."""
    cdef Clock *clocks = walk.path.clocks
    cdef Law *laws = walk.model.laws
    cdef Py_ssize_t k, first = 0, due = 0
    cdef double pause = clocks[0].left, twists = 0, length, longest
    for k in range(1, walk.path.marks.clocks):
        if clocks[k].left < pause:
            first, pause = k, clocks[k].left
    for k in range(walk.path.marks.clocks):
        clocks[k].left -= pause
        clocks[k].age += pause
        twists += clocks[k].twist
    walk.path.marks.log_weight -= twists * pause
    walk.pause = pause
    if laws[clocks[first].source].kind != FIXED:
        return first
    # Fixed times that differ by rounding alone, as 0.1 + 0.2 and 0.3 do, are due together.
    longest = laws[clocks[first].source].terms.a
    for k in range(walk.path.marks.clocks):
        if laws[clocks[k].source].kind == FIXED and clocks[k].left <= 1e-12 * (longest + clocks[k].age):
            length = laws[clocks[k].source].terms.a
            if clocks[k].left <= 1e-6 * length:
                clocks[k].left = 0
                due += 1
    return first if due == 1 else first_of_tie(walk)


cdef inline Py_ssize_t origin_of(const Model *model, Py_ssize_t source) noexcept nogil:
    return source if source < model.size else model.size - (source == 2 * model.size)


cdef inline Py_ssize_t target_of(Walk *walk, Clock *clock) noexcept nogil:
    """Return the node that a due clock sends its customer to."""
    cdef Py_ssize_t node, ties = 0, size = walk.model.size
    cdef int64_t *counts = walk.path.counts
    if clock.source < size:
        if clock.target == UNDRAWN:
            clock.target = <int>draw_route(
                &walk.model, &walk.guide, &walk.path, clock.source, walk.scratch, &walk.stream
            )
        return clock.target
    cdef Py_ssize_t target = clock.source % size
    if walk.model.joins_shortest:
        for node in range(size):
            if counts[node] < counts[target]:
                target, ties = node, 1
            elif counts[node] == counts[target]:
                ties += 1
                if ties > 1 and uniform(&walk.stream) * ties < 1:
                    target = node
    return target


cdef inline Py_ssize_t first_of_tie(Walk *walk) noexcept nogil:
    """Choose among clocks that are due together, so that whatever takes a customer out of a place goes first."""
    cdef Model *model = &walk.model
    cdef Clock *clocks = walk.path.clocks
    cdef Py_ssize_t k, origin, target, rank, first = 0, best = 99, size = model.size
    cdef double *leaving = walk.scratch
    cdef bint finishing = False
    for k in range(walk.path.marks.clocks):
        if clocks[k].left == 0 and clocks[k].source < size:
            target_of(walk, &clocks[k])
            finishing |= clocks[k].source == size - 1
    for k in range(size + 1):
        leaving[k] = False
    for k in range(walk.path.marks.clocks):
        if clocks[k].left == 0:
            leaving[origin_of(model, clocks[k].source)] = True
    for k in range(walk.path.marks.clocks):
        if clocks[k].left != 0:
            continue
        origin = origin_of(model, clocks[k].source)
        if origin == size:
            rank = 4
        elif clocks[k].source == 2 * size and finishing:  # Finishing on the stroke of the deadline is in time.
            continue
        else:
            target = target_of(walk, &clocks[k])
            if target == size or target == origin:
                rank = 0
            else:
                rank = 3 if leaving[target] else 1 + (model.nodes[target].counted > model.nodes[origin].counted)
        if rank < best or (rank == best and clocks[k].ticket < clocks[first].ticket):
            first, best = k, rank
    return first


cdef inline int64_t about_to_leave(const Walk *walk, Py_ssize_t node) noexcept nogil:
    """Count the customers due to leave a node at this instant. There are some only where a tie runs in a circle."""
    cdef Py_ssize_t k
    cdef int64_t served = 0, late = 0
    for k in range(walk.path.marks.clocks):
        if walk.path.clocks[k].left == 0 and origin_of(&walk.model, walk.path.clocks[k].source) == node:
            served += walk.path.clocks[k].source == node and walk.path.clocks[k].target != node
            late += walk.path.clocks[k].source != node
    return max(served, late)


cdef inline void count(Walk *walk, Py_ssize_t node, int64_t change) noexcept nogil:
    walk.path.counts[node] += change
    walk.path.marks.counted += change * <int64_t>walk.model.nodes[node].counted
    walk.path.marks.watched += change * <int64_t>walk.model.nodes[node].watched


cdef inline Outcome move(Walk *walk) noexcept nogil:
    """Make the next move. The path must have room for three more clocks."""
    cdef Model *model = &walk.model
    cdef Path *path = &walk.path
    cdef Py_ssize_t k, size = model.size
    if not path.marks.clocks:
        return STALLED
    k = wait(walk)
    cdef Py_ssize_t target = target_of(walk, &path.clocks[k])
    cdef Clock other, clock = remove_clock(path, k)
    cdef Py_ssize_t origin = origin_of(model, clock.source)
    cdef Outcome outcome = MOVED if path.marks.opened else OPENED
    cdef int64_t present, leaving = 0
    cdef bint queued = False
    cdef double score
    path.marks.log_weight += log_mgf(&model.laws[clock.source], clock.twist)
    if clock.ticket:  # A customer's service and deadline end together, whichever rang.
        for k in range(path.marks.clocks):
            if path.clocks[k].ticket == clock.ticket:
                other = remove_clock(path, k)
                path.marks.log_weight += unrung(model, &other)
                break

    if origin < size:
        count(walk, origin, -1)
        queued = path.counts[origin] >= model.nodes[origin].servers
    walk.turned_away = False
    if target < size:
        present = path.counts[target]
        if target != origin and (
            present >= min(model.nodes[target].room, model.nodes[target].limit - 1)
            or path.marks.counted + 1 >= model.total
        ):
            leaving = about_to_leave(walk, target)
        if present - leaving >= model.nodes[target].room and target != origin:
            walk.turned_away = model.nodes[target].counted != 0
            target = size
        else:
            count(walk, target, 1)
            if not model.counts_losses and model.nodes[target].counted and (
                path.marks.counted - leaving >= model.total or present + 1 - leaving >= model.nodes[target].limit
            ):
                outcome = REACHED
    if outcome == MOVED and not path.marks.watched and origin < size and model.nodes[origin].watched:
        outcome = EMPTIED
    walk.origin, walk.target = origin, target

    if not path.marks.opened:
        path.marks.opened, path.marks.guided = True, walk.guide.pieces > 0
    if path.marks.guided:
        score = path.marks.score
        shift_pieces(&walk.guide, path, origin, target)
        # A move that hardly changes the score leaves the twists as they are.
        if walk.guide.retwists and (outcome == OPENED or fabs(path.marks.score - score) > walk.guide.slight):
            retwist(walk)
    if origin == size:
        start_clock(walk, clock.source, 0)
    elif queued:
        start_service(walk, origin)
    if target < size:
        if model.has_deadline and target == size - 1:
            start_deadline(walk)
        if path.counts[target] <= model.nodes[target].servers:
            start_service(walk, target)
    return outcome
