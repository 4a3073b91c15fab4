"""How do time and memory grow with nodes, level and cycles, and what does a refusal cost? A new process runs each."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from common import describe_machine, print_table

import rareq
from rareq import Network, Overflow, estimate, parallel, tandem


def by_nodes(size: int) -> object:
    return estimate(Overflow(parallel([1] * size, [10] * size), 200 + size // 2), rng=1)


def long_tandem(size: int) -> object:
    return estimate(Overflow(tandem(1, [2] + [10] * (size - 1)), 200 + size // 2), rng=1)


def long_mesh(size: int) -> object:
    routing = 0.5 * np.eye(size, k=1) + 0.2 * np.eye(size, k=3) + 0.1 * np.eye(size, k=-2)
    return estimate(Overflow(Network([1] * size, [10] + [50] * (size - 1), routing), 200 + size // 2), rng=1)


def by_level(level: int) -> object:
    return estimate(Overflow(tandem(1, [2, 3, 2]), level), rng=1)


def by_cycles(cycles: int) -> object:
    return estimate(Overflow(tandem(1, [2, 3, 2]), 100), cycles=cycles, rng=1)


def by_trunks(cycles: int) -> object:
    line = tandem(1, [rareq.Gamma(2.5, 0.6)] * 3, capacities=25)
    return rareq.loss_probability(line, method="splitting", cycles=cycles, rng=1)


CASES: dict[str, Callable[[], object]] = {
    **{f"{size:,} parallel queues": partial(by_nodes, size) for size in (10, 100, 1_000, 2_000)},
    **{f"tandem of {size:,}": partial(long_tandem, size) for size in (10, 100, 1_000)},
    **{f"{size:,} nodes with feedback": partial(long_mesh, size) for size in (100, 1_000)},
    **{f"level {level:,}": partial(by_level, level) for level in (10**4, 10**5, 10**6)},
    **{f"{cycles:,} cycles": partial(by_cycles, cycles) for cycles in (10**5, 10**6, 10**7)},
    **{f"{cycles:,} trunks, gamma times": partial(by_trunks, cycles) for cycles in (300, 3_000, 30_000)},
    "1,000,000 nodes": partial(by_nodes, 10**6),
    "level 100,000,000 by reversal": lambda: estimate(Overflow(tandem(1, [2, 3]), 10**8), method="reversal"),
    "level 100,000,000 by default": partial(by_level, 10**8),
    "exact, 30 nodes at level 1,000": lambda: rareq.exact(Overflow(tandem(1, [2] * 30), 1_000)),
    "100,000 phases": lambda: rareq.Modulated([tandem(1, [2])] * 10**5, []),
}


def measure(name: str) -> list[str]:
    started = time.perf_counter()
    try:
        outcome = str(CASES[name]()).split(" (")[0]
    except rareq.TooLargeError:
        outcome = "refused"
    seconds, megabytes = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [name, outcome, f"{seconds:.3g} s", f"{megabytes:.0f} MB"]


def main() -> None:
    describe_machine()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        print_table(["case", "outcome", "time", "peak memory"], list(pool.map(measure, CASES)))


if __name__ == "__main__":
    main()
