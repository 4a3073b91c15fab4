"""Jobs for the event-driven loop."""

import numpy as np

from rareq.engine.events._loop import EventLoop
from rareq.engine.events.tables import EventImportance, EventJobTables, EventTables
from rareq.engine.job import Job
from rareq.model.network import Network
from rareq.model.overflow import Overflow, cycle_of

PLAIN = EventImportance()


def network_of(overflow: Overflow) -> Network:
    """Return the event's model. A modulated one has exponential times, and never comes here."""
    assert isinstance(overflow.network, Network)
    return overflow.network


def layout_of(overflow: Overflow) -> EventTables:
    return EventTables.of(network_of(overflow), cycle_of(overflow))


def event_job(layout: EventTables, importance: EventImportance = PLAIN, warnings: tuple[str, ...] = ()) -> Job:
    """Return the job that runs a layout under a guide."""
    clocks = np.minimum(layout.nodes[:, 0], 8).sum() + layout.first_clocks
    terms = len(importance.offsets)
    nanoseconds = 90 + 2 * clocks + (100 + 30 * terms + 90 * importance.splits if terms else 0)
    return Job(EventLoop, EventJobTables(layout, importance), 1e-9 * float(nanoseconds), warnings=warnings)


def crude_job(overflow: Overflow) -> Job:
    """Return plain simulation of the model as it is."""
    return event_job(layout_of(overflow))
