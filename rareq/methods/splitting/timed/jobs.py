"""The two ways to split a cycle that has a time limit, and the pilot runs that choose between them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats
from rareq.engine.job import Job
from rareq.engine.swarm._loop import SwarmLoop
from rareq.engine.swarm.tables import Guide, SwarmTables
from rareq.methods.splitting import general
from rareq.methods.splitting.events.jobs import event_job
from rareq.methods.splitting.markov.jobs import JumpChain
from rareq.methods.splitting.markov.simulator import MarkovSimulator
from rareq.methods.splitting.markov.tuning import LOG_GUARD, SURE, log_floor_of_tries, tuned_job
from rareq.methods.splitting.simulator import Simulator
from rareq.methods.splitting.timed.guide import MeanField, epochs_of
from rareq.model.cycle import Cycle, OverflowSet
from rareq.model.features import JACKSON, PHASES, SHORTEST_QUEUE, has_only
from rareq.model.modulated import Model, Modulated, joins_shortest, phases_of
from rareq.model.moves import moves_of
from rareq.model.network import Network
from rareq.run.measurement import Measurement
from rareq.run.run import Run
from rareq.theory.tilting import even_count

SWARM_SUPPORTS = JACKSON | {PHASES, SHORTEST_QUEUE}
MOST_WORK, MOST_ENTRIES, MOST_PHASES = 1.5e8, 1e7, 64
"""Guides are not built if a sweep would take over a few seconds, or their tables over 160 MB; nor for so many phases
that a dense matrix exponential for each epoch would take that long."""
FEWEST_COPIES, MOST_COPIES = 16, 16_384
"""A swarm begins large enough for resampling to have a choice, and grows fourfold up to some megabytes of states."""
MOST_PATHS = 1e6
"""Nor does it grow past this many copies in all the `cycles` that were asked for, which take tens of seconds."""
PILOT_CYCLES, TAME = 32, 0.25
"""A swarm is large enough once so many cycles show a relative variance below 1/4. With a much larger one, results are
so skewed that a sample's variance is mostly too low."""
PILOT_SECONDS = 4.0
"""Nominal seconds after which a swarm is not made larger, as the least run would then take a minute."""
DEFENSIVE = 0.1
"""The share of the cycles that is spread evenly over the nodes with a level, in case the pilot has underrated one."""
FEW_HITS = 200
"""A pilot of ordinary splitting runs until so many cycles have overflowed, which gives its variance to a third."""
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
    if isinstance(simulator, general.GeneralSimulator):
        return simulator.rare(cycle, tilt)
    if not isinstance(simulator, MarkovSimulator):
        return _with_floor(simulator.rare(cycle, tilt), cycle, float(phases_of(simulator.model)[0].arrival_rates.sum()))
    # Each try is like a busy cycle of the nodes that have a level.
    chain = JumpChain.of(simulator.model, cycle, simulator.run.check)
    attempt = cycle.busy_cycle(cycle.target.in_level)
    return tuned_job(chain, replace(attempt, start=cycle.start), simulator.run, tilt)


def _with_floor(job: Job, cycle: Cycle, arrival_rate: float) -> Job:
    """Add a constant term to an event loop's g, as a path that falls back has further tries until the time is up."""
    events, importance = job.tables
    empty, start = (
        np.logaddexp.reduce(importance.offsets + importance.thetas @ x) for x in (0 * cycle.start, cycle.start)
    )
    floor = max(log_floor_of_tries(empty, arrival_rate, cycle.duration), start + LOG_GUARD)
    offsets, thetas = np.append(importance.offsets, floor), np.pad(importance.thetas, ((0, 1), (0, 0)))
    return event_job(events, importance._replace(offsets=offsets, thetas=thetas), job.warnings)


def is_one_queue(model: Model) -> bool:
    """Tell whether the model acts as a lone queue, whose guide has one factor and suits any time."""
    return (model.size == 1 or joins_shortest(model)) and has_only(model, JACKSON | {SHORTEST_QUEUE})


def is_shared(target: OverflowSet) -> bool:
    return bool(math.isfinite(target.total) and target.in_level.sum() > 1)


