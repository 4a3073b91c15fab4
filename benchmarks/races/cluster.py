"""Two Dask workers beside one thread. It needs the extra `cluster`, and two idle cores."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distributed import Client, LocalCluster

from races.timing import Row, tied, time_row
from rareq import Estimate, estimate

SECONDS = 20
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


def run(cycles: int, workers: Any) -> Estimate:
    options = {"method": "nicola-zaburnenko", "max_seconds": None, "rng": 1, "progress": False}
    return estimate(tied(2), cycles=cycles, workers=workers, **options)


def cycles_for(seconds: float) -> int:
    run(10**5, 1)
    return int(10**7 * seconds / run(10**7, 1).seconds)


@contextmanager
def two_workers() -> Iterator[Client]:
    """Start a cluster whose workers have imported rareq."""
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster, Client(cluster) as client:
        run(10**6, client)
        yield client


def rows() -> Iterator[Row]:
    cycles = cycles_for(SECONDS)
    alone = run(cycles, 1)
    with two_workers() as client:
        shared = run(cycles, client)
    assert shared == alone
    yield time_row(f"two Dask workers, a job of {SECONDS} s / one thread", shared.seconds, alone.seconds)
