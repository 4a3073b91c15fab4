"""Long-run rates without regeneration: a plain path, the *trunk*, and guided copies of it.

Look at the stationary model every d units of time, and call some of its states typical. By Kac's formula, any rate is

    E[1{X is typical} * (the reward from X until the first later look that finds it typical)] / d.

The trunk supplies samples of X and earns nothing itself. Each launches a copy, which is tilted and split until it is
typical again. These are the A-cycles of Nicola, Shahabuddin, Heidelberger and Glynn (1993), but no ratio is needed. The
result is unbiased for any guide and any typical set, once the trunk has forgotten its start.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats
from rareq.engine.general._loop import GeneralLoop
from rareq.engine.general.guide import Nearness
from rareq.engine.general.tables import GeneralTables
from rareq.engine.job import Job
from rareq.methods.splitting.general.guides import FirstGuide, first_guide
from rareq.methods.splitting.general.learning import Costs, Tuned, tuned
from rareq.methods.splitting.plain import mean_clocks, move_seconds, run_to
from rareq.model.cycle import Cycle
from rareq.model.modulated import Model, switching_of
from rareq.run.measurement import MIN_REPLICATIONS, REPLICATIONS
from rareq.run.run import Run

QUANTILES = (0.7, 0.9, 0.9)
"""A state is typical while its raw g, its progress and its highest rung are below these quantiles. Far lower, copies
would last long; far higher, the trunk would have to find the rare states by itself."""
TRUNK_SHARE = 0.35
"""Of a launch's cost, for the stretch of trunk before it. With less, launches begin in much the same state."""
LONGEST_REPLICATION = 0.2
"""Nominal seconds. A run that the clock ends needs some dozens to give an error."""
NARROW, LIFT, MOST_LIFT = 1.25, 4.0, 3.5
"""Behind a long line, the counts' part of log g varies by more than the first figure on the trunk, and a climb needs a
backlog that takes long to gather. The trunk gathers that for all ways at once, so the limit rises by the second figure
times the excess, up to the third. That of the progress rises by half as much."""
RIVAL_SHARE = 0.25
"""The pilots may take this share of what a plain run would."""
MARGIN = 2
"""On the planned time. A pilot sees neither the rarest launches, nor how alike those of one trunk are."""
UNFINISHED = (
    "Splitting's pilot runs did not find out how the event comes about, so the error bar may be far too small. "
    "Allow more time."
)


class Planned(NamedTuple):
    job: Job
    seconds: float  # Nominal, for the error that was asked for.
    length: float  # Of one trunk, after its warm-up.
    log_value: float  # As a pilot saw it.


def trunk_job(
    model: Model, cycle: Cycle, move_rate: float, run: Run, *, tilted: bool, rival: float, traced: bool
) -> Planned:
    """Return the job whose value is the reward per unit of time. The cycle has a replication's start and warm-up.

    If it `stops_at_target`, a copy does, and the value is the rate of the excursions that get there. Its pilots are
    kept short beside the nominal seconds of a `rival`. Only copies that are to be `traced` follow every node.
    """
    first = first_guide(model, cycle, run.check, tilted=tilted, has_sinks=not traced)
    costs = costs_of(model, first.tables)
    # What is earned once for each excursion needs a typical set in which the last one is forgotten.
    may_lift = not (first.is_rough or cycle.stops_at_target or cycle.rewards.longest_gap)
    first = first._replace(tables=surveyed(model, first.tables, cycle.warm_up, costs, run, first.shares * may_lift))
    warm_up, time_cost = cycle.warm_up * move_rate * costs.move, move_rate * costs.move
    guide, share, glance = first.tables.guide, TRUNK_SHARE, math.inf
    if guide and guide.nearness:  # A glance takes a product for each node and way, and is to cost less than the moves.
        share, glance = (
            2 * TRUNK_SHARE,
            max(first.shares @ guide.ways["step"], guide.ways.size * model.size / 20 / move_rate),
        )

    def resized(pilot: Tuned, seconds: float = 3 * warm_up) -> GeneralTables:
        gap = share * pilot.seconds / time_cost
        launches = math.ceil(seconds / pilot.seconds / (1 + share))
        return pilot.tables._replace(launches=max(launches, 2), gap=gap, glances=max(round(gap / glance), 1))

    best = tuned(first, move_rate, costs, run, resized, RIVAL_SHARE * rival)
    needed = min(best.cost * (1 + share) / run.options.relative_error**2, 1e100)
    each = 0 if run.options.cycles else min(needed / REPLICATIONS, LONGEST_REPLICATION)
    tables = resized(best, max(each, warm_up))
    seconds = warm_up + tables.launches * best.seconds * (1 + share)
    moves = (cycle.warm_up + tables.launches * tables.gap) * move_rate + tables.launches * best.moves + 1
    job = job_of(first, best, tables, seconds / moves)
    job = replace(job, log_scale=-math.log(tables.launches), replication_moves=moves)
    replications = max(best.variance / tables.launches / run.options.relative_error**2, MIN_REPLICATIONS)
    seconds *= MARGIN * replications if best.is_finished else math.inf
    return Planned(job, seconds, tables.launches * tables.gap, best.log_mean)


