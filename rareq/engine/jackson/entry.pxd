"""Draw the state in which a stationary Jackson network enters the overflow set. `theory/entries.py` derives it."""

from libc.math cimport exp, log
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from rareq.engine.memory cimport address
from rareq.engine.slot cimport Slot, draw_destination
from rareq.engine.stream cimport Stream, next_bits, uniform


cdef enum:
    FEW = 8  # Most nodes hold fewer customers than this, and so many entries of a table fill a line of the cache.


cdef struct ControlRow:  # A row of `ReversalTables.control_variates`, for a target that holds m customers.
    double ruin_probability  # The control variate h(m), which approximates the chance of emptying before the level.
    double fall, rise  # h(m - 1) - h(m) and h(m + 1) - h(m).
    double roulette_count  # The thresholds of the Russian roulette between the level and m.


cdef struct EntryTransition:  # A row of `ReversalTables.transitions`: one move that can enter the set.
    int64_t source, destination, target


cdef struct Span:  # Where a node's entries lie in a flat table.
    int64_t first, length


cdef struct Member:  # A row of `ReversalTables.members`: a node that shares a level with others.
    int64_t node
    Span head  # In `heads`: log f(k) for the counts that are not part of its geometric tail.
    int64_t has_tail


cdef struct Entries:
    const Slot *choices  # The alias table of the entry transitions.
    int64_t transition_count
    const EntryTransition *transitions
    const Span *laws  # For each node: its cumulative law in `cumulative`, if it is drawn by itself.
    const int64_t *node_levels
    const double *cumulative
    const Member *members
    Py_ssize_t member_count
    int64_t shared  # What the members hold together: one short of their level.
    const Slot *last_counts  # The alias table of the last member's count, which is drawn first.
    const double *heads
    const double *log_sums  # (members, shared + 1): Buzen's log G(k, m), the weight of members 0 to k holding m.
    const double *log_tails  # Likewise: see `Convolution.log_tails`.
    Py_ssize_t light_count  # The last so many members are `LightMembers`, and have no rows in those two tables.
    int64_t light_width
    const uint64_t *light_counts  # `packed_aliases`. The width is a power of 2.
    const double *light_log_ratios
    const double *acceptance


cdef inline Entries open_entries(tables) except *:
    cdef Entries entries
    memset(&entries, 0, sizeof(Entries))
    entries.choices, entries.transition_count = <const Slot *>address(tables.choices), len(tables.transitions)
    entries.transitions = <const EntryTransition *>address(tables.transitions)
    entries.laws = <const Span *>address(tables.laws)
    entries.node_levels = <const int64_t *>address(tables.node_levels)
    entries.cumulative = <const double *>address(tables.cumulative)
    entries.member_count = len(tables.members)
    if entries.member_count:
        entries.members = <const Member *>address(tables.members)
        entries.shared = tables.log_sums.shape[1] - 1
        entries.last_counts = <const Slot *>address(tables.last_counts)
        entries.heads = <const double *>address(tables.heads)
        entries.log_sums = <const double *>address(tables.log_sums)
        entries.log_tails = <const double *>address(tables.log_tails)
    if tables.light is not None:
        entries.light_count, entries.light_width = tables.light.chances.shape
        entries.light_counts = <const uint64_t *>address(tables.light_counts)
        entries.light_log_ratios = <const double *>address(tables.light.log_ratios)
        entries.acceptance = <const double *>address(tables.light.acceptance)
    return entries


cdef inline Py_ssize_t first_reaching(const double *values, Py_ssize_t length, double point) noexcept nogil:
    """Return the first place in a rising table whose value is at least `point`, or the last place."""
    cdef Py_ssize_t low = 0, part, _
    while length > 3:  # Three comparisons take no longer than one, as none waits for another.
        part = length >> 2
        low += part * (
            <Py_ssize_t>(values[low + part - 1] < point)
            + <Py_ssize_t>(values[low + 2 * part - 1] < point)
            + <Py_ssize_t>(values[low + 3 * part - 1] < point)
        )
        length -= 3 * part
    for _ in range(length - 1):
        low += values[low] < point
    return low


