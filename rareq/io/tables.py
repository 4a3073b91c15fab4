"""The tables of a file, whose keys and words may be spelt loosely."""

import math
import re
from collections.abc import Callable, Collection
from typing import Any

from rareq.errors import ModelError
from rareq.io.text import folded
from rareq.model import checks
from rareq.model.customers import NODE_KEYWORDS, WHOLE_KEYWORDS

UNBOUNDED = ("inf", "infinite", "infinity", "∞", "none", "unbounded", "unlimited")
FILE_KEYS = (
    "format",
    "kind",
    "arrival",
    "interarrival_time",
    "deadline",
    "switching",
    *WHOLE_KEYWORDS,
    "nodes",
    "overflow",
)
MEANS = {"arrival": "interarrival_time", "service": "service_time"}
"""The key that gives a mean time in place of each rate."""
SPELLINGS = {
    "name": "names node nodename station queue",
    "arrival": "arrivals arrivalrate arrivalrates externalarrivalrate lambda λ",
    "service": "services servicerate servicerates mu μ",
    "interarrival_time": "interarrival interarrivaltimes meaninterarrival meaninterarrivaltime timebetweenarrivals",
    "service_time": "servicetimes meanservice meanservicetime averageservicetime avgservicetime servicetimemean",
    "service_cv": "cv servicetimecv",
    "distribution": "servicedistribution",
    "servers": "server numberofservers numservers nservers",
    "capacity": "capacities",
    "abandonment": "abandonmentrate",
    "batch": "batches batchsize",
}
"""The other words for each key of a node that can mean nothing else, run together."""
_KEY_OF = {word: key for key, words in SPELLINGS.items() for word in (key.replace("_", ""), *words.split())}


def top_key(word: str) -> str:
    """Return the top-level key that a word stands for. The one stream of arrivals is spelt as a node's may be."""
    return node_key(word) if node_key(word) in FILE_KEYS else keyword(word)


def is_unbounded(value: Any) -> bool:
    """Tell whether a count is spelt as having no bound."""
    return folded(value) in UNBOUNDED if isinstance(value, str) else value == math.inf


def keyword(word: str) -> str:
    return folded(word).replace("-", "_").replace(" ", "_")


def node_key(word: str) -> str:
    """Return the key of a node that a word stands for, such as "arrival" for ArrivalRate; else its `keyword`."""
    return word if word in SPELLINGS else _KEY_OF.get(re.sub("[_.]", "", keyword(word)), keyword(word))


KEYWORD_KEYS = {name: node_key(name) for name in NODE_KEYWORDS}
"""The key of a node for each of these keywords of a model."""


def checked_table(
    value: Any, place: str, keys: Collection[str], *, required: Collection[str], key_of: Callable[[str], str] = keyword
) -> dict[str, Any]:
    """Return a table's entries under their proper keys. JSON's null is the same as leaving a key out."""
    if not isinstance(value, dict):
        raise ModelError(f"{place} must be a table with the keys {', '.join(keys)}, got {checks.shown(value)}.")
    entries: dict[str, Any] = {}
    for spelling, entry in value.items():
        key = key_of(spelling)
        if key not in keys:
            hint = checks.nearest(key, keys)
            for rate, mean in MEANS.items():  # The nearest key alone could turn a mean into a rate.
                hint += f" {rate!r} is a rate, and {mean!r} a mean time." * (rate in hint and mean in keys)
            if key in FILE_KEYS and keys is not FILE_KEYS:
                hint += f" If {key} is meant for the whole file, move it above the first table."
            raise ModelError(
                f"{place} has the unknown key {checks.shown(spelling)}. Its keys are {', '.join(keys)}.{hint}"
            )
        if key in entries:
            raise ModelError(f"{place} has the key {key!r} twice. Remove one.")
        entries[key] = entry
    for key in required:
        if entries.get(key) is None:
            raise ModelError(f"{place} lacks the key {key!r}.")
    return {key: entry for key, entry in entries.items() if entry is not None}


def choice(value: Any, what: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or keyword(value) not in choices:
        raise ModelError(
            f"{what} must be one of {', '.join(choices)}, got {checks.shown(value)}.{checks.nearest(value, choices)}"
        )
    return keyword(value)
