"""The importance function g(x), an approximation to P_x(overflow), as a sum of product-form terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rareq.arrays import Flags, Floats, Ints
from rareq.model.moves import OUTSIDE, Moves

BATCH = 200_000
"""States times moves times terms that `tilt` handles at once. A rule of thumb: arrays of 1.6 MB are large enough to
hide the cost of a NumPy call, and small enough to stay in cache.
"""


class Term(NamedTuple):
    """exp(log_weight) * phase_factors[phase] * prod_i prod_{n < x[i]} factors[i, n] * prod_{n < sum(x)} crowding[n]."""

    log_weight: float
    factors: Floats  # (nodes, rows): the factor z from n customers to n + 1. The last row serves for all greater n.
    phase_factors: Floats
    crowding: Floats = np.ones(1)  # Likewise for the whole population, where nobody who is inside can be lost.


def log_product(factors: Floats, counts: Ints | Floats) -> Floats:
    """Return sum_{n < counts} log factors[n], where the last row of `factors` serves for all greater n."""
    logs = np.log(factors)
    sums = np.cumsum(logs, axis=0) - logs
    rows = np.minimum(counts, len(factors) - 1).astype(np.int64)
    return sums[rows] + np.multiply.outer(counts - rows, logs[-1])


def _side_by_side(tables: list[Floats]) -> Floats:
    rows = np.arange(max(table.shape[-1] for table in tables))
    return np.stack([table.take(rows, axis=-1, mode="clip") for table in tables], axis=-1)


def log_sum(logs: Floats) -> Floats:
    """Return the logarithm of the sum of exponentials along the last axis."""
    top = logs.max(axis=-1)
    return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class ImportanceFunction:
    """g, a sum of `Term`s. The last axis of every array runs over them."""

    log_weights: Floats
    factors: tuple[Floats, ...]  # For each node, and then for the whole population.
    phase_factors: Floats

    @classmethod
    def of(cls, terms: Sequence[Term]) -> Self:
        tables = [
            *_side_by_side([term.factors for term in terms]),
            _side_by_side([term.crowding for term in terms]),
        ]
        return cls(
            np.array([term.log_weight for term in terms]),
            tuple(table[: np.flatnonzero((table != table[-1]).any(axis=1)).max(initial=-1) + 2] for table in tables),
            np.column_stack([term.phase_factors for term in terms]),
        )

    @classmethod
    def flat(cls, moves: Moves) -> Self:
        """Return g = 1."""
        return cls.of([Term(0.0, np.ones((len(moves.servers), 1)), np.ones(len(moves.base)))])

    @property
    def is_constant(self) -> Flags:
        """Which terms are."""
        return (np.vstack([*self.factors, self.phase_factors]) == 1).all(axis=0)

    @property
    def steepness(self) -> Floats:
        """The largest size of each term's log factors."""
        return np.asarray(np.abs(np.log(np.vstack([*self.factors, self.phase_factors]))).max(axis=0))

    def in_lanes(self) -> Self:
        """Return g with one constant term, which comes first, and with terms of 0 that make their number even."""
        is_constant, after = self.is_constant, 1 - (~self.is_constant).sum() % 2
        *factors, phase_factors = (
            np.column_stack([np.ones(len(table)), table[:, ~is_constant], np.ones((len(table), after))])
            for table in (*self.factors, self.phase_factors)
        )
        log_constant = np.logaddexp.reduce(self.log_weights[is_constant], initial=-np.inf)
        log_weights = np.array([log_constant, *self.log_weights[~is_constant], *[-np.inf] * after])
        return type(self)(log_weights, tuple(factors), phase_factors)

    def with_floor(self, log_floor: float) -> Self:
        """Return g with a constant term of at least exp(log_floor)."""
        tables, is_constant = (*self.factors, self.phase_factors), self.is_constant
        if is_constant.any():
            return replace(
                self, log_weights=np.where(is_constant, np.maximum(self.log_weights, log_floor), self.log_weights)
            )
        *factors, phase_factors = (np.column_stack([table, np.ones(len(table))]) for table in tables)
        return type(self)(np.append(self.log_weights, log_floor), tuple(factors), phase_factors)

    def plus(self, other: Self, log_part: float) -> Self:
        """Return g plus a part of the terms of another function that are not constant."""
        kept = ~other.is_constant
        factors = (
            np.hstack([table.take(range(max(map(len, pair))), axis=0, mode="clip") for table in pair])
            for pair in zip(self.factors, [table[:, kept] for table in other.factors], strict=True)
        )
        log_weights = np.append(self.log_weights, other.log_weights[kept] + log_part)
        return type(self)(log_weights, tuple(factors), np.hstack([self.phase_factors, other.phase_factors[:, kept]]))

    def log_terms(self, states: Ints, phases: Ints) -> Floats:
        """Return the logarithm of each term (n, terms) in the given states (n, nodes) and phases (n,)."""
        logs = self.log_weights + np.log(self.phase_factors)[phases]
        for factors, counts in zip(self.factors, [*states.T, states.sum(axis=1)], strict=True):
            logs += log_product(factors, counts)
        return logs

    def flows(self, moves: Moves, states: Ints, phases: Ints) -> tuple[Floats, Floats]:
        """Return each term's share of g (n, terms), and its part of each move's g(after) / g(before)."""
        logs = self.log_terms(states, phases)
        shares = np.exp(logs - log_sum(logs)[:, None])
        counts = np.column_stack([states, states.sum(axis=1)])
        factors, lengths = np.concatenate(self.factors), np.array([len(table) for table in self.factors])
        firsts = lengths.cumsum() - lengths
        up, down = (
            factors[firsts + np.minimum(counts, lengths - 1)],
            1 / factors[firsts + np.clip(counts - 1, 0, lengths - 1)],
        )
        up[:, :-1][states >= moves.capacity] = 1
        up[:, OUTSIDE], down[:, OUTSIDE] = down[:, OUTSIDE].copy(), up[:, OUTSIDE].copy()
        ratios, switches = down[:, moves.source] * up[:, moves.destination], moves.shift > 0
        switched = (phases[:, None] + moves.shift[switches]) % len(moves.base)
        ratios[:, switches] = self.phase_factors[switched] / self.phase_factors[phases, None]
        return shares, ratios * shares[:, None]

    def tilt(self, moves: Moves, states: Ints, phases: Ints) -> Floats:
        """Return the model's rates, each times g(after) / g(before). With `moves` given, this is a `Tilt`."""
        rates = moves.rates(states, phases)
        step = BATCH // (len(moves) * len(self.log_weights)) + 1
        for first in range(0, len(rates), step):
            rows = slice(first, first + step)
            rates[rows] *= self.flows(moves, states[rows], phases[rows])[1].sum(axis=2)
        return rates
