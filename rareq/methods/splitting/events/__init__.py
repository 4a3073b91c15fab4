"""The methods for models that are not Markov chains of their counts: general times, and deadlines."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
