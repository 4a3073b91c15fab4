from .boundary import BoundaryTerms, boundary_terms_of
from .jobs import course_of, crude_job, markov_job, tables_of
from .paths import traced_paths
from .ratios import loss, mean_time, waiting_job
from .splitting import splitting_job

__all__ = [
    "BoundaryTerms",
    "boundary_terms_of",
    "course_of",
    "crude_job",
    "loss",
    "markov_job",
    "mean_time",
    "splitting_job",
    "tables_of",
    "traced_paths",
    "waiting_job",
]
