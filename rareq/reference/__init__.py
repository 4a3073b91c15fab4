"""Exact values from the first-step equations, with no stepping code shared with the engine."""

from rareq.reference.chain import log_hitting
from rareq.reference.markov import Landscape
from rareq.reference.solutions import (
    log_loss,
    log_mean_time,
    log_probabilities,
    log_probability,
    mean_moves,
    misfit,
    planned_loss_seconds,
    planned_seconds,
    relative_variance,
)

__all__ = [
    "Landscape",
    "log_hitting",
    "log_loss",
    "log_mean_time",
    "log_probabilities",
    "log_probability",
    "mean_moves",
    "misfit",
    "planned_loss_seconds",
    "planned_seconds",
    "relative_variance",
]
