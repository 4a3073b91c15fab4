from rareq.arrays import Floats
from rareq.clock import Clock

def evolve(logs: Floats, ups: Floats, downs: Floats, stays: Floats, clock: Clock) -> Floats:
    """Return log v at the start and after each epoch, in which v is multiplied by the exponential of a matrix.

    In epoch e that takes v(n) to ups[e, n] v(n + 1) + downs[e, n] v(n - 1) + stays[e, n] v(n). None is negative.
    """
