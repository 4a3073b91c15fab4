"""Convert a network of the simulation library Ciw."""

import math
import sys
import warnings
from typing import Any

import numpy as np

from rareq.arrays import Floats
from rareq.errors import ModelError, RareqWarning, UnsupportedError
from rareq.io.text import located
from rareq.model import checks
from rareq.model.distributions import Deterministic, Erlang, Gamma, Hyperexponential, Timing, Uniform
from rareq.model.network import Network


def from_ciw(network: Any) -> Network:
    """Return the `Network` that behaves as a `ciw.Network` does. Ciw's node 1 becomes node 0.

    Ciw counts only the waiting room in a capacity, so the servers are added to it. The nodes are taken to be ordinary
    ones: processor sharing and custom nodes are arguments of `ciw.Simulation`, and cannot be seen in the network.

    Parameters
    ----------
    network : ciw.Network
        With one class of customer, served first come, first served, and routed by fixed probabilities.

    Raises
    ------
    UnsupportedError
        Naming whatever has no equal in rareq, such as batches, baulking, reneging, schedules or blocking.

    Warns
    -----
    RareqWarning
        If deterministic times can end at one instant. Ciw orders such events at random, and rareq does not.
    """
    ciw = sys.modules.get("ciw")  # Whoever has a Ciw network has imported Ciw.
    if ciw is None or not isinstance(network, ciw.network.Network):
        raise ModelError(f"network must be what ciw.create_network returns, got {checks.shown(network)}.")
    if len(network.customer_classes) > 1:
        raise _unsupported(f"several customer classes ({checks.shown(network.customer_class_names)})")
    if getattr(network, "system_capacity", math.inf) != math.inf:
        raise _unsupported("a system capacity (system_capacity)")
    (customers,) = network.customer_classes.values()
    checks.node_count(network.service_centres, "network")
    routing = _routing(ciw, customers.routing, network.number_of_nodes)
    arrivals, services, servers, capacities = [], [], [], []
    for node, centre in enumerate(network.service_centres):
        with located(f"Ciw's node {node + 1}"):
            _check_features(ciw, centre, customers, node)
            arrival = customers.arrival_distributions[node]
            arrivals.append(0.0 if arrival is None else _timing(ciw, arrival, "arrival"))
            services.append(_timing(ciw, customers.service_distributions[node], "service"))
            servers.append(centre.number_of_servers)
            capacities.append(float(centre.queueing_capacity) + centre.number_of_servers)
            if capacities[-1] < math.inf and routing[:, node].any():
                raise _unsupported(
                    "blocking (with finite queue_capacities, a customer routed to this node waits upstream while it "
                    "is full, where rareq would lose that customer)"
                )
    converted = Network(arrivals, services, routing, servers=servers, capacities=capacities)
    if sum(isinstance(timing, Deterministic) for timing in arrivals + services) > 1:
        warnings.warn(
            "Deterministic times may end at the same instant. Ciw takes such events in random order, "
            "while in rareq the departure goes first.",
            RareqWarning,
            stacklevel=2,
        )
    return converted


def _unsupported(feature: str) -> UnsupportedError:
    return UnsupportedError(f"rareq cannot represent {feature}. Leaving that out would change the answer.")


def _check_features(ciw: Any, centre: Any, customers: Any, node: int) -> None:
    batches, discipline = customers.batching_distributions[node], centre.service_discipline
    singly = type(batches) is ciw.dists.Deterministic and batches.value == 1
    features = {
        "batch arrivals (batching_distributions)": not singly and customers.arrival_distributions[node] is not None,
        "baulking (baulking_functions)": customers.baulking_functions[node] is not None,
        "reneging (reneging_time_distributions)": customers.reneging_time_distributions[node] is not None,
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
        case ciw.dists.HyperExponential:
            return Hyperexponential(law.probs, [1 / rate for rate in law.rates])
    raise UnsupportedError(
        f"rareq cannot represent the {what} distribution {type(law).__name__}. "
        "It takes Ciw's own Exponential, Deterministic, Uniform, Erlang, Gamma and HyperExponential."
    )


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
