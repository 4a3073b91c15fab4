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


cdef struct Tick:
    const Flow *flow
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


cdef inline Tick make_tick(const Clocks *clocks, int64_t *counts, Stream *stream) noexcept nogil:
    """Draw a flow and one of its source's servers, and move a customer if that is busy."""
    cdef uint64_t bits = next_bits(stream)  # The lowest pick the slot, and the highest its side.
    cdef const FlowSlot *slot = clocks.slots + (bits & clocks.last_slot)
    cdef Tick tick
    tick.flow = &slot.flows[<Py_ssize_t>(bits >= slot.threshold)]
    cdef Py_ssize_t source = tick.flow.source, destination = tick.flow.destination
    # Times the golden ratio, the values of `bits` that give this flow are spread evenly again (Weyl's sequence).
    cdef int64_t server = <int64_t>(bits * 0x9E3779B97F4A7C15ULL >> 32) * clocks.rooms[source].servers >> 32
    tick.at_source, tick.at_destination = counts[source], counts[destination]
    tick.is_move = server < tick.at_source
    tick.is_full = tick.at_destination >= clocks.rooms[destination].capacity
    counts[source] = tick.at_source - tick.is_move
    counts[destination] = tick.at_destination + (tick.is_move & ~tick.is_full)
    return tick
