"""What it costs to fill each node of any model, in the terms of g(x) = exp(theta @ x) times a factor for the phase.

Arrivals make E g grow, and a busy server makes it shrink. With the switching rates, these drifts form a matrix over the
phases, whose Perron root is the rate of growth. A node fills most cheaply at its *own* theta, the positive one at which
that root is 0. A customer elsewhere then counts by its chance of coming to the node (Parekh and Walrand 1989).

It never counts for more than the own theta of the node that it is at, as a backlog there costs no more. Such a node
then passes its backlog on in a rush. If its times vary more than the arrivals do, or it has outages, that fills the
next node more cheaply than arrivals could (Chang and Zajic 1995).
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from rareq.arrays import Flags, Floats, Ints
from rareq.model.customers import SINGLY
from rareq.model.cycle import Cycle
from rareq.model.distributions import Timing
from rareq.model.modulated import Model, joins_shortest, phases_of, switching_of
from rareq.model.quantiles import chance_exceeded
from rareq.model.structure import phase_law, visited_phases
from rareq.theory.cumulants import Cumulant, cumulant_of
from rareq.theory.holdups import Holdups
from rareq.theory.traffic import Traffic

FLATTEST, STEEPEST = 1e-7, 80.0
"""The bracket for theta. It leaves out the trivial root at 0."""
MOST_PHASES = 48
"""With more, eigenvalues would take seconds, and the drifts are averaged over the phases instead."""
SPARE = 0.25
"""A node has servers to spare if those that are usually idle can hold this share of the level."""
CHEAPER = 0.98
"""Rushes are left out unless they lower some node's theta by this factor."""


