"""Long-run rates without regeneration: a plain path, the *trunk*, and excursions from it.

Whenever the trunk's importance function g rises past a threshold b, a copy is launched, which is tilted and split until
g is below b again. The target counts as above b. For any b and any g, the long-run rate of reward is then the mean of
the copies' weighted rewards over the trunk's length (Nicola, Shahabuddin, Heidelberger and Glynn 1993).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareq.arrays import Ints
from rareq.engine.events.tables import EventTables
from rareq.engine.job import Job
from rareq.methods.splitting.events.jobs import event_job
from rareq.methods.splitting.events.simulator import EventSimulator, best_importance
from rareq.model.cycle import Cycle
from rareq.model.network import Network
from rareq.run.chunks import Work
from rareq.run.measurement import LONGEST_WINDOW, MIN_REPLICATIONS, REPLICATIONS
from rareq.run.run import Run

FEWEST_LAUNCHES = 20
"""In a replication. Few copies get to the target, and with fewer launches most replications would bring nothing."""
TIMING_LAUNCHES = 100
"""A pilot of so many knows their rate to about 10%, which only has to size a window."""


class TrunkJob(NamedTuple):
    job: Job
    seconds: float  # Nominal, for the error that was asked for.


def trunk_job(network: Network, cycle: Cycle, typical: Ints, run: Run, *, tilted: bool) -> TrunkJob | None:
    """Return the job whose value is the reward per unit of time; None if pilot runs never get through to the target.

    The cycle has the start and the warm-up of a replication, and no duration. If it `stops_at_target`, a copy does, and
    the value is the rate of excursions that get there. `typical` are counts from a plain run.
    """
    attempt = cycle.busy_cycle(np.ones(network.size, dtype=bool))
    # With no duration, each excursion from one endless trunk is a cycle of its own, which is what the pilots need.
    best = best_importance(network, attempt, EventTables.of(network, cycle), run, tilted, typical)
    if best.cost == math.inf:
        return None
    pilot = event_job(EventTables.of(network, cycle), best.importance)
    loop = EventSimulator(network, run).open(pilot)
    while (tally := loop.tally()).cycles < TIMING_LAUNCHES:
        run.check()
        loop.advance(Work.of(pilot).slice_moves // 8 + 1)
    run.events += tally.moves
    launch_rate = tally.cycles / max(loop.observed()[0] - cycle.warm_up, cycle.warm_up / 100)

    launches = best.variance / run.options.relative_error**2
    each = FEWEST_LAUNCHES if run.options.cycles else max(launches / REPLICATIONS, FEWEST_LAUNCHES)
    window = min(
        max(each / launch_rate, cycle.warm_up), max(LONGEST_WINDOW * cycle.warm_up, FEWEST_LAUNCHES / launch_rate)
    )
    chance = min(each / (launch_rate * window), 1)
    each = chance * launch_rate * window
    job = event_job(
        EventTables.of(network, replace(cycle, duration=window)), best.importance._replace(launch_chance=chance)
    )
    moves = each * best.moves + (cycle.warm_up + window) * float(
        network.throughputs.sum() + network.arrival_rates.sum()
    )
    job = replace(job, log_scale=-math.log(window * chance), replication_moves=moves)
    return TrunkJob(job, max(launches / each, MIN_REPLICATIONS) * moves * job.move_seconds)
