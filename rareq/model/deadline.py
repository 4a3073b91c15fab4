"""The tandem whose customers start again when they miss a deadline at the last node."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Unpack

import numpy as np

from rareq.errors import TooLargeError, UnsupportedError
from rareq.model import checks
from rareq.model.customers import given_keywords
from rareq.model.keywords import checked_keywords
from rareq.model.network import Network, NetworkOptions
from rareq.model.nodes import label
from rareq.model.topologies import one_stream

MAX_CAPACITY = 10_000
"""The fixed point sums over every count some 60 times, which stays well within a second."""


@dataclass(frozen=True, init=False, repr=False)
class DeadlineTandem(Network):
    """What `tandem_with_deadline` returns. Its `routing`, `throughputs` and `loads` leave the misses out."""

    deadline: float

    def __init__(self, arrival: Any, services: Any, deadline: float, **options: Unpack[NetworkOptions]) -> None:
        arrivals, services = one_stream(arrival, services)
        super().__init__(arrivals, services, np.eye(len(services), k=1), **options)
        self._assign(deadline=checks.magnitude(deadline, "deadline"))

    @cached_property
    def miss_probability(self) -> float:
        """The share of those who join the last node that miss the deadline, if the flow into that node were Poisson.

        That flow includes the customers who come back, so this is a fixed point. The last node must have one
        exponential server. Other nodes are taken to pass on all that they get.
        """
        last, service = label(self.names, self.size - 1), self.services[-1]
        for keyword in given_keywords(self):
            raise UnsupportedError(
                f"The probability of a miss is not known with {keyword}. "
                "Estimate the overflow of the deadline system itself."
            )
        if not isinstance(service, float) or not service or self.servers[-1] != 1:
            raise UnsupportedError(
                f"The probability of a miss is known only where the last node has one working exponential server, "
                f"which {last} has not. Estimate the overflow of the deadline system itself."
            )
        load, span, capacity = float(self.arrival_rates[0]) / service, service * self.deadline, self.capacities[-1]
        if load >= 1 and capacity is None:
            raise UnsupportedError(
                f"The probability of a miss has no fixed point, as {last} is overloaded: its load is {load:.4g} "
                "before any miss. Estimate the overflow of the deadline system itself."
            )
        return _fixed_point(load, span, capacity)

    def as_feedback(self) -> Network:
        """Return the approximation of Mahdipour, Rahmani and Setayeshi (2012): misses become random feedback.

        Each customer served at the last node returns to the first with `miss_probability`. That is another system,
        whose chance of a rare overflow can be hundreds of times that of this one.

        Examples
        --------
        >>> network = tandem_with_deadline(0.1, [0.55, 0.35], deadline=5).as_feedback()
        >>> print(f"{network.routing[1][0]:.3f}")
        0.240
        """
        routing = self.routing_matrix.copy()
        routing[-1, 0] = self.miss_probability
        if routing[-1, 0] > 1 - 1e-12:
            raise UnsupportedError(
                f"deadline={self.deadline:g} is so short that all but one customer in 1e12 miss it, "
                "which routing cannot express. Lengthen it."
            )
        return Network(
            self.arrivals, self.services, routing, servers=self.servers, capacities=self.capacities, names=self.names
        )

    def __repr__(self) -> str:
        arguments = {"arrival": self.arrivals[0], "services": self.services, "deadline": self.deadline}
        return self._call("tandem_with_deadline", **arguments, **self._options())


@checked_keywords
def tandem_with_deadline(
    arrival: Any, services: Any, deadline: float, **options: Unpack[NetworkOptions]
) -> DeadlineTandem:
    """Return a tandem in which a customer must finish at the last node within `deadline` of joining it.

    One who does not, waiting or in service, leaves that node at once and joins the first again.
    The other arguments are those of `tandem`. The result also has `as_feedback()`, which approximates it by a
    `Network` with random feedback, and that feedback's `miss_probability`.
    """
    return DeadlineTandem(arrival, services, deadline, **options)


def _fixed_point(load: float, span: float, capacity: int | None) -> float:
    """Return the probability of a miss at the flow whose customers, bar those who miss, make up the outside's `load`.

    Flows are in units of the service rate, and `span` is the deadline in mean service times.
    """
    if capacity is None or (load < 1 and capacity > span + _margin(span)):
        fates: Callable[[float], _Fates] = partial(_unbounded_fates, span)
    else:
        fates = _bounded_fates(span, capacity)
    low, high = load, 1e300
    while low and high > low * (1 + 1e-14):
        flow = math.sqrt(low) * math.sqrt(high)
        _, served, lost = fates(flow)
        low, high = (flow, high) if flow * (served + lost) < load else (low, flow)
    missed, served, _ = fates(max(low, 1e-300))
    return missed / (missed + served)


class _Fates(NamedTuple):
    """The shares of the flow into an M/M/1 queue with a deadline."""

    missed: float
    served: float
    lost: float = 0.0


def _unbounded_fates(span: float, flow: float) -> _Fates:
    gap = 1 - flow
    if gap * span > 700:
        return _Fates(gap * math.exp(-gap * span), 1.0)
    odds = math.expm1(gap * span) / gap if gap else span
    return _Fates(1 / (1 + odds), odds / (1 + odds))


def _bounded_fates(span: float, capacity: int) -> Callable[[float], _Fates]:
    """With n present the stationary weight is flow ** n times the chance that n services fit in the deadline.

    A customer who finds n misses if exactly n fit, which is a Poisson probability.
    """
    if capacity > MAX_CAPACITY:
        raise TooLargeError(
            f"The probability of a miss is known for a last capacity of up to {MAX_CAPACITY:,}, got {capacity:,}."
        )
    counts = np.arange(capacity + int(_margin(capacity)))
    log_exactly = counts * math.log(span) - span - np.cumsum(np.log(np.maximum(counts, 1)))
    log_fit = np.logaddexp.accumulate(log_exactly[::-1])[::-1][: capacity + 1]
    if span > capacity:  # The Poisson tail reaches past the table, and its complement is accurate.
        log_fit = np.log1p(-np.append(0, np.exp(log_exactly[:capacity]).cumsum()))

    def fates(flow: float) -> _Fates:
        powers = counts[: capacity + 1] * math.log(flow)
        terms = [(powers + log_exactly[: capacity + 1])[:-1], powers[:-1] + log_fit[1:], powers[-1:] + log_fit[-1]]
        logs = np.array([np.logaddexp.reduce(term) for term in terms])
        return _Fates(*np.exp(logs - np.logaddexp.reduce(logs)).tolist())

    return fates


def _margin(mean: float) -> float:
    """Return how far above its mean a Poisson count has no probability worth adding."""
    return 40 * math.sqrt(mean) + 200
