"""Names for the kinds of array that the layers hand to each other."""

from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = NDArray[np.uint64]
"""Four words that start one random stream."""

_Array = TypeVar("_Array", bound=np.ndarray)


def frozen(array: _Array) -> _Array:
    """Make `array` read-only, and return it."""
    array.flags.writeable = False
    return array
