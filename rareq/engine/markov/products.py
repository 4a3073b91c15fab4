"""Each rule's rate, plain and tilted, as a product of tabulated pieces.

A *lane* is one term of an importance function, and holds rate * term(after) / term(before). Lane 0 is the constant
term, and so holds the model's own rates. A *piece* is what one coordinate contributes to that in every lane: a
condition on its count, times the term's factors for the customers who join or leave it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from rareq.arrays import Flags, Floats, Ints
from rareq.engine.aliases import alias_tables
from rareq.engine.markov.rules import Condition, RuleTables
from rareq.model.commands import ENDLESS

FEW_RULES = 32
"""Up to this many, adding up all the rates at each move is as quick as keeping their sum by bundles."""
MOST_ROWS, MOST_ENTRIES = 1_024, 2_000_000
"""Bounds on the counts at which conditions are tabulated, and on the numbers in a table: 16 MB."""


class Pieces(NamedTuple):
    """The pieces that a model's rules need. Piece k of coordinate c has the number c * depth + k.

    Those of the last coordinate are 1. Each node's share of a shortest-queue stream is numbered after them.
    """

    conditions: Ints  # (coordinates, depth, 5)
    changes: Ints  # (coordinates, depth)
    # (rules, order, 3): a piece, and the coordinate and change of one of the rule's effects. The loop takes the rules
    # in pairs, so an odd number of them is followed by one that never fires.
    steps: Ints

    @classmethod
    def of(cls, rules: RuleTables, check: Callable[[], None]) -> Self:
        width, per_coordinate = rules.conditions.shape[:2]
        known = [Condition(*row) for row in rules.conditions.reshape(-1, 5).tolist()]
        distinct: list[dict[tuple[Condition, int], int]] = [{} for _ in range(width)]
        listed = []
        for parts in rules.parts.tolist():
            check()
            reads = {k // per_coordinate: known[k] for k, _, _ in parts if k < len(known) - per_coordinate}
            changes = {coordinate: change for _, coordinate, change in parts if change}
            own = []
            for c in sorted({*reads, *changes}):
                piece = reads.get(c, Condition()), changes.get(c, 0) * (c <= rules.size)
                own.append((c, distinct[c].setdefault(piece, len(distinct[c])), c, changes.get(c, 0)))
            listed.append(own + [(width, k - len(known), width - 1, 0) for k, _, _ in parts if k >= len(known)])
        listed += [[]] * (len(listed) % 2)
        depth, order = max(2, *map(len, distinct)), max(2, *map(len, listed))
        table = np.array([[*steps, *[(width - 1, 0, width - 1, 0)] * (order - len(steps))] for steps in listed])
        table[..., 1] += depth * table[..., 0]
        padded = [[*pieces, *[(Condition(), 0)] * (depth - len(pieces))] for pieces in distinct]
        conditions, moved = (np.array([[piece[k] for piece in pieces] for pieces in padded]) for k in (0, 1))
        return cls(conditions, moved, np.ascontiguousarray(table[..., 1:]))


class Bundles(NamedTuple):
    """The rules that have the same varying pieces, and so keep their proportions. A move changes only a few bundles."""

    pieces: Ints  # (bundles, order)
    rates: Floats  # (phases, bundles, lanes): what the pieces multiply.
    first_dependent: Ints  # The bundles that read coordinate c are `dependents` from first_dependent[c] on.
    dependents: Ints
    first_member: Ints  # Bundle b's part of the alias tables `members`, which give a rule, begins at first_member[b].
    members: np.ndarray  # (phases, lanes, slots)
    # Alias tables that propose a bundle in proportion to a bound on its rate, and the sums of those bounds.
    proposals: np.ndarray  # (phases, lanes, slots)
    scales: Floats  # (phases, lanes, slots, 2): each outcome's bound, over its part of the slot.
    limits: Floats  # (phases, lanes)
    floors: Floats  # (phases, lanes): the least that the total rates can be.


class Products(NamedTuple):
    """The pieces at every count, and the rates that they multiply.

    A coordinate's last row serves for all greater counts up to `exact_until`. The row after it lacks the conditions.
    """

    pieces: Pieces
    rates: Floats  # (phases, rules, lanes)
    rows: Floats  # (rows, depth, lanes)
    first_rows: Ints
    exact_until: Ints
    bundles: Bundles | None

    @classmethod
    def of(cls, rules: RuleTables, pieces: Pieces, factors: Sequence[Floats], phase_factors: Floats, top: int) -> Self:
        """Tabulate lanes with these factors (counts, lanes) for each node and the population, for counts to `top`."""
        phases, lanes = phase_factors.shape
        rates = np.zeros((phases, len(pieces.steps), lanes))
        rates[:, : len(rules.parts)] = rules.base[:, :, None]
        if len(rules.shifts):
            after = (phase_factors[(np.arange(phases) + shift) % phases] for shift in rules.shifts)
            flows = sum(own[:, None] * u for own, u in zip(rules.switching.T, after, strict=True))
            rates[:, rules.ordinary - 1] = flows / phase_factors

        low, high, offset, least, most = pieces.conditions.transpose(2, 0, 1)
        settled = np.maximum.reduce([low, high * (high < ENDLESS), (offset + most) * (least < most)])
        top = min(top, MOST_ROWS, MOST_ENTRIES // (settled.size * lanes))
        factors = [*factors, *[np.ones((1, lanes))] * (len(settled) - len(factors))]
        lasts = np.array([len(table) - 1 for table in factors]) - pieces.changes.min(axis=1).clip(max=0)
        lasts = np.maximum(lasts, settled.max(axis=1).clip(max=top))
        first_rows = np.append(0, np.cumsum(lasts + 2))
        rows = _rows(pieces, factors, first_rows)
        exact_until = np.where(settled.max(axis=1) > lasts, lasts, ENDLESS)
        products = cls(pieces, rates, rows, first_rows, exact_until, None)
        if rules.ordinary <= FEW_RULES or rules.joins_shortest or 4 * rates.size > MOST_ENTRIES:
            return products
        return products._replace(bundles=_bundles(products, settled > lasts[:, None]))


def _rows(pieces: Pieces, factors: list[Floats], first_rows: Ints) -> Floats:
    coordinates = np.repeat(np.arange(len(factors)), np.diff(first_rows))
    counts = (np.arange(len(coordinates)) - first_rows[coordinates])[:, None]
    low, high, offset, least, most = pieces.conditions[coordinates].transpose(2, 0, 1)
    values = np.clip(counts - offset, least, most) * (low <= counts) * (counts < high)
    values[first_rows[1:] - 1] = 1
    table, lengths = np.concatenate(factors), np.array([len(table) for table in factors])
    first, last = (lengths.cumsum() - lengths)[coordinates, None], lengths[coordinates, None] - 1
    rows, changes = values[:, :, None] * np.ones(table.shape[1]), pieces.changes[coordinates]
    for k in range(np.abs(changes).max()):
        rows[changes > k] *= table[(first + np.minimum(counts + k, last)).repeat((changes > k).sum(axis=1))]
        rows[changes < -k] /= table[(first + np.clip(counts - k - 1, 0, last)).repeat((changes < -k).sum(axis=1))]
    return rows


def _bundles(products: Products, is_open_ended: Flags) -> Bundles:
    (width, depth), (phases, _, lanes) = is_open_ended.shape, products.rates.shape
    spans = np.column_stack([products.first_rows[:-1], products.first_rows[1:] - 1]).ravel()
    least, most = (how.reduceat(products.rows, spans)[::2].reshape(-1, lanes) for how in (np.minimum, np.maximum))
    read = products.pieces.steps[:, :, 0]
    varies = ((least < most).any(axis=1) | is_open_ended.ravel())[read]
    rates = products.rates * np.where(varies[:, :, None], 1, most[read]).prod(axis=1)
    pieces, bundle_of = np.unique(np.sort(np.where(varies, read, (width - 1) * depth)), axis=0, return_inverse=True)
    order = np.argsort(bundle_of.ravel(), kind="stable")
    members, first_member, sums = _aliases(rates[:, order], order, np.bincount(bundle_of.ravel()))
    bounds = sums * most[pieces].prod(axis=1)
    proposals, _, limits = _aliases(bounds, np.arange(len(pieces)), np.array([len(pieces)]))
    below = proposals["threshold"].clip(0, 1)
    scales = [
        np.take_along_axis(bounds.transpose(0, 2, 1), proposals[side], axis=2) / np.where(part > 0, part, 1)
        for side, part in (("low", below), ("high", 1 - below))
    ]

    # The last coordinate's piece stands for none. The last bundle, which has no pieces if any lacks them, goes to the
    # coordinates that none reads. Then every bundle is some coordinate's, and every coordinate has one.
    readers, places = np.nonzero(pieces // depth < width - 1)
    coordinates = pieces[readers, places] // depth
    unread = np.setdiff1d(np.arange(width), coordinates)
    readers, coordinates = np.append(readers, np.full(len(unread), len(pieces) - 1)), np.append(coordinates, unread)
    by_coordinate = np.argsort(coordinates, kind="stable")
    first_dependent = np.searchsorted(coordinates[by_coordinate], np.arange(width + 1))
    return Bundles(
        pieces,
        np.ascontiguousarray(sums),
        first_dependent,
        readers[by_coordinate],
        first_member,
        members,
        proposals,
        np.stack(scales, axis=-1),
        limits.reshape(phases, lanes),
        (sums * least[pieces].prod(axis=1)).sum(axis=1),
    )


def _aliases(rates: Floats, outcomes: Ints, sizes: Ints) -> tuple[np.ndarray, Ints, Floats]:
    """Return alias tables for runs of the rates (phases, outcomes, lanes), where each run begins, and its sum.

    The slots of a run are a power of 2, so that a few random bits choose among them.
    """
    (phases, count, lanes), slots = rates.shape, 2 ** np.ceil(np.log2(sizes)).astype(np.int64)
    starts, firsts = sizes.cumsum() - sizes, np.append(0, slots.cumsum())
    sums, places = np.add.reduceat(rates, starts, axis=1), np.arange(count) + (firsts[:-1] - starts).repeat(sizes)
    chances, padded = np.zeros((phases, lanes, firsts[-1])), outcomes[starts].repeat(slots)
    chances[:, :, places] = (rates / np.where(sums > 0, sums, 1).repeat(sizes, axis=1)).transpose(0, 2, 1)
    padded[places] = outcomes
    bounds = np.append(0, np.tile(slots, phases * lanes).cumsum())
    return alias_tables(chances.ravel(), np.tile(padded, phases * lanes), bounds).reshape(chances.shape), firsts, sums
