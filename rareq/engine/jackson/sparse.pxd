"""One path of a Jackson network of any size, at a cost per move that grows with the logarithm of its size.

The node that finishes a service is drawn from a tree of partial sums of the rates, and the customer's destination
from that node's alias table. The outside is one more node, whose single server is always busy.
"""

from libc.stdint cimport int64_t

from rareq.engine.memory cimport address
from rareq.engine.slot cimport Slot, draw_destination
from rareq.engine.stream cimport Stream, uniform


cdef struct Station:  # A row of `Routes.stations`.
    double rate  # Of one server.
    int64_t servers
    int64_t capacity
    int64_t first, degree  # Its slots in the alias table.


cdef struct Routes:
    const Station *stations
    const Slot *slots
    Py_ssize_t outside  # The outside's index, which is the number of nodes.
    Py_ssize_t depth  # Of the tree, in which cell k has the children 4k + 1 to 4k + 4.
    Py_ssize_t first_leaf


cdef struct Shares:  # Two multiples of a node's rate that the tree sums along with it.
    double first, second


cdef struct Cell:
    double rate
    double unused  # Pads the cell so that each half is one vector.
    Shares shares


cdef struct Path:
    const Routes *routes
    const Shares *shares  # For each node and the outside.
    int64_t *counts  # Likewise.
    Cell *tree  # Cell 0 holds the sums over the whole network.


cdef struct Hop:
    Py_ssize_t source, destination


cdef inline Routes open_routes(routes) except *:
    cdef Routes result
    result.stations = <const Station *>address(routes.stations)
    result.slots = <const Slot *>address(routes.slots)
    result.outside = len(routes.stations) - 1
    result.depth = routes.depth
    result.first_leaf = (4 ** routes.depth - 1) // 3
    return result


cdef inline void set_leaf(Path *path, Py_ssize_t node) noexcept nogil:
    cdef const Station *station = path.routes.stations + node
    cdef Cell *leaf = path.tree + path.routes.first_leaf + node
    cdef double rate = station.rate * <double>min(path.counts[node], station.servers)
    leaf.rate = rate
    leaf.shares.first = rate * path.shares[node].first
    leaf.shares.second = rate * path.shares[node].second


cdef inline void add_up(Cell *tree, Py_ssize_t parent) noexcept nogil:
    """Sum a cell's children afresh. Adjusting it by differences would lose a slow rate beside a fast one."""
    cdef const Cell *c = tree + 4 * parent + 1
    tree[parent].rate = c[0].rate + c[1].rate + c[2].rate + c[3].rate
    tree[parent].shares.first = c[0].shares.first + c[1].shares.first + c[2].shares.first + c[3].shares.first
    tree[parent].shares.second = c[0].shares.second + c[1].shares.second + c[2].shares.second + c[3].shares.second


cdef inline void fill_outside(Path *path) noexcept nogil:
    path.counts[path.routes.outside] = <int64_t>1 << 61  # Halfway to its capacity, so it never empties or fills.


cdef inline void begin(Path *path) noexcept nogil:
    """Build the tree from the nodes' counts."""
    cdef Py_ssize_t k, last = path.routes.first_leaf + path.routes.outside
    fill_outside(path)
    for k in range(path.routes.outside + 1):
        set_leaf(path, k)
    for k in range((last - 1) >> 2, -1, -1):
        add_up(path.tree, k)


cdef inline Hop draw_hop(const Path *path, Stream *stream) noexcept nogil:
    """Draw the next move. The total rate must be positive."""
    cdef double edges[4]
    cdef double point = uniform(stream) * path.tree[0].rate
    cdef const Cell *c
    cdef Py_ssize_t cell = 0, child, _
    cdef Hop hop
    edges[0] = 0
    for _ in range(path.routes.depth):
        # Rounding must not carry the point past the last child that has a rate. 2.3e-16 is just over an ulp of 1.
        point = min(point, path.tree[cell].rate * (1 - 2.3e-16))
        c = path.tree + 4 * cell + 1
        edges[1] = c[0].rate
        edges[2] = edges[1] + c[1].rate
        edges[3] = edges[2] + c[2].rate
        child = <Py_ssize_t>(point >= edges[1]) + <Py_ssize_t>(point >= edges[2]) + <Py_ssize_t>(point >= edges[3])
        point -= edges[child]
        cell = 4 * cell + 1 + child
    hop.source = cell - path.routes.first_leaf
    hop.destination = draw_destination(
        path.routes.slots + path.routes.stations[hop.source].first, path.routes.stations[hop.source].degree, stream
    )
    return hop


cdef inline bint make_hop(Path *path, Hop hop) noexcept nogil:
    """Move a customer. Return False if it found its destination full and was lost."""
    cdef Py_ssize_t one = path.routes.first_leaf + hop.source, other = path.routes.first_leaf + hop.destination, _
    cdef bint admitted = path.counts[hop.destination] < path.routes.stations[hop.destination].capacity
    path.counts[hop.source] -= 1
    path.counts[hop.destination] += admitted
    set_leaf(path, hop.source)
    set_leaf(path, hop.destination)
    for _ in range(path.routes.depth - 1):
        one, other = (one - 1) >> 2, (other - 1) >> 2
        add_up(path.tree, one)
        add_up(path.tree, other)
    add_up(path.tree, 0)
    return admitted
