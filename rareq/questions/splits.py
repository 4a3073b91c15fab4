"""A local search over the splits of some places between a network's nodes."""

import itertools
import math
from typing import TypeAlias

import numpy as np

from rareq.methods.ghost import Ghost
from rareq.model.modulated import Model, checked_model, with_capacities
from rareq.model.structure import check_working, long_run_phase
from rareq.questions.loss import Loss
from rareq.questions.search import REFINEMENT, SURE, SizeComparison
from rareq.run.run import Run
from rareq.theory.buffers import SeparateQueues
from rareq.theory.product_form import NEGLIGIBLE
from rareq.theory.traffic import Traffic

Capacities: TypeAlias = tuple[int, ...]

NEIGHBOURS = 24
"""A split is held against this many of the likeliest ways to move places from one node to another. That is
all of them on up to five nodes."""


class AllocationSearch:
    """An approximation ranks the splits worth trying, and estimates of their losses decide."""

    def __init__(self, network: Model, run: Run) -> None:
        check_working(checked_model(network), 0, needs_arrivals=True)
        self.traffic = Traffic.of(with_capacities(network, (None,) * network.size), long_run_phase(network, 0))
        self.approximation = SeparateQueues(network, self.traffic)
        self.comparison = SizeComparison[Capacities](lambda split: Loss(with_capacities(network, split)), run)
        self.latest: Capacities | None = None  # Where `improved` had got to, should the time run out.
        self._finest = run.options.relative_error / REFINEMENT

    def trimmed(self, split: Capacities) -> Capacities:
        """Return the best of the likeliest ways to do with one place less."""
        givers = [node for node in range(len(split)) if split[node] > 1]
        givers.sort(key=lambda node: self.approximation.log_gain(node, split[node] - 1))
        first, *others = (
            tuple(places - (node == giver) for node, places in enumerate(split)) for giver in givers[:NEIGHBOURS]
        )
        return min([first, *(other for other in others if self._may_beat(other, first))], key=self.comparison.log10)

    def neighbours(self, split: Capacities, step: int) -> list[Capacities]:
        """Return the likeliest ways to move `step` places from one node to another."""
        nodes = range(len(split))
        costs = {node: self.approximation.log_gain(node, split[node] - 1) for node in nodes if split[node] > step}
        gains = {node: self.approximation.log_gain(node, split[node]) for node in nodes if self.traffic.inflows[node]}
        givers, takers = sorted(costs, key=costs.__getitem__), sorted(gains, key=gains.__getitem__, reverse=True)
        pairs = [pair for pair in itertools.product(givers[:NEIGHBOURS], takers[:NEIGHBOURS]) if pair[0] != pair[1]]
        pairs.sort(key=lambda pair: max(costs[pair[0]], -1e300) - max(gains[pair[1]], -1e300))
        return [
            tuple(places + step * ((node == taker) - (node == giver)) for node, places in enumerate(split))
            for giver, taker in pairs[:NEIGHBOURS]
        ]

    def improved(self, split: Capacities) -> Capacities:
        """Move places for as long as that surely loses fewer customers, in longer steps while it goes on helping."""
        step = 1
        while step:
            self.latest = split
            # The likeliest is always tried, so that a tie is reported.
            rivals = [
                other for k, other in enumerate(self.neighbours(split, step)) if not k or self._may_beat(other, split)
            ]
            ranked = sorted(rivals, key=self.comparison.log10)
            better = next((other for other in ranked if self.comparison.beats(other, split, self._finest)), None)
            split, step = (better, 2 * step) if better else (split, step // 2)
        return split

    def _may_beat(self, other: Capacities, split: Capacities) -> bool:
        """Tell whether another split could lose so much less that estimates would show it.

        In a stable Jackson network the approximation is the ghost's bound T, a sum of terms T_j that passes the loss
        by D. If each term's part of D grows as the term does, the other split loses T' - max(T'_j / T_j) D or more.
        """
        estimate = self.comparison.estimate(split)
        if estimate.method != Ghost.name or not estimate.converged or self.traffic.loads.max() >= 1:
            return True
        fed, log_loss = np.flatnonzero(self.traffic.inflows).tolist(), estimate.log10 * math.log(10)
        before, after = (
            np.array([self.approximation.log_loss(node, places[node]) - log_loss for node in fed])
            for places in (split, other)
        )
        if (log_growth := (after - before).max()) > NEGLIGIBLE:  # The present terms say nothing of such a one.
            return True
        bound, other_bound = np.exp(before).sum(), np.exp(after).sum()  # In units of the split's loss.
        surplus = max(bound - 1, 0) + SURE * estimate.relative_error
        return bool(bound - other_bound + math.expm1(log_growth) * surplus > self._finest)
