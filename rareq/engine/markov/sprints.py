"""Tables that hold all there is to a move, for the models that are simple enough. A *sprint* is a burst of such moves.

In a small network the rates in every lane may depend on a few counts of each node: empty, one customer, more. Then each
*class* of states gets an alias table. In a large one they may depend only on which nodes are busy. Then the busy nodes
of about equal speed each hold a *ticket*, which stands for their own alias table. The other moves share one table, and
are rejected if their source is empty.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from rareq.arrays import Flags, Floats, Ints
from rareq.engine.aliases import alias_tables
from rareq.engine.markov.products import Products
from rareq.engine.markov.rules import RuleTables
from rareq.model.commands import ENDLESS

MOST_SLOTS = 2**17
"""In the tables of all classes: 3 MB, which take about 10 ms to build."""
SIMILAR = 0.6
"""The slowest node with a ticket has this part of the fastest one's rate. The rest of its ticket is rejected."""
MOST_REJECTED = 8
"""Times the rate of the moves that need no customer. A rejection costs about a tenth of a move by bundles."""
WIDEST = 1e6
"""The ratio of the largest total rate to the smallest, up to which a running total keeps enough digits."""
SWITCH_NODES = 40
"""A switch of phase looks at every node. This many looks cost as much as a move by bundles."""
TICKET_PARTS = 256
"""The outside holds a whole number of these parts of a ticket. All parts together are fewer than 2 ** 24."""

MOVE = np.dtype([(name, np.intc) for name in ("level", "until_empty", "shift", "is_watched", "ends", "rule", "phase")])
"""`shift` is added to the class, and `phase` is the one after the move. A move `is_watched` if it `ends` its sprint, or
may cross a threshold of one of its nodes."""
PICK = np.dtype([("source", np.uint16), ("destination", np.uint16), ("move", np.intc)])
CHOICE = np.dtype([("threshold", np.uint64), ("picks", PICK, 2)])
"""A slot of an alias table, with its threshold times 2 ** 53."""


class Sprints(NamedTuple):
    """The outside is one more site after the coordinates. Move 0 is a rejection: its source is always empty."""

    moves: np.ndarray
    ratios: Floats  # (moves, lanes): what each term is multiplied by.
    choices: np.ndarray  # (phases * classes, lanes, slots), or with tickets (phases, lanes, slots)
    # With classes:
    strides: Ints | None  # (sites, 2): how many of a site's customers add to the class, and how much each.
    # Each class's total rates over the model's own. With tickets, what each site adds: (phases, sites, 2, lanes).
    totals: Floats
    # With tickets:
    first_slot: Ints | None = None  # Where each site's table begins. It is empty for a site without a ticket.
    outside_parts: Ints | None = None  # (phases, lanes)


def sprints_of(rules: RuleTables, products: Products, phase_factors: Floats, *, tilted: bool) -> Sprints | None:
    """Return the tables by classes or by tickets, or None if neither suits the model."""
    kinds = Kinds.of(rules, products, phase_factors)
    if kinds is None:
        return None
    if not tilted:
        # The weight window alone steers, so it must see each change of g and of the level.
        has_level = np.append(rules.thresholds[:, 1] < ENDLESS, False)
        matters = has_level[kinds.sources] | has_level[kinds.destinations] | (kinds.moves["level"] != 0)
        is_uneven = (products.rows != products.rows[:, :, :1]).any(axis=2)
        is_uneven = np.logical_or.reduceat(is_uneven, products.first_rows[:-1]).ravel()
        kinds.moves["ends"] = matters | is_uneven[kinds.pieces].any(axis=1) | kinds.is_switch
    has_threshold = np.append((rules.thresholds[:, 1:3] < ENDLESS).any(axis=1), False)
    kinds.moves["is_watched"] = kinds.moves["ends"] | has_threshold[kinds.sources] | has_threshold[kinds.destinations]
    classes, room = math.prod(kinds.rows.tolist()), most_classes(rules, phase_factors.shape[1])
    # Tickets are about as quick as large tables of classes, and far quicker to build.
    by_tickets = _by_tickets(kinds, products) if 8 * classes > room else None
    return _by_classes(kinds, products) if by_tickets is None and classes <= room else by_tickets


def most_classes(rules: RuleTables, lanes: int) -> int:
    """Return how many classes of counts can have tables."""
    return MOST_SLOTS // (len(rules.base) * lanes * _slots(len(rules.parts) + max(len(rules.shifts) - 1, 0)))


