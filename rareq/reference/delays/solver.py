"""The exact share of late customers: a formula if there is one, and else a chain whose truncations do not matter."""

import math
from typing import Any

import numpy as np

from rareq.arrays import Floats
from rareq.clock import Clock
from rareq.errors import NoLongRunError, TooLargeError
from rareq.model.customers import leaving_rates
from rareq.model.cycle import Cycle, OverflowSet
from rareq.model.delay import Delay
from rareq.model.features import ABANDONMENT, BATCHES, BLOCKING, MARKOV, STAGES, TOTAL_CAPACITY, unsupported
from rareq.model.modulated import Model, phases_of
from rareq.model.nodes import capacities_of, label
from rareq.model.structure import admits_jointly
from rareq.reference import truncation
from rareq.reference.cost import MAX_SECONDS, Budget
from rareq.reference.delays.absorption import Absorption, most_steps, step_seconds
from rareq.reference.delays.formulas import Fates, formula_for
from rareq.reference.delays.lattice import Effort
from rareq.reference.delays.tagged import MOST_NUMBERS, MOVE_SECONDS, Tagging, influences
from rareq.reference.markov import stationary_law
from rareq.reference.space import FAIL, Space
from rareq.reference.transient import rates_of
from rareq.theory.buffers import variabilities
from rareq.theory.traffic import Traffic

SUPPORTS = MARKOV | {STAGES, ABANDONMENT, BATCHES, BLOCKING, TOTAL_CAPACITY}
"""Of the chain. A feature that `Rules` gains must be taught to `Steps` before it is listed here."""
HARMLESS = math.log(1e-8)
"""The truncation error, over the answer, that is accepted. It is taken to be the customers whom a truncation turns away
in the time of the delay and that of draining a full queue. Few of them would have made any difference."""
DOUBTFUL_LOAD = 0.8
"""The load that is planned for at a node which losses upstream, or its own customers' impatience, keep stable."""


class DelaySolver:
    """Answers for one model at any time. It keeps its chain from one time to the next."""

    def __init__(self, model: Model, phase: int, delay: Delay) -> None:
        self._model, self._phase, self._delay = model, phase, delay
        self._formula = formula_for(model, delay)
        self._truncated: _Truncated | None = None

    @property
    def has_formula(self) -> bool:
        return self._formula is not None

    def why_not(self) -> str | None:
        """Say why no exact solution covers the model, or return None if one does."""
        reason = None if self._formula else unsupported(self._model, SUPPORTS)
        return reason and f"no formula fits the model, and as for a Markov chain, {reason}"

    def planned_seconds(self, time: float) -> float:
        """Return the nominal cost, if the truncations end where the loads suggest; inf if it is out of reach."""
        if self._formula or self.why_not():
            return 0.0 if self._formula else math.inf
        space, traffic = self._space(), Traffic.of(self._model, self._phase)
        is_sure = (traffic.is_exact | (traffic.loads < 1)) & ~(traffic.is_impatient & (traffic.loads > DOUBTFUL_LOAD))
        loads = np.clip(np.where(is_sure, traffic.loads, DOUBTFUL_LOAD), 1e-9, 1 - 1e-9)
        spreads = variabilities(self._model, traffic)
        decay = (np.minimum(traffic.services, traffic.servers * traffic.services * (1 - loads)) / spreads).min()
        bounds = space.bounds(self._first_margins() + (decay * time - HARMLESS) * spreads / -np.log(loads))
        size, counts = space.size(bounds), np.minimum(np.minimum(bounds, space.tops), MOST_NUMBERS) + 1
        if size.search_seconds == math.inf:
            return math.inf
        sealed, matters = influences(space, self._delay)
        places = np.where(sealed, 1, np.maximum(counts - traffic.servers, 2) / 2)
        states = size.states * float(places @ np.where(matters, 1, 1 / counts).prod(axis=1))
        moves = states * size.moves / size.states
        seconds = size.search_seconds + 2 * size.elimination_seconds + MOVE_SECONDS * moves
        seconds += most_steps(rates_of(space, bounds)[0] * time) * step_seconds(states, moves)
        return seconds if seconds <= MAX_SECONDS and states * (size.width + 4) <= MOST_NUMBERS else math.inf

    def log_share(
        self, time: float, clock: Clock, budget: Budget, *, floor: float = -math.inf, tolerance: float = 0.0
    ) -> float:
        """Return the log share of late customers.

        One below exp(floor) need only be shown to be so, and an error of `tolerance` in the log is allowed.
        """
        if self._formula:
            try:
                return self._formula(time, Effort(clock, tolerance)).log_share(self._delay.counts_lost)
            except TooLargeError:
                if unsupported(self._model, SUPPORTS):
                    raise
                self._formula = None
        if self.planned_seconds(time) == math.inf:  # The plan can be pessimistic, but a refusal should come quickly.
            budget.left = min(budget.left, truncation.LONG_SHOT)
        chain = self._truncated or _Truncated(self._space(), self._delay, self._first_margins(), clock, budget)
        while True:
            self._truncated, share = chain, chain.fates(time, budget).log_share(self._delay.counts_lost)
            excess = chain.log_errors(time) - HARMLESS - max(share, floor, -1e300)
            if (excess <= 0).all():
                return share
            chain = _Truncated(chain.space, self._delay, chain.wider_margins(excess), clock, budget)

    def _space(self) -> Space:
        size = self._model.size
        start, everywhere = np.zeros(size, dtype=np.int64), OverflowSet.separate(np.ones(size))
        cycle = Cycle(start, self._phase, capacities_of(self._model), everywhere, np.zeros(size, dtype=bool))
        return Space(self._model, cycle.time_in_target(self._phase))

    def _first_margins(self) -> Floats:
        traffic = Traffic.of(self._model, self._phase)
        offered = traffic.inflows / traffic.services
        busy = np.where(traffic.servers < math.inf, traffic.servers, np.ceil(offered + 5 * np.sqrt(offered)))
        return busy + truncation.FIRST_MARGIN


