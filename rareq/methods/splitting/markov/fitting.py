"""Bend an importance function g toward solving the first-step equations in the states that its own paths visit.

Theory gets g right far from the boundaries. Near them E[g(after)] differs from g(before), and every such step costs
copies or roulette. So each term gets a smooth correction for each node, and least squares brings the residuals
log(E[g(after)] / g(before)) toward 0. They are exact, so unlike a fit to outcomes this needs no overflows and adds no
noise.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rareq.arrays import Flags, Floats, Ints
from rareq.engine.markov.sprints import most_classes
from rareq.engine.markov.tables import MarkovTables
from rareq.methods.splitting.markov.importance import ImportanceFunction, log_sum
from rareq.model.cycle import Cycle
from rareq.model.moves import OUTSIDE, Moves

WIDTHS = np.array([0.6, 1.7, 5.0, 14.0])
"""A correction is a slope, plus boundary layers that fade over this many customers from the empty node, or from the
full one. Exponentials whose widths grow threefold can make up any layer in between."""
ROWS = 64
"""By this count the widest layer has faded to 1%."""
ROW_CHOICES = (ROWS, 32, 16, 8, 4, 3, 2)
"""The rows that a fit may make do with, so that the loop can tabulate its moves, which then take under half the time.
On most networks of two to five nodes even 2 rows left the variance as it was. On a ring with a shared level, 3 raised
it by half, and 2 doubled it."""
NARROW = 8
"""A fit of no more rows lacks the widest layer."""
MOST_PARAMETERS = 240
"""A sample has about four states for each. With more, all terms share one correction."""
MOST_PHASES = 24
"""Up to this many phases get a weight each, which is a tenth of the parameters."""
MOST_ENTRIES = 400_000
"""States times moves times terms. It keeps a sweep to about the cost of a pilot run."""
STIFFNESS = 0.03
"""The ridge penalty, which holds back a correction that the sample says little about. A rule of thumb: anything
from 0.004 to 0.05 did about as well on networks of three to eight nodes, and 0.2 took a quarter longer."""
SLIGHT = 0.01
"""A constant term stays so if no log factor would exceed this. It would gain nothing, and cost the loop a lane."""
SWEEPS = 5
"""Levenberg-Marquardt steps. The residuals are nearly linear, and the next round of pilots fits again."""


def can_fit(moves: Moves, importance: ImportanceFunction) -> bool:
    """Tell whether the problem is small enough to solve in a moment."""
    return len(importance.factors) <= 64 and len(moves) * len(importance.log_weights) <= MOST_ENTRIES / 200


def rows_to_fit(moves: Moves, importance: ImportanceFunction, tables: MarkovTables) -> int:
    """Return how many of a node's factors to correct: few, if the loop can then tabulate every class of states."""
    if tables.importance.sprints is None:
        return ROWS
    lanes, present = len(importance.log_weights) // 2 * 2 + 2, np.diff(tables.importance.products.first_rows) - 1
    least = np.maximum(present[: len(moves.capacity)], np.where(moves.capacity < ROWS, moves.capacity + 2, 0))
    room = most_classes(tables.rules, lanes)
    # Larger tables are slower, so only the fewest rows may fill the room.
    fitting = (rows for rows in ROW_CHOICES if np.maximum(least, rows + 1).prod() <= (room if rows <= 3 else room / 8))
    return next(fitting, ROWS)


