"""Plain simulation of any model, and what its moves cost."""

import math

import numpy as np

from rareq.engine.general._loop import GeneralLoop
from rareq.engine.general.tables import GeneralTables, Layout
from rareq.engine.job import Job
from rareq.model.cycle import Cycle
from rareq.model.modulated import Model, phases_of
from rareq.run.chunks import Work
from rareq.run.run import Run

ENDLESS_CYCLES = 2**62


def plain_job(model: Model, cycle: Cycle) -> Job:
    """Return simulation of the model as it is."""
    layout = Layout.of(model, cycle)
    return Job(GeneralLoop, GeneralTables(layout, layout.plain_regimes()), move_seconds(model, layout))


def move_seconds(model: Model, layout: Layout) -> float:
    """Return the nominal cost of a plain move: that of its points in the stream, or of its way through the
    tournament."""
    network, is_clocked = phases_of(model)[0], layout.nodes["is_clocked"][:-1]
    flows = network.throughputs + 1e-300
    clocked = float(flows @ is_clocked / (flows.sum() + network.arrival_rates.sum()))
    ringing = (10 + 5 * math.log2(2 + mean_clocks(model, layout))) * (0.4 if layout.has_clocked_bursts else 1)
    return 1e-9 * (22 + clocked * ringing + model.size * layout.joins_shortest / 2)


def mean_clocks(model: Model, layout: Layout) -> float:
    network, nodes = phases_of(model)[0], layout.nodes[:-1]
    offered = network.throughputs / np.maximum(network.service_rates, 1e-100)
    return float(np.minimum(np.minimum(offered, nodes["servers"]), 1e6) @ nodes["is_clocked"])


def run_to(time: float, loop: GeneralLoop, job: Job, run: Run) -> None:
    """Take an endless plain path up to a time."""
    loop.pause_at = time
    while loop.observed()[0] < time:
        run.check()
        loop.advance(Work.of(job).slice_moves)
