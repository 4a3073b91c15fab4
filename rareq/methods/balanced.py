"""Balanced likelihood ratios. The rules are in `engine/lanes/balanced.pxi`."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rareq.engine.job import Job
from rareq.engine.lanes.tables import MAX_MOVES, MAX_STACK_ENTRIES, Kernel, lanes_job
from rareq.methods.base import Method
from rareq.model.features import CAPACITIES, Features
from rareq.model.moves import moves_of
from rareq.model.network import Network
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.run import Run
from rareq.theory.product_form import overload
from rareq.theory.tandem import is_tandem

BOOSTED_SHARE = 0.5
"""The thesis's floor on a boosted transfer's share of the probability that the departure leaves."""
LONG_TANDEM_LEVEL = 5
"""In a longer tandem, customers who start upstream have no likelihood ratios to cancel, and the weights spread with
the level. With the rates 5, 4 and 2, most runs at level 15 are dozens of standard errors low."""
TIE, TIED_LEVEL = 0.05, 50
"""So they spread where two nodes have rates this close: at level 60, one run in six is three errors low."""


@dataclass(frozen=True)
class Balanced(Method):
    """Make each customer's departure cancel the likelihood ratios of its earlier moves (Dhamodaran 2004).

    It estimates the chance that a tandem's last buffer reaches the level before that buffer empties. Every cycle
    overflows. The first buffer may be finite. The thesis covers two nodes; in a longer tandem each further move gets
    its own stack of likelihood ratios.
    """

    name: ClassVar[str] = "balanced"
    supports: ClassVar[Features] = frozenset({CAPACITIES})

    def why_not(self, overflow: Overflow) -> str | None:
        network, cycle = overflow.network, cycle_of(overflow)
        assert isinstance(network, Network)
        last = [network.size - 1]
        if not (1 < network.size < MAX_MOVES and is_tandem(network) and network.arrivals[0]):
            return f"it needs a tandem of 2 to {MAX_MOVES - 1} nodes"
        if np.isfinite(cycle.binding_capacity[1:]).any():
            return "it needs unbounded buffers after the first"
        if np.flatnonzero(cycle.target.in_level).tolist() != last or list(overflow.until_empty) != last:
            return f"it needs the last node to overflow before it empties, with nodes={last} and until_empty={last}"
        if cycle.start.max() > 1:
            return "it needs a start with at most one customer at each node"
        # Each node's stack must hold the level. Doubling that is a rough allowance for the customers upstream.
        if 2 * cycle.target.total * network.size > MAX_STACK_ENTRIES:
            return f"it needs a level of at most {MAX_STACK_ENTRIES // (2 * network.size):,}"
        return overload(network)

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        moves, capacity = moves_of(overflow.network), cycle_of(overflow).binding_capacity[0]
        moves = replace(moves, base=moves.base / moves.base.sum())
        arrival, first, second = moves.base[0, :3]
        # The thesis's text boosts the transfer only if first < second. Its tables also do at a tie, if finite.
        boosted = first < second or (first == second and np.isfinite(capacity))
        table = np.array([arrival / (arrival + second), BOOSTED_SHARE * boosted, (first <= second) / capacity])
        job, level = lanes_job(overflow, moves, Kernel.BALANCED, table), cycle_of(overflow).target.total
        start = cycle_of(overflow).start
        if len(start) > 2 and level > LONG_TANDEM_LEVEL and (start[:-1].any() or not start[-1]):
            reason = "beyond two nodes it is made for a start with one customer, at the last node"
        elif abs(math.log(first / second)) < TIE and np.isinf(capacity) and level > TIED_LEVEL:
            reason = "the two nodes are nearly tied"
        else:
            return job
        return replace(job, warnings=(f"This method's weights may have a heavy tail: {reason}.",))
