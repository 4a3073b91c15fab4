"""The finite set of states on which a question is solved, and how large it is."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Flags, Floats, Ints
from rareq.clock import Clock
from rareq.model.blocked import order_count
from rareq.model.commands import NONE, Cause
from rareq.model.customers import dispersions, leaving_rates, most_in_all
from rareq.model.cycle import Cycle
from rareq.model.graph import reachable
from rareq.model.modulated import Model, joins_shortest, phases_of, switching_of
from rareq.model.network import loads_of
from rareq.model.rules import Coordinates
from rareq.model.stages import branch_count, stage_count
from rareq.model.structure import largest_batches, links, phase_law, upstream_of
from rareq.reference._explore import explore
from rareq.reference.chain import Chain
from rareq.reference.cost import MAX_STATES, Budget, Size

HIT, FAIL = 0, 1
"""The first two tallies. Those of customers who are turned away follow."""


@dataclass(frozen=True, eq=False)
class Search:
    """The chain on the states that were found, and each one's rate into the tallies."""

    states: NDArray[np.int32]
    chain: Chain
    tallies: Floats


class Space:
    """The states that a cycle of a model can pass through.

    A bound is the count at which a node turns customers away: its capacity, or a truncation below that. The nodes that
    can affect neither the target nor the `until_empty` nodes get a bound of 0, unless `whole` is set.
    """

    def __init__(self, model: Model, cycle: Cycle, *, whole: bool = False) -> None:
        self.model, self.cycle, self.leaving_rates, target = model, cycle, leaving_rates(model), cycle.target
        entries, edges = links(model, cycle.phase)
        self.feeding = upstream_of(model, cycle.phase, target.in_level)
        matters = self.feeding | upstream_of(model, cycle.phase, cycle.until_empty) | whole
        self.start = cycle.start * matters
        self.capacity = np.where(matters, cycle.binding_capacity if cycle.stops_at_target else cycle.capacity, 0)
        # The states of the target are followed only where time in it, or giving up there, is rewarded. Its nodes are
        # then truncated above their levels, and otherwise not at all.
        is_followed = bool(cycle.rewards.per_time_in_target) | (cycle.abandoned & ~cycle.lossy)
        beyond, self.batches = np.where(is_followed, target.ceilings, math.inf), largest_batches(model)
        self.floors = np.where(target.in_level, beyond, self.start)
        self.total = target.total if cycle.stops_at_target else math.inf
        stranded = self.start.sum() * reachable(edges, self.start > 0)
        supply = np.where(reachable(edges, entries), most_in_all(model), stranded)
        # The most that each node can hold.
        self.tops = np.minimum(
            np.minimum(self.capacity, supply), target.ceilings - 1 if cycle.stops_at_target else math.inf
        )
        if joins_shortest(model):  # A node grows only while no other is shorter.
            fewest = min(self.tops.min(), (self.total - 1) / target.in_level.sum())
            self.tops = np.minimum(self.tops, np.maximum(np.floor(fewest) + self.batches, self.start))
        self.moves = int(entries.sum() + (edges.sum(axis=1) + 1)[self.tops > 0].sum())  # Out of one state, at most.

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.model)

    @cached_property
    def loads(self) -> Floats:
        """Each node's load, with the phases weighted by the time spent in them."""
        networks, law = phases_of(self.model), phase_law(self.model, self.cycle.phase)
        throughputs = sum(law[k] * networks[k].throughputs for k in np.flatnonzero(law))
        return loads_of(
            np.asarray(throughputs), law @ [network.service_rates for network in networks], self.model.servers
        )

    @cached_property
    def decays(self) -> Floats:
        """About the decay rate, per customer, of each node's probability of reaching a count."""
        decays = np.maximum(np.abs(np.log(np.clip(self.loads, 1e-9, 1e9))), 1e-9)
        for node in np.flatnonzero(self.leaving_rates).tolist():
            # Those who wait are about normal at most. Their mean is this variance times the share not served.
            load, inflow = self.loads[node], max(network.throughputs[node] for network in phases_of(self.model))
            variance = inflow / self.leaving_rates[node]
            reach = self.model.servers[node] + variance * (1 - 1 / max(load, 1)) + 7 * math.sqrt(variance)
            decays[node] = max(25 / reach, decays[node] * (load < 1))
        # In heavy traffic, batches B stretch a tail by (1 + E B^2 / E B) / 2.
        return decays * 2 / (1 + dispersions(self.model).max())

    @property
    def depth(self) -> float:
        """How many customers a node of the target can be asked to take in."""
        target = self.cycle.target
        return float(min(np.minimum(self.tops, target.ceilings)[target.in_level].max(), MAX_STATES) + 1)

    @property
    def deep_margins(self) -> Floats:
        """The margins at which each node that feeds the target could hold a batch, or as many as the target must."""
        return np.maximum(self.depth - (self.floors - self.start), self.batches.max() - 1) * self.feeding

    def bounds(self, margins: Floats | float) -> Floats:
        """Return the bounds when each node is truncated `margins` above its floor."""
        truncations = self.floors + margins
        return np.where(truncations < self.tops, truncations, self.capacity)

    def truncated(self, bounds: Floats) -> Ints:
        """Return the nodes whose bound is a truncation, not their capacity."""
        return np.flatnonzero(bounds < self.capacity)

    def size(self, bounds: Floats) -> Size:
        """Bound the chain's size from above, without listing any state."""
        network, cycle = phases_of(self.model)[0], self.cycle
        tops = np.minimum(np.minimum(self.tops, bounds), MAX_STATES)
        streams = [stage_count(timing) or 1 for timing in network.arrivals]
        stages = [stage_count(timing) or 1 for timing in network.services]
        spreads = np.array([_spreads(k, min(c, top)) for k, c, top in zip(stages, network.servers, tops, strict=True)])
        orders, cascades = self._blocked(bounds, tops)
        phases = len(switching_of(self.model))
        ways = min(
            _ways(cycle.target.in_level, self.total, tops, spreads, orders),
            _ways(np.ones(len(tops), dtype=bool), most_in_all(self.model) + 1, tops, spreads, orders),
        )
        states = math.prod([float(phases), *streams, ways])
        inner = sum(streams) + sum(stages) - 2 * len(stages)
        branches = max(map(branch_count, network.arrivals + network.services))
        switches = np.count_nonzero(switching_of(self.model)) / phases
        reach = np.minimum(self.batches, tops + 1)  # A batch can have any size up to this, or be cut short to it.
        sizes = sum(len(batch) - 1 for batch in network.batches) * (len(tops) if joins_shortest(self.model) else 1)
        kinds = self.moves + np.count_nonzero(self.leaving_rates) + sizes
        moves = kinds * branches + switches + min(inner, 4 * len(stages))
        rules = 2 * (kinds * cascades + 2 * float((reach - 1).sum())) * branches**3 + phases + inner
        second, longest = sorted([1.0, *np.ceil((tops + 1) / reach).tolist()])[-2:]
        width = self.model.size + sum(count for count in stages if count > 1) + 1 + 2 * np.count_nonzero(orders > 1)
        return Size(
            states, states * moves, int(width), longest, second, self._sweeps(tops, max(streams + stages)), rules
        )

    def _blocked(self, bounds: Floats, tops: Floats) -> tuple[Floats, float]:
        """Count the lines of blocked customers that each node can have, and guess the rules that one move becomes."""
        orders, merges = np.ones(len(tops)), [1.0]
        for node in self.coordinates.lines if self.model.blocking else ():
            limits = list(self.coordinates.blocked_limits(node, bounds, self.tops).values())
            orders[node] = min(order_count(limits), MAX_STATES + 1)
            merges.append(float(orders[node]) if len(limits) > 1 else 1.0)
        return orders, min(len(merges) * math.prod(merges), 1e30)

    def _sweeps(self, tops: Floats, stages: int) -> float:
        """Guess the sweeps from the moves that the slowest node takes to forget where it was."""
        networks, switching = phases_of(self.model), switching_of(self.model)
        speeds = np.mean([network.service_rates for network in networks], axis=0)
        loads, held = np.minimum(self.loads, 1e6), tops > 0
        drift = np.maximum(np.abs(1 - loads) / (1 + loads), 1 / (1 + tops))
        turns = speeds[held].sum() / np.maximum(speeds, 1e-100)
        slowest = ((tops / drift + 8 / drift**2) * turns)[held].max(initial=0)
        leaving = switching.sum(axis=1)
        stay = speeds.sum() / leaving[leaving > 0].min(initial=math.inf)
        return float(30 + (0.4 * slowest + 10 * min(stay, 1e12)) * math.sqrt(stages))

    def search(
        self,
        bounds: Floats,
        seeds: NDArray[np.integer],
        clock: Clock,
        budget: Budget,
        *,
        regenerates: bool = False,
        factors: Floats | None = None,
    ) -> Search:
        """List the states that the seeds lead to.

        The tallies are `HIT`, `FAIL`, the customers turned away by each truncation, and last those whose loss
        is rewarded, if any is.
        """
        size = self.size(bounds)
        budget.spend(size.search_seconds, f"listing {size}")
        truncated, tally_of = self.truncated(bounds), np.full((len(Cause), self.model.size), NONE)
        for cause in Cause:
            rewarded = self.cycle.abandoned if cause == Cause.GAVE_UP else self.cycle.lossy
            tally_of[cause, rewarded] = FAIL + 1 + len(truncated)
        tally_of[Cause.NODE_FULL, truncated] = FAIL + 1 + np.arange(len(truncated))
        rules, seeds = self.coordinates.rules(bounds, clock.check, self.tops), seeds.astype(np.int32)
        states, starts, targets, rates, found = explore(
            rules, self.cycle, tally_of, seeds, int(size.states), regenerates, factors, clock
        )
        # The order of elimination takes a move to change a count by one at most.
        counts = states[:, : self.model.size]
        counts = counts // self.batches.astype(np.int32) if self.batches.max() > 1 else counts
        chain = Chain(starts, targets, rates, found[:, HIT] + found[:, FAIL], counts, size.sweeps)
        return Search(states, chain, found)


