"""One queue with one server, where either arrivals or services are exponential and the other times have any law.

An M/G/1 queue seen at its departures falls by at most one customer, and a GI/M/1 queue seen at its arrivals rises by
at most one. Both therefore follow from one sequence with positive terms, found by counting the crossings of each
level: the weights w[j] of j customers left behind by a departure from the M/G/1 queue, with w[0] = 1. For GI/M/1 it
is that of the queue with arrivals and services exchanged. Everything is held in logs.
"""

import math

import numpy as np

from rareq.arrays import Floats
from rareq.clock import Clock
from rareq.model.distributions import Distribution
from rareq.model.features import ANY_TIMES, CAPACITIES, has_only
from rareq.model.modulated import Model
from rareq.model.network import Network
from rareq.reference.chain import chain_of
from rareq.reference.cost import MAX_STATES, Budget
from rareq.reference.counts import log_chances, span, tails
from rareq.reference.solve import log_values
from rareq.reference.truncation import FIRST_MARGIN, SETTLED

SUPPORTS = ANY_TIMES | {CAPACITIES}
NEGLIGIBLE = 50.0
"""In logs, how far below the largest term of a sum the others are left out."""


def fits(model: Model) -> bool:
    if model.size > 1 or not has_only(model, SUPPORTS):
        return False
    assert isinstance(model, Network)
    if not model.arrival_rates[0]:
        return False
    if isinstance(model.services[0], float):
        return not isinstance(model.arrivals[0], float)
    return isinstance(model.arrivals[0], float) and not model.routing[0][0]


