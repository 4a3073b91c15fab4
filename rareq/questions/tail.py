"""How much of the time is a queue long?"""

import math
from typing import Unpack

from rareq.methods.splitting.long_run import LongRun
from rareq.model.keywords import checked_keywords
from rareq.model.network import Network
from rareq.model.overflow import Overflow, checked_overflow, cycle_of, within
from rareq.model.structure import long_run_phase, stays_possible, upstream_of
from rareq.questions.question import ask
from rareq.questions.rate import RateQuestion
from rareq.questions.slips import heed
from rareq.run.options import RunOptions
from rareq.run.result import Estimate
from rareq.run.run import Run
from rareq.theory.shared_buffer import SharedBuffer
from rareq.theory.stationary import log_tail
from rareq.theory.traffic import Traffic


@checked_keywords
def queue_tail(overflow: Overflow, **options: Unpack[RunOptions]) -> Estimate:
    """Estimate the long-run share of time that the network spends at or above the level.

    `options` are `estimate`'s keywords. The methods are "auto", "exact", "splitting" and "crude". The overflow's
    `start` and `until_empty` play no part.

    Raises
    ------
    ModelError
        If a node that has a level is overloaded and has no capacity, so that there is no long run.

    Examples
    --------
    >>> import rareq
    >>> print(f"{queue_tail(rareq.Overflow(rareq.tandem(1, [2]), level=10)):.6e}")  # 1 / 1024
    9.765625e-04
    """
    heed(checked_overflow(overflow))
    return ask(Tail(overflow), options)


class Tail(RateQuestion):
    quantity = "tail"

    def __init__(self, overflow: Overflow) -> None:
        phase = long_run_phase(overflow.network, overflow.phase)
        overflow = within(overflow, upstream_of(overflow.network, phase, cycle_of(overflow).target.in_level))
        self.model, self.cycle = overflow.network, cycle_of(overflow).time_in_target(phase)

    def trivial(self) -> float | None:
        if not stays_possible(self.model, self.cycle.phase, self.cycle.target):
            return -math.inf
        traffic = Traffic.of(self.model, self.cycle.phase)
        if (growing := traffic.is_growing & self.cycle.target.in_level).any():
            raise traffic.endless_growth(growing)
        return None

    def solve(self, run: Run, budget: float) -> float:
        value = super().solve(run, budget)
        if value > -1e-7:  # That is also what a truncated queue comes to if it grows where theory cannot be sure.
            traffic = Traffic.of(self.model, self.cycle.phase)
            if (growing := (traffic.loads > 1) & traffic.may_grow & self.cycle.target.in_level).any():
                raise traffic.endless_growth(growing)
            if (traffic.is_blocked & traffic.may_grow & self.cycle.target.in_level).any():
                LongRun(self.model, self.cycle, run).require_stable()
        return value

    def formula(self, run: Run) -> float:
        assert isinstance(self.model, Network)
        if self.model.total_capacity:
            return SharedBuffer(self.model, run.check).log_tail(self.cycle.target)
        return log_tail(self.model, self.cycle.target, run.check)
