"""The question that waits, responses and their quantiles all rest on: what share of the customers is late?"""

import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from rareq.arrays import Flags
from rareq.errors import ModelError
from rareq.methods.base import Method
from rareq.methods.choose import QUICK_SOLVE, SLOW_SOLVE, ExactSolve, Offer
from rareq.methods.crude import Crude
from rareq.methods.splitting import Splitting
from rareq.methods.tagged import jobs as tagged
from rareq.model.delay import Delay
from rareq.model.features import ANY_TIMES, MARKOV, TABULATED_TIMES, has_only
from rareq.model.graph import backward_order
from rareq.model.modulated import Model, phases_of, with_capacities
from rareq.model.network import Network
from rareq.model.nodes import label
from rareq.model.quantiles import bounds_of
from rareq.model.structure import check_working, links, long_run_phase, most_held, part_of, upstream_of
from rareq.questions.late_counts import LateCounts
from rareq.questions.question import Question
from rareq.questions.samples import beyond_samples, on_few_samples
from rareq.reference.cost import Budget
from rareq.reference.delays.solver import DelaySolver
from rareq.run.measurement import Measurement
from rareq.run.run import Run
from rareq.theory.lossless import lossless_nodes
from rareq.theory.traffic import Traffic

ORDERLY = MARKOV | ANY_TIMES | {TABULATED_TIMES}
"""With these features a customer leaves a node only by being served, and then at once."""
USUAL_ERROR = 0.01
"""The error at which a simulation of delays takes about as long as a slow solve."""


class Late(Question):
    """The share that a `Delay` defines, in the part of the model that bears on it."""

    def __init__(self, model: Model, delay: Delay) -> None:
        check_working(model, 0, needs_arrivals=True)
        self.phase = long_run_phase(model, 0)
        self.quantity = "miss" if delay.counts_lost else "response" if delay.waiting_at is None else "waiting"
        matters = most_held(model, self.phase) > 0
        if delay.waiting_at is not None:
            if not (matters & delay.waiting_at).any():
                name = label(model.names, int(delay.waiting_at.argmax()))
                raise ModelError(f"No customer ever comes to {name}, so nobody waits there. Ask about another node.")
            matters &= upstream_of(model, self.phase, delay.waiting_at)
            delay = replace(delay, waiting_at=delay.waiting_at[matters])
        self.model, self.delay = part_of(model, matters), delay
        self.traffic = Traffic.of(self.model, self.phase)
        if (growing := self.traffic.is_growing & self.nodes).any():
            raise self.traffic.endless_growth(growing)
        self.solver = DelaySolver(self.model, self.phase, delay)

    @property
    def nodes(self) -> Flags:
        """Where the delay is spent."""
        return np.ones(self.model.size, dtype=bool) if self.delay.waiting_at is None else self.delay.waiting_at

    def at(self, time: float) -> Self:
        """Return the question for another time. The two share what has been solved."""
        other = copy(self)
        other.delay = replace(self.delay, time=time)
        return other

    @cached_property
    def _is_paced(self) -> bool:
        """Whether bounded times alone keep the waiting rooms empty: without those, nobody would be lost."""
        if not (has_only(self.model, ORDERLY) and (self.traffic.servers < self.traffic.capacity)[self.nodes].any()):
            return False
        places = tuple(None if servers == math.inf else int(servers) for servers in self.traffic.servers)
        return bool(lossless_nodes(with_capacities(self.model, places)).all())

    def longest(self) -> float:
        """Return a time that no delay exceeds; inf if none is known."""
        capacity, servers = most_held(self.model, self.phase), np.array(self.model.servers, dtype=float)
        queues = (servers < capacity) & (not self._is_paced)
        if not has_only(self.model, ORDERLY):
            return 0.0 if self.delay.waiting_at is not None and not queues[self.nodes].any() else math.inf
        services = np.array([bounds_of(timing)[1] for timing in phases_of(self.model)[0].services])
        waits = np.zeros(self.model.size)
        waits[queues] = np.ceil(capacity[queues] / servers[queues] - 1) * services[queues]
        if self.delay.waiting_at is not None:
            return float(waits[self.nodes].max())
        edges, stays = links(self.model, self.phase)[1], waits + services
        if (order := backward_order(edges)) is None:
            return math.inf
        for node in order:
            stays[node] += stays[edges[node]].max(initial=0)
        return float(stays.max())

    def trivial(self) -> float | None:
        may_lose = not has_only(self.model, ORDERLY) or np.isfinite(self.traffic.capacity[self.nodes]).any()
        return -math.inf if self.delay.time >= self.longest() and not (self.delay.counts_lost and may_lose) else None

    def doubts_of_samples(self, log_value: float) -> tuple[str, ...]:
        if log_value == -math.inf:
            return beyond_samples(self.model) if self.longest() or self._is_paced else ()
        return on_few_samples(self.model, self.phase, log_value, np.full(self.model.size, math.inf), self.delay.time)

    def has_formula(self) -> bool:
        return self.solver.has_formula

    def planned_seconds(self) -> float:
        return self.solver.planned_seconds(self.delay.time)

    def why_not_exact(self) -> str | None:
        return self.solver.why_not()

    def solve(self, run: Run, budget: float) -> float:
        return self.solver.log_share(self.delay.time, run.clock, Budget(budget))

    def why_not(self, method: Method) -> str | None:
        return None if isinstance(method, Splitting | Crude) else "it does not follow a customer through the network"

    def measure(self, method: Method, run: Run) -> Measurement:
        return self.simulate(run, splits=isinstance(method, Splitting))

    def simulate(self, run: Run, *, splits: bool | None) -> Measurement:
        """Simulate plainly, by splitting, or with None as seems best."""
        if splits is False or not tagged.fits(self.model):
            counts = LateCounts(self.model, self.delay, self.phase, self.traffic)
            self.ran, measurement = counts.share(run, may_be_late=self.delay.time < self.longest())
        else:
            assert isinstance(self.model, Network)
            self.ran, measurement = Splitting.name, tagged.late_share(self.model, self.delay, run)
        return replace(measurement, log_unit=measurement.log_unit - max(measurement.log_value, 0))  # At most 1.

    def glimpse_below(self, limit: float, run: Run) -> float | None:
        """Return a rough share if it is far below a limit. An estimate can take long there, and for ever if it is 0."""
        counts = LateCounts(self.model, self.delay, self.phase, self.traffic)
        return None if run.options.cycles else counts.glimpse_below(limit, run)

    def offers(self, exact: ExactSolve, run: Run) -> Iterator[Offer]:
        return delay_offers(exact, run, lambda: self.simulate(run, splits=None))


def delay_offers(exact: ExactSolve, run: Run, simulate: Callable[[], Measurement]) -> Iterator[Offer]:
    """Yield a solve that is quicker than a simulation to the error asked for is likely to be, and then that."""
    yield from exact.within(max(SLOW_SOLVE * (USUAL_ERROR / run.options.relative_error) ** 2, QUICK_SOLVE))
    yield Offer(Splitting.name, 0.0, simulate)
