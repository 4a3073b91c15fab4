"""How often does the 95% interval of a default call hold the exact value?

Where "auto" would solve a case exactly there is nothing to cover, so here it is made to simulate, as it does on a
network that is too large to solve. Each run stops on its relative error, as a user's does.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

from common import describe_machine, never_solve, print_table

import rareq
from rareq import Deterministic, Erlang, Hyperexponential, Modulated, Network, Overflow, parallel, tandem

MESH = Network([1, 0.5, 0], [4, 3.5, 3], [[0, 0.5, 0.3], [0.1, 0, 0.5], [0.2, 0.1, 0]])
FINITE_MESH = Network(MESH.arrivals, MESH.services, MESH.routing, capacities=[14, 16, 18])
SWITCHING = [[0, 0.1], [0.2, 0]]
BURSTY = Modulated([tandem(0.1, [0.5, 0.4]), tandem(0.3, [0.45, 0.5])], SWITCHING)
BURSTY_QUEUE = Modulated([tandem(rate, [1], capacities=25) for rate in (0.2, 1.1)], SWITCHING)


def chance(network: Any, level: Any, **event: Any) -> Callable[..., rareq.Estimate]:
    return partial(rareq.estimate, Overflow(network, level, **event))


CASES: dict[str, Callable[..., rareq.Estimate]] = {
    "one queue, load 0.5": chance(tandem(1, [2]), 100),
    "tandem, load 1e-6": chance(tandem(1e-6, [1, 1.5]), 20),
    "tandem with feedback": chance(Network([1, 0], [4, 2], [[0, 1], [0.1, 0]]), 100),
    "tandem, tied": chance(tandem(1, [2, 2]), 100),
    "tandem, load 0.95": chance(tandem(0.95, [1.2, 1]), 300),
    "second node behind a bottleneck": chance(tandem(0.3, [0.33, 0.37]), 50, nodes=[1]),
    "2 tied queues": chance(parallel([0.15] * 2, [0.35] * 2), 100),
    "4 tied queues": chance(parallel([0.05] * 4, [0.2] * 4), 25),
    "4 tied queues, hardly rare": chance(parallel([0.7] * 4, [1] * 4), 45),
    "feedback, total": chance(MESH, 40),
    "feedback, a level for each node": chance(MESH, [20, 25, 30]),
    "several servers and a delay": chance(tandem(3, [1, 0.5, 2], servers=[5, math.inf, 2]), 100),
    "finite buffer, own start": chance(tandem(1, [2, 3], capacities=[9, None]), 30, nodes=[1], start=[4, 2]),
    "last buffer until it empties": chance(tandem(1, [4, 2]), 50, nodes=[1], start=[1, 1], until_empty=[1]),
    "overloaded": chance(tandem(1, [0.9, 2]), 20),
    "modulated tandem": chance(BURSTY, 30),
    "2 shortest queues": chance(rareq.shortest_queue(1.1, [1, 1.3]), 40),
    "M/D/1": chance(tandem(1, [Deterministic(0.5)]), 20),
    "Erlang tandem": chance(tandem(1, [Erlang(2, 0.3), Erlang(2, 0.6)]), 20),
    "hyperexponential arrivals": chance(tandem(Hyperexponential([0.3, 0.7], [2, 0.5]), [2]), 30),
    "time, feedback": partial(rareq.mean_time_to_overflow, Overflow(MESH, 40)),
    "time, hardly rare": partial(rareq.mean_time_to_overflow, Overflow(tandem(1, [2, 2]), 10)),
    "time, modulated": partial(rareq.mean_time_to_overflow, Overflow(BURSTY_QUEUE, 20)),
    "loss, feedback": partial(rareq.loss_probability, FINITE_MESH),
    "loss, Erlang B": partial(rareq.loss_probability, Network([10], [1], servers=30, capacities=30)),
    "loss, modulated": partial(rareq.loss_probability, BURSTY_QUEUE),
}


def run(name: str, seed: int) -> rareq.Estimate:
    return CASES[name](rng=seed, progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=400)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    arguments = parser.parse_args()
    describe_machine()
    rows, pooled, coverages = [], [], []
    with ProcessPoolExecutor(initializer=never_solve) as pool:
        for number, (name, case) in enumerate(CASES.items()):
            if arguments.only not in name:
                continue
            truth = case(method="exact").value
            seeds = range(number * 10**6, number * 10**6 + arguments.seeds)
            runs = list(pool.map(partial(run, name), seeds, chunksize=10))
            distances = [(one.value - truth) / one.standard_error for one in runs]
            coverages.append(
                statistics.mean(low <= truth <= high for low, high in map(rareq.Estimate.confidence_interval, runs))
            )
            pooled += distances
            methods = ", ".join(sorted({one.method for one in runs}))
            warned, seconds = sum(bool(one.warnings) for one in runs), statistics.median(one.seconds for one in runs)
            figures = [f"{coverages[-1]:.1%}", f"{statistics.mean(distances):+.2f}", warned, f"{seconds * 1e3:.0f} ms"]
            rows.append([name, f"{truth:.3g}", methods, *figures])
    print_table(["case", "exact", "method", "covered", "mean z", "warned", "time"], rows)
    print(f"Least coverage {min(coverages):.1%} (target 92%).", end=" ")
    print(f"Pooled bias {statistics.mean(pooled):+.3f} standard errors (target 0.2).")


if __name__ == "__main__":
    main()
