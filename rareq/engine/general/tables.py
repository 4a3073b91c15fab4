"""A model and a cycle as the arrays that the general loop reads."""

import math
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats, Ints
from rareq.engine.aliases import packed_aliases
from rareq.engine.general.clocks import ClockTilts
from rareq.engine.general.guide import Guide
from rareq.engine.general.laws import Kind, Laws
from rareq.engine.jackson.sparse import UNBOUNDED, whole
from rareq.errors import TooLargeError, UnsupportedError
from rareq.model.cycle import Cycle
from rareq.model.deadline import DeadlineTandem
from rareq.model.distributions import Deterministic, rate_of
from rareq.model.features import SIMULATED, unsupported
from rareq.model.modulated import Model, blocking_links, joins_shortest, phases_of, switching_of

MAX_CLOCKS = 500_000
"""At the start. A path with so many takes 40 MB."""
LEAST_USE = 1 / 8
"""A node whose servers are busy for less of the time has clocks, unless its void points would be few."""
HORIZON = 1e5
"""In the shortest mean time of a clock. Times are counted from an origin that is never further back than this."""
LEAST_FACTOR = 0.25
"""No tilt makes a move rarer than this. One that does less harm than the tilt assumes would otherwise raise weight * h
by more than splitting can make up for afterwards."""
SWITCH, WHEN_FULL, WHEN_IMPATIENT = -1, 1, 2
_NODE_FIELDS = "servers capacity floor span until_empty counted_losses is_clocked is_tracked has_patience counts_waits"
NODE = np.dtype([(field, "i8") for field in [*_NODE_FIELDS.split(), "start"]])
MOVE = np.dtype([("origin", "i4"), ("target", "i4"), ("amount", "i4"), ("servers", "i4")])


class Transitions(NamedTuple):
    """For each phase, the moves of the Poisson stream, and then each clock's routes. Node `size` is the outside."""

    moves: np.ndarray  # Of `MOVE`s.
    rates: Floats  # With every server busy; for a route, its chance.
    poisson: int
    first_route: Ints  # For the services, and then the arrivals.


class Tilts(NamedTuple):
    """A row for each tilt. It multiplies a move by exp(thetas @ x) times the phase's factor, after over before."""

    thetas: Floats
    brings: Floats  # Where this is 0, the arrivals are left alone.
    log_phase_factors: Floats
    least_switch_rates: Floats
    sinks: Flags  # These nodes have no part in the stream.


class Regimes(NamedTuple):
    """The transitions under each tilt, of which the first is none, in each phase."""

    slots: np.ndarray
    log_ratios: Floats  # Of each true rate, or chance, to the tilted one.
    drifts: Floats  # What the tilt adds to the rate of each busy server, and of the outside; then the stream's gap.
    clocks: ClockTilts


