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

FEW_LAYERS = 0.5
"""Less than this share of the advised layers draws a warning. For two queues of load 3/7 at level 100, 8 are advised,
and the exact relative variance is 23 with 8, 1,100 with 4, 8e5 with 3, and infinite with 2."""
TABLE_WIDTH = 8
"""The lanes load a row of the table as one vector, and the widest holds eight doubles."""


@dataclass(frozen=True, init=False)
class NicolaZaburnenko(Method):
    """Tilt each parallel queue the more strongly, the more it holds (Nicola and Zaburnenko 2006).

    With f = min(count / layers, 1), its arrival rate becomes lambda + f (mu - lambda) and its service rate
    mu - f (mu - lambda). So an empty queue keeps its rates, and from `layers` customers on they are swapped.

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
        tilted = cycle.target.in_level & (arrivals > 0) & (arrivals < services)
        advised = np.ones(size)
        if tilted.any():
            advised[tilted] = advised_layers(arrivals[tilted], services[tilted], cycle.target.total)
        layers = advised if self.layers is None else np.broadcast_to(np.array(self.layers, dtype=float), size)
        steps, gaps = tilted / layers, services - arrivals

        def tilt(states: Ints, phases: Ints) -> Floats:
            traded = np.minimum(states * steps, 1)
            return np.hstack([(arrivals + traded * gaps)[:, arrivals > 0], arrivals + (1 - traded) * gaps])

        table = np.pad([arrivals, services, steps], [(0, 0), (0, max(TABLE_WIDTH - size, 0))])
        job = lanes_job(overflow, moves_of(network), Kernel.LAYERS, table, tilt=tilt)
        if (layers < FEW_LAYERS * advised).any():
            warning = (
                f"With so few layers the variance may be infinite; {advised.astype(int).tolist()} would be chosen."
            )
            return replace(job, warnings=(warning,))
        if not (cycle.target.in_level & cycle.until_empty)[arrivals > 0].all():
            warning = "This tilt may have infinite variance: it is made for queues that all count, until all are empty."
            return replace(job, warnings=(warning,))
        return job


def advised_layers(arrivals: Floats, services: Floats, level: float) -> Floats:
    """Return widths whose exact variance is close to the least, by a rule fitted to exact solutions of 2 and 3 queues.

    Tied bottlenecks share a width that grows with the root of the level. A clear bottleneck needs almost none. A
    lighter queue, or a faster one, which makes more moves, must be tilted more gently.

    Every coefficient below belongs to that fit, and none has a derivation. On random cases outside the fit, the median
    variance was 1.1 to 1.3 times that of the locally best widths, and the worst 6 times.
    """
    if len(arrivals) == 1:
        return np.ones(1)
    costs = np.log(services / arrivals)  # Each queue's decay rate, -log(load).
    first = int(np.lexsort((services, costs))[0])
    others, cost = np.arange(len(costs)) != first, costs[first]
    ties = (cost / costs) ** 4
    common = (2.2 + 0.48 * math.sqrt(cost * level) + 0.7 * max(ties.sum() - 2, 0)) / cost
    lead = ((costs - cost) * np.minimum(services / services[first], 1) ** 2)[others].min()
    widths = np.where(others, common * (costs / cost) ** 1.8, 1 + (common - 1) / (1 + 0.2 * level * lead))
    speeds = services / np.exp(np.average(np.log(services), weights=ties))
    return np.clip(np.ceil(widths * np.maximum(speeds, np.sqrt(speeds)) - 0.25), 2, checks.MAX_COUNT)
