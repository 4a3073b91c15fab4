"""How likely is the overflow?"""

from typing import Any

from rareq.methods.registry import require_fit, resolve
from rareq.model.overflow import Overflow
from rareq.run.options import Options
from rareq.run.result import Estimate
from rareq.run.run import Run, announce


def estimate(overflow: Overflow, **options: Any) -> Estimate:
    """Estimate the probability of an overflow."""
    with Run(Options.of(**options)) as run:
        method = resolve(run.options.method)
        require_fit(method, overflow)
        return announce(run.estimate(run.measure(method.prepare(overflow, run)), method.name))
