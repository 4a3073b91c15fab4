"""The importance function g, and the tilts and routing that follow it.

The raw log g(x) is log sum_k exp(offset_k + theta_k . x). Pilot runs calibrate it: log g is a piecewise linear function
of the raw one, with its corners at the thresholds. For a stiff model, log g is instead a table over bins of states.
"""

from libc.math cimport exp, fabs, log

from rareq.engine.bins cimport bin_code, slot_of
from rareq.engine.stream cimport Stream, uniform
from rareq.engine.events.laws cimport EXPONENTIAL, FIXED, GAMMA, MIXTURE, Law, tilt_for
from rareq.engine.events.state cimport Branch, EventModel, Importance, Path


cdef inline double calibrated_log_g(const Importance *importance, double raw_log_g) noexcept nogil:
    """Interpolate between the thresholds. Below the first the line goes on, and above the last it is flat."""
    if not importance.thresholds:
        return raw_log_g
    cdef double place = min((raw_log_g - importance.origin) / importance.spacing, importance.thresholds - 1)
    cdef Py_ssize_t threshold = <Py_ssize_t>min(max(place, 0), importance.thresholds - 2)
    cdef const double *log_g = importance.threshold_log_g + threshold
    return log_g[0] + (place - threshold) * (log_g[1] - log_g[0])


cdef inline double lumped_log_g(const Importance *importance, const Path *path, double otherwise) noexcept nogil:
    cdef Py_ssize_t number = slot_of(
        importance.lumped.slots, importance.lumped.mask, bin_code(&importance.lumped.binning, path.counts)
    ).number
    return importance.lumped.log_g[number] if 0 <= number < importance.lumped.bins else otherwise


cdef inline void mark_branch(
    const EventModel *model, const Importance *importance, const Path *path, Py_ssize_t law, int sign
) noexcept nogil:
    """Add a clock to the coordinate of its branch, if it has one, or with the sign -1 take it out."""
    cdef const Branch *branch
    if law > 2 * model.size:
        branch = importance.lumped.branches + (law - 2 * model.size - 1)
        path.counts[branch.coordinate] += sign * branch.amount


cdef inline double lumped_rise(
    const EventModel *model, const Importance *importance, const Path *path, Py_ssize_t origin, Py_ssize_t target
) noexcept nogil:
    cdef bint leaves = origin < model.size, joins = target < model.size
    cdef double after
    path.counts[origin] -= leaves
    path.counts[target] += joins
    after = lumped_log_g(importance, path, path.marks.log_g)
    if joins and model.nodes[target].in_level and (
        path.counts[target] >= model.nodes[target].level
        or path.marks.in_level + 1 - (model.nodes[origin].in_level if leaves else 0.0) >= model.total
    ):
        after = importance.lumped.log_g_in_target
    elif leaves and path.marks.until_empty == model.nodes[origin].until_empty == 1 and not (
        joins and model.nodes[target].until_empty
    ):
        after = path.marks.log_g - 20  # The attempt fails, and g would be 0.
    path.counts[origin] += leaves
    path.counts[target] -= joins
    return after - path.marks.log_g


cdef inline void weigh_terms(const Importance *importance, Path *path) noexcept nogil:
    """Bring the shares and log g in line with the terms. One below exp(-40) of the largest cannot show in the sum."""
    cdef double top = path.log_terms[0], total = 0
    cdef Py_ssize_t k
    if importance.is_lumped:
        top = lumped_log_g(importance, path, path.marks.log_g)
    elif importance.terms > 1:
        for k in range(1, importance.terms):
            top = path.log_terms[k] if path.log_terms[k] > top else top
        for k in range(importance.terms):
            path.shares[k] = exp(path.log_terms[k] - top) if path.log_terms[k] > top - 40 else 0
            total += path.shares[k]
        for k in range(importance.terms):
            path.shares[k] /= total
        top += log(total)
    path.marks.raw_log_g, path.marks.log_g = top, calibrated_log_g(importance, top)


cdef inline void shift_terms(
    const Importance *importance, Path *path, Py_ssize_t origin, Py_ssize_t target
) noexcept nogil:
    cdef Py_ssize_t k, terms = importance.terms
    for k in range(terms):
        path.log_terms[k] += importance.thetas[target * terms + k] - importance.thetas[origin * terms + k]
    weigh_terms(importance, path)


