"""How many servers?"""

import itertools
import math
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Unpack

import numpy as np

from rareq.clock import OutOfTime
from rareq.errors import ModelError, NoLongRunError, TooLargeError
from rareq.methods.choose import SEARCH_SOLVE
from rareq.methods.crude import Crude
from rareq.model import checks
from rareq.model.delay import Delay
from rareq.model.features import has_only
from rareq.model.keywords import checked_keywords
from rareq.model.modulated import Model, checked_model, joins_shortest
from rareq.model.nodes import label
from rareq.model.structure import check_working, long_run_phase
from rareq.questions.late import Late
from rareq.questions.loss import Loss
from rareq.questions.question import Question
from rareq.questions.search import ROUGH, Overloaded, SizeComparison, least_meeting
from rareq.questions.sizing import Search, Sizing, checked_target, least_below, named
from rareq.questions.slips import heed
from rareq.questions.splits import NEIGHBOURS
from rareq.reference.delays.formulas import UNBOUNDED_JACKSON
from rareq.run.measurement import Measurement
from rareq.run.options import Options, RunOptions
from rareq.run.run import Run
from rareq.theory.staffing import Servers, Staffing, staffed
from rareq.theory.traffic import CRITICAL, Traffic

COSTLY_RIVALS, LONG_SHOT = 3, math.log(3)
"""Where a value is costly, only so many ways to save a server are tried: the likeliest, and others if the approximation
puts them within this factor of the target."""
MOVABLE = 6
"""Servers are moved between so many of the nodes that would miss one least, and of those that would gain most."""


@checked_keywords
def size_servers(
    network: Model,
    probability: float,
    *,
    waiting: float | None = None,
    response: float | None = None,
    **options: Unpack[RunOptions],
) -> Sizing[Servers]:
    """Find the servers of least total with which at most a share `probability` of the customers miss.

    Each node keeps its waiting room, which is its capacity less its servers, and infinite servers stay infinite. With
    neither time, a customer misses only by being lost or giving up. With both, both targets hold.

    Parameters
    ----------
    network : Network or Modulated
    probability : float
    waiting : float, optional
        At each node, at most that share of those who come may be turned away, give up, or wait longer than this.
    response : float, optional
        At most that share of all arrivals may be lost, give up, or spend longer than this in the network.
    **options
        `estimate`'s keywords. Close calls and `max_seconds` are treated as in `size_buffers`.

    Returns
    -------
    Sizing
        The servers at each node, and the share that miss with them: at the worst node, if the target is `waiting`.

    Raises
    ------
    ModelError
        If no number of servers meets the target.

    Examples
    --------
    >>> import rareq
    >>> size_servers(rareq.tandem(10 / 3, [1 / 3]), 0.2, waiting=1 / 3).size
    (14,)
    """
    target = checked_target(probability, "probability")
    if target == 1:
        raise ModelError("probability is the share that may miss, so it must be below 1. For 80% in time, give 0.2.")
    waiting, response = (
        None if time is None else checks.magnitude(time, what, zero=what == "waiting")
        for time, what in ((waiting, "waiting"), (response, "response"))
    )
    check_working(checked_model(network), 0, needs_arrivals=True)
    heed(network, servers=False)
    with Run(Options.of(**options)) as run:
        servers = _ServerSearch(network, target, waiting, response, run)
        with suppress(OutOfTime):
            servers.find()
        return named(servers.search.result(lambda rival, size: _total(rival) < _total(size)), network, "servers")


def _total(servers: Servers) -> int:
    return int(sum(count for count in servers if count < math.inf))


def _changed(servers: Servers, node: int, count: float) -> Servers:
    return (*servers[:node], count, *servers[node + 1 :])


