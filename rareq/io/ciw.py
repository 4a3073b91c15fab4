"""Convert a network of the simulation library Ciw."""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from rareq.arrays import Floats
from rareq.errors import ModelError, UnsupportedError, warn
from rareq.io.text import located
from rareq.model import checks
from rareq.model.distributions import (
    Deterministic,
    Erlang,
    Gamma,
    Hyperexponential,
    Lognormal,
    Timing,
    Uniform,
    Weibull,
)
from rareq.model.empirical import Empirical
from rareq.model.network import Network
from rareq.model.quantiles import atoms
from rareq.model.timings import as_timing

RAREST_BATCH = 1e-100
"""A law such as the geometric has no largest size. Sizes that are rarer than this are left out."""


def from_ciw(network: Any) -> Network:
    """Return the `Network` that behaves as a `ciw.Network` does. Ciw's node 1 becomes node 0.

    Ciw counts only the waiting room in a capacity, so the servers are added to it. It blocks where a customer is
    routed to a finite queue, and so does the result. The nodes are taken to be ordinary ones: processor sharing and
    custom nodes are arguments of `ciw.Simulation`, and cannot be seen in the network.

    Parameters
    ----------
    network : ciw.Network
        With one class of customer, served first come, first served, and routed by fixed probabilities.

    Raises
    ------
    UnsupportedError
        Naming whatever has no equal in rareq, such as baulking, schedules or several classes.
    ModelError
        If blocking could deadlock.

    Warns
    -----
    RareqWarning
        If a setting has no effect in Ciw, or if discrete times can end at one instant: Ciw orders such events at
        random, and rareq does not.
    """
    ciw = sys.modules.get("ciw")  # Whoever has a Ciw network has imported Ciw.
    if ciw is None or not isinstance(network, ciw.network.Network):
        raise ModelError(f"network must be what ciw.create_network returns, got {checks.shown(network)}.")
    if not hasattr(ciw, "routing"):
        raise UnsupportedError(f"from_ciw needs Ciw 3.2 or later, and this is {ciw.__version__}. Upgrade Ciw.")
    if len(network.customer_classes) > 1:
        raise _unsupported(f"several customer classes ({checks.shown(network.customer_class_names)})")
    (customers,) = network.customer_classes.values()
    checks.node_count(network.service_centres, "network")
    routing = _routing(ciw, customers.routing, network.number_of_nodes)
    nodes, notes = [], []
    for node, centre in enumerate(network.service_centres):
        with located(f"Ciw's node {node + 1}"):
            _check_features(ciw, centre, customers, node)
            nodes.append(_node(ciw, centre, customers, node))
        notes += [f"Ciw's node {node + 1}: {note}" for note in _idle_settings(ciw, centre, customers, node)]
    arrivals, services, servers, capacities, abandonment, batches = zip(*nodes, strict=True)
    if sum(atoms(timing) is not None for timing in arrivals + services) > 1:
        notes.append(
            "Deterministic or discrete times may end at the same instant. Ciw takes such events in random order, "
            "while in rareq the departure goes first."
        )
    converted = Network(
        arrivals,
        services,
        routing,
        servers=servers,
        capacities=capacities,
        abandonment=abandonment,
        batches=batches,
        blocking=bool(routing[:, np.isfinite(capacities)].any()),
        total_capacity=network.system_capacity,
    )
    for note in notes:
        warn(note)
    return converted


def _node(ciw: Any, centre: Any, customers: Any, node: int) -> tuple[Timing, Timing, float, float, Timing, Any]:
    """Return a node's arrival, service, servers, capacity, patience and batch."""
    gap, patience = customers.arrival_distributions[node], customers.reneging_time_distributions[node]
    arrival: Timing = 0.0
    batch = None
    if gap is not None:
        arrival, batch = _batched(
            _timing(ciw, gap, "arrival"), _timing(ciw, customers.batching_distributions[node], "batch")
        )
    service = _timing(ciw, customers.service_distributions[node], "service")
    servers, capacity = centre.number_of_servers, float(centre.queueing_capacity) + centre.number_of_servers
    gives_up = patience is not None and capacity > servers
    return arrival, service, servers, capacity, _timing(ciw, patience, "reneging") if gives_up else 0.0, batch


