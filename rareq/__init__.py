"""How likely is this queueing network to overflow?

>>> import rareq
>>> overflow = rareq.Overflow(rareq.tandem(arrival=1, services=[4, 2]), level=100)
>>> print(f"{rareq.estimate(overflow, rng=1).value:.1e}")
1.6e-30
"""

import lazy_loader

__version__ = "0.1.0"

# The names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
