"""The tables for walks backward in time. `_reversal.pyx`, `lanes/backward.pxi` and `entry.pxd` read them."""

import enum
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats, Ints, Seed
from rareq.engine.aliases import alias_tables, packed_aliases
from rareq.engine.jackson._returns import Returns
from rareq.engine.jackson._reversal import Backward
from rareq.engine.jackson.sparse import UNBOUNDED, Routes, whole
from rareq.engine.jackson.ticks import Clocks
from rareq.engine.job import Job, Loop
from rareq.engine.lanes import builds
from rareq.engine.lanes.tables import FEW_MOVES, Kernel, LaneTables, lane_tables
from rareq.model.cycle import Cycle, OverflowSet
from rareq.model.moves import Moves
from rareq.theory.entries import CONDITIONAL_COST, MANY_MEMBERS, Entries, LightMembers

CONTROL_ROW = np.dtype([("ruin_probability", "f8"), ("fall", "f8"), ("rise", "f8"), ("roulette_count", "f8")])
ROULETTE_SPACING = math.log(8)
"""Between two thresholds of the Russian roulette, the chance of returning to the level falls about eightfold.

Returns from threshold j then add about (2 / 8)^j to the second moment. That series diverges at a spacing of log 2, and
a wider spacing lengthens the walks in proportion.
"""
MAX_DOUBLINGS = 1000
"""Keeps the bound on a walk's weight below 2^1024, where a double overflows."""
FLOWS_PER_TICK = 9
"""The lanes, whose cost is linear in the flows, take about as long over this many as a uniformized walk over a tick."""
JUDGING_SECONDS = 1e-8
"""The nominal cost of following a uniformized move in the estimator."""
DRAW_SECONDS = 3e-9
"""The nominal cost of drawing a light member's count."""
WALK_VARIANCE = 25
"""Walks from one entry vary about this many times as much as their means do, given `_with_entry_control`. Meshes and
parallel queues of 30 to 300 nodes give 12 to 100, and the time to an error depends little on the figure."""
MOST_REPEATS = 6
"""More walks from one entry would gain little, and slow the runs that stop at the fewest cycles."""


class ForwardMeasure(enum.IntEnum):
    """What a run forward from the same entry, until the network empties, multiplies the result by."""

    NOTHING = 0
    TIME = 1
    LOSSES = 2


class PathTables(NamedTuple):
    """The network, for walks that are made one at a time."""

    backward: Routes
    shares: Floats
    in_level: Flags
    forward: Routes
    forward_measure: ForwardMeasure
    loss_values: Floats  # What a customer lost at each node counts for.
    # If these are None, moves are drawn from the trees of rates. Backward, a node is full when one short of its level.
    backward_clocks: Clocks | None
    forward_clocks: Clocks | None
    repeats: int = 1  # The uniformized walks backward from each entry.
    leaving_slope: float = 0.0  # Their mean result is lowered by this times the entry's excess over ...
    mean_leaving: float = 0.0  # ... the mean rate at which customers leave the target.

    @property
    def move_seconds(self) -> float:
        clocks = self.backward_clocks
        return clocks.move_seconds + JUDGING_SECONDS if clocks else self.backward.move_seconds


class ReversalTables(NamedTuple):
    """What `Backward` and `BackwardLanes` read."""

    walk: LaneTables | PathTables
    horizon: float  # The time after which a run is taken to have emptied the network.
    targets: Ints
    control_variates: np.ndarray
    choices: np.ndarray
    transitions: Ints
    laws: Ints
    node_levels: Ints
    cumulative: Floats
    members: Ints
    last_counts: np.ndarray
    heads: Floats
    log_sums: Floats | None
    log_tails: Floats | None
    light: LightMembers | None
    light_counts: np.ndarray | None  # The alias tables of `light.chances`.


