"""Importance sampling from a mollified subsolution."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import ClassVar

import numpy as np

from rareq import reference
from rareq.engine.job import Job
from rareq.errors import ModelError, TooLargeError, UnsupportedError
from rareq.methods.base import Method
from rareq.methods.splitting import markov
from rareq.methods.tabulated import tabulated_job, too_large_to_tabulate
from rareq.model import checks
from rareq.model.features import JACKSON, PHASES, Features
from rareq.model.modulated import switching_of
from rareq.model.moves import Moves, moves_of
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.run import Run
from rareq.theory.tilting import phase_sets

MOST_TABULATED = 150_000
"""States times terms. A larger table takes longer to build than it saves."""
MOST_OFFSET = 50
"""exp(50) is far beyond any useful weight, and a term that is a dozen steps deep still fits a double."""
TUNING_STATES, TUNING_SECONDS = 1_200, 0.08
"""The size of the small event whose exact variance chooses the offset, and the nominal time for one solve."""
SAFE_VARIANCE = 1_000
"""With a larger relative variance, the 1,000 cycles at which a run may stop can miss what makes up the mean."""


@dataclass(frozen=True)
class Subsolution(Method):
    """Blend tilts that are each safe while certain nodes are busy (Dupuis, Sezer and Wang 2007).

    It fits Jackson networks, and modulated ones, whose switches it tilts by a Perron eigenvector.

    Parameters
    ----------
    offset : float, optional
        The logarithm of the weight by which a tilt yields to the one that lets a further node be empty. One too small
        can make the variance infinite, and one too large makes overflows rare. By default it is chosen by the exact
        variance at a lower level, or else grows with the logarithm of the level.
    """

    name: ClassVar[str] = "subsolution"
    supports: ClassVar[Features] = JACKSON | {PHASES}
    offset: float | None = None

    def __post_init__(self) -> None:
        if self.offset is not None:
            object.__setattr__(self, "offset", checks.number(self.offset, "offset"))
            if not 0 <= self.offset <= MOST_OFFSET:
                raise ModelError(f"offset must lie between 0 and {MOST_OFFSET}, got {self.offset:g}.")

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        cycle, moves = cycle_of(overflow), moves_of(overflow.network)
        boundary = markov.boundary_terms_of(overflow, moves, run.check)
        offset, variance = _tuned(overflow, moves, boundary, self.offset, run)
        importance = boundary.importance(offset)
        tilt = partial(importance.tilt, moves)
        extent = np.minimum.reduce(
            [cycle.target.ceilings, moves.capacity, cycle.start + 2 * cycle.target.ceilings.min() + 16]
        )
        entries = np.log(extent + 1).sum() + math.log(len(moves.base) * len(importance.log_weights))
        if entries < math.log(MOST_TABULATED) and not too_large_to_tabulate(overflow.network):
            job = tabulated_job(overflow, tilt, extent.astype(np.int64), run)
        else:
            chain = markov.JumpChain.of(overflow.network, cycle, run.check)
            job = replace(markov.markov_job(chain.tables(importance, tilted=True, splits=False)), tilt=tilt)
        reason = _variance_warning(overflow, boundary, variance, is_chosen=self.offset is None)
        note = f"This subsolution may have a far larger variance than it shows: {reason}."
        return replace(job, warnings=(note,)) if reason else job


def _tuned(
    overflow: Overflow, moves: Moves, boundary: "markov.BoundaryTerms", given: float | None, run: Run
) -> tuple[float, float | None]:
    """Return the offset, and the exact relative variance that it has at a low level if that can be found."""
    cycle = cycle_of(overflow)
    level = cycle.target.ceilings.min()
    fallback = max(math.log(0.3 * level), 2 + (not cycle.target.in_level.all())) if given is None else given
    low = _lowered(overflow, TUNING_STATES / len(moves.base))
    if low is None or reference.planned_seconds(low.network, cycle_of(low)) > TUNING_SECONDS:
        return fallback, None
    # The best offset grows with the logarithm of the level.
    shift, low_boundary = (
        math.log(level / cycle_of(low).target.ceilings.min()),
        markov.boundary_terms_of(low, moves, run.check),
    )

    @cache
    def variance(offset: float) -> float:
        return reference.relative_variance(
            low, partial(low_boundary.importance(offset - shift).tilt, moves), run.clock, TUNING_SECONDS
        )

    try:
        best = fallback
        for step in (-1, 1) if given is None and len(boundary.members) > 1 else ():
            while shift <= best + step <= fallback + 3 and variance(best + step) < 0.9 * variance(best):
                best += step
        if given is None and variance(best) == math.inf:
            best += 2
        return best, variance(best)
    except (TooLargeError, UnsupportedError):
        return fallback, None


def _lowered(overflow: Overflow, states: float) -> Overflow | None:
    """Return the event scaled down to about so many states, or None if too little of it would be left."""
    cycle, size = cycle_of(overflow), overflow.network.size
    if size > 4:
        return None
    sharing = math.factorial(cycle.target.in_level.sum()) if math.isfinite(cycle.target.total) else 1
    level = cycle.target.ceilings[cycle.target.in_level].max()
    scale = min((states * sharing) ** (1 / size) / level, 1)
    if scale < 1 and scale * cycle.target.ceilings.min() < 10:
        return None
    levels = [entry and math.ceil(scale * entry) for entry in np.atleast_1d(np.array(overflow.level, dtype=object))]
    low = Overflow(
        overflow.network,
        levels[0] if isinstance(overflow.level, int) else levels,
        nodes=overflow.nodes,
        start=np.ceil(scale * cycle.start).astype(int),
        until_empty=overflow.until_empty,
        phase=overflow.phase,
    )
    return None if cycle_of(low).starts_in_target else low


def _variance_warning(
    overflow: Overflow, boundary: "markov.BoundaryTerms", variance: float | None, *, is_chosen: bool
) -> str | None:
    """Say why the tilt may be unsafe."""
    model, cycle, main = overflow.network, cycle_of(overflow), boundary.members[0].term
    is_network, is_unchecked = model.size > 1, variance is None
    reasons = {
        f"its exact relative variance is {variance or 0:.3g} even at a low level": (variance or 0) > SAFE_VARIANCE,
        "it takes no account of finite buffers": np.isfinite(cycle.binding_capacity).any(),
        "an overloaded node may keep the network from emptying": boundary.can_escape,
        "the network needs more terms than it can blend": not boundary.is_complete,
        "some phases never come back": len(phase_sets(switching_of(model), overflow.phase)) > 1,
        "its terms are made for a busy cycle": is_network
        and (cycle.start.sum() > 2 or not cycle.until_empty[cycle.target.in_level].all()),
        "this offset could not be checked": is_unchecked and not is_chosen,
        "its offsets may not keep the terms apart under this routing": is_unchecked and boundary.is_tangled,
        "it takes little account of idle servers": is_unchecked and is_network and max(model.servers) > 1,
        "it also favours customers who are too far upstream to arrive in time": is_unchecked
        and (main.factors[~cycle.target.in_level, -1] ** 2 > main.factors.max()).sum() > 2,
        "the phases differ too much for one offset": is_unchecked and np.ptp(np.log10(main.phase_factors)) > 2,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)
