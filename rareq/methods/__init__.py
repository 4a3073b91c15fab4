"""The simulation methods. Pass one as `method` to set its parameters; those left out are chosen automatically."""

from rareq.methods.registry import applicable

__all__ = [
    "applicable",
]
