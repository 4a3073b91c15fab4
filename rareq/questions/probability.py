"""How likely is the overflow?"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rareq import reference
from rareq.clock import OutOfTime
from rareq.errors import UnsupportedError
from rareq.methods import auto
from rareq.methods.registry import fitting_methods, require_fit, resolve
from rareq.methods.trust import vetted
from rareq.model.modulated import Model
from rareq.model.network import Network
from rareq.model.overflow import Overflow, checked_overflow, cycle_of, trivial_probability
from rareq.run.measurement import UNANSWERED, Measurement
from rareq.run.options import Options
from rareq.run.result import Estimate
from rareq.run.run import Run, announce
from rareq.theory.product_form import overload


def estimate(
    overflow: Overflow,
    *,
    method: Any = "auto",
    relative_error: float = 0.01,
    cycles: int | None = None,
    max_seconds: float | None = 60,
    rng: Any = None,
    workers: Any = 1,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the probability of an overflow.

    Parameters
    ----------
    overflow : Overflow
        The network, and the level that it must reach before it empties.
    method : str or method object
        "auto", "exact", a name from `rareq.methods.applicable(overflow)`, or an object from `rareq.methods`.
    relative_error : float
        Run until the standard error is at most this share of the value.
    cycles : int, optional
        Run exactly this many independent replications instead.
    max_seconds : float or None
        Return what there is by then, with `converged=False` and a warning.
    rng : int, SeedSequence or Generator, optional
        The same `rng` gives the same result for any `workers` and instruction set, unless the clock ends the run.
    workers : int, Executor or Dask Client
        A number of threads (-1 for all cores), or where else the work runs.
    progress : bool, optional
        Whether to show a bar. By default one appears on a terminal or in a notebook after a second.

    Returns
    -------
    Estimate

    Raises
    ------
    UnsupportedError
        If the method does not fit. The message names those that do.

    Warns
    -----
    RareqWarning
        If the run did not converge, or its error bar should not be believed.

    Examples
    --------
    >>> import rareq
    >>> queue = rareq.tandem(arrival=1, services=[2])
    >>> print(f"{estimate(rareq.Overflow(queue, level=100), rng=1):.1e}")
    7.9e-31
    """
    options = Options.of(
        method=method,
        relative_error=relative_error,
        cycles=cycles,
        max_seconds=max_seconds,
        rng=rng,
        workers=workers,
        progress=progress,
    )
    with Run(options) as run:
        return announce(probability(checked_overflow(overflow), run))


def exact(overflow: Overflow) -> Estimate:
    """Solve the first-step equations for the probability of an overflow.

    Every printed digit is right, also below 1e-308. Unbounded nodes outside the event are truncated, and the
    truncation is widened until it no longer matters.

    Raises
    ------
    TooLargeError
        At once, if there are too many states. Use `estimate` then.
    UnsupportedError
        If the model's times cannot be written as a Markov chain.

    Examples
    --------
    >>> import rareq
    >>> print(f"{exact(rareq.Overflow(rareq.tandem(1, [2]), level=10)):.6e}")  # 1 / 1023
    9.775171e-04
    """
    return estimate(overflow, method="exact", max_seconds=None)


def probability(overflow: Overflow, run: Run) -> Estimate:
    """Answer within a run that may be one of many questions. Warnings are returned, not raised."""
    method = resolve(run.options.method)
    name = method if isinstance(method, str) else method.name
    if (settled := trivial_probability(overflow)) is not None:
        return run.estimate(Measurement.exact(0.0 if settled else -math.inf), "exact")
    try:
        if method == "exact":
            require_solvable(overflow.network, lambda: fitting_methods(overflow))
            return run.estimate(Measurement.exact(reference.log_probability(overflow, run.clock)), name)
        if isinstance(method, str):
            choice = auto.choose(overflow, run)
            if not isinstance(choice, auto.Choice):
                return run.estimate(Measurement.exact(choice), "exact")
            method, job, name = choice.method, choice.job, choice.method.name
        else:
            require_fit(method, overflow)
            job = method.prepare(overflow, run)
        measurement = vetted(run.measure(job), method, job, overflow, run)
    except OutOfTime:
        measurement = UNANSWERED
    if not measurement.converged and (reason := _endless(overflow)):
        measurement = replace(measurement, warnings=(*measurement.warnings, f"Attempts may hardly ever end: {reason}."))
    return run.estimate(measurement, name)


def require_solvable(model: Model, alternatives: Callable[[], str]) -> None:
    """Raise an error if no exact solution covers the model. `alternatives` is called for a sentence on what does."""
    if reason := reference.why_not(model):
        raise UnsupportedError(f"'exact' does not fit this model: {reason}. {alternatives()}")


def _endless(overflow: Overflow) -> str | None:
    cycle, network = cycle_of(overflow), overflow.network
    return (
        overload(network, ~cycle.target.in_level & np.isinf(cycle.binding_capacity))
        if isinstance(network, Network)
        else None
    )
