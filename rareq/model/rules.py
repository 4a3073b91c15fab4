"""A model's moves as guarded commands on a vector of integers: all that the solver and the Markov loop know of it.

The vector holds the count at each node, the phase, the stage of each arrival stream that has stages, and for each
node whose service has stages the number of servers in each of them. A node that can be blocked has one stage at least,
and its blocked servers are in none. Then come the line of those whom each node blocks, and the population if that has
a limit.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.errors import TooLargeError, UnsupportedError
from rareq.model.blocked import BlockedLine
from rareq.model.commands import ENDLESS, NONE, Cause, Effect, Guard, Part, Rule, Rules, Scale, in_turn
from rareq.model.customers import SINGLY, Batch
from rareq.model.features import BEYOND_MOVES, MARKOV, STAGES, unsupported
from rareq.model.modulated import Model, blocking_links, phases_of
from rareq.model.moves import OUTSIDE, moves_of
from rareq.model.nodes import label
from rareq.model.stages import Stages, stages_of
from rareq.model.structure import impatient_nodes, places_of

SUPPORTS = MARKOV | {STAGES} | BEYOND_MOVES
MAX_RULES = 1_000_000
"""About a gigabyte, and half a minute to list."""
ONE_STAGE = Stages([1.0], {0: 1.0}, range(1))


@dataclass(frozen=True)
class _Place:
    """Where the stages of one time are kept."""

    first: int
    stages: Stages


class Coordinates:
    """Where a model's state is kept in the vector, and the rules that change it."""

    def __init__(self, model: Model) -> None:
        if reason := unsupported(model, SUPPORTS):
            raise UnsupportedError(f"This model is no finite-state Markov chain to rareq: {reason}.")
        self.model, self.networks, self.moves = model, phases_of(model), moves_of(model)
        self.blocks = blocking_links(model)
        self.servers = [int(min(servers, ENDLESS)) for servers in model.servers]
        self.streams: dict[int, _Place] = {}  # By node.
        self.services: dict[int, _Place] = {}
        self.width = model.size + 1
        for node in range(model.size):
            if stages := stages_of(self.networks[0].arrivals[node]):
                self.streams[node] = _Place(self.width, stages)
                self.width += 1
            if stages := stages_of(self.networks[0].services[node]) or (ONE_STAGE if self.blocks[node].any() else None):
                self.services[node] = _Place(self.width, stages)
                self.width += len(stages.speeds)
        self.lines = {node: self.width + k for k, node in enumerate(np.flatnonzero(self.blocks.any(axis=0)).tolist())}
        self.width += len(self.lines)
        self.population = self.width if model.total_capacity else NONE
        self.width += self.population != NONE

    @property
    def stage_count(self) -> int:
        """The stages of all times together, apart from the first of each."""
        return sum(len(place.stages.speeds) - 1 for place in (*self.streams.values(), *self.services.values()))

    @property
    def redundant(self) -> list[int]:
        """The coordinates that follow from the others."""
        busy = [place.first for place in self.services.values() if place.stages is ONE_STAGE]
        return busy + [self.population] * (self.population != NONE)

    def fresh_count(self, counts: Ints) -> int:
        """Return how many states `fresh` would list."""
        busy = {node: min(int(counts[node]), self.servers[node]) for node in self.services}
        spreads = [
            math.comb(len(place.stages.entries) - 1 + busy[node], busy[node]) for node, place in self.services.items()
        ]
        return math.prod([*spreads, *(len(place.stages.entries) for place in self.streams.values())])

    def fresh(self, counts: Ints, phase: int) -> tuple[Ints, Floats]:
        """Return the states with these counts in which every time has just begun, and their log probabilities."""
        choices = [
            [(place.first, [stage], math.log(chance)) for stage, chance in place.stages.entries.items()]
            for place in self.streams.values()
        ] + [
            [(place.first, *spread) for spread in place.stages.spreads(min(int(counts[node]), self.servers[node]))]
            for node, place in self.services.items()
        ]
        states = np.zeros((math.prod(map(len, choices)), self.width), dtype=np.int64)
        states[:, : len(counts) + 1] = *counts, phase
        if self.population != NONE:
            states[:, self.population] = counts.sum()
        logs = np.zeros(len(states))
        for row, choice in enumerate(product(*choices)):
            for first, values, log in choice:
                states[row, first : first + len(values)] = values
                logs[row] += log
        return states, logs

    def restaged(self, states: Ints) -> Ints:
        """Return states whose counts have been changed, with as many servers in their stages as are then busy.

        Nobody is blocked in them.
        """
        states = states.copy()
        states[:, list(self.lines.values())] = 0
        if self.population != NONE:
            states[:, self.population] = states[:, : self.model.size].sum(axis=1)
        for node, place in self.services.items():
            stages, entries = states[:, place.first : place.first + len(place.stages.speeds)], place.stages.entries
            busy = np.minimum(states[:, node], self.servers[node])
            stages[stages.sum(axis=1) > busy] = 0
            stages[:, max(entries, key=entries.__getitem__)] += busy - stages.sum(axis=1)
        return states

    def rules(
        self,
        bounds: Floats,
        check: Callable[[], None] = lambda: None,
        tops: Floats | None = None,
        most: int = MAX_RULES,
    ) -> Rules:
        """Return the rules when node i turns customers away at the count `bounds[i]`, and holds `tops[i]` at most.

        A node blocks only where its bound is its capacity. Batches and blocking may take no more than `most` rules.
        """
        return _Writer(self, bounds, tops, check, most).rules()

    def blocked_limits(self, node: int, bounds: Floats, tops: Floats | None) -> dict[int, float]:
        """Return the most customers of each source that a node can block. It is empty if the node blocks nobody."""
        if node not in self.lines or bounds[node] != self.model.capacities[node]:
            return {}
        most = np.minimum(np.minimum(self.model.servers, bounds), places_of(self.model) if tops is None else tops)
        return {source: float(most[source]) for source in np.flatnonzero(self.blocks[:, node]).tolist()}


