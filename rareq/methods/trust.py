"""Say when an error bar should not be believed.

A tilt with infinite variance usually reports a small error around a value that is too low, because the cycles that
carry the rest are too rare to have been seen.
"""

import math
from contextlib import suppress
from dataclasses import replace

from rareq import reference
from rareq.clock import OutOfTime
from rareq.engine.job import Job
from rareq.errors import TooLargeError, UnsupportedError
from rareq.methods.base import Method
from rareq.methods.reversal import Reversal
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.measurement import Measurement
from rareq.run.run import Run
from rareq.theory.stiffness import Stiffness, overlooking, stiffness_of

CHECK_SECONDS = 1.5
"""The most nominal time spent on solving for a doubtful tilt's exact variance: less than an ordinary run."""
DOMINATED = 0.1
"""A run whose `variance_of_variance` is above this has its variance from ten cycles or fewer."""
UNDERSTATED = 2.0
"""How many times the variance that a run saw the exact one may be. The true error is then at most 1.4 times
the one shown."""


def prepared(method: Method, overflow: Overflow, run: Run) -> Job:
    """Return a method's job. No tilt is known to be safe on a stiff model, so there each has a warning."""
    job = method.prepare(overflow, run)
    if method.handles_stiffness or isinstance(method, Reversal):
        return job
    stiffness = stiffness_of(overflow.network, cycle_of(overflow))
    return job if stiffness.is_faint else doubted(job, stiffness)


def doubted(job: Job, stiffness: Stiffness) -> Job:
    """Return a job that is guided by theory alone, with a warning if the model is stiff."""
    return replace(job, warnings=(*job.warnings, overlooking(str(stiffness)))) if stiffness else job


def checked(measurement: Measurement) -> Measurement:
    """Return the measurement, with a warning if a few cycles make up its variance."""
    if measurement.variance_of_variance <= DOMINATED:
        return measurement
    note = "A few cycles make up most of the variance, so the error bar may be far too small."
    return replace(measurement, warnings=(*measurement.warnings, note))


def vetted(measurement: Measurement, method: Method, job: Job, overflow: Overflow, run: Run) -> Measurement:
    """Return the measurement with its final warnings. An exact variance, where cheap, overrules theory's doubts."""
    doubts = job.warnings
    if (doubts or method.unproven) and measurement.relative_error < math.inf:
        exact = _exact_variance(job, overflow, run)
        seen = measurement.cycles * measurement.relative_error**2
        if exact == math.inf:
            doubts = ("The exact variance of this tilt is infinite, so the error bar means nothing.", *doubts)
        elif exact is not None and exact > UNDERSTATED * seen + 1e-6:
            doubts = (
                f"The exact variance is {exact / seen:.2g} times what this run saw, so the error bar is too small.",
            )
        elif exact is not None:
            doubts = ()
    # Reversal's results are bounded but for its roulette, and its error bar allows for the ones that are rare.
    if not isinstance(method, Reversal):
        doubts = checked(replace(measurement, warnings=doubts)).warnings
    if doubts or (not measurement.hits and measurement.cycles):
        doubts += (_advice(method, overflow, run),)
    others = tuple(warning for warning in measurement.warnings if warning not in job.warnings)
    return replace(measurement, warnings=others + doubts)


def _exact_variance(job: Job, overflow: Overflow, run: Run) -> float | None:
    if job.tilt is not None and reference.planned_seconds(overflow.network, cycle_of(overflow)) <= CHECK_SECONDS:
        with suppress(OutOfTime, TooLargeError, UnsupportedError):
            return reference.relative_variance(overflow, job.tilt, run.clock, 3 * CHECK_SECONDS)
    return None


def _advice(method: Method, overflow: Overflow, run: Run) -> str:
    better = "reversal" if Reversal().misfit(overflow) is None else "splitting"
    if better == method.name or run.options.method == "auto":
        return "Ask for a smaller relative_error, or try method='exact'."
    return f"Use method={better!r}, or leave the choice to 'auto'."