def _spreads(stages: int, busy: float) -> float:
    """Count the ways in which so many busy servers can be spread over the stages."""
    few = min(stages - 1, int(busy))
    return float(MAX_STATES + 1 if few > 32 else min(math.comb(stages - 1 + int(busy), few), MAX_STATES + 1))


def _ways(nodes: Flags, total: float, tops: Floats, spreads: Floats, orders: Floats) -> float:
    """Count the states of all nodes, where these hold fewer than `total` together. Only a full node blocks anybody."""
    shared = nodes & (tops[nodes].sum() >= total)
    ways = math.prod((1 + spreads * (tops + orders - 1))[~shared].tolist())
    return ways * _ways_below(total, tops[shared], (spreads * orders)[shared]) if shared.any() else ways


def _ways_below(total: float, tops: Floats, spreads: Floats) -> float:
    """Count the states of nodes that hold fewer than `total` customers together."""
    if total > MAX_STATES:
        return math.inf
    ways = np.zeros(int(total))
    ways[0] = 1
    for top, spread in zip(tops.astype(int).tolist(), spreads, strict=True):
        sums = np.cumsum(ways)
        ways[1:] += spread * sums[:-1]
        ways[top + 1 :] -= spread * sums[: max(len(ways) - top - 1, 0)]
        if ways.sum() > MAX_STATES:
            return math.inf
    return float(ways.sum())
