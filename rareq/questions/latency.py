"""How long do customers wait, and how long do they stay?"""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, Unpack, overload

import numpy as np

from rareq.arrays import Flags
from rareq.errors import ModelError
from rareq.methods.base import Method
from rareq.methods.choose import ExactSolve, Offer
from rareq.methods.crude import Crude
from rareq.methods.splitting import Splitting
from rareq.model import checks
from rareq.model.delay import Delay
from rareq.model.keywords import checked_keywords
from rareq.model.modulated import Model, checked_model, joins_shortest
from rareq.model.nodes import name_of, node_indices
from rareq.questions.inversion import NoisyQuantile, exact_quantile
from rareq.questions.late import Late, delay_offers
from rareq.questions.late_counts import FAR
from rareq.questions.question import Question, ask, ask_each, checked_times
from rareq.questions.slips import heed
from rareq.reference.cost import Budget
from rareq.run.measurement import Measurement
from rareq.run.options import RunOptions
from rareq.run.result import Estimate
from rareq.run.run import Run
from rareq.run.table import Table


@overload
def waiting_tail(network: Model, time: float, *, node: Any = None, **options: Unpack[RunOptions]) -> Estimate: ...
@overload
def waiting_tail(
    network: Model, time: Iterable[float], *, node: Any = None, **options: Unpack[RunOptions]
) -> Table: ...
@checked_keywords
def waiting_tail(network: Model, time: Any, *, node: Any = None, **options: Unpack[RunOptions]) -> Estimate | Table:
    """Estimate, of the customers who start service at a node, the long-run share that waited there longer than `time`.

    Parameters
    ----------
    network : Network or Modulated
        The model. Customers who are lost or give up do not count.
    time : float or sequence of float
        In the units of the rates. A sequence gives a `Table`, and `max_seconds` is then for the whole table.
    node : int or str, optional
        It may be left out where there is one node, or for `shortest_queue`, where that means every customer's wait.
    **options
        `estimate`'s keywords. The methods are "auto", "exact", "splitting" and "crude".

    Raises
    ------
    ModelError
        If the node is overloaded and has no capacity, so that there is no long run, or if nobody comes to it.

    Examples
    --------
    >>> import rareq
    >>> print(f"{waiting_tail(rareq.tandem(10 / 3, [1 / 3], servers=14), 1 / 3):.4f}")
    0.1116
    """
    return _tail(network, time, _waiting_at(network, node), options)


@overload
def response_tail(network: Model, time: float, **options: Unpack[RunOptions]) -> Estimate: ...
@overload
def response_tail(network: Model, time: Iterable[float], **options: Unpack[RunOptions]) -> Table: ...
@checked_keywords
def response_tail(network: Model, time: Any, **options: Unpack[RunOptions]) -> Estimate | Table:
    """Estimate, of the customers who leave the network served, the long-run share that spent longer than `time` in it.

    `time` and `options` are as for `waiting_tail`.

    Examples
    --------
    >>> import rareq
    >>> print(f"{response_tail(rareq.tandem(1, [2]), 20):.4e}")  # exp(-20)
    2.0612e-09
    """
    return _tail(checked_model(network), time, None, options)


@checked_keywords
def waiting_quantile(network: Model, q: float, *, node: Any = None, **options: Unpack[RunOptions]) -> Estimate:
    """Estimate the least wait at a node that a share `q` of those who start service there do not exceed.

    `node` and `options` are as for `waiting_tail`. The error, and `relative_error`, are those of the time.

    Examples
    --------
    >>> import rareq
    >>> print(f"{waiting_quantile(rareq.tandem(1, [2]), 0.99):.4f}")  # log(50)
    3.9120
    """
    return _quantile(network, q, _waiting_at(network, node), options)


@checked_keywords
def response_quantile(network: Model, q: float, **options: Unpack[RunOptions]) -> Estimate:
    """Estimate the least time in the network that a share `q` of those who leave it served do not exceed.

    `options` are as for `waiting_tail`. The error, and `relative_error`, are those of the time.

    Examples
    --------
    >>> import rareq
    >>> print(f"{response_quantile(rareq.tandem(1, [2]), 0.999):.4f}")  # log(1000)
    6.9078
    """
    return _quantile(checked_model(network), q, None, options)


