import numpy as np

from rareq.arrays import Floats, Ints

def fill_aliases(slots: np.ndarray, chances: Floats, outcomes: Ints, bounds: Ints) -> None: ...
