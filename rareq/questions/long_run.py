"""How long until the first overflow, and what share of customers is lost?"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rareq import reference
from rareq.clock import OutOfTime
from rareq.engine.job import Job
from rareq.errors import TooLargeError, UnsupportedError
from rareq.methods import windows
from rareq.methods.auto import solve_budget
from rareq.methods.crude import Crude
from rareq.methods.registry import resolve
from rareq.methods.reversal import Reversal
from rareq.methods.reversal.long_run import ROUGHEST, ReversalPlan, loss_plan, time_plan
from rareq.methods.splitting import Splitting, events, markov
from rareq.model.cycle import Cycle
from rareq.model.features import JACKSON, MARKOV, has_only, unsupported
from rareq.model.modulated import Model, checked_model
from rareq.model.network import Network
from rareq.model.nodes import capacities_of, node_indices
from rareq.model.overflow import Overflow, checked_overflow, cycle_of, trivial_probability
from rareq.model.structure import arrival_rate, check_working, long_run_phase, lossy_nodes
from rareq.questions.probability import require_solvable
from rareq.run.measurement import DOMINATED, DOMINATED_WARNING, UNANSWERED, Measurement
from rareq.run.options import Options
from rareq.run.result import Estimate
from rareq.run.run import Run, announce
from rareq.theory.product_form import overload

QUICK_SOLVE, SLOW_SOLVE = 2.0, 10.0
"""Nominal seconds: the first beats a reversal that has to empty the network, and the second beats splitting."""
HEAVY_LOAD = 0.9
"""Above this, even a quick reversal has long walks and a large variance."""


def mean_time_to_overflow(overflow: Overflow, **options: Any) -> Estimate:
    """Estimate the mean time from the start to the first overflow, however often the network empties on the way.

    `options` are `estimate`'s keywords. The methods are "auto", "exact", "reversal", "splitting" and "crude".
    The time is in the units of the rates, and is inf if the level cannot be reached.

    Examples
    --------
    >>> import rareq
    >>> print(f"{mean_time_to_overflow(rareq.Overflow(rareq.tandem(1, [2]), level=40), rng=1):.1e}")
    2.2e+12
    """
    overflow = replace(checked_overflow(overflow), until_empty=None)  # type: ignore[arg-type]
    cycle = cycle_of(overflow)
    with Run(Options.of(**options)) as run:
        settled = -math.inf if cycle.starts_in_target else math.inf if trivial_probability(overflow) == 0 else None
        ways = _Ways(
            "time",
            overflow.network,
            settled,
            not_reversible=Reversal().misfit(overflow._changed(start=None)),
            plan=partial(time_plan, overflow, run),
            solve=lambda budget: reference.log_mean_time(overflow, run.clock, budget),
            solve_seconds=lambda: reference.planned_seconds(overflow.network, cycle.time_to_target()),
            simulate=lambda **how: (markov if has_only(overflow.network, MARKOV) else events).mean_time(
                overflow, run, **how
            ),
            plain_job=lambda: markov.waiting_job(overflow),
        )
        return announce(_answer(ways, run))


def loss_probability(network: Model, *, nodes: Any = None, **options: Any) -> Estimate:
    """Estimate, in the long run, the customers lost at `nodes` (by default all) for each arrival from outside.

    `options` are `estimate`'s keywords. The methods are "auto", "exact", "reversal", "splitting" and "crude".

    Examples
    --------
    >>> import rareq
    >>> print(f"{loss_probability(rareq.tandem(1, [2], capacities=30), rng=1):.0e}")
    5e-10
    """
    indices = node_indices(checked_model(network), nodes, "nodes")
    with Run(Options.of(**options)) as run:
        return announce(loss(network, indices, run))


def loss(model: Model, nodes: tuple[int, ...], run: Run) -> Estimate:
    """Answer within a run that may be one of many questions. Warnings are returned, not raised."""
    check_working(model, 0, needs_arrivals=True)
    phase = long_run_phase(model, 0)
    cycle = Cycle.of_losses(capacities_of(model), lossy_nodes(model, phase, nodes), phase)
    ways = _Ways(
        "loss",
        model,
        None if cycle.lossy.any() else -math.inf,
        not_reversible=unsupported(model, JACKSON) or (overload(model) if isinstance(model, Network) else None),
        plan=lambda: loss_plan(model, nodes, run),  # type: ignore[arg-type]
        solve=lambda budget: reference.log_rate(model, cycle, run.clock, budget) - math.log(arrival_rate(model, phase)),
        solve_seconds=lambda: reference.planned_seconds(model, cycle),
        simulate=lambda **how: (markov if has_only(model, MARKOV) else events).loss(model, nodes, run, **how),
        plain_job=lambda: windows.loss_job(model, nodes, run),  # type: ignore[arg-type]
    )
    return _answer(ways, run)


@dataclass(frozen=True)
class _Ways:
    """The ways to answer one long-run question."""

    quantity: str
    model: Model
    settled: float | None  # The logarithm of the answer, if the structure alone gives it.
    not_reversible: str | None
    plan: Callable[[], ReversalPlan]
    solve: Callable[[float], float]  # Within a budget of nominal seconds.
    solve_seconds: Callable[[], float]
    simulate: Callable[..., Measurement]  # Over regenerative cycles.
    plain_job: Callable[[], Job]  # Without them, for a Jackson network.

    @property
    def seldom_recurs(self) -> bool:
        return isinstance(self.model, Network) and has_only(self.model, JACKSON) and windows.seldom_recurs(self.model)

    def fitting(self) -> str:
        names = ["exact"] * (not reference.why_not(self.model)) + ["reversal"] * (not self.not_reversible)
        return f"The methods that fit are {', '.join(map(repr, [*names, 'splitting', 'crude']))}."


def _answer(ways: _Ways, run: Run) -> Estimate:
    method = resolve(run.options.method)
    name = method if isinstance(method, str) else method.name
    try:
        if ways.settled is not None:
            name, measurement = "exact", Measurement.exact(ways.settled)
        elif method == "auto":
            name, measurement = _choose(ways, run)
        elif method == "exact":
            require_solvable(ways.model, ways.fitting)
            measurement = Measurement.exact(ways.solve(math.inf))
        elif isinstance(method, Splitting):
            measurement = ways.simulate(tilt=method.tilt)
        elif isinstance(method, Crude):
            measurement = run.measure(ways.plain_job()) if ways.seldom_recurs else ways.simulate(crude=True)
        elif isinstance(method, Reversal) and not ways.not_reversible:
            measurement = ways.plan().measure()
        else:
            reason = ways.not_reversible if isinstance(method, Reversal) else "it estimates probabilities alone"
            raise UnsupportedError(f"{name!r} does not fit this question: {reason}. {ways.fitting()}")
    except OutOfTime:
        measurement = UNANSWERED
    if measurement.variance_of_variance > DOMINATED and name != "reversal":
        measurement = replace(measurement, warnings=(*measurement.warnings, DOMINATED_WARNING))
    return run.estimate(measurement, name, ways.quantity)


def _choose(ways: _Ways, run: Run) -> tuple[str, Measurement]:
    plan = None
    if not ways.not_reversible:
        with suppress(TooLargeError):
            plan = ways.plan()
    is_heavy = isinstance(ways.model, Network) and ways.model.loads.max() > HEAVY_LOAD
    if is_heavy or not (plan and plan.quick):
        seconds = QUICK_SOLVE if plan and plan.feasible else SLOW_SOLVE
        if ways.solve_seconds() < solve_budget(run, seconds):
            with suppress(TooLargeError):
                return "exact", Measurement.exact(ways.solve(solve_budget(run, 3 * seconds)))
    if plan and plan.feasible:
        return "reversal", plan.measure()
    if not ways.seldom_recurs:
        return "splitting", ways.simulate()
    # Overflows too frequent for a cut can be waited for. In between, the cut is the lesser evil.
    if plan and plan.allowance < ROUGHEST:
        return "reversal", plan.measure_roughly()
    return "crude", run.measure(ways.plain_job())
