from .anchors import excursion_job
from .lumping import LumpedChain

__all__ = ["LumpedChain", "excursion_job"]
