"""A state-dependent change of measure, learned by the cross-entropy method."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import ClassVar

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.job import Job
from rareq.engine.lanes.tables import Kernel
from rareq.methods.base import Method
from rareq.methods.tabulated import factor_job, factors_of, too_large_to_tabulate
from rareq.model import checks
from rareq.model.features import CAPACITIES, MARKOV, Features, has_only
from rareq.model.moves import Moves, moves_of
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.run import Run

LAYERS = 6
"""On two queues of load 3/7 at level 100, the relative variance is about 0.5 with 6 layers, 5 with 4, and over 1e6
with 2. More layers mean more rows to learn from the same paths."""
MAX_ENTRIES = 1_000_000
"""A rule of thumb: in a larger table, a round of training would leave most rows with too few visits."""
CYCLES, MAX_MOVES = 20_000, 3e7
"""For one round of training. Rules of thumb: far fewer cycles leave rows short of `EVIDENCE`, and more only take time.
The cap on moves ends a round whose cycles have grown very long."""
FIRST_GAP, GAP_GROWTH = 4, 1.5
"""The first training level above the start, and its growth. Rules of thumb: the untilted network must reach the first
level often, and each table the next. Slower growth costs more rounds."""
FINAL_ROUNDS = 5
"""At the real level. They shrink what lower levels left in a well-visited row to (1 - STEP)^5 = 0.2%."""
STEP = 0.7
"""The smoothing of an update that rests on many paths. A rule of thumb: at 1 a row keeps one round's noise in full, and
near 0 it lags behind the rising level."""
EVIDENCE = 10
"""The effective sample size at which the step is halved, and a row counts as known. A rule of thumb: frequencies from
ten paths have a standard error of up to 0.16. With far fewer, one heavy path would decide a row."""
FLOOR = 0.02
"""The least share of its probability in the model that a move keeps, which bounds its likelihood ratio by about 50. A
rule of thumb: near 0 a move that training missed gets a huge ratio, and a high floor forbids strong tilts."""


@dataclass(frozen=True)
class CrossEntropy(Method):
    """Fit a change of measure to the paths that overflow, by the cross-entropy method (de Boer and Nicola 2002).

    States whose counts agree up to `layers` form a class with one row of probabilities. The rows are trained at rising
    levels and then frozen, and fresh cycles give the estimate. A class that overflowing paths seldom visit is learned
    badly, so it does best where the nodes are loaded alike.

    Parameters
    ----------
    layers : int, optional
        By default 6, or fewer if the table would be too large to learn.
    """

    name: ClassVar[str] = "cross-entropy"
    supports: ClassVar[Features] = MARKOV
    unproven: ClassVar[bool] = True
    layers: int | None = None

    def __post_init__(self) -> None:
        if self.layers is not None:
            object.__setattr__(self, "layers", checks.count(self.layers, "layers"))

    def why_not(self, overflow: Overflow) -> str | None:
        if reason := too_large_to_tabulate(overflow.network):
            return reason
        too_many = self._shape(overflow, moves_of(overflow.network)) is None
        return f"its table would have more than {MAX_ENTRIES:,} probabilities to learn" if too_many else None

    def _shape(self, overflow: Overflow, moves: Moves) -> tuple[int, ...] | None:
        cycle = cycle_of(overflow)
        for layers in [self.layers] if self.layers else range(LAYERS, 1, -1):
            extent = np.minimum(np.minimum(cycle.binding_capacity, cycle.target.ceilings), layers)
            shape = (len(moves.base), *(int(count) + 1 for count in extent), len(moves))
            if math.prod(shape) <= MAX_ENTRIES:
                return shape
        return None

    def prepare(self, overflow: Overflow, run: Run) -> Job:
        moves = moves_of(overflow.network)
        shape = self._shape(overflow, moves)
        assert shape is not None
        learner = _Learner(moves, shape)
        for stage in _stages(overflow):
            training = factor_job(stage, moves, learner.table, Kernel.TRAINING)
            (outcome,) = run.rehearse(training, [(CYCLES, 0, MAX_MOVES)], attrgetter("transition_weights"))
            learner.learn(outcome.collected)
        job = factor_job(overflow, moves, learner.table)
        cycle = cycle_of(overflow)
        is_plain = has_only(overflow.network, frozenset({CAPACITIES})) and np.isinf(cycle.binding_capacity).all()
        if not learner.known[learner.parents != np.arange(len(learner.known))].all():
            reason = "training saw too little of some states"
        elif not (is_plain and cycle.is_busy_cycle and cycle.target.in_level.all()):
            reason = "its classes of states are made for the busy cycle of single servers that all count"
        else:
            return job
        return replace(job, warnings=(f"The variance may be far larger than it shows: {reason}.",))


class _Learner:
    """The table of factors on the model's rates, and which of its rows have had enough evidence."""

    def __init__(self, moves: Moves, shape: tuple[int, ...]) -> None:
        self.table = np.ones(shape)
        self.rows = self.table.reshape(-1, len(moves))
        self.known = np.zeros(len(self.rows), dtype=bool)
        phases, *counts = np.unravel_index(np.arange(len(self.rows)), shape[:-1])
        states = np.column_stack(counts)
        # The shortest queue among the clipped counts need not be the true one, so any may get an arrival.
        self.own = _normalised(replace(moves, shortest=False).rates(states, phases))
        self.populations = states.sum(axis=1)
        states[np.arange(len(states)), states.argmax(axis=1)] -= states.max(axis=1) > 1
        self.parents: Ints = np.ravel_multi_index((phases, *states.T), shape[:-1])

    def learn(self, transition_weights: Floats) -> None:
        """Take a smoothed step toward the cross-entropy optimum, q(move | class) proportional to sum(W * uses).

        The sum is over the paths that overflowed, and W is a path's likelihood ratio. The step is
        STEP * n / (n + EVIDENCE), where n = sum(W)^2 / sum(W^2) is the class's effective sample size.
        """
        transition_weights = transition_weights.reshape(*self.rows.shape, 4)
        weights, squares = transition_weights[:, 0, 1], transition_weights[:, 0, 2]
        paths = np.divide(weights**2, squares, out=np.zeros_like(weights), where=squares > 0)
        step = (STEP * paths / (paths + EVIDENCE))[:, None]
        chances = (1 - step) * _normalised(self.own * self.rows) + step * _normalised(transition_weights[:, :, 0])
        self.rows[:] = factors_of(np.maximum(chances, FLOOR * self.own), self.own)
        self.known |= paths >= EVIDENCE
        # A class without evidence copies its neighbour on the side of the empty network.
        for population in range(2, self.populations.max() + 1):
            heirs = np.flatnonzero((self.populations == population) & ~self.known)
            self.rows[heirs] = self.rows[self.parents[heirs]]


def _normalised(rates: Floats) -> Floats:
    totals = rates.sum(axis=1, keepdims=True)
    return rates / np.where(totals > 0, totals, 1)


def _stages(overflow: Overflow) -> Iterator[Overflow]:
    """Yield the events to train on: levels 4, 6, 9 and so on above the start, and then the real one several times."""
    cycle = cycle_of(overflow)
    shared = isinstance(overflow.level, int)
    starts = np.array([cycle.start[cycle.target.in_level].sum()]) if shared else cycle.start[cycle.target.in_level]
    gaps = (np.array([cycle.target.total]) if shared else cycle.target.ceilings[cycle.target.in_level]) - starts
    gap = FIRST_GAP
    while gap < gaps.min():
        levels = (starts + np.ceil(gaps * gap / gaps.min())).tolist()
        yield replace(
            overflow, level=levels[0] if shared else levels, nodes=tuple(np.flatnonzero(cycle.target.in_level))
        )
        gap = math.ceil(GAP_GROWTH * gap)
    yield from [overflow] * FINAL_ROUNDS
