"""What a first guide makes of the clocks. `heavy` marks, by way and node, where long services matter."""

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.engine.general.guide import AGE_BINS, AGING, bin_ages
from rareq.model.distributions import Deterministic
from rareq.theory.filling import Filling

FEW_SERVERS, SATURATED = 2, 2
"""Services are tilted at a node with so few servers, or with a level of so many times its servers. The second does not
hold beside long services, where splitting does the work and its copies gain from drawing their clocks afresh."""


def clock_tilts(filling: Filling, serving: Floats, arriving: Floats, heavy: Flags, *, goes_on: bool) -> Floats:
    """Return, by piece and source, what a unit of a clock's time adds to log g, from the drifts in each piece."""
    size = filling.model.size
    tilts = np.zeros((len(serving), 3 * size))
    tilts[:, :size], tilts[:, size + filling.entries] = serving, -arriving
    services = tilts.reshape(len(heavy), -1, 3 * size)[..., :size]
    # Whether a long service upstream helps or hinders is left to the pilot runs, which go by its rung.
    services[:] = np.where(heavy[:, None], np.maximum(services, 1e-300), services)
    # Past the level the counts no longer matter, but a long service goes on earning, and a delay goes on growing.
    services[:, -1] = services[:, -2] * (heavy | goes_on)
    return tilts


def open_sources(filling: Filling, heavy: Flags) -> Flags:
    """Mark the clocks that may be tilted. While some of many servers idle, h is not exponential in what is left."""
    can_vary = [not isinstance(timing, Deterministic) for timing in (*filling.services, *filling.arrivals)]
    most_servers = np.maximum(FEW_SERVERS, filling.levels / SATURATED * (not heavy.any()))
    is_simple = np.append((filling.servers <= most_servers) & ~heavy.any(axis=0), np.ones_like(heavy[0]))
    return np.append(can_vary & is_simple, np.zeros_like(heavy[0]))


def age_tables(filling: Filling, age_tilts: Floats, heavy: Flags) -> tuple[np.ndarray, Floats]:
    """Return each source's row, and the table, for the clocks whose age changes g by enough to matter."""
    size = filling.model.size
    agings, table = np.zeros(3 * size, AGING), list[Floats]()
    agings["row"] = -1
    for source, timing in enumerate([*filling.services, *filling.arrivals]):
        if isinstance(timing, float):
            continue
        law = filling.service(source) if source < size else filling.arrival(source - size)
        tilt, is_heavy = max(age_tilts[:, source].max(), 1e-3 / law.horizon), source < size and heavy[:, source].any()
        if is_heavy or np.abs(age_tilts[:, source]).max() * law.mean > 0.05:
            filling.check()
            agings[source], ages = (len(table), 4 / law.mean, law.horizon), bin_ages() * law.mean / 4
            table.append(np.column_stack([law.residuals(ages, tilt), law.rungs(ages) * is_heavy]))
    return agings, np.array(table).reshape(-1, AGE_BINS, 2)
