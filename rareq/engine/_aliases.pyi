import numpy as np

from rareq.arrays import Floats, Ints

def fill_aliases(slots: np.ndarray, chances: Floats, destinations: Ints, bounds: Ints) -> None: ...
