"""A researcher's own change of measure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rareq.arrays import Flags, Floats, Ints
from rareq.engine.job import Job
from rareq.errors import ModelError, TooLargeError
from rareq.methods.base import Method
from rareq.methods.tabulated import factor_job, factors_of, table_shape, too_large_to_tabulate
from rareq.model import checks
from rareq.model.cycle import Cycle
from rareq.model.features import MARKOV, Features
from rareq.model.modulated import Modulated, phases_of, switching_of
from rareq.model.moves import OUTSIDE, Moves, moves_of
from rareq.model.network import Network
from rareq.model.nodes import label
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.run import Run

MAX_STATES = 2_000_000
"""A rule of thumb that bounds the wait, as each state costs a call of `rates` and its checks in Python."""
EXTENT_LEVELS, EXTENT_MARGIN = 3, 50
"""How far a node with no level is tabulated. A rule of thumb: paths that overflow seldom go farther, and those that do
are still weighted correctly, but no longer follow `rates`."""
LEAST_EXIT, ROW_TOLERANCE = 1e-14, 1e-12
"""A routing row whose sum is this little below 1, or above it, is taken to sum to 1: both allow for rounding."""
PARTS = ("arrivals", "services", "routing", "switching")


@dataclass(frozen=True)
class Custom(Method):
    """Simulate with your own rates in each state. They are tabulated once, and then run at the engine's speed.

    Parameters
    ----------
    rates : callable
        Given a state, a tuple of counts, it returns `(arrivals, services)` or `(arrivals, services, routing)` as
        `Network` takes them, or a `Network`. Left out, the routing is the model's. For a modulated network it is
        also given the phase, and may add a fourth entry: the rates from that phase to each other.
        A move may have rate 0 only where it would end the attempt in failure.
    extent : int or sequence of int, optional
        The highest count at each node for which `rates` is asked. Beyond it, each move keeps its last factor on the
        model's rate. By default it is as high as the event allows, or three times the level plus 50.

    Examples
    --------
    >>> import rareq
    >>> swapped = Custom(lambda state: ([2], [1]))
    >>> overflow = rareq.Overflow(rareq.Network([1], [2]), level=100)
    >>> print(f"{rareq.estimate(overflow, method=swapped, relative_error=0.001, rng=1):.1e}")
    7.9e-31
    """

    name: ClassVar[str] = "custom"
    supports: ClassVar[Features] = MARKOV
    unproven: ClassVar[bool] = True
    rates: Callable[..., Any]
    extent: Any = None

    def __post_init__(self) -> None:
        if not callable(self.rates):
            raise ModelError(f"rates must be a function from a state to tilted rates, got {checks.shown(self.rates)}.")
        if checks.is_sequence(self.extent):
            counts = tuple(checks.count(x, f"extent[{i}] at node {i}", least=2) for i, x in enumerate(self.extent))
            object.__setattr__(self, "extent", counts)
        elif self.extent is not None:
            object.__setattr__(self, "extent", checks.count(self.extent, "extent", least=2))

    def why_not(self, overflow: Overflow) -> str | None:
        return too_large_to_tabulate(overflow.network)

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        cycle, moves = cycle_of(overflow), moves_of(overflow.network)
        extent = self._extent(cycle)
        table = np.ones(table_shape(moves, extent))
        # Only the states that an attempt can be in are asked about, working outward from the start.
        asked = np.zeros(table.shape[:-1], dtype=bool)
        frontier = np.array([[overflow.phase, *np.minimum(cycle.start, extent)]])
        while len(frontier):
            asked[*frontier.T] = True
            phases, states = frontier[:, 0], frontier[:, 1:]
            own = moves.rates(states, phases)
            tilted = own * self._factors(overflow, moves, states, phases, run)
            neighbours = []
            for move in np.flatnonzero(own.any(axis=0)).tolist():
                after, after_phases = moves.after(move, states, phases)
                hits = cycle.target.contains(after)
                fails = ~hits & states[:, cycle.until_empty].any(axis=1) & ~after[:, cycle.until_empty].any(axis=1)
                possible, forbidden = own[:, move] > 0, tilted[:, move] == 0
                _refuse_forbidden(overflow, moves, move, states, possible & forbidden & (~fails | ~tilted.any(axis=1)))
                neighbours.append(np.column_stack([after_phases, np.minimum(after, extent)])[possible & ~hits & ~fails])
            table[*frontier.T] = factors_of(tilted, own)
            frontier = np.unique(np.concatenate([frontier[:0], *neighbours]), axis=0)
            frontier = frontier[~asked[*frontier.T]]
        return factor_job(overflow, moves, table)

    def _extent(self, cycle: Cycle) -> Ints:
        if isinstance(self.extent, tuple) and len(self.extent) != len(cycle.start):
            raise ModelError(f"extent must have {len(cycle.start)} entries, one for each node, got {len(self.extent)}.")
        wanted = self.extent or np.where(
            cycle.target.in_level,
            np.inf,
            cycle.start + EXTENT_LEVELS * cycle.target.ceilings[cycle.target.in_level].max() + EXTENT_MARGIN,
        )
        extent = np.minimum(np.minimum(cycle.binding_capacity, np.maximum(cycle.target.ceilings - 1, 1)), wanted)
        if np.prod(extent + 1) > MAX_STATES:
            raise TooLargeError(
                f"`rates` would be tabulated over {np.prod(extent + 1):,.0f} states, and the limit is {MAX_STATES:,}. "
                "Pass `extent`, the count beyond which your rates no longer change."
            )
        return extent.astype(np.int64)

    def _factors(self, overflow: Overflow, moves: Moves, states: Ints, phases: Ints, run: Run) -> Floats:
        """Call `rates` in each state, and return tilted rate / the model's rate for each move."""
        model, result = overflow.network, np.empty((len(states), len(moves)))
        networks, switching, is_arrival = phases_of(model), switching_of(model), moves.is_arrival
        for row, (state, phase) in enumerate(zip(map(tuple, states.tolist()), phases.tolist(), strict=True)):
            run.check()
            given = self.rates(state, phase) if isinstance(model, Modulated) else self.rates(state)
            arrivals, services, routing, switches = _parts(given, networks[phase], switching[phase], state)
            lack = 1 - routing.sum(axis=1)
            exits = (
                networks[phase].exits
                if routing is networks[phase].routing_matrix
                else np.where(lack > LEAST_EXIT, lack, 0)
            )
            flows = services[:, None] * np.column_stack([routing, exits])
            result[row] = np.where(is_arrival, arrivals[moves.destination], flows[moves.source, moves.destination])
            if moves.shortest:
                result[row, is_arrival] = arrivals.sum()
            result[row] = np.where(moves.shift > 0, switches[(phase + moves.shift) % len(networks)], result[row])
        base = moves.base[phases]
        return np.divide(result, base, out=np.zeros_like(result), where=base > 0)


