"""Splitting for general times and deadlines, plain or with every clock twisted to follow the guide."""

import numpy as np

from rareq.engine.job import Job
from rareq.engine.timed.tables import Guide, Layout
from rareq.methods.timed.calibration import calibrated, with_rungs
from rareq.methods.timed.jobs import layout_of, network_of, timed_job
from rareq.methods.timed.pieces import Piece, pieces_of
from rareq.model.network import Network
from rareq.model.overflow import Goal, Overflow, goal_of
from rareq.run.run import Run

DISCOUNT = 0.0


def splitting_job(overflow: Overflow, run: Run, tilt: bool | None = None) -> Job:
    """Return splitting under a guide that pilot runs have calibrated. It fits every model and event."""
    layout = layout_of(overflow)
    return timed_job(layout, best_guide(network_of(overflow), goal_of(overflow), layout, run, tilt))


def best_guide(network: Network, goal: Goal, layout: Layout, run: Run, tilt: bool | None) -> Guide:
    pieces = pieces_of(network, goal, run.check, DISCOUNT)
    return calibrated(layout, _guide(network, goal, pieces, tilt is not False), run).guide


def _guide(network: Network, goal: Goal, pieces: list[Piece], twists: bool) -> Guide:
    offsets, slopes = np.array([piece.offset for piece in pieces]), np.array([piece.slopes for piece in pieces])
    starts = (slopes @ goal.start)[:, None] if goal.start.any() else slopes[:, network.arrival_rates > 0]
    origin = np.logaddexp.reduce(offsets[:, None] + starts).min()
    return with_rungs(Guide(offsets, slopes, twists, splits=True), float(origin), pieces[0].step)