class Kinds(NamedTuple):
    """The rules as moves of one customer, and each switch on its own."""

    moves: np.ndarray  # (phases, kinds)
    sources: Ints
    destinations: Ints
    is_switch: Flags
    rates: Floats  # (phases, kinds, lanes): what the pieces multiply.
    pieces: Ints  # (kinds, order)
    rows: Ints  # (sites,): how many counts each tells apart.

    @classmethod
    def of(cls, rules: RuleTables, products: Products, phase_factors: Floats) -> Self | None:
        """Return None if a rate depends on more than the nodes' tabulated counts, or a rule moves several customers."""
        pieces, coordinates, changes = products.pieces.steps.transpose(2, 0, 1)
        changes, width = changes * (coordinates < rules.size), len(products.exact_until)
        crowding = products.rows[products.first_rows[rules.size] : products.first_rows[rules.size + 1]]
        is_tabulated = (products.exact_until == ENDLESS).all() and (crowding == crowding[0]).all()
        is_single = all(np.maximum(sign * changes, 0).sum(axis=1).max() <= 1 for sign in (-1, 1))
        if rules.joins_shortest or not rules.size + 2 == width < 2**15 or not (is_tabulated and is_single):
            return None
        phases, switches = rules.switching.shape
        others = np.flatnonzero((np.arange(len(rules.parts)) != rules.ordinary - 1) | (switches == 0))
        rule = np.append(others, np.full(switches, rules.ordinary - 1))
        moves = np.zeros((phases, len(rule)), MOVE)
        sources, destinations = (np.where(changes == k, coordinates, width).min(axis=1)[rule] for k in (-1, 1))
        moves["rule"], moves["level"], moves["until_empty"] = rule, *rules.outcomes[rule, :2].T
        moves["phase"] = (np.arange(phases)[:, None] + np.append(0 * others, rules.shifts)) % phases
        rates = products.rates[:, rule]
        after = phase_factors[moves["phase"][:, len(others) :]]
        rates[:, len(others) :] = rules.switching[:, :, None] * after / phase_factors[:, None]
        rows = np.append(np.diff(products.first_rows)[: rules.size] - 1, [1, 1, 1])
        return cls(moves, sources, destinations, np.arange(len(rule)) >= len(others), rates, pieces[rule], rows)

    def picks(self, kinds: Ints) -> np.ndarray:
        """Return the rejection, and then moves of these kinds."""
        picks, empty = np.zeros(len(kinds) + 1, PICK), len(self.rows) - 2
        picks["source"], picks["move"] = np.append(empty, self.sources[kinds]), np.arange(len(picks))
        picks["destination"][1:] = self.destinations[kinds]
        return picks

    def values(self, products: Products, counts: Ints) -> Floats:
        """Return the pieces (..., kinds, order, lanes) at some counts (..., sites)."""
        coordinates, places = np.divmod(self.pieces, products.rows.shape[1])
        return np.asarray(products.rows[products.first_rows[coordinates] + counts[..., coordinates], places])


def _by_classes(kinds: Kinds, products: Products) -> Sprints:
    """Tabulate a move for each phase, kind and pair of rows at its two ends."""
    (phases, count, lanes), rows = kinds.rates.shape, kinds.rows
    sources, destinations = kinds.sources, kinds.destinations
    strides, classes = rows.cumprod() // rows, rows.prod()
    counts = np.arange(classes)[:, None] // strides % rows
    flows = kinds.rates[:, None] * kinds.values(products, counts).prod(axis=2)
    variants = np.tile(rows[sources] * rows[destinations], (phases, 1))
    firsts = 1 + variants.cumsum().reshape(phases, count) - variants
    numbers = firsts[:, None] + counts[:, sources] * rows[destinations] + counts[:, destinations]
    fires = flows[..., 0] > 0

    moves = np.append(np.zeros(1, MOVE), kinds.moves.repeat(variants.ravel()))
    ratios = np.ones((len(moves), lanes))
    ratios[numbers[fires]] = flows[fires] / flows[fires][:, :1]
    rises = strides[destinations] * (counts[:, destinations] < rows[destinations] - 1)
    moves["shift"][numbers] = rises + classes * (kinds.moves["phase"] - np.arange(phases)[:, None])[:, None]

    padding = [(0, 0), (0, 0), (0, _slots(count) - count)]
    flows = np.pad(flows.reshape(-1, count, lanes).transpose(0, 2, 1), padding)
    numbers = np.pad((numbers * fires).reshape(-1, 1, count), padding)
    totals = flows.sum(axis=2)
    picks = kinds.picks(np.tile(np.arange(count), phases).repeat(variants.ravel()))
    choices = _choices(flows, numbers, np.array([0, _slots(count)]), picks)
    return Sprints(
        moves,
        ratios,
        choices,
        np.column_stack([rows - 1, strides]),
        totals / np.where(totals[:, :1] > 0, totals[:, :1], 1),
    )


