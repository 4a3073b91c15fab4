"""How long the quickest calls take: the import, and default calls on the papers' networks."""

import statistics
import subprocess
import sys
from collections.abc import Iterator

from common import PUBLISHED, describe_machine, print_table, published_overflow

from rareq import Overflow, estimate, tandem

FIRST_CALL = "rareq.estimate(rareq.Overflow(rareq.tandem(1, [4, 2]), 100))"


def import_seconds(call: str = "pass") -> float:
    script = f"import numpy, time; t = time.perf_counter(); import rareq; {call}; print(time.perf_counter() - t)"
    return min(float(subprocess.check_output([sys.executable, "-P", "-c", script])) for _ in range(9))


def latencies() -> Iterator[tuple[str, float]]:
    def default_call(overflow: Overflow, seeds: int = 21) -> float:
        return statistics.median(estimate(overflow, rng=seed).seconds for seed in range(seeds))

    def fresh_call(seed: int) -> float:
        return estimate(Overflow(tandem(1, [4, 2]), 100), rng=seed).seconds

    yield "import rareq, after NumPy", import_seconds()
    yield "the first call after that, which loads the rest", import_seconds(FIRST_CALL)
    yield "default call, 2-node tandem", statistics.median(map(fresh_call, range(101)))
    published = [published_overflow(row) for row in PUBLISHED if row["id"].startswith("nicola")]
    yield "1%, slowest of Nicola and Zaburnenko's 18 cases", max(map(default_call, published))
    for name, services in [("tied", [1.25] * 30), ("slowest last", [3 - k * 1.7 / 29 for k in range(30)])]:
        yield f"1%, 30-node tandem at level 1,000, {name}", default_call(Overflow(tandem(1, services), 1000), 3)


def main() -> None:
    describe_machine()
    print_table(["work", "time"], [(work, f"{seconds * 1e3:.3g} ms") for work, seconds in latencies()])


if __name__ == "__main__":
    main()
