# Looking at a path: its features, its cell, and what a pilot run notes. `guide.py` explains the arrays.

cdef enum:
    AGE_BINS = 192  # Eight for each octave.
    LOW_RUNGS = 3

cdef double LEAST_SPREAD = 1  # Of the excess of a customer, whose time may be up, or whose services may be constant.


cdef struct Way:
    int64_t node, kind, first_member, members, first_stage, stages
    double level, step, log_chance, raw_width, fineness, raw_limit, progress_limit, rung_limit
    double top_rung, top_slope, log_ladder, growth, cost, budget, reach, cover, slack, gathered


cdef struct Stage:
    int64_t edge, piece


cdef struct Aging:
    int64_t row  # Of the table of ages; negative for none.
    double per_time, horizon


cdef struct Age:
    double residual, rung


cdef struct Features:
    double raw, progress, rung, other_rungs
    Py_ssize_t piece, rung_source


cdef struct Cell:
    uint64_t code
    int64_t kind
    double log_h, log_spare
    double visits, score, launched  # What a pilot has seen of it.


cdef struct Edge:
    int64_t origin, target
    double flow


cdef struct Guide:
    const Way *ways
    const int64_t *members
    const Stage *stages
    const double *offsets
    const double *thetas
    const double *age_tilts
    const double *cumulants
    const Aging *agings
    const Age *ages
    double thinning
    Py_ssize_t way_count
    bint has_ages, is_tilted, knows_phase


cdef struct Numbering:  # A hash table that numbers its codes as they come.
    Numbered *slots
    uint64_t mask
    Py_ssize_t count, most


cdef inline Py_ssize_t number_of(Numbering *numbering, uint64_t code, bint adds) noexcept nogil:
    """Return the number of a code; -1 if it has none, and is not to have one or there is no room."""
    cdef Numbered *slot = slot_of(numbering.slots, numbering.mask, code)
    if slot.number < 0 and adds and numbering.count < numbering.most:
        slot.code, slot.number, numbering.count = code, numbering.count, numbering.count + 1
    return slot.number


cdef inline uint64_t mixed(uint64_t code, int64_t value) noexcept nogil:
    code = (code ^ <uint64_t>value) * 0x9E3779B97F4A7C15ULL
    return (code ^ (code >> 29)) * 0xBF58476D1CE4E5B9ULL + 0x94D049BB133111EBULL


cdef inline double oldest_age(const Simulation *sim, const Way *way) noexcept nogil:
    """Return the longest delay so far among the customers who may yet be late."""
    cdef Py_ssize_t node
    cdef double since = sim.marks.now
    if sim.model.counts_responses:
        return 0 if sim.marks.oldest == NOBODY else since - sim.customers[sim.marks.oldest].born
    for node in range(max(way.node, 0), sim.model.size if way.node == NOBODY else way.node + 1):
        if sim.model.nodes[node].counts_waits and sim.lines[node].first != NOBODY:
            since = min(since, sim.customers[sim.lines[node].first].joined)
    return sim.marks.now - since


cdef inline double latest(const Simulation *sim, const Way *way, const double *thetas) noexcept nogil:
    """Return the log g of the customer who is likeliest to be late, if they leave in the order in which they came."""
    cdef const Customer *customer
    cdef double delay, excess, spread, best = -INFINITY, ahead = 0, longest = sim.model.longest_delay
    cdef int number = sim.marks.oldest
    if way.node != NOBODY:
        number, ahead = sim.lines[way.node].first, thetas[way.node] * <double>sim.model.nodes[way.node].servers
    while number != NOBODY:
        customer = sim.customers + number
        delay = min(sim.marks.now - (customer.born if way.node == NOBODY else customer.joined), longest)
        ahead += thetas[customer.node]
        spread = 2 * way.slack * (longest - delay) + LEAST_SPREAD
        excess = min(ahead - way.reach + way.cover * delay, spread)
        best = max(best, way.reach + way.slack * delay + excess - excess * excess / (2 * spread))
        number = customer.younger if way.node == NOBODY else customer.after
    return best


cdef inline double reached(const Simulation *sim) noexcept nogil:
    """Return how much of a level is reached. Shortest queues fill together, but one may stay high by itself."""
    cdef double most = <double>sim.marks.height / <double>sim.model.needed_height
    cdef Py_ssize_t node
    for node in range(sim.model.size):
        if sim.model.nodes[node].span == 1:
            most = max(most, <double>sim.counts[node] / <double>(sim.model.nodes[node].floor + 1))
    return most


