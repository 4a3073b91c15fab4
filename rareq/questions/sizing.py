"""How high a level, or how large the buffers?"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar, Unpack

from rareq.clock import OutOfTime
from rareq.errors import ModelError, TooLargeError
from rareq.model import checks
from rareq.model.customers import most_in_all
from rareq.model.features import JACKSON, has_only
from rareq.model.keywords import checked_keywords
from rareq.model.modulated import Model, checked_model
from rareq.model.nodes import label, listed, name_of
from rareq.model.overflow import Overflow
from rareq.questions.probability import Probability
from rareq.questions.search import HEADROOM, Size, SizeComparison, least_meeting
from rareq.questions.slips import heed, heed_busy_cycle
from rareq.questions.splits import AllocationSearch
from rareq.run.measurement import UNANSWERED
from rareq.run.options import Options, RunOptions
from rareq.run.result import Estimate, printed_value
from rareq.run.run import Run, announce
from rareq.theory.buffers import log_entry_bound, unavoidable_loss
from rareq.theory.traffic import CRITICAL, Traffic

MAX_LEVEL = 1_000_000
MAX_PLACES = 100_000
"""Bounds that end a search which cannot succeed. An estimate at them already takes about a second."""
Found = TypeVar("Found", covariant=True)


class _Pair(NamedTuple, Generic[Found]):
    size: Found
    estimate: Estimate


class Sizing(_Pair[Found]):
    """A level, or a tuple of capacities or of servers, and the estimate for it. It prints with the nodes' names.

    Attributes
    ----------
    size : int or tuple
        The level, or an entry for each node. Infinite servers are `math.inf`.
    estimate : Estimate
    """

    _labels: tuple[str, ...] = ()

    def __repr__(self) -> str:
        counts: tuple[object, ...] = self.size if isinstance(self.size, tuple) else (self.size,)
        labels = self._labels or ([f"node {k}:" for k in range(len(counts))] if counts is self.size else ["level"])
        return "\n".join([*(f"{text} {count}" for text, count in zip(labels, counts, strict=True)), str(self.estimate)])


def named(sizing: Sizing[Size], model: Model, what: str) -> Sizing[Size]:
    """Say what the entries of a size count, and at which nodes."""
    sizing._labels = tuple(f"{name_of(model.names, node)}: {what}" for node in range(model.size))
    return sizing


@checked_keywords
def smallest_level(
    network: Model, probability: float, *, nodes: Any = None, **options: Unpack[RunOptions]
) -> Sizing[int]:
    """Find the least level whose overflow probability in a busy cycle is at most `probability`.

    `nodes` are as for `Overflow`, and `options` are `estimate`'s keywords. If the error bar cannot tell whether a level
    meets the target, the next one up is returned, with a warning. At `max_seconds` it returns the least level that has
    been shown to meet the target, with a warning, or raises `TooLargeError` if none has.

    Examples
    --------
    >>> import rareq
    >>> smallest_level(rareq.tandem(1, [4, 2]), 1e-9, rng=1).size
    31
    """
    target, event = checked_target(probability, "probability"), Overflow(network, 1, nodes=nodes)
    heed_busy_cycle(event)
    traffic = Traffic.of(network, 0)
    load = float(traffic.loads[list(event.nodes)].max())
    fall = -math.log(load) if 0 < load < 1 else 0.0
    guess = math.ceil(-math.log(target) / fall) if fall else 16
    # Past this, an overloaded network's chance of overflow is its chance of never emptying.
    worst = traffic.loads[traffic.is_growing].max(initial=0)
    most = int(min(200 + 50 / math.log(worst), MAX_LEVEL)) if worst > 1 else MAX_LEVEL

    with Run(Options.of(**options)) as run:
        comparison = SizeComparison[int](lambda level: Probability(replace(event, level=level)), run)
        search = Search([comparison], run, target)
        with suppress(OutOfTime):
            # Levels that are not rare can take for ever to simulate, so the search comes down from a bound.
            with suppress(TooLargeError):
                if bound := log_entry_bound(traffic, event.nodes, run.check):
                    guess = least_below(bound, target, guess, 1, most) or guess
            if search.least(lambda level: level, guess, 1, most, fall) is None:
                raise ModelError(_out_of_reach(f"level {most:,}", target, comparison.estimate(most), traffic))
        sizing = search.result(lambda rival, level: rival == level - 1)
    sizing._labels = (f"{listed(network.names, event.nodes)}: level",)
    return sizing


@checked_keywords
def size_buffers(network: Model, loss: float, **options: Unpack[RunOptions]) -> Sizing[tuple[int, ...]]:
    """Find the capacities of least total whose loss probability is at most `loss`.

    The network's own capacities are ignored, and every node gets at least one place. `options` are `estimate`'s
    keywords. If the error bar cannot tell whether a total meets the target, the next is returned, with a warning.
    At `max_seconds` it returns the least that has been shown to meet the target, with a warning, or raises
    `TooLargeError` if none has.

    Examples
    --------
    >>> import rareq
    >>> size_buffers(rareq.tandem(1, [4, 2]), loss=1e-9, rng=1).size
    (16, 30)
    """
    target = checked_target(loss, "loss")
    heed(checked_model(network), capacities=False)
    with Run(Options.of(**options)) as run:
        buffers = AllocationSearch(network, run)
        if target <= (floor := unavoidable_loss(buffers.traffic)):
            reason = _overload(buffers.traffic)
            raise ModelError(
                f"No buffers lose as little as {target:g}: {reason}, and {floor:.3g} is lost whatever they are."
            )

        def log_loss(total: int) -> float:
            return buffers.approximation.log_total_loss(buffers.approximation.split(total))

        # Only estimates decide. Where the approximation never meets the target, the search starts from small buffers.
        # It is an upper bound on a stable Jackson network, and a guess on any other.
        aim = target if has_only(network, JACKSON) else floor + (target - floor) / HEADROOM
        guess = least_below(log_loss, aim, 8 * network.size, network.size, MAX_PLACES)
        guess = min(guess or 8 * network.size, MAX_PLACES)
        fall = (log_loss(guess) - log_loss(guess + network.size)) / network.size
        search = Search([buffers.comparison], run, target)
        with suppress(OutOfTime):
            if search.least(buffers.approximation.split, guess, network.size, MAX_PLACES, fall) is None:
                last = buffers.comparison.estimate(buffers.approximation.split(MAX_PLACES))
                error = ModelError if _overload(buffers.traffic) else TooLargeError
                advice = " Raise total_capacity, which is not sized." * (most_in_all(network) < MAX_PLACES)
                raise error(_out_of_reach(f"a total of {MAX_PLACES:,}", target, last, buffers.traffic) + advice)
            # Take away one place at a time, and look for a better split only when that falls short.
            while sum(search.size) > network.size:
                smaller = buffers.trimmed(search.size)
                if not search.offer(smaller) and not search.offer(buffers.improved(smaller)):
                    break
            search.offer(buffers.improved(search.size))
        return named(search.result(lambda rival, split: sum(rival) < sum(split)), network, "capacity")


@checked_keywords
def allocate_buffers(network: Model, total: int, **options: Unpack[RunOptions]) -> Sizing[tuple[int, ...]]:
    """Find the split of `total` places between the nodes that loses fewest customers.

    The network's own capacities are ignored, and every node gets at least one place. `options` are `estimate`'s
    keywords. If the error bar cannot tell the best split from another, a warning names that one.

    Examples
    --------
    >>> import rareq
    >>> allocate_buffers(rareq.tandem(1, [4, 2]), total=46, rng=1).size
    (16, 30)
    """
    total = checks.count(total, "total", least=checked_model(network).size, most=MAX_PLACES)
    heed(network, capacities=False)
    with Run(Options.of(**options)) as run:
        buffers = AllocationSearch(network, run)
        split = buffers.approximation.split(total)
        with suppress(OutOfTime):
            split = buffers.improved(split)
        split = buffers.latest or split
        with suppress(OutOfTime):
            buffers.comparison.estimate(split, run.options.relative_error)
        known = buffers.comparison.known
        rivals = {rival: known[rival].log10 for rival, other in buffers.comparison.ties if other == split}
        sizing = _sizing(split, buffers.comparison, run, rivals, "The size is the best that had been found by then.")
    return named(sizing, network, "capacity")


class Search(Generic[Size]):
    """The sizes that have been shown to meet a target in every comparison, each better than those before it."""

    def __init__(self, comparisons: list[SizeComparison[Size]], run: Run, target: float) -> None:
        self._comparisons, self._run, self._target = comparisons, run, target
        self._shown: list[Size] = []

    @property
    def size(self) -> Size:
        return self._shown[-1]

    def offer(self, size: Size) -> bool:
        """Take a size if it surely meets the target."""
        if meets := all(comparison.meets(size, self._target) for comparison in self._comparisons):
            self._shown.append(size)
        return meets

    def worst(self, size: Size) -> SizeComparison[Size]:
        """Return the comparison in which a size that has been offered is highest."""
        tried = [comparison for comparison in self._comparisons if size in comparison.known]
        return max(tried, key=lambda comparison: comparison.excess(size, self._target))

    def least(self, size_of: Callable[[int], Size], guess: int, least: int, most: int, fall: float) -> int | None:
        def excess(number: int) -> float:
            return self.worst(size_of(number)).excess(size_of(number), self._target)

        return least_meeting(lambda number: self.offer(size_of(number)), excess, guess, least, most, fall)

    def result(self, is_smaller: Callable[[Size, Size], bool]) -> Sizing[Size]:
        """Return the best size that still meets the target once its estimate is as fine as was asked for."""
        for size in reversed(self._shown):
            comparison = self.worst(size)
            with suppress(OutOfTime):
                comparison.estimate(size, self._run.options.relative_error)
            if not comparison.is_refuted(size, self._target):
                rivals = {
                    rival: other.known[rival].log10
                    for other in self._comparisons
                    for rival in other.unsettled
                    if is_smaller(rival, size)
                }
                return _sizing(size, comparison, self._run, rivals, "The size meets the target, but so may a smaller.")
        raise TooLargeError(self._none_shown())

    def _none_shown(self) -> str:
        seen = [(size, estimate) for size, estimate in self._comparisons[0].known.items() if estimate.converged]
        nearest = ""
        if seen:
            size, estimate = min(seen, key=lambda pair: pair[1].log10)
            nearest = f" The nearest was {size}, which gives {printed_value(estimate)}."
        if self._run.clock.remaining > 0:
            return f"No size was shown to meet the target of {self._target:g}.{nearest} Try again with another rng."
        return (
            f"No size was shown to meet the target of {self._target:g} within max_seconds="
            f"{self._run.options.max_seconds:g}.{nearest} Allow more time, or use more workers."
        )


def _sizing(
    size: Size, comparison: SizeComparison[Size], run: Run, rivals: dict[Size, float], if_late: str
) -> Sizing[Size]:
    """Return a size with its finest estimate, the search's cost, and the best of the rivals that stayed open."""
    unknown = run.estimate(UNANSWERED, "auto", "loss")
    estimate = comparison.known.get(size, unknown)
    notes = estimate.warnings
    if run.clock.remaining <= 0:
        estimate, notes = replace(estimate, converged=False), (*notes, *unknown.warnings, if_late)
    for rival in sorted(rivals, key=rivals.__getitem__)[:1]:
        notes += (f"The error bar cannot settle whether {rival} would do as well, so {size} is kept.",)
    notes = tuple(dict.fromkeys(notes))
    estimate = replace(estimate, warnings=notes, events=run.events, seconds=run.clock.elapsed, seed=run.options.rng)
    return Sizing(size, announce(estimate))


def least_below(log_value: Callable[[int], float], target: float, guess: int, least: int, most: int) -> int | None:
    """Return the least size at which a formula meets the target."""

    @cache
    def excess(size: int) -> float:
        return log_value(size) - math.log(target)

    return least_meeting(lambda size: excess(size) <= 0, excess, guess, least, most)


def checked_target(value: Any, what: str) -> float:
    target = checks.number(value, what)
    if not 0 < target <= 1:
        raise ModelError(f"{what} must be above 0 and at most 1, such as 1e-9, got {checks.shown(value)}.")
    return target


def _overload(traffic: Traffic) -> str | None:
    node = int(traffic.loads.argmax())
    load = traffic.loads[node]
    return f"{label(traffic.names, node)} is overloaded, with a load of {load:.4g}" if load > CRITICAL else None


def _out_of_reach(tried: str, target: float, last: Estimate, traffic: Traffic) -> str:
    because = f", as {reason}" if (reason := _overload(traffic)) else ""
    if not because and traffic.is_impatient.any():
        because = ". Customers who give up are lost too, and only more servers keep them: see size_servers"
    return f"The target of {target:g} is out of reach: {tried} still gives {last:.3g}{because}."
