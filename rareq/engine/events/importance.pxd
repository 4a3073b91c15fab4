"""The guide, a guess of the chance to overflow from a state, and the twists and routing that follow it.

A state's score is the logarithm of a sum of pieces, each exponential in the counts. The guide's logarithm, its
height, is a calibrated function of the score.
"""

from libc.math cimport exp, fabs, log

from rareq.engine.stream cimport Stream, uniform
from rareq.engine.events.laws cimport FIXED, GAMMA, MIXTURE, Law, tilt_for
from rareq.engine.events.state cimport Importance, EventModel, Path


cdef inline double calibrated_log_g(const Importance *importance, double raw_log_g) noexcept nogil:
    """Interpolate between the rungs. Below the first the line goes on, and above the last it is flat."""
    if not importance.thresholds:
        return raw_log_g
    cdef double place = min((raw_log_g - importance.origin) / importance.spacing, importance.thresholds - 1)
    cdef Py_ssize_t threshold = <Py_ssize_t>min(max(place, 0), importance.thresholds - 2)
    return importance.threshold_log_g[threshold] + (place - threshold) * (importance.threshold_log_g[threshold + 1] - importance.threshold_log_g[threshold])


cdef inline void weigh_terms(const Importance *importance, Path *path) noexcept nogil:
    """Bring the shares, the score and the height in line with the pieces' scores."""
    cdef double top = path.log_terms[0], total = 0
    cdef Py_ssize_t k
    if importance.terms > 1:
        for k in range(1, importance.terms):
            top = path.log_terms[k] if path.log_terms[k] > top else top
        for k in range(importance.terms):
            path.shares[k] = exp(path.log_terms[k] - top) if path.log_terms[k] > top - 40 else 0
            total += path.shares[k]
        for k in range(importance.terms):
            path.shares[k] /= total
        top += log(total)
    path.marks.raw_log_g, path.marks.log_g = top, calibrated_log_g(importance, top)


cdef inline void shift_terms(const Importance *importance, Path *path, Py_ssize_t origin, Py_ssize_t target) noexcept nogil:
    cdef Py_ssize_t k, terms = importance.terms
    for k in range(terms):
        path.log_terms[k] += importance.thetas[target * terms + k] - importance.thetas[origin * terms + k]
    weigh_terms(importance, path)


cdef inline double rise(
    const EventModel *model, const Importance *importance, const Path *path, Py_ssize_t origin, Py_ssize_t target, bint wary
) noexcept nogil:
    """Return what the height would gain if a customer moved now; if `wary`, no more than the score would."""
    cdef Py_ssize_t k, terms = importance.terms
    cdef double gain = 0
    if target != origin and target < model.size:
        if model.nodes[target].capacity <= path.counts[target] < model.nodes[target].level - 1:
            target = model.size
    if terms == 1:
        gain = importance.thetas[target] - importance.thetas[origin]
    else:
        for k in range(terms):
            gain += path.shares[k] * importance.factors[target * terms + k] * importance.inverse_factors[origin * terms + k]
        gain = log(gain)
    if not importance.thresholds:
        return gain
    cdef double most = fabs(gain) if wary else 300
    return min(max(calibrated_log_g(importance, path.marks.raw_log_g + gain) - path.marks.log_g, -most), most)


cdef inline double tilt_of(const EventModel *model, const Importance *importance, const Path *path, Py_ssize_t source) noexcept nogil:
    """Return the twist whose M(u) makes up for what the guide gains, on average, when the source's clock rings.

    A fixed time has no other law to take, so there the twist only tells the guide about the clock's age.
    """
    cdef Py_ssize_t route, target, size = model.size
    cdef const Law *law = &model.laws[source]
    cdef double total = 0
    if not path.marks.weighted or source == 2 * size or not (importance.tilted or law.kind == FIXED):
        return 0
    # A long-tailed time that is twisted past what theory asks has weights whose tail no run would show.
    cdef bint wary = law.kind == MIXTURE or (law.kind == GAMMA and law.parameters.a < 1)
    if source >= size:
        target = source - size
        if model.joins_shortest:
            for route in range(size):
                target = route if path.counts[route] < path.counts[target] else target
        return tilt_for(law, -rise(model, importance, path, size, target, wary))
    route = model.first_route[source]
    if model.first_route[source + 1] == route + 1:
        return tilt_for(law, -rise(model, importance, path, source, model.targets[route], wary))
    for route in range(route, model.first_route[source + 1]):
        total += model.chances[route] * exp(rise(model, importance, path, source, model.targets[route], wary))
    return tilt_for(law, -log(total))


cdef inline Py_ssize_t draw_route(
    const EventModel *model, const Importance *importance, Path *path, Py_ssize_t node, double *scratch, Stream *stream
) noexcept nogil:
    """Draw where a customer served at `node` goes, favouring the moves that raise the guide."""
    cdef Py_ssize_t route, first = model.first_route[node], count = model.first_route[node + 1] - first
    cdef const double *chances = model.chances + first
    cdef bint tilted = path.marks.weighted and importance.tilted
    cdef double total = 1, share
    if count == 1:
        return model.targets[first]
    if tilted:
        total = 0
        for route in range(count):
            scratch[route] = chances[route] * exp(rise(model, importance, path, node, model.targets[first + route], False))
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