class _Truncated:
    """The tagged customer's chain with each unbounded node cut off at a margin."""

    def __init__(self, space: Space, delay: Delay, margins: Floats, clock: Clock, budget: Budget) -> None:
        self.space, self._margins, bounds = space, margins, space.bounds(margins)
        size, truncated = space.size(bounds), space.truncated(bounds)
        budget.require(size.search_seconds + 2 * size.elimination_seconds, f"the stationary law of {size}")
        found, log_law = stationary_law(space, bounds, clock, budget)
        self._chain = chain = Tagging(space, delay, bounds, clock).chain(found.states, log_law, budget)
        self._absorption = Absorption(*chain[:4], clock) if len(chain.served) else None
        self._log_turning_away, self._falls = np.full(len(bounds), -math.inf), np.zeros(len(bounds))
        for column, node in enumerate(truncated.tolist(), FAIL + 1):
            rates = found.tallies[:, column]
            self._log_turning_away[node] = _log_sum(log_law[rates > 0] + np.log(rates[rates > 0]))
            if delay.waiting_at is None or delay.waiting_at[node]:
                _require_stable(space, node, found.states, log_law, math.exp(self._log_turning_away[node]))
            # The law bends at the bound itself, so its decay is read a little below.
            near, far = (_log_sum(log_law[found.states[:, node] == bounds[node] - gap]) for gap in (4, 8))
            self._falls[node] = (far - near) / 4 if near > -math.inf else 0
        speeds = np.array([network.service_rates for network in phases_of(space.model)])
        self._draining = bounds[truncated].max(initial=1) / speeds[speeds > 0].min()

    def fates(self, time: float, budget: Budget) -> Fates:
        late, served, lost = self._absorption.logs(time, budget) if self._absorption else [-math.inf] * 3
        served, lost = np.logaddexp([served, lost], [self._chain.log_prompt, self._chain.log_turned_away]).tolist()
        return Fates(late, served, lost)

    def log_errors(self, time: float) -> Floats:
        """Return the log of what each node's truncation may have cost the share."""
        return self._log_turning_away + math.log(time + self._draining)

    def wider_margins(self, excess: Floats) -> Floats:
        """Extrapolate to where the errors have fallen by exp(excess). Low bounds understate the answer: go slowly."""
        more = np.ceil((np.clip(excess, 0, 1e9) + 2) / np.maximum(self._falls, 1e-9))
        return self._margins + np.where(excess > 0, np.minimum(more, 1.5 * self._margins).round(), 0)


def _require_stable(space: Space, node: int, states: Any, log_law: Floats, turned_away: float) -> None:
    """Refuse a node whose truncation turns more customers away than its idle servers could serve."""
    model, law = space.model, np.exp(log_law)
    if space.loads[node] < 1 or admits_jointly(model) or leaving_rates(model)[node] or model.capacities[node]:
        return
    rates = np.array([network.service_rates[node] for network in phases_of(model)])[states[:, model.size]]
    servers = model.servers[node]
    load = (law @ (np.minimum(states[:, node], servers) * rates) + turned_away) / (servers * law @ rates)
    if load > 1.001:
        raise NoLongRunError(
            f"There is no long run to ask about: {label(model.names, node)} has no capacity and is overloaded, with "
            f"a load of about {load:.3g}. Give it a capacity, or more servers."
        )


def _log_sum(logs: Floats) -> float:
    return float(np.logaddexp.reduce(logs, initial=-math.inf))