cdef inline void add_ages(const Simulation *sim, const Guide *guide, Features *seen) noexcept nogil:
    cdef const double *tilts = guide.age_tilts + seen.piece * 3 * sim.model.size
    cdef const double *cumulants = guide.cumulants + seen.piece * 3 * sim.model.size
    cdef const Clock *clock
    cdef const Aging *aging
    cdef const Age *age
    cdef Py_ssize_t k
    cdef int64_t place
    cdef double stay
    for k in range(sim.marks.clocks):
        clock = sim.clocks + k
        if clock.source == NOBODY or not tilts[clock.source] or is_void(sim, clock):
            continue
        aging = guide.agings + clock.source
        if sim.regime.first_bands[clock.source] != HIDDEN:
            seen.raw += tilts[clock.source] * min(clock.due - sim.marks.now, aging.horizon) - cumulants[clock.source]
            if sim.model.counts_responses and clock.customer != NOBODY:
                stay = clock.due - sim.customers[clock.customer].born
                seen.progress = max(seen.progress, stay / max(sim.model.longest_delay, 1e-300))
            continue
        place = (bits_of(1 + (sim.marks.now - clock.began) * aging.per_time) - bits_of(1)) >> 49
        age = guide.ages + aging.row * AGE_BINS + min(place, AGE_BINS - 1)
        seen.raw += tilts[clock.source] * age.residual
        seen.other_rungs += max(min(seen.rung, age.rung) - LOW_RUNGS, 0)
        if age.rung > seen.rung:
            seen.rung, seen.rung_source = age.rung, clock.source


cdef inline int64_t count_of(const Simulation *sim, const Guide *guide, const Way *way) noexcept nogil:
    cdef int64_t count = 0
    cdef Py_ssize_t k
    for k in range(way.members):
        count += sim.counts[guide.members[way.first_member + k]]
    return count


cdef inline Features features_of(const Simulation *sim, const Guide *guide, const Way *way) noexcept nogil:
    cdef Features seen = Features(0, 0, 0, 0, 0, 0)
    cdef const Stage *stages = guide.stages + way.first_stage
    cdef double raw
    cdef Py_ssize_t k, last, stage = 0, size = sim.model.size
    cdef int64_t count = count_of(sim, guide, way)
    if sim.protocol.per_late:
        seen.progress = oldest_age(sim, way) / max(sim.model.longest_delay, way.step)
    elif sim.model.joins_shortest and way.node == NOBODY:
        seen.progress = reached(sim)
        count = OUTSIDERS if seen.progress >= 1 else count
    else:
        seen.progress = <double>count / way.level
    for k in range(1, way.stages):
        stage += count >= stages[k].edge
    seen.piece = stages[stage].piece
    seen.raw = guide.offsets[seen.piece * sim.model.phases + sim.marks.phase]
    for k in range(size):
        seen.raw += guide.thetas[seen.piece * size + k] * <double>sim.counts[k]
    if seen.raw < way.gathered and stage < way.stages - 1:
        seen.piece = (stages - 1).piece
    if way.reach:
        last = stages[way.stages - 1].piece
        raw = guide.offsets[last * sim.model.phases + sim.marks.phase] + latest(sim, way, guide.thetas + last * size)
        if seen.piece == last or raw > seen.raw:
            seen.piece, seen.raw = last, max(raw, -1e3)
    if way.growth and sim.marks.end < INFINITY:
        seen.raw += way.growth * (sim.marks.end - sim.marks.origin - sim.marks.now)
    if guide.has_ages:
        add_ages(sim, guide, &seen)
    return seen


cdef inline bint is_typical(const Way *way, const Features *seen) noexcept nogil:
    return seen.raw <= way.raw_limit and seen.progress <= way.progress_limit and seen.rung <= way.rung_limit


cdef inline double on_rungs(const Way *way, const Features *seen) noexcept nogil:
    """Return the log h that keeps a path on every rung of a long service; -inf on a typical rung."""
    if way.top_rung == 0:  # A shorter service is likelier by the first power, and may still do with a little help.
        if seen.progress <= max(way.progress_limit, 0):
            return -INFINITY
        return way.log_ladder + (1 / way.top_slope + 3) * log(min(seen.progress, 1))
    if seen.rung <= max(way.rung_limit, 1):
        return -INFINITY
    return way.log_ladder + M_LN2 * (min(seen.rung, way.top_rung) + way.top_slope * max(seen.rung - way.top_rung, 0))


cdef inline double coarseness(const Way *way, const Features *seen) noexcept nogil:
    """Return how much wider a cell's bins are for knowing a long service, or several. Typical rungs are not known."""
    if seen.rung < max(way.rung_limit - 1, LOW_RUNGS):
        return 1
    return 2 if seen.other_rungs < 2 else 4


cdef inline uint64_t cell_code(const Way *way, const Features *seen, int64_t raw_bin, int64_t setting) noexcept nogil:
    """Progress is binned by its root up to 1, and then by half octaves."""
    cdef double coarse = coarseness(way, seen)
    cdef int64_t progress = <int64_t>(way.fineness / min(coarse, 3) * sqrt(min(seen.progress, 1)))
    progress += (bits_of(max(seen.progress, 1)) - bits_of(1)) >> 51
    cdef uint64_t code = mixed(mixed(mixed(0, way.kind), raw_bin), progress + (setting << 16))
    if coarse == 1:
        return code
    if coarse == 2:
        return mixed(code, <int64_t>seen.rung + (seen.rung_source << 24))
    code = mixed(code, <int64_t>(seen.rung / 6) + (seen.rung_source << 24))
    return mixed(code, <int64_t>((seen.rung + seen.other_rungs) / 2))
