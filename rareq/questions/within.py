"""Will it overflow within a given time?"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack, overload

import numpy as np

from rareq import reference
from rareq.errors import ModelError, TooLargeError, UnsupportedError
from rareq.methods.base import Method
from rareq.methods.choose import ExactSolve, Offer
from rareq.methods.choose_within import within_offers
from rareq.methods.reversal import Reversal
from rareq.methods.reversal.long_run import time_plan
from rareq.methods.splitting import Splitting, simulator_for
from rareq.methods.within import Horizon, reversed_from_long_run
from rareq.model import checks
from rareq.model.cycle import Cycle
from rareq.model.graph import reachable
from rareq.model.keywords import checked_keywords
from rareq.model.modulated import phases_of
from rareq.model.overflow import Overflow, checked_overflow, cycle_of, trivial_probability, within
from rareq.model.structure import admits_jointly, links, long_run_phase, stays_possible, upstream_of
from rareq.questions.mean_time import MeanTime
from rareq.questions.question import Question, answer, ask, ask_each, checked_times
from rareq.questions.rate import why_not_long_run
from rareq.questions.slips import heed
from rareq.questions.tail import Tail
from rareq.reference.cost import Budget
from rareq.run.measurement import Measurement
from rareq.run.options import RunOptions
from rareq.run.result import Estimate
from rareq.run.run import Run
from rareq.run.table import Table

SHARES, LONG_SHARES = (0.7, 0.5), (0.95, 0.2)
"""Of the relative error, for the mean time and for the early part behind the long-time formula. Its approximations take
the rest, which is little where the time to settle is below a tenth of that error."""


@overload
def overflow_within(
    overflow: Overflow, time: float, *, stationary: bool = False, **options: Unpack[RunOptions]
) -> Estimate: ...
@overload
def overflow_within(
    overflow: Overflow, time: Iterable[float], *, stationary: bool = False, **options: Unpack[RunOptions]
) -> Table: ...
@checked_keywords
def overflow_within(
    overflow: Overflow, time: Any, *, stationary: bool = False, **options: Unpack[RunOptions]
) -> Estimate | Table:
    """Estimate the probability of being at the level at some moment up to `time`, however often the network empties.

    Parameters
    ----------
    overflow : Overflow
        The network, the level, and the `start` and `phase` at time 0. Its `until_empty` plays no part.
    time : float or sequence of float
        In the units of the rates. A sequence gives a `Table`, and `max_seconds` is then for the whole table.
    stationary : bool
        Start from the long-run law instead, as at a random moment long after the network was switched on.
    **options
        `estimate`'s keywords. The methods are "auto", "exact", "reversal", "splitting" and "crude".

    Raises
    ------
    ModelError
        With `stationary`, if a node that has a level is overloaded and has no capacity, so that there is no long run.

    Examples
    --------
    >>> import rareq
    >>> print(f"{overflow_within(rareq.Overflow(rareq.tandem(1, [2]), level=20), time=200):.4e}")
    8.7736e-05
    """
    checked_overflow(overflow)
    if not isinstance(stationary, bool | np.bool_):
        raise ModelError(f"stationary must be True or False, got {checks.shown(stationary)}.")
    times = checked_times(time, _checked_time)
    heed(overflow)
    questions = [Tail(overflow) if stationary and not t else Within(overflow, t, bool(stationary)) for t in times]
    since = " from a random moment" if stationary else ""
    for question, span in zip(questions, times, strict=True):
        question.quantity = Within.quantity
        question.meaning = f"chance of overflow within {span:.12g} time units{since}"
    if not checks.is_sequence(time):
        return _at_most_one(ask(questions[0], options))
    return Table("time", tuple(times), tuple(map(_at_most_one, ask_each(questions, options))), overflow)


def _checked_time(time: Any, what: str) -> float:
    if checks.number(time, what) == math.inf:
        raise ModelError(f"{what} must be finite, got inf. For how long an overflow takes, use mean_time_to_overflow.")
    return checks.magnitude(time, what, zero=True)


def _at_most_one(estimate: Estimate) -> Estimate:
    return replace(estimate, value=1.0, log10=0.0) if estimate.log10 > 0 else estimate


class Within(Question):
    quantity = "within"

    def __init__(self, overflow: Overflow, time: float, stationary: bool) -> None:
        network, self.time, self.stationary = overflow.network, time, stationary
        phase = long_run_phase(network, overflow.phase) if stationary else overflow.phase
        overflow = _emptied(overflow, phase)._changed(start=None if stationary else overflow.start)
        self.overflow = within(overflow, upstream_of(network, phase, cycle_of(overflow).target.in_level))
        self.model, self.cycle = self.overflow.network, self._timed(self.overflow)

    def _timed(self, overflow: Overflow) -> Cycle:
        cycle = cycle_of(overflow)
        return replace(cycle, until_empty=np.zeros_like(cycle.until_empty), duration=self.time)

    def trivial(self) -> float | None:
        if self.stationary:
            return Tail(self.overflow).trivial()
        if self.cycle.starts_in_target:
            return 0.0
        return -math.inf if not self.time or trivial_probability(self.overflow) == 0 else None

    @cached_property
    def _groups(self) -> list[list[Overflow]]:
        """The events of the independent groups of nodes that can overflow. Those that are alike share a list."""
        model = self.model
        is_coupled = len(phases_of(model)) > 1 or admits_jointly(model)
        if is_coupled or math.isfinite(self.cycle.target.total):
            return [[self.overflow]]
        edges, left = links(model, 0)[1], np.ones(model.size, dtype=bool)
        groups: dict[Overflow, list[Overflow]] = {}
        while left.any():
            nodes = reachable(edges | edges.T, np.arange(model.size) == left.argmax())
            left &= ~nodes
            if trivial_probability(group := within(self.overflow, nodes)) != 0:
                groups.setdefault(group._changed(network=group.network._changed(names=None)), []).append(group)
        return list(groups.values())

    def planned_seconds(self) -> float:
        return sum(
            reference.within_seconds(group.network, self._timed(group), stationary=self.stationary)
            for group, *_ in self._groups
        )

    def why_not_exact(self) -> str | None:
        return reference.why_not_within(self.model)

    def solve(self, run: Run, budget: float) -> float:
        """One of several independent groups overflows: the first, or else the second, and so on."""
        allowed, total = Budget(budget), -math.inf
        for alike in self._groups:
            model, cycle = alike[0].network, self._timed(alike[0])
            log = reference.log_within(model, cycle, run.clock, allowed, stationary=self.stationary)
            for _ in alike:
                total = float(np.logaddexp(log, total + math.log(max(-math.expm1(log), 1e-300))))
        return min(total, 0.0)

    def why_not(self, method: Method) -> str | None:
        return why_not_long_run(method, self, self._why_not_reversal)

    def _why_not_reversal(self) -> str | None:
        if self.cycle.start.any():
            return "it needs stationary=True, or a long time from the empty network"
        if self.stationary and np.isfinite(self.cycle.capacity).any():
            return "it starts from the stationary law of a network without capacities"
        return Reversal().misfit(self.overflow)

    def _horizon(self, run: Run) -> Horizon:
        return Horizon(simulator_for(self.model, run), self.cycle, stationary=self.stationary)

    def measure(self, method: Method, run: Run) -> Measurement:
        horizon = self._horizon(run)
        if isinstance(method, Reversal):
            return self._reversed(horizon)
        if not isinstance(method, Splitting):
            return horizon.plain(self.time)
        if found := self._long_time(horizon, method):
            return found[1]
        return horizon.split(horizon.splitting(self.time, method.tilt))

    def offers(self, exact: ExactSolve, run: Run) -> Iterator[Offer]:
        horizon = self._horizon(run)
        reversal = (lambda: self._reversed(horizon)) if self._reversal_is_quick(horizon) else None
        return within_offers(horizon, exact, reversal, lambda: self._long_time(horizon, "auto"))

    def _reversal_is_quick(self, horizon: Horizon) -> bool:
        """Tell whether a stationary start fits reversal, and its overflows are rare within the time or far apart."""
        if not self.stationary or self.why_not(Reversal()):
            return False
        try:
            plan = time_plan(self.overflow, horizon.run)
        except TooLargeError:
            return False
        log_entries = plan.entries.log_bound - plan.entries.flows.log_cycle_time() + math.log(self.time)
        return log_entries < 0 or (horizon.skips_early and plan.quick)

    def _reversed(self, horizon: Horizon) -> Measurement:
        is_long = horizon.skips_early and time_plan(self.overflow, horizon.run).feasible
        if is_long and (found := self._long_time(horizon, Reversal())):
            return found[1]
        if not self.stationary:
            raise UnsupportedError(
                "'reversal' does not fit this question: it needs stationary=True, or rare overflows and a time far "
                "longer than the network takes to settle. Use method='auto'."
            )
        return reversed_from_long_run(self.overflow, self.cycle.target, self.time, horizon.run)

    def _long_time(self, horizon: Horizon, method: Method | str) -> tuple[str, Measurement] | None:
        """Answer by the long-time formula, if that is accurate. Name the method that gave the mean time."""
        run, settling = horizon.run, horizon.settling_time
        if settling == math.inf:
            return None
        error, tilt = run.options.relative_error, getattr(method, "tilt", None)
        mean_share, early_share = LONG_SHARES if settling < 0.1 * error * self.time else SHARES

        def early(time: float, log_beside: float) -> Measurement:
            with run.asking(relative_error=early_share * error):
                return horizon.split(horizon.splitting(time, tilt, log_beside), log_beside)

        question = MeanTime(_emptied(self.overflow, long_run_phase(self.model, self.cycle.phase)))
        if not stays_possible(self.model, self.cycle.phase, self.cycle.target):
            return "splitting", horizon.split(horizon.splitting(settling, tilt))
        with run.asking(method=method, relative_error=mean_share * error):
            mean = answer(question, run)
        # The run adds its notes on stopping early to the final answer too.
        notes = tuple(note for note in mean.warnings if "max_seconds" not in note)
        mean_time = Measurement(
            1.0, mean.relative_error, mean.log10 * math.log(10), mean.cycles, mean.cycles, 0.0, mean.converged, notes
        )
        if mean.relative_error == math.inf:
            return mean.method, replace(mean_time, mean=0.0, log_unit=0.0, hits=0)
        result = horizon.long_time(mean_time, early) if mean.log10 < math.inf else None
        return None if result is None else ("asymptotic" if mean.method == "exact" else mean.method, result)


def _emptied(overflow: Overflow, phase: int) -> Overflow:
    return overflow._changed(start=None, phase=phase, until_empty=tuple(range(overflow.network.size)))
