"""How likely is this queueing network to overflow?

>>> import rareq
>>> overflow = rareq.Overflow(rareq.tandem(arrival=1, services=[4, 2]), level=100)
>>> print(f"{rareq.estimate(overflow, rng=1).value:.1e}")
2.4e-30
"""

from rareq import methods
from rareq.errors import ModelError, RareqError, RareqWarning, TooLargeError, UnsupportedError
from rareq.model.deadline import tandem_with_deadline
from rareq.model.distributions import Deterministic, Erlang, Gamma, Hyperexponential, Uniform
from rareq.model.modulated import Modulated
from rareq.model.network import Network
from rareq.model.overflow import Overflow
from rareq.model.topologies import parallel, shortest_queue, tandem
from rareq.questions.probability import estimate
from rareq.run.result import Estimate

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
    "TooLargeError",
    "Uniform",
    "UnsupportedError",
    "estimate",
    "methods",
    "parallel",
    "shortest_queue",
    "tandem",
    "tandem_with_deadline",
]
