from .boundary import BoundaryTerms, boundary_terms_of
from .jobs import JumpChain, markov_job
from .simulator import MarkovSimulator

__all__ = ["BoundaryTerms", "JumpChain", "MarkovSimulator", "boundary_terms_of", "markov_job"]
