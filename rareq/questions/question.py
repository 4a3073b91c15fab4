"""What every question provides, and the one function that answers them all."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rareq import reference
from rareq.clock import OutOfTime
from rareq.errors import ModelError, TooLargeError, UnsupportedError
from rareq.methods import choose
from rareq.methods.base import Method
from rareq.methods.choose import ExactSolve, Offer
from rareq.methods.registry import METHODS, resolve
from rareq.model import checks
from rareq.model.cycle import Cycle
from rareq.model.modulated import Model, phases_of
from rareq.questions.samples import beyond_samples, measured_services, on_few_samples
from rareq.run.measurement import UNANSWERED, Measurement
from rareq.run.options import Options, RunOptions
from rareq.run.result import Estimate
from rareq.run.run import Run, announce


class Question(ABC):
    """A number that follows from a model and a cycle. All values are natural logarithms."""

    quantity: str
    meaning = ""
    """What follows the printed number, if the question can say more than its `quantity` does."""
    model: Model
    cycle: Cycle
    ran: str | None = None
    """The method that ran, if the question itself chose that as it went."""

    @abstractmethod
    def trivial(self) -> float | None:
        """Return the answer if the structure alone gives it."""

    def has_formula(self) -> bool:
        """Tell whether `solve` has a closed form."""
        return False

    def planned_seconds(self) -> float:
        """Return the nominal cost of `solve`; inf if it is out of reach."""
        return 0.0 if self.has_formula() else reference.planned_seconds(self.model, self.cycle)

    def why_not_exact(self) -> str | None:
        """Return a clause that says why `solve` cannot answer, however small the model; None if it can."""
        return None if self.has_formula() else reference.why_not(self.model)

    @abstractmethod
    def solve(self, run: Run, budget: float) -> float:
        """Return the exact answer, or raise `TooLargeError` if that would take more nominal seconds than `budget`."""

    @abstractmethod
    def why_not(self, method: Method) -> str | None:
        """Return a clause that says why a method cannot answer; None if it can."""

    @abstractmethod
    def measure(self, method: Method, run: Run) -> Measurement:
        """Simulate by a method that can answer."""

    @abstractmethod
    def offers(self, exact: ExactSolve, run: Run) -> Iterator[Offer]:
        """Yield the ways that "auto" chooses from, preparing each only when it is asked for."""

    def unfinished(self, measurement: Measurement) -> Measurement:
        """Add what else is known to a measurement that has not converged."""
        return measurement

    def doubts_of_samples(self, log_value: float) -> tuple[str, ...]:
        """Return the warnings for an answer that depends on the longest of some measured services."""
        model, target = self.model, self.cycle.target
        if log_value == -math.inf:  # With Poisson arrivals anywhere, the services' bound cannot be the reason.
            is_paced = not any(isinstance(timing, float) and timing for timing in phases_of(model)[0].arrivals)
            return beyond_samples(model) if is_paced and (target.in_level.any() or any(model.capacities)) else ()
        levels = np.where(target.in_level, target.ceilings, math.inf)
        return on_few_samples(model, self.cycle.phase, log_value, levels, math.inf)


def ask(question: Question, options: RunOptions) -> Estimate:
    """Answer a question in a run of its own, and raise the answer's warnings."""
    with Run(Options.of(**options)) as run:
        return announce(answer(question, run))


def ask_each(questions: Sequence[Question], options: RunOptions) -> tuple[Estimate, ...]:
    """Answer the rows of a table on one clock, each from the same seed, and raise their warnings."""
    with Run(Options.of(**options)) as whole:
        # A row may use half of what is left, so that one hard row can have most of the clock but not all.
        estimates = [
            answer(question, whole.part(whole.clock.remaining / min(len(questions) - row, 2)))
            for row, question in enumerate(questions)
        ]
    return tuple(map(announce, estimates))


def checked_times(time: Any, check: Callable[[Any, str], float]) -> list[float]:
    """Return one time, or those of a sequence, as a list."""
    if not checks.is_sequence(time):
        return [check(time, "time")]
    if not (times := [check(entry, f"time[{k}]") for k, entry in enumerate(time)]):
        raise ModelError("time is empty. Give a time, or a list with one for each row.")
    return times


def answer(question: Question, run: Run, instant: float = 0.0) -> Estimate:
    """Answer within a run that may be one of many questions. Warnings are returned, not raised.

    "auto" solves exactly, without looking at any other way, where that is planned to take less than `instant`.
    """
    name, measurement = measured(question, run, instant)
    if measurement.relative_error < math.inf and any(measured_services(question.model)):
        doubts = question.doubts_of_samples(measurement.log_value)
        measurement = replace(measurement, warnings=tuple(dict.fromkeys(measurement.warnings + doubts)))
    return replace(run.estimate(measurement, name, question.quantity), meaning=question.meaning)


def measured(question: Question, run: Run, instant: float = 0.0) -> tuple[str, Measurement]:
    """Return the name of the method that ran, and what it found in the time that was left."""
    method = resolve(run.options.method)
    name, measurement = method if isinstance(method, str) else method.name, UNANSWERED
    try:
        if (trivial := question.trivial()) is not None:
            name, measurement = "exact", Measurement.exact(trivial)
        elif method == "auto":
            exact = ExactSolve(question.planned_seconds, partial(question.solve, run), run)
            for name, _, measure in _choices(question, exact, run, instant):
                try:
                    measurement = measure()
                    break
                except (TooLargeError, UnsupportedError):
                    if name != "exact":
                        raise
                    name = "auto"
        else:
            require_fit(question, method)
            measurement = (
                Measurement.exact(question.solve(run, math.inf))
                if isinstance(method, str)
                else question.measure(method, run)
            )
    except OutOfTime:
        if name == "exact":
            measurement = replace(UNANSWERED, warnings=("An exact solve gives nothing until it is complete.",))
    return question.ran or name, measurement if measurement.converged else question.unfinished(measurement)


def _choices(question: Question, exact: ExactSolve, run: Run, instant: float) -> Iterator[Offer]:
    """Yield the choices of "auto". A model that no simulator covers is solved, if the clock allows."""
    try:
        yield from choose.choose(exact, question.offers(exact, run), instant)
    except UnsupportedError:
        if question.why_not_exact():
            raise
        yield Offer("exact", 0.0, lambda: Measurement.exact(question.solve(run, choose.solve_budget(run, math.inf))))
        raise


def require_fit(question: Question, method: Method | str) -> None:
    """Raise an error that says why a method, or "exact", does not fit, and which do."""

    def why_not(method: Method | str) -> str | None:
        return question.why_not_exact() if isinstance(method, str) else question.why_not(method)

    if reason := why_not(method):
        methods: dict[str, Method | str] = {"exact": "exact", **{name: kind() for name, kind in METHODS.items()}}
        fitting = ", ".join(repr(name) for name, other in methods.items() if not why_not(other))
        name = method if isinstance(method, str) else method.name
        raise UnsupportedError(f"{name!r} does not fit this question: {reason}. The methods that fit are {fitting}.")
