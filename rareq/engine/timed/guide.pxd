"""The guide, a guess of the chance to overflow from a state, and the twists and routing that follow it.

A state's score is the logarithm of a sum of pieces, each exponential in the counts. The guide's logarithm, its
height, is a calibrated function of the score.
"""

from libc.math cimport exp, fabs, log

from rareq.engine.stream cimport Stream, uniform
from rareq.engine.timed.laws cimport FIXED, GAMMA, MIXTURE, Law, twist_for
from rareq.engine.timed.state cimport Guide, Model, Path


cdef inline double height_at(const Guide *guide, double score) noexcept nogil:
    """Interpolate between the rungs. Below the first the line goes on, and above the last it is flat."""
    if not guide.rungs:
        return score
    cdef double place = min((score - guide.origin) / guide.spacing, guide.rungs - 1)
    cdef Py_ssize_t rung = <Py_ssize_t>min(max(place, 0), guide.rungs - 2)
    return guide.heights[rung] + (place - rung) * (guide.heights[rung + 1] - guide.heights[rung])


cdef inline void weigh_pieces(const Guide *guide, Path *path) noexcept nogil:
    """Bring the shares, the score and the height in line with the pieces' scores."""
    cdef double top = path.scores[0], total = 0
    cdef Py_ssize_t k
    if guide.pieces > 1:
        for k in range(1, guide.pieces):
            top = path.scores[k] if path.scores[k] > top else top
        for k in range(guide.pieces):
            path.shares[k] = exp(path.scores[k] - top) if path.scores[k] > top - 40 else 0
            total += path.shares[k]
        for k in range(guide.pieces):
            path.shares[k] /= total
        top += log(total)
    path.marks.score, path.marks.height = top, height_at(guide, top)


cdef inline void shift_pieces(const Guide *guide, Path *path, Py_ssize_t origin, Py_ssize_t target) noexcept nogil:
    cdef Py_ssize_t k, pieces = guide.pieces
    for k in range(pieces):
        path.scores[k] += guide.slopes[target * pieces + k] - guide.slopes[origin * pieces + k]
    weigh_pieces(guide, path)


cdef inline double rise(
    const Model *model, const Guide *guide, const Path *path, Py_ssize_t origin, Py_ssize_t target, bint wary
) noexcept nogil:
    """Return what the height would gain if a customer moved now; if `wary`, no more than the score would."""
    cdef Py_ssize_t k, pieces = guide.pieces
    cdef double gain = 0
    if target != origin and target < model.size:
        if model.nodes[target].room <= path.counts[target] < model.nodes[target].limit - 1:
            target = model.size
    if pieces == 1:
        gain = guide.slopes[target] - guide.slopes[origin]
    else:
        for k in range(pieces):
            gain += path.shares[k] * guide.gains[target * pieces + k] * guide.losses[origin * pieces + k]
        gain = log(gain)
    if not guide.rungs:
        return gain
    cdef double most = fabs(gain) if wary else 300
    return min(max(height_at(guide, path.marks.score + gain) - path.marks.height, -most), most)


cdef inline double twist_of(const Model *model, const Guide *guide, const Path *path, Py_ssize_t source) noexcept nogil:
    """Return the twist whose M(u) makes up for what the guide gains, on average, when the source's clock rings.

    A fixed time has no other law to take, so there the twist only tells the guide about the clock's age.
    """
    cdef Py_ssize_t route, target, size = model.size
    cdef const Law *law = &model.laws[source]
    cdef double total = 0
    if not path.marks.guided or source == 2 * size or not (guide.twists or law.kind == FIXED):
        return 0
    # A long-tailed time that is twisted past what theory asks has weights whose tail no run would show.
    cdef bint wary = law.kind == MIXTURE or (law.kind == GAMMA and law.terms.a < 1)
    if source >= size:
        target = source - size
        if model.joins_shortest:
            for route in range(size):
                target = route if path.counts[route] < path.counts[target] else target
        return twist_for(law, -rise(model, guide, path, size, target, wary))
    route = model.first_route[source]
    if model.first_route[source + 1] == route + 1:
        return twist_for(law, -rise(model, guide, path, source, model.targets[route], wary))
    for route in range(route, model.first_route[source + 1]):
        total += model.chances[route] * exp(rise(model, guide, path, source, model.targets[route], wary))
    return twist_for(law, -log(total))


cdef inline Py_ssize_t draw_route(
    const Model *model, const Guide *guide, Path *path, Py_ssize_t node, double *scratch, Stream *stream
) noexcept nogil:
    """Draw where a customer served at `node` goes, favouring the moves that raise the guide."""
    cdef Py_ssize_t route, first = model.first_route[node], count = model.first_route[node + 1] - first
    cdef const double *chances = model.chances + first
    cdef bint tilted = path.marks.guided and guide.twists
    cdef double total = 1, share
    if count == 1:
        return model.targets[first]
    if tilted:
        total = 0
        for route in range(count):
            scratch[route] = chances[route] * exp(rise(model, guide, path, node, model.targets[first + route], False))
            total += scratch[route]
    share, route = uniform(stream) * total, 0
    while route < count - 1:
        share -= scratch[route] if tilted else chances[route]
        if share < 0:
            break
        route += 1
    if tilted:
        path.marks.log_weight += log(chances[route] * total / scratch[route])
    return model.targets[first + route]