def backward_job(entries: Entries, horizon: float, late_share: float) -> Job:
    """Return the job whose value is the probability that a busy cycle enters the set.

    `late_share` bounds the chance that a walk returns to the set after the roulette's last threshold, or the horizon.
    """
    flows, size, convolution = entries.flows, len(entries.node_levels), entries.convolution
    walk = _lanes(entries) or _paths(entries)
    returns = flows.return_chances(entries.targets).tolist()
    control_variates = [
        _control_variate(profile, chance, horizon)
        for profile, chance in zip(entries.log_profiles, returns, strict=True)
    ]
    ends = [
        flows.source[entries.transitions] % (size + 1),
        flows.destination[entries.transitions],
        entries.transition_targets,
    ]
    heads = convolution.heads if convolution else []
    light = entries.light_members()
    conditional = len(entries.members) - (len(light.chances) if light else 0)
    if isinstance(walk, PathTables):
        walk = walk._replace(repeats=_repeats(entries, light, walk, control_variates[0]))
        walk = _with_entry_control(entries, walk) if walk.repeats > 1 else walk
    tables = ReversalTables(
        walk=walk,
        horizon=horizon,
        targets=_spans(control_variates),
        control_variates=np.concatenate(control_variates),
        choices=_alias_table(entries.chances),
        transitions=np.column_stack(ends),
        laws=_spans(entries.log_laws),
        node_levels=whole(entries.node_levels, outside=UNBOUNDED),
        cumulative=np.concatenate([*(np.exp(law - law[-1]) for law in entries.log_laws if len(law)), [1.0]]),
        members=np.column_stack([entries.members, _spans(heads), convolution.has_tail])
        if convolution
        else entries.members,
        last_counts=_alias_table(entries.last_member_chances()),
        heads=np.concatenate([*heads, [0.0]]),
        log_sums=convolution.log_sums[:conditional] if convolution else None,
        log_tails=convolution.log_tails[:conditional] if convolution else None,
        light=light,
        light_counts=_packed_table(light.chances) if light else None,
    )
    doublings = min(int(tables.control_variates["roulette_count"].max()), MAX_DOUBLINGS)
    heaviest = 2.0**doublings if horizon == math.inf else math.inf
    # A nominal cost. In the lanes it has a large fixed part, as the entries are drawn one at a time.
    seconds = walk.move_seconds if isinstance(walk, PathTables) else 1e-9 * (12 + 2 * len(flows.flow))
    return Job(
        start_walks,
        tables,
        seconds,
        log_scale=entries.log_bound,
        # With the control variate, most walks can give the same result, while the rare others hold the variance.
        unobserved_size=1.0,
        unobserved_tail=(heaviest, late_share),
    )


def start_walks(tables: ReversalTables, seed: Seed, cycles: int) -> Loop:
    return (Backward if isinstance(tables.walk, PathTables) else builds.BUILD.BackwardLanes)(tables, seed, cycles)


def with_forward_run(
    job: Job, entries: Entries, forward_measure: ForwardMeasure, capacity: Floats, loss_values: Floats | None = None
) -> Job:
    """Return a `backward_job` that goes on to run the network, with the given capacities, forward from each entry."""
    flows = entries.flows
    moves = flows.source, flows.destination, flows.server_rates(flows.source)
    forward, paths = Routes.of(*moves, flows.servers, capacity), _paths(entries)
    clocks = paths.backward_clocks and Clocks.of(forward, *moves, flows.flow.sum(), math.inf)
    paths = paths._replace(forward=forward, forward_clocks=clocks, forward_measure=forward_measure)
    if loss_values is not None:
        paths.loss_values[:-1] = loss_values
    tables = job.tables._replace(walk=paths)
    return replace(
        job,
        tables=tables,
        move_seconds=paths.move_seconds,
        unobserved_size=float(forward_measure == ForwardMeasure.LOSSES),
    )