def _pooled(model: Model, cycle: Cycle) -> tuple[Model, Cycle]:
    """Return one queue with all the servers. Shortest queues stay even, so their population moves much as it does."""
    servers, each = np.array(model.servers), min(even_count(cycle), cycle.capacity.min() + 1)
    level = math.ceil(each * model.size if is_shared(cycle.target) else (each - 1) * model.size + 1)
    servers = np.minimum(servers, math.ceil(each))
    pooled = tuple(
        Network(
            [float(n.arrival_rates[0])], [float(n.service_rates @ servers / servers.sum())], servers=int(servers.sum())
        )
        for n in phases_of(model)
    )
    start, alone = cycle.start.sum(keepdims=True), np.ones(1, dtype=bool)
    target = OverflowSet.shared(alone, max(level, int(start[0]) + 1))
    cycle = replace(cycle, start=start, capacity=np.full(1, math.inf), target=target, until_empty=~alone)
    return model._changed(networks=pooled) if isinstance(model, Modulated) else pooled[0], cycle


def _guides(model: Model, cycle: Cycle, epochs: Floats, run: Run) -> tuple[Guide, ...]:
    """Return a guide for each way to overflow; none if they would take too long."""
    moves, target = moves_of(model), cycle.target
    if moves.shortest:
        # The pooled queue's factor becomes that of the total, and each node gets a flat one.
        flat = ((0, 0), (model.size, 0))
        return tuple(
            Guide(
                -1,
                np.append(np.arange(model.size + 1), model.size + guide.first[1]),
                np.pad(guide.log_factors[:, :-1], flat),
                np.pad(guide.rises[:, :-1], flat, constant_values=1),
                guide.log_phase_factors,
            )
            for guide in _guides(*_pooled(model, cycle), epochs, run)
        )
    fields, work, entries = [], 0.0, 0
    possible = target.in_level & (cycle.capacity >= target.ceilings)
    for node in [-1] if is_shared(target) else np.flatnonzero(possible).tolist():
        run.check()
        fields.append(field := MeanField(model, moves, cycle, epochs, node))
        work, entries = work + field.work, entries + (field.tops + 1).sum() * len(epochs)
        if work > MOST_WORK or entries > MOST_ENTRIES:
            return ()
    return tuple(field.guide(run.clock) for field in fields)


def swarm_job(simulator: Simulator, cycle: Cycle) -> Piloted | None:
    """Return a swarm that follows a mean-field guide; None if the model is not fit for that, or too large."""
    model, run, target = simulator.model, simulator.run, cycle.target
    if not has_only(model, SWARM_SUPPORTS) or len((moves := moves_of(model)).base) > MOST_PHASES:
        return None
    if moves.shortest and is_shared(target) and not target.in_level.all():  # The loop keeps only one total.
        return None
    # The last epoch is too short for more than a move or so, also on a path that hurries.
    shortest = min(cycle.duration / target.ceilings.min(), 1 / moves.base.sum(axis=1).max()) / 4
    epochs = epochs_of(cycle.duration, shortest)
    if not (guides := _guides(model, cycle, epochs, run)):
        return None
    even = np.full(len(guides), 1 / len(guides))
    tables = SwarmTables(moves, cycle, epochs, guides, even, FEWEST_COPIES)
    job = Job(SwarmLoop, tables, move_seconds=1e-9 * (50 + 2.5 * len(moves)))
    if len(guides) > 1:
        logs = np.array([_swarms(job, run, guides=(guide,), chances=np.ones(1))[0].log_value for guide in guides])
        if logs.max() > -math.inf:
            shares = np.exp(logs - np.logaddexp.reduce(logs))
            tables = tables._replace(chances=(1 - DEFENSIVE) * shares + DEFENSIVE * even)
    most = min(MOST_COPIES, MOST_PATHS / (run.options.cycles or 1))
    moves_made = 0
    while True:
        job = replace(job, tables=tables)
        pilot, moves_made = _swarms(job, run, 4 * moves_made / PILOT_CYCLES)
        variance, seconds = PILOT_CYCLES * pilot.relative_error**2, moves_made * job.move_seconds
        if variance <= TAME or tables.copies >= most or seconds > PILOT_SECONDS:
            break
        tables = tables._replace(copies=4 * tables.copies)
    job = replace(job, replication_moves=moves_made / PILOT_CYCLES, warnings=(UNTAMED,) * (variance > 16 * TAME))
    return Piloted(job, pilot, seconds * (pilot.relative_error / run.options.relative_error) ** 2)


def _swarms(job: Job, run: Run, cycle_moves: float = 0, **changes: object) -> tuple[Measurement, int]:
    """Return what a pilot run measures, and its moves."""
    tally = run.pilot(replace(job, tables=job.tables._replace(**changes)), PILOT_CYCLES, math.inf, cycle_moves)
    assert tally
    return Measurement.of(tally, job), tally.moves