def _batched(arrival: Timing, sizes: Timing) -> tuple[Timing, dict[float, float]]:
    """Return the arrivals that bring anybody, and their batch."""
    if not (discrete := atoms(sizes)):
        raise ModelError("batching_distributions must give whole numbers, or Ciw cannot run.")
    values, chances = discrete
    if not values[0] and not isinstance(arrival, float):
        raise _unsupported("batches that can be empty, in a stream that is not Poisson")
    kept = (values > 0) & (chances > RAREST_BATCH)
    share = 1.0 if values[0] else float(chances[kept].sum())
    batch = dict(zip(values[kept].tolist(), (chances[kept] / share).tolist(), strict=True))
    return arrival * share if isinstance(arrival, float) else arrival, batch


def _idle_settings(ciw: Any, centre: Any, customers: Any, node: int) -> Iterator[str]:
    """Yield a sentence for each setting that has no effect at a node."""
    batches, is_delay = customers.batching_distributions[node], centre.number_of_servers == math.inf
    if customers.arrival_distributions[node] is None:
        if batches is not None and not (type(batches) is ciw.dists.Deterministic and batches.value == 1):
            yield "batching_distributions has no effect, as nobody arrives there from outside."
        if customers.baulking_functions[node] is not None:
            yield "baulking_functions has no effect, as nobody arrives there from outside."
    if customers.reneging_time_distributions[node] is not None and (is_delay or not centre.queueing_capacity):
        yield "reneging_time_distributions has no effect, as nobody waits there."
    if is_delay and float(centre.queueing_capacity) < math.inf:
        yield "queue_capacities has no effect, as nobody waits there."


def _unsupported(feature: str) -> UnsupportedError:
    return UnsupportedError(f"rareq cannot represent {feature}. Leaving that out would change the answer.")


def _check_features(ciw: Any, centre: Any, customers: Any, node: int) -> None:
    discipline, has_arrivals = centre.service_discipline, customers.arrival_distributions[node] is not None
    destinations = getattr(customers, "reneging_destinations", None)  # Later versions of Ciw leave this to a router.
    moves_on = destinations and destinations[node] != -1 and customers.reneging_time_distributions[node] is not None
    features = {
        "reneging to another node (reneging_destinations)": moves_on,
        "baulking (baulking_functions)": has_arrivals and customers.baulking_functions[node] is not None,
        "class changes": centre.class_change_matrix is not None or centre.class_change_time,
        f"a server schedule ({type(centre.number_of_servers).__name__})": isinstance(
            centre.number_of_servers, ciw.Schedule
        ),
        "server priorities (server_priority_functions)": centre.server_priority_function is not None,
        "processor sharing (ps_thresholds)": centre.ps_threshold != 1,
        f"the service discipline {getattr(discipline, '__name__', discipline)}": discipline is not ciw.disciplines.FIFO,
    }
    for feature, present in features.items():
        if present:
            raise _unsupported(feature)


def _timing(ciw: Any, law: Any, what: str) -> Timing:
    try:
        found = _own_law(ciw, law) or _scipy_law(ciw, law)
    except ArithmeticError:
        raise ModelError(
            f"The {what} distribution {type(law).__name__} has no finite mean with these parameters."
        ) from None
    if found is None:
        raise UnsupportedError(
            f"rareq cannot represent the {what} distribution {type(law).__name__}. If its draws are independent, "
            "give many of them to ciw.dists.Empirical."
        )
    return as_timing(found, f"The {what} distribution")


