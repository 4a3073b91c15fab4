from .chain import log_hitting
from .markov import Landscape
from .solutions import (
    log_loss,
    log_mean_time,
    log_probabilities,
    log_probability,
    mean_moves,
    planned_loss_seconds,
    planned_seconds,
    relative_variance,
    why_not,
)

__all__ = [
    "Landscape",
    "log_hitting",
    "log_loss",
    "log_mean_time",
    "log_probabilities",
    "log_probability",
    "mean_moves",
    "planned_loss_seconds",
    "planned_seconds",
    "relative_variance",
    "why_not",
]
