"""A Markov chain on bins of states, built with no path simulated (after Simon and Ando 1961; Takahashi 1975).

Each bin keeps a few states x with shares s(x). Every move of every kept state is listed, so one of probability 1e-20
is seen as surely as any other, and P(b, b') = sum of s(x) p(x, y) over x in b and y in b'. If the shares were those of
the true visits, the chain would give the true answer. They are brought toward that by turns: solve the chain for its
visits m, offer each y to its bin with the weight m(b) s(x) p(x, y), and thin each bin out again.
"""

import math
from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from rareq.arrays import Floats, Ints
from rareq.clock import Clock
from rareq.engine.bins import Bins, multipliers, numbering
from rareq.engine.markov._lumped import Lumper
from rareq.engine.markov.rules import RuleTables
from rareq.errors import TooLargeError
from rareq.methods.splitting.stiff.binning import Scheme, schemes
from rareq.model.customers import leaving_rates, most_in_all
from rareq.model.cycle import Cycle
from rareq.model.modulated import Model, phases_of
from rareq.model.rules import Coordinates
from rareq.reference.chain import chain_of
from rareq.reference.solve import log_values_and_times
from rareq.run.run import Run
from rareq.theory.stiffness import Stiffness

KEPT_STATES, FEWEST_KEPT, MOST_KEPT = 6_000, 3, 32
"""In all, and in one bin. A sweep then takes a few milliseconds, and three states can show each way out of a bin.
It takes one more for each further stage of a time, and for every other node."""
MOST_STARTS, MOST_ENTRIES = 1_000, 2e7
"""Each state in which a cycle can start is an anchor; and a sweep holds a few numbers for each kept state and rule."""
MOST_RULES = 400
"""For batches or blocking. Each is tried in every new state, so with more a guided copy is quicker."""
INITIAL, MIXING = 20_000, 24
"""States that are drawn at first, and Metropolis steps for each pair of nodes: enough to move a few large groups."""
STAYING = 0.3
"""A kept state is offered again with this part of its weight, which damps the chain's periodicity."""
SWEEPS, MOST_SOLVES, MOST_EXPANSIONS = 5, 12, 150_000
"""Sweeps are cheaper than solves, and the chain is the mean of those between two solves. The bounds are about 0.5 s."""
SETTLED = 0.1
"""It is done once its answer has twice changed by less than this. An importance function needs no more."""
LEAK = 1e-200
"""Every bin stops with at least this probability, so that a set of bins whose way out was missed has finite visits."""