def _own_law(ciw: Any, law: Any) -> Timing | None:
    # The type must match exactly: a subclass may sample by the time or the state.
    match type(law):
        case ciw.dists.Exponential:
            return law.rate
        case ciw.dists.Deterministic:
            return Deterministic(law.value)
        case ciw.dists.Uniform:
            return Deterministic(law.lower) if law.lower == law.upper else Uniform(law.lower, law.upper)
        case ciw.dists.Erlang:
            return Erlang(law.num_phases, law.num_phases / law.rate)
        case ciw.dists.Gamma:
            return Gamma(law.shape, law.shape * law.scale)
        case ciw.dists.HyperExponential:  # Before Ciw 3.2.7 it keeps only its form as a phase type.
            return Hyperexponential(law.initial_state[:-1], [1 / row[-1] for row in law.absorbing_matrix[:-1]])
        case ciw.dists.Lognormal:
            centre, spread = _normal_parameters(law)
            mean = math.exp(centre + spread**2 / 2)
            return Lognormal(math.sqrt(math.expm1(spread**2)), mean) if spread else Deterministic(mean)
        case ciw.dists.Weibull:
            return Weibull(law.shape, law.scale * math.gamma(1 + 1 / checks.magnitude(law.shape, "Weibull's shape")))
        case ciw.dists.Empirical:
            return Empirical(law.observations)
        case ciw.dists.Pmf:  # Ciw lets the sum miss 1 by 1e-5.
            return Empirical(law.values, np.divide(law.probs, math.fsum(law.probs)))
        case ciw.dists.Triangular if law.lower == law.upper:
            return Deterministic(law.lower)
        case ciw.dists.Normal:
            centre, spread = _normal_parameters(law)
            return None if spread else Deterministic(centre)
    return None


def _normal_parameters(law: Any) -> tuple[float, float]:
    """Return the mean and deviation of the normal law that is cut off or exponentiated. Ciw 3.2.7 renamed them."""
    return (law._mean, abs(law._sd)) if hasattr(law, "_sd") else (law.mean, abs(law.sd))


def _scipy_law(ciw: Any, law: Any) -> Any:
    from scipy import stats

    match type(law):
        case ciw.dists.Triangular:
            width = law.upper - law.lower
            return stats.triang((law.mode - law.lower) / width, law.lower, width)
        case ciw.dists.Normal:  # Ciw draws again until the time is positive.
            centre, spread = _normal_parameters(law)
            return stats.truncnorm(-centre / spread, math.inf, centre, spread)
        case ciw.dists.Poisson:
            return stats.poisson(law.rate)
        case ciw.dists.Geometric:
            return stats.geom(law.prob)
        case ciw.dists.Binomial:
            return stats.binom(law.n, law.prob)
    return None


def _routing(ciw: Any, routing: Any, size: int) -> Floats:
    if isinstance(routing, np.ndarray):
        raise ModelError("routing is a NumPy array, which Ciw cannot run. Give Ciw routing.tolist().")
    if type(routing) not in (ciw.routing.TransitionMatrix, ciw.routing.NetworkRouting):
        raise _unsupported(f"the routing {type(routing).__name__}")
    if len(routing.routers) != size:
        raise ModelError(
            f"routing covers {len(routing.routers)} of the {size} nodes, which Ciw cannot run. Give it a row for each."
        )
    matrix = np.zeros((size, size))
    for node, router in enumerate(routing.routers):
        with located(f"Ciw's node {node + 1}"):
            for destination, chance in _destinations(ciw, router):
                if destination in range(1, size + 1):
                    matrix[node, destination - 1] += chance
                elif destination != -1:
                    raise ModelError(f"routing leads to {checks.shown(destination)}, which is not a node.")
    return matrix


def _destinations(ciw: Any, router: Any) -> list[tuple[int, float]]:
    """Return where a router sends customers, numbered from 1 with -1 for the exit, and with what probability."""
    match type(router):
        case ciw.routing.Probabilistic:
            if len(router.destinations) != len(router.probs):
                raise ModelError("routing must have one probability for each destination.")
            return list(zip(router.destinations, router.probs, strict=True))
        case ciw.routing.Direct:
            return [(router.to, 1.0)]
        case ciw.routing.Leave:
            return []
    raise _unsupported(f"the router {type(router).__name__}")
