"""Describe a model by the tables and lists of a file, leaving out what has its default value."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from rareq.errors import ModelError, UnsupportedError
from rareq.io.keywords import FORMS
from rareq.io.laws import written
from rareq.io.reading import check_routing_entries
from rareq.io.tables import KEYWORD_KEYS
from rareq.model import checks
from rareq.model.customers import KEYWORDS, WHOLE_KEYWORDS
from rareq.model.deadline import DeadlineTandem
from rareq.model.distributions import Timing
from rareq.model.features import (
    ANY_TIMES,
    BEYOND_MOVES,
    DEADLINE,
    GENERAL_PATIENCE,
    MARKOV,
    PHASES,
    TABULATED_TIMES,
    features_of,
    unsupported,
)
from rareq.model.modulated import Model, Modulated, joins_shortest, phases_of
from rareq.model.network import Network
from rareq.model.overflow import Overflow

FORMAT_1 = MARKOV | ANY_TIMES | {DEADLINE}
SUPPORTS = FORMAT_1 | BEYOND_MOVES | {TABULATED_TIMES, GENERAL_PATIENCE}


def document_of(model: Model | Overflow) -> dict[str, Any]:
    """Return what `model_from` turns back into an equal model. TOML and JSON can both hold every value in it."""
    if isinstance(model, Overflow):
        return {**document_of(model.network), "overflow": _event(model)}
    if not isinstance(model, Network | Modulated):
        raise ModelError(f"model must be a Network, a Modulated or an Overflow, got {checks.shown(model)}.")
    if reason := unsupported(model, SUPPORTS):
        raise UnsupportedError(f"No file can hold this model: {reason}. Pickle it instead.")
    networks = phases_of(model)
    check_routing_entries(len(networks), model.size)
    top: dict[str, Any] = {"format": _format(model)}
    if isinstance(model, DeadlineTandem):
        top |= {"kind": "tandem_with_deadline", "deadline": model.deadline}
    elif joins_shortest(model):
        top["kind"] = "shortest_queue"
    if "kind" in top:
        top["arrival"] = _by_phase(network.arrivals[0] for network in networks)
    if isinstance(model, Modulated):
        top["switching"] = model.switching
    top |= {name: value for name in WHOLE_KEYWORDS if (value := _unless_default(name, getattr(model, name)))}
    return {**top, "nodes": [_node(model, node, routed="kind" not in top) for node in range(model.size)]}


def _format(model: Model) -> int:
    """Return the oldest format that can hold the model. In format 1, a model with phases has exponential times."""
    features = features_of(model)
    return 1 if features <= FORMAT_1 and not (PHASES in features and features & ANY_TIMES) else 2


def _node(model: Model, node: int, *, routed: bool) -> dict[str, Any]:
    networks, servers, names = phases_of(model), model.servers[node], model.names
    entries = {
        "name": names and names[node],
        "arrival": routed and _by_phase(network.arrivals[node] for network in networks),
        "service": _by_phase(network.services[node] for network in networks),
        "servers": servers != 1 and ("inf" if servers == math.inf else servers),
        "capacity": model.capacities[node],
        **{key: _unless_default(name, getattr(model, name)[node]) for name, key in KEYWORD_KEYS.items()},
        "routing": routed and _routing(model, node),
    }
    return {key: value for key, value in entries.items() if value or key == "service"}


def _unless_default(keyword: str, value: Any) -> Any:
    return None if value == KEYWORDS[keyword].default else FORMS[keyword].write(value)


def _routing(model: Model, node: int) -> dict[str, Any]:
    rows = np.array([network.routing_matrix[node] for network in phases_of(model)])
    return {
        model.names[j] if model.names else str(j): _by_phase(rows[:, j].tolist())
        for j in np.flatnonzero(rows.any(axis=0)).tolist()
    }


def _by_phase(timings: Iterable[Timing]) -> Any:
    """Return the one value that all phases share, or else the list of them."""
    values = list(timings)
    return written(values[0]) if len(set(values)) == 1 else list(map(written, values))


def _event(overflow: Overflow) -> dict[str, Any]:
    names, everything = overflow.network.names, tuple(range(overflow.network.size))

    def listed(nodes: tuple[int, ...]) -> list[str | int] | None:
        return None if nodes == everything else [names[node] if names else node for node in nodes]

    level = overflow.level
    entries = {
        "level": level if isinstance(level, int) else [entry or "none" for entry in level],
        "nodes": listed(overflow.nodes),
        "start": overflow.start,
        "until_empty": listed(overflow.until_empty),
        "phase": overflow.phase,
    }
    return {key: value for key, value in entries.items() if value}
