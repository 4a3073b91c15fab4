"""The event whose probability is asked for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rareq.arrays import Flags, frozen
from rareq.errors import ModelError
from rareq.model import checks
from rareq.model.customers import most_in_all
from rareq.model.cycle import Cycle, OverflowSet
from rareq.model.graph import reachable
from rareq.model.keywords import checked_keywords
from rareq.model.modulated import Model, checked_model, joins_shortest, phases_of
from rareq.model.nodes import capacities_of, label, node_indices
from rareq.model.structure import check_working, links, part_of, places_of
from rareq.model.value import Value


@dataclass(frozen=True, init=False, repr=False)
class Overflow(Value):
    """The event that a network fills to a level before it empties.

    Parameters
    ----------
    network : Network or Modulated
        The model. The level only watches its counts, and turns nobody away.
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

    @checked_keywords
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
    def _cycle(self) -> Cycle:
        size = self.network.size
        start, until_empty = np.array(self.start or [0] * size, dtype=np.int64), np.zeros(size, dtype=bool)
        until_empty[list(self.until_empty)] = True
        return Cycle(frozen(start), self.phase, capacities_of(self.network), _target(self), frozen(until_empty))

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


def cycle_of(overflow: Overflow) -> Cycle:
    """Return the attempt whose mean result is the probability of the event."""
    return overflow._cycle


def within(overflow: Overflow, nodes: Flags) -> Overflow:
    """Return the event in the `part_of` its model that these nodes make up. They must include all with a level."""
    if nodes.all():
        return overflow
    places = (np.cumsum(nodes) - 1).tolist()
    kept = [k for k, node in enumerate(overflow.nodes) if nodes[node]]
    level, start = overflow.level, cycle_of(overflow).start[nodes]
    return overflow._changed(
        network=part_of(overflow.network, nodes),
        level=level if isinstance(level, int) else tuple(level[k] for k in kept),
        nodes=tuple(places[overflow.nodes[k]] for k in kept),
        start=tuple(start.tolist()) if start.any() else None,
        until_empty=tuple(places[node] for node in overflow.until_empty if nodes[node]),
    )


def checked_overflow(overflow: Any) -> Overflow:
    """Return `overflow` if it is an `Overflow`."""
    if not isinstance(overflow, Overflow):
        raise ModelError(f"overflow must be an Overflow, such as Overflow(network, 100), got {checks.shown(overflow)}.")
    return overflow


def trivial_probability(overflow: Overflow) -> float | None:
    """Return 1 or 0 where the structure alone decides the event, and None where it does not."""
    cycle = cycle_of(overflow)
    if cycle.starts_in_target:
        return 1.0
    entries, edges = links(overflow.network, overflow.phase)
    if not cycle.start.any() and (cycle.target.ceilings[entries] <= 1).all():
        return 1.0
    if cycle.target.ceilings.min() > most_in_all(overflow.network):
        return 0.0
    held = cycle.binding_capacity
    if joins_shortest(overflow.network):
        held = np.minimum(held, np.maximum(cycle.start, places_of(overflow.network)))
    if np.isinf(held[cycle.target.in_level & entries]).any():
        return None
    fed = reachable(edges, entries)
    # A node that outside arrivals never reach can hold only the customers who start upstream of it.
    upstream = cycle.start[reachable(edges.T, cycle.target.in_level & ~fed)].sum()
    most = np.where(fed, held, np.minimum(held, upstream * reachable(edges, cycle.start > 0)))
    together = most[cycle.target.in_level & fed].sum() + min(most[cycle.target.in_level & ~fed].sum(), upstream)
    possible = (
        together >= cycle.target.total
        if math.isfinite(cycle.target.total)
        else (most >= cycle.target.node_levels)[cycle.target.in_level].any()
    )
    return None if possible else 0.0


def _target(overflow: Overflow) -> OverflowSet:
    """Return the overflow set. A level on one node alone is always given as a total."""
    levels = np.full(overflow.network.size, math.inf)
    given = overflow.level
    levels[list(overflow.nodes)] = given if isinstance(given, int) else [level or math.inf for level in given]
    if isinstance(given, int) or np.isfinite(levels).sum() == 1:
        return OverflowSet.shared(frozen(np.isfinite(levels)), float(levels.min()))
    return OverflowSet.separate(frozen(levels))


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
    if sum(counts) > most_in_all(model):
        raise ModelError(f"start holds {sum(counts)} customers, above the total_capacity of {most_in_all(model)}.")
    return tuple(counts) if any(counts) else None


def _checked_phase(model: Model, phase: Any) -> int:
    phase, phases = checks.count(phase, "phase", least=0), len(phases_of(model))
    if phase >= phases:
        has = "has only phase 0" if phases == 1 else f"has phases 0 to {phases - 1}"
        raise ModelError(f"phase is {phase}, but the network {has}.")
    return phase
