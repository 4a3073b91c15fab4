"""Networks whose rates and routing follow a background Markov chain."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from rareq.arrays import Flags, Floats, frozen
from rareq.errors import ModelError, TooLargeError, UnsupportedError
from rareq.model import checks
from rareq.model.customers import KEYWORDS, SINGLY, Batch, Behaviour, check_deadlock, spelt_batch
from rareq.model.deadline import DeadlineTandem
from rareq.model.frames import unlabelled
from rareq.model.keywords import checked_keywords
from rareq.model.network import Network
from rareq.model.nodes import capacities_of, label
from rareq.model.topologies import ShortestQueue


@dataclass(frozen=True, init=False, repr=False)
class Modulated(Behaviour):
    """A network whose rates and routing depend on the phase of a background Markov chain.

    Parameters
    ----------
    networks : sequence of Network
        The rates and routing in each phase. A phase may be overloaded, or have a server that is down. Arrivals are
        Poisson. A service time that is not exponential is the same in every phase. So are `Network`'s keywords, and
        they are attributes of this model too.
    switching : square matrix
        `switching[k][l]` is the rate from phase k to phase l. The diagonal is ignored.

    Examples
    --------
    >>> calm, burst = Network([0.5], [2]), Network([3], [2])
    >>> Modulated([calm, burst], switching=[[0, 0.1], [0.9, 0]]).size
    1
    """

    networks: tuple[Network, ...]
    switching: tuple[tuple[float, ...], ...]

    @checked_keywords
    def __init__(self, networks: Any, switching: Any) -> None:
        networks = checks.sequence(networks, "networks", each="phase")
        if not networks:
            raise ModelError("networks is empty: a modulated network needs at least one phase.")
        if len(networks) > checks.MAX_PHASES:
            raise TooLargeError(f"networks has {len(networks):,} phases, and the limit is {checks.MAX_PHASES:,}.")
        phases = [f"networks[{phase}] (phase {phase})" for phase in range(len(networks))]
        for network, what in zip(networks, phases, strict=True):
            _check_phase(network, networks[0], what)
        if len(names := {network.names for network in networks} - {None}) > 1:
            raise ModelError(f"networks name their nodes in {len(names)} ways. Give every phase the same.")
        if names:
            networks = [network._changed(names=min(names)) for network in networks]
        batches = tuple(_common_batch(networks, node) for node in range(networks[0].size))
        networks = [
            network if network.batches == batches else network._changed(batches=batches) for network in networks
        ]
        for network, what in zip(networks, phases, strict=True):
            _check_shared(network, networks[0], what)
        rates = checks.square_matrix(
            unlabelled(switching, "switching", len(networks)), "switching", len(networks), "phase"
        )
        np.fill_diagonal(rates, 0)
        for k, m in np.argwhere((rates != 0) & ((rates < checks.SMALLEST) | (rates > checks.LARGEST)))[:1]:
            checks.magnitude(rates[k, m], f"switching[{k}][{m}] (from phase {k} to phase {m})", zero=True)
        self._assign(networks=tuple(networks), switching=tuple(map(tuple, rates.tolist())))
        _check_deadlock(self)

    @cached_property
    def switching_matrix(self) -> Floats:
        """`switching` as an array, with zeros on the diagonal."""
        return frozen(np.array(self.switching))

    def __repr__(self) -> str:
        return self._call("Modulated", self.networks, switching=self.switching)


def _from_first_phase(field: str) -> property:
    return property(lambda model: getattr(model.networks[0], field), doc=f"The `{field}` that all phases share.")


SHARED = ("servers", "capacities", "names", *KEYWORDS)
for _field in SHARED:
    setattr(Modulated, _field, _from_first_phase(_field))

Model: TypeAlias = Network | Modulated


def _check_phase(network: Any, first: Network, what: str) -> None:
    if not isinstance(network, Network):
        raise ModelError(f"{what} must be a Network, got {checks.shown(network)}.")
    if isinstance(network, DeadlineTandem):
        raise UnsupportedError(f"{what} has a deadline, which cannot be modulated. Modulate its as_feedback().")
    if not all(isinstance(timing, float) for timing in network.arrivals):
        raise UnsupportedError(f"{what} has arrivals that are not Poisson, which cannot be modulated. Give rates.")
    if network.size != first.size:
        raise ModelError(f"{what} has {network.size} nodes and phase 0 has {first.size}. All phases need the same.")
    if type(network) is not type(first):
        raise ModelError(f"{what} and phase 0 differ in kind: either all phases join the shortest queue, or none.")
    for node, times in enumerate(zip(network.services, first.services, strict=True)):
        if times[0] != times[1] and not all(isinstance(timing, float) for timing in times):
            raise UnsupportedError(
                f"{what} has services[{node}] = {times[0]!r} and phase 0 has {times[1]!r}. "
                "A service time that is not exponential must be the same in every phase."
            )


def _check_shared(network: Network, first: Network, what: str) -> None:
    for field in SHARED:
        here, there = getattr(network, field), getattr(first, field)
        if here != there:
            raise ModelError(
                f"{what} has {field} {checks.shown(here)} and phase 0 has {checks.shown(there)}. "
                "Only rates and routing may differ between phases."
            )


def _common_batch(networks: list[Network], node: int) -> Batch:
    """Return the batch of the phases that have arrivals at the node."""
    first, *others = dict.fromkeys(
        [network.batches[node] for network in networks if network.arrivals[node]] or [SINGLY]
    )
    if others:
        raise ModelError(
            f"networks give {label(networks[0].names, node)} the batches {checks.shown(spelt_batch(first))} and "
            f"{checks.shown(spelt_batch(others[0]))}. Only rates and routing may differ between phases."
        )
    return first


def _check_deadlock(model: Model) -> None:
    if model.blocking:
        check_deadlock(blocking_links(model), model.capacities, model.names)


def blocking_links(model: Model) -> Flags:
    """Mark `links[i, j]` where a customer served at i can be blocked by j, in some phase."""
    links = np.zeros((model.size, model.size), dtype=bool)
    for network in phases_of(model) if model.blocking else ():
        links |= (network.routing_matrix > 0) & np.isfinite(capacities_of(model))
    return links


def checked_model(model: Any, what: str = "network") -> Model:
    """Return `model` if it is a network of any kind."""
    if isinstance(getattr(model, "network", None), Network | Modulated):
        raise ModelError(f"{what} must be a Network or a Modulated, got an Overflow. Pass its .network instead.")
    if not isinstance(model, Network | Modulated):
        raise ModelError(
            f"{what} must be a Network or a Modulated, such as tandem(1, [4, 2]), got {checks.shown(model)}."
        )
    return model


def with_capacities(model: Model, capacities: tuple[int | None, ...]) -> Model:
    """Return the same model with other capacities, which are checked only for deadlock."""
    return with_servers(model, model.servers, capacities)


def with_servers(model: Model, servers: tuple[int | float, ...], capacities: tuple[int | None, ...]) -> Model:
    """Return the same model with other servers and capacities, which are checked only for deadlock."""
    networks = tuple(network._changed(servers=servers, capacities=capacities) for network in phases_of(model))
    changed = model._changed(networks=networks) if isinstance(model, Modulated) else networks[0]
    _check_deadlock(changed)
    return changed


def phases_of(model: Model) -> tuple[Network, ...]:
    """Return the network of each phase. One that is not modulated is its own single phase."""
    return model.networks if isinstance(model, Modulated) else (model,)


def switching_of(model: Model) -> Floats:
    """Return the rates between phases, with zeros on the diagonal."""
    return model.switching_matrix if isinstance(model, Modulated) else np.zeros((1, 1))


def joins_shortest(model: Model) -> bool:
    """Tell whether arrivals join the shortest queue."""
    return isinstance(phases_of(model)[0], ShortestQueue)
