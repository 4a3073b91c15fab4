"""How high a level, or how large the buffers?"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Generic, NamedTuple

from rareq.clock import OutOfTime
from rareq.errors import ModelError, TooLargeError
from rareq.model import checks
from rareq.model.modulated import Model, checked_model
from rareq.model.nodes import label
from rareq.model.overflow import Overflow
from rareq.questions.probability import Probability
from rareq.questions.search import Size, SizeComparison, least_meeting
from rareq.questions.splits import AllocationSearch
from rareq.run.measurement import UNANSWERED
from rareq.run.options import Options
from rareq.run.result import Estimate
from rareq.run.run import Run, announce
from rareq.theory.buffers import unavoidable_loss
from rareq.theory.traffic import CRITICAL, Traffic

MAX_LEVEL = 1_000_000
MAX_PLACES = 100_000
"""Bounds that end a search which cannot succeed. An estimate at them already takes about a second."""


class Sizing(NamedTuple):
    """A level or a tuple of capacities, and the estimate for it."""

    size: Any
    estimate: Estimate


def smallest_level(network: Model, probability: float, *, nodes: Any = None, **options: Any) -> Sizing:
    """Find the least level whose overflow probability in a busy cycle is at most `probability`.

    `nodes` are as for `Overflow`, and `options` are `estimate`'s keywords. If the error bar cannot tell whether a level
    meets the target, the next one up is returned, with a warning.

    Examples
    --------
    >>> import rareq
    >>> smallest_level(rareq.tandem(1, [4, 2]), 1e-9, rng=1).size
    31
    """
    target, event = _checked_target(probability, "probability"), Overflow(network, 1, nodes=nodes)
    traffic = Traffic.of(network, 0)
    load = float(traffic.loads[list(event.nodes)].max())
    guess = math.ceil(math.log(target) / math.log(load)) if 0 < load < 1 else 16
    # Past this, an overloaded network's chance of overflow is its chance of never emptying.
    worst = traffic.loads[traffic.is_growing].max(initial=0)
    most = int(min(200 + 50 / math.log(worst), MAX_LEVEL)) if worst > 1 else MAX_LEVEL

    with Run(Options.of(**options)) as run:
        comparison = SizeComparison[int](lambda level: Probability(replace(event, level=level)), run)
        search = _Search(comparison, run, target, guess, "probability")
        with suppress(OutOfTime):
            if search.least(lambda level: level, guess, 1, most) is None:
                raise ModelError(_out_of_reach(f"level {most:,}", target, comparison.estimate(most), traffic))
        return search.result([level for level in comparison.unsettled if level == search.size - 1])


def size_buffers(network: Model, loss: float, **options: Any) -> Sizing:
    """Find the capacities of least total whose loss probability is at most `loss`.

    The network's own capacities are ignored, and every node gets at least one place. `options` are `estimate`'s
    keywords. If the error bar cannot tell whether a total meets the target, the next is returned, with a warning.

    Examples
    --------
    >>> import rareq
    >>> size_buffers(rareq.tandem(1, [4, 2]), loss=1e-9, rng=1).size
    (16, 30)
    """
    target = _checked_target(loss, "loss")
    with Run(Options.of(**options)) as run:
        buffers = AllocationSearch(network, run)
        if target <= (floor := unavoidable_loss(buffers.traffic)):
            reason = _overload(buffers.traffic)
            raise ModelError(
                f"No buffers lose as little as {target:g}: {reason}, and {floor:.3g} is lost whatever they are."
            )

        def excess(total: int) -> float:
            return buffers.approximation.log_total_loss(buffers.approximation.split(total)) - math.log(target)

        # Only estimates decide. Where the approximation never meets the target, the search starts from small buffers.
        guess = least_meeting(lambda total: excess(total) <= 0, excess, 8 * network.size, network.size, MAX_PLACES)
        guess = min(guess or 8 * network.size, MAX_PLACES)
        search = _Search(buffers.comparison, run, target, buffers.approximation.split(guess), "loss")
        with suppress(OutOfTime):
            if search.least(buffers.approximation.split, guess, network.size, MAX_PLACES) is None:
                last = buffers.comparison.estimate(buffers.approximation.split(MAX_PLACES))
                error = ModelError if _overload(buffers.traffic) else TooLargeError
                raise error(_out_of_reach(f"a total of {MAX_PLACES:,}", target, last, buffers.traffic))
            # Take away one place at a time, and look for a better split only when that falls short.
            while sum(search.size) > network.size:
                smaller = min(buffers.trimmed(search.size), key=buffers.comparison.log10)
                if not search.offer(smaller) and not search.offer(buffers.improved(smaller)):
                    break
            search.offer(buffers.improved(search.size))
        return search.result([split for split in buffers.comparison.unsettled if sum(split) < sum(search.size)])


def allocate_buffers(network: Model, total: int, **options: Any) -> Sizing:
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
    with Run(Options.of(**options)) as run:
        buffers = AllocationSearch(network, run)
        search = _Search(buffers.comparison, run, 1.0, buffers.approximation.split(total), "loss")
        with suppress(OutOfTime):
            search.size = buffers.improved(search.size)
        search.size = buffers.latest or search.size
        return search.result([split for split, other in buffers.comparison.ties if other == search.size])


class _Search(Generic[Size]):
    """The best size so far: the last that met the target, or before any has, a guess."""

    def __init__(self, comparison: SizeComparison[Size], run: Run, target: float, guess: Size, quantity: str) -> None:
        self._comparison, self._run, self._target, self._quantity = comparison, run, target, quantity
        self.size = guess

    def offer(self, size: Size) -> bool:
        """Take a size if it surely meets the target."""
        if self._comparison.meets(size, self._target):
            self.size = size
            return True
        return False

    def least(self, size_of: Callable[[int], Size], guess: int, least: int, most: int) -> int | None:
        def excess(number: int) -> float:
            return self._comparison.log10(size_of(number)) - math.log10(self._target)

        return least_meeting(lambda number: self.offer(size_of(number)), excess, guess, least, most)

    def result(self, rivals: list[Size]) -> Sizing:
        """Return the size with an estimate as fine as was asked for, the whole search's cost, and what stayed open."""
        try:
            estimate = self._comparison.estimate(self.size, self._run.options.relative_error)
            self._run.clock.check()
            notes = estimate.warnings
        except OutOfTime:
            unknown = self._run.estimate(UNANSWERED, "auto", self._quantity)
            estimate = replace(self._comparison.known.get(self.size, unknown), converged=False)
            notes = (*unknown.warnings, "The size is the best that had been found by then.")
        for rival in sorted(rivals, key=self._comparison.log10)[:1]:
            notes += (f"The error bar cannot settle whether {rival} would do as well, so {self.size} is kept.",)
        run = self._run
        estimate = replace(estimate, warnings=notes, events=run.events, seconds=run.clock.elapsed, seed=run.options.rng)
        return Sizing(self.size, announce(estimate))


def _checked_target(value: Any, what: str) -> float:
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
    return f"The target of {target:g} is out of reach: {tried} still gives {last:.3g}{because}."
