"""The first guide for a cycle, from theory alone."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.engine.general.clocks import ClockTilts
from rareq.engine.general.guide import WAY, Guide
from rareq.engine.general.tables import GeneralTables, Layout, Tilts
from rareq.errors import TooLargeError
from rareq.methods.splitting.general.ages import age_tables, clock_tilts, open_sources
from rareq.model.cycle import Cycle
from rareq.model.modulated import Model, joins_shortest, phases_of
from rareq.model.nodes import label
from rareq.theory.climbs import Climbs, Ways, climbs_of
from rareq.theory.delays import Lateness
from rareq.theory.filling import Filling
from rareq.theory.long_services import LongServices, long_services
from rareq.theory.stiffness import overlooking, stiffness_of
from rareq.theory.ways import sinks_of, ways_of

ROOMY_TABLES, MOST_ENTRIES = 6e5, 2e7
"""Moves under all the tilts. Stages are left out to keep near the first, some 30 MB, and no guide has more than the
second."""
DEFENSIVE = 0.1
"""The share of the launches that is spread evenly over the ways, in case one is underrated."""
LEAST_SWITCHING = 0.003
"""No switch of phase has less than this chance in a step, so that a pilot run finds out what follows a rare one."""
OFF_LATTICE = 0.97 + 0.001 * math.pi
"""A factor on the step, so that no look falls on an instant at which constant times end."""
SPREADING, LONGEST_STEP = 2, 4
"""Log g gains a variance of the first figure while it climbs by 1. A step is at most so many times as long as that of
the arrivals alone."""
FEW_PHASES = 16
"""With more phases, cells that knew them would be too thin."""
COARSE, FINE, FINEST, FEW_NODES = 14, 48, 128, 8
"""Bins of progress. They are so fine that log h changes by about 1 across the last, as the raw g may misjudge where the
customers are. A level on one node of a larger network has the fewest, as there a pilot sees few climbs."""
FEW_BUSY = 8
"""A slow node with fewer servers busy has rare states that weigh heavily in a shared level."""
ON_LADDER = 0.3
"""The fewest paths on each rung of a long service, for each launch."""
LENGTHENED = 0.15
"""The chance in a step that a service is drawn from the far tail, where that is done."""
THINNING = 0.25
"""The best number of paths goes as the root of the variance that a step adds (Aristoff and Zuckerman 2020). In a long
service, and in the backlog after it, that variance is about 1 over the steps so far."""

STEEP = 2.3
"""A theta above this is that of a load below 0.1."""
SPREAD = overlooking("customers who are spread over several lightly loaded nodes")


class FirstGuide(NamedTuple):
    tables: GeneralTables
    shares: Floats  # Of the answer, for each way.
    climb_time: float
    is_rough: bool  # Whether theory is far from the shape of h, as it is for heavy tails.
    is_direct: bool  # Whether long services are drawn at once.
    warnings: tuple[str, ...]


class Theory(NamedTuple):
    filling: Filling
    ways: Ways
    climbs: Climbs
    long: LongServices
    late: Lateness | None
    hurries: Flags  # By way, as is the next.
    gathered: Floats

    @classmethod
    def of(cls, model: Model, cycle: Cycle, moves: int, check: Callable[[], None]) -> Self:
        """Return the climbs, in as many stages as the tables of so many kinds of move have room for."""
        ways = ways_of(model, cycle)
        if 3 * (entries := len(ways.levels) * (moves + model.size)) > MOST_ENTRIES:
            raise TooLargeError(
                f"Splitting cannot follow {len(ways.levels):,} nodes of so large a network. Ask about fewer."
            )
        filling, most_stages = Filling(model, cycle, _node_levels(model, ways), check), max(ROOMY_TABLES / entries, 2)
        climbs = climbs_of(filling, ways, most_stages)
        long = long_services(filling, cycle, ways, climbs)
        is_smooth, climbs, late = (long.rungs == math.inf).all(axis=1), climbs.flattened(long.costs + 3), None
        if cycle.delay and is_smooth.all():
            late = Lateness.of(filling, ways, climbs.leaders, cycle.delay.time)
            ways = ways._replace(levels=late.levels)
            climbs = late.served(climbs_of(filling, ways, most_stages))
        extra = _hurried(filling, cycle, ways, climbs)
        climbs = climbs.steepened(extra, filling.upstream(ways.members), ways.levels)
        climbs, gathered = climbs.after_gathering(filling, is_smooth & (extra == 0))
        return cls(filling, ways, climbs, long, late, extra > 0, gathered)

    @property
    def heavy(self) -> Flags:
        """By way and node: whether long services matter."""
        return self.long.rungs < math.inf


def first_guide(
    model: Model, cycle: Cycle, check: Callable[[], None], *, tilted: bool, has_sinks: bool = False
) -> FirstGuide:
    layout = Layout.of(model, cycle)
    theory = Theory.of(model, cycle, layout.transitions.rates.size, check)
    (filling, ways, climbs, long, late, *_), heavy = theory, theory.heavy
    # Where a customer's own service makes it late most cheaply, such a service is drawn at once, and not waited for.
    is_direct, is_rough, stages = tilted and long.is_own, bool(heavy.any()), climbs.edges.shape[1]

    thetas = climbs.thetas.reshape(-1, model.size)
    tilts = filling.service_tilts(thetas - np.log1p(np.expm1(thetas) @ filling.traffic.routing.T))
    brings = np.ones(climbs.offsets.shape)  # Whether the arrivals are tilted.
    brings[:, -1] = not late
    arriving = filling.arrival_drifts(thetas[:, filling.entries] * brings.reshape(-1, 1))
    drifts = arriving.sum(axis=-1) - (tilts * filling.mean_counts(thetas)[0][:, None]).sum(axis=-1)
    factors = filling.log_phase_factors(drifts)
    age_tilts = clock_tilts(filling, tilts[:, 0], arriving[:, 0], heavy, goes_on=bool(late))

    log_shares = np.log(filling.inflows[climbs.leaders]) * (not cycle.rewards.per_time_in_target) - climbs.costs
    log_guess = float(np.logaddexp.reduce(log_shares))
    shares = np.exp(log_shares - log_guess)
    sinks = sinks_of(model, cycle, ways) if has_sinks else np.zeros_like(ways.members)
    rows = _rows(theory, cycle, shares, (drifts @ filling.law).reshape(-1, stages))
    agings, ages = age_tables(filling, age_tilts, heavy)
    age_tilts, tilted = _after_none(age_tilts * (agings["row"] >= 0)), tilted and bool(late or not cycle.delay)
    guide = Guide(
        rows,
        np.nonzero(ways.members)[1],
        np.column_stack([climbs.edges.ravel(), 1 + np.arange(len(thetas))]).astype(np.int64),
        _after_none(climbs.offsets.reshape(-1, 1) + factors),
        _after_none(thetas),
        age_tilts,
        agings,
        ages,
        sinks,
        is_tilted=tilted or is_direct,
        knows_phase=len(phases_of(model)) <= FEW_PHASES,
        thinning=THINNING * (is_rough and not is_direct),
        log_guess=log_guess,
    )
    timings = [*filling.services, *filling.arrivals]
    if is_direct:
        draws = heavy[0] * np.minimum(LENGTHENED / (filling.inflows * rows["step"]) / heavy.sum(), LENGTHENED)
        rows["top_rung"], rows["log_ladder"] = 0, long.costs + math.log(draws.max() / 2)
        clocks = ClockTilts.lengthened(timings, age_tilts, draws, float(long.times[0]))
    else:
        flows = np.append(filling.inflows, filling.law @ [network.arrival_rates for network in phases_of(model)])
        opened = age_tilts * open_sources(filling, heavy) * tilted
        clocks = ClockTilts.exponential(timings, opened, agings["horizon"], flows)
    least = np.repeat(LEAST_SWITCHING / rows["step"] / len(phases_of(model)), stages)
    pieces: list[np.ndarray] = [thetas * tilted, brings.ravel(), factors * tilted, least * tilted]
    pieces.append(sinks.repeat(stages, axis=0))
    tables = GeneralTables(layout, layout.regimes(Tilts(*map(_after_none, pieces)), clocks), guide)
    times = np.maximum(climbs.times, 4 * (heavy * long.times).max(axis=1))  # A backlog must also drain.
    warnings = _doubts(filling, cycle, ways, climbs, shares)
    return FirstGuide(tables, shares, float(shares @ times), is_rough, is_direct, warnings)


def _node_levels(model: Model, ways: Ways) -> Floats:
    """Return how many each node holds at the nearest level that it counts toward."""
    levels = np.where(ways.members, ways.levels[:, None], math.inf).min(axis=0)
    return np.maximum(np.minimum(levels / (model.size if joins_shortest(model) else 1), ways.levels.max()), 1)


def _hurried(filling: Filling, cycle: Cycle, ways: Ways, climbs: Climbs) -> Floats:
    """Return what each way's theta needs more, for its climb to fit into the cycle's duration."""
    rises = np.zeros(filling.model.size)
    rises[climbs.leaders] = ways.levels - filling.upstream(ways.members) @ cycle.start
    return filling.hurried(np.maximum(rises, 0), cycle.duration)[climbs.leaders]


def _doubts(filling: Filling, cycle: Cycle, ways: Ways, climbs: Climbs, shares: Floats) -> tuple[str, ...]:
    warnings = (SPREAD,) * (cycle.delay is None and _is_spread_thinly(filling, ways))
    if (frozen := _frozen_nodes(filling, cycle, ways, climbs, shares)).any():
        warnings += (overlooking(f"the slow services at {label(filling.model.names, int(frozen.argmax()))}"),)
    return warnings


def _frozen_nodes(filling: Filling, cycle: Cycle, ways: Ways, climbs: Climbs, shares: Floats) -> Flags:
    """Mark the slow nodes that add to a level, or feed it, and whose counts hardly move during its climb.

    The rare states of such a node must come about while the others stay low, which a tilt toward the level never tries.
    """
    leaders = climbs.leaders
    feeds = filling.traffic.outflows * filling.visits.T[leaders] > 0.1 * filling.inflows[leaders, None]
    matters = (ways.members | feeds) & (np.arange(filling.model.size) != leaders[:, None]) & (shares > 1e-3)[:, None]
    is_frozen = (matters & (filling.traffic.services * climbs.times[:, None] < 1)).any(axis=0)
    is_frozen |= (
        ways.members[ways.members.sum(axis=1) > 1].any(axis=0) & (filling.offered < FEW_BUSY) & (not cycle.delay)
    )
    return is_frozen & stiffness_of(filling.model, cycle).slow_nodes if is_frozen.any() else is_frozen


def _is_spread_thinly(filling: Filling, ways: Ways) -> bool:
    """Tell whether lightly loaded nodes compete for a shared level. No one tilt then gathers customers as they do."""
    thetas = np.sort(filling.own[ways.members[-1]])
    return len(thetas) > 1 and not filling.is_pooled and bool(thetas[0] > STEEP and thetas[1] < thetas[0] + STEEP)


def defended(shares: Floats) -> Floats:
    return (1 - DEFENSIVE) * shares + DEFENSIVE / len(shares)


def _after_none(pieces: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros_like(pieces[:1]), pieces])


def _steps(filling: Filling, cycle: Cycle, ways: Ways, climbs: Climbs, heavy: Flags) -> Floats:
    """Return the time between looks: one in which arrivals raise g about e-fold, and a long service shows.

    In heavy traffic the services undo most of that, and it is the time in which log g spreads by about 1.
    """
    leaders = climbs.leaders
    tops = filling.arrival_drifts(climbs.thetas[..., filling.entries]).sum(axis=-1).max(axis=(1, 2))
    own = np.expm1(climbs.thetas[np.arange(len(leaders)), :, leaders].max(axis=1))
    own *= np.minimum(filling.paces / filling.inflows / np.expm1(filling.own), 1)[leaders]  # Steady arrivals do less.
    rates = np.maximum(tops, filling.inflows[leaders] * np.maximum(own, 4 / ways.levels))
    rates = np.clip(SPREADING * climbs.costs / np.minimum(climbs.times, cycle.duration), rates / LONGEST_STEP, rates)
    rates = np.maximum(rates, (heavy * filling.traffic.services).max(axis=1) / 2)
    if cycle.delay:
        rates = np.maximum(rates, np.minimum(24 / max(cycle.delay.time, 1e-100), 4 * filling.inflows[leaders]))
    # A look costs as much as a move for every eight clocks, so with many it pays to let g change more in between.
    clocks = filling.offered @ [not isinstance(timing, float) for timing in filling.services]
    moves = (filling.traffic.arrivals.sum() + filling.traffic.outflows.sum()) / rates
    return OFF_LATTICE / rates * np.clip(clocks / 8 / moves, 1, 6)


def _rows(theory: Theory, cycle: Cycle, shares: Floats, drifts: Floats) -> np.ndarray:
    """Return the `WAY`s, given their shares of the answer and the mean drift of g in each stage."""
    (filling, ways, climbs, long, late, hurries, gathered), heavy = theory, theory.heavy
    rows, stages, gathers = np.zeros(len(shares), WAY), climbs.edges.shape[1], int((gathered > -math.inf).any())
    rows["node"], rows["level"], rows["members"] = ways.nodes, ways.levels, ways.members.sum(axis=1)
    rows["first_member"] = rows["members"].cumsum() - rows["members"]
    rows["stages"], rows["first_stage"] = stages - gathers, stages * np.arange(len(rows)) + gathers
    rows["step"], rows["gathered"] = _steps(filling, cycle, ways, climbs, heavy), gathered
    rows["log_chance"], rows["cost"], rows["budget"] = np.log(defended(shares)), climbs.costs, math.inf
    rows["raw_width"] = np.maximum(np.minimum(climbs.costs, climbs.offsets[:, -1]) / 64, 0.7)
    is_fine = (rows["members"] > 1) | (filling.model.size <= FEW_NODES)
    rows["fineness"] = np.clip(2 * climbs.costs * is_fine, FINE if heavy.any() else COARSE, FINEST)
    rows["raw_limit"] = rows["progress_limit"] = rows["rung_limit"] = -math.inf
    rows["top_rung"] = long.rungs.min(axis=1)
    rows["top_slope"] = long.slopes[long.rungs.argmin(axis=1)] * (not cycle.stops_at_target)
    rows["log_ladder"] = np.log(ON_LADDER / np.maximum((heavy * filling.inflows).max(axis=1) * rows["step"], 1))
    # In a hurry g would grow on average, and the time that is left makes up for that.
    rows["growth"] = np.maximum(drifts[:, gathers:-1].mean(axis=1), 0) * hurries
    if late:
        last = climbs.thetas[np.arange(len(rows)), -1, climbs.leaders]
        rows["reach"], rows["cover"] = last * late.levels, last * late.rates
        rows["slack"] = np.maximum(late.paces - rows["cover"], 0)
    kinds = dict[tuple[object, ...], int]()
    for row, node, thetas in zip(rows, climbs.leaders.tolist(), climbs.thetas, strict=True):
        figures = np.round(np.log([row["step"], filling.own[node], 1e-9 + thetas[gathers].sum()]), 2).tolist()
        likeness = (row["level"], filling.services[node], filling.servers[node], *figures)
        row["kind"] = kinds.setdefault(likeness, len(kinds))
    return rows
