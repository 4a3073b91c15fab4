"""How likely is this queueing network to overflow?

>>> import rareq
>>> overflow = rareq.Overflow(rareq.tandem(arrival=1, services=[4, 2]), level=100)
>>> print(f"{rareq.estimate(overflow, rng=1).value:.1e}")
1.6e-30
"""

from rareq import methods, plot
from rareq.errors import ModelError, RareqError, RareqWarning, TooLargeError, UnsupportedError
from rareq.io import from_ciw, load, save, to_prism
from rareq.model.deadline import tandem_with_deadline
from rareq.model.distributions import Deterministic, Erlang, Gamma, Hyperexponential, Uniform
from rareq.model.modulated import Modulated
from rareq.model.network import Network
from rareq.model.overflow import Overflow
from rareq.model.topologies import parallel, shortest_queue, tandem
from rareq.questions.comparisons import compare, relative_variance, sweep
from rareq.questions.long_run import loss_probability, mean_time_to_overflow
from rareq.questions.paths import SamplePath, decay_rate, most_likely_path, sample_paths
from rareq.questions.probability import estimate, exact
from rareq.questions.sizing import Sizing, allocate_buffers, size_buffers, smallest_level
from rareq.run.result import Estimate
from rareq.run.table import Table

__version__ = "0.1.0"

__all__ = [
    "Deterministic",
    "Erlang",
    "Estimate",
    "Gamma",
    "Hyperexponential",
    "ModelError",
    "Modulated",
    "Network",
    "Overflow",
    "RareqError",
    "RareqWarning",
    "SamplePath",
    "Sizing",
    "Table",
    "TooLargeError",
    "Uniform",
    "UnsupportedError",
    "allocate_buffers",
    "compare",
    "decay_rate",
    "estimate",
    "exact",
    "from_ciw",
    "load",
    "loss_probability",
    "mean_time_to_overflow",
    "methods",
    "most_likely_path",
    "parallel",
    "plot",
    "relative_variance",
    "sample_paths",
    "save",
    "shortest_queue",
    "size_buffers",
    "smallest_level",
    "sweep",
    "tandem",
    "tandem_with_deadline",
    "to_prism",
]
