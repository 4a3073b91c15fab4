"""Which importance function splitting uses. The model's structure decides, never a measured variance alone."""

from contextlib import suppress
from dataclasses import replace

from rareq.engine.job import Job
from rareq.errors import TooLargeError
from rareq.methods.splitting import events, markov, stiff
from rareq.methods.splitting.simulator import Simulator
from rareq.methods.trust import doubted
from rareq.model import rules
from rareq.model.cycle import Cycle
from rareq.model.features import ANY_TIMES, MARKOV, has_only
from rareq.model.modulated import Model
from rareq.run.run import Run
from rareq.theory.stiffness import overlooking, stiffness_of
from rareq.theory.traffic import Traffic

SELDOM_EMPTY = 4
"""With more servers than this busy on average, a network is empty under 2% of the time. Its busy cycles are then long,
which costs excursions between anchors nothing."""


def rare_job(simulator: Simulator, cycle: Cycle, tilt: bool | None) -> Job:
    """Return splitting of an attempt, with a warning if the model is stiff and no lumped chain can follow it."""
    model = simulator.model
    if tilt is not False and (job := anchored_job(model, cycle, simulator.run)):
        return job
    stiffness = stiffness_of(model, cycle)
    if tilt is not False and stiffness and not has_only(model, MARKOV) and has_only(model, MARKOV | ANY_TIMES):
        with suppress(TooLargeError):
            job, overlooked = events.lumped_job(events.network_of(model), cycle, stiffness, simulator.run)
            return replace(job, warnings=(overlooking(" or ".join(overlooked)),) if overlooked else ())
    if simulator.learns_long_times:
        stiffness = stiffness_of(model, cycle, sees_long_services=True)
    return doubted(simulator.rare(cycle, tilt), stiffness)


def anchored_job(model: Model, cycle: Cycle, run: Run, *, is_needed: bool = False) -> Job | None:
    """Return excursions between anchors for any cycle without a time limit; None where they do not serve.

    They serve wherever the model `needs_anchors` and its bins are few enough, and where its bins can be states. A
    lone queue's attempt is left to theory, where that has a tilt for every move.
    """
    is_needed = is_needed or needs_anchors(model, cycle)
    is_for_theory = model.size == 1 and not cycle.regeneration and has_only(model, MARKOV | ANY_TIMES)
    if not has_only(model, rules.SUPPORTS) or (is_for_theory and not is_needed):
        return None
    if has_only(model, MARKOV):
        cycle = markov.with_escapes(model, cycle, run)
    try:
        chain = stiff.LumpedChain.of(model, cycle, stiffness_of(model, cycle), run, lumps=is_needed)
        job, overlooked = stiff.excursion_job(chain, run), chain.scheme.overlooked
    except TooLargeError:
        return None
    return replace(job, warnings=(overlooking(overlooked),) if overlooked else ())


def needs_anchors(model: Model, cycle: Cycle) -> bool:
    """Tell whether a model is stiff, or seldom empty."""
    if stiffness_of(model, cycle):
        return True
    if max(model.servers) == 1:
        return False
    traffic = Traffic.of(model, cycle.phase)
    busy = traffic.outflows / traffic.services
    return bool(busy[cycle.until_empty | (cycle.regeneration is not None)].sum() > SELDOM_EMPTY)
