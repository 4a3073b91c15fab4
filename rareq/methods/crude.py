"""Plain simulation."""

from dataclasses import dataclass
from typing import ClassVar

from rareq.engine.job import Job
from rareq.engine.lanes.tables import FEW_MOVES
from rareq.methods.base import Method
from rareq.methods.fixed import fixed_job
from rareq.methods.splitting import events, markov
from rareq.model.features import ANY_TIMES, DEADLINE, JACKSON, MARKOV, Features, has_only
from rareq.model.moves import moves_of
from rareq.model.overflow import Overflow
from rareq.run.run import Run


@dataclass(frozen=True)
class Crude(Method):
    """Simulate the model as it is. It fits everything, and takes 10,000 / probability cycles to reach 1%."""

    name: ClassVar[str] = "crude"
    supports: ClassVar[Features] = MARKOV | ANY_TIMES | {DEADLINE}

    def why_not(self, overflow: Overflow) -> str | None:
        return None

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        if not has_only(overflow.network, MARKOV):
            return events.crude_job(overflow)
        moves = moves_of(overflow.network)
        if has_only(overflow.network, JACKSON) or len(moves) <= FEW_MOVES:
            return fixed_job(overflow, moves)
        return markov.crude_job(overflow)
