"""An importance function for a stiff model with general times, from the lumped chain of a phase-type model near it.

Clocks have ages, so there are no anchors: a path is followed through every slow service, however long that is.
"""

import math
from dataclasses import replace

import numpy as np

from rareq.engine.events._loop import tilts_for
from rareq.engine.events.tables import EventImportance, EventTables, Laws, LumpedImportance, sorted_branches
from rareq.engine.job import Job
from rareq.errors import TooLargeError
from rareq.methods.splitting.events.growth import Growth
from rareq.methods.splitting.events.jobs import event_job
from rareq.methods.splitting.stiff.lumping import LumpedChain
from rareq.model.cycle import Cycle
from rareq.model.distributions import Hyperexponential, Timing
from rareq.model.network import Network
from rareq.model.nodes import label
from rareq.model.rules import Coordinates
from rareq.run.run import Run
from rareq.theory.stiffness import Stiffness

STEEPEST = 3.0
"""The largest theta at which a law is matched. Constant times may have no finite one, as they can never fill a node."""
TILT_MARGIN, LEAST_TILT = 1.25, 1.0
"""A clock that is not exponential keeps the tilt that it starts with, so that is held to about what filling its node
calls for. The drop in g at the end of a slow service would otherwise stretch the service a hundredfold."""
UNSEEN = 10
"""The error allows for one more cycle of this many times the mean, as the first 1,000 can agree very closely."""


def lumped_job(network: Network, cycle: Cycle, stiffness: Stiffness, run: Run) -> tuple[Job, list[str]]:
    """Return the job, and the slow or rare parts that it cannot follow. It may raise `TooLargeError`."""
    thetas = np.minimum(Growth(network, float(cycle.target.ceilings.min()), run.check).own, STEEPEST)
    theta, overlooked = float(thetas[cycle.target.in_level].min()), []

    def nearest(timing: Timing, theta: float, is_rare: bool, what: str) -> Timing:
        if isinstance(timing, float) or (isinstance(timing, Hyperexponential) and is_rare):
            return timing
        overlooked.extend([what] * is_rare)
        return _matched_rate(timing, theta)

    arrivals, services = [], []
    for node in range(network.size):
        name, is_delay = label(network.names, node), network.servers[node] >= cycle.target.ceilings.min()
        is_rare = bool(stiffness.long_gaps[node] or stiffness.slow_streams[node])
        arrivals.append(nearest(network.arrivals[node], -theta, is_rare, f"the rare arrivals, or gaps, at {name}"))
        is_rare, own = bool(stiffness.long_services[node]), 0.0 if is_delay else float(thetas[node])
        services.append(nearest(network.services[node], own, is_rare, f"the rare long services at {name}"))
    near = network._changed(arrivals=tuple(arrivals), services=tuple(services))
    chain = LumpedChain.of(near, cycle, stiffness, run, stages=False)
    if not math.isfinite(chain.log_answer):
        raise TooLargeError("Its bins are too coarse to show a way to the target.")

    coordinates, branches = Coordinates(near), []
    for source, timing in enumerate([*services, *arrivals]):
        if isinstance(timing, Hyperexponential):
            is_service = source < network.size
            first = (coordinates.services if is_service else coordinates.streams)[source % network.size].first
            branches += [
                (source, first + stage * is_service, 1 if is_service else stage) for stage in sorted_branches(timing)
            ]
    known = chain.log_means > -math.inf
    lumped = LumpedImportance(
        binning=chain.scheme.bins,
        numbering=chain.numbering,
        width=chain.states.shape[1],
        log_g=np.where(known, chain.log_means, chain.log_means[known].min()) - chain.log_answer,
        log_g_in_target=-chain.log_answer,
        most_rises=np.maximum(TILT_MARGIN * np.concatenate([thetas, np.full(network.size, theta)]), LEAST_TILT),
        branches=np.array(branches, dtype=np.int64).reshape(-1, 3),
    )
    importance = EventImportance(np.zeros(1), np.zeros((1, network.size)), tilted=True, splits=True, lumped=lumped)
    job = event_job(EventTables.of(network, cycle), importance)
    job = replace(job, unobserved_size=UNSEEN * math.exp(chain.log_answer))
    return job, overlooked + [chain.scheme.overlooked or ""] * bool(chain.scheme.overlooked)


def _matched_rate(timing: Timing, theta: float) -> float:
    """Return the rate of the exponential time with the same M(u) = exp(theta), so that queues decay alike."""
    assert not isinstance(timing, float)
    if abs(theta) < 1e-6:
        return 1 / timing.mean
    return float(tilts_for(Laws.of((timing,)), np.array([theta]))[0] / -math.expm1(-theta))
