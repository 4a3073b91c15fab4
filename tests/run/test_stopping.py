"""It stops when told. Every job here would run for several seconds at least, and most for ever."""

import _thread
import itertools
import signal
import threading
import time

import numpy as np
import pytest

import rareq
from rareq import Erlang, Overflow, RareqWarning, estimate, tandem
from rareq.clock import Clock
from rareq.engine.job import Job
from rareq.engine.tally import Tally
from rareq.run.options import Options
from rareq.run.run import Run

PATIENCE = 1.5
# The first queue grows for ever, and the last never gets near its level.
ENDLESS = Overflow(tandem(1, [0.01, 9, 9, 9, 9]), 200, nodes=[4])
LONG = [
    lambda **options: estimate(ENDLESS, method="crude", **options),
    lambda **options: estimate(Overflow(tandem(1, [Erlang(2, 100), 9]), 200, nodes=[1]), method="crude", **options),
    lambda **options: estimate(Overflow(tandem(1, [2, 2]), 50), relative_error=1e-8, method="reversal", **options),
    lambda **options: estimate(Overflow(tandem(1, [2, 3]), 1_700, nodes=[1]), method="miretskiy", **options),
    lambda **options: estimate(Overflow(tandem(1, [2, 2, 2]), 5_000), method="cross-entropy", **options),
    lambda **options: estimate(
        Overflow(tandem(1, [1.1] * 8), 3_000), method="splitting", relative_error=1e-4, **options
    ),
    lambda **options: estimate(Overflow(tandem(1, [2, 2]), 900), method=rareq.methods.Custom(swapped), **options),
    lambda **options: estimate(Overflow(tandem(1, [2] * 4), 90), method="exact", **options),
    lambda **options: rareq.mean_time_to_overflow(Overflow(tandem(1, [2, 2]), 90), method="crude", **options),
    lambda **options: rareq.loss_probability(
        tandem(1, [2, 2], capacities=20), method="reversal", relative_error=1e-7, **options
    ),
    lambda **options: rareq.size_buffers(tandem(1, [2] * 8), 1e-9, relative_error=1e-6, **options).estimate,
    lambda **options: rareq.sweep(ENDLESS, [100, 200, 300], method="crude", **options)[0],
]


def swapped(state):
    return [2, 0], [2, 1]


@pytest.mark.parametrize("question", LONG)
def test_max_seconds(question):
    started = time.perf_counter()
    with pytest.warns(RareqWarning, match="max_seconds=0.3"):
        assert not question(max_seconds=0.3, workers=2, rng=1).converged
    assert time.perf_counter() - started < 0.3 + PATIENCE


@pytest.mark.parametrize("question", LONG)
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c(question, workers):
    pressed, before = [], threading.active_count()
    timer = threading.Timer(0.25, lambda: (pressed.append(time.perf_counter()), _thread.interrupt_main()))
    # A process started in the background ignores Ctrl-C unless it is told not to.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            question(max_seconds=60, workers=workers, rng=1)
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, handler)
    assert time.perf_counter() - pressed[0] < PATIENCE
    assert threading.active_count() <= before


def test_what_was_done_by_then_is_returned():
    overflow = Overflow(tandem(1, [2, 2]), 50)
    with pytest.warns(RareqWarning, match="max_seconds"):
        result = estimate(overflow, method="reversal", relative_error=1e-8, max_seconds=0.3, rng=1)
    assert result.value == pytest.approx(rareq.exact(overflow).value, rel=0.02, abs=0)


def test_an_attempt_that_never_ends_names_the_overloaded_node():
    with pytest.warns(RareqWarning, match="node 0 is overloaded, with a load of 100"):
        estimate(ENDLESS, method="crude", max_seconds=0.1, rng=1)


class Countdown(Clock):
    """A clock that runs out after so many looks, so that a test need not depend on the machine's speed."""

    def __init__(self, looks):
        super().__init__(60)
        self.looks = looks

    @property
    def remaining(self):
        self.looks -= 1
        return 60 if self.looks > 0 else 0


def test_a_round_that_the_clock_ends_is_judged_by_what_it_saw():
    # The results have a heavy tail, so the error can grow in the round that was planned to be the last.
    class Skewed:
        def __init__(self, tables, seed, cycles):
            self.results = np.random.default_rng(seed).pareto(1.7, cycles)

        def advance(self, moves):
            return True

        def tally(self):
            count = len(self.results)
            return Tally(count, count, count, 0, tuple(float((self.results**k).sum()) for k in range(1, 5)))

    stopped = 0
    for seed, looks in itertools.product(range(60), range(3, 40, 2)):
        run = Run(Options.of(rng=seed, relative_error=0.03))
        run.clock = Countdown(looks)
        result = run.measure(Job(Skewed, None, move_seconds=1e-3))
        stopped += not result.converged
        assert not result.converged or result.relative_error <= 0.03
    assert stopped > 100


def test_a_row_that_ran_out_of_time_leaves_the_threads_to_the_next():
    class Endless:
        running = 0

        def __init__(self, tables, seed, cycles):
            pass

        def advance(self, moves):
            Endless.running = time.perf_counter()
            time.sleep(0.002)
            return False

        def tally(self):
            return Tally()

    with Run(Options.of(workers=2, rng=1)) as whole:
        whole.part(0.1).measure(Job(Endless, None, move_seconds=1e-3, replication_moves=1e6))
        assert Endless.running
        later = whole.part(30, relative_error=0.001)
        assert later.measure(rareq.methods.Crude().prepare(Overflow(tandem(1, [2]), 3), later)).converged


@pytest.mark.parametrize("service", [1, Erlang(2, 1)])
@pytest.mark.parametrize("workers", [1, 2])
def test_a_long_run_that_is_cut_short_returns_what_it_saw(service, workers):
    # The second node takes days to settle, but the first loses a customer in every few.
    network = rareq.parallel([1, 1], [service, 1], capacities=[2, 10**6])
    with pytest.warns(RareqWarning, match="max_seconds") as caught:
        result = rareq.loss_probability(network, method="crude", max_seconds=0.5, workers=workers, rng=1)
    assert 0.125 < result.value < 0.2
    assert not any(words in f"{caught[0].message} {result}".lower() for words in ("no overflow", "allow more time"))


def test_more_time_is_advised_only_where_it_would_do():
    def warning(**options):
        with pytest.warns(RareqWarning) as caught:
            estimate(max_seconds=0.2, method="crude", rng=1, **options)
        return str(caught[0].message)

    queue = tandem(1, [2])
    assert "Allow more time" in warning(overflow=Overflow(queue, 5), relative_error=1e-4)
    assert "a larger relative_error" in warning(overflow=Overflow(queue, 5), relative_error=1e-9)
    assert "more time" not in warning(overflow=Overflow(queue, 500))
