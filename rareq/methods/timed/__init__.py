"""The methods for models that are not Markov chains of their counts: general times, and deadlines."""

from rareq.methods.timed.jobs import crude_job
from rareq.methods.timed.splitting import splitting_job
from rareq.methods.timed.twist import twist_job, twist_misfit

__all__ = ["crude_job", "splitting_job", "twist_job", "twist_misfit"]
