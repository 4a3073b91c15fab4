"""What follows from a model's graphs alone: where customers can go, and which phases last."""

import math
from dataclasses import replace

import numpy as np

from rareq.arrays import Flags, Floats, frozen
from rareq.errors import ModelError, UnsupportedError
from rareq.model.customers import NODE_KEYWORDS, leaving_rates, most_in_all
from rareq.model.cycle import Cycle, OverflowSet
from rareq.model.deadline import DeadlineTandem
from rareq.model.graph import reachable
from rareq.model.modulated import Model, Modulated, blocking_links, joins_shortest, phases_of, switching_of
from rareq.model.nodes import InheritedLabel, capacities_of, label


def visited_phases(model: Model, phase: int) -> Flags:
    """Mark the phases that the background chain can be in when it starts in `phase`."""
    switching = switching_of(model)
    return reachable(switching > 0, np.arange(len(switching)) == phase)


def closed_phases(model: Model, phase: int) -> Flags:
    """Mark one closed communicating class of the background chain that `phase` leads to."""
    edges = switching_of(model) > 0
    while True:
        origin = np.arange(len(edges)) == phase
        ahead = reachable(edges, origin)
        beyond = ahead & ~reachable(edges.T, origin)
        if not beyond.any():
            return ahead
        phase = int(np.flatnonzero(beyond)[-1])


def lasting_phases(model: Model, phase: int) -> Flags | None:
    """Mark the closed class that the background chain ends up in; None if chance decides which that is."""
    closed = closed_phases(model, phase)
    return closed if reachable(switching_of(model).T > 0, closed)[visited_phases(model, phase)].all() else None


def long_run_phase(model: Model, phase: int) -> int:
    """Return the commonest phase of the long run, or refuse a model that has several long runs."""
    check_working(model, phase, needs_arrivals=False)
    if lasting_phases(model, phase) is None:
        raise UnsupportedError(
            "switching lets the background chain end up in one of several sets of phases, so the long run depends on "
            "chance. Ask about each set by itself."
        )
    return int(phase_law(model, phase).argmax())


def phase_law(model: Model, phase: int) -> Floats:
    """Return the stationary law of the background chain on its `closed_phases`.

    The elimination of Grassmann, Taksar and Heyman (1985) never subtracts, so a rare phase keeps all its digits.
    """
    closed = np.flatnonzero(closed_phases(model, phase))
    known = vars(model).setdefault("_phase_laws", {})
    if closed[0] not in known:
        rates = switching_of(model)[np.ix_(closed, closed)]
        for k in range(len(closed) - 1, 0, -1):
            rates[:k, k] /= rates[k, :k].sum()
            into = np.flatnonzero(rates[:k, k])
            rates[into, :k] += np.outer(rates[into, k], rates[k, :k])
        weights = np.ones(len(closed))
        for k in range(1, len(closed)):
            weights[k] = weights[:k] @ rates[:k, k]
            weights[: k + 1] /= weights[: k + 1].sum()
        law = np.zeros(len(switching_of(model)))
        law[closed] = weights
        known[closed[0]] = frozen(law)
    return known[closed[0]]


def arrival_rate(model: Model, phase: int) -> float:
    """Return the long-run rate of all customers from outside together, lost ones included."""
    return float(phase_law(model, phase) @ [network.customer_rates.sum() for network in phases_of(model)])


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


def admits_jointly(model: Model) -> bool:
    """Tell whether the counts at all nodes decide where an outside arrival goes, or whether it is let in."""
    return joins_shortest(model) or most_in_all(model) < math.inf


def upstream_of(model: Model, phase: int, nodes: Flags) -> Flags:
    """Mark these nodes, and all whose state can affect theirs. There may be several rows of them."""
    if admits_jointly(model):
        return np.ones_like(nodes)
    edges = np.ascontiguousarray(links(model, phase)[1].T | blocking_links(model))
    return np.array([reachable(edges, row) for row in np.atleast_2d(nodes)]).reshape(nodes.shape)


