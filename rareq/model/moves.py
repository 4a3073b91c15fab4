"""The one description of a Markov model's moves, which every kernel and table is built from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.model.modulated import Model, joins_shortest, phases_of, switching_of
from rareq.model.nodes import capacities_of

OUTSIDE = -1
"""The source of an arrival, and the destination of a customer who leaves."""

Tilt: TypeAlias = Callable[[Ints, Ints], Floats]
"""A change of measure that depends on the state alone.

It maps states (n, nodes) and phases (n,) to the rates (n, moves) to simulate with, in the order of `Moves`. Only their
proportions within a row matter, and the rate of a move that the model cannot make there is ignored.
"""


@dataclass(frozen=True, eq=False)
class Moves:
    """The moves of a Markov model: arrivals by node, then services by source and destination, then phase switches.

    Move m takes a customer from `source[m]` to `destination[m]`, where it is lost if that node is full, and takes
    the phase k to (k + shift[m]) % phases. A switch has no customer, so both of its ends are `OUTSIDE`.

    What changes nothing is no move: a customer who rejoins the node it left, or an outside arrival at a full node.
    """

    source: Ints
    destination: Ints
    shift: Ints
    base: Floats  # (phases, moves): the rate of one busy server, of the arrival stream, or of the switch.
    servers: Floats
    capacity: Floats
    shortest: bool  # Each arrival move has the whole stream's rate, which the shortest queues share equally.

    def __len__(self) -> int:
        return len(self.source)

    @property
    def is_arrival(self) -> np.ndarray:
        return (self.source == OUTSIDE) & (self.destination != OUTSIDE)

    def rates(self, states: Ints, phases: Ints) -> Floats:
        """Return the model's own rate of each move (n, moves) in the given states (n, nodes) and phases (n,)."""
        admitted = (states < self.capacity).astype(float)
        if self.shortest:
            fewest = states == states.min(axis=1, keepdims=True)
            admitted *= fewest / fewest.sum(axis=1, keepdims=True)
        factors = np.column_stack([np.minimum(states, self.servers), admitted, np.ones(len(states))])
        columns = np.where(self.is_arrival, len(self.servers) + self.destination, self.source)
        return self.base[phases] * factors[:, columns]

    def after(self, move: int, states: Ints, phases: Ints) -> tuple[Ints, Ints]:
        """Return the states and phases that one move leads to, where it is possible."""
        states, source, destination = states.copy(), self.source[move], self.destination[move]
        if source != OUTSIDE:
            states[:, source] -= 1
        if destination != OUTSIDE:
            states[:, destination] += states[:, destination] < self.capacity[destination]
        return states, (phases + self.shift[move]) % len(self.base)


def moves_of(model: Model) -> Moves:
    """List every move that has a positive rate in some phase. The model's times are taken as exponential."""
    networks, size = phases_of(model), model.size
    shortest = joins_shortest(model)
    arrivals = np.array([np.full(size, n.arrival_rates[0]) if shortest else n.arrival_rates for n in networks])
    entries = np.flatnonzero(arrivals.any(axis=0))

    def flows(phase: int) -> Floats:
        network = networks[phase]
        return network.service_rates[:, None] * np.column_stack([network.routing_matrix, network.exits])

    used = np.zeros((size, size + 1), dtype=bool)
    for phase in range(len(networks)):
        used |= flows(phase) > 0
    np.fill_diagonal(used, False)
    sources, targets = np.nonzero(used)
    services = np.array([flows(phase)[sources, targets] for phase in range(len(networks))])

    phases = np.arange(len(networks))
    by_shift = switching_of(model)[phases[:, None], (phases[:, None] + phases) % len(networks)]
    shifts = np.flatnonzero(by_shift.any(axis=0))
    return Moves(
        source=np.concatenate([np.full(len(entries), OUTSIDE), sources, np.full(len(shifts), OUTSIDE)]),
        destination=np.concatenate(
            [entries, np.where(targets == size, OUTSIDE, targets), np.full(len(shifts), OUTSIDE)]
        ),
        shift=np.concatenate([np.zeros(len(entries) + len(sources), dtype=np.int64), shifts]),
        base=np.column_stack([arrivals[:, entries], services, by_shift[:, shifts]]),
        servers=np.array(model.servers, dtype=float),
        capacity=capacities_of(model),
        shortest=shortest,
    )
