"""Default calls on the cases of `cases.json`, against their known values.

A case's `seconds` are for a core on which `baseline.c` makes 50 million moves a second, and are scaled to this one.
"""

import argparse
import json
import math

from common import HERE, Baseline, describe_machine, never_solve, print_table

import rareq

NAMES = {"math": math, **{name: getattr(rareq, name) for name in rareq.__all__}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="topics, or the names of cases")
    parser.add_argument("--relative-error", type=float, help="in place of each case's own")
    parser.add_argument("--simulate", action="store_true", help="switch formulas and exact solves off")
    arguments = parser.parse_args()
    describe_machine()
    if arguments.simulate:
        never_solve()
    baseline = Baseline()
    scale = 50e6 / max(baseline.run(2, 0.15, 0.35, 100, 7, 1_000_000).moves_per_second for _ in range(3))
    rows = []
    for seed, case in enumerate(json.loads((HERE / "cases.json").read_text())):
        if arguments.only and not {case["topic"], case["id"]} & set(arguments.only):
            continue
        options = {"relative_error": arguments.relative_error or case["error"], "rng": seed, "progress": False}
        run = eval(f"{case['call'][:-1]}, **options)", {**NAMES, "options": options})
        z = (run.value - case["exact"]) / math.hypot(run.standard_error, case["exact"] * case.get("exact_error", 1e-6))
        figures = [f"{run.value:.4g}", f"{run.relative_error:.1%}", f"{z:+.1f}", f"{run.seconds:.2f} s"]
        share = f"{run.seconds / (case['seconds'] * scale):.2f}"
        rows.append([case["id"], run.method, *figures, share, "yes" * bool(run.warnings)])
    print_table(["case", "method", "value", "error", "z", "time", "of its limit", "warned"], rows)


if __name__ == "__main__":
    main()
