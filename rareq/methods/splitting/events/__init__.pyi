from .fixed_tilt import tilt_job, why_not_tilt
from .simulator import EventSimulator

__all__ = ["EventSimulator", "tilt_job", "why_not_tilt"]
