"""How many events of a Poisson process fall within one random time."""

import math

import numpy as np

from rareq.arrays import Floats
from rareq.clock import Clock
from rareq.model.distributions import Deterministic, Distribution, Erlang, Gamma, Hyperexponential, Uniform


def span(law: Distribution, rate: float) -> float:
    """Return a number of events over which the chances, from any count on, fall to nothing."""
    mean, burst = rate * law.mean, 0.0
    match law:
        case Uniform(high=high):
            mean = rate * high
        case Erlang(phases=shape) | Gamma(shape=shape):
            burst = mean / shape
        case Hyperexponential(probabilities=chances, means=means):
            burst = rate * max(time for chance, time in zip(chances, means, strict=True) if chance)
    return mean + 12 * math.sqrt(mean * (1 + burst)) + 60 * (1 + burst)


def log_chances(law: Distribution, rate: float, length: int, clock: Clock) -> Floats:
    """Return the log probabilities of 0 to `length` - 1 events. `length` must be at least the `span`."""
    match law:
        case Deterministic(value=time):
            return _poisson(rate * time, length)
        case Uniform(low=low, high=high):
            return _uniform(rate * low, rate * (high - low), length, clock)
        case Erlang(phases=shape) | Gamma(shape=shape):
            return _negative_binomial(shape, rate * law.mean / shape, length)
    logs = np.full(length, -math.inf)
    for chance, time in zip(law.probabilities, law.means, strict=True):
        clock.check()
        if chance:
            logs = np.logaddexp(logs, math.log(chance) + _negative_binomial(1, rate * time, length))
    return logs


def tails(logs: Floats) -> Floats:
    """Return the sum from each term on, in logs."""
    return np.logaddexp.accumulate(logs[::-1])[::-1]


def _from_ratios(first: float, ratios: Floats) -> Floats:
    return first + np.append(0.0, np.cumsum(np.log(ratios)))


def _poisson(mean: float, length: int) -> Floats:
    return _from_ratios(-mean, mean / np.arange(1, length))


def _negative_binomial(shape: float, scale: float, length: int) -> Floats:
    counts = np.arange(length - 1.0)
    return _from_ratios(-shape * math.log1p(scale), (shape + counts) / (counts + 1) * (scale / (1 + scale)))


def _uniform(low: float, width: float, length: int, clock: Clock) -> Floats:
    """Average the Poisson chances over their mean, which gives a difference between two of their sums."""
    if width < min(1, low / 100):  # That difference would cancel, but the chances barely vary.
        logs = np.full(length, -math.inf)
        for point, weight in zip(*np.polynomial.legendre.leggauss(12), strict=True):
            clock.check()
            logs = np.logaddexp(logs, math.log(weight / 2) + _poisson(low + width * (1 + point) / 2, length))
        return logs
    early = _poisson(low, length + 1) if low else np.append(0.0, np.full(length, -math.inf))
    late, middle = _poisson(low + width, length + 1), int(low + width / 2)
    clock.check()
    larger = np.append(np.logaddexp.accumulate(early[:middle]), tails(late[middle + 1 :]))
    smaller = np.append(np.logaddexp.accumulate(late[:middle]), tails(early[middle + 1 :]))
    return larger + np.log(-np.expm1(smaller - larger)) - math.log(width)
