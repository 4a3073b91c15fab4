"""Which importance function splitting uses. The model's structure decides, never a measured variance alone."""

from contextlib import suppress
from dataclasses import replace

from rareq.engine.job import Job
from rareq.errors import TooLargeError
from rareq.methods.splitting import markov, stiff
from rareq.methods.splitting.simulator import Simulator
from rareq.model import rules
from rareq.model.cycle import Cycle
from rareq.model.features import MARKOV, has_only
from rareq.model.modulated import Model
from rareq.theory.stiffness import Stiffness, stiffness_of
from rareq.theory.traffic import Traffic

SELDOM_EMPTY = 4
"""With more servers than this busy on average, a network is empty under 2% of the time. Its busy cycles are then long,
which costs excursions between anchors nothing."""


def rare_job(simulator: Simulator, cycle: Cycle, tilt: bool | None) -> Job:
    """Return splitting of a cycle, with a warning if the model is stiff and beyond what a lumped chain can follow.

    A lumped chain serves wherever the model is stiff or seldom empty, and for a small network, whose bins are states.
    """
    model = simulator.model
    stiffness = stiffness_of(model, cycle)
    if tilt is not False and has_only(model, rules.SUPPORTS):
        is_needed = bool(stiffness) or _seldom_empties(model, cycle)
        if is_needed or model.size > 1:
            with suppress(TooLargeError):
                return _anchored_job(simulator, cycle, stiffness, is_needed)
    job = simulator.rare(cycle, tilt)
    return replace(job, warnings=(*job.warnings, overlooking(str(stiffness)))) if stiffness else job


def overlooking(parts: str) -> str:
    """Return the warning for a method that may miss some slow or rare parts."""
    return f"It may have missed overflows that come by way of {parts}, and be far too low whatever its error says."


def _anchored_job(simulator: Simulator, cycle: Cycle, stiffness: Stiffness, is_needed: bool) -> Job:
    model, run = simulator.model, simulator.run
    if has_only(model, MARKOV):
        cycle = markov.with_escapes(model, cycle, run)
    chain = stiff.LumpedChain.of(model, cycle, stiffness, run, lumps=is_needed)
    overlooked = chain.scheme.overlooked
    return replace(stiff.anchored_job(chain, run), warnings=(overlooking(overlooked),) if overlooked else ())


def _seldom_empties(model: Model, cycle: Cycle) -> bool:
    if max(model.servers) == 1:
        return False
    traffic = Traffic.of(model, cycle.phase)
    return bool((traffic.outflows / traffic.services)[cycle.until_empty].sum() > SELDOM_EMPTY)