def job_of(first: FirstGuide, best: Tuned, tables: GeneralTables, seconds: float) -> Job:
    warnings = first.warnings + (UNFINISHED,) * (not best.is_finished)
    return Job(GeneralLoop, tables, seconds, warnings=warnings, can_converge=best.is_finished)


def costs_of(model: Model, tables: GeneralTables) -> Costs:
    look = 70 + model.size + 8 * mean_clocks(model, tables.layout)  # A part of the looks split, and redraw the clocks.
    return Costs(move_seconds(model, tables.layout), 1e-9 * look)


def surveyed(
    model: Model, tables: GeneralTables, warm_up: float, costs: Costs, run: Run, shares: Floats | None = None
) -> GeneralTables:
    """Return the tables with the limits of the typical states, from a few plain paths.

    They may be lifted if the ways with these `shares` of the answer call for that.
    """
    assert tables.guide
    layout, leaving = tables.layout, switching_of(model).sum(axis=1)
    cycle = replace(layout.cycle, stops_at_target=False, warm_up=0.0, duration=math.inf)
    job = Job(GeneralLoop, tables._replace(layout=layout._replace(cycle=cycle)), costs.move)
    is_slow, features, phases, counts = (leaving * warm_up < 1) & (len(leaving) > 1), [], [], []
    for _ in range(12 if is_slow.any() else 2):
        loop = GeneralLoop(job.tables, run.next_seed(), 1, surveys=True)
        for time in warm_up * np.linspace(1, 2 if is_slow.any() else 5, 24 if is_slow.any() else 64):
            run_to(time, loop, job, run)
            features.append(loop.features())
            _, state, phase, _ = loop.observed()
            counts.append(state)
            phases.append(phase)
        run.events += loop.tally().moves
    # A copy must be able to end in any phase that lasts for long.
    samples = [np.array(features), *(np.array(features)[np.equal(phases, k)] for k in set(phases) if is_slow[k])]
    ways = tables.guide.ways.copy()
    kinds = ways["kind"]
    for k, (field, quantile) in enumerate(zip(("raw_limit", "progress_limit", "rung_limit"), QUANTILES, strict=True)):
        limits = np.max([np.quantile(sample[..., k], quantile, axis=0) for sample in samples], axis=0)
        # The small addition keeps rounding from deciding on which side a common value lies.
        ways[field] = (np.bincount(kinds, limits) / np.bincount(kinds))[kinds] + 1e-6
    firsts = tables.guide.thetas[tables.guide.stages[ways["first_stage"], 1]]
    spreads = (np.bincount(kinds, (np.array(counts) @ firsts.T).std(axis=0)) / np.bincount(kinds))[kinds]
    lifts, nearness = np.clip(LIFT * (spreads - NARROW), 0, MOST_LIFT), None
    if shares is not None and not is_slow.any() and (lift := float(shares @ lifts)) > 0.5:
        ways["raw_limit"] += lifts
        ways["progress_limit"] += np.round(lifts / 2 * ways["level"] / np.maximum(ways["cost"], 1)) / ways["level"]
        nearness = Nearness(boost=math.exp(lift), farthest=0.8 + lift / 2)
    ways["progress_limit"] = np.minimum(ways["progress_limit"], 1 - 0.5 / ways["level"])
    return tables._replace(guide=tables.guide._replace(ways=ways, nearness=nearness))
