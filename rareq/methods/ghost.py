"""The loss of a Jackson network, by following one extra customer."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rareq.engine.jackson.ghost import UNSEEN_GHOSTS, ghost_job
from rareq.engine.job import Job
from rareq.errors import UnsupportedError
from rareq.methods.base import Method
from rareq.methods.choose import LONG_PILOT_SECONDS, PILOT_SECONDS
from rareq.methods.reversal import FAINTEST_FLOW
from rareq.model.cycle import Cycle
from rareq.model.features import JACKSON, Features, unsupported
from rareq.model.modulated import Model
from rareq.model.network import Network
from rareq.model.overflow import Overflow
from rareq.run.measurement import MIN_CYCLES, Measurement
from rareq.run.run import Run
from rareq.theory.jump_over import Ghosts, JumpOver
from rareq.theory.product_form import overload

LOSSES_ALONE = "it answers `loss_probability` alone"
CANCELLED = "The ghost finds the loss at these nodes as a difference, which nearly cancels. Use method='auto'."
LEAST_SHARE = 1e-9
"""Nodes with fewer jumps for each ghost that comes to them would take over 1e11 ghosts for a 1% error."""
FIRST_PILOT = 64
"""Ghosts. They cost a sixteenth of the shortest run, and are enough to time it where a third or more get out."""
PILOT_MARGIN = 5
"""Times the first pilot's planned cost: enough for it, and for a second that is four times as long."""
RESOLVED = 0.25
"""A pilot with this relative error is four standard errors from 0, and knows the run's length to a factor of two."""


@dataclass(frozen=True)
class Ghost(Method):
    """Estimate the loss of a Jackson network from the product form of a network that loses nobody.

    Let a customer who finds a node full jump over it. Then node j has the throughput t_j of the traffic equations, and
    is full with the chance B_j of an M/M/c/K queue by itself. Each jump leaves one customer more than a loss would, the
    ghost, which in the real network either gets out or costs one later loss. Poisson's equation gives exactly

        loss rate at the nodes M = sum over j in M of t_j B_j - sum over all j of t_j B_j P(j's ghost is lost in M).

    The t_j B_j hold all the rarity, and only the ghosts' fates are simulated. They are independent, and need no warm-up
    or cut-off. It is poor for `nodes` that lose far less than those before them, as the two sums then nearly cancel.
    """

    name: ClassVar[str] = "ghost"
    supports: ClassVar[Features] = JACKSON

    def why_not(self, overflow: Overflow) -> str | None:
        return LOSSES_ALONE

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        raise UnsupportedError(f"'ghost' does not fit this question: {LOSSES_ALONE}.")

    def why_not_loss(self, model: Model, cycle: Cycle) -> str | None:
        """Return why it cannot find the rate of a cycle's losses; None if it can."""
        if reason := unsupported(model, self.supports):
            return reason
        assert isinstance(model, Network)
        if reason := overload(model, np.isinf(cycle.capacity)):
            return f"it needs every node without a capacity to be stable even if nobody is lost, and {reason}"
        if model.throughputs[cycle.lossy].max() < FAINTEST_FLOW:
            return "it needs customers to reach a node that has a capacity"
        return None


class GhostPlan(NamedTuple):
    """A loss that the method fits, ready to be measured."""

    job: Job
    run: Run
    ghost_moves: float  # About what one ghost takes, from theory.
    log_spacing: float  # The log of the network's own moves between two losses is at least this.

    @classmethod
    def of(cls, network: Network, cycle: Cycle, run: Run) -> Self:
        jumping = JumpOver.of(network, run.check)
        ghosts = Ghosts.of(jumping, cycle.lossy[jumping.flows.nodes])
        job = ghost_job(ghosts, math.log(cycle.rewards.per_loss))
        log_spacing = math.log(jumping.move_rate) - ghosts.log_rate
        return cls(job, run, 1 + network.size + jumping.move_rate * ghosts.mean_time(), log_spacing)

    def measure(self) -> Measurement:
        if self.job.tables.share < LEAST_SHARE:
            raise UnsupportedError(
                f"'ghost' does not fit this question: these nodes are full less than {LEAST_SHARE:g} times as often as "
                "those before them, so their loss would drown in the noise of the others'. Use method='auto'."
            )
        result = self.run.measure(self.job)
        if self.job.tables.share < 1 and result.cycles >= MIN_CYCLES and result.error > RESOLVED * result.mean:
            return replace(result, warnings=(*result.warnings, CANCELLED))
        return result

    def beats_counting(self, seconds: float) -> bool:
        """Tell whether a plain run, which must see 1 / error ** 2 losses, would take longer than that."""
        return self.log_spacing > math.log(seconds / self.job.move_seconds * self.run.options.relative_error**2)

    def least_seconds(self) -> float:
        """Return the nominal time to the requested error if no ghost is lost."""
        return self._seconds(self.job.tables.share, self.ghost_moves)

    def seconds(self) -> float:
        """Return the nominal time to the requested error; inf if a pilot cannot tell the value from 0."""
        job, share = self.job, self.job.tables.share
        if share < LEAST_SHARE:
            return math.inf
        cycles, moves = max(FIRST_PILOT, math.ceil(2 * UNSEEN_GHOSTS / (RESOLVED * share))), self.ghost_moves
        planned = cycles * moves * job.move_seconds
        allowance = min(max(PILOT_SECONDS, PILOT_MARGIN * planned), LONG_PILOT_SECONDS) / job.move_seconds
        is_piloted = False
        while cycles * moves <= allowance:
            if not (tally := self.run.pilot(job, cycles, allowance)):
                moves = allowance / cycles
                break
            # A pilot may miss the few ghosts that visit a very slow node, so it never lowers the cost from theory.
            pilot, moves, is_piloted = Measurement.of(tally, job), max(moves, tally.moves / cycles), True
            if pilot.relative_error <= RESOLVED:
                return self._seconds(math.exp(pilot.log_value - job.log_scale), moves)
            allowance, cycles = allowance - tally.moves, 4 * cycles
        # Where ghosts are too long for a pilot and do not outnumber the jumps, half are taken to get out.
        return self._seconds(0.5, moves) if share == 1 and not is_piloted else math.inf

    def _seconds(self, mean: float, moves: float) -> float:
        """Return the time for ghosts of so many moves, if that is their mean result. Those lost are binomial."""
        lost = self.job.tables.share - mean
        spread = max(mean, LEAST_SHARE) * self.run.options.relative_error
        cycles = max(lost * (1 - lost) / spread**2, UNSEEN_GHOSTS / spread, MIN_CYCLES)
        return cycles * moves * self.job.move_seconds
