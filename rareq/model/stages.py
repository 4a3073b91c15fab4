"""Times that are made of exponential stages."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

from rareq.model.distributions import Erlang, Gamma, Hyperexponential, Timing


@dataclass(frozen=True)
class Stages:
    """A time begins in a stage drawn from `entries`, goes on to the next until it is in one of `exits`, and ends."""

    speeds: list[float]  # Each stage's rate, times the mean of the whole time.
    entries: dict[int, float]
    exits: range

    def spreads(self, servers: int) -> Iterator[tuple[list[int], float]]:
        """Yield how many of so many fresh servers can be in each stage, with the log probability of that."""
        for drawn in combinations_with_replacement(self.entries, servers):
            busy = Counter(drawn)
            terms = [n * math.log(self.entries[stage]) - math.lgamma(n + 1) for stage, n in busy.items()]
            yield [busy[stage] for stage in range(len(self.speeds))], math.lgamma(servers + 1) + sum(terms)


def stage_count(timing: Timing) -> int | None:
    """Return how many stages make up a time, or None if no number does."""
    match timing:
        case float():
            return 1
        case Erlang(phases=phases):
            return phases
        case Gamma(shape=shape) if shape.is_integer():
            return int(shape)
        case Hyperexponential(probabilities=chances):
            return sum(chance > 0 for chance in chances)
    return None


def branch_count(timing: Timing) -> int:
    """Return in how many of its stages a time can begin."""
    return (stage_count(timing) or 1) if isinstance(timing, Hyperexponential) else 1


def stages_of(timing: Timing) -> Stages | None:
    """Return the stages of a time that has several, and None for an exponential one."""
    count = stage_count(timing) or 1
    if count == 1:
        return None
    if isinstance(timing, Hyperexponential):
        branches = [branch for branch in zip(timing.probabilities, timing.means, strict=True) if branch[0] > 0]
        total = math.fsum(timing.probabilities)
        entries = {stage: chance / total for stage, (chance, _) in enumerate(branches)}
        return Stages([timing.mean / mean for _, mean in branches], entries, range(count))
    return Stages([float(count)] * count, {0: 1.0}, range(count - 1, count))
