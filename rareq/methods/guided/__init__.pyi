from .faces import Faces, faces_of
from .jobs import course_of, crude_job, tables_of, walk_job
from .paths import traced_paths
from .ratios import loss, mean_time, waiting_job
from .splitting import splitting_job

__all__ = [
    "Faces",
    "course_of",
    "crude_job",
    "faces_of",
    "loss",
    "mean_time",
    "splitting_job",
    "tables_of",
    "traced_paths",
    "waiting_job",
    "walk_job",
]
