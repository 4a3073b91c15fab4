"""Reachability in the small directed graphs of routing and of phases."""

import numpy as np

from rareq.arrays import Flags


def reachable(edges: Flags, origins: Flags) -> Flags:
    """Mark the origins, and every vertex that a path along `edges[i, j]` leads to from them."""
    seen = origins.copy()
    frontier = origins
    while frontier.any():
        frontier = np.asarray(edges[frontier].any(axis=0)) & ~seen
        seen |= frontier
    return seen