cdef inline double rise(
    const EventModel *model, const Importance *importance, const Path *path, Py_ssize_t origin, Py_ssize_t target,
    bint wary,
) noexcept nogil:
    """Return log(g(after) / g(before)) if a customer moved now; if `wary`, no more than the raw g would give."""
    cdef Py_ssize_t k, terms = importance.terms
    cdef double factor, change = 0
    if target != origin and target < model.size:
        if model.nodes[target].capacity <= path.counts[target] < model.nodes[target].level - 1:
            target = model.size
    if importance.is_lumped:
        return lumped_rise(model, importance, path, origin, target)
    if terms == 1:
        change = importance.thetas[target] - importance.thetas[origin]
    else:
        for k in range(terms):
            factor = importance.factors[target * terms + k] * importance.inverse_factors[origin * terms + k]
            change += path.shares[k] * factor
        change = log(change)
    if not importance.thresholds:
        return change
    cdef double most = fabs(change) if wary else 300
    return min(max(calibrated_log_g(importance, path.marks.raw_log_g + change) - path.marks.log_g, -most), most)


cdef inline double mean_rise(
    const EventModel *model, const Importance *importance, const Path *path, Py_ssize_t source, bint wary
) noexcept nogil:
    """Return log E[g(after) / g(before)], over the moves that a source's clock can make."""
    cdef Py_ssize_t route, target, size = model.size
    cdef double total = 0
    if source >= size:
        target = source - size
        if model.joins_shortest:
            for route in range(size):
                target = route if path.counts[route] < path.counts[target] else target
        return rise(model, importance, path, size, target, wary)
    route = model.first_route[source]
    if model.first_route[source + 1] == route + 1:
        return rise(model, importance, path, source, model.targets[route], wary)
    for route in range(route, model.first_route[source + 1]):
        total += model.chances[route] * exp(rise(model, importance, path, source, model.targets[route], wary))
    return log(total)


cdef inline double tilt_of(
    const EventModel *model, const Importance *importance, const Path *path, Py_ssize_t source, Py_ssize_t number
) noexcept nogil:
    """Return the tilt u with M(u) E[g(after) / g(before)] = 1, for a clock of this source and the law with this number.

    A fixed time has no other law to take, so there the tilt only puts the clock's age into the weight window.
    """
    cdef const Law *law = &model.laws[number]
    cdef double change
    if not path.marks.weighted or source == 2 * model.size or not (importance.tilted or law.kind == FIXED):
        return 0
    # A long-tailed time that is tilted past what theory asks has weights whose tail no run would show.
    cdef bint wary = law.kind == MIXTURE or (law.kind == GAMMA and law.parameters.a < 1)
    if not importance.is_lumped:
        return tilt_for(law, -mean_rise(model, importance, path, source, wary))
    mark_branch(model, importance, path, number, -1)
    change = mean_rise(model, importance, path, source, wary)
    mark_branch(model, importance, path, number, 1)
    if law.kind != EXPONENTIAL:
        change = min(max(change, -importance.lumped.most_rises[source]), importance.lumped.most_rises[source])
    return tilt_for(law, -change)


cdef inline Py_ssize_t draw_branch(
    const EventModel *model, const Importance *importance, Path *path, Py_ssize_t source, Stream *stream
) noexcept nogil:
    """Draw the branch of a time in proportion to its probability times g(after), and return the number of its law."""
    cdef const Law *law = &model.laws[source]
    cdef Py_ssize_t k, chosen = 0, first = 2 * model.size + 1 + importance.lumped.first_branch[source]
    cdef double log_g, share, total = 0, best = 0
    for k in range(law.count):
        mark_branch(model, importance, path, first + k, 1)
        log_g = lumped_log_g(importance, path, path.marks.log_g)
        mark_branch(model, importance, path, first + k, -1)
        share = law.parameters[k].a * exp(min(max(log_g - path.marks.log_g, -300), 300))
        total += share
        if uniform(stream) * total < share:
            chosen, best = k, share
    path.marks.log_weight += log(law.parameters[chosen].a * total / best)
    mark_branch(model, importance, path, first + chosen, 1)
    path.marks.log_g = lumped_log_g(importance, path, path.marks.log_g)
    return first + chosen


cdef inline Py_ssize_t draw_route(
    const EventModel *model, const Importance *importance, Path *path, Py_ssize_t node, double *scratch, Stream *stream
) noexcept nogil:
    """Draw where a customer served at `node` goes, in proportion to its probability times g(after)."""
    cdef Py_ssize_t route, first = model.first_route[node], count = model.first_route[node + 1] - first
    cdef const double *chances = model.chances + first
    cdef bint tilted = path.marks.weighted and importance.tilted
    cdef double total = 1, share
    if count == 1:
        return model.targets[first]
    if tilted:
        total = 0
        for route in range(count):
            share = exp(rise(model, importance, path, node, model.targets[first + route], False))
            scratch[route] = chances[route] * share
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
