"""Plain simulation."""

from dataclasses import dataclass
from typing import ClassVar

from rareq.engine.job import Job
from rareq.engine.lanes.tables import FEW_MOVES
from rareq.methods.base import Method
from rareq.methods.fixed import fixed_job
from rareq.methods.splitting import events, markov
from rareq.model.modulated import is_jackson, is_markov
from rareq.model.moves import moves_of
from rareq.model.overflow import Overflow
from rareq.run.run import Run


@dataclass(frozen=True)
class Crude(Method):
    """Simulate the model as it is. It fits everything, and takes 10,000 / probability cycles to reach 1%."""

    name: ClassVar[str] = "crude"

    def misfit(self, overflow: Overflow) -> str | None:
        return None

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        if not is_markov(overflow.network):
            return events.crude_job(overflow)
        moves = moves_of(overflow.network)
        if is_jackson(overflow.network) or len(moves) <= FEW_MOVES:
            return fixed_job(overflow, moves)
        return markov.crude_job(overflow)
