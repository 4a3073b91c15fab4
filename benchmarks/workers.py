"""What more workers gain: measured on two, and worked out for many from what a task costs and what stays serial.

It needs the extra `cluster`.
"""

import heapq
import itertools
import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest.mock import patch

from common import describe_machine, print_table
from distributed import Client
from races.cluster import cycles_for, run, two_workers
from races.jackson import network_of
from systems import SERVICE

import rareq
from rareq import Modulated, Overflow
from rareq.clock import Clock
from rareq.run import batches, chunks
from rareq.run.chunks import Chunk, Work, run_chunk
from rareq.run.workers import Outcomes, Workers

SECONDS = 12
SAMPLE_SECONDS = 3
"""Of a longer round of a real job only so much is run. The other chunks repeat those outcomes and times."""
WIDTHS = (20, 200)

mesh = partial(network_of, "mesh", most_servers=1)
SWITCHING = [[0, 0.2], [0.6, 0]]
BURSTY = Modulated([mesh(30, 50, traffic=0.7), mesh(30, 50, traffic=1.1)], SWITCHING)
LIGHT = Modulated([mesh(10, traffic=0.3), mesh(10, traffic=0.7)], SWITCHING)
JOBS: dict[str, Callable[..., rareq.Estimate]] = {
    "loss, 30 modulated nodes": partial(rareq.loss_probability, BURSTY),
    "loss, lognormal web service": partial(rareq.loss_probability, SERVICE),
    "overflow, 10 modulated nodes": partial(rareq.estimate, Overflow(LIGHT, 80)),
}


class Stopwatch(Workers):
    """Runs chunks on this thread, and keeps the times of those that a cluster would be sent."""

    def __init__(self) -> None:
        self.rounds: list[dict[Chunk, float]] = []
        self.spent = 0.0  # On those rounds.

    def outcomes(self, work: Work, chunks: Iterable[Chunk], clock: Clock, tick: Callable[[], bool]) -> Outcomes:
        if len(chunks := list(chunks)) < 2:
            yield from super().outcomes(work, chunks, clock, tick)
            return
        self.rounds.append(times := {})
        sample, limit = [], self.spent + SAMPLE_SECONDS
        for k, chunk in enumerate(chunks):
            if self.spent < limit:
                began = time.process_time()
                sample.append((run_chunk(work, chunk, math.inf), time.process_time() - began))
                self.spent += sample[-1][1]
            outcome, times[chunk] = sample[k % len(sample)]
            yield outcome


def task_costs(client: Client) -> tuple[float, float]:
    """Return the processor seconds of the client and scheduler for one of rareq's tasks, and those of a round trip."""
    with (
        patch.multiple(batches, LONG_TASK=0, TASK_SECONDS=0),  # A task for each chunk.
        patch.multiple(chunks, SHORTEST_CHUNK=1e-9, FEWEST_CYCLES=1, CHUNKS_PER_ROUND=256),
        patch.object(client, "submit", wraps=client.submit) as submit,
    ):
        began = time.process_time()
        run(16_000, client)
        cost = (time.process_time() - began) / submit.call_count
    began = time.perf_counter()
    for k in range(50):
        client.submit(abs, client.submit(abs, k, pure=False), pure=False).result()
    return cost, (time.perf_counter() - began) / 50


def round_seconds(times: dict[Chunk, float], width: int, cost: float) -> float:
    """Return how long a round takes if a task leaves the client every `cost` seconds, for the first free worker."""
    source, free = batches.Batches(times), [0.0] * width
    for number, task in enumerate(iter(lambda: source.take(width, math.inf), []), 1):
        heapq.heapreplace(free, max(free[0], number * cost) + sum(times[chunk] for chunk in task))
    return max(free)


def workers_fed(times: dict[Chunk, float], width: int, cost: float) -> float:
    """Return how many workers the client could keep busy with the tasks of an endless round of such chunks."""
    chunk, pace = next(iter(times)), sum(times.values()) / sum(chunk.seconds for chunk in times)
    task = batches.Batches(itertools.repeat(chunk)).take(width, math.inf)
    return len(task) * chunk.seconds * pace / cost


def job_row(name: str, cost: float, trip: float) -> list[str]:
    watch = Stopwatch()
    with patch("rareq.run.run.workers_for", return_value=watch):
        began = time.process_time()
        answer = JOBS[name](rng=1, progress=False)
        serial = time.process_time() - began - watch.spent
    whole = serial + sum(sum(times.values()) for times in watch.rounds)
    longest = max(watch.rounds, key=lambda times: sum(times.values()))
    spans = [serial + sum(trip + round_seconds(times, width, cost) for times in watch.rounds) for width in WIDTHS]
    return [
        name,
        f"{answer.value:.1e} ({answer.method})",
        f"{whole:.3g} s",
        f"{serial:.2g} s, {serial / whole:.1%}",
        f"{workers_fed(longest, WIDTHS[-1], cost):.0f}",
        *(f"{span:.2g} s" for span in spans),
    ]


def main() -> None:
    describe_machine()
    cycles = cycles_for(SECONDS)
    runs = {"1 thread": run(cycles, 1), "2 threads": run(cycles, 2)}
    with ProcessPoolExecutor(2) as pool:
        runs["2 processes"] = run(cycles, pool)
    with two_workers() as client:
        runs["2 Dask workers"] = run(cycles, client)
        cost, trip = task_costs(client)
    alone = runs["1 thread"]
    rows = [
        [name, f"{one.seconds:.1f} s", f"{alone.seconds / one.seconds:.2f}", one == alone] for name, one in runs.items()
    ]
    print_table(["workers", "time", "speed-up", "same bits"], rows)
    print(f"A task costs the client and scheduler {cost * 1e3:.1f} ms, and a round trip takes {trip * 1e3:.0f} ms.\n")
    print(f"Real jobs to 1%. Rounds of more than {SAMPLE_SECONDS} s are extrapolated from that much of them.")
    print("The last three columns are computed from the measured times of chunks and tasks, not run.\n")
    header = ["job", "answer", "one thread", "serial", "workers that a client feeds", *(f"on {n}" for n in WIDTHS)]
    print_table(header, [job_row(name, cost, trip) for name in JOBS])


if __name__ == "__main__":
    main()
