"""Choose among the builds of the lanes, one for each instruction set."""

import importlib
import os
from types import ModuleType

from rareq import _core
from rareq.errors import UnsupportedError


def _chosen_build() -> str:
    available = _core.instruction_sets()
    wanted = os.environ.get("RAREQ_ISA", "").strip().lower() or available[-1]
    if wanted not in available:
        raise UnsupportedError(f"RAREQ_ISA is {wanted!r}, and this processor can run only {', '.join(available)}.")
    return wanted


def build(name: str) -> ModuleType:
    """Return the lanes as compiled for one of `_core.instruction_sets()`."""
    return _core if name == "baseline" else importlib.import_module(f"rareq.engine.lanes._{name}")


INSTRUCTION_SET = _chosen_build()
BUILD = build(INSTRUCTION_SET)
