"""The finite set of states on which a question is solved, and how large it is."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Flags, Floats, Ints
from rareq.clock import Clock
from rareq.model.graph import reachable
from rareq.model.modulated import Model, joins_shortest, phases_of, switching_of, visited_phases
from rareq.model.network import loads_of
from rareq.model.overflow import Goal, links
from rareq.model.rules import FAIL, HIT, Coordinates
from rareq.model.stages import branch_count, stage_count
from rareq.reference._explore import explore
from rareq.reference.chain import Chain
from rareq.reference.cost import MAX_STATES, Budget, Size


@dataclass(frozen=True, eq=False)
class Search:
    """The chain on the states that were found, and each one's rate into the tallies."""

    states: NDArray[np.int32]
    chain: Chain
    tallies: Floats


class Space:
    """The states of a model below the level of `goal`.

    A wall is the count at which a node turns customers away: its capacity, or a cut below that. `focus` marks the
    nodes that the answer is about, which are never cut. The nodes that can affect neither them nor the watched ones
    get a wall at 0, unless `whole` is set.
    """

    def __init__(self, model: Model, goal: Goal, phase: int, focus: Flags, *, whole: bool = False) -> None:
        self.model, self.goal, self.phase, self.focus = model, goal, phase, focus
        entries, edges = links(model, phase)
        shortest = joins_shortest(model)
        self.feeding = reachable(edges.T, focus) | shortest  # The nodes whose state bears on the focus.
        matters = self.feeding | reachable(edges.T, goal.until_empty) | whole
        self.start = goal.start * matters
        self.capacity = np.where(matters, goal.binding_capacity, 0)
        stranded = self.start.sum() * reachable(edges, self.start > 0)
        supply = np.where(reachable(edges, entries), math.inf, stranded)
        self.tops = np.minimum(
            np.minimum(self.capacity, supply), goal.ceilings - 1
        )  # The most that each node can hold.
        if shortest:  # A node grows only while no other is shorter.
            fewest = min(self.tops.min(), (goal.total - 1) / max(goal.in_level.sum(), 1))
            self.tops = np.minimum(self.tops, np.maximum(np.floor(fewest) + 1, self.start))
        self.moves = int(entries.sum() + (edges.sum(axis=1) + 1)[self.tops > 0].sum())  # Out of one state, at most.

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.model)

    @cached_property
    def loads(self) -> Floats:
        """Each node's load, with the phases weighted by the time spent in them."""
        networks, switching = phases_of(self.model), switching_of(self.model)
        if len(networks) == 1:
            return networks[0].loads
        visited = np.flatnonzero(visited_phases(self.model, self.phase))
        # The chain is restarted now and then, so that it has one equilibrium even if its phases do not communicate.
        rates = switching[visited][:, visited] / max(switching.max(), 1e-300)
        balance = np.diag(rates.sum(axis=1) + 1e-12) - rates.T
        shares = np.abs(np.linalg.solve(balance, (visited == self.phase).astype(float)))
        shares /= shares.sum()
        throughputs = shares @ np.array([networks[k].throughputs for k in visited])
        speeds = shares @ np.array([networks[k].service_rates for k in visited])
        return loads_of(throughputs, speeds, self.model.servers)

    @property
    def depth(self) -> float:
        """How many customers the focus can be asked to take in."""
        return float(min(self.tops[self.focus].max(initial=0), MAX_STATES) + 1)

    def bounds(self, margins: Floats | float) -> Floats:
        """Return the walls when the nodes outside the focus are cut `margins` above their start."""
        truncations = self.start + margins
        return np.where(~self.focus & (truncations < self.tops), truncations, self.capacity)

    def truncated(self, bounds: Floats) -> Ints:
        """Return the nodes whose wall is not their own."""
        return np.flatnonzero(bounds < self.capacity)

    def size(self, bounds: Floats) -> Size:
        """Bound the chain's size from above, without listing any state."""
        network, goal = phases_of(self.model)[0], self.goal
        tops = np.minimum(np.minimum(self.tops, bounds), MAX_STATES)
        streams = [stage_count(timing) or 1 for timing in network.arrivals]
        stages = [stage_count(timing) or 1 for timing in network.services]
        spreads = np.array([_spreads(k, min(c, top)) for k, c, top in zip(stages, network.servers, tops, strict=True)])
        shared = goal.in_level & (tops[goal.in_level].sum() >= goal.total)
        phases = len(switching_of(self.model))
        states = math.prod([float(phases), *streams, *(1 + spreads * tops)[~shared].tolist()])
        if shared.any():
            states *= _ways_below(goal.total, tops[shared], spreads[shared])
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
        seeds: NDArray[np.int32],
        clock: Clock,
        budget: Budget,
        *,
        regenerates: bool = False,
        lossy: Flags | None = None,
        factors: Floats | None = None,
    ) -> Search:
        """List the states that the seeds lead to.

        The tallies are `HIT`, `FAIL`, the customers turned away by each cut, and last those lost at `lossy` nodes.
        """
        size = self.size(bounds)
        budget.spend(size.search_seconds, f"listing {size}")
        tallies = {node: FAIL + 1 + k for k, node in enumerate(self.truncated(bounds).tolist())}
        if lossy is not None:
            tallies |= dict.fromkeys(np.flatnonzero(lossy).tolist(), FAIL + 1 + len(tallies))
        rules = self.coordinates.rules(bounds, tallies, clock)
        states, starts, targets, rates, found = explore(
            rules, self.goal, seeds, int(size.states), regenerates, factors, clock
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