def _by_tickets(kinds: Kinds, products: Products) -> Sprints | None:
    """Tabulate a move for each phase and kind. Return None unless only its source's being busy decides its rate."""
    (phases, count, lanes), sources, outside = kinds.rates.shape, kinds.sources, len(kinds.rows) - 1
    idle, busy = (kinds.values(products, counts) for counts in (0 * kinds.rows, kinds.rows - 1))
    is_source = kinds.pieces // products.rows.shape[1] == sources[:, None]
    if kinds.rows.max() > 2 or (idle != busy * ~is_source[..., None]).any():
        return None
    flows = kinds.rates * busy.prod(axis=1)
    totals = np.zeros((phases, outside + 1, lanes))
    np.add.at(totals, (slice(None), sources), flows)
    has_ticket = np.append(_similar(totals[:, :-1, 0].max(axis=0)), False)
    unconditional, shared = totals[:, -1], totals[:, ~has_ticket].sum(axis=1)
    if (
        (shared > (1 + MOST_REJECTED) * unconditional).any()
        or (totals.sum(axis=1) >= WIDEST * unconditional).any()
        or flows[:, kinds.is_switch, 0].sum() * outside > SWITCH_NODES * unconditional[:, 0].sum()
    ):
        return None

    # Each table ends with a rejection, which fills a ticket up to the largest.
    owners, ticket_rates = np.where(has_ticket[sources], sources, outside), totals[:, has_ticket].max(axis=1, initial=0)
    ticket_rates = np.maximum(ticket_rates, shared / 2**14)
    outside_parts = np.ceil(TICKET_PARTS * shared / ticket_rates).astype(np.int64)
    sizes = np.bincount(owners, minlength=outside + 1)
    first_slot = np.append(0, np.cumsum([_slots(size + 1) if size else 0 for size in sizes.tolist()]))
    order = np.argsort(owners, kind="stable")
    places = np.arange(count) + (first_slot[:-1] - sizes.cumsum() + sizes).repeat(sizes)
    rates, numbers = np.zeros((phases, first_slot[-1], lanes)), np.zeros((phases, 1, first_slot[-1]), np.int64)
    rates[:, places] = flows[:, order]
    rates[:, first_slot[1:][has_ticket] - 1] = ticket_rates[:, None] - totals[:, has_ticket]
    rates[:, -1] = np.maximum(outside_parts * ticket_rates / TICKET_PARTS - shared, 0)
    numbers[:, 0, places] = (1 + count * np.arange(phases)[:, None] + order) * (flows[:, order, 0] > 0)

    for name in ("ends", "is_watched"):
        kinds.moves[name] |= kinds.is_switch
    moves = np.append(np.zeros(1, MOVE), kinds.moves)
    picks = kinds.picks(np.tile(np.arange(count), phases))
    flows = np.vstack([np.ones(lanes), flows.reshape(-1, lanes)])
    ratios = np.divide(flows, flows[:, :1], out=np.ones_like(flows), where=flows[:, :1] > 0)
    choices = _choices(rates.transpose(0, 2, 1), numbers, np.unique(first_slot), picks)
    return Sprints(moves, ratios, choices, None, np.stack([0 * totals, totals], axis=2), first_slot, outside_parts)


def _similar(rates: Floats) -> Flags:
    """Mark the rates, within a factor `SIMILAR` of each other, that have the largest sum."""
    ordered = np.sort(rates)
    sums = np.append(0, ordered.cumsum())
    top = ordered[(sums[1:] - sums[np.searchsorted(ordered, SIMILAR * ordered)]).argmax()]
    return np.asarray((rates > SIMILAR * top) & (rates <= top))


def _slots(outcomes: int) -> int:
    """Return the next power of 2, so that a few random bits choose a slot."""
    return 1 << (outcomes - 1).bit_length()


def _choices(rates: Floats, moves: Ints, bounds: Ints, picks: np.ndarray) -> np.ndarray:
    """Return alias tables for the runs of rates between two bounds on the last axis."""
    sums, sizes = np.add.reduceat(rates, bounds[:-1], axis=2), np.diff(bounds)
    chances = rates / np.where(sums > 0, sums, 1).repeat(sizes, axis=2)
    bounds = np.append(0, np.tile(sizes, sums.size // len(sizes)).cumsum())
    slots = alias_tables(chances.ravel(), (moves * (chances > 0)).ravel(), bounds)
    choices = np.empty(len(slots), CHOICE)
    choices["threshold"] = slots["threshold"].clip(0, 1) * 2.0**53
    for k, side in enumerate(("low", "high")):
        choices["picks"][:, k] = picks.take(slots[side])
    return choices.reshape(rates.shape)
