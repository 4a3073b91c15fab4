"""What splitting and subsolutions share: guides for Markov models, and the walks that they steer."""

from rareq.methods.guided.jobs import crude_job
from rareq.methods.guided.paths import traced_paths
from rareq.methods.guided.ratios import loss, mean_time

__all__ = ["crude_job", "loss", "mean_time", "traced_paths"]
