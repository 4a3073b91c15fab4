"""The event whose probability is asked for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rareq.arrays import Flags, Floats, Ints, frozen
from rareq.errors import ModelError
from rareq.model import checks
from rareq.model.deadline import DeadlineTandem
from rareq.model.graph import reachable
from rareq.model.modulated import Model, checked_model, joins_shortest, phases_of, switching_of, visited_phases
from rareq.model.nodes import capacities_of, label, node_indices
from rareq.model.value import Value


@dataclass(frozen=True, init=False, repr=False)
class Overflow(Value):
    """The event that a network fills to a level before it empties.

    Parameters
    ----------
    network : Network or Modulated
    level : int or sequence
        An integer: the customers in `nodes` together reach it. A sequence, with one entry for each of `nodes`: any of
        them reaches its own level, None being no level.
    nodes : sequence of indices or names, optional
        The nodes that count toward the level; all by default.
    start : sequence of int, optional
        The customers at each node when the attempt begins. None or all zeros is a busy cycle, which begins with the
        next arrival. Times that are not exponential start afresh.
    until_empty : sequence of indices or names, optional
        The attempt fails at the first move that takes a customer out of these nodes and leaves them all empty, unless
        that same move reaches the level. All nodes by default.
    phase : int
        The phase of a modulated network at time 0.

    Examples
    --------
    >>> import rareq
    >>> Overflow(rareq.tandem(1, [2]), level=100)
    Overflow(Network(arrivals=[1.0], services=[2.0]), level=100)
    """

    network: Model
    level: int | tuple[int | None, ...]
    nodes: tuple[int, ...]
    start: tuple[int, ...] | None
    until_empty: tuple[int, ...]
    phase: int

    def __init__(
        self,
        network: Model,
        level: Any,
        *,
        nodes: Any = None,
        start: Any = None,
        until_empty: Any = None,
        phase: int = 0,
    ) -> None:
        network = checked_model(network)
        nodes = node_indices(network, nodes, "nodes")
        several = checks.is_sequence(level)
        self._assign(
            network=network,
            level=_checked_levels(network, level, nodes) if several else checks.count(level, "level"),
            nodes=nodes if several else tuple(sorted(nodes)),
            start=_checked_start(network, start),
            until_empty=tuple(sorted(node_indices(network, until_empty, "until_empty"))),
            phase=_checked_phase(network, phase),
        )
        check_working(network, self.phase, needs_arrivals=self.start is None)

    @cached_property
    def _goal(self) -> "Goal":
        return _goal(self)

    def __repr__(self) -> str:
        everything = tuple(range(self.network.size))
        return self._call(
            "Overflow",
            self.network,
            level=self.level,
            nodes=None if self.nodes == everything else self.nodes,
            start=self.start,
            until_empty=None if self.until_empty == everything else self.until_empty,
            phase=self.phase or None,
        )


@dataclass(frozen=True, eq=False)
class Goal:
    """An `Overflow` as arrays. State x overflows if x[counted].sum() >= total, or x[i] >= limits[i] for some i.

    Either `total` is inf or all `limits` are. A level on one node alone is always given as a `total`.
    """

    in_level: Flags  # The nodes that have a level, shared or their own.
    total: float
    node_levels: Floats
    until_empty: Flags  # The `until_empty` nodes.
    start: Ints
    binding_capacity: (
        Floats  # Capacities, with inf also for one that cannot turn a customer away before the level is reached.
    )

    @property
    def ceilings(self) -> Floats:
        """The count at which each node overflows by itself; inf if it has no level."""
        return np.where(self.in_level, np.minimum(self.node_levels, self.total), math.inf)

    @property
    def is_busy_cycle(self) -> bool:
        """Whether the attempt runs from the empty network to the empty network."""
        return bool(self.until_empty.all() and not self.start.any())

    def reached(self, states: Ints) -> Flags:
        """Tell which states overflow. The last axis runs over the nodes."""
        return (states[..., self.in_level].sum(axis=-1) >= self.total) | (states >= self.node_levels).any(axis=-1)


def goal_of(overflow: Overflow) -> Goal:
    """Return the event as arrays."""
    return overflow._goal


def checked_overflow(overflow: Any) -> Overflow:
    """Return `overflow` if it is an `Overflow`."""
    if not isinstance(overflow, Overflow):
        raise ModelError(f"overflow must be an Overflow, such as Overflow(network, 100), got {checks.shown(overflow)}.")
    return overflow


def links(model: Model, phase: int) -> tuple[Flags, Flags]:
    """Return where outside arrivals can enter, and `edges[i, j]`: whether a customer can go from i straight to j."""
    networks = [n for n, visited in zip(phases_of(model), visited_phases(model, phase), strict=True) if visited]
    entries, edges = np.zeros(model.size, dtype=bool), np.zeros((model.size, model.size), dtype=bool)
    for network in networks:
        entries |= network.arrival_rates > 0
        edges |= (network.routing_matrix > 0) & (network.service_rates > 0)[:, None]
    if joins_shortest(model):
        entries[:] = entries[0]
    if isinstance(model, DeadlineTandem):
        edges[-1, 0] = True
    return entries, edges


def trivial_probability(overflow: Overflow) -> float | None:
    """Return 1 or 0 where the structure alone decides the event, and None where it does not."""
    goal = goal_of(overflow)
    if goal.reached(goal.start):
        return 1.0
    entries, edges = links(overflow.network, overflow.phase)
    if not goal.start.any() and (goal.ceilings[entries] <= 1).all():
        return 1.0
    held = goal.binding_capacity
    if joins_shortest(overflow.network):  # Nobody joins a node that holds more than a full one.
        held = np.minimum(held, np.maximum(goal.start, capacities_of(overflow.network).min() + 1))
    if np.isinf(held[goal.in_level & entries]).any():
        return None
    fed = reachable(edges, entries)
    # A node that outside arrivals never reach can hold only the customers who start upstream of it.
    upstream = goal.start[reachable(edges.T, goal.in_level & ~fed)].sum()
    most = np.where(fed, held, np.minimum(held, upstream * reachable(edges, goal.start > 0)))
    together = most[goal.in_level & fed].sum() + min(most[goal.in_level & ~fed].sum(), upstream)
    possible = together >= goal.total if math.isfinite(goal.total) else (most >= goal.node_levels)[goal.in_level].any()
    return None if possible else 0.0


def check_working(model: Model, phase: int, *, needs_arrivals: bool) -> None:
    """Refuse a model in which a server, or the arrivals that the question waits for, can stop for good."""
    networks = phases_of(model)
    backward, visited = switching_of(model).T > 0, visited_phases(model, phase)

    def stops(active: Flags) -> bool:
        return not active.all() and not reachable(backward, active)[visited].all()

    works = np.array([network.service_rates > 0 for network in networks])
    where = "" if len(networks) == 1 else " in every phase that the background chain can end up in"
    for node in np.flatnonzero(~works.all(axis=0)).tolist():
        if stops(works[:, node]):
            raise ModelError(
                f"services[{node}] is 0{where}, so {label(model.names, node)} never serves anybody. "
                "Give it a positive rate."
            )
    if needs_arrivals and stops(np.array([network.arrival_rates.any() for network in networks])):
        raise ModelError(f"arrivals are all 0{where}, so no customer ever comes. Give a node a positive arrival rate.")


def _goal(overflow: Overflow) -> Goal:
    size = overflow.network.size
    in_level, until_empty, limits = np.zeros(size, dtype=bool), np.zeros(size, dtype=bool), np.full(size, math.inf)
    until_empty[list(overflow.until_empty)] = True
    if isinstance(overflow.level, int):
        in_level[list(overflow.nodes)] = True
        total = float(overflow.level)
    else:
        limits[list(overflow.nodes)] = [level or math.inf for level in overflow.level]
        in_level, total = np.isfinite(limits), math.inf
        if in_level.sum() == 1:
            total, limits = float(limits.min()), np.full(size, math.inf)
    capacities = capacities_of(overflow.network)
    binding = np.where(in_level & (capacities >= np.minimum(limits, total)), math.inf, capacities)
    start = np.array(overflow.start or [0] * size, dtype=np.int64)
    return Goal(frozen(in_level), total, frozen(limits), frozen(until_empty), frozen(start), frozen(binding))


def _checked_levels(model: Model, level: Any, nodes: tuple[int, ...]) -> tuple[int | None, ...]:
    entries = checks.sequence(level, "level", length=len(nodes), each="of nodes")
    levels = tuple(
        None if entry is None else checks.count(entry, f"level[{k}] at {label(model.names, node)}")
        for k, (entry, node) in enumerate(zip(entries, nodes, strict=True))
    )
    if not any(levels):
        raise ModelError("level is None for every node, so nothing can overflow. Give at least one node a level.")
    return levels


def _checked_start(model: Model, start: Any) -> tuple[int, ...] | None:
    if start is None:
        return None
    counts = []
    for node, entry in enumerate(checks.sequence(start, "start", length=model.size)):
        what, capacity = f"start[{node}] at {label(model.names, node)}", model.capacities[node]
        counts.append(checks.count(entry, what, least=0))
        if capacity is not None and counts[-1] > capacity:
            raise ModelError(f"{what} is {counts[-1]}, above that node's capacity of {capacity}.")
    return tuple(counts) if any(counts) else None


def _checked_phase(model: Model, phase: Any) -> int:
    phase, phases = checks.count(phase, "phase", least=0), len(phases_of(model))
    if phase >= phases:
        has = "has only phase 0" if phases == 1 else f"has phases 0 to {phases - 1}"
        raise ModelError(f"phase is {phase}, but the network {has}.")
    return phase
