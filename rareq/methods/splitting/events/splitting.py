"""Splitting for general times and deadlines, plain or with every clock twisted to follow the guide."""

import math

import numpy as np

from rareq.engine.events.tables import EventImportance, EventTables
from rareq.engine.job import Job
from rareq.methods.splitting.events.calibration import Calibrated, calibrated, with_thresholds
from rareq.methods.splitting.events.jobs import event_job, layout_of, network_of
from rareq.methods.splitting.events.terms import ExponentialTerm, counting_terms, terms_of
from rareq.model.cycle import Cycle
from rareq.model.network import Network
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.run import Run

DISCOUNTS = (0.0, 0.9, 1.8, 3.0, 4.5)
"""What a piece's logarithm loses for each crowded node, so that another takes over where one of those is empty."""
SEARCH_SHARE = 0.25
"""Other guides are tried while the pilots have cost less than this share of the run that the best one would need."""
UNCALIBRATED = (
    "Splitting's pilot runs never got through to the level: it may be out of reach of these times, "
    "or the attempt may hardly ever end."
)


def splitting_job(overflow: Overflow, run: Run, tilt: bool | None = None) -> Job:
    """Return splitting under a guide that pilot runs have chosen and calibrated. It fits every model and event.

    Every time can be twisted toward any guide, so only `tilt=False` gives plain splitting.
    """
    return calibrated_job(network_of(overflow), cycle_of(overflow), layout_of(overflow), run, tilt is not False)


def calibrated_job(network: Network, cycle: Cycle, layout: EventTables, run: Run, tilted: bool = True) -> Job:
    """Calibrate a guide toward `cycle`, and go on to others for as long as a better one could repay the search."""
    terms, events = terms_of(network, cycle, run.check), run.events

    def tried(terms: list[ExponentialTerm], discount: float, to_beat: float) -> Calibrated:
        return calibrated(layout, _importance(network, cycle, terms, discount)._replace(tilted=tilted), run, to_beat)

    def worthwhile() -> bool:
        needed = best.moves * (run.options.cycles or best.variance / run.options.relative_error**2)
        return best.cost == math.inf or run.events - events < SEARCH_SHARE * needed

    first = index = len(DISCOUNTS) // 2
    best = tried(terms, DISCOUNTS[index], math.inf)
    for direction in (1, -1) if len({term.crowded for term in terms}) > 1 else ():
        while 0 <= index + direction < len(DISCOUNTS) and best.cost < math.inf and worthwhile():
            other = tried(terms, DISCOUNTS[index + direction], best.cost)
            if other.cost >= best.cost:
                break
            best, index = other, index + direction
        if index != first:
            break
    # Theory misleads where the customers whom it counts on are all there at the start, or could never be gathered.
    if worthwhile() and (network.size > 1 or best.cost == math.inf):
        best = min(best, tried(counting_terms(cycle), 0.0, best.cost), key=lambda option: option.cost)
    return event_job(layout, best.importance, () if best.cost < math.inf else (UNCALIBRATED,))


def _importance(network: Network, cycle: Cycle, terms: list[ExponentialTerm], discount: float) -> EventImportance:
    fewest = min((term.crowded for term in terms if term.crowded), default=0)
    offsets = np.array([term.offset - discount * (term.crowded - fewest) for term in terms])
    thetas = np.array([term.thetas for term in terms])
    starts = (thetas @ cycle.start)[:, None] if cycle.start.any() else thetas[:, network.arrival_rates > 0]
    origin = np.logaddexp.reduce(offsets[:, None] + starts).min()
    return with_thresholds(EventImportance(offsets, thetas, splits=True), float(origin), terms[0].step)