cdef inline int64_t draw_member(const Entries *entries, Py_ssize_t k, int64_t held, Stream *stream) noexcept nogil:
    """Draw member k's count, given that members 0 to k hold `held`: P(j) = f_k(j) G(k - 1, held - j) / G(k, held)."""
    cdef const Member *member = entries.members + k
    cdef const double *sums = entries.log_sums + k * (entries.shared + 1)
    cdef const double *tails = entries.log_tails + k * (entries.shared + 1)
    cdef int64_t count, longest, extra = 0, head = member.head.length
    cdef double point
    if k == entries.member_count - 1:
        return draw_destination(entries.last_counts, held + 1, stream)
    if head:
        point = uniform(stream)
        for count in range(min(head, held + 1)):
            point -= exp(
                entries.heads[member.head.first + count] + sums[held - count - entries.shared - 1] - sums[held]
            )
            if point < 0:
                return count
        if head > held or not member.has_tail:
            return min(head - 1, held)
    longest = held - head  # The most that it can hold beyond its head.
    point = tails[longest] + log(uniform(stream))
    if longest < FEW or tails[longest - FEW] >= point:
        return held - first_reaching(tails, longest + 1, point)
    for count in range(1, FEW):
        extra += tails[longest - count] >= point
    return head + extra


cdef inline int64_t draw_light_members(const Entries *entries, int64_t *counts, Stream *shared_stream) noexcept nogil:
    """Draw the light members' counts, and return what they leave for the other members."""
    cdef const Member *members = entries.members + entries.member_count - entries.light_count
    cdef Stream stream = shared_stream[0]  # A local copy can stay in registers.
    cdef int64_t count, rest = -1, last = entries.light_width - 1
    cdef const uint64_t *slots
    cdef uint64_t bits, slot
    cdef Py_ssize_t k
    while rest < 0 or uniform(&stream) >= entries.acceptance[rest]:
        rest, slots = entries.shared, entries.light_counts
        for k in range(entries.light_count):
            bits = next_bits(&stream)  # The lowest pick the slot, and the highest its side.
            slot = slots[bits & last]
            slots += last + 1
            count = (bits if bits < slot & ~<uint64_t>last else slot) & last
            if count == last:
                count += <int64_t>(log(uniform(&stream)) / entries.light_log_ratios[k])
            counts[members[k].node] = count
            rest -= count
    shared_stream[0] = stream
    return rest


cdef inline const EntryTransition *draw_entry(
    const Entries *entries, int64_t *counts, Py_ssize_t nodes, Stream *stream
) noexcept nogil:
    """Draw an entry transition, and the counts while its customer has left the source and not yet arrived."""
    cdef const EntryTransition *transition = entries.transitions + draw_destination(
        entries.choices, entries.transition_count, stream
    )
    cdef const double *law
    cdef Py_ssize_t node, k, length
    cdef int64_t held = entries.shared
    if entries.member_count < nodes:
        for node in range(nodes):
            # With the customer who has just left it, the source must still have been below its own level.
            length = min(entries.laws[node].length, entries.node_levels[node] - (node == transition.source))
            law = entries.cumulative + entries.laws[node].first
            counts[node] = first_reaching(law, length, uniform(stream) * law[length - 1]) if length > 0 else 0
    if entries.member_count == 0:
        counts[transition.destination] = entries.node_levels[transition.destination] - 1
        return transition
    if entries.light_count:
        held = draw_light_members(entries, counts, stream)
    for k in range(entries.member_count - entries.light_count - 1, 0, -1):
        counts[entries.members[k].node] = draw_member(entries, k, held, stream)
        held -= counts[entries.members[k].node]
    counts[entries.members[0].node] = held
    return transition
