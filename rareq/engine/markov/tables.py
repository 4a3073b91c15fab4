"""What the Markov loop reads."""

import math
from dataclasses import dataclass

from rareq.arrays import Floats, Ints
from rareq.engine.markov.rules import RuleTables
from rareq.model.cycle import Cycle

FEW_RULES = 32
"""Up to this many, a scan of all the rates is as quick as a tree of them."""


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

    Row `first_rows[i] + n` of `factors` holds each term's z_i(n). A coordinate's last row serves for all greater n.
    The coordinates are the nodes, and then the whole population.
    """

    first_rows: Ints
    factors: Floats  # (rows, terms)
    inverse_factors: Floats
    phase_factors: Floats  # (phases, terms): u.
    switch_factors: Floats  # (phases, terms): the mean of u(after) / u(before) over the switches out of each phase.
    shares: Floats  # Each term's part of g at the start.
    log2_start: float  # Of g at the start.
    tilted: bool
    splits: bool  # Keep weight * g * correction in a window. Then g is also cut off at 1, and is 0 where a path fails.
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


def uses_tree(tables: MarkovTables) -> bool:
    """Tell whether moves are drawn from a tree. A tilt, or a shortest queue, changes too many rates at each move."""
    return tables.rules.ordinary > FEW_RULES and not (tables.importance.tilted or tables.rules.joins_shortest)
