from .solutions import log_mean_time, log_probability, log_rate, mean_moves, planned_seconds, relative_variance, why_not

__all__ = [
    "log_mean_time",
    "log_probability",
    "log_rate",
    "mean_moves",
    "planned_seconds",
    "relative_variance",
    "why_not",
]
