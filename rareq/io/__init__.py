"""Model files, and conversions from and to other tools."""

from rareq.io.ciw import from_ciw
from rareq.io.files import load, save
from rareq.io.prism import to_prism

__all__ = ["from_ciw", "load", "save", "to_prism"]
