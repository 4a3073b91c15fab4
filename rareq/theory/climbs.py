"""The ways to a target, each as a climb in stages, with an exponential importance function for each stage.

On its way up, a node's count has a theta that may rise with it. A customer upstream counts only as far as it can still
arrive in time: with z = exp(theta), the routing matrix P and the time s that is left,

    dz_k / ds = r_k ((P z)_k - z_k),

where r_k is the rate at which a surplus at node k passes on: its throughput over the variance of its count, both under
the tilt. The value is exact for a Jackson network while the counts keep their tilted laws. Where a node upstream
cannot keep up with the tilt, the way begins with a backlog there, which counts in full throughout.
"""

import math
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats, Ints
from rareq.theory.filling import STEEPEST, Filling, bisected

LEFT = np.array([1, 0.88, 0.76, 0.65, 0.55, 0.46, 0.38, 0.3, 0.23, 0.17, 0.12, 0.08, 0.05, 0.025, 0])
"""The part of the climb that is left where each stage begins. The time left matters most toward the end."""
STARTED = np.linspace(0, 1, 7)[1:]
"""So many more stages share the part of the climb in which ever more servers are busy."""
NEAR_CAP, RUSHED, WORTH_GATHERING = 0.7, 0.9, 2
"""A backlog gathers upstream where a customer counts for this part of the most that it can, or where rushes lower the
way's theta by the second factor. It is given a stage only if it raises log g by the third figure."""
EARLY = 0.8
"""That stage ends at this part of the likeliest backlog, or of the room for it, so that smaller ones are tried too."""
IMPOSSIBLE_THETA = 1.0
"""For a node that theory cannot fill. It only sets a scale, as pilot runs learn the rest."""


class Ways(NamedTuple):
    """For each way, the nodes whose customers add up toward its level, and the one that earns; or -1 for all."""

    members: Flags
    levels: Floats
    nodes: Ints


class Climbs(NamedTuple):
    """By way and stage: log g = offsets + thetas @ x, from the count `edges` of the members on."""

    edges: Floats
    offsets: Floats
    thetas: Floats
    leaders: Ints  # The node that each way mostly fills.
    costs: Floats  # About minus the log probability of each level.
    times: Floats  # About how long each climb takes.

    def steepened(self, extra: Floats, nodes: Flags, levels: Floats) -> "Climbs":
        """Return the climbs with each way's extra theta on its `nodes`."""
        thetas, offsets = self.thetas.copy(), self.offsets.copy()
        thetas[:, :-1] += (extra[:, None] * nodes)[:, None]
        offsets[:, -1] += extra * levels
        return self._replace(offsets=offsets, thetas=thetas, costs=self.costs + extra * levels)

    def flattened(self, costs: Floats) -> "Climbs":
        """Return the climbs with log g scaled down, so that none rises by more than a cheaper way's cost."""
        factors = np.minimum(costs / np.maximum(self.costs, 1e-9), 1)
        offsets, thetas = self.offsets * factors[:, None], self.thetas * factors[:, None, None]
        return self._replace(offsets=offsets, thetas=thetas, costs=self.costs * factors)

    def after_gathering(self, filling: Filling, may_gather: Flags) -> tuple["Climbs", Floats]:
        """Return the climbs with a stage in front in which backlogs gather upstream, and the log g at which it ends.

        If no way needs one, they are left as they are, and that is -inf.
        """
        first, caps = self.thetas[:, 0], filling.caps
        is_full = _backlogged(filling, self.leaders, first, self.costs)
        if not (may_gather := may_gather & is_full.any(axis=1)).any():
            return self, np.full(len(first), -math.inf)
        excess = [(filling.visits[:, nodes] * np.expm1(caps[nodes])).max(axis=1, initial=0) for nodes in is_full]
        climbs = self._replace(
            edges=np.hstack([self.edges[:, :1], self.edges]),
            offsets=np.hstack([self.offsets[:, :1], self.offsets]),
            thetas=np.hstack([np.minimum(first, np.log1p(excess))[:, None], self.thetas]),
        )
        most = is_full @ (caps * filling.room)
        ends = EARLY * np.minimum(filling.gathered[self.leaders] * self.costs, EARLY * most) - 1
        return climbs, np.where(may_gather, ends, -math.inf)


