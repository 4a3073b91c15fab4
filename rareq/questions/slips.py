"""What is legal in a model or a question, but probably not what was meant."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.errors import ModelWarning, warn
from rareq.model.customers import leaving_rates, mean_sizes, most_in_all
from rareq.model.graph import reachable
from rareq.model.modulated import Model, joins_shortest, phases_of
from rareq.model.network import Network, loads_of
from rareq.model.nodes import capacities_of, label
from rareq.model.overflow import Overflow, cycle_of
from rareq.model.structure import links, phase_law, places_of
from rareq.theory.traffic import Traffic

ODD_LOAD, ABSURD_LOAD = 3, 10
"""From the first, a load is a slip if reading the service rate as a mean would cure it; from the second, always."""
SELDOM_EMPTY = 1e-4
"""A busy cycle then serves 10,000 customers on average, nearly all of them in a few very long cycles."""
LONGEST_QUEUE = 20_000
"""Counts summed for the chance of an empty node. More would only lower one that is below `SELDOM_EMPTY` already."""


class Slip(NamedTuple):
    """The nodes that share a slip, a few words for their rows, and sentences that give the remedy."""

    nodes: list[int]
    brief: str
    message: str


class MeanFlows(NamedTuple):
    """The traffic equations, averaged over the phases. They lose and block nobody."""

    throughputs: Floats
    service_rates: Floats
    loads: Floats

    @classmethod
    def of(cls, model: Model, phase: int) -> "MeanFlows":
        if isinstance(model, Network):
            return cls(model.throughputs, model.service_rates, model.loads)
        law = phase_law(model, phase)
        rates = law @ [network.service_rates for network in model.networks]
        if joins_shortest(model) and rates.all():
            throughputs = Traffic.of(model, phase).arrivals
        else:
            throughputs = law @ [network.throughputs for network in model.networks]
        return cls(throughputs, rates, loads_of(throughputs, rates, model.servers))


def heed(subject: Model | Overflow, *, servers: bool = True, capacities: bool = True) -> None:
    """Warn of a model's slips. A search for servers, or for capacities, has no use for the model's own."""
    for slip in slips_of(subject, servers=servers, capacities=capacities):
        warn(slip.message, ModelWarning)


def heed_busy_cycle(overflow: Overflow) -> None:
    """Warn of a model's slips, or else of a probability per busy cycle where such a cycle hardly ever ends."""
    heed(overflow)
    if overflow.start is None and (reason := seldom_empty(overflow.network, overflow.phase, overflow.until_empty)):
        warn(
            f"A probability per busy cycle is probably the wrong question, as {reason}. Ask for the share of time at "
            "the level (queue_tail), the chance within a time (overflow_within) or the share lost (loss_probability).",
            ModelWarning,
        )


def slips_of(subject: Model | Overflow, *, servers: bool = True, capacities: bool = True) -> Iterator[Slip]:
    """Yield each kind of slip once, with the words for the first node that has it."""
    model, phase = (subject.network, subject.phase) if isinstance(subject, Overflow) else (subject, 0)
    if servers:
        yield from _means_for_rates(model, MeanFlows.of(model, phase))
    if servers and capacities:
        yield from _idle_servers(model)
    entries, edges = links(model, phase)
    sources = entries | (cycle_of(subject).start > 0) if isinstance(subject, Overflow) else entries
    if sources.any() and (nodes := np.flatnonzero(~reachable(edges, sources)).tolist()):
        message = f"No customer ever reaches {_first_of(model, nodes)}. Give it arrivals, route to it, or remove it."
        yield Slip(nodes, "never reached", message)


def _first_of(model: Model, nodes: list[int]) -> str:
    return label(model.names, nodes[0]) + f" (and {len(nodes) - 1:,} more)" * (len(nodes) > 1)


def _means_for_rates(model: Model, flows: MeanFlows) -> Iterator[Slip]:
    if flows.loads.max() < ODD_LOAD:
        return
    is_rate = np.array([isinstance(timing, float) for timing in phases_of(model)[0].services])
    as_means = flows.throughputs * flows.service_rates / model.servers
    is_cured = is_rate & (as_means < 1)
    is_odd = (flows.loads >= np.where(is_cured, ODD_LOAD, ABSURD_LOAD)) & (flows.service_rates > 0)
    if not (nodes := np.flatnonzero(is_odd).tolist()):
        return
    node, rate = nodes[0], flows.service_rates[nodes[0]]
    remedy = (
        f"If {rate:g} is the mean service time, write Exponential(mean={rate:g}), or service_time in a file: "
        f"the load is then {as_means[node]:.3g}."
        if is_cured[node]
        else "Give a mean time as Exponential(mean=...), keep to one unit of time, and check the number of servers."
    )
    message = f"The load of {_first_of(model, nodes)} is {flows.loads[node]:.4g}. A plain number is a rate, not a mean."
    yield Slip(nodes, "a mean for a rate?", f"{message} {remedy}")


