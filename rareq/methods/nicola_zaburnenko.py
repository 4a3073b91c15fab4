"""The state-dependent heuristic for parallel queues."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.job import Job
from rareq.engine.lanes.tables import MAX_MOVES, Kernel, lanes_job
from rareq.errors import ModelError
from rareq.methods.base import Method
from rareq.model import checks
from rareq.model.features import CAPACITIES, Features
from rareq.model.moves import moves_of
from rareq.model.network import Network
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.run import Run


@dataclass(frozen=True, init=False)
class NicolaZaburnenko(Method):
    """Push each parallel queue the harder, the more it holds (Nicola and Zaburnenko 2006).

    An empty queue keeps its rates. They are traded linearly until, from `layers` customers on, they are swapped.

    Parameters
    ----------
    layers : int or sequence of int, optional
        One width for all nodes, or one each. Too few are far worse than too many.
    """

    name: ClassVar[str] = "nicola-zaburnenko"
    supports: ClassVar[Features] = frozenset({CAPACITIES})
    layers: int | tuple[int, ...] | None

    def __init__(self, layers: Any = None) -> None:
        if checks.is_sequence(layers):
            layers = tuple(checks.count(width, f"layers[{node}] at node {node}") for node, width in enumerate(layers))
        elif layers is not None:
            layers = checks.count(layers, "layers")
        object.__setattr__(self, "layers", layers)

    def why_not(self, overflow: Overflow) -> str | None:
        network, cycle = overflow.network, cycle_of(overflow)
        assert isinstance(network, Network)
        if network.routing_matrix.any() or np.isfinite(cycle.binding_capacity).any():
            return "it needs parallel queues with unbounded buffers"
        if not network.arrival_rates.any():
            return "it needs arrivals"
        if 2 * network.size > MAX_MOVES:
            return f"it needs at most {MAX_MOVES // 2} queues"
        return None if math.isfinite(cycle.target.total) else "it needs one level for the nodes together"

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        network, cycle = overflow.network, cycle_of(overflow)
        assert isinstance(network, Network)
        size, arrivals, services = network.size, network.arrival_rates, network.service_rates
        if isinstance(self.layers, tuple) and len(self.layers) != size:
            raise ModelError(f"layers must have {size} entries, one for each node, got {len(self.layers)}.")
        pushed = cycle.target.in_level & (arrivals > 0) & (arrivals < services)
        advised = np.ones(size)
        if pushed.any():
            advised[pushed] = advised_layers(arrivals[pushed], services[pushed], cycle.target.total)
        layers = advised if self.layers is None else np.broadcast_to(np.array(self.layers, dtype=float), size)
        steps, gaps = pushed / layers, services - arrivals

        def tilt(states: Ints, phases: Ints) -> Floats:
            traded = np.minimum(states * steps, 1)
            return np.hstack([(arrivals + traded * gaps)[:, arrivals > 0], arrivals + (1 - traded) * gaps])

        table = np.pad([arrivals, services, steps], [(0, 0), (0, max(8 - size, 0))])
        job = lanes_job(overflow, moves_of(network), Kernel.LAYERS, table, tilt=tilt)
        if (layers < advised / 2).any():
            doubt = f"With so few layers the variance may be infinite; {advised.astype(int).tolist()} would be chosen."
            return replace(job, warnings=(doubt,))
        return job


def advised_layers(arrivals: Floats, services: Floats, level: float) -> Floats:
    """Return widths whose exact variance is close to the least, by a rule fitted to exact solutions of 2 and 3 queues.

    Tied bottlenecks share a width that grows with the root of the level. A clear bottleneck needs almost none. A
    lighter queue, or a faster one, which makes more moves, must be pushed more gently.
    """
    if len(arrivals) == 1:
        return np.ones(1)
    costs = np.log(services / arrivals)
    first = int(np.lexsort((services, costs))[0])
    others, cost = np.arange(len(costs)) != first, costs[first]
    ties = (cost / costs) ** 4
    common = (2.2 + 0.48 * math.sqrt(cost * level) + 0.7 * max(ties.sum() - 2, 0)) / cost
    lead = ((costs - cost) * np.minimum(services / services[first], 1) ** 2)[others].min()
    widths = np.where(others, common * (costs / cost) ** 1.8, 1 + (common - 1) / (1 + 0.2 * level * lead))
    speeds = services / np.exp(np.average(np.log(services), weights=ties))
    return np.clip(np.ceil(widths * np.maximum(speeds, np.sqrt(speeds)) - 0.25), 2, checks.MAX_COUNT)
