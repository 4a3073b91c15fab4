"""Turn what a user typed into plain values, or raise an error that names the argument."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from rareq.arrays import Floats
from rareq.errors import ModelError, TooLargeError

MAX_NODES = 2_000
MAX_PHASES = 1_000
"""Routing and switching are dense matrices, which at these sizes take seconds to build and solve."""
MAX_COUNT = 10**9
"""The largest level, capacity, start or number of servers."""
SMALLEST, LARGEST = 1e-30, 1e30
"""The range of a rate or a time. Products of a few such numbers stay well inside a double's range."""


def shown(value: object) -> str:
    """Return `value` as a message quotes it: short, and without NumPy's wrapping."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    return reprlib.repr(value)


def printable(text: str) -> str:
    """Return `text` with every control character spelt as its escape, so that a terminal or a plot only shows it."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def nearest(word: object, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the choice closest to a misspelt `word`, or nothing."""
    close = difflib.get_close_matches(str(word).lower(), list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def is_sequence(value: object) -> bool:
    """Tell an ordered collection from a single value."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | Set)


def sequence(value: Any, what: str, *, length: int | None = None, each: str = "node") -> list[Any]:
    """Return the entries of a list, tuple or array that has one for each node (or other thing)."""
    if not is_sequence(value):
        raise ModelError(f"{what} must be a list with one entry for each {each}, got {shown(value)}.")
    entries = list(value)
    if length is not None and len(entries) != length:
        raise ModelError(f"{what} must have {length} entries, one for each {each}, got {len(entries)}.")
    return entries


def number(value: Any, what: str) -> float:
    """Return a real number that is not NaN."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"{what} must be a number, got {shown(value)}.")
    try:
        result = float(value)
    except OverflowError:
        raise ModelError(f"{what} is too large for a floating-point number.") from None
    if math.isnan(result):
        raise ModelError(f"{what} must be a number, got nan.")
    return result


def magnitude(value: Any, what: str, *, zero: bool = False) -> float:
    """Return a rate or a time: finite and positive, or 0 if `zero` allows it."""
    result = number(value, what)
    if result == 0 and zero:
        return 0.0
    if not 0 < result < math.inf:
        raise ModelError(f"{what} must be finite and {'at least' if zero else 'above'} 0, got {shown(value)}.")
    if not SMALLEST <= result <= LARGEST:
        raise ModelError(f"{what} must lie between {SMALLEST:g} and {LARGEST:g}, got {result:g}. Change the units.")
    return result


def count(value: Any, what: str, *, least: int = 1, most: float = MAX_COUNT) -> int:
    """Return a whole number of at least `least`; 3.0 is accepted as 3."""
    result = number(value, what)
    if not result.is_integer() or result < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, got {shown(value)}.")
    if result > most:
        raise TooLargeError(f"{what} is {shown(value)}, and the limit is {most:,.0f}.")
    return int(value)


def square_matrix(value: Any, what: str, size: int, each: str) -> Floats:
    """Return a `size` by `size` array of numbers, none of them NaN."""
    matrix = np.empty((size, size))
    for i, row in enumerate(sequence(value, what, length=size, each=each)):
        if isinstance(row, np.ndarray) and row.shape == (size,) and row.dtype == float:
            matrix[i] = row
            continue
        entries = sequence(row, f"{what}[{i}] (the row of {each} {i})", length=size, each=each)
        if set(map(type, entries)) != {float}:
            entries = [
                0.0 if type(x) is int and x == 0 else number(x, f"{what}[{i}][{j}]") for j, x in enumerate(entries)
            ]
        matrix[i] = entries
    if np.isnan(matrix).any():
        i, j = np.argwhere(np.isnan(matrix))[0]
        raise ModelError(f"{what}[{i}][{j}] (from {each} {i} to {each} {j}) must be a number, got nan.")
    return matrix


def node_count(entries: list[Any], what: str) -> int:
    """Return the number of nodes that `entries` describes."""
    if not entries:
        raise ModelError(f"{what} is empty: a network needs at least one node.")
    if len(entries) > MAX_NODES:
        raise TooLargeError(f"{what} describes {len(entries):,} nodes, and the limit is {MAX_NODES:,}.")
    return len(entries)
