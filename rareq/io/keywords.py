"""How a file holds the keywords of `model/customers.py`. A node's key is the `node_key` of its keyword."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from rareq.io.laws import read_timing, written
from rareq.io.tables import is_unbounded
from rareq.model import checks
from rareq.model.customers import Batch, checked_batch


class Form(NamedTuple):
    """`read` takes a file's value and the words for where it stands. Neither meets a value that is left out."""

    read: Callable[[Any, str], Any] = lambda value, what: value
    write: Callable[[Any], Any] = lambda value: value


def read_count(value: Any, what: str) -> float:
    return math.inf if is_unbounded(value) else checks.count(value, what)


def _read_batch(value: Any, what: str) -> Batch:
    """Read a size, or a table from sizes to probabilities, whose keys are text."""
    if isinstance(value, dict):
        value = [(int(size) if re.fullmatch(r" *\d{1,18} *", size) else size, chance) for size, chance in value.items()]
    return checked_batch(value, what)


def _written_batch(batch: Batch) -> int | dict[str, float]:
    return {str(size): chance for size, chance in batch} if len(batch) > 1 else batch[0][0]


FORMS = {
    "abandonment": Form(read_timing, written),
    "batches": Form(_read_batch, _written_batch),
    "blocking": Form(),
    "total_capacity": Form(read_count),
}
