"""The Markov-additive tilt."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rareq.arrays import Floats
from rareq.engine.job import Job
from rareq.methods.base import Method
from rareq.methods.tabulated import factor_job, too_large_to_tabulate
from rareq.model.cycle import Cycle
from rareq.model.features import JACKSON, PHASES, Features
from rareq.model.modulated import phases_of
from rareq.model.moves import Moves, moves_of
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.run import Run
from rareq.theory.additive import additive_factors
from rareq.theory.tandem import Tandem, is_tandem

MAX_BACKGROUND = 20_000
"""States. The tilt takes dozens of eigenvectors of this size, which is a few seconds."""


@dataclass(frozen=True)
class KroeseNicola(Method):
    """Tilt a tandem's last buffer together with the chain that drives it (Kroese and Nicola 2002).

    The earlier queues and the phase form a background chain, on which the last buffer is a Markov-additive process.
    Its tilt comes from an eigenvector. It fits a queue or a two-node tandem, modulated or not, and a longer tandem
    whose earlier buffers are small.
    """

    name: ClassVar[str] = "kroese-nicola"
    supports: ClassVar[Features] = JACKSON | {PHASES}

    def why_not(self, overflow: Overflow) -> str | None:
        network, cycle = overflow.network, cycle_of(overflow)
        if reason := too_large_to_tabulate(network):
            return reason
        if not is_tandem(network) or cycle.target.in_level[:-1].any():
            return "it needs a tandem with a level on its last node alone"
        if not any(phase.arrival_rates.any() for phase in phases_of(network)):
            return "it needs arrivals from outside"
        if math.inf in network.servers:
            return "it needs a finite number of servers at each node"
        moves = moves_of(network)
        if network.size > 2 and np.isinf(cycle.binding_capacity[:-1]).any():
            return "beyond two nodes it needs finite buffers before the last"
        if len(moves.base) * math.prod(_followed(moves, cycle) + 1) > MAX_BACKGROUND:
            return f"it needs at most {MAX_BACKGROUND:,} states of the phase and the earlier queues"
        return None

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        cycle, moves, tandem = cycle_of(overflow), moves_of(overflow.network), Tandem.of(overflow.network)
        followed = _followed(moves, cycle)
        truncated = followed < cycle.binding_capacity[:-1]
        if tandem and truncated[0]:
            factors = _unbounded_factors(tandem, int(followed[0]))
        else:
            factors = additive_factors(moves, followed.astype(int), run.check)
            # Near a truncation, the eigenvector is its doing, not the model's.
            factors = factors[
                :, *(slice(int(top) // 2 + 1 if c else None) for top, c in zip(followed, truncated, strict=True))
            ]
        job = factor_job(overflow, moves, factors[..., None, :])
        reason = _variance_warning(moves, cycle, tandem, bool(truncated.any()))
        return replace(job, warnings=(f"This tilt may have infinite variance: {reason}.",)) if reason else job


def _variance_warning(moves: Moves, cycle: Cycle, tandem: Tandem | None, is_truncated: bool) -> str | None:
    """Say why the tilt is unsafe. It is safe where the last buffer is Markov-additive for the whole attempt."""
    if moves.servers[-1] > 1:
        return "it takes no account of the last node's idle servers"
    climbs_at_once = tandem is not None and tandem.second < tandem.first
    waits = not cycle.start[-1] and (len(moves.base) > 1 or (is_truncated and not climbs_at_once))
    if waits or cycle.until_empty[:-1].any():
        return "it takes no account of the last node being empty"
    return None


def _followed(moves: Moves, cycle: Cycle) -> Floats:
    """Return how far each earlier queue is followed: to its capacity, but not so far that an eigenvector overflows."""
    rates = moves.base[moves.base > 0]
    reach = 300 / math.log(2 * moves.servers.max() * rates.max() / rates.min())
    return np.minimum(cycle.binding_capacity[:-1], max(int(min(reach, 6 * cycle.target.total + 100)), 4))


def _unbounded_factors(tandem: Tandem, extent: int) -> Floats:
    """Return the factors for an unbounded first buffer, where the eigenvector is (1 + slope * x) * u ** x."""
    u, v = tandem.climbing_tilt()
    slope = 0.0
    if tandem.first < tandem.second:
        slope = (tandem.arrival + tandem.second * (1 - 1 / v)) / (tandem.arrival * u) - 1
    x = np.arange(extent + 1)
    up, down = (u**step * (1 + slope * np.abs(x + step)) / (1 + slope * x) for step in (1, -1))
    return np.column_stack([up, down * v, np.full(extent + 1, 1 / v)])[None]