def _waiting_at(network: Model, node: Any) -> Flags:
    size = checked_model(network).size
    if node is None and size > 1 and not joins_shortest(network):
        example = repr(network.names[0]) if network.names else "0"
        raise ModelError(f"The network has {size} nodes, so say at which the wait is, as in node={example}.")
    if node is not None and not isinstance(node, str | int | np.integer):
        raise ModelError(f"node must be the index or the name of one node, got {checks.shown(node)}.")
    return np.isin(np.arange(size), node_indices(network, node, "node"))


def _tail(network: Model, time: Any, waiting_at: Flags | None, options: RunOptions) -> Estimate | Table:
    heed(network)
    times, late = checked_times(time, partial(checks.magnitude, zero=True)), Late(network, Delay(0.0, waiting_at))
    questions = [late.at(limit) for limit in times]
    for question, limit in zip(questions, times, strict=True):
        verb = "stay" if waiting_at is None else "wait"
        question.meaning = f"of those served{_at(network, waiting_at)} {verb} longer than {limit:.12g} time units"
    if not checks.is_sequence(time):
        return ask(questions[0], options)
    return Table("time", tuple(times), ask_each(questions, options), None)


def _quantile(network: Model, q: float, waiting_at: Flags | None, options: RunOptions) -> Estimate:
    heed(network)
    question = Quantile(Late(network, Delay(0.0, waiting_at)), q)
    delay = "response time" if waiting_at is None else f"wait{_at(network, waiting_at)}"
    question.meaning = f"time units, the {100 * float(q):.14g}% quantile of the {delay}"
    return ask(question, options)


def _at(network: Model, nodes: Flags | None) -> str:
    return "" if nodes is None or nodes.all() else f" at {name_of(network.names, int(nodes.argmax()))}"


class Quantile(Question):
    """The least time at which the share of late customers is at most 1 - q."""

    def __init__(self, late: Late, q: Any) -> None:
        if not 0 < checks.number(q, "q") < 1:
            raise ModelError(f"q must be a share above 0 and below 1, such as 0.99, got {checks.shown(q)}.")
        self.model, self.quantity = late.model, f"{late.quantity}_quantile"
        self._late, self._log_share = late, math.log1p(-q)

    def _guess(self) -> float:
        """Return about the mean delay at the slowest node, if its times were exponential."""
        traffic, nodes = self._late.traffic, self._late.nodes
        draining = traffic.servers * traffic.services * np.maximum(1 - traffic.loads, 1 / (1 + traffic.capacity))
        rates = draining if self._late.delay.waiting_at is not None else np.minimum(draining, traffic.services)
        return float(1 / np.maximum(rates, traffic.services / 1000)[nodes].min())

    def trivial(self) -> float | None:
        return self._late.trivial()

    def doubts_of_samples(self, log_value: float) -> tuple[str, ...]:
        return self._late.at(math.exp(log_value)).doubts_of_samples(self._log_share) if log_value > -math.inf else ()

    def has_formula(self) -> bool:
        return self._late.has_formula()

    def planned_seconds(self) -> float:
        return 2 * self._late.at(self._guess() * (1 - self._log_share)).planned_seconds()

    def why_not_exact(self) -> str | None:
        return self._late.why_not_exact()

    def solve(self, run: Run, budget: float) -> float:
        allowed = Budget(budget)

        def log_tail(time: float, tolerance: float) -> float:
            return self._late.solver.log_share(time, run.clock, allowed, floor=self._log_share, tolerance=tolerance)

        time = exact_quantile(log_tail, self._log_share, self._guess(), self._late.longest())
        return math.log(time) if time else -math.inf

    def why_not(self, method: Method) -> str | None:
        return self._late.why_not(method)

    def measure(self, method: Method, run: Run) -> Measurement:
        return self._simulate(run, isinstance(method, Splitting))

    def offers(self, exact: ExactSolve, run: Run) -> Iterator[Offer]:
        return delay_offers(exact, run, lambda: self._simulate(run, None))

    def _simulate(self, run: Run, splits: bool | None) -> Measurement:
        def tail(time: float, error: float) -> Measurement:
            run.check()
            late, share = self._late.at(time), math.exp(self._log_share)
            if late.glimpse_below(share, run) is not None:
                self.ran = Crude.name if splits is None else None
                return Measurement(share / FAR, 0.0)  # A bound is all that the search needs there.
            with run.asking(relative_error=error):
                measurement = late.simulate(run, splits=splits)
            self.ran = late.ran
            return measurement

        search = NoisyQuantile(tail, self._log_share, self._late.longest(), bool(run.options.cycles))
        may_be_zero = self._late.delay.waiting_at is not None
        return search.find(self._guess(), run.options.relative_error, may_be_zero=may_be_zero)
