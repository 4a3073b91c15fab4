# Drawing an outcome from a packed alias table, and a time from those of `laws.py`, afresh or given its age.

cdef enum:  # As in `laws.py`.
    FIXED, EXPONENTIAL, LADDER, ATOMS

cdef enum:
    MEDIAN = 32 * 32  # Its place in a ladder.
    TOP = MEDIAN + 128 * 32
    BOUNDS = 256
    ALIAS_BITS = 24
    STEP_BITS = 47  # Of a double's 52 bits of fraction, the first five number the step within a rung.


cdef struct Law:
    int64_t kind, first, length
    double scale


cdef inline int64_t bits_of(double value) noexcept nogil:
    cdef int64_t bits
    memcpy(&bits, &value, 8)
    return bits


cdef inline double from_bits(int64_t bits) noexcept nogil:
    cdef double value
    memcpy(&value, &bits, 8)
    return value


cdef inline int64_t pick(const uint64_t *slots, int64_t count, Stream *stream) noexcept nogil:
    cdef uint64_t point = (next_bits(stream) >> ALIAS_BITS) * <uint64_t>count, low = (1 << ALIAS_BITS) - 1
    cdef int64_t own = <int64_t>(point >> (64 - ALIAS_BITS))
    return own + ((<int64_t>(slots[own] & low) - own) & -<int64_t>((point << ALIAS_BITS | low) >= slots[own]))


cdef double LAYER_WIDTHS[257]
cdef double LAYER_HEIGHTS[257]


cdef void build_ziggurat() noexcept:
    """Cut the density exp(-t) into 256 layers of equal area (Marsaglia and Tsang 2000). The lowest has the tail."""
    cdef double edge = 7.69711747013104972, area = (edge + 1) * exp(-edge)
    LAYER_WIDTHS[0], LAYER_WIDTHS[1], LAYER_WIDTHS[256] = edge + 1, edge, 0
    for layer in range(1, 255):
        LAYER_WIDTHS[layer + 1] = -log(exp(-LAYER_WIDTHS[layer]) + area / LAYER_WIDTHS[layer])
    for layer in range(257):
        LAYER_HEIGHTS[layer] = exp(-LAYER_WIDTHS[layer])


build_ziggurat()


cdef inline double exponential(Stream *stream) noexcept nogil:
    cdef uint64_t bits, layer
    cdef double time
    while True:
        bits = next_bits(stream)
        layer = bits & 255
        time = <double><int64_t>((bits >> 11) | 1) * (1.0 / 9007199254740992.0) * LAYER_WIDTHS[layer]
        if time < LAYER_WIDTHS[layer + 1]:
            return time
        if not layer:
            return LAYER_WIDTHS[1] - log(uniform(stream))
        if LAYER_HEIGHTS[layer] + uniform(stream) * (LAYER_HEIGHTS[layer + 1] - LAYER_HEIGHTS[layer]) < exp(-time):
            return time


cdef inline double on_ladder(const double *times, double chance) noexcept nogil:
    """Return the time that is exceeded with this chance. The bits of a double hold its rung, step and fraction."""
    cdef int64_t gap = bits_of(1 - chance) - bits_of(chance)
    cdef int64_t is_short = -<int64_t>(<uint64_t>gap >> 63)  # A mask, as compilers would make a comparison a branch.
    cdef int64_t way = is_short | 1, place = bits_of(0.5) - bits_of(chance) - (gap & is_short)
    cdef int64_t steps = min(place >> STEP_BITS, TOP - MEDIAN - 1 + ((2 * MEDIAN - TOP) & is_short))
    cdef double fraction = <double>(place & ((<int64_t>1 << STEP_BITS) - 1)) * (1.0 / (<int64_t>1 << STEP_BITS))
    times += MEDIAN + way * steps
    return times[0] + fraction * (times[way] - times[0])


cdef inline double ladder_chance(int64_t place) noexcept nogil:
    cdef int64_t bits = bits_of(0.5) - (max(place - MEDIAN, MEDIAN - place) << STEP_BITS)
    cdef double half
    memcpy(&half, &bits, 8)
    return half if place >= MEDIAN else 1 - half


cdef inline double time_at(const Law *law, const double *values, double chance) noexcept nogil:
    cdef int64_t k
    values += law.first
    if law.kind == LADDER:
        return on_ladder(values, chance)
    k = <int64_t>values[2 * law.length + <int64_t>(chance * <double>law.length)]
    while values[law.length + k] < chance:
        k += 1
    return values[k]


cdef inline double draw_unscaled(const Law *law, const double *values, Stream *stream) noexcept nogil:
    if law.kind == FIXED:
        return 1
    if law.kind == EXPONENTIAL:
        return exponential(stream)
    return time_at(law, values, uniform(stream))


cdef inline double draw_beyond(const Law *law, const double *values, double age, Stream *stream) noexcept nogil:
    """Draw a time from a table, given that it exceeds `age`. Return -1 if a few tries do not find one."""
    cdef const double *table = values + law.first
    cdef int64_t low = -1, half, count = TOP + 1 if law.kind == LADDER else law.length
    cdef double chance, time, unscaled = age / law.scale
    if law.kind == LADDER:  # A bound on the chance of the age seldom fails, and saves the search.
        chance = table[TOP + 2 + min((bits_of(1 + unscaled * table[TOP + 1]) - bits_of(1)) >> 48, BOUNDS - 1)]
        time = on_ladder(table, chance * uniform(stream)) * law.scale
        if time > age:
            return time
    while count:  # Find the last point of a ladder that is below the age, or the last atom above it.
        half = (count + 1) >> 1
        low += half * (table[low + half] < unscaled if law.kind == LADDER else table[low + half] > age)
        count -= half
    if law.kind == LADDER:
        chance = ladder_chance(low) if low >= 0 else 1
    else:
        chance = table[law.length + max(low, 0)]
    for _ in range(16):
        time = time_at(law, values, chance * uniform(stream)) * law.scale
        if time > age:
            return time
    return -1
