"""Distributions of a time between arrivals or of a service time. An exponential time is given by its rate."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

from rareq.errors import ModelError, UnsupportedError
from rareq.model import checks
from rareq.model.value import Value


@dataclass(frozen=True, init=False)
class Deterministic(Value):
    """A time that always equals `value`."""

    value: float

    def __init__(self, value: float) -> None:
        self._assign(value=checks.magnitude(value, "Deterministic's value"))

    @property
    def mean(self) -> float:
        """The mean time."""
        return self.value


@dataclass(frozen=True, init=False)
class Erlang(Value):
    """The sum of `phases` equal exponential times, whose total has the given `mean`."""

    phases: int
    mean: float

    def __init__(self, phases: int, mean: float) -> None:
        self._assign(phases=checks.count(phases, "Erlang's phases"), mean=checks.magnitude(mean, "Erlang's mean"))


@dataclass(frozen=True, init=False)
class Gamma(Value):
    """A gamma-distributed time with the given `shape` and `mean`; its variance is mean ** 2 / shape."""

    shape: float
    mean: float

    def __init__(self, shape: float, mean: float) -> None:
        self._assign(shape=checks.magnitude(shape, "Gamma's shape"), mean=checks.magnitude(mean, "Gamma's mean"))


@dataclass(frozen=True, init=False)
class Uniform(Value):
    """A time spread evenly between `low` and `high`."""

    low: float
    high: float

    def __init__(self, low: float, high: float) -> None:
        low, high = checks.magnitude(low, "Uniform's low", zero=True), checks.magnitude(high, "Uniform's high")
        if high <= low:
            raise ModelError(
                f"Uniform's high ({high:g}) must be above its low ({low:g}). For a constant time use Deterministic."
            )
        self._assign(low=low, high=high)

    @property
    def mean(self) -> float:
        """The mean time."""
        return (self.low + self.high) / 2


@dataclass(frozen=True, init=False)
class Hyperexponential(Value):
    """An exponential time whose mean is `means[k]` with probability `probabilities[k]`."""

    probabilities: tuple[float, ...]
    means: tuple[float, ...]

    def __init__(self, probabilities: Any, means: Any) -> None:
        chances = [
            checks.magnitude(chance, f"Hyperexponential's probabilities[{k}]", zero=True)
            for k, chance in enumerate(
                checks.sequence(probabilities, "Hyperexponential's probabilities", each="branch")
            )
        ]
        times = checks.sequence(means, "Hyperexponential's means", length=len(chances), each="probability")
        if abs(math.fsum(chances) - 1) > 1e-9:
            raise ModelError(f"Hyperexponential's probabilities must sum to 1, got {math.fsum(chances):.10g}.")
        self._assign(
            probabilities=tuple(chances),
            means=tuple(checks.magnitude(time, f"Hyperexponential's means[{k}]") for k, time in enumerate(times)),
        )

    @property
    def mean(self) -> float:
        """The mean time."""
        return math.fsum(chance * mean for chance, mean in zip(self.probabilities, self.means, strict=True))


Distribution: TypeAlias = Deterministic | Erlang | Gamma | Uniform | Hyperexponential
Timing: TypeAlias = float | Distribution
"""An exponential rate, or the distribution of a time."""


def rate_of(timing: Timing) -> float:
    """Return the long-run number of completions per unit of time."""
    return timing if isinstance(timing, float) else 1 / timing.mean


def variability_of(timing: Timing) -> float:
    """Return the squared coefficient of variation: the variance over the mean squared."""
    match timing:
        case Deterministic():
            return 0.0
        case Erlang(phases=shape) | Gamma(shape=shape):
            return 1 / shape
        case Uniform(low=low, high=high):
            return ((high - low) / (high + low)) ** 2 / 3
        case Hyperexponential(probabilities=chances, means=means):
            return 2 * math.fsum(p * (mean / timing.mean) ** 2 for p, mean in zip(chances, means, strict=True)) - 1
    return 1.0


def longest_branch(timing: Timing) -> tuple[float, float]:
    """Return about what share of the times are of the longest kind, and how long those last."""
    match timing:
        case Gamma(shape=shape, mean=mean) if shape < 1:
            return shape, mean / shape
        case Hyperexponential(probabilities=chances, means=means):
            return max(((p, mean) for p, mean in zip(chances, means, strict=True) if p), key=lambda branch: branch[1])
    return (1.0, 1 / rate) if (rate := rate_of(timing)) else (0.0, 0.0)


def as_timing(value: Any, what: str) -> Timing:
    """Check a rate or a distribution. Any spelling of an exponential time becomes its rate."""
    if hasattr(value, "rvs"):
        value = _from_scipy(value, what)
    if isinstance(value, Distribution):
        return 1 / value.mean if _is_exponential(value) else value
    return checks.magnitude(value, what, zero=True)


def _is_exponential(law: Distribution) -> bool:
    match law:
        case Erlang(phases=1) | Gamma(shape=1):
            return True
        case Hyperexponential(probabilities=chances, means=means):
            return len({mean for chance, mean in zip(chances, means, strict=True) if chance}) == 1
    return False


def _from_scipy(law: Any, what: str) -> Distribution:
    if not hasattr(law, "dist"):
        name = getattr(law, "name", type(law).__name__)
        raise ModelError(f"{what} is scipy.stats.{name} without its parameters. Call it first, as in expon(scale=2).")
    name = law.dist.name
    if name in ("expon", "erlang", "gamma", "chi2", "uniform"):
        low, high = (checks.number(end, f"The support of {what} (scipy.stats.{name})") for end in law.support())
        if name == "uniform":
            return Uniform(low, high)
        if low == 0:
            mean = float(law.mean())
            shape = float(f"{mean**2 / law.var():.14g}")
            return Erlang(int(shape), mean) if shape.is_integer() else Gamma(shape, mean)
        name = f"{name} shifted by loc={low:g}"
    raise UnsupportedError(
        f"{what} is scipy.stats.{name}, which rareq does not support. "
        "Use a rate, or Deterministic, Erlang, Gamma, Uniform or Hyperexponential."
    )
