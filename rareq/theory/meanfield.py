"""Product-form tilts of a network with phases, several servers and finite buffers.

A tilt multiplies the rate of each move by g(after) / g(before), where g(x, phase) = f(phase) * prod_i z[i]^x[i]. The
factor z is given at the *filling* nodes. Every other node, and the phase, takes the Perron eigenfunction of its own
small chain, in which the rest of the network is replaced by its mean. That is exact for Jackson networks, and for
modulated ones in which no other node saturates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.model.moves import Moves
from rareq.theory.perron import Perron, perron

MOST_FACTOR = 1e40
"""Stands in for z = inf, as at a node that nobody reaches. A product of seven such factors still fits a double."""
SMALL_BUFFER = 64
"""A larger buffer is taken as unbounded. A rule of thumb: a small one costs a dense eigenproblem of its size in every
sweep, and a large one is seldom full unless its load is near 1 or above.
"""
TOLERANCE = 1e-6
"""The relative error allowed in theta = log z. It changes z^level by 0.1% where theta * level is 1,000."""
SETTLED = 2e-3
"""The relative residual at which sweeps stop. The growth is stationary at the fixed point, so its error is about the
square of this, which is of the order of `TOLERANCE`.
"""


@dataclass(frozen=True, eq=False)
class ProductTilt:
    """A self-consistent tilt. The arrays run over the nodes."""

    growth: float  # The Perron root: d log E[g] / dt while the filling nodes are busy; 0 where g is harmonic.
    phases: Perron
    factors: Floats  # z: the mean of g(x + e_i) / g(x).
    onward: Floats  # (P z)[i]: the mean z of where a served customer goes, with z = 1 outside.
    inflows: Floats  # The tilted rate of arrivals is inflows * z.
    speeds: Floats  # The rate of one server, without the services after which the customer stays.
    routing: Floats
    saturated: Flags  # The nodes that are not filling, and yet cannot keep up.
    profiles: dict[int, Floats] = field(default_factory=dict)  # For small buffers, z as a function of the count.


class Limits(NamedTuple):
    """The constraints on the factor z of a node that is not filling."""

    caps: Floats
    drains: Floats  # The net rate at which the node may run down the customers that it starts with.
    kept_busy: Flags  # The attempt fails if this node empties.


class _Response(NamedTuple):
    factors: Floats
    outputs: Floats  # E[busy servers / z].
    busy: Floats
    passes: Floats  # dz / d(onward), for the Newton step.
    carries: Floats  # d(outflow) / d(inflow), likewise.
    saturated: Flags
    profiles: dict[int, Floats]


class MeanField:
    """The tilts of one model, within the phases that `within` marks. `servers` must be finite."""

    def __init__(
        self, moves: Moves, within: Flags, servers: Floats, capacity: Floats, check: Callable[[], None] = lambda: None
    ) -> None:
        carries = moves.shift == 0
        self.size, self.servers, self.capacity, self.check = len(servers), servers, capacity, check
        self.source, self.destination = moves.source[carries], moves.destination[carries]
        self.base = moves.base[within][:, carries]
        switching = switching_matrix(moves)
        self.generator = (switching - np.diag(switching.sum(axis=1)))[within][:, within]
        self.free = Limits(np.full(self.size, MOST_FACTOR), np.zeros(self.size), np.zeros(self.size, dtype=bool))
        self.plain = self.tilt(np.zeros(self.size), self.free)

    def root(self, filling: Flags, limits: Limits, tolerance: float = TOLERANCE) -> ProductTilt:
        """Return the tilt with the largest common z at the filling nodes whose growth is not positive."""
        from scipy.optimize import brentq

        last = self.plain

        def growth(exponent: float) -> float:
            nonlocal last
            last = self.tilt(np.where(filling, math.exp(exponent), 0.0), limits, last)
            return last.growth / math.expm1(exponent)  # The division removes the root at 0.

        def settled(exponent: float) -> ProductTilt:
            return self.tilt(np.where(filling, math.exp(exponent), 0.0), limits, last)

        # The search starts from the root of a Jackson network, which it often need not leave. It keeps away from
        # the trivial root theta = 0, near which the growth is lost in rounding.
        top, bottom = math.log(MOST_FACTOR), 1e-7
        guess = min(max(math.log(self.inverse_loads()[filling].min()), 1e-3), top)
        here = growth(guess)
        if abs(here) < 1e-9 * last.inflows[filling].sum():
            return last
        # Bracket the root. The steps, a rule of thumb, start small as it is usually near, and lengthen in case not.
        there, step = here, 1.5 if here < 0 else 1 / 1.5
        while (here < 0) == (there < 0):
            if guess == (top if here < 0 else bottom):
                return settled(top if here < 0 else 0.0)
            previous, guess = guess, min(max(guess * step, bottom), top)
            here, there, step = there, growth(guess), step**1.5
        known = {previous: here, guess: there}
        return settled(brentq(lambda x: known[x] if x in known else growth(x), previous, guess, rtol=tolerance))

    def inverse_loads(self) -> Floats:
        """Return one over each node's load, at the mean rates and after the losses upstream."""
        ratios = self.plain.speeds * self.servers / np.maximum(self.plain.inflows, 1e-200)
        return np.clip(ratios, 1 / MOST_FACTOR, MOST_FACTOR)

    def tilt(self, fixed_factors: Floats, limits: Limits, guess: ProductTilt | None = None) -> ProductTilt:
        """Return the tilt with z = `fixed_factors` where those are positive, and a self-consistent z elsewhere."""
        ones = np.ones(len(self.generator))
        phases = guess.phases if guess else perron(self.generator, ones, self.check)
        onward, inflows = (guess.onward, guess.inflows) if guess else (np.ones(self.size), np.zeros(self.size))
        # Newton's method on onward = P z and the traffic equations. The limit of 12 is a rule of thumb: a tilt that has
        # not settled by then is used as it is, which costs a simulation variance but no bias.
        for sweep in range(12):
            self.check()
            if sweep == 0 or len(ones) > 1:
                arrivals, speeds, routing = self._mean_rates(phases.weights)
            nodes = self._respond(fixed_factors, limits, onward, inflows, speeds)
            unsettled = np.concatenate(
                [routing @ (nodes.factors - 1) + 1 - onward, arrivals + (speeds * nodes.outputs) @ routing - inflows]
            )
            is_settled = sweep > 0 and (np.abs(unsettled) <= SETTLED * np.append(onward - 1 + TOLERANCE, inflows)).all()
            # The outside, at index -1, is one busy server with z = 1.
            factors, outputs, busy = (np.append(values, 1.0) for values in nodes[:3])
            growths = self.base @ (outputs[self.source] * factors[self.destination] - busy[self.source])
            before, phases = phases.weights, perron(self.generator + np.diag(growths), phases.vector, self.check)
            if is_settled and np.abs(phases.weights - before).max() < SETTLED:
                break
            onward = np.clip(onward + _through(routing * nodes.passes, unsettled[: self.size]), 1, MOST_FACTOR)
            inflows = np.maximum(inflows + _through(routing.T * nodes.carries, unsettled[self.size :]), 0)
        return ProductTilt(
            phases.value, phases, nodes.factors, onward, inflows, speeds, routing, nodes.saturated, nodes.profiles
        )

    def _mean_rates(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        rates = np.zeros((self.size + 1, self.size + 1))
        # Every phase keeps a little weight, so that each server still works and each customer can still leave.
        rates[self.source, self.destination] = (weights + 1e-12) @ self.base
        speeds = np.maximum(rates[:-1].sum(axis=1), 1e-100)
        return rates[-1, :-1], speeds, rates[:-1, :-1] / speeds[:, None]

    def _respond(
        self, fixed_factors: Floats, limits: Limits, onward: Floats, inflows: Floats, speeds: Floats
    ) -> _Response:
        """Return each node's factor and flows in isolation, given its inflow and `onward`."""
        # At z = `edge` the node is always busy, and shrinks at the rate `drains`: z * inflow + drain = work / z.
        work = speeds * self.servers * onward
        edge = 2 * work / (limits.drains + np.sqrt(limits.drains**2 + 4 * inflows * work) + 1e-150)
        most = np.clip(np.minimum(edge, limits.caps), 1, MOST_FACTOR)
        overloaded = inflows > speeds * self.servers
        saturated = (fixed_factors == 0) & ((most < onward * (1 - TOLERANCE)) | overloaded | limits.kept_busy)
        factors = np.where(fixed_factors > 0, fixed_factors, np.where(saturated, most, onward))
        keeps_up = (fixed_factors == 0) & ~saturated
        outputs = np.where(keeps_up, inflows / speeds, self.servers / factors)
        nodes = _Response(factors, outputs, outputs * factors, 1.0 * keeps_up, 1.0 * keeps_up, saturated, {})
        small = (
            (fixed_factors == 0)
            & (self.capacity <= SMALL_BUFFER)
            & (inflows > 0)
            & (limits.drains == 0)
            & ~limits.kept_busy
        )
        for i in np.flatnonzero(small).tolist():
            serving = np.minimum(np.arange(self.capacity[i] + 1), self.servers[i])
            law, nodes.profiles[i] = _small_buffer(inflows[i] / speeds[i], serving, onward[i])
            factors[i], nodes.busy[i] = law[:-1] @ nodes.profiles[i] + law[-1], law @ serving
            outputs[i] = (law * serving)[1:] @ (1 / nodes.profiles[i])
            nodes.passes[i] = (factors[i] - 1) / (onward[i] - 1) if onward[i] > 1 + TOLERANCE else 1 - law[-1]
            nodes.carries[i] = min(outputs[i] * speeds[i] / inflows[i], 1)
        return nodes


def switching_matrix(moves: Moves) -> Floats:
    """Return the rates between phases."""
    phases, switches = np.arange(len(moves.base))[:, None], moves.shift > 0
    switching = np.zeros((len(phases), len(phases)))
    switching[phases, (phases + moves.shift[switches]) % len(phases)] = moves.base[:, switches]
    return switching


def _small_buffer(offered: float, serving: Floats, onward: float) -> tuple[Floats, Floats]:
    """Return the tilted stationary law of a finite queue, and its factors z(n) = g(n + 1) / g(n).

    g is the Perron eigenvector of the birth-death generator with its departures weighted by `onward`. That is solved in
    symmetric form, where the law is the eigenvector squared.
    """
    beside = np.sqrt(offered * serving[1:] * onward)
    matrix = np.diag(beside, -1) - np.diag(serving + offered * (np.arange(len(serving)) < len(beside)))
    vector = np.abs(np.linalg.eigh(matrix)[1][:, -1])
    # The entries have absolute errors of 1e-16 or more, so a count with one below 1e-9 borrows the nearest known z.
    known = np.flatnonzero(np.minimum(vector[1:], vector[:-1]) > 1e-9)
    if not len(known):
        return vector**2, np.full(len(beside), onward if vector[0] > 0.5 else 1.0)
    factors = beside[known] / offered * vector[known + 1] / vector[known]
    return vector**2, np.clip(np.interp(np.arange(len(beside)), known, factors), 1, onward)


def _through(links: Floats, amounts: Floats) -> Floats:
    """Solve x = amounts + links @ x."""
    if not amounts.any() or not links.any():
        return amounts
    # The 1e-14 keeps the matrix regular if the links form a closed loop.
    equations = (1 + 1e-14) * np.eye(len(links)) - links
    # A rule of thumb: a sparse solve repays its overhead only on a large matrix with few entries in a row.
    if len(links) < 200 or np.count_nonzero(links) > 10 * len(links):
        return np.asarray(np.linalg.solve(equations, amounts), dtype=float)
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import spsolve

    return np.asarray(spsolve(csc_array(equations), amounts), dtype=float)