def returns_job(entries: Entries, time: float) -> Job:
    """Return the job whose value is the stationary probability of being outside the set, and entering within `time`.

    That is c E[min(R, time)], where c is the rate of entries, and R the time back from one to the last exit.
    """
    log_entries = entries.log_bound - entries.flows.log_cycle_time() + math.log(time)
    # A walk that the roulette lets through returns at about the rate of first entries, which is at most c.
    job, paths = backward_job(entries, math.inf, math.exp(min(log_entries, 0))), _paths(entries)
    tables = job.tables._replace(walk=paths, horizon=time)
    return replace(job, start=Returns, tables=tables, move_seconds=paths.backward.move_seconds, log_scale=log_entries)


def _paths(entries: Entries) -> PathTables:
    flows, size = entries.flows, len(entries.node_levels)
    rates = flows.server_rates(flows.destination)
    backward = Routes.of(flows.destination, flows.source, rates, flows.servers, np.full(size, math.inf))
    shares = _shares(entries, rates / backward.stations["rate"][flows.destination])
    # A fit to timings: a small network's tree is quick, and its ticks wait for each other's counts.
    most_ticks = 1 + 0.8 * backward.depth**2
    clocks = Clocks.of(backward, flows.destination, flows.source, rates, flows.flow.sum(), most_ticks)
    if clocks:
        clocks.rooms[:, 1] = whole(entries.node_levels - 1, outside=UNBOUNDED)
    return PathTables(
        backward, shares, entries.targets, backward, ForwardMeasure.NOTHING, np.zeros(size + 1), clocks, None
    )


def _repeats(entries: Entries, light: LightMembers | None, paths: PathTables, control_variate: np.ndarray) -> int:
    """Return the walks from each entry that give the least variance for their cost, as in two-stage sampling.

    Only walks from a level that many nodes share can be much cheaper than their entry. The target's count changes
    about three times for each step down to the roulette's first threshold.
    """
    if len(entries.members) < MANY_MEMBERS or paths.backward_clocks is None:
        return 1
    flows, light_count = entries.flows, len(light.chances) if light else 0
    draws = CONDITIONAL_COST * (len(entries.members) - light_count) + (light.tries * light_count if light else 0)
    changes = 3 * np.count_nonzero(control_variate["roulette_count"][:-1] == 0)
    moves = changes * flows.flow.sum() / (2 * flows.flow[entries.transitions].sum())
    best = math.sqrt(WALK_VARIANCE * draws * DRAW_SECONDS / (moves * paths.move_seconds))
    return min(max(round(best), 1), MOST_REPEATS)


def _with_entry_control(entries: Entries, paths: PathTables) -> PathTables:
    """Add a control variate for the entry, whose share of the variance repeated walks cannot lower.

    A short walk depends on its entry mostly through the rate at which customers leave the target. With
    r = G(level - 1) / G(level - 2), its mean is exactly the rate of joining over r, so any slope is unbiased. In a
    birth-death chain, an excess that fades as exp(-g t) raises the ruin probability by (1 - r) (r - s) / g times
    itself, where s is the mean of exp(-g t) at the time t of the first return to the level.
    """
    profile, stations = entries.log_profiles[0], paths.backward.stations
    if len(profile) < 2 or profile[-1] >= profile[-2]:
        return paths
    ratio, joining = math.exp(profile[-1] - profile[-2]), float(entries.flows.flow[entries.transitions].sum())
    # Rates are in units of `joining`. A node is taken to forget how busy it is as fast as it can serve.
    rates = stations["rate"] / joining
    leaving = rates * paths.shares[0, :, 0]
    fading = float(np.average(rates * stations["servers"], weights=(leaving / leaving.max()) ** 2))
    root = math.hypot(1 - ratio + ratio * fading, 2 * ratio * math.sqrt(fading))
    returning = 2 * ratio / (1 + ratio + ratio * fading + root)
    slope = (1 - ratio) * (ratio - returning) / (fading * joining)
    return paths._replace(leaving_slope=slope, mean_leaving=joining / ratio)


