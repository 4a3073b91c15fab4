"""How long it takes until the hazard of an overflow no longer depends on the start."""

import math
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats
from rareq.model.customers import longest_waits
from rareq.model.cycle import Cycle
from rareq.model.graph import reachable
from rareq.model.modulated import Model, phases_of, switching_of
from rareq.model.structure import links, long_run_phase, visited_phases
from rareq.theory.time_scales import ASSUMED_LOAD
from rareq.theory.traffic import Traffic


class Transients(NamedTuple):
    """Times that a start is remembered for, beyond the relaxation times of the typical states."""

    climb: float  # From typical counts to the level. In reverse that path drains, so this is the fluid time to drain.
    backlog: float  # For the start's customers to drain, and for overloaded buffers to fill.
    memory: float  # The longest mean time until the commonest phase, or through the nodes that no arrival reaches.


def transients(model: Model, cycle: Cycle, traffic: Traffic) -> Transients:
    """Return them for a model that has one long run."""
    edges, most = links(model, cycle.phase)[1], np.minimum(cycle.target.ceilings, traffic.capacity)
    climb = _crossing(model, traffic, np.where(cycle.target.in_level, most, 0)).max()
    # Any node on the way may have to work off all who are before it, unless it turns them away.
    before = [cycle.start[reachable(edges.T, np.arange(model.size) == node)].sum() for node in range(model.size)]
    held = np.maximum(
        np.minimum(before, cycle.capacity), np.where((traffic.loads > 1) & ~traffic.is_impatient, traffic.capacity, 0)
    )
    # An overloaded node without a capacity has settled once it no longer idles: after a few excursions of its walk.
    endless = np.isinf(held)
    held[endless] = 1 / np.maximum(1 - 1 / traffic.loads[endless], 1e-9) + traffic.servers[endless]
    passing = _crossing(model, traffic, np.minimum(held, 1) * (traffic.inflows == 0)).sum()
    memory = max(float(passing), _time_to_commonest_phase(model, cycle.phase))
    return Transients(float(climb), float(_crossing(model, traffic, held).max()), memory)


def _crossing(model: Model, traffic: Traffic, customers: Floats) -> Floats:
    """Return the time for each node's count to move by so many, by its drift or else as a random walk."""
    is_unsure = ~traffic.is_exact & np.isinf(traffic.capacity)
    loads = np.where(is_unsure, np.minimum(traffic.loads, ASSUMED_LOAD), traffic.loads)
    services = customers / traffic.servers * np.minimum(1 / np.maximum(np.abs(1 - loads), 1e-12), customers)
    if traffic.is_impatient.any():  # A queue of n gives up within about log(n) times the mean patience.
        services = np.minimum(services, longest_waits(model) * traffic.services * np.log(2 + customers))
    visits = np.linalg.inv(np.eye(len(loads)) - traffic.routing).diagonal()
    # The last customers leave in parallel, in about log(customers) services.
    return visits * (services + np.log1p(np.minimum(customers, traffic.servers))) / traffic.services


def _time_to_commonest_phase(model: Model, phase: int) -> float:
    others = visited_phases(model, phase) & (np.arange(len(phases_of(model))) != long_run_phase(model, phase))
    rates = switching_of(model)[others]
    try:
        times = np.linalg.solve(np.diag(rates.sum(axis=1)) - rates[:, others], np.ones(len(rates)))
    except np.linalg.LinAlgError:
        return math.inf
    return float(times.max(initial=0)) if (times > 0).all() else math.inf
