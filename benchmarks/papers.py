"""Rerun every case of the five papers, with the paper's methods and with "auto", beside the exact value.

python benchmarks/papers.py           each method to 0.5%, or 5 seconds
python benchmarks/papers.py --quick   to 2%, or 0.5 seconds: about a minute
"""

import argparse
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from common import PUBLISHED, describe_machine, distance, print_table, published_overflow

import rareq
from rareq.methods import Custom, Miretskiy, NicolaZaburnenko

BY_PUBLISHED_NAME: dict[str, Any] = {
    "BLR": "balanced",
    "Kroese-Nicola": "kroese-nicola",
    "large-deviations": Miretskiy("ld"),
    "difficult state-dependent": Miretskiy("difficult"),
    "easy state-dependent": Miretskiy("easy"),
    "Parekh-Walrand": "parekh-walrand",
    "SDA": "cross-entropy",
    "direct": "crude",
}
ALSO = {"miretskiy": "miretskiy", "mahdipour": "subsolution", "nicola": "nicola-zaburnenko", "parekh": "parekh-walrand"}
"""Each paper's own method as rareq tunes it, which is run whether or not the paper prints figures for the row."""


class Result(NamedTuple):
    row: dict[str, Any]
    label: str
    published: dict[str, Any] | None
    estimate: rareq.Estimate
    training_moves: int

    @property
    def distance(self) -> float:
        return distance(self.estimate, self.row["exact"])

    @property
    def moves_for_one_percent(self) -> float:
        """Relative variance times moves a cycle times 10,000."""
        moves = self.estimate.events - self.training_moves
        return moves * (self.estimate.relative_error / 0.01) ** 2 if moves else 0.0


def methods_of(row: dict[str, Any]) -> Iterator[tuple[str, Any, dict[str, Any] | None]]:
    """Yield each method's label, the method, and the paper's longest run of it."""
    longest = {}
    for run in sorted(row["published_runs"], key=lambda run: run["cycles"] or 0):
        longest[run["method"], str(run["parameter"]) if run["method"] == "fixed tilt" else ""] = run
    seen = set()
    for (name, _), run in longest.items():
        if name == "SDH":
            layers = run["parameter"]["b"]
            yield f"nicola-zaburnenko {layers}", NicolaZaburnenko(layers), run
        elif name == "fixed tilt":
            rates = run["parameter"]["arrivals"], run["parameter"]["services"]
            yield f"custom {rates}", Custom(lambda state, rates=rates: rates), run
        else:
            method = BY_PUBLISHED_NAME[name]
            seen.add(method)
            yield method if isinstance(method, str) else f"miretskiy {method.scheme}", method, run
    own = ALSO.get(row["id"].split("-")[0])
    if own and own not in seen:
        yield own, own, None
    yield "auto", "auto", None


def print_runs(results: list[Result]) -> None:
    def figures(value: float | None, error: float | None) -> str:
        return "" if value is None else f"{value:.4g}" + (f" ± {100 * error:.2g}%" if error else "")

    rows = [
        [
            result.row["id"],
            f"{result.row['exact']:.5g}",
            figures(result.row["printed"], None),
            result.label + (f" ({result.estimate.method})" if result.label == "auto" else ""),
            figures(result.published["estimate"], result.published["relative_error"]) if result.published else "",
            figures(result.estimate.value, result.estimate.relative_error) if result.estimate.value else "none seen",
            f"{result.distance:+.1f}" if result.estimate.value else "",
            f"{result.moves_for_one_percent:.2g}" if result.estimate.value else "",
            "yes" * bool(result.estimate.warnings),
        ]
        for result in results
    ]
    print_table(["case", "exact", "printed", "method", "paper's run", "ours", "z", "moves for 1%", "warned"], rows)


def print_summary(results: list[Result]) -> None:
    autos = [result for result in results if result.label == "auto"]
    # A run that only the clock stopped has no complaint about its error bar, so that warning does not excuse it.
    doubted = [r for r in results if any("max_seconds" not in warning for warning in r.estimate.warnings)]
    far = [result for result in results if abs(result.distance) > 4]
    silent = [result for result in far if result not in doubted]
    print(f"{len(results)} runs on {len(autos)} cases; {len(doubted)} doubt their error bar or saw no overflow.")
    print(f"More than 4 standard errors from the truth: {len(far)}, of which {len(silent)} with no such warning.")
    for result in silent:
        print(f"    {result.row['id']}, {result.label}: {result.distance:+.1f}")
    print(f"auto: {sum(bool(auto.estimate.warnings) for auto in autos)} warnings,", end=" ")
    print(f"{sum(auto.estimate.method == 'exact' for auto in autos)} solved exactly,", end=" ")
    print(f"slowest {max(auto.estimate.seconds for auto in autos):.3f} s to 1%,", end=" ")
    print(f"on Nicola and Zaburnenko's {max(a.estimate.seconds for a in autos if 'nicola' in a.row['id']):.4f} s.")

    def ratios(keep: str) -> list[float]:
        found = []
        for auto in autos:
            rivals = [r for r in results if r.row is auto.row and r is not auto and r.label.startswith(keep)]
            costs = [rival.moves_for_one_percent for rival in rivals if rival.estimate.value and rival not in doubted]
            if auto.estimate.events and costs:
                found.append(auto.moves_for_one_percent / min(costs))
        return found or [math.nan]

    print(f"auto's moves over the best of the papers' methods: at most {max(ratios('')):.3g} (target 1.25).")
    print(f"Nicola and Zaburnenko's moves over auto's: at least {1 / max(ratios('nicola')):.0f} (target 100).")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    arguments = parser.parse_args()
    budget = (
        {"relative_error": 0.02, "max_seconds": 0.5} if arguments.quick else {"relative_error": 0.005, "max_seconds": 5}
    )
    describe_machine()
    rareq.exact(published_overflow(PUBLISHED[0]))  # Imports happen here, not inside a timed run.
    results = []
    for seed, row in enumerate(PUBLISHED):
        for label, method, published in methods_of(row) if arguments.only in row["id"] else ():
            options: dict[str, Any] = {} if method == "auto" else budget
            estimate = rareq.estimate(published_overflow(row), method=method, rng=seed, progress=False, **options)
            training = 0
            if method in ("cross-entropy", "subsolution") and estimate.value:  # The same seed trains in the same way.
                training = rareq.estimate(published_overflow(row), method=method, rng=seed, cycles=1).events
            results.append(Result(row, label, published, estimate, training))
    print_runs(results)
    print_summary(results)


if __name__ == "__main__":
    main()
