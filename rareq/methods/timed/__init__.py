"""The methods for models that are not Markov chains of their counts: general times, and deadlines."""

from rareq.methods.timed.jobs import crude_job
from rareq.methods.timed.paths import traced_paths
from rareq.methods.timed.regeneration import loss, mean_time
from rareq.methods.timed.splitting import splitting_job
from rareq.methods.timed.twist import twist_job, twist_misfit

__all__ = ["crude_job", "loss", "mean_time", "splitting_job", "traced_paths", "twist_job", "twist_misfit"]
