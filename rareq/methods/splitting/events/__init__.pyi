from .fixed_tilt import tilt_job, why_not_tilt
from .jobs import network_of
from .lumped import lumped_job
from .simulator import EventSimulator
from .trunk import TrunkJob, trunk_job

__all__ = ["EventSimulator", "TrunkJob", "lumped_job", "network_of", "tilt_job", "trunk_job", "why_not_tilt"]
