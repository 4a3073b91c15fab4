"""Read the value of an option."""

import argparse
import math
import re
from collections.abc import Sequence

from rareq.io.tables import is_unbounded

MAX_SWEEP_POINTS = 100_000
"""A longer span is taken for a slip."""


def whole(word: str) -> int:
    """Read 1000000, or 1e6."""
    try:
        return int(float(word)) if "e" in word.lower() and float(word).is_integer() else int(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word!r} is not a whole number") from None


def share(word: str) -> float:
    try:
        return float(word[:-1]) / 100 if word.endswith("%") else float(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word!r} is not a number such as 0.01, 1e-9 or 1%") from None


def level(word: str) -> int | list[int | None]:
    return [None if is_unbounded(part) else whole(part) for part in _parts(word)] if "," in word else whole(word)


def span(word: str) -> Sequence[int]:
    """Read 10, or 10,20,50, or 10:50, or 10:50:5. A span includes LAST if a step lands on it."""
    if ":" not in word:
        return [whole(part) for part in _parts(word)]
    first, last, step, *rest = *map(whole, word.split(":")), 1
    if len(rest) > 1 or step < 1 or not 0 <= last - first < MAX_SWEEP_POINTS * step:
        raise argparse.ArgumentTypeError(f"{word!r} is not a rising FIRST:LAST:STEP of at most {MAX_SWEEP_POINTS:,}")
    return range(first, last + 1, step)


def counts(word: str) -> list[tuple[str | None, float]]:
    """Read 4, or inf, or 4,32,8, or app=32,database=8, as pairs of a node, if one is named, and a count."""
    pairs = [part.rpartition("=") for part in _parts(word)]
    return [(node if named else None, math.inf if is_unbounded(n) else whole(n)) for node, named, n in pairs]


def _parts(word: str) -> list[str]:
    """Split a list at its commas, unless one looks like a thousands mark, as in 1,050 or app=1,500."""
    if re.search(r"(\d,0\d\d|=\d{1,3},\d{3})(,|$)", word):
        raise argparse.ArgumentTypeError(f"write {word!r} without the thousands mark")
    return word.split(",")
