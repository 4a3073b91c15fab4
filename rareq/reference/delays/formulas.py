"""The share of late customers, where a formula gives it.

An arrival at a node of a product-form network sees the stationary law (the arrival theorem), so its wait is that of a
lone queue. On a route on which nobody can overtake it, its stays are independent too (Walrand and Varaiya 1980), with
several servers allowed at the first queue and the last (Schassberger and Daduna 1987).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from rareq.arrays import Floats
from rareq.model.delay import Delay
from rareq.model.features import SEVERAL_SERVERS, has_only
from rareq.model.graph import backward_order
from rareq.model.modulated import Model
from rareq.model.network import Network
from rareq.model.nodes import capacities_of
from rareq.model.quantiles import atoms, bounds_of, chance_exceeded
from rareq.model.structure import part_of
from rareq.reference.cost import Budget, refusal
from rareq.reference.delays import lattice
from rareq.reference.delays.absorption import log_poisson, log_survival, most_steps
from rareq.reference.delays.lattice import Effort
from rareq.theory.product_form import require_table_fits
from rareq.theory.stationary import SUPPORTS, CountLaw, has_product_form
from rareq.theory.traffic import Traffic

UNBOUNDED_JACKSON = frozenset({SEVERAL_SERVERS})


class Fates(NamedTuple):
    """The logs of how many customers are served late, served at all, and lost, in any one unit."""

    late: float
    served: float = 0.0
    lost: float = -math.inf

    def log_share(self, counts_lost: bool) -> float:
        """Return the log of the share that `Delay` defines."""
        if counts_lost:
            return min(float(np.logaddexp(self.late, self.lost) - np.logaddexp(self.served, self.lost)), 0.0)
        return min(self.late - self.served, 0.0)


Formula: TypeAlias = Callable[[float, Effort], Fates]
"""Of the time."""


def formula_for(model: Model, delay: Delay) -> Formula | None:
    """Return the formula for a model all of whose nodes bear on the delay, or None. The nodes asked of are stable."""
    if not has_only(model, SUPPORTS):
        return None
    assert isinstance(model, Network)
    if delay.waiting_at is not None:
        (node,) = np.flatnonzero(delay.waiting_at).tolist()
        queue = _as_lone_queue(model, node)
        return None if queue is None else _of_lone_queue(queue, stays=False)
    if not model.routing_matrix.any():
        parts = [_of_lone_queue(part_of(model, alone), stays=True) for alone in np.eye(model.size, dtype=bool)]
        return partial(_side_by_side, list(filter(None, parts)), model.arrival_rates) if all(parts) else None
    if (order := backward_order(model.routing_matrix > 0)) is None or np.isfinite(capacities_of(model)).any():
        return None
    if set(model.servers) != {math.inf}:
        is_exact = has_only(model, UNBOUNDED_JACKSON) and _keeps_order(model, order)
        return partial(_along_routes, model) if is_exact else None
    if all(isinstance(timing, float) for timing in model.services):
        return partial(_along_routes, model)
    if any(map(atoms, model.services)):  # The lattice would blur a jump.
        return None
    return lambda time, effort: Fates(lattice.log_unhindered(model, order, time, effort))


def _as_lone_queue(network: Network, node: int) -> Network | None:
    """Return a lone queue whose customers wait as this node's do, if there is one."""
    alone = np.arange(network.size) == node
    if network.size == 1 and not network.routing_matrix.any():
        return network
    if has_only(network, UNBOUNDED_JACKSON):  # An overloaded node is a Poisson source (Goodman and Massey 1984).
        inflow = Traffic.of(network, 0).inflows[node]
    elif network.routing_matrix[node].any():
        if network.capacities[node] is not None or not has_product_form(network):
            return None
        inflow = network.throughputs[node]
    elif isinstance(network.arrivals[node], float) and _passes_on_all(part_of(network, ~alone)):
        inflow = network.throughputs[node]  # What leaves a product-form network is Poisson.
    else:
        return None
    return Network(
        [inflow], [network.services[node]], servers=network.servers[node], capacities=network.capacities[node]
    )


def _passes_on_all(network: Model) -> bool:
    return set(network.capacities) == {None} and has_product_form(network)


def _of_lone_queue(queue: Model, *, stays: bool) -> Formula | None:
    assert isinstance(queue, Network)
    (arrival,), (service,), (servers,), (capacity,) = queue.arrivals, queue.services, queue.servers, queue.capacities
    if servers >= (capacity or math.inf) and (isinstance(arrival, float) or capacity is None):
        return partial(_without_waiting, queue, stays)
    if not isinstance(arrival, float):
        return None
    if isinstance(service, float):
        return partial(_along_routes, queue) if stays and capacity is None else partial(_exponential, queue, stays)
    if servers == 1 and capacity is None:
        return lambda time, effort: Fates(lattice.log_single_server(arrival, service, time, effort, stays=stays))
    return None


