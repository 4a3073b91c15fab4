"""The time at which a falling tail reaches a given share, from exact values of the tail or from noisy ones."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from operator import attrgetter
from typing import NamedTuple

from rareq.clock import OutOfTime
from rareq.questions.search import SURE
from rareq.run.measurement import UNANSWERED, Measurement

DIGITS = 1e-9
"""The relative accuracy of an exact quantile, given the tail."""
TOLERANCES = (1e-3, 1e-5, 0.0)
"""A formula is slow to settle next to a jump, where a rough value shows on which side of the quantile a time is."""
LONGEST_STRIDE = 4.0
"""The most by which a time is multiplied until the quantile is bracketed. A rarer tail costs more."""
ROUGH, FINE = 0.15, 0.05
"""The errors of a tail while the quantile is being found, and the most in the estimate that then gives it."""
OUTER, SPAN = 1.5, 4.0
"""The two that give the slope are rougher by the first factor, and aim at so many of their errors from the target."""
MOST_ROUNDS = 60
"""Only a guard: a smooth tail takes about five rounds, and one with a jump twenty."""


def exact_quantile(log_tail: Callable[[float, float], float], log_share: float, guess: float, longest: float) -> float:
    """Return the least time at which the tail is at most the share.

    `log_tail` takes a time and the error that it may have, with 0 for the least. The tail is 0 from `longest` on.
    """
    from scipy.optimize import brentq

    # On a flat stretch at the very share, rounding must not decide, and the root must be its left end.
    slack = 1e-12 * min(-log_share, 1) + min(4e-16 * math.expm1(-log_share), 1e-9)

    @cache
    def excess(time: float) -> float:
        for tolerance in TOLERANCES:
            value = log_tail(time, tolerance) - log_share - slack if time < longest else -math.inf
            if abs(value) > 10 * tolerance:
                break
        return max(value, -1e4)

    if excess(0.0) <= 0:
        return 0.0
    low, high = 0.0, min(guess, longest)
    while excess(high) > 0:
        low, high = high, min(_beyond(low, excess(low), high, excess(high), 1.0), longest)
    return float(brentq(excess, low, high, xtol=1e-300, rtol=DIGITS, maxiter=2_000))


def _beyond(early: float, was: float, late: float, now: float, past: float) -> float:
    """Extrapolate a log tail's excess to where it is `past` below 0, but go neither very far nor hardly at all."""
    more = (now + past) * (late - early) / (was - now) if was > now else math.inf
    return late + min(max(more, late / 10), (LONGEST_STRIDE - 1) * late)


class _Point(NamedTuple):
    time: float
    excess: float  # The log of the tail over the share.
    error: float
    measurement: Measurement


