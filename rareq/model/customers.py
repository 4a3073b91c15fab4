"""How customers come, wait and move on: the keywords of a model for that, their checks, and what plans need of them.

Code that only plans, such as a guess at a time scale or at a number of states, reads the quantities at the end of this
file, and not the keywords.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.errors import ModelError
from rareq.model import checks
from rareq.model.distributions import Timing, rate_of
from rareq.model.nodes import Nodes, label
from rareq.model.timings import as_timing

Batch: TypeAlias = tuple[tuple[int, float], ...]
"""The sizes that an arrival can have, ascending, each with its probability."""
SINGLY: Batch = ((1, 1.0),)
MAX_BATCH = 2_000_000


class Behaviour(Nodes):
    """The fields that the keywords become. All phases of a model share them."""

    abandonment: tuple[Timing, ...]
    batches: tuple[Batch, ...]
    blocking: bool
    total_capacity: int | None


class Keyword(NamedTuple):
    default: Any  # Of one node's value, if it is `by_node`.
    by_node: bool


KEYWORDS = {
    "abandonment": Keyword(0.0, by_node=True),
    "batches": Keyword(SINGLY, by_node=True),
    "blocking": Keyword(False, by_node=False),
    "total_capacity": Keyword(None, by_node=False),
}
"""Phases, parts of a model, pickles and the keys of a file all follow from this table."""
NODE_KEYWORDS = tuple(name for name, keyword in KEYWORDS.items() if keyword.by_node)
WHOLE_KEYWORDS = tuple(name for name, keyword in KEYWORDS.items() if not keyword.by_node)


def defaults(size: int) -> dict[str, Any]:
    return {name: (default,) * size if by_node else default for name, (default, by_node) in KEYWORDS.items()}


def given_keywords(model: Behaviour) -> dict[str, Any]:
    """Return those that differ from their defaults, as a user would give them."""
    given = {
        name: getattr(model, name) for name, value in defaults(model.size).items() if getattr(model, name) != value
    }
    return given | {"batches": tuple(map(spelt_batch, model.batches))} if "batches" in given else given


def checked_behaviour(
    arrivals: tuple[Timing, ...],
    names: tuple[str, ...] | None,
    *,
    abandonment: Any,
    batches: Any,
    blocking: Any,
    total_capacity: Any,
) -> dict[str, Any]:
    """Return the fields of a `Behaviour`."""
    if not isinstance(blocking, bool | np.bool_):
        raise ModelError(f"blocking must be True or False, for the whole network, got {checks.shown(blocking)}.")
    is_shared = total_capacity is not None and checks.number(total_capacity, "total_capacity") != math.inf
    return {
        "abandonment": _checked_abandonment(abandonment, len(arrivals), names),
        "batches": _checked_batches(batches, arrivals, names),
        "blocking": bool(blocking),
        "total_capacity": checks.count(total_capacity, "total_capacity") if is_shared else None,
    }


def _checked_abandonment(value: Any, size: int, names: tuple[str, ...] | None) -> tuple[Timing, ...]:
    """Return each node's patience, as a rate or a distribution. It is 0.0 where nobody gives up."""
    if not checks.is_sequence(value):
        return (as_timing(0 if value is None else value, "abandonment"),) * size
    return tuple(
        as_timing(0 if entry is None else entry, f"abandonment[{node}] at {label(names, node)}")
        for node, entry in enumerate(checks.sequence(value, "abandonment", length=size))
    )


def _checked_batches(value: Any, arrivals: tuple[Timing, ...], names: tuple[str, ...] | None) -> tuple[Batch, ...]:
    """Return each node's batch. Where nobody comes from outside it is `SINGLY`."""
    if checks.is_sequence(value):
        entries = checks.sequence(value, "batches", length=len(arrivals))
        batches = [checked_batch(entry, f"batches[{k}] at {label(names, k)}") for k, entry in enumerate(entries)]
    else:
        batches = [checked_batch(value, "batches")] * len(arrivals)
    return tuple(batch if arrival else SINGLY for batch, arrival in zip(batches, arrivals, strict=True))


def checked_batch(value: Any, what: str) -> Batch:
    """Check a size, a mapping from sizes to probabilities, or the pairs of one."""
    if value is None:
        return SINGLY
    if not (isinstance(value, Mapping) or checks.is_sequence(value)):
        return ((checks.count(value, what, most=MAX_BATCH), 1.0),)
    chances: dict[int, float] = {}
    for pair in value.items() if isinstance(value, Mapping) else value:
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise ModelError(f"{what} must be a whole number or {{size: probability}}, got {checks.shown(value)}.")
        size = checks.count(pair[0], f"A size in {what}", most=MAX_BATCH)
        chance = checks.number(pair[1], f"The probability of size {size} in {what}")
        if not 0 <= chance <= 1:
            raise ModelError(f"The probability of size {size} in {what} must lie between 0 and 1, got {chance:g}.")
        chances[size] = chances.get(size, 0) + chance
    if abs(math.fsum(chances.values()) - 1) > 1e-9:
        raise ModelError(f"The probabilities in {what} must sum to 1, got {math.fsum(chances.values()):.10g}.")
    batch = tuple(sorted((size, chance) for size, chance in chances.items() if chance))
    return batch if len(batch) > 1 else ((batch[0][0], 1.0),)


def spelt_batch(batch: Batch) -> int | dict[int, float]:
    """Return a batch as a user would give it."""
    return dict(batch) if len(batch) > 1 else batch[0][0]


def check_deadlock(routes: Flags, capacities: tuple[int | None, ...], names: tuple[str, ...] | None) -> None:
    """Refuse blocking where `routes` make a loop of finite nodes."""
    left = np.array([places is not None for places in capacities])
    exits = routes[:, left].sum(axis=1)
    while (ends := left & (exits == 0)).any():  # Take away the nodes that lead to none that is left.
        left &= ~ends
        exits -= routes[:, ends].sum(axis=1)
    if not left.any():
        return
    path = [int(left.argmax())]
    while (node := int((routes[path[-1]] & left).argmax())) not in path:
        path.append(node)
    loop = [label(names, k) for k in [*path[path.index(node) :], node]]
    raise ModelError(
        f"blocking could deadlock, as routing makes a loop of nodes that all have capacities: "
        f"{' to '.join(loop if len(loop) < 7 else [*loop[:4], '...', loop[-1]])}. Leave one of them without a capacity."
    )


def leaving_rates(model: Behaviour) -> Floats:
    """Return, for each node, the rate at which a customer who waits leaves unserved: 1 over the mean time to that."""
    return np.array([rate_of(patience) for patience in model.abandonment]) * np.isfinite(model.servers)


def longest_waits(model: Behaviour) -> Floats:
    """Return about how long a customer can wait at each node, however long its queue."""
    with np.errstate(divide="ignore"):
        return 1 / leaving_rates(model)


def mean_sizes(model: Behaviour, power: int = 1) -> Floats:
    """Return, for each node, the mean of a power of the number that an outside arrival brings."""
    return np.array([math.fsum(size**power * chance for size, chance in batch) for batch in model.batches])


def dispersions(model: Behaviour) -> Floats:
    """Return E B^2 / E B for those numbers B: the variance over the mean of the customers in a Poisson stream."""
    return mean_sizes(model, 2) / mean_sizes(model)


def most_in_all(model: Behaviour) -> float:
    """Return the most customers that the network lets in, whatever room its nodes have."""
    return model.total_capacity or math.inf
