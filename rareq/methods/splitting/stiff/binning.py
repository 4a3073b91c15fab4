"""The ways to lump a model's states into bins, from the finest to the coarsest."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Ints
from rareq.engine.bins import NO_LEAD, Bins
from rareq.model.cycle import Cycle
from rareq.model.modulated import Model, phases_of
from rareq.model.nodes import label
from rareq.model.rules import ENDLESS, Coordinates
from rareq.theory.stiffness import Stiffness

FEW_BINS, MANY_BINS = 4_000, 20_000
"""A solve takes about 20 ms with the first, and 200 ms with the second, and the chain needs a handful."""
LADDER = [(FEW_BINS, detail) for detail in (-1, 0, 1)] + [(MANY_BINS, 0), (FEW_BINS, 2), (FEW_BINS, 3)]
LADDER += [(MANY_BINS, detail) for detail in (1, 2, 3, 4)]
"""Bins that are single states need no sweeps, so many of those are cheaper than fewer that are coarse."""
SLOW_CAPS = (4, 1)
"""The counts up to which a slow node is part of the configuration. Beyond its cap it is lumped like a fast one, which
makes excursions longer, but still shows when it is the fullest."""


class Scheme(NamedTuple):
    bins: Bins
    most: int  # It is used if it makes no more bins than this.
    overlooked: str | None  # The slow part that it leaves out.


def schemes(
    model: Model, cycle: Cycle, coordinates: Coordinates, stiffness: Stiffness, *, stages: bool
) -> Iterator[Scheme]:
    """Yield the schemes in the order in which to try them. Without `stages`, the bins do not know Erlang stages."""
    layout = _Layout(model, cycle, coordinates, stiffness)
    slow = stiffness.slow_nodes
    for most, detail in LADDER:
        yield Scheme(layout.bins(slow, ENDLESS, detail, stages), most, None)
    for cap in SLOW_CAPS if slow.any() or coordinates.services else ():
        for detail in range(1, 5):
            yield Scheme(layout.bins(slow, cap, detail, False), MANY_BINS, None)
    # At last only the slowest nodes are kept. Each doubles the configurations.
    ranked = np.flatnonzero(slow)[np.argsort(stiffness.service_rates[slow], kind="stable")]
    for kept in (4, 2, 0):
        if kept < len(ranked):
            overlooked = f"the slow services at {label(model.names, ranked[kept])}"
            yield Scheme(layout.bins(np.isin(np.arange(model.size), ranked[:kept]), 1, 4, False), MANY_BINS, overlooked)


class _Layout:
    def __init__(self, model: Model, cycle: Cycle, coordinates: Coordinates, stiffness: Stiffness) -> None:
        self.network, self.cycle, self.coordinates, self.stiffness = phases_of(model)[0], cycle, coordinates, stiffness
        # A count that nothing bounds is followed to twice the level: its customers could then fill the target twice.
        target = cycle.target
        level = int(min(target.total, target.ceilings[target.in_level].max()))
        self.tops = np.maximum(cycle.start + 2 * level, np.nan_to_num(target.node_levels, posinf=0).astype(np.int64))

    def bins(self, slow: Flags, slow_cap: int, detail: int, stages: bool) -> Bins:
        """Return bins that know the configuration, and more of the fast nodes the lower `detail` is.

        At -1 they know every count and stage, and at 0 every count. At 1 they know the level's total, the fullest node
        and its count, and the total of the other nodes; with separate levels, the node nearest to its own and its
        count, and the total of the others. At 2 they lose the fullest node's count, at 3 they have the others in
        octaves, and at 4 not at all.
        """
        size, target = self.network.size, self.cycle.target
        slow_caps = self._slow_caps(slow, slow_cap, stages)
        caps, lead, in_sum, in_rest = slow_caps.copy(), np.full_like(slow_caps, NO_LEAD), 0 * slow_caps, 0 * slow_caps
        is_shared, is_lumped = math.isfinite(target.total), ~slow | (slow_cap < ENDLESS)
        if detail <= 0:
            caps[:size] = self.tops
            caps[size + 1 :] = ENDLESS if detail < 0 and stages else caps[size + 1 :]
            caps[self.coordinates.redundant] = 0  # They would mislead the order of elimination.
        else:
            members = target.in_level & is_lumped
            if is_shared:
                in_sum[:size], in_rest[:size] = members, is_lumped & ~members
                lead[:size] = np.where(members & (members.sum() > 1), -slow_caps[:size], NO_LEAD)
            else:
                levels = np.where(members, target.node_levels, 0)
                lead[:size], in_rest[:size] = np.where(members, levels.max() - levels, NO_LEAD), is_lumped
        return Bins(
            Bins.axes_of(slow_caps, caps, lead, in_sum, in_rest),
            sum_cap=int(self.tops.max()),
            leader_cap=int(self.tops.max()) * (detail < 2 or not is_shared),
            rest_cap=int(self.tops.max()) * (detail < 4),
            rest_in_octaves=detail == 3,
            rest_has_leader=not is_shared,
        )

    def _slow_caps(self, slow: Flags, cap: int, stages: bool) -> Ints:
        """Return the cap of each coordinate in the configuration. The last coordinate is the phase."""
        caps = np.zeros(self.coordinates.width + 1, dtype=np.int64)
        caps[: len(slow)], caps[-1] = slow * np.minimum(self.tops, cap), ENDLESS
        for node, stream in self.coordinates.streams.items():
            is_slow = self.stiffness.slow_streams[node] and (stages or len(stream.stages.entries) > 1)
            caps[stream.first] = ENDLESS * bool(is_slow or self.stiffness.long_gaps[node])
        for node, service in self.coordinates.services.items():
            own, entries = caps[service.first : service.first + len(service.stages.speeds)], service.stages.entries
            if len(entries) > 1 and (slow[node] or self.stiffness.long_services[node]):
                # The servers in the likeliest branch follow from the others and the count.
                own[:] = cap
                own[max(entries, key=entries.__getitem__)] = 0
            elif stages and slow[node]:
                own[1:] = cap
        return caps
