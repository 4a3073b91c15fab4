"""First guesses at numbers of servers, from each node taken by itself."""

import heapq
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from rareq.arrays import Floats
from rareq.model.features import DEADLINE, features_of
from rareq.model.graph import reachable
from rareq.model.modulated import Model, blocking_links, joins_shortest, phases_of, with_servers
from rareq.model.nodes import capacities_of
from rareq.model.quantiles import chance_exceeded
from rareq.theory.buffers import variabilities
from rareq.theory.traffic import CRITICAL, Traffic

Servers = tuple[int | float, ...]

CELLS, MOST_SWEEPS = 512, 100
"""The lattice on which services are added up, and the most passes over a network with loops."""
MOST_VARIABLE = 25.0
"""A law may have no variance at all. Beyond this one it ranks the nodes no better."""
UNSTABLE = 1e6
"""The miss that stands for each server that an unbounded node lacks, so that those come first."""


def staffed(model: Model, servers: Servers) -> Model:
    """Return the model with other servers. A node keeps its waiting room, and infinite servers keep their capacity."""
    capacities = tuple(
        places if places is None or old == math.inf else None if new == math.inf else int(max(places - old, 0) + new)
        for places, old, new in zip(model.capacities, model.servers, servers, strict=True)
    )
    return with_servers(model, servers, capacities)