def _side_by_side(parts: list[Formula], arrival_rates: Floats, time: float, effort: Effort) -> Fates:
    logs = np.array([part(time, effort) for part in parts]) + np.log(arrival_rates)[:, None]
    return Fates(*np.logaddexp.reduce(logs, axis=0).tolist())


def _admission(queue: Network) -> tuple[float, float, float]:
    """Return the log chances that an arrival finds a server free, all busy but nobody waiting, and no room."""
    capacity = capacities_of(queue)[0]
    servers = min(queue.servers[0], capacity)
    law = CountLaw.of(queue, 0, servers)
    lost = law.log_chances(np.array([capacity]))[0] if capacity < math.inf else -math.inf
    return float(np.logaddexp.reduce(law.log_head)), float(law.log_chances(np.array([1.0 * servers]))[0]), float(lost)


def _without_waiting(queue: Network, stays: bool, time: float, effort: Effort) -> Fates:
    """A stay is a service. The loss is Erlang's, whatever the law."""
    service = queue.services[0]
    served, _, lost = _admission(queue) if queue.capacities[0] else (0.0, 0.0, -math.inf)
    if not stays or time >= bounds_of(service)[1]:
        return Fates(-math.inf, served, lost)
    if isinstance(service, float):
        return Fates(served - service * time, served, lost)
    if not (chance := float(chance_exceeded(service, np.array([time]))[0])) > lattice.SMALLEST:
        raise refusal(f"the tail of {service!r} is below {lattice.SMALLEST:g} there, where it underflows")
    return Fates(served + math.log(chance), served, lost)


def _exponential(queue: Network, stays: bool, time: float, effort: Effort) -> Fates:
    """M/M/c/K, uniformized at c mu: a wait is M steps if M - 1 others wait, and a service ends in a step with 1 / c."""
    from scipy.special import gammainc

    at_once, busy, lost = _admission(queue)
    servers, load = queue.servers[0], float(queue.loads[0])
    room, events = capacities_of(queue)[0] - servers, servers * queue.service_rates[0] * time
    if room == math.inf:
        return Fates(busy - math.log1p(-load) - events * (1 - load))
    require_table_fits(steps := int(min(room, most_steps(events))) + 1)
    counts, rise, fall = np.arange(steps), math.log(load), -abs(math.log(load))
    with np.errstate(divide="ignore"):
        sums = np.log(np.expm1((room - counts) * fall) / math.expm1(fall) if fall else room - counts)
        longer = busy + rise * (counts if rise < 0 else room - 1) + sums  # P(M > k)
        served, beyond = float(np.logaddexp(at_once, longer[0])), -math.inf
        if stays:
            serving = np.append(at_once, busy + rise * counts[:-1])  # P(M = k), and then P(in service after k steps).
            if servers > 1:
                lasting = math.log1p(-1 / servers)
                serving = np.logaddexp.accumulate(serving - lasting * counts) + lasting * counts
                beyond = serving[-1] - lasting * counts[-1] - events / servers
                beyond += np.log(gammainc(steps, events * (1 - 1 / servers)))
            longer = np.logaddexp(longer, serving)
    return Fates(float(np.logaddexp.reduce(np.append(log_poisson(events, steps) + longer, beyond))), served, lost)


def _keeps_order(network: Network, order: list[int]) -> bool:
    """Tell whether one way at most leads from any queue to another, and passes single servers only."""
    servers = np.array(network.servers)
    is_queue, ways = servers < math.inf, np.eye(network.size)
    for node in order:
        onward = np.flatnonzero(network.routing_matrix[node])
        # A way on through several servers counts as two, as customers can pass each other there.
        passed = ways[onward] * np.where(servers[onward] > 1, 2, 1)[:, None]
        passed[np.arange(len(onward)), onward] = 1
        ways[node] += np.minimum(passed.sum(axis=0), 2)
    return bool((ways[np.ix_(is_queue, is_queue)] <= 1).all())


def _along_routes(network: Network, time: float, effort: Effort) -> Fates:
    """A stay is a wait of rate c mu - throughput, with Erlang's chance C, and a service. With one server they merge."""
    size, servers, rates = network.size, np.array(network.servers), network.service_rates
    draining, several = servers * rates - network.throughputs, np.flatnonzero((servers > 1) & (servers < math.inf))
    entering = np.eye(size, size + len(several))
    for phase, node in enumerate(several.tolist(), size):
        waits = CountLaw.of(network, node, servers[node]).log_tails(servers[[node]].astype(float))[0]
        entering[node, [node, phase]] = -math.expm1(waits), math.exp(waits)
    rates = np.where(servers == 1, draining, rates)
    starting = draining[several, None] * np.eye(size, size + len(several))[several]
    moves = np.vstack([rates[:, None] * network.routing_matrix @ entering, starting])
    exits = np.append(rates * network.exits, np.zeros(len(several)))
    law = network.arrival_rates @ entering / network.arrival_rates.sum()
    return Fates(log_survival(moves, exits, law, time, effort.clock, Budget()) if time else 0.0)