class Layout(NamedTuple):
    """All that does not depend on a guide. A path is in the target if its height is the `needed_height` or more."""

    cycle: Cycle
    nodes: np.ndarray
    laws: Laws
    transitions: Transitions
    needed_height: int
    shared: int  # The capacity of the whole.
    margin: int  # More than the clocks or customers that one move can add.
    first_clocks: int
    horizon: float
    joins_shortest: bool
    has_deadline: bool
    blocks: bool
    has_atoms: bool
    phases_change_clocks: bool
    has_poisson_bursts: bool  # Most moves are between nodes without clocks.
    has_clocked_bursts: bool  # Most are between nodes that only count their customers.

    @classmethod
    def of(cls, model: Model, cycle: Cycle) -> "Layout":
        if reason := unsupported(model, SIMULATED):
            raise UnsupportedError(f"No simulator covers this model: {reason}.")
        networks, size, has_deadline = phases_of(model), model.size, isinstance(model, DeadlineTandem)
        patience = list(model.abandonment)
        if isinstance(model, DeadlineTandem):
            patience[-1] = Deterministic(model.deadline)
        timings = [(*network.services, *network.arrivals, *patience) for network in networks]
        nodes, laws = _nodes(model, cycle, np.array(list(map(bool, patience)))), Laws.of(timings)
        held = np.where(nodes["is_tracked"], nodes["start"], np.minimum(nodes["start"], nodes["servers"]))
        if (clocks := float(held @ nodes["is_clocked"].astype(float))) > MAX_CLOCKS:
            raise TooLargeError(
                f"This would follow {clocks:,.0f} customers one by one from the start, and the limit is "
                f"{MAX_CLOCKS:,}. Lower start, or give the overloaded nodes a capacity."
            )
        transitions = _transitions(model, nodes)
        has_clock = np.append(np.diff(transitions.first_route) > 0, nodes["has_patience"][:-1] > 0)
        fastest = max((rate_of(row[source]) for row in timings for source in np.flatnonzero(has_clock)), default=0)
        flows = networks[0].throughputs
        scales = laws.rows["scale"][:, has_clock]
        return cls(
            cycle,
            nodes,
            laws,
            transitions,
            needed_height=int(cycle.target.total) if math.isfinite(cycle.target.total) else 1,
            shared=model.total_capacity or UNBOUNDED,
            margin=2 * (size + int(transitions.moves["amount"].max())) + 4,
            first_clocks=2 * int(clocks) + size,
            horizon=HORIZON / max(fastest, transitions.rates[:, : transitions.poisson].sum(axis=1).max(), 1e-300),
            joins_shortest=joins_shortest(model),
            has_deadline=has_deadline,
            blocks=model.blocking,
            has_atoms=bool(np.isin(laws.rows["kind"][:, has_clock], (Kind.FIXED, Kind.ATOMS)).any()),
            phases_change_clocks=bool((scales != scales[0]).any()),
            has_poisson_bursts=not cycle.until_empty.any()
            and bool(flows @ nodes["is_clocked"][:-1] < 0.2 * flows.sum()),
            has_clocked_bursts=bool(flows @ nodes["is_tracked"][:-1] < 0.3 * flows.sum()),
        )

    def regimes(self, tilts: Tilts, clocks: ClockTilts) -> Regimes:
        thetas, brings, log_phase_factors, least_switch_rates, sinks = tilts
        moves, rates, poisson, first_route = self.transitions
        size, is_switch = len(self.nodes) - 1, moves["amount"] == SWITCH
        owners = np.where(is_switch, size, np.where(moves["origin"] == size, moves["target"], moves["origin"]))
        rates = rates * ~(np.pad(sinks, ((0, 0), (0, 1)))[:, owners] & (np.arange(rates.shape[1]) < poisson))
        thetas = np.pad(thetas, ((0, 0), (0, 1)))
        rises = thetas[:, np.where(is_switch, size, moves["target"])] * np.maximum(moves["amount"], 1)
        rises -= thetas[:, moves["origin"]]
        rises *= np.where(moves["origin"] == size, brings[:, None, None], 1)
        switches = log_phase_factors[:, moves["target"] * is_switch] - log_phase_factors[:, :, None]
        tilted = rates * np.exp(np.clip(np.where(is_switch, switches, rises), math.log(LEAST_FACTOR), 300))
        tilted = np.where(is_switch & (rates > 0), np.maximum(tilted, least_switch_rates[:, None, None]), tilted)

        bounds = np.unique([0, *first_route])
        totals = np.add.reduceat(tilted, bounds[:-1], axis=-1)
        chances = tilted / np.repeat(np.maximum(totals, 1e-300), np.diff(bounds), axis=-1)
        tilted[..., poisson:] = chances[..., poisson:]
        log_ratios = np.log(np.maximum(rates, 1e-300) / np.maximum(tilted, 1e-300))
        log_ratios[0] = 0  # Whatever rounding made of the chances.

        rows, width = tilted.shape[0] * tilted.shape[1], tilted.shape[2]
        places = np.arange(rows)[:, None] * (size + 2) + np.tile(moves["origin"][:, :poisson], (len(tilted), 1))
        extra = ((tilted - rates) / moves["servers"])[..., :poisson]
        drifts = np.bincount(places.ravel(), extra.ravel(), rows * (size + 2)).astype(float).reshape(rows, -1)
        with np.errstate(divide="ignore"):
            drifts[:, -1] = 1 / totals[..., 0].ravel()
        starts = np.append(np.arange(rows)[:, None] * width + bounds[:-1], rows * width)
        return Regimes(packed_aliases(chances.ravel(), starts), log_ratios, drifts, clocks)

    def plain_regimes(self) -> Regimes:
        size = len(self.nodes) - 1
        clocks = ClockTilts.exponential([], np.zeros((1, 3 * size)), np.zeros(0), np.zeros(0))
        row, factors = np.zeros((1, size)), np.zeros((1, len(self.laws.rows)))
        return self.regimes(Tilts(row, np.zeros(1), factors, np.zeros(1), row > 0), clocks)


class GeneralTables(NamedTuple):
    """All that the loop reads. With `launches`, a cycle is a trunk that launches so many copies about `gap` apart."""

    layout: Layout
    regimes: Regimes
    guide: Guide | None = None
    launches: int = 0
    gap: float = 0.0
    glances: int = 1  # The moments in a gap at which a guide with a `nearness` may launch.