def fitted(
    moves: Moves,
    cycle: Cycle,
    importance: ImportanceFunction,
    bends: Flags,
    sample: Ints,
    steps: float,
    rows: int,
    check: Callable[[], None],
) -> ImportanceFunction:
    """Correct the terms that `bends` marks on a `MarkovLoop.sample`, from paths of about `steps` moves.

    Only a node's first so many `rows` of factors get corrections of their own, unless it has a small buffer.
    """
    sample = sample[:: len(sample) * len(moves) * len(importance.log_weights) // MOST_ENTRIES + 1]
    log_g = log_sum(importance.log_terms(sample[:, :-2], sample[:, -1]))
    sample, log_g = sample[log_g < 0], log_g[log_g < 0]
    if len(sample) < 50 or np.ptp(log_g) > 2_000:
        return importance
    problem = _Problem(moves, cycle, importance, bends, sample, steps, rows)
    parameters, damping = np.zeros(problem.size), 0.0
    residuals, slopes = problem.linearised(parameters)
    for _ in range(SWEEPS):
        check()
        normal = slopes.T @ slopes
        normal[np.diag_indices_from(normal)] *= 1 + damping + 1e-9
        step = np.linalg.solve(normal + STIFFNESS * np.eye(problem.size), slopes.T @ residuals + STIFFNESS * parameters)
        tried = parameters - step / max(np.abs(step).max() / 2, 1)
        outcome = problem.linearised(tried)
        if _objective(outcome[0], tried) < _objective(residuals, parameters):
            parameters, (residuals, slopes), damping = tried, outcome, damping / 10
        else:
            damping = 10 * damping + 0.03
    problem.bends = bends & ~(importance.is_constant & (problem.bent(parameters).steepness < SLIGHT))
    # The equations leave the scale free, so it stays as it was near the level.
    bent, top = problem.bent(parameters), log_g >= np.quantile(log_g, 0.9)
    drift = (log_sum(bent.log_terms(sample[top, :-2], sample[top, -1])) - log_g[top]).mean()
    return replace(bent, log_weights=bent.log_weights - drift)


def _objective(residuals: Floats, parameters: Floats) -> float:
    """Return roughly the variance that the residuals add to a cycle, plus what a wrong correction would add."""
    return float(residuals @ residuals + STIFFNESS * parameters @ parameters)


class _Problem:
    """The parameters are a matrix. Its rows are each site's shapes, then the phases or else one weight."""

    def __init__(
        self,
        moves: Moves,
        cycle: Cycle,
        importance: ImportanceFunction,
        bends: Flags,
        sample: Ints,
        steps: float,
        rows: int,
    ) -> None:
        self.moves, self.importance, self.bends = moves, importance, bends
        self.counts, self.states, self.phases = sample[:, :-1], sample[:, :-2], sample[:, -1]
        rates = moves.rates(self.states, self.phases)
        self.chances = rates / np.maximum(rates.sum(axis=1, keepdims=True), 1e-300) * ~_fails(moves, cycle, self.states)
        self.scale, self.steps = math.sqrt(steps / len(sample)), steps
        capacities = [*moves.capacity, math.inf] if moves.shortest else list(moves.capacity)
        self.widths = WIDTHS[: rows - 1]
        self.shapes = [
            _shapes(capacity, max(int(np.ptp(self.counts[:, site])), 4), rows, self.widths)
            for site, capacity in enumerate(capacities)
        ]
        self.phase_rows = len(moves.base) if len(moves.base) <= MOST_PHASES else 1
        self.rows = sum(shape.shape[1] for shape in self.shapes) + self.phase_rows
        terms = len(importance.log_weights)
        self.is_shared = self.rows * terms > MOST_PARAMETERS
        self.size = self.rows - self.phase_rows + self.phase_rows * terms if self.is_shared else self.rows * terms
        self.features = [self._features(site) for site in range(len(self.shapes))]

    def _features(self, site: int) -> Floats:
        """Return each shape's value in each state, and how it changes with one customer more, and one fewer."""
        shapes, counts = self.shapes[site], self.counts[:, site]
        rows, values = np.minimum(counts, len(shapes) - 1), np.cumsum(shapes, axis=0) - shapes
        values += np.append(np.ones(len(self.widths)), np.zeros(shapes.shape[1] - len(self.widths)))
        admits = counts < (self.moves.capacity[site] if site < len(self.moves.capacity) else math.inf)
        here = values[rows] + np.outer(counts - rows, shapes[-1])
        return np.stack(
            [here, shapes[rows] * admits[:, None], -shapes[np.clip(counts - 1, 0, len(shapes) - 1)]], axis=1
        )

    def bent(self, parameters: Floats) -> ImportanceFunction:
        importance, terms = self.importance, len(self.importance.log_weights)
        by_phase = parameters[-self.phase_rows * terms :].reshape(-1, terms) * self.bends
        by_shape = parameters[: -self.phase_rows * terms].reshape(self.rows - self.phase_rows, -1) * self.bends
        factors, log_weights, first = list(importance.factors), importance.log_weights, 0
        for site, shapes in enumerate(self.shapes):
            amounts, rows = by_shape[first : first + shapes.shape[1]], np.arange(max(len(factors[site]), len(shapes)))
            corrections = np.exp(shapes @ amounts)[np.minimum(rows, len(shapes) - 1)]
            factors[site] = factors[site][np.minimum(rows, len(factors[site]) - 1)] * corrections
            log_weights, first = log_weights + amounts[: len(self.widths)].sum(axis=0), first + shapes.shape[1]
        return ImportanceFunction(log_weights, tuple(factors), importance.phase_factors * np.exp(by_phase))

    def linearised(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the residuals, and their derivatives by the parameters."""
        moves, count = self.moves, len(self.states)
        shares, flows = self.bent(parameters).flows(moves, self.states, self.phases)
        flows *= self.chances[:, :, None]
        means = np.maximum(flows.sum(axis=(1, 2)), 1e-100)
        flows *= self.bends / means[:, None, None]
        gained, carries, blocks = flows.sum(axis=1) - shares * self.bends, moves.shift == 0, []
        for site, features in enumerate(self.features):
            into, out_of = (moves.destination == site, moves.source == site)
            if site == len(moves.capacity):
                into, out_of = carries & (moves.source == OUTSIDE), carries & (moves.destination == OUTSIDE)
            weights = np.stack([gained, flows[:, into].sum(axis=1), flows[:, out_of].sum(axis=1)], axis=1)
            blocks.append(
                features.transpose(0, 2, 1) @ (weights.sum(axis=2, keepdims=True) if self.is_shared else weights)
            )
        by_phase, each = np.zeros((count, self.phase_rows, shares.shape[1])), np.arange(count)
        by_phase[each, self.phases % self.phase_rows] = gained
        for move in np.flatnonzero(~carries) if self.phase_rows > 1 else ():
            by_phase[each, self.phases] -= flows[:, move]
            by_phase[each, (self.phases + moves.shift[move]) % self.phase_rows] += flows[:, move]
        slopes = np.column_stack([block.reshape(count, -1) for block in [*blocks, by_phase]])
        # A residual of one sign adds up along the path, so the mean counts once more, and far more heavily.
        residuals, along = np.log(means).clip(-5, 5), self.steps * 0.3
        return (
            np.append(self.scale * residuals, along * residuals.mean()),
            np.vstack([self.scale * slopes, along * slopes.mean(axis=0)]),
        )


def _shapes(capacity: float, span: float, rows: int, widths: Floats) -> Floats:
    """Return how each shape changes from n customers to n + 1. Those that fade from 1 at the empty node come first."""
    rows = max(rows, int(capacity) + 1) if capacity < ROWS else rows
    counts = np.arange(rows + 1)[:, None]
    layers = [np.exp(-counts / widths)]
    if capacity < ROWS:
        layers.append(np.exp(-np.maximum(capacity - counts, 0) / WIDTHS[:2]))
    changes = np.diff(np.column_stack(layers), axis=0)
    changes[-1] = 0
    # With few rows, the slope also stands for the wide layers, so the penalty must leave it more room.
    return np.column_stack([changes, np.full(rows, 1 / (span if rows > NARROW else math.sqrt(span * rows)))])


def _fails(moves: Moves, cycle: Cycle, states: Ints) -> Flags:
    """Mark the moves (n, moves) by which the last customer leaves the `until_empty` nodes."""
    until_empty = np.append(cycle.until_empty, False)
    is_full = np.column_stack([states >= moves.capacity, np.zeros(len(states), dtype=bool)])[:, moves.destination]
    leaves = until_empty[moves.source] & (is_full | ~until_empty[moves.destination])
    return np.asarray(leaves & (states @ cycle.until_empty == 1)[:, None])
