"""What the guided walk reads. Index `size`, one past the last node, stands for the outside."""

import math
from dataclasses import dataclass

from rareq.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class JumpChain:
    """A model's jump chain. The customers' moves come first, and one last move stands for all switches of phase."""

    source: Ints
    destination: Ints
    base: Floats  # (phases, moves + 1): the rate of one busy server, of the arrival stream, or of leaving the phase.
    shifts: Ints
    switching: Floats  # (phases, shifts): the rate from phase k to (k + shift) % phases.
    servers: Floats
    capacity: Floats
    shortest: bool


@dataclass(frozen=True, eq=False)
class Course:
    """Where a cycle starts, where its paths end, and what they earn. Every array over nodes includes the outside."""

    start: Ints
    phase: int
    openings: Floats  # If not empty, the chance of each phase at the first arrival, which spares the wait for it.
    in_level: Ints  # A path ends with `terminal_reward` once these nodes hold `total`, or any node holds its entry of `node_levels`.
    total: float
    node_levels: Floats
    terminal_reward: float
    until_empty: Ints  # A path ends with nothing when a move leaves these nodes empty.
    regeneration_state: Ints  # A path ends with `return_reward` on coming to these counts (-1: any) in `regeneration_phase` (-1: never).
    regeneration_phase: int
    return_reward: float
    reward_rate: Floats  # What a path earns for each unit of time in each phase.
    lossy: Ints  # A path earns 1 for each customer that these nodes turn away.


@dataclass(frozen=True, eq=False)
class ImportanceTables:
    """A guide g, which is a sum of products of one factor for each node and one for the phase, and how it is used.

    Row `first_rows[i] + n` of `factors` multiplies each piece when node i goes from n customers to n + 1. A node's last
    row serves for all greater n. The outside's count is the whole population, so nobody who is inside may be lost.
    """

    first_rows: Ints  # (size + 2,)
    factors: Floats  # (rows, pieces)
    drops: Floats  # 1 / gains
    phase_factors: Floats  # (phases, pieces)
    switch_factors: Floats  # (phases, pieces): the mean gain of a switch out of each phase.
    shares: Floats  # Each piece's part of g at the start.
    log2_start: float  # Of g at the start.
    tilted: bool
    splits: bool  # Keep weight * g * boost in a window. Then g is also cut off at 1, and is 0 where a path fails.
    # A state's stage is per_bit * log2(g) + per_level * (how much of a level or a capacity is filled) + offset.
    per_bit: float
    per_level: float
    offset: float
    level_corrections: Floats  # Corrects g in each stage.

    @property
    def exponent(self) -> int:
        """Results are in units of 2 to this power."""
        return min(math.floor(self.log2_start), 0)


@dataclass(frozen=True, eq=False)
class MarkovTables:
    chain: JumpChain
    course: Course
    importance_tables: ImportanceTables
