"""Exact values from the first-step equations, with no stepping code shared with the engine."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
