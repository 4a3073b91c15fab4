"""Tables that hold all there is to a move, for the models that are simple enough. A *sprint* is a burst of such moves.

In a small network the rates in every lane may depend on a few counts of each node: empty, one customer, more. Then each
*class* of states gets an alias table. In a large one they may depend only on which nodes are busy. Then the busy nodes
of about equal speed each hold a *ticket*, which stands for their own alias table. The other moves are in the outside's
table, and are rejected if their source is empty.

The *sites* are the coordinates and then the outside. The last coordinate is always empty, so its moves are rejections.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Flags, Floats, Ints
from rareq.engine.aliases import packed_aliases
from rareq.engine.markov.products import Products
from rareq.engine.markov.rules import RuleTables
from rareq.model.commands import ENDLESS

MOST_SLOTS = 2**19
"""In the tables of all classes: 4 MB, which take about as long to build as one fit of g."""
SIMILAR = 0.6
"""The slowest node with a ticket has this part of the fastest one's rate. The rest of its ticket is rejected."""
MOST_REJECTED = 8
"""Times the rate of the moves that need no customer. A rejection costs about a tenth of a move by bundles."""
WIDEST = 1e6
"""The ratio of the largest total rate to the smallest, up to which a running total keeps enough digits."""
SWITCH_NODES = 40
"""With tickets, a switch of phase looks at every node. This many looks cost as much as a move by bundles."""
TICKET_PARTS, MOST_TICKETS = 256, 2**14
"""The outside holds a whole number of parts of a ticket. With so many tickets for it, and for the nodes, all parts are
fewer than 2 ** 24, and 40 random bits choose among them."""

MOVE = np.dtype(
    [(name, np.intc) for name in ("source", "destination", "level", "until_empty", "rule", "phase", "shift")]
    + [("is_watched", np.int16), ("ends", np.int16)]
)
"""`phase` is the one after the move, and `shift` what that adds to the class. A move `is_watched` if it `ends` its
sprint, or may cross a threshold of one of its nodes."""


class Classes(NamedTuple):
    moves: np.ndarray  # (phases, slots)
    aliases: NDArray[np.uint64]  # (classes, lanes, slots). The phase is a part of the class.
    ratios: Floats  # (rows, lanes): what a move multiplies each term by.
    ratio_rows: NDArray[np.intc]  # (classes, slots)
    totals: Floats  # (classes, lanes): the total rates, over the model's own.
    strides: Ints  # (sites, 2): how many of a site's customers add to the class, and how much each.


class Tickets(NamedTuple):
    moves: np.ndarray  # (phases, slots)
    aliases: NDArray[np.uint64]  # (phases, lanes, slots)
    ratios: Floats  # (phases, slots, lanes)
    totals: Floats  # (phases, sites, 2, lanes): what a site adds to the total rates, idle and busy.
    first_slot: Ints  # Where each site's table begins. It is empty for a node without a ticket.
    outside_parts: Ints  # (phases, lanes)


def sprints_of(
    rules: RuleTables, products: Products, phase_factors: Floats, *, tilted: bool
) -> Classes | Tickets | None:
    """Return the tables that suit the model, if any do."""
    if not _moves_singly(rules, products):
        return None
    kinds = Kinds.of(rules, products, phase_factors, tilted)
    classes, room = math.prod(kinds.rows.tolist()), most_classes(rules, phase_factors.shape[1])
    # Tickets are about as quick as large tables of classes, and far quicker to build.
    tickets = _tickets(kinds, products) if 32 * classes > room else None
    return _classes(kinds, products) if tickets is None and classes <= room else tickets


def most_classes(rules: RuleTables, lanes: int) -> int:
    """Return how many classes of counts can have tables in every phase."""
    return MOST_SLOTS // (len(rules.base) * lanes * _slots(len(rules.parts) + max(len(rules.shifts) - 1, 0)))


def _moves_singly(rules: RuleTables, products: Products) -> bool:
    """Tell whether each rule moves one customer at most, at a rate that the nodes' tabulated counts decide."""
    _, coordinates, changes = products.pieces.steps.transpose(2, 0, 1)
    crowding = products.rows[products.first_rows[rules.size] : products.first_rows[rules.size + 1]]
    return bool(
        not rules.joins_shortest
        and len(products.exact_until) == rules.size + 2 <= MOST_TICKETS
        and len(rules.base) * len(rules.shifts) <= MOST_SLOTS / products.rates.shape[2]
        and (products.exact_until == ENDLESS).all()
        and (crowding == crowding[0]).all()
        and all((sign * changes * (coordinates < rules.size)).clip(0).sum(axis=1).max() <= 1 for sign in (-1, 1))
    )


