"""How long a model takes to forget its state, and which of its parts are slow or seldom used."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats
from rareq.model.customers import dispersions, longest_waits
from rareq.model.distributions import Timing, longest_branch, rate_of, variability_of
from rareq.model.modulated import Model, joins_shortest, phases_of, switching_of
from rareq.model.nodes import label
from rareq.model.structure import phase_law
from rareq.theory.product_form import services_to_forget
from rareq.theory.traffic import Traffic

ASSUMED_LOAD = 0.9
"""Losses upstream lower a load by an unknown amount. It is taken as at most this, and a pilot run shows if it is
more."""


class TimeScales(NamedTuple):
    """Guesses from theory, which a pilot run's autocorrelation has to confirm."""

    relaxation: float  # The slowest node's.
    passage: float  # The sum of the nodes' along the longest mean route.


class SlowPart(NamedTuple):
    """Something that begins `rate` times in a unit of time, and whose effects last for about `duration`."""

    name: str
    rate: float
    duration: float


def time_scales(model: Model, phase: int, traffic: Traffic, check: Callable[[], None]) -> TimeScales:
    """Return the time scales of the counts, given that the phase has its stationary law from the start."""
    times = _relaxations(model, traffic, _assumed_loads(traffic), traffic.services)
    if np.count_nonzero(law := phase_law(model, phase)) > 1:
        times = np.maximum(times, _modulated_relaxations(model, law, traffic, check))
    times = np.where((traffic.inflows > 0) & ~traffic.is_growing, np.minimum(times, 1e100), 0)
    visits = np.linalg.inv(np.eye(model.size) - traffic.routing)
    before = (traffic.outflows * times) @ visits / np.maximum(traffic.inflows, 1e-300)
    return TimeScales(float((times * visits.diagonal()).max()), float(np.where(traffic.inflows > 0, before, 0).max()))


def slow_parts(model: Model, phase: int, traffic: Traffic) -> list[SlowPart]:
    """Return each phase, each node's visits, and the longest kind of each time between arrivals or of service."""
    law, leaving, network = phase_law(model, phase), switching_of(model).sum(axis=1), phases_of(model)[0]
    parts = [SlowPart(f"phase {k}", law[k] * leaving[k], 1 / leaving[k]) for k in np.flatnonzero(law * leaving)]
    for node in np.flatnonzero(traffic.inflows).tolist():
        name, flow = label(model.names, node), float(traffic.outflows[node])
        parts.append(SlowPart(f"the visits to {name}", flow, 1 / traffic.services[node]))
        for kind, timing, rate in (
            ("services", network.services[node], flow),
            ("gaps between arrivals", network.arrivals[node], network.arrival_rates[node]),
        ):
            share, duration = longest_branch(timing)
            if 0 < share < 1:
                parts.append(SlowPart(f"the longest {kind} at {name}", share * rate, duration))
    return parts


def _assumed_loads(traffic: Traffic) -> Floats:
    return np.where(traffic.is_exact, traffic.loads, np.minimum(traffic.loads, ASSUMED_LOAD))


def _relaxations(model: Model, traffic: Traffic, loads: Floats, services: Floats) -> Floats:
    """Return each node's relaxation time for one visit: that of its waiting line, plus its longest kinds of time."""
    network, is_finite = phases_of(model)[0], np.isfinite(traffic.capacity)
    room = np.maximum(np.where(is_finite, traffic.capacity, 0) - traffic.servers, 0)
    # A random walk forgets its place in a buffer after about this many steps, whatever its drift.
    crossing = np.where(is_finite, (room + 2) ** 2 / 4 * (model.size if joins_shortest(model) else 1), math.inf)
    variability = np.array([_felt_variability(timing) for timing in network.services])
    variability += [_felt_variability(timing) for timing in network.arrivals]
    variability += dispersions(model) - 1
    steps = np.minimum(services_to_forget(loads) * np.maximum(variability / 2, 1), crossing)
    line = np.where((loads > 1) & ~is_finite, math.inf, steps / (traffic.servers * services))
    line = np.minimum(line, longest_waits(model))
    longest = [longest_branch(timing)[1] * rate_of(timing) if timing else 1 for timing in network.services]
    gaps = [duration * (share < 1) for share, duration in map(longest_branch, network.arrivals)]
    return line + longest / services + gaps


def _felt_variability(timing: Timing) -> float:
    """An endless tail counts only as far out as a run can get."""
    share, duration = longest_branch(timing)
    return min(variability_of(timing), 1 + 2 * share * (duration * rate_of(timing)) ** 2)


def _modulated_relaxations(model: Model, law: Floats, traffic: Traffic, check: Callable[[], None]) -> Floats:
    """A queue forgets no later than in its worst phase, or than the phases and the bursts that they leave behind."""
    networks, shares = [n for n, share in zip(phases_of(model), law, strict=True) if share], law[law > 0]
    loads, servers = _assumed_loads(traffic), np.minimum(traffic.servers, 1e15)
    speeds, flows = servers * traffic.services, np.array([network.throughputs for network in networks])
    inflows = flows * (
        np.minimum(traffic.inflows, np.where(loads, loads * speeds, math.inf)) / (shares @ flows + 1e-300)
    )
    worst, drifts = np.zeros(model.size), inflows - servers * [network.service_rates for network in networks]
    for network, inflow, drift in zip(networks, inflows, drifts, strict=True):
        check()
        services = np.maximum(network.service_rates, 1e-100)
        times = _relaxations(model, traffic, inflow / (servers * services), services)
        # A phase that overloads a buffer also has to fill it.
        worst = np.maximum(worst, times + np.where(drift > 0, traffic.capacity / np.maximum(drift, 1e-100), 0))
    spare = np.maximum(speeds * np.abs(1 - loads), 1e-12 * speeds)
    # A drift d with the variance v per unit of time has the relaxation time 2 v / d^2, and v <= 2 Var(drift) memory.
    variance = shares @ np.maximum(drifts - shares @ drifts, 0) ** 2
    bursts = 1 + np.maximum(drifts.max(axis=0), 0) / spare + 4 * variance / spare**2
    return np.minimum(worst, _phase_memory(model, law) * bursts)


def _phase_memory(model: Model, law: Floats) -> float:
    """Return one over the spectral gap of the background chain."""
    rates = switching_of(model)[np.ix_(law > 0, law > 0)]
    leaving = rates.sum(axis=1)
    gap = -np.sort(np.linalg.eigvals(rates - np.diag(leaving)).real)[-2]
    # Rounding hides a smaller gap. The stays in all phases but the longest are then the better guess.
    return float(1 / gap if gap > 1e-12 * leaving.max() else np.sort(1 / leaving)[:-1].sum())


def relaxations(relative_error: float) -> float:
    """Return the relaxation times after which the start's effect, which fades as exp(-t), is 1/7 of the error."""
    return 2 - math.log(min(relative_error, 0.05))
