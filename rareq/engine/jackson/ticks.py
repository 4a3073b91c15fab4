"""The tables for a uniformized network. `ticks.pxd` reads them."""

from typing import NamedTuple, Self

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.engine.aliases import alias_tables
from rareq.engine.jackson.sparse import Routes

FLOW_SLOT = np.dtype([("threshold", "u8"), ("flows", "i4", (2, 2))])
TICK_SECONDS = 6e-9
"""The nominal cost of a tick, whether or not it moves anybody."""
MAX_SERVERS = 2**20
"""A server is drawn with 32 bits. That gives the share of a pool that is busy to 2e-10, or 1/4,000 of one server."""


class Clocks(NamedTuple):
    """A Jackson network's moves at full service. The outside is the last node."""

    slots: np.ndarray  # One alias table of all flows. Its length is a power of 2.
    rooms: Ints  # Each node's servers and capacity.
    rate: float  # Of all ticks.
    move_seconds: float  # The nominal cost of the ticks that it takes to move somebody.

    @classmethod
    def of(
        cls, routes: Routes, source: Ints, destination: Ints, rates: Floats, move_rate: float, most_ticks: float
    ) -> Self | None:
        """Arrange the moves that `routes` was made of, which happen `move_rate` times in a unit of time.

        Return None if a move would take more than `most_ticks`. That is so where most servers are idle, as with
        infinitely many, or with a fast one that is seldom used.
        """
        servers = routes.stations["servers"]
        ticks = rates * servers[source]
        rate = float(ticks.sum())
        if servers.max() > MAX_SERVERS or rate > most_ticks * move_rate:
            return None
        chances = np.zeros(1 << (len(ticks) - 1).bit_length())
        chances[: len(ticks)] = ticks / rate
        aliases = alias_tables(chances, np.arange(len(chances)) % len(ticks), np.array([0, len(chances)]))
        flows = np.column_stack([source, destination]) % len(servers)
        slots = np.empty(len(chances), FLOW_SLOT)
        slots["threshold"] = aliases["threshold"].clip(0, 1 - 2.0**-53) * 2.0**64
        slots["flows"][:, 0], slots["flows"][:, 1] = flows[aliases["low"]], flows[aliases["high"]]
        rooms = np.column_stack([servers, routes.stations["capacity"]])
        return cls(slots, rooms, rate, TICK_SECONDS * rate / move_rate)
