"""The model, the event and the options that a file and a command line give together."""

import argparse
import math
from dataclasses import fields
from typing import Any

from rareq.errors import ModelError
from rareq.io import load
from rareq.io.reading import OVERFLOW_KEYS, NodeFinder
from rareq.model.modulated import Model, with_servers
from rareq.model.nodes import checked_counts
from rareq.model.overflow import Overflow
from rareq.run.options import Options


def read(arguments: argparse.Namespace) -> tuple[Model, dict[str, Any]]:
    """Return the file's network, and `Overflow`'s arguments: the file's, with the command line's laid over them."""
    model = load(arguments.file)
    network = model.network if isinstance(model, Overflow) else model
    if arguments.servers or arguments.capacities:
        servers = _counts(network, arguments.servers, "servers", math.inf)
        network = with_servers(network, servers, _counts(network, arguments.capacities, "capacities", None))
    event = {key: getattr(model, key) for key in OVERFLOW_KEYS} if isinstance(model, Overflow) else {}
    for key in OVERFLOW_KEYS:
        if (value := getattr(arguments, key, None)) is not None:
            event[key] = nodes_of(network, value, key) if key in ("nodes", "until_empty") else value
    return network, event


def _counts(network: Model, words: list[Any] | None, key: str, unbounded: float | None) -> tuple[Any, ...]:
    """Return the network's servers or capacities, with those of the command line laid over them."""
    pairs, counts = [pair for word in words or [] for pair in word], list(getattr(network, key))
    plain, named = [count for node, count in pairs if node is None], [pair for pair in pairs if pair[0] is not None]
    if len(plain) not in (0, 1, network.size):
        raise ModelError(
            f"--{key} has {len(plain)} counts, and the network has {network.size} nodes. "
            "Give one for all, one for each, or NODE=N for some."
        )
    counts = plain * (network.size // len(plain)) if plain else counts
    nodes = nodes_of(network, [node for node, _ in named], key) or []
    if len(set(nodes)) < len(nodes):
        raise ModelError(f"--{key} names a node twice. Remove one.")
    for node, (_, count) in zip(nodes, named, strict=True):
        counts[node] = count
    return checked_counts(counts, f"--{key}", network.size, network.names, unbounded)


def model_of(arguments: argparse.Namespace) -> Model | Overflow:
    """Return the overflow if any part of one is given, and else the network."""
    network, event = read(arguments)
    return _overflow(network, event) if event else network


def overflow_of(arguments: argparse.Namespace, default_level: int | None = None) -> Overflow:
    network, event = read(arguments)
    return _overflow(network, {"level": default_level, **event})


def _overflow(network: Model, event: dict[str, Any]) -> Overflow:
    if event.get("level") is None:
        raise ModelError("No level is given. Add --level N, or put an [overflow] table with a level in the file.")
    return Overflow(network, **event)


def nodes_of(network: Model, words: list[str] | None, key: str) -> list[int] | None:
    """Take each word as a node's name, or failing that as its index."""
    finder, option = NodeFinder(network.names, network.size), f"--{key.replace('_', '-')}"
    indices = {str(node): node for node in range(network.size) if not finder.matches(str(node))}
    return None if words is None else [indices[w] if w in indices else finder.index(w, option) for w in words]


def options_of(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Options)}
    return {key: value for key, value in given.items() if value is not None}
