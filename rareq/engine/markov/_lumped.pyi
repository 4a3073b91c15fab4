from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rareq.arrays import Floats, Ints, Seed
from rareq.engine.bins import Bins
from rareq.engine.markov.rules import RuleTables
from rareq.engine.markov.tables import AnchorTables
from rareq.engine.tally import Tally
from rareq.model.cycle import Cycle

class Lumper:
    count: int
    def __init__(self, rules: RuleTables, cycle: Cycle, bins: Bins, numbering: Ints, most: int) -> None: ...
    def numbers(self, states: Ints) -> Ints:
        """Return each state's bin."""

    def holding_times(self, states: Ints) -> Floats: ...
    def configurations(self, states: Ints) -> NDArray[np.uint64]:
        """Return a hash of each state's configuration."""

    def search(self, starts: Ints, kept: int, limit: int, check: Callable[[], None]) -> Ints | None:
        """Return the starts and up to `kept` states of each bin, breadth first; None for over `limit` bins."""

    def successors(self, states: Ints) -> tuple[Floats, Floats, Ints, Ints, Ints, Ints]:
        """Return each state's (reward, stops, stops unpaid); and each move's probability, origin, rule, bin and hash.

        A move to a bin for which there is no room is left out.
        """

    def mix(self, states: Ints, log_laws: Floats, steps: int, seed: Seed) -> None:
        """Shuffle each state's counts within its bin, by Metropolis steps toward a law (phases, nodes, counts)."""

    def moved(self, states: Ints, rules: Ints) -> Ints:
        """Return the states after one rule each. A negative one does nothing."""

class AnchorLoop:
    def __init__(self, tables: AnchorTables, seed: Seed, cycles: int) -> None: ...
    def advance(self, moves: int) -> bool: ...
    def tally(self) -> Tally: ...