@dataclass(frozen=True, eq=False)
class LumpedChain:
    """The chain, with the states that it kept. Logs are natural."""

    rules: RuleTables
    cycle: Cycle
    scheme: Scheme
    numbering: Ints
    starts: Ints
    start_chances: Floats
    states: Ints
    state_bins: Ints
    shares: Floats
    start_bins: Ints
    configurations: Ints  # Of each bin.
    places: Ints  # Of each bin, as `Bins.places` gives them.
    moves: csr_array  # P, with its diagonal.
    visits: Floats  # For each bin, one visit's mean reward, its probability of stopping, and of stopping unpaid.
    log_means: Floats  # h: the reward from each bin to the end of the cycle.
    log_visits: Floats  # m

    @classmethod
    def of(
        cls, model: Model, cycle: Cycle, stiffness: Stiffness, run: Run, *, lumps: bool = True, stages: bool = True
    ) -> Self:
        """Build the finest chain that fits, or raise `TooLargeError`. Unless it `lumps`, its bins are states."""
        coordinates = Coordinates(model)
        listed = coordinates.rules(coordinates.moves.capacity, run.check, most=MOST_RULES)
        rules = RuleTables.of(listed, coordinates.width, cycle, run.check)
        counts = [cycle.start, cycle.regeneration.counts] if cycle.regeneration else [cycle.start]
        if max(map(coordinates.fresh_count, counts)) > MOST_STARTS:
            raise TooLargeError("Its start can be in too many combinations of stages.")
        starts, log_chances = coordinates.fresh(cycle.start, cycle.phase)
        if cycle.regeneration:  # Its stages must come back too. They are the likeliest of those in which times begin.
            fresh, chances = coordinates.fresh(cycle.regeneration.counts, cycle.regeneration.phase)
            rules.thresholds[model.size + 1 : -1, 3] = fresh[chances.argmax(), model.size + 1 :]
            if cycle.is_regenerative:
                starts, log_chances = fresh[[chances.argmax()]], np.zeros(1)
        starts = np.column_stack([starts, starts[:, model.size]])
        starts[:, model.size] = cycle.start.sum()
        tried, fewest = set(), min(FEWEST_KEPT + coordinates.stage_count + model.size // 2, MOST_KEPT)
        for scheme in islice(schemes(model, cycle, coordinates, stiffness, stages=stages), None if lumps else 1):
            most = min(
                scheme.most, int(MOST_ENTRIES / fewest / (len(rules.parts) + len(rules.shifts) + len(starts[0])))
            )
            if (key := (most, scheme.bins.axes.tobytes(), *scheme.bins[1:])) in tried:
                continue
            tried.add(key)
            # Later sweeps keep other states, and find a few more bins.
            table = numbering(room := most + most // 2)
            lumper = Lumper(rules, cycle, scheme.bins, table, room)
            if (states := lumper.search(starts, fewest + model.size, most, run.check)) is not None:
                if len(states) > lumper.count + len(starts):
                    states = _typical(lumper, model, cycle, coordinates, states, run)
                sweeps = _Sweeps(lumper, scheme.bins, starts, np.exp(log_chances), states, fewest, run)
                return cls(rules, cycle, scheme, table, starts, sweeps.start_chances, *sweeps.settled())
        raise TooLargeError("Even its coarsest bins are too many.")

    @property
    def log_answer(self) -> float:
        return float(np.logaddexp.reduce(self.log_means[self.start_bins] + np.log(self.start_chances)))

    @property
    def is_exact(self) -> bool:
        """Whether each bin is one state."""
        return len(self.states) == len(self.log_means)

    def before(self, is_absorbing: np.ndarray, run: Run) -> Floats:
        """Return the logs of the reward and of the unpaid stops before a move into these bins, and of its chance."""
        moves = self.moves.tocoo()
        ends = is_absorbing[moves.col]
        absorbed = np.bincount(moves.row[ends], moves.data[ends], len(self.visits))
        stops, rewards = self.visits[:, 1] + absorbed, np.column_stack([self.visits[:, [0, 2]], absorbed])
        kept = csr_array((moves.data[~ends], (moves.row[~ends], moves.col[~ends])), shape=moves.shape)
        return solved(kept, stops, rewards, self.start_bins, self.start_chances, self.places, run.clock)[0]


def _typical(lumper: Lumper, model: Model, cycle: Cycle, coordinates: Coordinates, states: Ints, run: Run) -> Ints:
    """Return states of the same bins, drawn from each phase's product form given the bin.

    A search finds each bin by its shortest way, with the customers still at the first nodes. Sweeps would take
    thousands of steps to move them on.
    """
    bins, counts = lumper.numbers(states), np.arange(states[:, : model.size].max() + 1)
    servers, networks = np.minimum(model.servers, len(counts))[:, None], phases_of(model)
    offered = np.array([network.throughputs / np.maximum(network.service_rates, 1e-100) for network in networks])
    impatience = leaving_rates(model) / np.maximum([network.service_rates for network in networks], 1e-100)
    working = np.clip(counts, 1, servers) + np.maximum(counts - servers, 0) * impatience[:, :, None]
    ratios = np.clip(offered[:, :, None], 1e-30, working[:, :, -1:].clip(servers)) / working
    is_allowed = (counts <= cycle.capacity[:, None]) & (
        counts < cycle.target.ceilings[:, None] + 1e18 * (not cycle.stops_at_target)
    )
    log_laws = np.where(is_allowed, np.log(ratios).cumsum(axis=2), -1e9)
    copies = max(INITIAL // len(states), 1)
    mixed, bins = np.repeat(states, copies, axis=0), np.repeat(bins, copies)
    for part in np.array_split(mixed, len(mixed) // 1000 + 1):
        run.check()
        lumper.mix(part, log_laws, MIXING * (model.size + 1) ** 2, run.next_seed())
    mixed = coordinates.restaged(mixed)
    is_kept = mixed[:, : model.size].sum(axis=1) <= most_in_all(model)
    is_kept[is_kept] = lumper.numbers(mixed[is_kept]) == bins[is_kept]
    return np.vstack([mixed[is_kept], states[~np.isin(bins[::copies], bins[is_kept])]])


def solved(
    moves: csr_array,
    stops: Floats,
    rewards: Floats,
    starts: Ints,
    chances: Floats,
    places: Ints,
    clock: Clock,
    log_units: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return a chain's log expected rewards from each state, and its log visits from a start drawn by `chances`.

    Rows need not sum to 1: they are rates, and the visits are then times. `places` guide the order of elimination.
    """
    entries = moves.tocoo()
    origins, targets = (
        np.append(entries.row + 1, 0 * starts).astype(int),
        np.append(entries.col, starts).astype(int) + 1,
    )
    counts = np.minimum(places - places.min(axis=0), len(places))
    chain = chain_of(
        origins, targets, np.append(entries.data, chances), np.append(0, stops + LEAK), np.vstack([counts[0], counts])
    )
    units = np.append(0, np.zeros(len(stops)) if log_units is None else log_units)
    values, times = log_values_and_times(chain, np.vstack([0 * rewards[0], rewards]), units, clock)
    return values[1:], times[1:]


def log_sums(groups: Ints, logs: Floats, count: int) -> Floats:
    """Return the log of the sum of exp(logs) in each group."""
    tops = np.full(count, -1e300)
    np.maximum.at(tops, groups, logs)
    sums = np.bincount(groups, np.exp(logs - tops[groups]), count)
    return tops + np.log(sums, out=np.full(count, -math.inf), where=sums > 0)


class _Sweeps:
    def __init__(
        self, lumper: Lumper, binning: Bins, starts: Ints, start_chances: Floats, states: Ints, fewest: int, run: Run
    ) -> None:
        self.lumper, self.binning, self.starts, self.start_chances, self.run = (
            lumper,
            binning,
            starts,
            start_chances,
            run,
        )
        self.generator, self.multipliers = np.random.default_rng(run.next_seed()), multipliers(starts.shape[1])
        _, first, times = np.unique(states @ self.multipliers, return_index=True, return_counts=True)
        self.states = states[first]
        self.bins, self.start_bins = lumper.numbers(self.states), lumper.numbers(starts)
        visits = times / lumper.holding_times(self.states)  # They were drawn by the time spent in them.
        self.shares = visits / np.bincount(self.bins, visits)[self.bins]
        self.kept = min(max(KEPT_STATES // lumper.count, fewest), MOST_KEPT)
        self.log_visits = np.zeros(lumper.count)

    def settled(self) -> tuple[Ints, Ints, Floats, Ints, Ints, Ints, csr_array, Floats, Floats, Floats]:
        """Return the fields of a `LumpedChain`, from `states` on."""
        answers: list[float] = []
        first: list[tuple[Ints, Ints, Floats, Floats]] = []
        is_exact, expansions = len(self.states) == self.lumper.count, 0
        while True:
            records = [self._sweep(thins=bool(answers)) for _ in range(SWEEPS if answers else 1)]
            expansions += len(records) * len(self.states)
            # The first sweep stays in the mean, so that a rare way out of a bin is not lost with the states that had
            # it.
            first = first or records
            moves, visits = self._mean(first + records[1:])
            places = np.zeros((len(visits), self.states.shape[1]), dtype=np.int64)
            order = np.argsort(self.shares, kind="stable")
            places[self.bins[order]] = self.states[order]
            counts = self.binning.places(places)
            means, log_visits = solved(
                moves, visits[:, 1], visits[:, :1], self.start_bins, self.start_chances, counts, self.run.clock
            )
            self.log_visits = np.where(log_visits > -math.inf, log_visits, self.log_visits[: len(visits)] - 1)
            answers.append(float(np.logaddexp.reduce(means[self.start_bins, 0] + np.log(self.start_chances))))
            is_settled = len(answers) > 2 and max(answers[-3:]) <= min(answers[-3:]) + SETTLED
            if is_exact or is_settled or len(answers) == MOST_SOLVES or expansions > MOST_EXPANSIONS:
                configurations = np.unique(self.lumper.configurations(places), return_inverse=True)[1]
                kept = self.states, self.bins, self.shares, self.start_bins
                return *kept, configurations, counts, moves, visits, means[:, 0], self.log_visits

    def _mean(self, records: list[tuple[Ints, Ints, Floats, Floats]]) -> tuple[csr_array, Floats]:
        """Return the chain of some sweeps together, on the bins that have kept states."""
        count = int(self.bins.max()) + 1
        origins, targets, chances = (np.concatenate(parts) for parts in list(zip(*records, strict=True))[:3])
        visits = np.zeros((count, 4))
        for record in records:
            visits[: len(record[3])] += record[3]
        sweeps = np.maximum(visits[:, 3], 1)
        targets = np.where((targets < count) & (visits[np.minimum(targets, count - 1), 3] > 0), targets, origins)
        return csr_array((chances / sweeps[origins], (origins, targets)), shape=(count, count)), visits[:, :3] / sweeps[
            :, None
        ]

    def _sweep(self, thins: bool) -> tuple[Ints, Ints, Floats, Floats]:
        """List the moves of the kept states, and keep others in their place. Return the moves and visits by bin."""
        self.run.check()
        bins, shares = self.bins, self.shares
        visits, chances, origins, rules, targets, keys = self.lumper.successors(self.states)
        self.run.events += len(bins)
        chances = chances * shares[origins]
        by_bin = np.column_stack([np.bincount(bins, shares * column) for column in (*visits.T, 1)]).astype(float)
        record = bins[origins], targets, chances, by_bin
        if thins:
            own = np.arange(len(bins) + len(self.starts))
            logs = np.log(np.maximum(np.append(chances, STAYING * shares), 1e-300))
            logs += self.log_visits[np.append(bins[origins], bins)]
            states = np.vstack([self.states, self.starts])
            self._thin(
                states,
                np.append(origins, own),
                np.append(rules, -1 - 0 * own),
                np.concatenate([targets, bins, self.start_bins]),
                np.append(keys, states @ self.multipliers),
                np.append(logs, np.log(self.start_chances)),
            )
        return record

    def _thin(self, states: Ints, origins: Ints, rules: Ints, bins: Ints, keys: Ints, logs: Floats) -> None:
        """Keep each offered state with the probability min(1, c * weight), for a c that leaves `kept` in its bin.

        That keeps the heavy ones, and is the least noisy of unbiased ways (Fearnhead and Clifford 2003).
        """
        count = self.lumper.count
        totals = log_sums(bins, logs, count)
        self.log_visits = np.append(self.log_visits, totals[len(self.log_visits) :])
        # One sort puts equal states together, and each bin's in a row.
        _, first, same = np.unique((bins << 44) | (keys >> 20 & (2**44 - 1)), return_index=True, return_inverse=True)
        weights, bins = np.maximum(np.bincount(same, np.exp(logs - totals[bins])), 1e-300), bins[first]
        chances = 1.0 * (np.bincount(bins, minlength=count)[bins] <= self.kept)
        for _ in range(6):  # Each pass finds more heavy states. A few that it leaves only make a bin keep fewer.
            is_light = chances < 1
            room = self.kept - np.bincount(bins, ~is_light, count)
            scale = np.maximum(room, 0) / np.maximum(np.bincount(bins, weights * is_light, count), 1e-300)
            chances = np.where(is_light, np.minimum(weights * scale[bins], 1), 1)
        marks = np.floor(np.cumsum(chances) + self.generator.random())
        chosen = np.flatnonzero((np.diff(marks, prepend=0) > 0) & (chances > 0) | (chances == 1))
        self.states = self.lumper.moved(states[origins[first[chosen]]], rules[first[chosen]])
        self.bins, weights = bins[chosen], weights[chosen] / chances[chosen]
        self.shares = weights / np.bincount(self.bins, weights)[self.bins]