class Staffing:
    """The share of misses if each node were an M/M/c/K queue at its throughput, and only one of them held anybody up.

    With other times of the variability v, a queue's law falls by load ** (1 / v) a place, and waits grow v-fold.
    """

    def __init__(
        self, model: Model, phase: int, waiting: float | None, response: float | None, check: Callable[[], None]
    ) -> None:
        self._model, self._waiting, self._response, self._check = model, waiting, response, check
        endless = (math.inf,) * model.size
        self.traffic = traffic = Traffic.of(with_servers(model, endless, (None,) * model.size), phase)
        self._offered = traffic.inflows / traffic.services
        self.nodes = np.flatnonzero(np.isfinite(model.servers) & (traffic.inflows > 0)).tolist()
        rooms = np.maximum(capacities_of(model) - np.where(np.isinf(model.servers), 0, model.servers), 0)
        # A node that only blocks has the queues before it for its waiting room.
        held, nodes = blocking_links(model).T & (traffic.arrivals == 0)[:, None], np.arange(model.size)
        self._rooms = np.array([rooms[reachable(held, nodes == node)].sum() for node in nodes]) if held.any() else rooms
        busy = tuple(np.ceil(self._offered + np.sqrt(self._offered) + 1).astype(int).tolist())
        with np.errstate(invalid="ignore"):
            spreads = variabilities(model, Traffic.of(with_servers(model, busy, (None,) * model.size), phase))
        self._spreads = np.minimum(np.nan_to_num(spreads, nan=MOST_VARIABLE), MOST_VARIABLE)
        self._tails = self._service_tails(response) if response else np.ones((model.size, CELLS + 1))
        self.log_miss = cache(self._log_miss)

    def _service_tails(self, time: float) -> Floats:
        """Bound from below the chance that the services from each node on add up to more than each lattice point."""
        networks, routing = phases_of(self._model), self.traffic.routing
        laws = networks[0].services if len({n.services for n in networks}) == 1 else self.traffic.services.tolist()
        own = np.array([chance_exceeded(law, np.linspace(0, time + time / CELLS, CELLS + 2)[1:]) for law in laws])
        tails, chances = own.copy(), -np.diff(own, prepend=1)
        for _ in range(MOST_SWEEPS):
            before = tails[:, -1].copy()
            for node in np.flatnonzero(routing.any(axis=1))[::-1].tolist():
                self._check()
                tails[node] = own[node] + np.convolve(chances[node], routing[node] @ tails)[: CELLS + 1]
            if (tails[:, -1] <= before * 1.001).all():
                break
        return tails

    def unavoidable(self) -> float:
        """Return a share of customers whose services alone surely take longer than the response time."""
        networks = phases_of(self._model)
        is_steady = len({(network.services, network.routing) for network in networks}) == 1
        if self._response is None or not is_steady or DEADLINE in features_of(self._model):
            return 0.0
        return float(self._tails[:, -1].min() if joins_shortest(self._model) else self._all_tails()[-1])

    def _all_tails(self) -> Floats:
        return self.traffic.arrivals @ self._tails / self.traffic.arrivals.sum()

    def fewest(self, share: float) -> Servers:
        """Return servers with fewer of which a node surely loses more than a share of its own or of all arrivals."""
        traffic = self.traffic
        visits = np.linalg.inv(np.eye(self._model.size) - traffic.routing).diagonal()
        lost = share * (traffic.arrivals if self._waiting is None else traffic.inflows).sum()
        carried = (traffic.inflows - lost * visits) / traffic.services * (not joins_shortest(self._model))
        return self._with(np.maximum(np.ceil(carried * CRITICAL), 1))

    def plenty(self, share: float) -> Servers:
        """Return servers that are all busy far more seldom than the share, even in the busiest phase."""
        with np.errstate(divide="ignore", invalid="ignore"):
            offered = np.array([net.throughputs / net.service_rates for net in phases_of(self._model)])
        peaks = np.maximum(np.where(np.isfinite(offered), offered, 0).max(axis=0), self._offered)
        depth = (20 - math.log(share)) * np.maximum(self._spreads, 1)
        return self._with(np.ceil(2 * peaks + np.sqrt(2 * peaks * depth) + depth))

    def _with(self, counts: Floats) -> Servers:
        """Return the counts for the nodes that are sized. Infinite servers stay, and an idle node gets one."""
        fixed = [servers if servers == math.inf else 1 for servers in self._model.servers]
        return tuple(int(counts[node]) if node in self.nodes else fixed[node] for node in range(len(fixed)))

    def _log_miss(self, node: int, servers: int) -> float:
        """Return the log share of the node's arrivals that it loses, or keeps waiting too long."""
        from scipy.special import gammaincc, gammaln, logsumexp

        offered, room, spread = self._offered[node], self._rooms[node], self._spreads[node]
        if room == math.inf and offered > servers * CRITICAL:
            return math.log(UNSTABLE * (offered - servers + 1))
        rise = math.log(offered / servers) / spread
        free = float(gammaincc(servers, offered))  # The weights are those of a Poisson count.
        if not free:
            return math.log1p(-servers / offered)
        full = servers * math.log(offered) - offered - gammaln(servers + 1)
        with np.errstate(divide="ignore"):
            terms = np.log(np.expm1(-room * abs(rise)) / math.expm1(-abs(rise)) if rise else room)
            waits, lost = full + terms + (room - 1) * rise if rise > 0 else full + terms, full + room * rise
            slacks, chances = self._slacks()
            done = servers * self.traffic.services[node] * slacks
            longer = -max(1 - offered / servers, 0) * done / spread
            longer += np.log(gammaincc(room, done)) if 0 < room < math.inf else 0
            late = np.logaddexp.reduce(longer + np.log(chances), initial=-math.inf)
        return float(np.logaddexp(lost, waits + late) - logsumexp([math.log(free), waits, lost]))

    def _slacks(self) -> tuple[Floats, Floats]:
        """Return the waits that make a customer late, with the chance of each."""
        if self._response is None:
            return (np.zeros(0), np.zeros(0)) if self._waiting is None else (np.array([self._waiting]), np.ones(1))
        slacks = np.linspace(self._response, 0, CELLS + 1)
        return slacks, np.maximum(-np.diff(self._all_tails(), prepend=1), 0)

    def log_total(self, servers: Servers) -> float:
        """Return the log share of all arrivals that miss."""
        logs = [self._log_part(node, int(servers[node])) for node in self.nodes]
        alone = self._all_tails()[-1] if self._response else 0
        return float(np.logaddexp.reduce([math.log(alone) if alone else -1e300, *logs]))

    def _log_part(self, node: int, servers: int) -> float:
        self._check()
        return self.log_miss(node, servers) + math.log(self.traffic.inflows[node] / self.traffic.arrivals.sum())

    def growth(self, first: Servers) -> Callable[[int], Servers]:
        """Return the servers for each number added to `first`, if each goes where it saves most misses."""

        def loss_of_gain(node: int, servers: int) -> tuple[float, int, int]:
            now, then = self._log_part(node, servers), self._log_part(node, servers + 1)
            return -(now + math.log(-math.expm1(then - now))) if then < now else math.inf, servers, node

        heap, added = sorted(loss_of_gain(node, int(first[node])) for node in self.nodes), list[int]()

        def grown(count: int) -> Servers:
            while len(added) < count:
                _, servers, node = heap[0]
                heapq.heapreplace(heap, loss_of_gain(node, servers + 1))
                added.append(node)
            more = np.bincount(np.array(added[:count], dtype=int), minlength=len(first)).tolist()
            return tuple(servers + extra for servers, extra in zip(first, more, strict=True))

        return grown
