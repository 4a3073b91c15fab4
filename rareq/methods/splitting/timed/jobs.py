"""The two ways to split a cycle that has a time limit, and the pilot runs that choose between them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareq.engine.job import Job
from rareq.engine.swarm._loop import SwarmLoop
from rareq.engine.swarm.tables import SwarmTables
from rareq.methods.splitting.markov.jobs import JumpChain
from rareq.methods.splitting.markov.simulator import MarkovSimulator
from rareq.methods.splitting.markov.tuning import SURE, tuned_job
from rareq.methods.splitting.simulator import Simulator
from rareq.methods.splitting.timed.guide import Epochs, MeanField
from rareq.model.cycle import Cycle
from rareq.model.features import JACKSON, PHASES, has_only
from rareq.model.moves import moves_of
from rareq.run.measurement import Measurement
from rareq.run.run import Run

SWARM_SUPPORTS = JACKSON | {PHASES}
MOST_WORK, MOST_ENTRIES, MOST_PHASES = 1.5e8, 1e7, 64
"""Guides are not built if a sweep would take over a few seconds, or their tables over 160 MB; nor for so many phases
that a dense matrix exponential for each epoch would take that long."""
FEWEST_COPIES, MOST_COPIES = 16, 16_384
"""A swarm begins large enough for resampling to have a choice, and grows fourfold up to some megabytes of states."""
PILOT_CYCLES, TAME = 32, 0.25
"""A swarm is large enough once so many cycles show a relative variance below 1/4. With a much larger one, results are so
skewed that a sample's variance is mostly too low."""
PILOT_SECONDS = 4.0
"""Nominal seconds after which a swarm is not made larger, as the least run would then take a minute."""
DEFENSIVE = 0.1
"""The share of the cycles that is spread evenly over the nodes with a level, in case the pilot has underrated one."""
FEW_HITS = 200
"""A pilot of ordinary splitting runs until so many cycles have overflowed, which gives its variance to about a third."""
UNTAMED = "Even the largest swarm of copies gave erratic results in the pilot runs, so the error bar may be too small."


class Piloted(NamedTuple):
    """A job, what a pilot run measured, and the nominal seconds that the real run would take."""

    job: Job
    pilot: Measurement
    seconds: float

    def is_below(self, other: "Piloted") -> bool:
        """Tell whether this pilot's value is surely the lower. An estimate that misses some paths errs that way."""
        spread = math.hypot(self.pilot.relative_error, other.pilot.relative_error)
        return self.pilot.log_value + SURE * spread < other.pilot.log_value


def piloted(job: Job, run: Run, seconds: float, hits: int = FEW_HITS) -> Piloted:
    """Run a job until it has so many hits, or for so many nominal seconds."""
    loop, allowed, moves = job.start(job.tables, run.next_seed(), 2**62), seconds / job.move_seconds, 0
    while (tally := loop.tally()).hits < hits and moves < allowed:
        run.check()
        loop.advance(step := min(1_024 + moves // 4, 65_536))
        moves += step
    run.events += tally.moves
    pilot = Measurement.of(tally, job)
    if tally.hits < hits / 8 or tally.truncated_cycles:
        return Piloted(job, pilot, math.inf)
    share = (pilot.relative_error / run.options.relative_error) ** 2
    return Piloted(job, pilot, share * (tally.moves + tally.cycles) * job.move_seconds)


def steady_job(simulator: Simulator, cycle: Cycle, tilt: bool | None) -> Job:
    """Return splitting by an importance function that does not know the time. It suits many tries at the level."""
    if cycle.warm_up:  # A tilt would be spent on overflows that come too early to count.
        tilt = False
    if not isinstance(simulator, MarkovSimulator):
        return simulator.rare(cycle, tilt)
    # Each try is like a busy cycle of the nodes that have a level.
    chain = JumpChain.of(simulator.model, cycle, simulator.run.check)
    return tuned_job(chain, cycle.busy_cycle(cycle.target.in_level), simulator.run, tilt)


def swarm_job(simulator: Simulator, cycle: Cycle, lead: float) -> Piloted | None:
    """Return a swarm that follows a mean-field guide; None if the model is not fit for that, or too large.

    After the cycle's warm-up, the copies get a `lead` of time in which to climb before the target counts.
    """
    model, run, target = simulator.model, simulator.run, cycle.target
    if not has_only(model, SWARM_SUPPORTS) or len((moves := moves_of(model)).base) > MOST_PHASES:
        return None
    # The last epoch is too short for more than a move or so, also on a path that hurries.
    shortest = min(cycle.duration / target.ceilings.min(), 1 / moves.base.sum(axis=1).max()) / 4
    epochs = Epochs.of(lead, cycle.duration, shortest)
    is_shared = math.isfinite(target.total) and target.in_level.sum() > 1
    fields, work, entries = [], 0.0, 0
    for node in [-1] if is_shared else np.flatnonzero(target.in_level & (cycle.capacity >= target.ceilings)).tolist():
        run.check()
        fields.append(field := MeanField(model, moves, cycle, epochs, node))
        work, entries = work + field.work, entries + (field.tops + 1).sum() * len(epochs.lengths)
        if work > MOST_WORK or entries > MOST_ENTRIES:
            return None
    guides, even = tuple(field.guide(run.clock) for field in fields), np.full(len(fields), 1 / len(fields))
    lengths = np.append(cycle.warm_up, epochs.lengths)
    tables = SwarmTables(moves, cycle, lengths, epochs.opening + 1, guides, even, FEWEST_COPIES)
    job = Job(SwarmLoop, tables, move_seconds=1e-9 * (50 + 2.5 * len(moves)))
    if len(guides) > 1:
        logs = np.array([_swarms(job, run, guides=(guide,), chances=np.ones(1))[0].log_value for guide in guides])
        if logs.max() > -math.inf:
            shares = np.exp(logs - np.logaddexp.reduce(logs))
            tables = tables._replace(chances=(1 - DEFENSIVE) * shares + DEFENSIVE * even)
    while True:
        job = replace(job, tables=tables)
        pilot, moves_made = _swarms(job, run)
        variance, seconds = PILOT_CYCLES * pilot.relative_error**2, moves_made * job.move_seconds
        # The copies share the warm-up, so they should together cost more than it does.
        is_ample = tables.copies * (lead + cycle.duration) >= cycle.warm_up
        if (variance <= TAME and is_ample) or tables.copies >= MOST_COPIES or seconds > PILOT_SECONDS:
            break
        tables = tables._replace(copies=4 * tables.copies)
    job = replace(job, replication_moves=moves_made / PILOT_CYCLES, warnings=(UNTAMED,) * (variance > 16 * TAME))
    return Piloted(job, pilot, seconds * (pilot.relative_error / run.options.relative_error) ** 2)


def _swarms(job: Job, run: Run, **changes: object) -> tuple[Measurement, int]:
    """Return what a pilot run measures, and its moves."""
    tally = run.pilot(replace(job, tables=job.tables._replace(**changes)), PILOT_CYCLES, math.inf)
    assert tally
    return Measurement.of(tally, job), tally.moves