def _idle_servers(model: Model) -> Iterator[Slip]:
    if nodes := np.flatnonzero((capacities_of(model) < model.servers) & np.isfinite(model.servers)).tolist():
        servers, places = model.servers[nodes[0]], model.capacities[nodes[0]] or 0
        message = (
            f"The capacity of {_first_of(model, nodes)} is {places}, below its {servers} servers, so some never work. "
            f"A capacity counts those in service too: for {places} waiting places, give {servers + places}."
        )
        yield Slip(nodes, "capacity below servers", message)
    elif most_in_all(model) < (most := max(c if c < math.inf else 0 for c in model.servers)):
        node = model.servers.index(most)
        message = (
            f"total_capacity is {most_in_all(model)}, below the {most} servers of {label(model.names, node)}, so "
            "some never work. It counts those in service too: add the servers to the waiting places."
        )
        yield Slip([node], "capacity below servers", message)


def seldom_empty(model: Model, phase: int, nodes: tuple[int, ...]) -> str | None:
    """Return a clause that says why these nodes are hardly ever all empty; None if they often are."""
    flows, chosen = MeanFlows.of(model, phase), np.isin(np.arange(model.size), nodes)
    if not flows.service_rates.all():
        return None
    loads = flows.loads[chosen]
    offered = flows.throughputs[chosen] / flows.service_rates[chosen]
    # An M/M/c queue is empty at least (1 - load) exp(-offered) of the time, which settles most models at no cost.
    if loads.max() < 1 and (np.log1p(-loads) - offered).sum() > math.log(SELDOM_EMPTY):
        return None
    traffic = Traffic.of(model, phase)
    if (growing := traffic.is_growing & chosen).any():
        return traffic.overload(growing)
    log_chance = _log_empty(model, traffic.inflows, traffic.services, chosen)
    if not isinstance(model, Network):  # A calm phase that lasts lets the network empty.
        for share, network in zip(phase_law(model, phase), model.networks, strict=True):
            if share and network.service_rates.all():
                calm = _log_empty(model, network.throughputs, network.service_rates, chosen)
                log_chance = max(log_chance, math.log(share) + calm)
    if log_chance > math.log(SELDOM_EMPTY):
        return None
    subject = "the network is" if chosen.all() else "the nodes of until_empty are"
    power = round(log_chance / math.log(10))
    return f"{subject} hardly ever empty: {f'roughly 1e{power}' if power > -100 else 'under 1e-99'} of the time"


def _log_empty(model: Model, inflows: Floats, rates: Floats, chosen: Flags) -> float:
    """Return the log chance that independent birth-death queues are all empty. It is exact for a Jackson network.

    A batch is taken for one customer who needs that many servers and places.
    """
    batch, leaving_unserved = mean_sizes(model).max(), leaving_rates(model)
    places, total = places_of(model), 0.0
    for node in np.flatnonzero(chosen & (inflows > 0)).tolist():
        most = min(places[node], 1e18)
        if 0 < (load := inflows[node] / (model.servers[node] * rates[node])) < 1:  # Further counts add under 1e-17.
            most = min(most, model.servers[node] + batch * (40 - math.log1p(-load)) / -math.log(load))
        counts = batch * np.arange(1, min(math.ceil(most / batch), LONGEST_QUEUE) + 1)
        busy = np.minimum(counts, model.servers[node])
        leaving = busy * rates[node] + (counts - busy) * leaving_unserved[node]
        weights = np.append(0, np.log(inflows[node] / leaving).cumsum())
        total += weights.max() + math.log(np.exp(weights - weights.max()).sum())
        if total > 300:
            break
    # The states with k customers weigh at most (the sum of the offered loads) ** k.
    if (most := most_in_all(model)) < math.inf:
        offered = float((inflows / rates)[chosen].sum())
        total = min(total, most * math.log(max(offered, 1)) + math.log1p(most))
    return -total