def impatient_nodes(model: Model) -> Flags:
    """Mark the nodes at which a customer who waits may give up."""
    return leaving_rates(model) > 0


def largest_batches(model: Model) -> Floats:
    """Return the most customers that one move can bring to each node."""
    sizes = np.array([float(batch[-1][0]) for batch in model.batches])
    return np.full(model.size, sizes[0]) if joins_shortest(model) else sizes


def places_of(model: Model) -> Floats:
    """Return the most customers that can ever be let into each node."""
    places = np.minimum(capacities_of(model), most_in_all(model))
    if joins_shortest(model):  # Nobody joins a node that holds more than a full one.
        places = np.minimum(places, places.min() + largest_batches(model))
    return places


def most_held(model: Model, phase: int) -> Floats:
    """Return the most customers that each node can hold once those of the start have left."""
    entries, edges = links(model, phase)
    return np.where(reachable(edges, entries), places_of(model), 0)


def stays_possible(model: Model, phase: int, target: OverflowSet) -> bool:
    """Tell whether the target can still be reached once the first customers and the passing phases are gone."""
    most = most_held(model, int(closed_phases(model, phase).argmax()))
    return target.is_within(most) and target.ceilings.min() <= most_in_all(model)


def lossy_nodes(model: Model, phase: int, nodes: tuple[int, ...]) -> Flags:
    """Mark those of `nodes` that can turn a customer away."""
    capacity, most, entries = capacities_of(model), most_held(model, phase), links(model, phase)[0]
    total = most_in_all(model)
    lossy = (capacity < total) & (most > 0) & (entries | (not model.blocking))
    if joins_shortest(model):  # A node is chosen only while it holds no more than the smallest can.
        lossy &= capacity < capacity.min() + largest_batches(model)
    if total < math.inf and most.sum() >= total:
        lossy |= entries
    return lossy & np.isin(np.arange(model.size), nodes)


def abandoned_nodes(model: Model, phase: int, nodes: tuple[int, ...]) -> Flags:
    """Mark those of `nodes` at which a customer can give up."""
    has_queue = most_held(model, phase) > model.servers
    return impatient_nodes(model) & has_queue & np.isin(np.arange(model.size), nodes)


def loss_cycle(model: Model, phase: int, lossy: Flags, abandoned: Flags) -> Cycle:
    """Return the endless path that counts those whom `lossy` nodes turn away, and who give up at `abandoned` ones.

    Its target is a place more than a node or the network has, or somebody waiting where giving up counts.
    """
    capacity, total = capacities_of(model), most_in_all(model)
    levels = np.where(lossy, np.minimum(capacity, total) + 1, math.inf)
    levels = np.where(abandoned, np.minimum(levels, np.add(model.servers, 1)), levels)
    is_shared = lossy.any() and levels.min() > total
    target = OverflowSet.shared(np.ones_like(lossy), total + 1) if is_shared else OverflowSet.separate(levels)
    return replace(Cycle.of_losses(capacity, lossy, phase), target=target, turning_away=lossy, giving_up=abandoned)


def part_of(model: Model, nodes: Flags) -> Model:
    """Return the model of these nodes alone. Where they are `upstream_of` themselves, they behave as in the whole.

    Messages still give each node the label that it has in the whole.
    """
    if nodes.all():
        return model
    if isinstance(model, Modulated):
        return model._changed(networks=tuple(part_of(network, nodes) for network in model.networks))
    kept = np.flatnonzero(nodes).tolist()
    routing = model.routing_matrix[np.ix_(kept, kept)]
    by_node = ("arrivals", "services", "servers", "capacities", *NODE_KEYWORDS)
    return model._changed(
        **{field: tuple(getattr(model, field)[node] for node in kept) for field in by_node},
        names=tuple(InheritedLabel(label(model.names, node)) for node in kept),
        routing=tuple(map(tuple, routing.tolist())),
        routing_matrix=frozen(routing),
        exits=frozen(model.exits[kept] + model.routing_matrix[kept][:, ~nodes].sum(axis=1)),
    )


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
