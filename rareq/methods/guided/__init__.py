"""What splitting and subsolutions share: guides for Markov models, and the walks that they steer."""

from rareq.methods.guided.jobs import crude_job

__all__ = ["crude_job"]