class Kinds(NamedTuple):
    """The rules as moves from site to site, and each switch on its own."""

    moves: np.ndarray  # (phases, kinds)
    is_switch: Flags
    rates: Floats  # (phases, kinds, lanes): what the pieces multiply.
    pieces: Ints  # (kinds, order)
    rows: Ints  # (sites,): how many counts each tells apart.

    @classmethod
    def of(cls, rules: RuleTables, products: Products, phase_factors: Floats, tilted: bool) -> Self:
        (phases, switches), outside = rules.switching.shape, rules.size + 2
        others = np.flatnonzero((np.arange(len(rules.parts)) != rules.ordinary - 1) | (switches == 0))
        rule = np.append(others, np.full(switches, rules.ordinary - 1))
        pieces, coordinates, changes = products.pieces.steps[rule].transpose(2, 0, 1)
        ends = [
            np.where((changes == k) & (coordinates < rules.size), coordinates, outside).min(axis=1) for k in (-1, 1)
        ]
        moves, is_switch = np.zeros((phases, len(rule)), MOVE), np.arange(len(rule)) >= len(others)
        moves["source"], moves["destination"], moves["rule"] = *ends, rule
        moves["level"], moves["until_empty"] = rules.outcomes[rule, :2].T
        moves["phase"] = (np.arange(phases)[:, None] + np.append(0 * others, rules.shifts)) % phases
        has_level, has_buffer = (np.append(rules.thresholds[:, k] < ENDLESS, False)[ends].any(axis=0) for k in (1, 2))
        if not tilted:
            # The weight window alone steers, so it must see each change of g and of a level.
            is_uneven = (products.rows != products.rows[:, :, :1]).any(axis=2)
            changes_g = np.logical_or.reduceat(is_uneven, products.first_rows[:-1]).ravel()[pieces].any(axis=1)
            moves["ends"] = changes_g | is_switch | has_level | (moves["level"] != 0)
        moves["is_watched"] = moves["ends"] | has_level | has_buffer
        rates, after = products.rates[:, rule], phase_factors[moves["phase"][:, is_switch]]
        rates[:, is_switch] = rules.switching[:, :, None] * after / phase_factors[:, None]
        rows = np.append(np.diff(products.first_rows)[: rules.size] - 1, [1, 1, 1])
        return cls(moves, is_switch, rates, pieces, rows)

    def values(self, products: Products, counts: Ints) -> Floats:
        """Return the pieces (..., kinds, order, lanes) at some counts (..., sites)."""
        coordinates, places = np.divmod(self.pieces, products.rows.shape[1])
        return np.asarray(products.rows[products.first_rows[coordinates] + counts[..., coordinates], places])


def _classes(kinds: Kinds, products: Products) -> Classes:
    (phases, count, lanes), rows, classes = kinds.rates.shape, kinds.rows, kinds.rows.prod()
    sources, destinations, strides = kinds.moves["source"][0], kinds.moves["destination"][0], rows.cumprod() // rows
    counts, slots = np.arange(classes)[:, None] // strides % rows, _slots(count)
    flows = (kinds.rates[:, None] * kinds.values(products, counts).prod(axis=2)).reshape(-1, count, lanes)

    # A move's ratios depend only on the phase and on the rows at its two ends, so they are few.
    variants = np.tile(rows[sources] * rows[destinations], (phases, 1))
    firsts = variants.cumsum().reshape(phases, 1, count) - variants[:, None]
    ratio_rows = (firsts + counts[:, sources] * rows[destinations] + counts[:, destinations]).reshape(-1, count)
    ratios, fires = np.ones((variants.sum(), lanes)), flows[..., 0] > 0
    ratios[ratio_rows[fires]] = flows[fires] / flows[fires][:, :1]

    moves, totals = np.zeros((phases, slots), MOVE), flows.sum(axis=1)
    moves[:, :count] = kinds.moves
    moves["shift"] = classes * (moves["phase"] - np.arange(phases)[:, None])
    return Classes(
        moves,
        _aliases(np.pad(flows, ((0, 0), (0, slots - count), (0, 0))), np.array([0, slots])),
        ratios,
        np.pad(ratio_rows, ((0, 0), (0, slots - count))).astype(np.intc),
        totals / np.where(totals[:, :1] > 0, totals[:, :1], 1),
        np.column_stack([rows - 1, strides]),
    )


