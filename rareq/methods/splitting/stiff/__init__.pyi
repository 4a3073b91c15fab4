from .anchors import anchored_job
from .lumping import LumpedChain

__all__ = ["LumpedChain", "anchored_job"]