def _lanes(entries: Entries) -> LaneTables | None:
    """Return the reversed network for the lanes, if it is small and its walks all start one short of the same level."""
    flows, level = entries.flows, len(entries.log_profiles[0])
    if entries.convolution is None or level < 2 or len(flows.flow) > FEW_MOVES:
        return None
    in_level, unbounded, rates = entries.targets[0], entries.node_levels, flows.server_rates(flows.destination)
    if len(flows.flow) > FLOWS_PER_TICK * (rates @ np.append(flows.servers, 1)[flows.destination]) / flows.flow.sum():
        return None
    moves = Moves(
        flows.destination, flows.source, np.zeros_like(flows.source), rates[None], flows.servers, unbounded, False
    )
    cycle = Cycle(np.zeros_like(flows.nodes), 0, unbounded, OverflowSet.shared(in_level[:-1], level), in_level[:-1])
    return lane_tables(cycle, moves, Kernel.UNTILTED, in_level[moves.destination] * 1.0 - in_level[moves.source])


def _alias_table(chances: Floats) -> np.ndarray:
    """Return the slots that draw a place in the last axis, for each row."""
    places, width = np.arange(chances.size + 1), chances.shape[-1]
    return alias_tables(chances.ravel(), places[:-1] % width, places[::width].copy())


def _packed_table(chances: Floats) -> np.ndarray:
    """Return the one-word slots that draw a column, for each row."""
    return packed_aliases(chances.ravel(), np.arange(0, chances.size + 1, chances.shape[1]))


def _spans(parts: list[np.ndarray]) -> Ints:
    lengths = np.array([len(part) for part in parts], dtype=np.int64)
    return np.column_stack([np.cumsum(lengths) - lengths, lengths])


def _control_variate(log_profile: Floats, return_chance: float, horizon: float) -> np.ndarray:
    """Tabulate the control variate h, and the number of roulette thresholds passed, for each count m of a target.

    h(m) is proportional to the sum of 1 / pi(k) over m <= k < level, with h(0) = 1. It is the ruin probability of the
    birth-death chain with a constant birth rate and the target's stationary weights pi. With a horizon, ruin is to
    reach the mode of pi. Any h is unbiased, but far from the level only a few heavy walks are left to correct it.

    The thresholds are spaced evenly in -log(chance of returning). That chance is taken as the larger of
    pi(level - 1) / max(pi(k) for k >= m) and return_chance^(level - 1 - m).
    """
    control_variate, steps = np.zeros(len(log_profile) + 1, CONTROL_ROW), np.zeros(len(log_profile))
    floor = 0 if horizon == math.inf else log_profile.argmax()
    steps[floor:] = np.exp(log_profile[floor:].min() - log_profile[floor:])
    steps /= steps.sum()
    control_variate["ruin_probability"][:-1] = np.cumsum(steps[::-1])[::-1]
    control_variate["fall"][1:], control_variate["rise"][:-1] = steps, -steps
    depths = np.maximum.accumulate(log_profile[::-1]) - log_profile[-1]
    # With feedback, those who have just left may come back far more readily than the stationary weights say.
    # Without it the chance is 0, and the floor keeps its logarithm finite.
    depths = np.minimum(depths, -math.log(min(max(return_chance, 1e-300), 1)) * np.arange(len(depths)))
    control_variate["roulette_count"][:-1] = depths[::-1] // ROULETTE_SPACING
    return control_variate


def _shares(entries: Entries, chances: Floats) -> Floats:
    """Return, for each target and node, the chances that a reversed move from the node leaves or joins the target."""
    flows, shares = entries.flows, np.zeros((*entries.targets.shape, 2))
    in_level, target = entries.targets.sum(axis=0) > 0, entries.targets.argmax(axis=0)
    leaves, joins = in_level[flows.destination], in_level[flows.source]
    crosses = ~(leaves & joins & (target[flows.destination] == target[flows.source]))
    for column, (chosen, ends) in enumerate([(leaves & crosses, flows.destination), (joins & crosses, flows.source)]):
        np.add.at(shares[:, :, column], (target[ends[chosen]], flows.destination[chosen]), chances[chosen])
    return shares
