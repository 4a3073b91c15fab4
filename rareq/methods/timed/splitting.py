"""Splitting for general times and deadlines, plain or with every clock twisted to follow the guide."""

import math

import numpy as np

from rareq.engine.job import Job
from rareq.engine.timed.tables import Guide, Layout
from rareq.methods.timed.calibration import Calibrated, calibrated, with_rungs
from rareq.methods.timed.jobs import layout_of, network_of, timed_job
from rareq.methods.timed.pieces import Piece, pieces_of
from rareq.model.deadline import DeadlineTandem
from rareq.model.network import Network
from rareq.model.overflow import Goal, Overflow, goal_of
from rareq.run.run import Run

DISCOUNTS = (0.0, 0.9, 1.8, 3.0, 4.5)
"""What a piece's logarithm loses for each crowded node, so that another takes over where one of those is empty."""
SEARCH_SHARE = 0.25
"""Other guides are tried while the pilots have cost less than this share of the run that the best one would need."""


def splitting_job(overflow: Overflow, run: Run, tilt: bool | None = None) -> Job:
    """Return splitting under a guide that pilot runs have chosen and calibrated. It fits every model and event.

    Every time can be twisted toward any guide, so only `tilt=False` gives plain splitting.
    """
    layout = layout_of(overflow)
    return timed_job(layout, best_guide(network_of(overflow), goal_of(overflow), layout, run, tilt is not False))


def best_guide(network: Network, goal: Goal, layout: Layout, run: Run, twists: bool = True) -> Guide:
    """Calibrate a guide, and go on to its neighbours for as long as a better one could repay the search."""
    pieces, events = pieces_of(network, goal, run.check), run.events

    def tried(index: int, by_heights: bool = True) -> Calibrated:
        guide = _guide(network, goal, pieces, DISCOUNTS[index])
        return calibrated(layout, guide._replace(twists=twists, by_heights=by_heights), run)

    def worthwhile() -> bool:
        needed = best.moves * (run.options.cycles or best.variance / run.options.relative_error**2)
        return run.events - events < SEARCH_SHARE * needed

    # A deadline keeps its node's queue short, so the pieces that crowd that node hold from the start.
    first = index = 0 if isinstance(network, DeadlineTandem) else DISCOUNTS.index(1.8)
    best = tried(index)
    for direction in (1, -1) if len({piece.crowded for piece in pieces}) > 1 else ():
        while 0 <= index + direction < len(DISCOUNTS) and worthwhile():
            other = tried(index + direction)
            if other.cost >= best.cost:
                break
            best, index = other, index + direction
        if index != first:
            break
    if twists and worthwhile() and math.isfinite(best.cost):
        # Near the start the heights are steeper than theory's, and a long-tailed time twisted that far can overshoot.
        best = min(best, tried(index, by_heights=False), key=lambda option: option.cost)
    return best.guide


def _guide(network: Network, goal: Goal, pieces: list[Piece], discount: float) -> Guide:
    fewest = min((piece.crowded for piece in pieces if piece.crowded), default=0)
    offsets = np.array([piece.offset - discount * (piece.crowded - fewest) for piece in pieces])
    slopes = np.array([piece.slopes for piece in pieces])
    starts = (slopes @ goal.start)[:, None] if goal.start.any() else slopes[:, network.arrival_rates > 0]
    origin = np.logaddexp.reduce(offsets[:, None] + starts).min()
    return with_rungs(Guide(offsets, slopes, splits=True), float(origin), pieces[0].step)
