"""Decisions on noisy estimates: rough ones first, and more cycles only where a decision is close."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Generic, TypeVar

from rareq.clock import OutOfTime
from rareq.errors import NoLongRunError
from rareq.methods import choose
from rareq.model.modulated import Model
from rareq.questions.question import Question, answer
from rareq.run.result import Estimate
from rareq.run.run import Run

Size = TypeVar("Size", bound=Hashable)

ROUGH = 0.05
"""The first error between two sizes. Three times it is below what one more place changes, at loads up to 0.85."""
REFINEMENT = 3
"""Each finer estimate costs nine times the last, so the ones before it add an eighth."""
GLANCE = ROUGH * REFINEMENT
"""The error at which a size is first held against the target. It settles one that is off by a factor of 1.6."""
FINER_THAN_ASKED = 10
"""A decision against the target may go to this many times the precision that was asked for, at 100 times the cost."""
SURE = 3.0
"""Standard errors between two values that settle which is larger. That errs 1 time in 700 at the worst."""
HEADROOM = 2
"""Until some size is known to meet the target, a search aims this many times below it, which a glance can show."""
TIE = 1e-9
"""Exact values whose logarithms are this close are equal, as the solver's sweeps stop at that distance."""
TARGET_MOVES, RIVAL_MOVES = 6e7, 3e6
"""At the default error, the most moves for one estimate in a decision against the target, a few seconds; and between
two sizes, of which a search has dozens."""


class Overloaded(Question):
    """Stands for any target where a queue grows without end: everybody misses."""

    quantity = "miss"

    def __init__(self, model: Model) -> None:
        self.model = model

    def doubts_of_samples(self, log_value: float) -> tuple[str, ...]:
        return ()

    def trivial(self) -> float:
        return 0.0

    def planned_seconds(self) -> float:
        return 0.0

    def _unasked(self, *arguments: Any, **keywords: Any) -> Any:
        raise AssertionError("The answer is trivial.")

    solve = why_not = measure = offers = _unasked


