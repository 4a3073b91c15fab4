"""A model's moves as guarded commands on a vector of integers, which is all that the search knows of it.

The vector holds the count at each node, the phase, the stage of each arrival stream that has stages, and for each
node whose service has stages the number of servers in each of them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Floats, Ints
from rareq.clock import Clock
from rareq.model.modulated import Model, phases_of
from rareq.model.moves import OUTSIDE, moves_of
from rareq.model.stages import Stages, stages_of

HIT, FAIL = 0, 1
"""The first two tallies. Those of customers who are turned away follow."""

NONE = -1
ENDLESS = 2**31 - 1


@dataclass(frozen=True, eq=False)
class Rules:
    """Rule r has the rate `rates[phase, r]`, in the states that its guards admit.

    Its row of `table` holds: the move that it belongs to; a coordinate that multiplies the rate, and a cap on that
    factor; the shift of the phase; the node that must be shortest; the node that a customer leaves; the tally that it
    adds to; and where its guards and its effects begin. They end where those of the next row begin.
    """

    rates: Floats
    table: Ints
    guards: Ints  # Rows of a coordinate, its least value, and the value that it stays below.
    effects: Ints  # Rows of a coordinate and its change.
    tallies: int


class Part(NamedTuple):
    """One way in which a move can begin, or end."""

    factor: float = 1.0
    guards: tuple[tuple[int, int, int], ...] = ()
    effects: tuple[tuple[int, int], ...] = ()
    scale: tuple[int, int] = (NONE, 0)
    tally: int = NONE


class Coordinates:
    """Where a model's state is kept in the vector, and how its moves change it."""

    def __init__(self, model: Model) -> None:
        self.network, self.moves = phases_of(model)[0], moves_of(model)
        self.servers = [int(min(servers, ENDLESS)) for servers in model.servers]
        self.streams: dict[int, tuple[int, Stages]] = {}  # By node, the first coordinate and the stages.
        self.services: dict[int, tuple[int, Stages]] = {}
        self.width = model.size + 1
        for node in range(model.size):
            if stages := stages_of(self.network.arrivals[node]):
                self.streams[node] = self.width, stages
                self.width += 1
            if stages := stages_of(self.network.services[node]):
                self.services[node] = self.width, stages
                self.width += len(stages.speeds)

    def fresh(self, counts: Ints, phase: int) -> tuple[NDArray[np.int32], Floats]:
        """Return the states with these counts in which every time has just begun, and their log probabilities."""
        choices = [
            [(place, [stage], math.log(chance)) for stage, chance in stages.entries.items()]
            for place, stages in self.streams.values()
        ] + [
            [(place, *spread) for spread in stages.spreads(min(int(counts[node]), self.servers[node]))]
            for node, (place, stages) in self.services.items()
        ]
        states = np.zeros((math.prod(map(len, choices)), self.width), dtype=np.int32)
        states[:, : len(counts) + 1] = *counts, phase
        logs = np.zeros(len(states))
        for row, choice in enumerate(product(*choices)):
            for place, values, log in choice:
                states[row, place : place + len(values)] = values
                logs[row] += log
        return states, logs

    def rules(self, bounds: Floats, tallies: dict[int, int], clock: Clock) -> Rules:
        """Return the rules when node i turns customers away at the count `bounds[i]`, into the tally `tallies[i]`."""
        moves, rates, table = self.moves, [], []
        guards: list[tuple[int, int, int]] = []
        effects: list[tuple[int, int]] = []

        def add(base: Floats, first: Part, last: Part, move: int = 0, about: tuple[int, ...] = (0, NONE, NONE)) -> None:
            clock.check()
            rates.append(base * (first.factor * last.factor))
            table.append((move, *first.scale, *about, last.tally, len(guards), len(effects)))
            guards.extend(first.guards + last.guards)
            effects.extend(first.effects + last.effects)

        for move, (source, node) in enumerate(zip(moves.source.tolist(), moves.destination.tolist(), strict=True)):
            if source != OUTSIDE:
                firsts = self._departures(source)
            else:
                firsts = self._arrivals(0 if moves.shortest and node != OUTSIDE else node)
            lasts = [Part()] if node == OUTSIDE else self._entries(node, bounds[node], tallies.get(node, NONE))
            about = (int(moves.shift[move]), node if moves.shortest else NONE, source)
            for first, last in product(firsts, lasts):
                add(moves.base[:, move], first, last, move, about)
        for rate, part in self._inner_steps():
            add(np.array([rate]), part, Part())
        table.append((0,) * 7 + (len(guards), len(effects)))
        return Rules(
            np.array(rates).reshape(-1, len(moves.base)).T.copy(),
            np.array(table, dtype=np.int64),
            np.array(guards, dtype=np.int64).reshape(-1, 3),
            np.array(effects, dtype=np.int64).reshape(-1, 2),
            max([FAIL, *tallies.values()]) + 1,
        )

    def _arrivals(self, node: int) -> list[Part]:
        if node not in self.streams:
            return [Part()]
        place, stages = self.streams[node]
        return [
            Part(stages.speeds[old] * chance, ((place, old, old + 1),), ((place, new - old),))
            for old in stages.exits
            for new, chance in stages.entries.items()
        ]

    def _departures(self, node: int) -> list[Part]:
        servers = self.servers[node]
        if node not in self.services:
            return [Part(effects=((node, -1),), scale=(node, servers))]
        place, stages = self.services[node]
        parts = []
        for old in stages.exits:
            speed, done, scale = stages.speeds[old], ((node, -1), (place + old, -1)), (place + old, ENDLESS)
            parts.append(Part(speed, ((node, 0, servers + 1),), done, scale))
            for new, chance in stages.entries.items():
                parts.append(Part(speed * chance, ((node, servers + 1, ENDLESS),), (*done, (place + new, 1)), scale))
        return parts

    def _entries(self, node: int, bound: float, tally: int) -> list[Part]:
        full, idle = int(min(bound, ENDLESS)), 0
        parts = [Part(guards=((node, full, ENDLESS),), tally=tally)] if full < ENDLESS else []
        if node in self.services:
            (place, stages), idle = self.services[node], min(self.servers[node], full)
            for new, chance in stages.entries.items():
                parts.append(Part(chance, ((node, 0, idle),), ((node, 1), (place + new, 1))))
        return [*parts, Part(guards=((node, idle, full),), effects=((node, 1),))]

    def _inner_steps(self) -> Iterator[tuple[float, Part]]:
        """Yield the changes of stage that leave the counts alone, each with the rate that its factor multiplies."""
        for node, (place, stages) in self.streams.items():
            for old in range(stages.exits.start):
                yield (
                    self.network.arrival_rates[node],
                    Part(stages.speeds[old], ((place, old, old + 1),), ((place, 1),)),
                )
        for node, (place, stages) in self.services.items():
            steps = [(old, old + 1, 1.0) for old in range(stages.exits.start)]
            # When a customer rejoins the node that it left, the server starts afresh.
            if again := self.network.routing[node][node]:
                steps += [(old, new, again * chance) for old in stages.exits for new, chance in stages.entries.items()]
            for old, new, chance in steps:
                effects, scale = ((place + old, -1), (place + new, 1)), (place + old, ENDLESS)
                yield self.network.service_rates[node], Part(stages.speeds[old] * chance, (), effects, scale)
