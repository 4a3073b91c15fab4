"""Build a model from the tables and lists of a file. `docs/files.md` defines their shape."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from rareq.arrays import Floats
from rareq.errors import ModelError, TooLargeError, UnsupportedError
from rareq.io.keywords import FORMS, read_count
from rareq.io.laws import read_time, read_timing, shaped
from rareq.io.rounding import is_near_one, unrounded
from rareq.io.tables import (
    FILE_KEYS,
    KEYWORD_KEYS,
    MEANS,
    checked_table,
    choice,
    is_unbounded,
    keyword,
    node_key,
    top_key,
)
from rareq.io.text import doubt, folded, located
from rareq.model import checks
from rareq.model.customers import KEYWORDS, WHOLE_KEYWORDS
from rareq.model.deadline import tandem_with_deadline
from rareq.model.distributions import Timing
from rareq.model.modulated import Model, Modulated
from rareq.model.network import Network
from rareq.model.nodes import checked_names, label
from rareq.model.overflow import Overflow
from rareq.model.topologies import shortest_queue, tandem

FORMAT = 2
MAX_ROUTING_ENTRIES = 25_000_000
"""Each phase has a whole routing matrix, so a short file could otherwise ask for any amount of memory."""

ONE_STREAM: dict[str, Callable[..., Network]] = {
    kind.__name__: kind for kind in (tandem, shortest_queue, tandem_with_deadline)
}

NODE_KEYS = (
    "name",
    *MEANS,
    *MEANS.values(),
    "service_cv",
    "distribution",
    "servers",
    "capacity",
    *KEYWORD_KEYS.values(),
    "routing",
)
OVERFLOW_KEYS = ("level", "nodes", "start", "until_empty", "phase")


def model_from(document: Any) -> Model | Overflow:
    """Return the model that a parsed file describes."""
    _check_format(document)
    top = checked_table(document, "the top level", FILE_KEYS, required=["nodes"], key_of=top_key)
    network = _network(top)
    if "overflow" not in top:
        return network
    event = checked_table(top["overflow"], "overflow", OVERFLOW_KEYS, required=["level"])
    if isinstance(event["level"], list):
        event["level"] = [None if is_unbounded(level) else level for level in event["level"]]
    finder = NodeFinder(network.names, network.size)
    with located("overflow"):
        for key in ("nodes", "until_empty"):
            if key in event:
                nodes = event[key] if isinstance(event[key], list) else [event[key]]
                event[key] = [finder.index(node, key) if isinstance(node, str) else node for node in nodes]
                _doubt_numbers(nodes, network.names or (), key)
        return Overflow(network, **event)


def _doubt_numbers(nodes: list[Any], names: Sequence[str], key: str) -> None:
    for node in nodes:
        if type(node) is int and 0 <= node < len(names) and str(node) in names and names[node] != str(node):
            doubt(
                f"{key} holds the number {node}, which counts from 0 and so is the node named {names[node]!r}. "
                f"For the node named '{node}', put it in quotes."
            )


class NodeFinder:
    """Finds the node that a piece of text stands for: a name, or an index where the nodes have no names."""

    def __init__(self, names: Sequence[str] | None, size: int) -> None:
        self._named = names is not None
        self._exact = {name: node for node, name in enumerate(names or map(str, range(size)))}
        self._loose: dict[str, list[int]] = {}
        for name, node in self._exact.items():
            self._loose.setdefault(folded(name), []).append(node)

    def matches(self, word: str) -> list[int]:
        """Return the node with exactly this name, or else all whose names differ from it only in case or spaces."""
        return [self._exact[word]] if word in self._exact else self._loose.get(folded(word), [])

    def index(self, word: str, what: str) -> int:
        found = self.matches(word)
        if len(found) == 1:
            return found[0]
        names = list(self._exact)
        if found:
            problem = f"could be {names[found[0]]!r} or {names[found[1]]!r}. Spell it exactly."
        elif self._named:
            problem = f"is not a node. The nodes are {checks.shown(names)}.{checks.nearest(word, names)}"
        else:
            problem = f"is not a node. The nodes have no names, and are numbered 0 to {len(names) - 1}."
        raise ModelError(f"{what} holds {checks.shown(word)}, which {problem}")


def too_many_nodes() -> TooLargeError:
    return TooLargeError(f"It describes more nodes than the limit of {checks.MAX_NODES:,}.")


def check_routing_entries(phases: int, size: int) -> None:
    if phases * size**2 > MAX_ROUTING_ENTRIES:
        raise TooLargeError(
            f"{phases:,} phases of {size:,} nodes have {phases * size**2:,} routing probabilities, "
            f"and the limit for a file is {MAX_ROUTING_ENTRIES:,}."
        )


def _check_format(document: Any) -> None:
    """Look at the format before all else, as a newer one may have keys that are unknown here."""
    for key, value in document.items() if isinstance(document, dict) else ():
        if keyword(key) == "format" and value is not None and checks.count(value, "format") > FORMAT:
            raise UnsupportedError(f"It is in format {value}, and this rareq reads format {FORMAT}. Upgrade rareq.")


def _network(top: dict[str, Any]) -> Model:
    kind = choice(top.get("kind", "network"), "kind", ["network", *ONE_STREAM])
    nodes, names = _nodes(top["nodes"])
    _check_kind(kind, top, nodes, names)
    phases = _phase_count(top["switching"]) if "switching" in top else None
    check_routing_entries(phases or 1, len(nodes))

    def column(key: str, read: Callable[[Any, str], Any], default: Any) -> list[Any]:
        return [
            read(node[key], f"{key} of {label(names, i)}") if key in node else default for i, node in enumerate(nodes)
        ]

    def times(read: Callable[..., list[Timing]]) -> Iterator[tuple[Timing, ...]]:
        return zip(*[read(node, phases, label(names, i)) for i, node in enumerate(nodes)], strict=True)

    services = times(_services)
    options: dict[str, Any] = {
        "servers": column("servers", read_count, 1),
        "capacities": column("capacity", read_count, math.inf),
        **{name: column(key, FORMS[name].read, KEYWORDS[name].default) for name, key in KEYWORD_KEYS.items()},
        **{name: FORMS[name].read(top[name], name) for name in WHOLE_KEYWORDS if name in top},
    }
    if kind == "network":
        arrivals = times(partial(_timings, "arrival"))
        rows = column(
            "routing",
            partial(_routing, NodeFinder(names, len(nodes)), len(nodes), phases),
            np.zeros((phases or 1, len(nodes))),
        )
        arguments: Iterator[tuple[Any, ...]] = zip(arrivals, services, np.stack(rows, axis=1), strict=True)
        build: Callable[..., Network] = partial(Network, names=names, **options)
    else:
        deadline = {"deadline": top["deadline"]} if "deadline" in top else {}
        arguments = zip(_timings("arrival", top, phases, "the network"), services, strict=True)
        build = partial(ONE_STREAM[kind], names=names, **options, **deadline)
    networks = []
    for phase, rates in enumerate(arguments):
        with located(f"phase {phase}") if phases else nullcontext():
            networks.append(build(*rates))
    model = Modulated(networks, top["switching"]) if phases else networks[0]
    for node in [node for node, batch in enumerate(options["batches"]) if batch != model.batches[node]][:1]:
        doubt(f"The batch of {label(names, node)} has no effect, as nobody arrives there from outside.")
    return model


def _nodes(entries: Any) -> tuple[list[dict[str, Any]], tuple[str, ...] | None]:
    if not isinstance(entries, list):
        raise ModelError("nodes must be a list of tables. In TOML, head each node [[nodes]], with double brackets.")
    checks.node_count(entries, "nodes")
    nodes = []
    for i, entry in enumerate(entries):
        name = entry.get("name") if isinstance(entry, dict) else None
        place = f"node {i} ({checks.shown(name)})" if isinstance(name, str) else f"node {i}"
        nodes.append(checked_table(entry, place, NODE_KEYS, required=[], key_of=node_key))
        if not nodes[-1].keys() & {"service", "service_time"}:
            raise ModelError(f"{place} lacks the key 'service' for a rate, or 'service_time' for a mean time.")
    named = ["name" in node for node in nodes]
    if any(named) and not all(named):
        raise ModelError(f"node {named.index(False)} has no name, while others have one. Name all nodes or none.")
    return nodes, checked_names([node["name"] for node in nodes] if all(named) else None, len(nodes))


def _check_kind(kind: str, top: dict[str, Any], nodes: list[dict[str, Any]], names: tuple[str, ...] | None) -> None:
    """Refuse a key that this kind of network has no use for, rather than ignore it."""
    for key, kinds in (("arrival", list(ONE_STREAM)), ("deadline", ["tandem_with_deadline"])):
        given = [spelling for spelling in (key, MEANS.get(key)) if spelling in top]
        if given and kind not in kinds:
            raise ModelError(f"{given[0]} at the top level needs kind to be {' or '.join(kinds)}, and it is {kind}.")
        if not given and kind in kinds:
            raise ModelError(f"kind {kind} needs the key {key!r} at the top level.")
    for i, node in enumerate(nodes if kind in ONE_STREAM else []):
        for key in sorted(node.keys() & {"arrival", "interarrival_time", "routing"}):
            raise ModelError(f"{label(names, i)} may not have its own {key}, which kind {kind} decides. Remove it.")


def _phase_count(switching: Any) -> int:
    return checks.count(
        len(checks.sequence(switching, "switching", each="phase")),
        "The number of phases (rows of switching)",
        most=checks.MAX_PHASES,
    )


def _by_phase(read: Callable[[Any, str], Any], phases: int | None, value: Any, what: str) -> list[Any]:
    """Read one value for all phases, or a list with one for each."""
    if not isinstance(value, list):
        return [read(value, what)] * (phases or 1)
    if phases is None:
        raise ModelError(f"{what} is a list, one entry for each phase, but the file has no switching between phases.")
    entries = checks.sequence(value, what, length=phases, each="phase")
    return [read(entry, f"{what} in phase {phase}") for phase, entry in enumerate(entries)]


def _timings(key: str, entries: dict[str, Any], phases: int | None, where: str) -> list[Timing]:
    """Read the time in each phase, from its rate's key or from its mean's."""
    if MEANS[key] not in entries:
        return _by_phase(read_timing, phases, entries.get(key, 0), f"{key} of {where}")
    if key in entries:
        raise ModelError(f"{where} has both {key}, a rate, and {MEANS[key]}, a mean time. Remove one.")
    return _by_phase(read_time, phases, entries[MEANS[key]], f"{MEANS[key]} of {where}")


def _services(node: dict[str, Any], phases: int | None, where: str) -> list[Timing]:
    timings = _timings("service", node, phases, where)
    if not node.keys() & {"distribution", "service_cv"}:
        return timings
    return [shaped(timing, node.get("distribution"), node.get("service_cv"), where) for timing in timings]


def _routing(finder: NodeFinder, size: int, phases: int | None, value: Any, what: str) -> Floats:
    """Return one node's row of the routing matrix in each phase."""
    if not isinstance(value, dict):
        raise ModelError(f"{what} must be a table from destinations to probabilities, got {checks.shown(value)}.")
    rows, seen = np.zeros((phases or 1, size)), set()
    for word, chance in value.items():
        destination = finder.index(word, what)
        if destination in seen:
            raise ModelError(f"{what} holds {checks.shown(word)} twice. Remove one.")
        seen.add(destination)
        if type(chance) is not float:
            chance = _by_phase(checks.number, phases, 0 if chance is None else chance, f"{what} to {word!r}")
        rows[:, destination] = chance
    for row in rows:  # A sum below 1 stands, as `save` may have written it.
        if ((row >= 0) & (row <= 1)).all() and row.sum() > 1 and is_near_one(chances := row[row > 0].tolist()):
            row[row > 0] = unrounded([Decimal(repr(chance)) for chance in chances], what)
    return rows
