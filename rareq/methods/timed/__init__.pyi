from .jobs import crude_job
from .paths import traced_paths
from .regeneration import loss, mean_time
from .splitting import splitting_job
from .twist import twist_job, twist_misfit

__all__ = ["crude_job", "loss", "mean_time", "splitting_job", "traced_paths", "twist_job", "twist_misfit"]
