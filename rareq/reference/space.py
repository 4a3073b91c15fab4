"""The finite set of states on which a question is solved, and how large it is."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Floats, Ints
from rareq.clock import Clock
from rareq.model.cycle import Cycle
from rareq.model.graph import reachable
from rareq.model.modulated import Model, joins_shortest, phases_of, switching_of
from rareq.model.network import loads_of
from rareq.model.rules import NONE, Coordinates
from rareq.model.stages import branch_count, stage_count
from rareq.model.structure import links, phase_law, upstream_of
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
        self.model, self.cycle, target = model, cycle, cycle.target
        entries, edges = links(model, cycle.phase)
        self.feeding = upstream_of(model, cycle.phase, target.in_level)
        matters = self.feeding | reachable(edges.T, cycle.until_empty) | whole
        self.start = cycle.start * matters
        self.capacity = np.where(matters, cycle.binding_capacity if cycle.stops_at_target else cycle.capacity, 0)
        # The states of the target are followed only where time in it is rewarded. Its nodes are then truncated above
        # their levels, and otherwise not at all.
        beyond = target.ceilings if cycle.rewards.per_time_in_target else math.inf
        self.floors = np.where(target.in_level, beyond, self.start)
        self.total = target.total if cycle.stops_at_target else math.inf
        stranded = self.start.sum() * reachable(edges, self.start > 0)
        supply = np.where(reachable(edges, entries), math.inf, stranded)
        # The most that each node can hold.
        self.tops = np.minimum(
            np.minimum(self.capacity, supply), target.ceilings - 1 if cycle.stops_at_target else math.inf
        )
        if joins_shortest(model):  # A node grows only while no other is shorter.
            fewest = min(self.tops.min(), (self.total - 1) / target.in_level.sum())
            self.tops = np.minimum(self.tops, np.maximum(np.floor(fewest) + 1, self.start))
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

    @property
    def depth(self) -> float:
        """How many customers a node of the target can be asked to take in."""
        target = self.cycle.target
        return float(min(np.minimum(self.tops, target.ceilings)[target.in_level].max(), MAX_STATES) + 1)

    @property
    def deep_margins(self) -> Floats:
        """The margins at which each node that feeds the target could hold as many as the target is asked to."""
        return np.maximum(self.depth - (self.floors - self.start), 0) * self.feeding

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
        shared = cycle.target.in_level & (tops[cycle.target.in_level].sum() >= self.total)
        phases = len(switching_of(self.model))
        states = math.prod([float(phases), *streams, *(1 + spreads * tops)[~shared].tolist()])
        if shared.any():
            states *= _ways_below(self.total, tops[shared], spreads[shared])
        inner = sum(streams) + sum(stages) - 2 * len(stages)
        branches = max(map(branch_count, network.arrivals + network.services))
        switches = np.count_nonzero(switching_of(self.model)) / phases
        moves = self.moves * branches + switches + min(inner, 4 * len(stages))
        rules = 2 * self.moves * branches**3 + phases + inner
        second, longest = sorted([1.0, *(tops + 1).tolist()])[-2:]
        width = self.model.size + sum(count for count in stages if count > 1) + 1
        return Size(states, states * moves, width, longest, second, self._sweeps(tops, max(streams + stages)), rules)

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
        truncated, tally_of = self.truncated(bounds), np.full(self.model.size, NONE)
        tally_of[truncated], tally_of[self.cycle.lossy] = (
            FAIL + 1 + np.arange(len(truncated)),
            FAIL + 1 + len(truncated),
        )
        rules, seeds = self.coordinates.rules(bounds, clock.check), seeds.astype(np.int32)
        states, starts, targets, rates, found = explore(
            rules, self.cycle, tally_of, seeds, int(size.states), regenerates, factors, clock
        )
        chain = Chain(starts, targets, rates, found[:, HIT] + found[:, FAIL], states[:, : self.model.size], size.sweeps)
        return Search(states, chain, found)


def _spreads(stages: int, busy: float) -> float:
    """Count the ways in which so many busy servers can be spread over the stages."""
    few = min(stages - 1, int(busy))
    return float(MAX_STATES + 1 if few > 32 else min(math.comb(stages - 1 + int(busy), few), MAX_STATES + 1))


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
