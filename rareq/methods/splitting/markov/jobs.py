"""From a model, a cycle and an importance function to the tables of the Markov loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rareq.arrays import Floats
from rareq.engine.job import Job
from rareq.engine.markov._loop import MarkovLoop
from rareq.engine.markov.products import Pieces, Products
from rareq.engine.markov.rules import RuleTables
from rareq.engine.markov.sprints import Classes, sprints_of
from rareq.engine.markov.tables import ImportanceTables, MarkovTables, Openings
from rareq.methods.splitting.markov.importance import ImportanceFunction, log_sum
from rareq.model.cycle import Cycle
from rareq.model.modulated import Model, phases_of, switching_of
from rareq.model.moves import Moves
from rareq.model.rules import Coordinates

LEVEL_THRESHOLDS, IMPORTANCE_THRESHOLDS = 24, 72
"""The most thresholds into which the filling of the level, and the growth of g, each divide the way. Rules of thumb:
with far more a short pilot would pass each too seldom, and with far fewer one correction would span too many splits."""
STEEP = math.log(1e6)
"""With larger log factors, g could leave the range of a double in the four moves between two checks within a burst."""


@dataclass(frozen=True, eq=False)
class JumpChain:
    """A Markov model over one cycle, ready to be given an importance function."""

    model: Model
    moves: Moves
    cycle: Cycle
    rules: RuleTables
    pieces: Pieces
    openings: Openings

    @classmethod
    def of(cls, model: Model, cycle: Cycle, check: Callable[[], None]) -> Self:
        coordinates = Coordinates(model)
        rules = RuleTables.of(coordinates.rules(coordinates.moves.capacity, check), coordinates.width, cycle, check)
        states, log_chances = coordinates.fresh(cycle.start, cycle.phase)
        states[:, model.size] = cycle.start.sum()
        law = 1.0 * (np.arange(len(rules.base)) == cycle.phase)
        openings = Openings(np.pad(states, ((0, 0), (0, 1))), np.exp(log_chances), cycle.phase, law)
        return cls(model, coordinates.moves, cycle, rules, Pieces.of(rules, check), openings)

    def from_first_arrival(self, check: Callable[[], None]) -> Self:
        """Let an attempt from the empty network begin at its first arrival.

        The wait costs nothing in any phase, which an importance function for busy nodes does not know, and it can be
        long.
        """
        if self.cycle.start.any() or not len(self.rules.shifts):
            return self
        arrivals = np.array([network.arrival_rates.sum() for network in phases_of(self.model)])
        phases = len(arrivals)
        # Take the phases out one by one, without subtracting, and send their chances on to where they lead.
        leads = np.column_stack([switching_of(self.model), np.diag(arrivals)])
        leads = np.vstack([leads, np.eye(1, 2 * phases, self.cycle.phase)])
        for phase in range(phases):
            check()
            live, later = slice(phase + 1, phase + 1 + phases), phase + 1 + np.flatnonzero(leads[phase + 1 :, phase])
            leads[later, live] += np.outer(
                leads[later, phase], leads[phase, live] / max(leads[phase, live].sum(), 1e-300)
            )
        law = leads[-1, phases:]
        return replace(self, openings=replace(self.openings, phase=int(law.argmax()), phase_law=law, at_arrival=True))

    def tables(self, importance: ImportanceFunction, *, tilted: bool, splits: bool) -> MarkovTables:
        """Return tables with a single threshold, and so no correction to the importance function."""
        importance = importance.in_lanes()
        logs = importance.log_terms(self.cycle.start[None], np.array([self.openings.phase]))[0]
        log_start, target = float(log_sum(logs)), self.cycle.target
        top = int(target.ceilings[target.in_level].max())
        products = Products.of(self.rules, self.pieces, importance.factors, importance.phase_factors, top)
        tables = ImportanceTables(
            products=products,
            sprints=sprints_of(self.rules, products, importance.phase_factors, tilted=tilted),
            phase_factors=np.ascontiguousarray(importance.phase_factors),
            shares=np.exp(np.maximum(logs - log_start, -500)) * (logs > -math.inf),
            log2_start=log_start / math.log(2),
            tilted=tilted,
            splits=splits,
            # Importance sampling alone keeps to its tilt at every move, as its variance was judged for that.
            has_bursts=(splits or not tilted) and bool(importance.steepness.max() < STEEP),
            per_bit=0.0,
            per_level=0.0,
            offset=0.0,
            level_corrections=np.ones(1),
        )
        return MarkovTables(self.rules, self.cycle, self.openings, tables)


def with_thresholds(tables: MarkovTables) -> MarkovTables:
    """Put thresholds on the way from the start to the level, each of which can correct the importance function."""
    start, target, bits = tables.cycle.start, tables.cycle.target, max(-tables.importance.log2_start, 0)
    filled = float(max(start[target.in_level].sum() / target.total, (start / target.node_levels).max()))
    per_bit, per_level = min(0.5, IMPORTANCE_THRESHOLDS / max(bits, 1)), LEVEL_THRESHOLDS / (1 - filled)
    importance = replace(
        tables.importance,
        per_bit=per_bit,
        per_level=per_level,
        offset=per_bit * bits - per_level * filled,
        level_corrections=np.ones(LEVEL_THRESHOLDS + math.ceil(per_bit * bits) + 1),
    )
    return replace(tables, importance=importance)


def corrected(tables: MarkovTables, level_corrections: Floats) -> MarkovTables:
    return replace(tables, importance=replace(tables.importance, level_corrections=level_corrections))


def markov_job(tables: MarkovTables) -> Job:
    """Return the job of the tables. Its nominal cost is that of a move, and of its part of a look at the window."""
    importance, pairs = tables.importance, len(tables.importance.shares) / 2
    products, sprints = importance.products, importance.sprints if tables.cycle.duration == math.inf else None
    looks = 1 / 8 if importance.has_bursts and importance.tilted else 1
    if isinstance(sprints, Classes):
        move = 16 + 2 * pairs
    elif sprints:
        move = 18 + 4 * pairs
        looks = max(sprints.moves["ends"].mean(), 1 / 8) if importance.has_bursts else 1
    elif bundles := products.bundles:
        move = 20 + (20 + 6 * len(bundles.dependents) / len(products.exact_until)) * pairs
    else:
        move = 20 + (2 + 0.6 * tables.rules.ordinary * products.pieces.steps.shape[1]) * pairs
    seconds = 1e-9 * float(move + looks * (20 + 5 * pairs))
    return Job(MarkovLoop, tables, move_seconds=seconds, log_scale=importance.exponent * math.log(2))
