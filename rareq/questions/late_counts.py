"""The share of late customers in any model, as a ratio of long-run rates that the general loop counts."""

import math
from dataclasses import replace

import numpy as np

from rareq.arrays import Flags
from rareq.methods.crude import Crude
from rareq.methods.splitting.long_run import LongRun
from rareq.model.cycle import Cycle, Rewards
from rareq.model.delay import Delay
from rareq.model.modulated import Model, joins_shortest
from rareq.model.nodes import capacities_of
from rareq.model.structure import abandoned_nodes, arrival_rate, largest_batches, lossy_nodes
from rareq.questions.loss import Loss
from rareq.questions.question import measured
from rareq.questions.rate import RateQuestion
from rareq.run.measurement import Measurement
from rareq.run.run import Run
from rareq.theory.traffic import Traffic

EVERYBODY = -1.0
"""A time by which every customer is late."""
LATE, ALL = 0.95, 0.3
"""Each rate's share of the relative error, where both are measured. Their squares sum to less than 1."""
FAR, SPELLS = 10, 50
"""A share is far below a limit if a plain path shows it to be `FAR` times smaller. On that path the limit would make
`SPELLS` spells of late customers, and each slow part of the model begins as often."""
LONGEST_PATH = 1e7
"""In moves: about a second."""


class Count(RateQuestion):
    """A rate of customers that only a simulation gives."""

    def __init__(self, model: Model, cycle: Cycle) -> None:
        self.model, self.cycle = model, cycle

    def trivial(self) -> None:
        return None

    def has_formula(self) -> bool:
        return False

    def formula(self, run: Run) -> float:
        raise AssertionError("There is none.")

    def planned_seconds(self) -> float:
        return math.inf

    def why_not_exact(self) -> str:
        return "it does not follow single customers"


class LateCounts:
    """The late customers, the lost ones, and all who count, each for one arrival from outside."""

    def __init__(self, model: Model, delay: Delay, phase: int, traffic: Traffic) -> None:
        self._model, self._delay, self._traffic = model, delay, traffic
        self._unit = 1 / arrival_rate(model, phase)
        cycle = Cycle.of_delays(capacities_of(model), delay, phase)
        self._cycle = replace(cycle, rewards=Rewards(per_late=self._unit))
        self._nodes = tuple(np.flatnonzero(cycle.target.in_level).tolist())
        self._lossy: Flags = lossy_nodes(model, phase, self._nodes)
        self._abandoned: Flags = abandoned_nodes(model, phase, self._nodes)
        self._loses = bool((self._lossy | self._abandoned).any())

    def share(self, run: Run, *, may_be_late: bool) -> tuple[str, Measurement]:
        """Return the name of the method that ran, and the share that the delay defines."""
        known, error = self._known_total(), run.options.relative_error
        # The quickest part comes first, so that a run which the clock ends still has a value.
        with run.asking(method=Crude(), relative_error=ALL * error):
            everybody = Count(self._model, self._missing(EVERYBODY))
            total = measured(everybody, run)[1] if known is None else Measurement.exact(math.log(known))
        questions: list[RateQuestion] = [Loss(self._model, self._nodes)] * (self._delay.counts_lost and self._loses)
        questions += [Count(self._model, self._cycle)] * may_be_late
        name, missing = "exact", Measurement.exact(-math.inf)
        for question in questions:
            with run.asking(relative_error=error * (LATE if known is None else 1)):
                name, part = measured(question, run)
            missing = missing.plus(part) if missing.mean or missing.error else part
        return name, missing.over(total) if missing.mean else missing

    def glimpse_below(self, limit: float, run: Run) -> float | None:
        """Return the share on a short plain path, if that shows the true one to be far below a limit."""
        if (total := self._known_total()) is None:
            path = LongRun(self._model, self._missing(EVERYBODY), run).typical
            path.extend(LONGEST_PATH * path.job.move_seconds)
            total = float(path.rewards.sum()) / path.length
        long_run = LongRun(self._model, self._missing(self._delay.time), run)
        path, rate = long_run.typical, limit * total
        spell = sum(path.scales) + self._delay.time + largest_batches(self._model).max() * self._unit
        length = SPELLS * max(spell / rate if rate else math.inf, *(1 / part.rate for part in long_run.slow_parts))
        while length * path.move_rate < LONGEST_PATH and path.rewards.sum() < rate * length / FAR:
            if path.length >= length:
                return float(path.rewards.sum()) / path.length / total if path.is_settled else None
            path.double()
        return None

    def _known_total(self) -> float | None:
        """Return how many count, if the traffic equations give that."""
        nodes = self._cycle.target.in_level
        if self._loses and not self._delay.counts_lost:
            return None
        if self._delay.waiting_at is None or (joins_shortest(self._model) and nodes.all()):
            return 1.0
        is_known = self._traffic.is_exact[nodes].all() and not joins_shortest(self._model)
        return float(self._traffic.inflows[nodes].sum()) * self._unit if is_known else None

    def _missing(self, time: float) -> Cycle:
        """Return the cycle that counts those who are later than a time, and the lost if the delay counts them."""
        rewards = Rewards(per_late=self._unit, per_loss=self._unit * self._delay.counts_lost)
        cycle = replace(self._cycle, delay=replace(self._delay, time=time), rewards=rewards)
        return replace(cycle, turning_away=self._lossy, giving_up=self._abandoned)