class _MissComparison(SizeComparison[Servers]):
    """Makes do with a glimpse where hardly anybody misses, as at a node that is nearly idle with one server."""

    def __init__(self, question: Callable[[Servers], Question], run: Run, affordable: float) -> None:
        super().__init__(question, run, affordable)
        self._far_below: set[Servers] = set()

    def meets(self, size: Servers, target: float) -> bool:
        late = None if size in self.known or self._run.options.method == "exact" else self.question(size)
        if isinstance(late, Late) and late.trivial() is None and late.planned_seconds() == math.inf:
            with suppress(NoLongRunError):
                if (share := late.glimpse_below(target, self._run)) is not None:
                    # With its infinite error, it gives way to an estimate as soon as one is asked for.
                    self.known[size] = self._run.estimate(Measurement(share, math.inf), Crude.name, late.quantity)
                    self._far_below.add(size)
        return size in self._far_below or super().meets(size, target)


class _ServerSearch:
    """An approximation ranks the sizes worth trying, and estimates decide."""

    def __init__(self, model: Model, target: float, waiting: float | None, response: float | None, run: Run) -> None:
        self._model, self._target, self._waiting, self._response, self._run = model, target, waiting, response, run
        self._phase = long_run_phase(model, 0)
        inflows = Traffic.of(staffed(model, (math.inf,) * model.size), self._phase).inflows
        self._waits = {
            node: self._comparison(Delay(waiting, np.arange(model.size) == node, counts_lost=True))
            for node in np.flatnonzero(inflows).tolist()
            if waiting is not None
        }
        whole = None if response is None else Delay(response, counts_lost=True)
        self._whole = [self._comparison(whole)] if response is not None or waiting is None else []
        self.search = Search([*self._whole, *self._waits.values()], run, target)

    def _question(self, servers: Servers, delay: Delay | None) -> Question:
        model = staffed(self._model, servers)
        traffic = Traffic.of(model, self._phase)
        # Losses upstream may spare a node whose load is in doubt, but such a size could not be shown to do.
        if (traffic.may_grow & (traffic.loads > CRITICAL)).any():
            return Overloaded(model)
        return Late(model, delay) if delay else Loss(model)

    def _comparison(self, delay: Delay | None) -> SizeComparison[Servers]:
        kind = SizeComparison if has_only(self._model, UNBOUNDED_JACKSON) else _MissComparison
        return kind(lambda servers: self._question(servers, delay), self._run, affordable=ROUGH)

    def find(self) -> None:
        """Offer the search ever smaller sizes."""
        staffing = Staffing(self._model, self._phase, self._waiting, self._response, self._run.check)
        self._require_reach(staffing)
        fewest, plenty = staffing.fewest(self._target), staffing.plenty(self._target)
        if self._waits and not joins_shortest(self._model):
            fewest = self._for_waits(fewest, plenty)
            if self.search.offer(fewest):
                return
        grown, most = staffing.growth(fewest), max(_total(plenty) - _total(fewest), 0)

        def log_miss(more: int) -> float:
            return staffing.log_total(grown(more))

        guess = least_below(log_miss, self._target, 1, 0, most) or 0 if most else 0
        fall = log_miss(guess) - log_miss(guess + 1) if most else 0.0
        if self.search.least(grown, guess, 0, most, min(fall, 1e3)) is None:
            raise self._out_of_reach(grown(most), self.search.worst(grown(most)))
        while any(map(self.search.offer, self._savings(staffing, fewest))):
            pass

    def _require_reach(self, staffing: Staffing) -> None:
        """Refuse a response time that the services alone exceed too often."""
        if self._response is None:
            return
        floor, endless = staffing.unavoidable(), staffed(self._model, (math.inf,) * self._model.size)
        if (limit := Late(endless, Delay(self._response, counts_lost=True))).has_formula():
            with suppress(TooLargeError):
                floor = math.exp(limit.solve(self._run, SEARCH_SOLVE))
        if floor > self._target:
            raise ModelError(
                f"No number of servers meets the target of {self._target:g}: even if nobody ever waits, a share of "
                f"{floor:.3g} or more miss response={self._response:g}. Allow more time, or serve faster."
            )

    def _for_waits(self, fewest: Servers, plenty: Servers) -> Servers:
        """Size each node for its own wait, and go round again for as long as that has changed what another gets."""
        staffing, servers = Staffing(self._model, self._phase, self._waiting, None, self._run.check), fewest
        for node in staffing.nodes:
            limits = int(fewest[node]), int(plenty[node])
            guess = least_below(partial(staffing.log_miss, node), self._target, limits[0], *limits)
            servers = _changed(servers, node, guess or limits[1])
        while True:
            before = servers
            for node in self._waits:
                servers = self._for_wait(servers, node, fewest[node], plenty[node], staffing)
            if servers == before:
                return servers
            fewest = servers

    def _for_wait(self, servers: Servers, node: int, least: float, most: float, staffing: Staffing) -> Servers:
        comparison, count = self._waits[node], servers[node]
        if count == math.inf:
            found = count if comparison.meets(servers, self._target) else None
        else:
            found = least_meeting(
                lambda count: comparison.meets(_changed(servers, node, count), self._target),
                lambda count: comparison.excess(_changed(servers, node, count), self._target),
                *(int(count), int(least), int(most)),
                fall=min(staffing.log_miss(node, int(count)) - staffing.log_miss(node, int(count) + 1), 1e3),
            )
        if found is None:
            raise self._out_of_reach(_changed(servers, node, most), comparison)
        return _changed(servers, node, found)

    def _savings(self, staffing: Staffing, fewest: Servers) -> list[Servers]:
        """Return the likeliest ways to do with one server less: to drop one, or to drop two and add one elsewhere."""
        size = self.search.size

        def moved(changes: tuple[tuple[int, int], ...]) -> Servers:
            return tuple(count + sum(step for at, step in changes if at == node) for node, count in enumerate(size))

        def log_miss(servers: Servers) -> float:
            return staffing.log_total(servers) if all(map(operator.ge, servers, fewest)) else math.inf

        givers, takers = (
            sorted((((node, step),) for node in staffing.nodes), key=lambda change: log_miss(moved(change)))
            for step in (-1, 1)
        )
        pairs = itertools.combinations_with_replacement(givers[:MOVABLE], 2)
        swaps = [one + two + taker for (one, two), taker in itertools.product(pairs, takers[:MOVABLE])]
        rivals = {servers: log_miss(servers) for servers in map(moved, givers + swaps)}
        ranked = sorted((servers for servers in rivals if rivals[servers] < math.inf), key=rivals.__getitem__)
        known = self.search.worst(size).known[size]
        if not known.relative_error and self._is_cheap(size):
            return ranked[:NEIGHBOURS]
        allowed = math.log(self._target) + LONG_SHOT + log_miss(size) - known.log10 * math.log(10)
        return ranked[:1] + [servers for servers in ranked[1:COSTLY_RIVALS] if rivals[servers] < allowed]

    def _is_cheap(self, size: Servers) -> bool:
        question = self.search.worst(size).question(size)
        return question.trivial() is not None or question.planned_seconds() < 10 * SEARCH_SOLVE

    def _out_of_reach(self, servers: Servers, comparison: SizeComparison[Servers]) -> ModelError | TooLargeError:
        last = comparison.estimate(servers)
        if not last.converged:
            return TooLargeError(f"No servers were shown to meet the target. {' '.join(last.warnings)}")
        reason = "the services alone take too long" if self._response else "more servers do not help"
        for node, places in enumerate(self._model.capacities):
            if servers[node] == math.inf and places:
                reason = f"{label(self._model.names, node)} has infinite servers, and keeps its capacity of {places}"
        return ModelError(
            f"No number of servers meets the target of {self._target:g}: with {checks.shown(list(servers))} a share of "
            f"{last:.3g} still miss, and {reason}."
        )