class NoisyQuantile:
    """Brackets the quantile between times whose tails are surely above and below the share, and closes in.

    The last look is at the quantile itself. Two just before it, on either side, give the slope of the log tail, which
    carries its error over to the time.
    """

    def __init__(
        self, tail: Callable[[float, float], Measurement], log_share: float, longest: float, is_fixed: bool = False
    ) -> None:
        """`tail` takes a time and a relative error, which it ignores if `is_fixed`. It is 0 from `longest` on."""
        self._tail, self._log_share, self._longest = tail, log_share, longest
        self._is_fixed = is_fixed
        self._scale = min(-log_share, 1.0)  # Near a tail of 1, errors must be small beside its complement.
        self._points: list[_Point] = []
        self._least_error = 0.0  # That a tail can have, if its number of cycles is fixed.
        self._line: tuple[float, float] | None = None  # Where the log tail seems to meet the share, and its fall there.

    def find(self, guess: float, error: float, *, may_be_zero: bool) -> Measurement:
        """Return the quantile with that relative error, or what is known if the clock or a tail's run gives up."""
        with suppress(OutOfTime):
            if not may_be_zero:
                self._points.append(_Point(0.0, -self._log_share, 0.0, Measurement.exact(0.0)))
            elif (zero := self._at_zero(error)) is not None:
                return zero
            self._bracket(guess)
            for _ in range(MOST_ROUNDS):
                if (found := self._close_in(error)) is not None:
                    return found
            return self._unfinished("The tail is too flat or too uneven near the quantile for its errors.")
        return self._unfinished()

    def _look(self, time: float, error: float) -> _Point:
        measurement = self._tail(time, error) if time < self._longest else Measurement.exact(-math.inf)
        excess = max(measurement.log_value - self._log_share, -1e4)
        self._points.append(_Point(time, excess, measurement.relative_error, measurement))
        if not measurement.converged or measurement.error == math.inf:
            raise OutOfTime
        self._least_error = measurement.relative_error if self._is_fixed else 0.0
        return self._points[-1]

    def _at_zero(self, error: float) -> Measurement | None:
        """Return 0 unless surely more than the share have any delay."""
        for wanted in (ROUGH, FINE, min(error, FINE) / 3):
            point = self._look(0.0, wanted * self._scale)
            if point.excess > SURE * point.error:
                return None
            if point.excess <= -SURE * point.error:
                return replace(point.measurement, mean=0.0, error=0.0)
        note = "The share of customers who wait at all is within the error of 1 - q, so the quantile may be above 0."
        return replace(point.measurement, mean=0.0, error=0.0, warnings=(*point.measurement.warnings, note))

    def _ends(self) -> tuple[_Point, _Point | None]:
        """Return the nearest points that are surely on either side. Should two contradict, the newer holds."""
        lows: list[_Point] = []
        highs: list[_Point] = []
        for point in self._points[1:]:
            if point.excess > SURE * point.error:
                lows, highs = [*lows, point], [high for high in highs if high.time > point.time]
            elif point.excess < -SURE * point.error and point.time:
                lows, highs = [low for low in lows if low.time < point.time], [*highs, point]
        return max([self._points[0], *lows], key=attrgetter("time")), min(highs, key=attrgetter("time"), default=None)

    def _bracket(self, guess: float) -> None:
        """Look at later and later times until one is surely beyond the quantile."""
        before, time = self._ends()[0], min(guess, self._longest)
        while self._ends()[1] is None:
            point = self._look(time, ROUGH * self._scale)
            time = min(_beyond(before.time, before.excess, time, point.excess, self._scale), self._longest)
            before = point if before.excess - point.excess > SURE * point.error else before

    def _close_in(self, error: float) -> Measurement | None:
        """Narrow the bracket. Return the quantile once that is narrow enough, or a straddle gives it."""
        low, high = self._ends()
        if high is None:
            self._bracket(low.time * (1 + error))
            return None
        width, fall = high.time - low.time, low.excess - high.excess
        if width <= 2 * error * low.time:  # The tail is steep, or it jumps.
            return self._result(low.time + width / 2, width / math.sqrt(12), low, high)
        if self._line and low.time < self._line[0] < high.time:
            return self._straddle(*self._line, error)
        share, slope = min(max(low.excess / fall, 0.15), 0.85), fall / width
        point = self._look(low.time + width * share, min(ROUGH * self._scale, fall / (2 * SPAN)))
        if abs(point.excess) <= SURE * point.error:
            self._line = point.time + min(max(point.excess / slope, -width / 8), width / 8), slope
        return None

    def _straddle(self, time: float, slope: float, error: float) -> Measurement | None:
        """Look on either side of where a line puts the quantile, and correct the line. If it holds, look between."""
        wanted = max(min(0.7 * error * time * slope, FINE * self._scale), self._least_error)
        wanted = min(wanted, time * slope / (2 * OUTER * SPAN))
        early, late = (self._look(time + side * SPAN * OUTER * wanted / slope, OUTER * wanted) for side in (-1, 1))
        width, fall, noise = late.time - early.time, early.excess - late.excess, math.hypot(early.error, late.error)
        slope = fall / width if fall > SURE * noise else slope / 3
        time += (early.excess + late.excess) / 2 / slope
        self._line = time, slope
        if not (early.time < time < late.time and SURE * noise < fall < 4 * SPAN * OUTER * wanted):
            return None
        middle = self._look(time, wanted)
        if abs(middle.excess) > SURE * math.hypot(noise / 2, middle.error):
            self._line = None
            return None
        # The slope is uncertain too, so the error is carried over by one that is a standard error flatter.
        time += middle.excess / slope
        spread = math.hypot(middle.error, middle.excess * noise / fall) * width / (fall - noise)
        is_fine = spread <= error * time or self._is_fixed
        return self._result(time, spread, middle) if is_fine else None

    def _result(self, time: float, error: float, *points: _Point) -> Measurement:
        parts = [point.measurement for point in points]
        warnings = tuple(dict.fromkeys(note for part in parts for note in part.warnings))
        cycles, hits = sum(part.cycles for part in parts), sum(part.hits for part in parts)
        return Measurement(time, error, cycles=cycles, hits=hits, warnings=warnings)

    def _unfinished(self, *reasons: str) -> Measurement:
        """Interpolate within the bracket, if there is one. The error then spans it."""
        if not self._points:
            return UNANSWERED
        (low, high), notes = self._ends(), self._points[-1].measurement.warnings + reasons
        if high is None:
            return replace(UNANSWERED, warnings=(*notes, f"No time beyond {low.time:.3g} was shown to be long enough."))
        time = low.time + (high.time - low.time) * low.excess / (low.excess - high.excess)
        found = self._result(time, max(time - low.time, high.time - time) / 2, low, high)
        return replace(found, converged=False, warnings=tuple(dict.fromkeys(found.warnings + notes)))
