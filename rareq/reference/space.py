"""The finite set of states on which a question is solved: how large it is, and where unbounded nodes are cut."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Flags, Floats, Ints
from rareq.clock import Clock
from rareq.errors import TooLargeError
from rareq.model.graph import reachable
from rareq.model.modulated import Model, joins_shortest, phases_of, switching_of, visited_phases
from rareq.model.network import loads_of
from rareq.model.nodes import label
from rareq.model.overflow import Goal, links
from rareq.reference._explore import explore
from rareq.reference.chain import Chain
from rareq.reference.cost import MAX_STATES, Budget, Size
from rareq.reference.rules import FAIL, HIT, Layout
from rareq.reference.stages import stage_count

FIRST_MARGIN = 16
"""How far above its start a node is cut at first."""

HARMLESS = math.log(1e-10)
"""A cut that turns away fewer customers than this, in relation to the answer, needs no check."""

SETTLED = 1e-8
"""The relative change at which doubling the cuts ends."""


@dataclass(frozen=True, eq=False)
class Search:
    """The chain on the states that were found, and each one's rate into the tallies."""

    states: NDArray[np.int32]
    chain: Chain
    tallies: Floats


Trial = Callable[[Floats], tuple[float, Floats]]
"""Maps the walls to a log answer and, for each node that is cut, the log of the relative harm that this can do."""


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
        self.feeding = reachable(edges.T, focus) | shortest
        matters = self.feeding | reachable(edges.T, goal.watched) | whole
        self.start = goal.start * matters
        self.room = np.where(matters, goal.room, 0)
        stranded = self.start.sum() * reachable(edges, self.start > 0)
        self.tops = np.minimum(self.room, np.where(reachable(edges, entries), goal.ceilings - 1, stranded))
        self.tops = np.minimum(self.tops, goal.ceilings - 1)
        if shortest:  # A node grows only while no other is shorter.
            fewest = min(self.tops.min(), (goal.total - 1) / max(goal.counted.sum(), 1))
            self.tops = np.minimum(self.tops, np.maximum(np.floor(fewest) + 1, self.start))
        self.moves = int(entries.sum() + (edges.sum(axis=1) + 1)[self.tops > 0].sum())

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.model)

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
        return loads_of(
            throughputs, shares @ np.array([networks[k].service_rates for k in visited]), self.model.servers
        )

    @property
    def depth(self) -> float:
        """How many customers the focus can be asked to take in."""
        return float(min(self.tops[self.focus].max(initial=0), MAX_STATES) + 1)

    def walls(self, margins: Floats | float) -> Floats:
        """Return the walls when the nodes outside the focus are cut `margins` above their start."""
        cuts = self.start + margins
        return np.where(~self.focus & (cuts < self.tops), cuts, self.room)

    def cut(self, walls: Floats) -> Ints:
        """Return the nodes whose wall is not their own."""
        return np.flatnonzero(walls < self.room)

    def size(self, walls: Floats) -> Size:
        """Bound the chain's size from above, without listing any state."""
        network, goal = phases_of(self.model)[0], self.goal
        tops = np.minimum(np.minimum(self.tops, walls), MAX_STATES)
        streams = [stage_count(timing) or 1 for timing in network.arrivals]
        stages = [stage_count(timing) or 1 for timing in network.services]
        spreads = np.array([_spreads(k, min(c, top)) for k, c, top in zip(stages, network.servers, tops, strict=True)])
        shared = goal.counted & (tops[goal.counted].sum() >= goal.total)
        phases = len(switching_of(self.model))
        states = math.prod([float(phases), *streams, *(1 + spreads * tops)[~shared].tolist()])
        if shared.any():
            states *= _ways_below(goal.total, tops[shared], spreads[shared])
        inner = sum(streams) + sum(stages) - 2 * len(stages)
        moves = self.moves + np.count_nonzero(switching_of(self.model)) / phases + min(inner, 4 * len(stages))
        second, longest = sorted([1.0, *(tops + 1).tolist()])[-2:]
        width = self.model.size + sum(count for count in stages if count > 1) + 1
        return Size(states, states * moves, width, longest, second, self._sweeps(tops, max(streams + stages)))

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
        walls: Floats,
        seeds: NDArray[np.int32],
        clock: Clock,
        budget: Budget,
        *,
        anchored: bool = False,
        lossy: Flags | None = None,
        factors: Floats | None = None,
    ) -> Search:
        """List the states that the seeds lead to.

        The tallies are `HIT`, `FAIL`, the customers turned away by each cut, and last those lost at `lossy` nodes.
        """
        size = self.size(walls)
        budget.spend(size.search_seconds, f"listing its {size}")
        tallies = {node: FAIL + 1 + k for k, node in enumerate(self.cut(walls).tolist())}
        if lossy is not None:
            tallies |= dict.fromkeys(np.flatnonzero(lossy).tolist(), FAIL + 1 + len(tallies))
        rules = self.layout.rules(walls, tallies)
        states, *moves, found = explore(rules, self.goal, seeds, int(size.states), anchored, factors, clock)
        chain = Chain(*moves, found[:, HIT] + found[:, FAIL], states[:, : self.model.size], size.sweeps)  # type: ignore[call-arg,arg-type]
        return Search(states, chain, found)

    def settle(self, trial: Trial, rewards: int, budget: Budget, *, bounded: bool = False) -> tuple[float, Floats]:
        """Double the cuts until they do not matter, and return the log answer and the walls that gave it.

        `rewards` is how many a trial solves for, apart from those of the cuts. With `bounded`, harm that grows as
        the cuts double means that the attempt escapes to where they cannot see, so the answer is not yet trusted.
        """
        margins = np.full(self.model.size, float(FIRST_MARGIN))
        previous, harm = math.nan, math.inf
        while True:
            walls = self.walls(margins)
            size, cut = self.size(walls), self.cut(walls)
            try:
                budget.require(size.seconds(rewards + len(cut)), f"solving for its {size}")
                value, harms = trial(walls)
            except TooLargeError as error:
                raise TooLargeError(self._blame(cut) + str(error)) from None
            doubtful = cut[harms > HARMLESS]
            # The likeliest way to the level may first fill another node about as high, and show no sooner.
            deep = (margins[doubtful] >= self.depth * self.feeding[doubtful]).all()
            steady = (value == previous or abs(value - previous) < SETTLED) and not (
                bounded and harms.max(initial=-math.inf) > harm + 1e-3
            )
            if not len(doubtful) or (steady and deep):
                return value, walls
            previous, harm = value, harms.max()
            margins[doubtful] *= 2

    def planned_seconds(self, rewards: int) -> float:
        """Return the nominal cost of `settle`, if the cuts end where the loads suggest."""
        loads = np.clip(self.loads, 1e-9, 1e9)
        decay = np.maximum(np.abs(np.log(loads)), 1e-9)
        needed = np.maximum(40 / decay, 2 * self.depth * self.feeding)
        margin, seconds = float(FIRST_MARGIN), 0.0
        while True:
            walls = self.walls(np.minimum(margin, np.maximum(FIRST_MARGIN, 2 ** np.ceil(np.log2(needed)))))
            cut = self.cut(walls)
            seconds += self.size(walls).seconds(rewards + len(cut))
            if math.isinf(seconds) or (needed[cut] <= margin).all():
                return seconds
            margin *= 2

    def _blame(self, cut: Ints) -> str:
        """Name an overloaded node among those that are cut."""
        for node in cut[self.loads[cut] >= 1 - 1e-9][:1].tolist():
            name = label(self.model.names, node)
            return f"The queue at {name} is overloaded, with a load of {self.loads[node]:.4g}, and has no level. "
        return ""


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
