"""A guess at the overflow probability from each state: a sum of product-form pieces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.model.moves import OUTSIDE, Moves


class Piece(NamedTuple):
    """exp(log_weight), times the phase's factor, times the gain of each customer."""

    log_weight: float
    gains: Floats  # (nodes, rows): the gain from n customers to n + 1. The last row serves for all greater n.
    phase_factors: Floats
    crowding: Floats = np.ones(1)  # Likewise for the whole population, in a model without routing.


def log_product(gains: Floats, counts: Ints | Floats) -> Floats:
    """Return the logarithm of the product of the first `counts` gains. The first axis of `gains` is the count."""
    logs = np.log(gains)
    sums = np.cumsum(logs, axis=0) - logs
    rows = np.minimum(counts, len(gains) - 1).astype(np.int64)
    return sums[rows] + np.multiply.outer(counts - rows, logs[-1])


def log_sum(logs: Floats) -> Floats:
    """Return the logarithm of the sum of exponentials along the last axis."""
    top = logs.max(axis=-1)
    return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class Guide:
    """Pieces side by side. The last axis of every array runs over them."""

    log_weights: Floats
    gains: tuple[Floats, ...]  # For each node, and then for the whole population.
    phase_factors: Floats

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> Self:
        rows = max(len(piece.crowding) for piece in pieces)
        crowding = np.column_stack([np.pad(p.crowding, (0, rows - len(p.crowding)), mode="edge") for p in pieces])
        tables = [*np.stack([piece.gains for piece in pieces], axis=-1), crowding]
        return cls(
            np.array([piece.log_weight for piece in pieces]),
            tuple(table[: np.flatnonzero((table != table[-1]).any(axis=1)).max(initial=-1) + 2] for table in tables),
            np.column_stack([piece.phase_factors for piece in pieces]),
        )

    @classmethod
    def flat(cls, moves: Moves) -> Self:
        """Return the guide that is 1 everywhere."""
        return cls.of([Piece(0.0, np.ones((len(moves.servers), 1)), np.ones(len(moves.base)))])

    def log_pieces(self, states: Ints, phases: Ints) -> Floats:
        """Return the logarithm of each piece (n, pieces) in the given states (n, nodes) and phases (n,)."""
        logs = self.log_weights + np.log(self.phase_factors)[phases]
        for gains, counts in zip(self.gains, [*states.T, states.sum(axis=1)], strict=True):
            logs += log_product(gains, counts)
        return logs

    def log_value(self, state: Ints, phase: int) -> float:
        return float(log_sum(self.log_pieces(state[None], np.array([phase])))[0])

    def tilt(self, moves: Moves, states: Ints, phases: Ints) -> Floats:
        """Return the model's rates, each times g(after) / g(before). With `moves` given, this is a `Tilt`."""
        logs = self.log_pieces(states, phases)
        shares, rates = np.exp(logs - log_sum(logs)[:, None]), moves.rates(states, phases)
        counts = [*states.T, states.sum(axis=1)]

        def gain(site: int, change: int) -> Floats:
            gains = self.gains[site]
            if (change > 0) == (site == OUTSIDE):  # A customer who goes outside leaves the population.
                return 1 / gains[np.clip(counts[site] - 1, 0, len(gains) - 1)]
            admits = counts[site] < (math.inf if site == OUTSIDE else moves.room[site])
            return np.where(admits[:, None], gains[np.minimum(counts[site], len(gains) - 1)], 1)

        for move, (source, destination, shift) in enumerate(
            zip(moves.source, moves.destination, moves.shift, strict=True)
        ):
            if shift:
                ratios = self.phase_factors[(phases + shift) % len(moves.base)] / self.phase_factors[phases]
            else:
                ratios = gain(source, -1) * gain(destination, 1)
            rates[:, move] *= (shares * ratios).sum(axis=1)
        return rates
