from .fixed_tilt import tilt_job, why_not_tilt
from .jobs import crude_job
from .paths import traced_paths
from .regeneration import loss, mean_time
from .splitting import splitting_job

__all__ = ["crude_job", "loss", "mean_time", "splitting_job", "tilt_job", "traced_paths", "why_not_tilt"]
