"""What splitting and subsolutions share: guides for Markov models, and the walks that they steer."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
