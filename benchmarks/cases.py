"""The cases of `cases.json` against their known values: how soon each converges, and how often its interval covers.

A case's `seconds` are for a core on which `baseline.c` makes 50 million moves a second, and are scaled to this one.
"""

import argparse
import json
import math
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

from common import HERE, Baseline, describe_machine, never_solve, print_table
from scipy import stats

import rareq

NAMES = {"math": math, "stats": stats, **{name: getattr(rareq, name) for name in rareq.__all__}}
CASES: list[dict[str, Any]] = json.loads((HERE / "cases.json").read_text())


class Outcome(NamedTuple):
    estimate: rareq.Estimate
    z: float
    seconds: float  # Of the processor.


def run(arguments: argparse.Namespace, case: dict[str, Any], seed: int) -> Outcome:
    if arguments.simulate:
        never_solve()
    options = {"relative_error": arguments.relative_error or case["error"], "progress": False}
    options |= {"rng": 1000 * seed + CASES.index(case), "max_seconds": arguments.max_seconds}
    if arguments.method and "method=" not in case["call"]:
        options["method"] = arguments.method
    began = time.process_time()
    found = eval(f"{case['call'][:-1]}, **options)", {**NAMES, "options": options})
    spread = math.hypot(found.standard_error, case["exact"] * case.get("exact_error", 1e-5))
    return Outcome(found, (found.value - case["exact"]) / spread, time.process_time() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="topics, or the names of cases")
    parser.add_argument("--relative-error", type=float, help="in place of each case's own")
    parser.add_argument("--max-seconds", type=float, default=60)
    parser.add_argument("--simulate", action="store_true", help="switch formulas and exact solves off")
    parser.add_argument("--method", help="such as splitting")
    parser.add_argument("--seeds", type=int, default=1, help="for each case")
    parser.add_argument("--processes", type=int, default=1)
    arguments = parser.parse_args()
    describe_machine()
    baseline = Baseline()
    scale = 50e6 / max(baseline.run(2, 0.15, 0.35, 100, 7, 1_000_000).moves_per_second for _ in range(3))
    cases = [case for case in CASES if not arguments.only or {case["topic"], case["id"]} & set(arguments.only)]
    rows, trusted = [], list[float]()
    with ProcessPoolExecutor(arguments.processes) as pool:
        pending = [pool.map(partial(run, arguments, case), range(arguments.seeds)) for case in cases]
        for case, outcomes in zip(cases, map(list, pending), strict=True):
            distances = [z for found, z, _ in outcomes if not found.warnings]
            trusted += distances
            seconds = statistics.median(outcome.seconds for outcome in outcomes)
            figures = [
                f"{statistics.fmean(outcome.estimate.value for outcome in outcomes) / case['exact']:.3f}",
                f"{statistics.median(outcome.estimate.relative_error for outcome in outcomes):.1%}",
                f"{max(distances, key=abs, default=math.nan):+.1f}",
                f"{seconds:.2f} s",
                f"{seconds / (case['seconds'] * scale):.2f}",
            ]
            rows.append([case["id"], outcomes[0].estimate.method, *figures, len(outcomes) - len(distances) or ""])
    print_table(["case", "method", "mean / exact", "error", "worst z", "time", "of its limit", "warned"], rows)
    if trusted:
        covered, worst = statistics.fmean(abs(z) < 1.96 for z in trusted), max(map(abs, trusted))
        print(f"Of {len(trusted):,} unwarned runs, {covered:.1%} covered, and the worst was {worst:.1f} errors off.")
    print(f"Time limits are scaled by {scale:.2f}.")


if __name__ == "__main__":
    main()
