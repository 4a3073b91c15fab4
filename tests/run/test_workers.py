"""One answer anywhere."""

import multiprocessing
import os
import threading
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest
from clusters import local_cluster
from distributed import Client, get_task_stream

import rareq
from rareq import Erlang, Overflow, estimate, parallel, tandem
from rareq.run import workers as workers_module
from rareq.run.progress import Progress

TIED = Overflow(parallel([0.15, 0.15], [0.35, 0.35]), 50)
QUESTIONS = [
    lambda **options: estimate(TIED, method="nicola-zaburnenko", relative_error=0.005, **options),
    lambda **options: estimate(TIED, relative_error=3e-4, **options),
    lambda **options: estimate(
        Overflow(rareq.shortest_queue(1, [1, 1]), 30), method="splitting", cycles=30_000, **options
    ),
    lambda **options: estimate(Overflow(tandem(1, [Erlang(2, 0.5)]), 20), method="splitting", cycles=30_000, **options),
    lambda **options: rareq.loss_probability(tandem(1, [2, 3], capacities=20), relative_error=0.003, **options),
]


@pytest.fixture(scope="module")
def answers():
    return [question(rng=1) for question in QUESTIONS]


@pytest.fixture
def client():
    with local_cluster(2) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("threads", [2, 7, -1])
def test_threads(threads, answers):
    before = threading.active_count()
    assert [question(rng=1, workers=threads) for question in QUESTIONS] == answers
    assert threading.active_count() <= before


def test_a_process_pool_even_when_chunks_outlast_their_lease(answers, monkeypatch):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert [question(rng=1, workers=pool) for question in QUESTIONS] == answers
        monkeypatch.setattr(workers_module, "LEASE_SECONDS", 1e-4)
        assert QUESTIONS[0](rng=1, workers=pool) == answers[0]


def test_calls_from_several_threads_at_once(answers):
    with ThreadPoolExecutor(5) as pool:
        assert list(pool.map(lambda question: question(rng=1), QUESTIONS * 2)) == answers * 2


def test_a_cluster_even_when_a_worker_is_killed(client, answers, monkeypatch):
    with get_task_stream(client) as stream:
        assert [question(rng=1, workers=client) for question in QUESTIONS] == answers
    tasks = Counter(task["worker"] for task in stream.data)
    assert len(tasks) == 2
    assert min(tasks.values()) > tasks.total() / 5

    options = {"method": "nicola-zaburnenko", "cycles": 3_000_000, "rng": 1}
    alone, victim, chunks = estimate(TIED, **options), psutil.Process(min(client.run(os.getpid).values())), []

    def kill_in_mid_run(self, fraction, note):
        chunks.append(fraction)
        if fraction > 0.3 and victim.is_running():
            victim.kill()

    monkeypatch.setattr(Progress, "show", kill_in_mid_run)
    assert estimate(TIED, workers=client, **options) == alone
    assert not victim.is_running()
    assert sum(fraction > 0.3 for fraction in chunks) > 10
