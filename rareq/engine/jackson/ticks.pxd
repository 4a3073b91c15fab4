"""One path of a uniformized Jackson network, at a constant cost per tick.

Every server has a clock, and a tick of an idle one moves nobody. So which clock ticks does not depend on the counts,
and the processor can work on several ticks at once.
"""

from libc.stdint cimport int32_t, int64_t, uint64_t

from rareq.engine.memory cimport address
from rareq.engine.stream cimport Stream, next_bits


cdef struct Flow:
    int32_t source, destination


cdef struct FlowSlot:  # A row of `Clocks.slots`.
    uint64_t threshold
    Flow flows[2]  # Below the threshold, and from it on.


cdef struct Room:  # A row of `Clocks.rooms`.
    int64_t servers, capacity


cdef struct Clocks:
    const FlowSlot *slots  # NULL if the network is not uniformized.
    uint64_t last_slot  # All ones in binary.
    const Room *rooms
    double interval  # The mean time between two ticks.


cdef struct Clock:
    Flow flow
    int64_t server  # One of its source's, counted from 0.


cdef struct Tick:
    Py_ssize_t source, destination
    int64_t at_source, at_destination  # The counts before it.
    int64_t is_move, is_full  # Whether the server was busy, and whether the destination had no place.


cdef inline Clocks open_clocks(clocks) except *:
    if clocks is None:
        return Clocks(NULL, 0, NULL, 0)
    return Clocks(
        <const FlowSlot *>address(clocks.slots),
        len(clocks.slots) - 1,
        <const Room *>address(clocks.rooms),
        1 / clocks.rate,
    )


cdef inline void draw_clock(const Clocks *clocks, Clock *clock, Stream *stream) noexcept nogil:
    cdef uint64_t bits = next_bits(stream)  # The lowest pick the slot, and the highest its side.
    cdef const FlowSlot *slot = clocks.slots + (bits & clocks.last_slot)
    cdef const Flow *flow = &slot.flows[<Py_ssize_t>(bits >= slot.threshold)]
    # Times the golden ratio, the values of `bits` that give this flow are spread evenly again (Weyl's sequence).
    clock.server = <int64_t>(bits * 0x9E3779B97F4A7C15ULL >> 32) * clocks.rooms[flow.source].servers >> 32
    clock.flow = flow[0]


cdef inline Tick make_tick(const Clocks *clocks, const Clock *clock, int64_t *counts, bint may_fill) noexcept nogil:
    """Move a customer along the clock's flow if its server is busy. `may_fill` should be a constant."""
    cdef Py_ssize_t source = clock.flow.source, destination = clock.flow.destination
    cdef Tick tick
    tick.source, tick.destination = source, destination
    tick.at_source, tick.at_destination = counts[source], counts[destination]
    tick.is_move = clock.server < tick.at_source
    tick.is_full = may_fill and tick.at_destination >= clocks.rooms[destination].capacity
    counts[source] = tick.at_source - tick.is_move
    counts[destination] = tick.at_destination + (tick.is_move & ~tick.is_full)
    return tick