class _Writer:
    """Lists the rules for given bounds. A move is a few steps in turn, and each way of taking them is a rule."""

    def __init__(
        self, at: Coordinates, bounds: Floats, tops: Floats | None, check: Callable[[], None], most: int
    ) -> None:
        self.model, self.networks, self.moves, self.check, self.most = at.model, at.networks, at.moves, check, most
        self.servers, self.streams, self.services, self.population = at.servers, at.streams, at.services, at.population
        self.bounds = [int(min(bound, ENDLESS)) for bound in bounds]
        self.lines = {
            node: BlockedLine(coordinate, limits, label(at.model.names, node))
            for node, coordinate in at.lines.items()
            if (limits := at.blocked_limits(node, bounds, tops))
        }
        self._refills: dict[int, list[Part]] = {}
        self._entries: dict[int, list[Part]] = {OUTSIDE: [Part()]}

    def rules(self) -> Rules:
        moves, rules = self.moves, Rules()

        def add(base: Floats, parts: Iterable[Part], move: int = 0, shift: int = 0, joins: int = NONE) -> None:
            for part in self._counted(parts, len(rules)):
                effects = () if part.only_counts else part.effects
                if self.population != NONE and (net := sum(change for k, change in effects if k < self.model.size)):
                    effects += (Effect(self.population, net),)
                if effects or part.lost_at != NONE or shift:
                    rates, ends = base * part.factor, (part.leaves, part.lost_at, part.cause)
                    rules.append(Rule(rates, part.scale, part.guards, effects, move, shift, joins, *ends))

        for move, (source, node) in enumerate(zip(moves.source.tolist(), moves.destination.tolist(), strict=True)):
            parts = self._services(source, node) if source != OUTSIDE else self._arrivals(node)
            add(
                moves.base[:, move],
                parts,
                move=move,
                shift=int(moves.shift[move]),
                joins=node if moves.shortest else NONE,
            )
        for rates, part in self._changes_of_stage():
            add(rates, [part])
        for node in np.flatnonzero(impatient_nodes(self.model)).tolist():
            servers, rates = self.servers[node], np.full(len(self.networks), self.model.abandonment[node])
            queued, leaving = (Guard(node, servers + 1, ENDLESS),), (Effect(node, -1),)
            gives_up = Part(1.0, queued, leaving, Scale(node, offset=servers), node, node, Cause.GAVE_UP)
            add(rates, in_turn([gives_up], self._refill(node)))
        return rules

    def _counted(self, parts: Iterable[Part], before: int = 0) -> Iterator[Part]:
        for count, part in enumerate(parts, before):
            self.check()
            if count >= self.most and (self.lines or set(self.model.batches) != {SINGLY}):
                raise TooLargeError(f"The model's batches or blocking take more than {self.most:,} rules to write out.")
            yield part

    def _arrivals(self, node: int) -> Iterator[Part]:
        """Yield the ways in which a batch comes to a node. A switch of phase, whose node is `OUTSIDE`, has one."""
        stream, gaps = 0 if self.moves.shortest and node != OUTSIDE else node, [Part()]
        if stream in self.streams:
            place, stages = self.streams[stream].first, self.streams[stream].stages
            gaps = [
                Part(stages.speeds[old] * chance, (Guard(place, old, old + 1),), (Effect(place, new - old),))
                for old in stages.exits
                for new, chance in stages.entries.items()
            ]
        if node == OUTSIDE:
            return iter(gaps)
        admissions = self._admissions(node, self.model.batches[stream], self.model.total_capacity or ENDLESS)
        return in_turn(gaps, list(self._counted(admissions)))

    def _services(self, source: int, node: int) -> Iterator[Part]:
        """Yield the ways in which a service ends, and its customer goes on to a node or is blocked by it."""
        ends = [Part(scale=Scale(source, cap=self.servers[source]))]
        if place := self.services.get(source):
            ends = [
                Part(place.stages.speeds[old], (), (Effect(place.first + old, -1),), Scale(place.first + old))
                for old in place.stages.exits
            ]
        if node in self.lines:
            full = [Part(guards=(Guard(node, self.bounds[node], ENDLESS),))]
            yield from in_turn(ends, full, self.lines[node].joined_by(source))
        yield from in_turn(ends, self._leaves(source), self._entry(node), self._refill(source))

    def _entry(self, node: int) -> list[Part]:
        """Return the ways in which a customer from another node joins this one, or is lost there."""
        if node not in self._entries:
            blocks = node in self.lines
            parts = self._joins(node, 1, 0, self.bounds[node]) if blocks else self._admissions(node, SINGLY, ENDLESS)
            self._entries[node] = list(parts)
        return self._entries[node]

    def _leaves(self, node: int) -> list[Part]:
        """Return the ways in which a served customer leaves, and the next, if one waits, begins."""
        servers, leaving = self.servers[node], Effect(node, -1)
        if not (place := self.services.get(node)):
            return [Part(effects=(leaving,), leaves=node)]
        parts = [Part(1.0, (Guard(node, 0, min(servers + 1, ENDLESS)),), (leaving,), leaves=node)]
        for new, chance in place.stages.entries.items() if servers < ENDLESS else ():
            queued = Guard(node, servers + 1, ENDLESS)
            parts.append(Part(chance, (queued,), (leaving, Effect(place.first + new, 1)), leaves=node))
        return parts

    def _refill(self, node: int) -> list[Part]:
        """Return the ways in which a place that has come free goes to the longest blocked, and so on upstream."""
        if node not in self.lines:
            return [Part()]
        pending = [node]
        while pending:  # Upstream first. Recursion would overflow on a long line.
            sources = self.lines[here := pending[-1]].sources
            if missing := [source for source in sources if source in self.lines and source not in self._refills]:
                pending += missing
            elif pending.pop() not in self._refills:
                self._refills[here] = [self.lines[here].empty, *self._counted(self._unblockings(here))]
        return self._refills[node]

    def _unblockings(self, node: int) -> Iterator[Part]:
        entries = list(self._joins(node, 1, self.bounds[node] - 1, self.bounds[node]))
        for source, head in self.lines[node].heads():
            yield from in_turn([head], self._leaves(source), entries, self._refill(source))

    def _admissions(self, node: int, batch: Batch, total: int) -> Iterator[Part]:
        """Yield the ways in which a batch is let in: as far as the node has room, or the network, or whole."""
        bound, sizes = self.bounds[node], dict(batch)
        largest = batch[-1][0] if min(bound, total) < ENDLESS else 0
        rooms = range(min(largest - 1, bound, total) + 1)
        # P(B > room), and E(B - room)+, from the largest room down.
        more = math.fsum(chance for size, chance in batch if size > len(rooms))
        excess = math.fsum((size - len(rooms)) * chance for size, chance in batch if size > len(rooms))
        for room in reversed(rooms):
            more += sizes.get(room + 1, 0)
            excess += more
            if bound < ENDLESS:
                fits = Part(guards=self._shared_room(total, room + 1))
                yield from self._cut_short(
                    node, room, (bound - room, _below(bound, room) if room else ENDLESS), fits, more, excess
                )
            if total < ENDLESS:
                fills = Part(guards=(Guard(self.population, total - room, total - room + 1),), cause=Cause.NETWORK_FULL)
                yield from self._cut_short(node, room, (0, _below(bound, room)), fills, more, excess)
        for size, chance in batch:
            if size <= min(bound, total):
                whole = Part(chance, self._shared_room(total, size))
                yield from in_turn([whole], list(self._joins(node, size, 0, _below(bound, size))))

    def _cut_short(
        self, node: int, room: int, counts: tuple[int, int], where: Part, more: float, excess: float
    ) -> Iterator[Part]:
        """Yield the ways in which `room` customers of a larger batch join, and the count of those who are lost."""
        joins, loses = list(self._joins(node, room, *counts)), where._replace(factor=excess, lost_at=node)
        if excess == more:  # One customer is lost each time.
            yield from in_turn([loses], joins)
        else:
            yield from in_turn([where._replace(factor=more)], joins)
            yield from in_turn([loses._replace(only_counts=True)], [Part(guards=(Guard(node, *counts),))])

    def _shared_room(self, total: int, places: int) -> tuple[Guard, ...]:
        return (Guard(self.population, 0, _below(total, places)),) if total < ENDLESS else ()

    def _joins(self, node: int, number: int, low: int, high: int) -> Iterator[Part]:
        """Yield the ways in which so many join a node whose count is in [low, high), and idle servers begin on them."""
        joining, servers = (Effect(node, number),) * bool(number), self.servers[node]
        if number and (place := self.services.get(node)):
            # All of them begin, or as many as there are idle servers.
            spans = [(number, low, min(_below(servers, number), high))]
            spans += [(servers - x, x, x + 1) for x in range(max(_below(servers, number), low), min(servers, high))]
            for begun, first, beyond in spans:
                for busy, log in place.stages.spreads(begun) if first < beyond else ():
                    stages = tuple(Effect(place.first + stage, count) for stage, count in enumerate(busy) if count)
                    yield Part(math.exp(log), (Guard(node, first, beyond),), joining + stages)
            low = max(low, servers)
        if low < high:
            yield Part(guards=(Guard(node, low, high),) * ((low, high) != (0, ENDLESS)), effects=joining)

    def _changes_of_stage(self) -> Iterator[tuple[Floats, Part]]:
        """Yield the steps that leave the counts alone, each with the rates, by phase, that its factor multiplies."""
        for node, stream in self.streams.items():
            place, stages = stream.first, stream.stages
            for old in range(stages.exits.start):
                step = Part(stages.speeds[old], (Guard(place, old, old + 1),), (Effect(place, 1),))
                yield np.array([network.arrival_rates[node] for network in self.networks]), step
        for node, service in self.services.items():
            place, stages = service.first, service.stages
            rates = np.array([network.service_rates[node] for network in self.networks])
            steps = [(old, old + 1, rates) for old in range(stages.exits.start)]
            # When a customer rejoins the node that it left, the server starts afresh.
            if (again := rates * [network.routing[node][node] for network in self.networks]).any():
                steps += [(old, new, again * chance) for old in stages.exits for new, chance in stages.entries.items()]
            for old, new, base in steps:
                effects = (Effect(place + old, -1), Effect(place + new, 1))
                yield base, Part(stages.speeds[old], (), effects, Scale(place + old))


def _below(limit: int, places: int) -> int:
    """Return the least count that leaves fewer than so many places under a limit."""
    return limit - places + 1 if limit < ENDLESS else ENDLESS
