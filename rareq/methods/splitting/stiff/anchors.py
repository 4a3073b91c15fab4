"""Semi-regenerative simulation (Calvin, Glynn and Nakayama 2006), which hands the slow time scale to a linear solve.

The *anchors* are the starts, and in each configuration of the slow coordinates the state with the most visits. An
excursion runs from an anchor a to the next anchor, or to the end of the cycle. With its mean reward R(a) and the law Q
of its end, the mean reward H to the end of the cycle solves, exactly,

    H(a) * (Q(a, stop) + sum_{e != a} Q(a, e)) = R(a) + sum_{e != a} Q(a, e) H(e).

Returns to a drop out, so a wait of 1e8 moves for a slow switch costs nothing. Only R and Q are simulated. By the delta
method the variance is sum_a (M(a) / n_a) ** 2 sum D ** 2, where a cycle makes M(a) excursions from a, n_a were
simulated, and each has the deviation D = reward + H(end) - H(a). As a ratio the estimate has a bias of order 1 / n_a.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from rareq.arrays import Floats, Ints
from rareq.clock import Clock
from rareq.engine.job import Job, Summary
from rareq.engine.markov._lumped import AnchorLoop
from rareq.engine.markov.tables import AnchorTables
from rareq.engine.tally import Tally
from rareq.errors import TooLargeError
from rareq.methods.splitting.stiff.lumping import LumpedChain, log_sums, solved
from rareq.run.run import Run

FIRST_PILOT, FEWEST, FEWEST_IF_NEGLIGIBLE = 500, 30, 4
"""Excursions in the first pilot run, and the fewest for an anchor in it. Thirty know a row of Q to about a third."""
LOG_NEGLIGIBLE = math.log(1e-5)
"""An anchor whose excursions bring less than this share of the answer could be 1,000 times off without showing."""
VAGUE, MOST_PILOTS = 0.15, 3
"""The variance is measured with a pilot's H, so a pilot with a larger relative error is repeated, four times as
long."""
PILOT_SECONDS, LOG_OVERSTATED = 2.0, math.log(100)
"""The bins are too coarse if a pilot takes more nominal seconds than this, or finds so many times less than the lumped
chain. The run would then take hours."""
UNSEEN = 3
"""The error allows for one more excursion from each anchor, with this many times the typical deviation."""
BONUS = 0.1
"""About this share of the excursions goes to each neighbouring configuration, however rare the move to it is and
whatever the lumped chain thinks of it. That is balanced failure biasing (Shahabuddin 1994)."""
BATCH_MOVES, MOST_BATCH = 400, 1_000
"""Short excursions are run in batches of about so many moves, whose paths share their first moves exactly. On stiff
models that halved the time, and it keeps the least run, of 1,000 cycles, to some 50 ms."""
DEFENSIVE = 0.1
"""This share of the excursions is spread over all the anchors, so that none that the pilot underrates is starved."""


def excursion_job(chain: LumpedChain, run: Run) -> Job:
    """Return the job whose cycles are excursions, and whose value is the mean reward of the lumped chain's cycle.

    It raises `TooLargeError` if the chain turns out to be too poor a guess.
    """
    if not math.isfinite(chain.log_answer):
        raise TooLargeError("Its bins are too coarse to show a way to the target.")
    anchors = _Anchors.of(chain)
    tables, log_shares = _tables(chain, anchors, run)
    least = np.where(log_shares > LOG_NEGLIGIBLE, FEWEST, FEWEST_IF_NEGLIGIBLE)
    prior = np.exp(log_shares - np.logaddexp.reduce(log_shares))
    solver = _Solver(tables.anchors[:, 0] * math.log(2), tables.anchors[:, 1], anchors, chain.start_chances)
    nanoseconds = 50 + 10 * (chain.rules.ordinary + len(chain.rules.shifts)) + 5 * chain.states.shape[1]
    job = Job(AnchorLoop, tables, 1e-9 * nanoseconds, summary=solver.summary)
    counts = np.maximum(FIRST_PILOT * prior, least)
    most_moves = math.inf if chain.is_exact else PILOT_SECONDS / job.move_seconds
    for _ in range(MOST_PILOTS):
        tally = run.pilot(replace(job, tables=tables._replace(allocation=counts)), int(counts.sum()), most_moves)
        if not tally or tally.truncated_cycles:
            raise TooLargeError("Its excursions are too long.")
        solution, batch = solver.solution(tally), min(max(BATCH_MOVES * tally.cycles / tally.moves, 1), MOST_BATCH)
        if not chain.is_exact and solution.log_value < chain.log_answer - LOG_OVERSTATED:
            raise TooLargeError("Its bins are too coarse.")
        estimates = np.clip(solution.log_means, solver.log_units - 300, solver.log_units + 300) - solver.log_units
        tables = tables._replace(
            anchors=np.column_stack([tables.anchors[:, :3], np.exp(estimates), tables.anchors[:, 4:]])
        )
        # Neyman's allocation is n_a ~ M(a) sd(D) / sqrt(cost). It is given half, as it rests on a measured variance.
        neyman = np.exp(solution.log_neyman - np.logaddexp.reduce(solution.log_neyman))
        shares = (1 - DEFENSIVE) * (prior + neyman) / 2 + DEFENSIVE * least / least.sum()
        if solution.summary.error < VAGUE * solution.summary.mean:
            break
        counts = np.maximum(4 * counts.sum() * shares, least)
    return replace(
        job, tables=tables._replace(allocation=shares, batch=batch), summary=replace(solver, batch=batch).summary
    )


class _Anchors(NamedTuple):
    """In the order of their bins."""

    states: Ints
    bins: Ints
    log_visits: Floats
    is_main: np.ndarray  # It is its configuration's most visited state, and not merely a start.
    of_starts: Ints
    places: Ints

    @classmethod
    def of(cls, chain: LumpedChain) -> "_Anchors":
        logs = chain.log_visits[chain.state_bins] + np.log(chain.shares)
        order = np.argsort(-logs, kind="stable")
        mains = order[np.unique(chain.configurations[chain.state_bins[order]], return_index=True)[1]]
        bins = np.append(chain.state_bins[mains], chain.start_bins)
        rows = np.column_stack([bins, np.vstack([chain.states[mains], chain.starts])])
        rows, first, same = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        logs = np.append(logs[mains], np.log(chain.start_chances))[first]
        states = np.ascontiguousarray(rows[:, 1:])
        return cls(
            states, rows[:, 0], logs, first < len(mains), same.ravel()[len(mains) :], states[:, : chain.rules.size]
        )


def _tables(chain: LumpedChain, anchors: _Anchors, run: Run) -> tuple[AnchorTables, Floats]:
    """Return the tables, and the log of each anchor's guessed share M(a) floor(a) / H(start) of the error."""
    count, configurations = len(chain.log_means), chain.configurations
    # A bin from which the chain sees no way to a reward may yet have one.
    is_known = chain.log_means > -math.inf
    log_means = np.where(is_known, chain.log_means, chain.log_means.min(where=is_known, initial=0))
    exponents = np.floor(log_means / math.log(2))
    has_anchor = np.bincount(anchors.bins, minlength=count) > 0
    log_before = chain.before(has_anchor, run)
    means, rewards = (
        np.exp(logs - exponents * math.log(2)) for logs in (log_means, np.minimum(log_before[:, 0], log_means))
    )
    bins = np.column_stack([exponents, rewards, means - rewards, np.exp(log_before[:, 1:]), configurations])

    # An anchor's floor is the mean size of D, were every way out of its configuration taken from the anchor itself.
    mains, kinds = np.flatnonzero(anchors.is_main), int(configurations.max()) + 1
    main_of = np.zeros(kinds, dtype=np.int64)
    main_of[configurations[anchors.bins[mains]]] = mains
    log_own = log_means[anchors.bins[main_of]]
    moves = chain.moves.tocoo()
    leaves = (configurations[moves.row] != configurations[moves.col]) & (moves.data > 0)
    origins, targets = configurations[moves.row[leaves]], moves.col[leaves]
    log_flows = chain.log_visits[moves.row[leaves]] + np.log(moves.data[leaves])
    high, low = np.maximum(log_means[targets], log_own[origins]), np.minimum(log_means[targets], log_own[origins])
    with np.errstate(divide="ignore"):
        log_gaps = high + np.log(-np.expm1(low - high))
        log_rewards, log_stops, log_unpaid = (chain.log_visits[:, None] + np.log(chain.visits)).T
    groups = np.concatenate([origins, configurations, configurations])
    log_sizes = np.concatenate([log_flows + log_gaps, log_rewards, log_unpaid + log_own[configurations]])
    log_ends = log_sums(groups[: len(origins) + count], np.append(log_flows, log_stops), kinds)
    log_excursions = np.maximum(anchors.log_visits[main_of], log_ends)
    log_floors = log_means[anchors.bins]
    log_floors[main_of] = np.clip(log_sums(groups, log_sizes, kinds) - log_excursions, log_own - 200, log_own + 200)
    log_counts = anchors.log_visits.copy()
    log_counts[main_of] = log_excursions

    pairs, same = np.unique(main_of[origins] * kinds + configurations[targets], return_inverse=True)
    log_chances = log_sums(same, log_flows - log_excursions[origins], len(pairs))
    own = exponents[anchors.bins]
    rows = [own, means[anchors.bins], np.exp(log_floors - own * math.log(2)), means[anchors.bins]]
    tables = AnchorTables(
        rules=chain.rules,
        cycle=chain.cycle,
        binning=chain.scheme.bins,
        numbering=chain.numbering,
        bins=bins,
        anchors=np.column_stack([*rows, configurations[anchors.bins]]),
        anchor_states=anchors.states,
        first_anchor=np.searchsorted(anchors.bins, np.arange(count + 1)),
        first_detour=np.searchsorted(pairs // kinds, np.arange(len(own) + 1)),
        detours=pairs % kinds,
        bonuses=BONUS * np.exp(np.minimum(-log_chances, 200)),
        allocation=np.ones(len(own)),
    )
    return tables, log_counts + log_floors - chain.log_answer


class _Solution(NamedTuple):
    summary: Summary
    log_means: Floats
    log_neyman: Floats

    @property
    def log_value(self) -> float:
        return self.summary.log_unit if self.summary.mean else -math.inf


@dataclass(frozen=True, eq=False)
class _Solver:
    """Solves the anchors' chain from a tally's table, whose row a is in units that depend on exp(log_units[a])."""

    log_units: Floats
    guesses: Floats  # The lumped chain's H, in those units.
    anchors: _Anchors
    start_chances: Floats
    batch: float = 1.0

    def summary(self, tally: Tally) -> Summary:
        return self.solution(tally).summary

    def solution(self, tally: Tally) -> _Solution:
        count, starts = len(self.guesses), self.anchors.of_starts
        moves = csr_array(tally.table[:, :count])
        stops, rewards, excursions, steps, squares, fourths = tally.table[:, count:].toarray().T
        # An anchor that no excursion has left gets the lumped chain's value, and the error allows for all of that.
        is_blank = moves.sum(axis=1) + stops == 0
        stops, rewards = stops + is_blank, np.where(is_blank, self.guesses, rewards)
        means, log_times = solved(
            moves, stops, rewards[:, None], starts, self.start_chances, self.anchors.places, Clock(), self.log_units
        )
        log_value = float(np.logaddexp.reduce(means[starts, 0] + np.log(self.start_chances)))
        log_weights = np.maximum(log_times, -1e9) + self.log_units  # Of M(a) floor(a) / n_a.
        log_variances = 2 * log_weights + np.log(squares + (UNSEEN / self.batch) ** 2)
        log_variance = float(np.logaddexp.reduce(log_variances))
        variance_of_variance = float(
            np.exp(np.minimum(4 * log_weights - 2 * log_variance, 0)) @ np.minimum(fourths, 1e300)
        )
        log_neyman = log_variances / 2 + np.log(excursions + 1) - np.log(steps + excursions + 1) / 2
        if not math.isfinite(log_value + log_variance):
            return _Solution(Summary(0.0, math.inf, 0.0, 0.0), means[:, 0], np.zeros(count))
        error = math.exp(min(log_variance / 2 - log_value, 700))
        return _Solution(Summary(1.0, error, log_value, variance_of_variance), means[:, 0], log_neyman)
