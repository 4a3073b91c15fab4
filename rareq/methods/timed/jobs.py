"""Jobs for the event-driven loop."""

import numpy as np

from rareq.engine.job import Job
from rareq.engine.timed.loop import TimedLoop
from rareq.engine.timed.tables import Guide, Layout, Tables
from rareq.model.network import Network
from rareq.model.overflow import Overflow, goal_of

UNGUIDED = Guide()


def network_of(overflow: Overflow) -> Network:
    """Return the event's model. A modulated one has exponential times, and never comes here."""
    assert isinstance(overflow.network, Network)
    return overflow.network


def layout_of(overflow: Overflow) -> Layout:
    return Layout.of(network_of(overflow), goal_of(overflow))


def timed_job(layout: Layout, guide: Guide = UNGUIDED, warnings: tuple[str, ...] = ()) -> Job:
    """Return the job that runs a layout under a guide."""
    clocks = np.minimum(layout.nodes[:, 0], 8).sum() + layout.first_clocks
    pieces = len(guide.offsets)
    nanoseconds = 90 + 2 * clocks + (100 + 30 * pieces + 90 * guide.splits if pieces else 0)
    return Job(TimedLoop, Tables(layout, guide), 1e-9 * float(nanoseconds), warnings=warnings)


def crude_job(overflow: Overflow) -> Job:
    """Return plain simulation of the model as it is."""
    return timed_job(layout_of(overflow))