def _nodes(model: Model, cycle: Cycle, has_patience: Flags) -> np.ndarray:
    nodes, target, delay = np.zeros(model.size + 1, NODE), cycle.target, cycle.delay
    servers = np.minimum(model.servers, np.maximum(cycle.capacity, 1))
    nodes["servers"], nodes["capacity"] = whole(servers, outside=1), whole(cycle.capacity, outside=UNBOUNDED)
    inside = nodes[:-1]
    if math.isfinite(target.total):
        inside["span"] = UNBOUNDED * target.in_level
    else:
        inside["floor"], inside["span"] = np.where(target.in_level, target.node_levels - 1, 0), target.in_level
    inside["until_empty"], inside["start"] = cycle.until_empty, cycle.start
    inside["counted_losses"] = WHEN_FULL * cycle.lossy + WHEN_IMPATIENT * cycle.abandoned
    inside["has_patience"], blocks = has_patience, blocking_links(model)
    inside["counts_waits"] = delay.waiting_at if delay and delay.waiting_at is not None else False
    inside["is_tracked"] = has_patience | inside["counts_waits"] | (delay is not None and delay.waiting_at is None)
    inside["is_clocked"] = (
        inside["is_tracked"] | blocks.any(axis=0) | blocks.any(axis=1) | ~_is_uniformized(model, servers)
    )
    return nodes


def _is_uniformized(model: Model, servers: Floats) -> Flags:
    """Mark the nodes whose exponential services are cheaper as points of the stream, void ones included."""
    networks = phases_of(model)
    flows = np.array([network.throughputs for network in networks]).mean(axis=0)
    points = np.minimum(servers, 2**31) * np.array([network.service_rates for network in networks]).mean(axis=0)
    is_exponential = np.array([isinstance(timing, float) for timing in networks[0].services])
    is_used = (LEAST_USE * points <= flows) | (points <= flows.sum())
    return is_exponential & is_used & (flows > 0) & (servers < 2**31)


def _transitions(model: Model, nodes: np.ndarray) -> Transitions:
    networks, size, switching = phases_of(model), model.size, switching_of(model)
    is_clocked, servers = nodes["is_clocked"][:-1] > 0, nodes["servers"][:-1]
    routing = np.array([np.column_stack([network.routing_matrix, network.exits]) for network in networks])
    origins, targets = np.nonzero(routing.any(axis=0))
    services = np.zeros(len(origins), MOVE)
    services["origin"], services["target"], clocked = origins, targets, is_clocked[origins]
    services["servers"] = np.where(clocked, 1, servers[origins])
    speeds = np.array([network.service_rates for network in networks])[:, origins] * services["servers"]
    service_rates = routing[:, origins, targets] * np.where(clocked, 1, speeds)

    flows = np.array([network.arrival_rates for network in networks])
    batches = [(node, *batch) for node in np.flatnonzero(flows.any(axis=0)).tolist() for batch in model.batches[node]]
    entries, amounts, chances = np.array(batches).reshape(-1, 3).T
    entries = entries.astype(np.int64)
    renews = np.array([not isinstance(networks[0].arrivals[node], float) for node in entries], dtype=bool)
    arrivals = np.zeros(len(entries), MOVE)
    arrivals["origin"], arrivals["target"], arrivals["servers"] = size, entries, 1
    arrivals["amount"] = amounts * (renews | (amounts > 1) | joins_shortest(model) | bool(model.total_capacity))
    arrival_rates = chances * np.where(renews, 1, flows[:, entries])

    # Each phase has as many switches as any, and at least one, if only of rate 0.
    following = np.argsort(-switching, axis=1, kind="stable")[:, : max(np.count_nonzero(switching, axis=1).max(), 1)]
    switches = np.zeros(following.shape, MOVE)
    switches["origin"], switches["target"], switches["amount"], switches["servers"] = size, following, SWITCH, 1

    kinds = [(services, service_rates, clocked), (arrivals, arrival_rates, renews)]
    parts = [(moves[~has_clock], rates[:, ~has_clock]) for moves, rates, has_clock in kinds]
    parts += [(moves[has_clock], rates[:, has_clock]) for moves, rates, has_clock in kinds]
    common = np.concatenate([moves for moves, _ in parts])
    sources = np.append(origins[clocked], size + entries[renews])
    poisson = following.shape[1] + len(common) - len(sources)
    return Transitions(
        np.hstack([switches, np.tile(common, (len(networks), 1))]),
        np.hstack([np.take_along_axis(switching, following, axis=1), *(rates for _, rates in parts)]),
        poisson,
        poisson + np.searchsorted(sources, np.arange(2 * size + 1)),
    )
