"""Jobs for the event-driven loop."""

import numpy as np

from rareq.engine.events._loop import EventLoop
from rareq.engine.events.tables import EventImportance, EventJobTables, EventTables
from rareq.engine.job import Job
from rareq.model.modulated import Model
from rareq.model.network import Network

PLAIN = EventImportance()


def network_of(model: Model) -> Network:
    """Return the model. A modulated one has exponential times, and never comes here."""
    assert isinstance(model, Network)
    return model


def event_job(events: EventTables, importance: EventImportance = PLAIN, warnings: tuple[str, ...] = ()) -> Job:
    """Return the job that runs the tables. Its nominal cost has a part for each thing that a move loops over."""
    clocks = np.minimum(events.nodes[:, 0], 8).sum() + events.first_clocks
    terms = len(importance.offsets)
    nanoseconds = 90 + 2 * clocks + (100 + 30 * terms + 90 * importance.splits if terms else 0)
    nanoseconds += 20 * len(events.targets) * (importance.lumped is not None)
    return Job(EventLoop, EventJobTables(events, importance), 1e-9 * float(nanoseconds), warnings=warnings)
