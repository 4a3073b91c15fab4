"""It stops when told. Every job here would run for several seconds at least, and most for ever."""

import _thread
import signal
import threading
import time

import pytest

import rareq
from rareq import Erlang, Overflow, RareqWarning, estimate, tandem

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
    lambda **options: rareq.size_buffers(tandem(1, [1.1] * 8), 1e-9, relative_error=1e-4, **options).estimate,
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