def _parts(given: Any, network: Network, switches: Floats, state: tuple[int, ...]) -> list[Floats]:
    """Check what `rates` returned, and fill in what it left out."""
    if isinstance(given, Network):
        given = given.arrival_rates, given.service_rates, given.routing_matrix
    if not isinstance(given, tuple | list) or not 2 <= len(given) <= len(PARTS):
        raise ModelError(
            f"rates must return (arrivals, services) or (arrivals, services, routing). "
            f"In state {state} it returned {checks.shown(given)}."
        )
    parts = [network.arrival_rates, network.service_rates, network.routing_matrix, switches]
    for k, part in enumerate(given):
        if part is None:
            continue
        try:
            values = np.asarray(part, dtype=float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.shape != parts[k].shape or not 0 <= values.min() <= values.max() <= checks.LARGEST:
            raise ModelError(
                f"rates must return {PARTS[k]} of shape {parts[k].shape}, all finite and at least 0. "
                f"In state {state} it returned {checks.shown(part)}."
            )
        if PARTS[k] == "routing" and values.sum(axis=1).max() > 1 + ROW_TOLERANCE:
            raise ModelError(f"rates returned a routing row that sums to more than 1 in state {state}.")
        parts[k] = values
    return parts


def _refuse_forbidden(overflow: Overflow, moves: Moves, move: int, states: Ints, wrong: Flags) -> None:
    """Enforce absolute continuity: importance sampling is unbiased only if every overflowing path stays possible."""
    if wrong.any():
        ends = (moves.source[move], moves.destination[move])
        source, destination = ("outside" if end == OUTSIDE else label(overflow.network.names, end) for end in ends)
        what = "a switch of phase" if moves.shift[move] else f"the move from {source} to {destination}"
        raise ModelError(
            f"rates forbids {what} in state {tuple(states[wrong][0].tolist())}, although paths that overflow may "
            "need it, so the estimate would be too low. Give it a positive rate."
        )