class Filling:
    """The nodes of a model that are to hold so many customers. Shortest queues all fill together, with one theta."""

    def __init__(self, model: Model, cycle: Cycle, levels: Floats, check: Callable[[], None]) -> None:
        self.model, self.check, self.is_pooled = model, check, joins_shortest(model)
        self.traffic = traffic = Traffic.of(model, cycle.phase)
        self.levels = np.minimum(levels, cycle.capacity + 1)
        networks, self.law = phases_of(model), phase_law(model, cycle.phase)
        self.arrivals, self.services = networks[0].arrivals, networks[0].services
        self._visited = np.flatnonzero(visited_phases(model, cycle.phase))
        self._flows = np.array([network.arrival_rates for network in networks])
        self._speeds = np.array([network.service_rates for network in networks])
        self.entries = np.flatnonzero(self._flows.any(axis=0))
        self.servers = np.minimum(model.servers, np.clip(cycle.capacity, 1, 1e15))
        self.room = np.clip(np.minimum(cycle.capacity, 8 * levels) - self.servers, 0, None)
        self.inflows = np.maximum(traffic.inflows, 1e-6 * traffic.services / levels * (traffic.inflows == 0))
        # One who waits and may give up does this part of a server's work.
        waits = np.maximum(levels - self.servers, 1) / self.inflows
        self.impatience = np.array(list(map(_mean_hazard, model.abandonment, waits))) / traffic.services
        self.offered = np.minimum(self.inflows / traffic.services, self.working(self.servers + self.room))
        self.busy = self.working(np.maximum(levels, self.holding(self.offered) + 1))  # At the level.
        # How long a service must last to fill its node. Beside other servers, who may go on working, that is longer.
        self.horizons = np.maximum(np.minimum(self.servers, 2) * levels / self.inflows, 3 / traffic.services)
        self.passages = np.linalg.inv(np.eye(model.size) - traffic.routing)
        self.holdups = Holdups(model, traffic)
        self.visits = np.clip(self.passages / self.passages.diagonal(), 0, 1)
        # Each node's theta: `FLATTEST` if it is overloaded, and `STEEPEST` if it cannot fill.
        self.own = self.unrushed = self._root(self._arriving_growth)
        self._rushing: Callable[[Floats], Floats] | None = None
        for _ in range(2):  # A rush may itself gather by a rush.
            rushing = partial(self._rushing_growth, self.own)
            if not (traffic.routing.any() and (rushing(CHEAPER * self.own) > 0)[self.own > 2 * FLATTEST].any()):
                break
            self._rushing = rushing
            self.own = np.minimum(self.own, self._root(self._growth))

    def working(self, counts: Floats, nodes: Ints | slice = slice(None)) -> Floats:
        """Return how many servers' work is done at nodes that hold so many."""
        served = np.minimum(counts, self.servers[nodes])
        return served + np.minimum(counts - served, self.room[nodes]) * self.impatience[nodes]

    def holding(self, working: Floats) -> Floats:
        """Return the least counts at which so much work is done."""
        served = np.minimum(working, self.servers)
        return served + np.minimum((working - served) / np.maximum(self.impatience, 1e-100), self.room)

    def upstream(self, members: Flags) -> Flags:
        """Mark, for each row, the members and the nodes from which a customer can come to one."""
        return members @ (self.visits.T > 1e-12)

    def service(self, node: int) -> Cumulant:
        return cumulant_of(self.services[node], float(f"{self.horizons[node]:.1g}"))

    def arrival(self, node: int) -> Cumulant:
        return cumulant_of(self.arrivals[node], 8 / float(self._flows[0, node]))

    def arrival_drifts(self, thetas: Floats) -> Floats:
        """Return, by phase and entry, the drift that is due to arrivals who bring these thetas."""
        thetas = thetas.copy()
        for k, node in enumerate(self.entries.tolist()):
            if self.model.batches[node] != SINGLY:
                sizes, chances = np.array(self.model.batches[node]).T
                thetas[..., k] = np.log1p(np.expm1(np.minimum(thetas[..., k, None] * sizes, 600)) @ chances)
        drifts = np.expm1(thetas)[..., None, :] * self._flows[:, self.entries]
        for k, node in enumerate(self.entries.tolist()):
            if not isinstance(self.arrivals[node], float):
                drifts[..., k] = -self.arrival(node).tilt(-thetas[..., k, None])
        return drifts

    def service_tilts(self, falls: Floats) -> Floats:
        """Return, by phase and node, minus the drift of a busy server whose customers lose this much of log g."""
        tilts = -np.expm1(-falls)[..., None, :] * self._speeds
        for node, timing in enumerate(self.services):
            if not isinstance(timing, float):
                tilts[..., node] = self.service(node).tilt(falls[..., node, None])
        return tilts

    def _own_drifts(self, thetas: Floats) -> tuple[Floats, Floats]:
        """Return, by node and phase, the drifts of the arrivals and of the services when that node alone fills."""
        if self.is_pooled:
            arriving = self.arrival_drifts(thetas[:, None]).sum(axis=-1)
            return arriving, np.tile(-self.service_tilts(thetas) @ self.busy, (len(thetas), 1))
        nominal = self.traffic.arrivals @ self.passages
        reach = self.visits[self.entries].T * (self.inflows / np.maximum(nominal, self.inflows))[:, None]
        returns = 1 - 1 / self.passages.diagonal()
        arriving = self.arrival_drifts(np.log1p(np.expm1(thetas)[:, None] * reach)).sum(axis=-1)
        serving = self.service_tilts(thetas - np.log1p(np.expm1(thetas) * returns))
        return arriving, -(serving * self.busy * self.holdups.speeds(thetas)).T

    def service_paces(self, thetas: Floats) -> Floats:
        """Return minus the mean drift of each node's services, when it alone fills."""
        return -self._own_drifts(thetas)[1] @ self.law

    def _matrices(self, drifts: Floats) -> Floats:
        rates = switching_of(self.model)[np.ix_(self._visited, self._visited)]
        return rates + (drifts[..., self._visited] - rates.sum(axis=1))[..., None] * np.eye(len(rates))

    def _root(self, growth: Callable[[Floats], Floats]) -> Floats:
        return bisected(lambda thetas: growth(thetas) > 0, self.model.size)

    def _growth(self, thetas: Floats) -> Floats:
        """Return how fast E g grows, when each node alone fills at its theta in the cheaper way."""
        arriving = self._arriving_growth(thetas)
        return np.maximum(arriving, self._rushing(thetas)) if self._rushing else arriving

    def _arriving_growth(self, thetas: Floats) -> Floats:
        return self._perron_roots(np.add(*self._own_drifts(thetas)))

    def _rushing_growth(self, own: Floats, thetas: Floats) -> Floats:
        """Return the growth if no customer counts for more than its node's `own`, and those nodes stay busy.

        A node with servers to spare gathers a Poisson count, and passes it on no more abruptly than exponential ones.
        """
        routing, poisson = self.traffic.routing, np.log(self.busy / self.offered) + FLATTEST
        is_ample = (self.servers - self.offered > SPARE * self.levels) & (poisson < own) | (self.busy < self.servers)
        own = np.where(is_ample, poisson, own)
        most = np.expm1(np.where(self.traffic.is_blocked, STEEPEST, own * (own > 2 * FLATTEST)))
        excess = np.minimum(self.visits.T * np.expm1(thetas)[:, None], most)  # z - 1, by the node that fills
        np.fill_diagonal(excess, np.expm1(thetas))
        for node in self.downstream_first.tolist():
            onward, kept = np.flatnonzero(routing[node]), excess[node, node]
            excess[:, node] = np.minimum(excess[:, onward] @ routing[node, onward], most[node])
            excess[node, node] = kept
        each = np.log1p(excess)
        served = np.minimum(self._working_under(each, own), self.servers)
        np.fill_diagonal(served, self.busy * self.holdups.speeds(thetas))
        falls = each - np.log1p(excess @ routing.T)
        tilts, exponential = self.service_tilts(falls), -np.expm1(-falls)[:, None] * self._speeds
        tilts = np.where(is_ample & (tilts < 0), np.maximum(tilts, exponential), tilts)
        arriving = self.arrival_drifts(each[:, self.entries]).sum(axis=-1)
        return self._perron_roots(arriving - (tilts * served[:, None]).sum(axis=-1))

    def _perron_roots(self, drifts: Floats) -> Floats:
        self.check()
        if not 1 < len(self._visited) <= MOST_PHASES:
            return drifts @ self.law
        return np.linalg.eigvals(self._matrices(drifts)).real.max(axis=-1)

    def log_phase_factors(self, drifts: Floats) -> Floats:
        """Return the log Perron vector for each row of drifts by phase, with a stationary mean of 1."""
        factors = np.ones(drifts.shape)
        if 1 < len(self._visited) <= MOST_PHASES:
            values, vectors = np.linalg.eig(self._matrices(drifts))
            chosen = np.take_along_axis(vectors, values.real.argmax(axis=-1)[..., None, None], axis=-1)
            factors[..., self._visited] = np.maximum(np.abs(chosen[..., 0]), 1e-14)
        return np.log(factors / (factors @ self.law)[..., None])

    @cached_property
    def caps(self) -> Floats:
        """The most that a customer can count at a node, as a backlog there costs no more than that."""
        return np.where(self.busy < self.servers, STEEPEST, self.own * (self.own > 2 * FLATTEST))

    @cached_property
    def paces(self) -> Floats:
        """The drift of the arrivals at each node's own theta, in the phase where it is largest."""
        return self._own_drifts(self.own)[0][:, self._visited].max(axis=1)

    @cached_property
    def speeds(self) -> Floats:
        """How fast each node fills at its own theta."""
        slopes = (self._growth(1.05 * self.own) - self._growth(0.95 * self.own)) / (0.1 * self.own)
        return np.maximum(slopes, 1e-3 * self.inflows)

    @cached_property
    def gathered(self) -> Floats:
        """The share of each node's cost that goes into backlogs upstream, before they are passed on to it in a rush.

        While the node gains a customer, log g rises by its theta less what the backlogs lose.
        """
        own, rushing = self.own, self._rushing_growth
        whole = rushing(1.02 * own, 1.02 * own) - rushing(0.98 * own, 0.98 * own)
        return 1 - np.clip(whole / np.maximum(rushing(own, 1.02 * own) - rushing(own, 0.98 * own), 1e-300), 0, 1)

    def hurried(self, rises: Floats, time: float) -> Floats:
        """Return how much more than its own theta each node needs, if it is to gain so many customers in that time."""
        if time == math.inf:
            return np.zeros(self.model.size)
        thetas = bisected(lambda t: (self._growth(1.01 * t) - self._growth(t)) * time > 0.01 * t * rises, len(rises))
        return np.where(thetas < 0.9 * STEEPEST, np.maximum(thetas - self.own, 0), 0)

    def _working_under(self, thetas: Floats, own: Floats) -> Floats:
        return self.offered * np.exp(np.minimum(thetas * np.log(self.busy / self.offered) / own, 300))

    def mean_counts(self, thetas: Floats) -> tuple[Floats, Floats]:
        """Return about how many are served, and how many wait, when each stationary law is tilted by exp(theta x)."""
        working = self._working_under(thetas, self.own)
        served = np.minimum(working, self.servers)
        # Those who wait are geometric, and cut off at the room. The factor in front stands for Erlang's C formula.
        rise = thetas - self.own
        rise = np.where(np.abs(rise) < 1e-9, 1e-9, rise)
        geometric = 1 / np.expm1(-rise) - (self.room + 1) / np.expm1(np.minimum(-(self.room + 1) * rise, 600))
        waiting = np.exp(np.minimum(rise, 0) * np.sqrt(self.busy)) * geometric * (self.busy >= self.servers)
        patient = np.sqrt(self.servers / np.maximum(self.impatience, 1e-100))
        return served, np.minimum(waiting, patient) + (self.holding(working) - served) * (self.impatience > 0)

    def counts(self, thetas: Floats) -> Floats:
        return np.add(*self.mean_counts(thetas))

    def variances(self, thetas: Floats) -> Floats:
        step = 0.02 * np.maximum(np.minimum(np.abs(thetas - self.own), 1), 1 / (self.room + 1))
        return np.maximum(self.counts(thetas) - self.counts(thetas - step), 1e-300) / step

    @cached_property
    def downstream_first(self) -> Ints:
        """The nodes that send customers on, each after those that it leads to unless they lead back."""
        order = np.lexsort((self.passages.sum(axis=1), (self.passages > 1e-12).sum(axis=1)))
        return order[self.traffic.routing[order].any(axis=1)]


def _mean_hazard(patience: Timing, wait: float) -> float:
    if isinstance(patience, float):
        return patience
    return -math.log(max(float(chance_exceeded(patience, np.array([wait]))[0]), 0.01)) / wait


def bisected(is_past: Callable[[Floats], np.ndarray], count: int) -> Floats:
    """Return where each of some tests of theta turns true, to about six digits."""
    low, width = np.full(count, math.log(FLATTEST)), math.log(STEEPEST / FLATTEST)
    for _ in range(24):
        width /= 2
        low += width * ~is_past(np.exp(low + width))
    return np.exp(low)