class SingleQueue:
    """A queue that `fits`, with fewer than `level` customers."""

    def __init__(self, model: Model, level: int) -> None:
        assert isinstance(model, Network)
        arrival, service = model.arrivals[0], model.services[0]
        self.level, self.poisson = level, isinstance(arrival, float)
        self.arrival_rate = float(model.arrival_rates[0])
        # The exponential events are counted during one time of the other kind.
        self.rate = self.arrival_rate if self.poisson else float(model.service_rates[0] * model.exits[0])
        law = service if self.poisson else arrival
        assert not isinstance(law, float)
        self.law: Distribution = law
        self.span = span(law, self.rate)

    @property
    def seconds(self) -> float:
        """The nominal cost."""
        terms = self.level + self.span
        if terms > MAX_STATES / 2:
            return math.inf
        return 2e-3 + 2e-6 * terms + min(self.level, 100 * self.span) * (1e-5 + 2e-9 * min(self.level, self.span))

    def probability(self, start: int, clock: Clock) -> float:
        weights, start = self._weights(self._chances(clock), clock), max(start, 1)
        favourable = weights[self.level - start :] if self.poisson else weights[:start]
        return min(_sum(favourable) - _sum(weights), 0.0)

    def mean_time(self, start: int, clock: Clock, budget: Budget) -> float:
        """Count the arrivals up to the overflow. By Wald's identity each takes its mean time."""
        chances = self._chances(clock)
        if self.level == 1:
            arrivals = 0.0
        elif self.poisson:
            arrivals = np.logaddexp(
                self._departures(chances, max(start, 1), clock, budget), math.log(self.level - start)
            )
        else:  # The arrivals that it takes to climb from j customers to j + 1 are the sum of the weights up to j.
            arrivals = _sum(np.logaddexp.accumulate(self._weights(chances, clock))[start:])
        return float(arrivals) - math.log(self.arrival_rate)

    def loss(self, clock: Clock) -> float:
        """Return the log loss when the capacity is `level` - 1."""
        chances = self._chances(clock)
        weights = self._weights(chances, clock)
        if not self.poisson:
            return -_sum(weights)
        weights, load = weights[:-1], self.rate * self.law.mean
        if load >= 1:  # The weights grow so large that their logs blur, but the balance of flows does not cancel.
            excess = np.logaddexp(-_sum(weights), math.log(load - 1) if load > 1 else -math.inf)
            return float(excess - np.logaddexp(excess, 0))
        clock.check()
        places = self.level - 1 - np.maximum(np.arange(len(weights)), 1)
        lost = _sum(weights + tails(tails(chances))[places + 1])
        return float(lost - np.logaddexp(lost, _sum(weights)))

    def tail(self, level: int, clock: Clock) -> float:
        """Return the log share of time with `level` customers or more when the capacity K is `self.level` - 1.

        In M/G/1/K the share of time with j < K is w[j] / (1 + load * sum(w[:K])), and with K it is the loss. In
        GI/M/1/K an arrival finds K - j with a probability in proportion to w[j], and up- and downcrossings balance.
        """
        weights, load = self._weights(self._chances(clock), clock), self.rate * self.law.mean
        if not self.poisson:
            return _sum(weights[1 : self.level - level + 1]) - _sum(weights) - math.log(load)
        below_capacity = _sum(weights[level:-1]) - np.logaddexp(0, math.log(load) + _sum(weights[:-1]))
        return float(np.logaddexp(below_capacity, self.loss(clock)))

    def _chances(self, clock: Clock) -> Floats:
        return log_chances(self.law, self.rate, self.level + int(self.span), clock)

    def _weights(self, chances: Floats, clock: Clock) -> Floats:
        clock.check()
        kernel = tails(chances) - chances[0]
        weights = np.append(0.0, _renewals(kernel[2 : self.level], clock) - chances[0])
        weights[1] = kernel[1]
        return weights[: self.level]

    def _departures(self, chances: Floats, start: int, clock: Clock, budget: Budget) -> float:
        """Return the log of the mean number of departures from the M/G/1 queue before it overflows."""
        level = self.level
        if self.rate * self.law.mean <= 1:
            weights = self._weights(chances, clock)
            sums = np.logaddexp.accumulate(weights)
            whole = sums[level - 2] + sums[level - start - 1] - weights[-1]
            return float(whole + math.log1p(-math.exp(_sum(sums[: level - start - 1]) - whole)))
        # In overload that difference cancels. No unlikely jump matters there, so the chain itself is solved.
        jumps = min(level - 1, int(np.flatnonzero(chances > chances.max() - NEGLIGIBLE)[-1]) + 1)
        budget.require(math.inf if level * jumps > MAX_STATES else 0, f"listing {level * jumps:,} moves")
        counts = np.roll(np.arange(1, level), 1 - start)
        origins, arrived = np.nonzero(counts[:, None] + np.arange(jumps) < level)
        targets = (np.maximum(counts[origins] + arrived - 1, 1) - start) % (level - 1)
        escapes = np.exp(tails(chances)[level - counts])
        chain = chain_of(origins, targets, np.exp(chances[arrived]), escapes, counts[:, None] // jumps)
        departs = np.exp(np.logaddexp.accumulate(chances)[level - 1 - counts])
        return float(log_values(chain, departs[:, None], 1, clock, budget)[0, 0])


def tail(model: Model, level: int, capacity: float, clock: Clock, budget: Budget) -> float:
    """Return the log share of time with `level` customers or more, raising a truncation until it no longer matters."""
    margin, last = FIRST_MARGIN, math.nan
    while True:
        queue = SingleQueue(model, int(min(level + margin, capacity)) + 1)
        budget.spend(queue.seconds, "its embedded chain")
        value = queue.tail(level, clock)
        if level + margin >= capacity or abs(value - last) < SETTLED:
            return value
        margin, last = 2 * margin, value


def _sum(logs: Floats) -> float:
    largest = float(logs.max(initial=-math.inf))
    return largest + math.log(np.exp(logs - largest).sum()) if largest > -math.inf else largest


def _renewals(kernel: Floats, clock: Clock) -> Floats:
    """Return g[0] = 1 and g[n] = kernel[0] * g[n - 1] + ... + kernel[n - 1] * g[0], up to n = len(kernel)."""
    if not len(kernel):
        return np.zeros(1)
    # The growth at which the kernel sums to 1 is divided out. What is left fits a double, and levels off.
    steps = np.arange(len(kernel) + 1)
    growth = float((kernel / steps[1:]).max())
    while True:  # Newton's method, which rises to the root.
        clock.check()
        terms = kernel - growth * steps[1 : len(kernel) + 1]
        kernel = kernel[: np.flatnonzero(terms > -NEGLIGIBLE)[-1] + 1]
        terms = np.exp(terms[: len(kernel)])
        rise = math.log(terms.sum()) * terms.sum() / (terms @ steps[1 : len(terms) + 1])
        if rise < 4e-16 * (1 + abs(growth)):
            break
        growth += rise

    reach, backward, scaled = len(terms), terms[::-1].copy(), np.ones(len(steps))
    for n in range(1, len(steps)):
        recent = scaled[max(n - reach, 0) : n]
        scaled[n] = recent @ backward[reach - len(recent) :]
        if n % 64 == 0:
            clock.check()
            if n > reach and np.ptp(recent) < 1e-11 * scaled[n]:
                scaled[n:] = scaled[n]
                break
    return np.log(scaled) + growth * steps