def _tickets(kinds: Kinds, products: Products) -> Tickets | None:
    """Return None if a move's rate depends on more than its source's being busy, or bundles would be quicker."""
    (phases, count, lanes), sources, outside = kinds.rates.shape, kinds.moves["source"][0], len(kinds.rows) - 1
    idle, busy = (kinds.values(products, counts) for counts in (0 * kinds.rows, kinds.rows - 1))
    is_source = kinds.pieces // products.rows.shape[1] == sources[:, None]
    if kinds.rows.max() > 2 or (idle != busy * ~is_source[..., None]).any():
        return None
    flows, totals = kinds.rates * busy.prod(axis=1), np.zeros((phases, outside + 1, lanes))
    np.add.at(totals.swapaxes(0, 1), sources, flows.swapaxes(0, 1))
    has_ticket = np.append(_similar(totals[:, :-1, 0].max(axis=0)), False)
    unconditional, shared = totals[:, outside], totals[:, ~has_ticket].sum(axis=1)
    if (
        (shared > (1 + MOST_REJECTED) * unconditional).any()
        or (totals.sum(axis=1) >= WIDEST * unconditional).any()
        or flows[:, kinds.is_switch, 0].sum() * outside > SWITCH_NODES * unconditional[:, 0].sum()
    ):
        return None

    owners = np.where(has_ticket[sources], sources, outside)
    sizes, order = np.bincount(owners, minlength=outside + 1), np.argsort(owners, kind="stable")
    first_slot = np.append(0, np.cumsum([_slots(size + 1) if size else 0 for size in sizes.tolist()]))
    places = np.arange(count) + (first_slot[:-1] - sizes.cumsum() + sizes).repeat(sizes)
    moves, rates = np.zeros((phases, first_slot[-1]), MOVE), np.zeros((phases, first_slot[-1], lanes))
    moves["source"] = outside - 1
    moves[:, places], rates[:, places] = kinds.moves[:, order], flows[:, order]
    for name in ("ends", "is_watched"):
        moves[name][:, places] |= kinds.is_switch[order]

    # Each table ends with a rejection, which fills it up to its tickets.
    ticket = np.maximum(totals[:, has_ticket].max(axis=1, initial=0), shared / MOST_TICKETS)
    outside_parts = np.ceil(TICKET_PARTS * shared / ticket).astype(np.int64)
    ratios = np.divide(rates, rates[..., :1], out=np.ones_like(rates), where=rates[..., :1] > 0)
    rates[:, first_slot[1:][has_ticket] - 1] = ticket[:, None] - totals[:, has_ticket]
    rates[:, -1] = np.maximum(outside_parts * ticket / TICKET_PARTS - shared, 0)
    aliases = _aliases(rates, np.unique(first_slot))
    return Tickets(moves, aliases, ratios, np.stack([0 * totals, totals], axis=2), first_slot, outside_parts)


def _similar(rates: Floats) -> Flags:
    """Mark the rates, within a factor `SIMILAR` of each other, that have the largest sum."""
    ordered = np.sort(rates)
    sums = np.append(0, ordered.cumsum())
    top = ordered[(sums[1:] - sums[np.searchsorted(ordered, SIMILAR * ordered)]).argmax()]
    return np.asarray((rates > SIMILAR * top) & (rates <= top))


def _slots(outcomes: int) -> int:
    """Return the next power of 2, so that a few random bits choose a slot."""
    return 1 << (outcomes - 1).bit_length()


def _aliases(rates: Floats, bounds: Ints) -> NDArray[np.uint64]:
    """Return alias tables (n, lanes, slots) for the runs between two bounds of the rates (n, slots, lanes)."""
    sums, sizes = np.add.reduceat(rates, bounds[:-1], axis=1), np.diff(bounds)
    chances = (rates / np.where(sums > 0, sums, 1).repeat(sizes, axis=1)).transpose(0, 2, 1)
    runs = np.append(0, np.tile(sizes, sums.size // len(sizes)).cumsum())
    return np.asarray(packed_aliases(chances.ravel(), runs).reshape(chances.shape))