def climbs_of(filling: Filling, ways: Ways, most_stages: float) -> Climbs:
    """Return the climbs, in no more than about so many stages. In the last, past the level, g is flat."""
    members, levels = ways.members, ways.levels[:, None]
    typical, saturated = (members @ filling.holding(work) for work in (filling.offered, filling.busy))
    typical, saturated = typical[:, None], np.minimum(saturated, members @ filling.servers)[:, None]
    edges = np.hstack([levels - np.maximum(levels - typical, 0) * LEFT, typical + (saturated - typical) * STARTED])
    edges = np.sort(np.minimum(np.floor(edges), levels), axis=1)
    later = edges[:, 1:][:, np.diff(edges, axis=1).any(axis=0)]
    later = later[:, ::-1][:, :: math.ceil((later.shape[1] + 1) / most_stages)][:, ::-1]
    edges = np.hstack([edges[:, :1], later, levels + 1])
    middles, widths = (edges[:, 1:] + edges[:, :-1]) / 2, np.diff(edges, axis=1)
    leaders, sizes = members.argmax(axis=1), members.sum(axis=1, keepdims=True)
    # Below the level's own theta, the slope goes as the logarithm of the work that is done over what is offered.
    offered, busy = (members @ work[:, None] for work in (filling.offered, filling.busy))
    working = np.where(sizes > 1, middles, filling.working(middles, leaders[:, None]))
    shares = np.clip(np.log(np.maximum(working / offered, 1)) / np.log(np.maximum(busy / offered, 1 + 1e-9)), 0, 1)
    shares = np.where(busy <= 1, 1, shares)
    slopes = np.where(_is_possible(filling)[leaders], filling.own[leaders], IMPOSSIBLE_THETA)[:, None] * shares
    least, centres = slopes[..., None] * members[:, None], middles[..., None] * (members / sizes)[:, None]
    least = np.maximum(least, slopes[..., None] * filling.holdups.downstream(filling.own)[leaders, None])
    for way in np.flatnonzero((sizes[:, 0] > 1) & (not filling.is_pooled)):
        slopes[way], least[way], centres[way], leaders[way] = _shared(
            filling, members[way], middles[way], levels[way, 0]
        )
    durations = widths / filling.speeds[leaders, None] / np.maximum(shares, 0.1)
    thetas = _carried_upstream(filling, members, least, durations)
    rises = (slopes * widths).cumsum(axis=1)
    if (is_full := _backlogged(filling, leaders, thetas[:, 0], rises[:, -1]) & ~members).any():
        thetas = _carried_upstream(filling, members, np.maximum(least, (is_full * filling.caps)[:, None]), durations)
    centres = np.where(members[:, None], centres, filling.counts(thetas / 2))
    offsets = rises - slopes * widths / 2 - (thetas * centres).sum(axis=-1)
    return Climbs(
        edges,
        np.hstack([offsets, rises[:, -1:]]),
        np.pad(thetas, ((0, 0), (0, 1), (0, 0))),
        leaders,
        np.where(_is_possible(filling)[leaders], rises[:, -1], rises[:, -1] + 100),
        durations.sum(axis=1),
    )


def _backlogged(filling: Filling, leaders: Ints, thetas: Floats, costs: Floats) -> Flags:
    """Mark, for each way, the nodes upstream at which a backlog gathers first, by the thetas of its first stage."""
    own, caps = filling.own[leaders, None], filling.caps
    timeless = np.log1p(np.expm1(own) * filling.visits.T[leaders])
    thetas = np.where(own < RUSHED * filling.unrushed[leaders, None], timeless, thetas)
    is_full = (thetas > NEAR_CAP * caps) & (caps > 0) & (caps < own)
    return is_full & (filling.gathered[leaders] * costs > WORTH_GATHERING)[:, None] if is_full.any() else is_full


def _is_possible(filling: Filling) -> Flags:
    return filling.own < 0.99 * STEEPEST


def _shared(filling: Filling, members: Flags, totals: Floats, level: float) -> tuple[Floats, Floats, Floats, int]:
    """Return the slopes of a shared level, and the members' least thetas, their counts, and the leader.

    At the level the counts are about their means under the tilt that gives that total. They rise to those together,
    each with the theta that has its count as the mean. One whose variance is small beside the leader's needs less.
    """
    saddle = bisected(lambda thetas: filling.counts(thetas[:, None]) @ members > level, 1)
    typical = filling.counts(np.zeros(1)) * members
    rises, variances = np.maximum(filling.counts(saddle) * members - typical, 1e-9), filling.variances(saddle) * members
    counts = typical + (totals[:, None] - typical.sum()) * rises / rises.sum()
    thetas = bisected(lambda tried: (filling.counts(tried.reshape(counts.shape)) > counts).ravel(), counts.size)
    # A geometric law's own theta is that of its mean n, plus log(1 + 1 / n).
    thetas = thetas.reshape(counts.shape) + variances / variances.sum() * np.log1p(1 / np.maximum(counts, 0.5))
    thetas = np.minimum(np.where(thetas < 0.99 * STEEPEST, thetas, IMPOSSIBLE_THETA), filling.caps) * members
    is_full = filling.caps < saddle
    thetas[:, is_full] = (filling.caps * members)[is_full]
    parts = np.where(is_full, 1, np.minimum(2 * np.sqrt(variances / variances.max()), 1))
    return thetas @ rises / rises.sum(), thetas * parts, counts, int(variances.argmax())


def _carried_upstream(filling: Filling, members: Flags, least: Floats, durations: Floats) -> Floats:
    """Integrate back from the level by implicit steps, and return the thetas in the middle of each stage.

    A member counts at once, and has at least its `least` theta.
    """
    routing, thetas = filling.traffic.routing, np.zeros(least.shape)
    excess, most = np.zeros(members.shape), np.expm1(filling.caps)  # z - 1
    for stage in reversed(range(least.shape[1])):
        floor = np.expm1(least[:, stage])
        highest = np.where(members.sum(axis=1, keepdims=True) == members, floor, np.maximum(most, floor))
        for half in range(2):
            filling.check()
            before, now = excess, np.log1p(excess)
            rates = filling.mean_counts(now)[0] * filling.traffic.services / filling.variances(now)
            kept = ~members / (1 + np.minimum(rates, 1e100) * durations[:, stage, None] / 2)
            excess = np.where(members, floor, before)
            for node in filling.downstream_first.tolist():
                pulled = kept[:, node] * before[:, node] + (1 - kept[:, node]) * (excess @ routing[node])
                excess[:, node] = np.minimum(np.maximum(pulled, floor[:, node]), highest[:, node])
            if not half:
                thetas[:, stage] = np.log1p(excess)
    return thetas
