from .boundary import BoundaryTerms, boundary_terms_of
from .escapes import with_escapes
from .jobs import JumpChain, markov_job
from .simulator import MarkovSimulator

__all__ = ["BoundaryTerms", "JumpChain", "MarkovSimulator", "boundary_terms_of", "markov_job", "with_escapes"]
