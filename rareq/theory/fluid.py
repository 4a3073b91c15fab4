"""The fluid limit of a Jackson network."""

import numpy as np

from rareq.arrays import Floats
from rareq.model.graph import among, passages
from rareq.model.network import Network


def filling_path(network: Network, node: int, level: float) -> Floats:
    """Return the corners of the likeliest path from empty to `level` customers at one node of a stable network.

    It is the path along which the reversed network drains from there (Anantharam, Heidelberger and Tsoucas 1990).
    """
    flows = network.throughputs
    routing = network.routing_matrix.T * flows / np.where(flows > 0, flows, 1)[:, None]
    arrivals, speeds = flows * network.exits, network.service_rates * np.array(network.servers)
    corners = [np.where(np.arange(network.size) == node, level, 0.0)]
    while corners[-1].any():
        fluid = corners[-1]
        served = outputs(arrivals, routing, speeds, fluid > 0)
        drift = np.where(served < speeds, 0, arrivals + served @ routing - served)
        falling = (drift < 0) & (fluid > 0)
        fluid = fluid + drift * (fluid[falling] / -drift[falling]).min()
        # What rounding leaves at a node that has just drained is set to 0, or it would make another corner.
        corners.append(np.where(fluid > 1e-9 * level, fluid, 0))
    return np.array(corners[::-1])


def outputs(arrivals: Floats, routing: Floats, speeds: Floats, backlogged: np.ndarray) -> Floats:
    """Solve the fluid traffic equations: output = speed at a backlogged node, and min(input, speed) elsewhere."""
    # Start with every node at full speed, and release those that keep up. Inputs only fall, so none is taken back.
    free = np.isinf(speeds)
    if len(speeds) > 50 and not backlogged.any():  # A long line would be released a node at a time.
        free |= passages(routing, arrivals) < speeds * (1 - 1e-12)
    while True:
        served = np.where(free, 0, speeds)
        served[free] = passages(among(routing, free), (arrivals + served @ routing)[free])
        released = ~free & ~backlogged & (arrivals + served @ routing < speeds * (1 - 1e-12))
        if not released.any():
            return served
        free |= released
