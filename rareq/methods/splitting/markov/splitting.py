"""Splitting for the overflow probability of a Markov model."""

from dataclasses import replace

import numpy as np

from rareq.engine.job import Job
from rareq.methods.splitting.markov.escapes import escape_heights, escaping_tables
from rareq.methods.splitting.markov.jobs import course_of, markov_job, without_wait
from rareq.methods.splitting.markov.tuning import tuned_job
from rareq.model.modulated import phases_of
from rareq.model.moves import moves_of
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.run import Run

FAINT_LOAD = 1e-4
"""Below this, one customer in the wrong place changes the probability by more than a guide can follow."""


def splitting_job(overflow: Overflow, run: Run, tilt: bool | None) -> Job:
    model, cycle, moves = overflow.network, cycle_of(overflow), moves_of(overflow.network)
    course = without_wait(course_of(cycle, overflow.phase, moves), moves, run.check)
    heights = escape_heights(overflow, moves, run)
    if np.isfinite(heights).any():
        return markov_job(escaping_tables(moves, course, heights, run))
    job = tuned_job(model, cycle, overflow.phase, course, run, tilt)
    is_faint = max(network.loads.max() for network in phases_of(model)) < FAINT_LOAD
    if is_faint and model.size > 1 and (moves.servers.max() > 1 or np.isfinite(cycle.binding_capacity).any()):
        doubt = "At loads this light, splitting can overlook a way to overflow, and come out too low."
        return replace(job, warnings=(*job.warnings, doubt))
    return job
