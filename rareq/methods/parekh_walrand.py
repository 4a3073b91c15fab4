"""The tilt that does not depend on the state."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rareq.engine.job import Job
from rareq.methods.base import Method
from rareq.methods.fixed import fixed_job
from rareq.methods.splitting import events
from rareq.model.cycle import Cycle
from rareq.model.features import ANY_TIMES, JACKSON, Features, has_only
from rareq.model.moves import moves_of
from rareq.model.network import Network
from rareq.model.nodes import label
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.run import Run
from rareq.theory.bottleneck import Bottleneck, bottlenecks, filling_tilts


@dataclass(frozen=True)
class ParekhWalrand(Method):
    """Make the bottleneck fill as fast as it would otherwise drain (Parekh and Walrand 1989).

    In a tandem this swaps the arrival rate with the slowest service rate. Times that are not exponential get the
    matching exponential tilt. The variance is small if one node is clearly the bottleneck, and can be infinite if not.
    """

    name: ClassVar[str] = "parekh-walrand"
    supports: ClassVar[Features] = JACKSON | ANY_TIMES

    def why_not(self, overflow: Overflow) -> str | None:
        return None if has_only(overflow.network, JACKSON) else events.why_not_tilt(overflow)

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        network, cycle = overflow.network, cycle_of(overflow)
        if not has_only(network, JACKSON):
            return events.tilt_job(overflow, run)
        assert isinstance(network, Network)
        ranked = bottlenecks(network, cycle)
        if not ranked:
            return fixed_job(overflow, moves_of(network))
        job = fixed_job(overflow, moves_of(network), filling_tilts(network, ranked[0]))
        reason = _variance_warning(network, cycle, ranked)
        return replace(job, warnings=(f"This tilt may have infinite variance: {reason}.",)) if reason else job


def _variance_warning(network: Network, cycle: Cycle, ranked: list[Bottleneck]) -> str | None:
    """Say why the tilt is unsafe, by a rule of thumb: every other load must be below the bottleneck's, squared."""
    first = ranked[0]
    if first.load >= 1:
        return None  # Nothing is tilted.
    name = label(network.names, first.node)
    if np.isfinite(cycle.binding_capacity).any():
        return "it takes no account of finite buffers"
    if cycle.start.sum() > 1 and network.size > 1:
        return "it takes no account of the customers in `start`"
    if not cycle.until_empty[network.throughputs > 0].all():
        return "it is made for an attempt that lasts until the whole network is empty"
    if min(network.servers[first.node], first.level) > 1:
        return f"it takes no account of the idle servers at {name}"
    rivals = [
        node for node in range(network.size) if node != first.node and network.loads[node] > 1.001 * first.load**2
    ]
    rivals += [other.node for other in ranked[1:] if other.cost <= 2 * first.cost]
    return f"{label(network.names, rivals[0])} is not loaded much less than {name}" if rivals else None
