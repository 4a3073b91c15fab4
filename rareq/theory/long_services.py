"""Where a few long services reach a target about as cheaply as a climb of many small steps does."""

import math
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats
from rareq.model.cycle import Cycle
from rareq.model.distributions import longest_branch
from rareq.theory.climbs import Climbs, Ways
from rareq.theory.filling import Filling

FEW_SERVICES = 5
"""Where it takes more long services to overload a node, the longest two say little."""
UNUSUAL = 3.0
"""Several long services that each cost less than this are an ordinary part of a climb."""
LEEWAY = 1.5, 3.0
"""A cost counts as about as low as another if it is below that times the first figure, plus the second. The two kinds
of cause also work together, so this errs high."""


class LongServices(NamedTuple):
    """The rung of a time is -log2 of the chance to exceed it."""

    times: Floats  # By node, how long a service must last.
    slopes: Floats  # By node, one over the rungs from that time to twice as long.
    rungs: Floats  # By way and node, the rung of that time; inf if such services do not matter.
    costs: Floats  # By way, minus the log chance of a service that is late by itself; inf if there is none.
    is_own: bool  # Such services are the main cause, and make few customers late but their own.


def long_services(filling: Filling, cycle: Cycle, ways: Ways, climbs: Climbs) -> LongServices:
    size, needed, times = filling.model.size, np.floor(filling.servers - filling.offered) + 1, filling.horizons
    leaves_backlog = needed == 1
    if cycle.delay and cycle.delay.waiting_at is None:  # One's own service will do.
        needed, times = np.ones(size), np.full(size, cycle.delay.time)
    (rungs, costs), slopes, has_branch = np.full((2, size), math.inf), np.zeros(size), np.zeros(size, dtype=bool)
    for node, timing in enumerate(filling.services):
        if isinstance(timing, float) or needed[node] > FEW_SERVICES:
            continue
        law, has_branch[node] = filling.service(node), longest_branch(timing)[0] <= 0.1
        near, far = law.rungs(times[node] * np.array([1, 2]))
        if has_branch[node] or (far < 1.6 * near and 2 * times[node] < law.times[-1]):
            rungs[node], slopes[node] = max(near, 1e-3), 1 / max(far - near, 1)
            # Such a service goes on for about a third of that time, during which so many others begin.
            each = max(near * math.log(2) - math.log1p(filling.inflows[node] * times[node] / 3), 0)
            if needed[node] == 1 or has_branch[node] or each > UNUSUAL:
                costs[node] = needed[node] * each + math.lgamma(needed[node] + 1)
    by_way = np.where(filling.upstream(ways.members), costs, math.inf)
    cheapest = np.minimum(by_way.min(axis=1), climbs.costs)[:, None]
    matters = (by_way < LEEWAY[0] * cheapest + LEEWAY[1]) | (has_branch & (by_way < math.inf))
    # Only one's own service is sure to do. A backlog upstream, or beside working servers, may come too slowly.
    is_sure = cycle.delay is not None and cycle.delay.waiting_at is None
    sure = np.where(matters & is_sure, rungs * math.log(2), math.inf).min(axis=1)
    is_own = bool((sure < climbs.costs).all() and not (matters & leaves_backlog).any())
    return LongServices(times, slopes, np.where(matters, rungs, math.inf), sure, is_own)