class SizeComparison(Generic[Size]):
    """The best estimate so far for each size that has been tried."""

    def __init__(self, question: Callable[[Size], Question], run: Run, affordable: float = math.inf) -> None:
        """An estimate whose error is at least `affordable` is made whenever it would help, whatever it costs."""
        self.question, self._run, self._affordable = question, run, affordable
        self.known: dict[Size, Estimate] = {}
        self.unsettled: set[Size] = set()  # Too close to the target to tell.
        self.ties: set[tuple[Size, Size]] = set()  # Too close to each other.
        self._work: dict[Size, float] = {}  # Moves times the squared error.

    def estimate(self, size: Size, error: float = ROUGH) -> Estimate:
        """Return an estimate with at most that relative error, unless the number of cycles is fixed."""
        known = self.known.get(size)
        if known is None or (known.relative_error > error and not self._run.options.cycles):
            self._run.check()
            before, instant = self._run.events, self._solve_seconds(error)
            with self._run.asking(relative_error=error):
                question = self.question(size)
                try:
                    fresh = answer(question, self._run, instant)
                except NoLongRunError:
                    fresh = answer(Overloaded(question.model), self._run)
            if not fresh.converged and self._run.clock.remaining <= 0:
                if fresh.relative_error > error or len(fresh.warnings) > 1:
                    raise OutOfTime
                # It has the error that was asked for, and its one warning is the clock's.
                fresh = replace(fresh, converged=True, warnings=())
            known = self.known[size] = known if known and known.converged and not fresh.converged else fresh
            self._work[size] = (self._run.events - before) * fresh.relative_error**2 if fresh.converged else math.inf
        return known

    def _solve_seconds(self, error: float) -> float:
        """Return what an exact solve is worth. It settles a close decision, which simulation may never do."""
        return choose.SEARCH_SOLVE if error >= self._run.options.relative_error else choose.QUICK_SOLVE

    def _refined(self, size: Size, error: float, moves: float) -> Estimate:
        """Return an estimate with that error if it takes no more than so many moves, else the best that there is."""
        options, budget = self._run.options, choose.solve_budget(self._run, self._solve_seconds(error))
        if error >= self._affordable or self._work.get(size, 0) <= moves * (0.01 * error / options.relative_error) ** 2:
            return self.estimate(size, error)
        solves = options.method == "auto" and self.question(size).planned_seconds() < budget
        return self.estimate(size, error) if solves else self.known[size]

    def log10(self, size: Size) -> float:
        return self.estimate(size).log10

    def meets(self, size: Size, target: float) -> bool:
        """Tell whether the value is surely at most the target. A size that stays in doubt joins `unsettled`."""
        for error in [GLANCE, *self._errors(self._run.options.relative_error / FINER_THAN_ASKED)]:
            estimate = self._refined(size, error, TARGET_MOVES)
            if not estimate.converged:
                break
            if verdict := _verdict(estimate.log10 - math.log10(target), estimate.relative_error):
                return verdict < 0
            if not estimate.relative_error:
                return True
        self.unsettled.add(size)
        return False

    def excess(self, size: Size, target: float) -> float:
        """Return the logarithm of a tried size's value over the target, with the margin that `meets` needs."""
        estimate = self.known[size]
        return estimate.log10 * math.log(10) - math.log(target) + SURE * min(estimate.relative_error, ROUGH)

    def is_refuted(self, size: Size, target: float) -> bool:
        """Tell whether the finest estimate so far is above the target, though a rougher one may have met it."""
        return _verdict(self.known[size].log10 - math.log10(target), 0.0) > 0

    def beats(self, size: Size, other: Size, finest: float) -> bool:
        """Tell whether the first's value is surely the lower. If they stay too close, the pair joins `ties`."""
        for error in self._errors(finest):
            one, two = self._refined(size, error, RIVAL_MOVES), self._refined(other, error, RIVAL_MOVES)
            spread = math.hypot(one.relative_error, two.relative_error)
            if (verdict := _verdict(one.log10 - two.log10, spread)) or not spread:
                return verdict < 0
        self.ties.add((size, other))
        return False

    @staticmethod
    def _errors(finest: float) -> list[float]:
        steps = max(math.ceil(math.log(ROUGH / finest) / math.log(REFINEMENT) - 0.25), 0)
        return [ROUGH / REFINEMENT**step for step in range(steps)] + [finest]


def _verdict(log10_ratio: float, error: float) -> int:
    """Return the sign of a difference that the error cannot explain, else 0."""
    difference = log10_ratio * math.log(10)
    return (difference > SURE * error + TIE) - (difference < -SURE * error - TIE)


def least_meeting(
    meets: Callable[[int], bool], excess: Callable[[int], float], guess: int, least: int, most: int, fall: float = 0.0
) -> int | None:
    """Return the least size from `least` to `most` that meets a target, as all larger ones do; None if none does.

    `excess` is the logarithm of a size's value over the target. It is nearly linear, so secants find the place.
    `fall` is about what one more takes off it, or 0 if that is unknown. A first step upward leaves `HEADROOM`, and one
    downward is at most an eighth of the size.
    """
    failing, meeting, size = least - 1, most + 1, min(max(guess, least), most)
    tried: list[tuple[int, float]] = []
    while meeting - failing > 1:
        if meets(size):
            meeting = size
        else:
            failing = size
        tried.append((size, excess(size)))
        (before, was), (_, now) = tried[max(len(tried) - 2, 0)], tried[-1]
        slope = (now - was) / (size - before) if size != before else 0.0
        if len(tried) == 1:
            step = max(size // 8, 1)
            if fall > 0 and math.isfinite(now):
                step = math.ceil(
                    min((now + math.log(HEADROOM)) / fall, 3 * size) if size == failing else min(-now / fall, step)
                )
            aim = size + step if size == failing else size - step
        elif -math.inf < slope < 0 and (len(tried) < 8 or len(tried) % 2):
            aim = math.ceil(min(size - now / slope, 4 * size + 16))
        else:
            aim = (failing + meeting) // 2 if meeting <= most else 2 * size
        size = min(max(aim, failing + 1), meeting - 1)
    return meeting if meeting <= most else None
