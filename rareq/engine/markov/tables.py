"""What the loops for Markov models read."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from rareq.arrays import Floats, Ints
from rareq.engine.bins import Bins
from rareq.engine.markov.products import Products
from rareq.engine.markov.rules import RuleTables
from rareq.engine.markov.sprints import Classes, Tickets
from rareq.model.cycle import Cycle


@dataclass(frozen=True, eq=False)
class Openings:
    """The law of a cycle's first state. Its counts are fixed, and its stages and its phase are drawn independently."""

    states: Ints  # (states, coordinates)
    chances: Floats
    phase: int  # The one at which the importance function's first value is given.
    phase_law: Floats
    at_arrival: bool = False  # The first move is an arrival, and `phase_law` is the law at that moment.


@dataclass(frozen=True, eq=False)
class ImportanceTables:
    """An importance function g(x, phase) = sum over terms of c * u(phase) * prod_i prod_{n < x_i} z_i(n), and its use.

    Each term has a lane of `products`.
    """

    products: Products
    sprints: Classes | Tickets | None
    phase_factors: Floats  # (phases, lanes): u.
    shares: Floats  # Each term's part of g at the start.
    log2_start: float  # Of g at the start.
    tilted: bool
    splits: bool  # Keep weight * g * correction in a window. Then g is also cut off at 1, and is 0 where a path fails.
    has_bursts: bool  # Several moves may share one term, and one look at the window.
    # A state lies at the threshold per_bit * log2(g) + per_level * (the part of a level that is filled) + offset.
    per_bit: float
    per_level: float
    offset: float
    level_corrections: Floats  # Multiplies g at each threshold.

    @property
    def exponent(self) -> int:
        """Results are in units of 2 to this power."""
        return min(math.floor(self.log2_start), 0)


@dataclass(frozen=True, eq=False)
class MarkovTables:
    rules: RuleTables
    cycle: Cycle
    openings: Openings
    importance: ImportanceTables


class AnchorTables(NamedTuple):
    """What the excursions between anchors read.

    For a bin, the lumped chain gives the mean reward h to the end of the cycle, and the parts v and w of it that come
    before and after the next anchor; the probability q of coming to an anchor; and f, of stopping unpaid first. An
    excursion from a is steered by

        u(x) = floor_a + v(x) + h_a f(x) + |w(x) - h_a q(x)| + [x is in another configuration] bonus floor_a

    which guesses the mean size of its deviation D = (reward) + H(end) - H(a), with H the anchors' `estimate`.

    The tally's table has a row for each anchor a. Its columns are the sums, over a's excursions, of: the probability of
    ending at each other anchor, and of stopping the cycle, both times 2 ** exponent_a / floor_a; the reward over
    floor_a; 1; the moves; and (D / floor_a) ** 2 and ** 4.
    """

    rules: RuleTables
    cycle: Cycle
    binning: Bins
    numbering: Ints
    bins: Floats  # Rows of (exponent, v, w, f, q, configuration).
    anchors: Floats  # Rows of (exponent, h, floor, estimate, configuration), in the order of their bins.
    anchor_states: Ints
    first_anchor: Ints  # Bin b holds the anchors from first_anchor[b] up to first_anchor[b + 1].
    # Anchor a's entries begin at first_detour[a]. Only the first other configuration that a path enters gives a bonus.
    first_detour: Ints
    detours: Ints
    bonuses: Floats
    allocation: Floats  # Each anchor's share of the excursions.
    batch: float = 1.0  # How many paths one excursion starts with.
