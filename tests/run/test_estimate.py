import json
import math
import pickle
import tracemalloc

import numpy as np
import pytest

import rareq
from rareq import Overflow, estimate, tandem

QUEUE = Overflow(tandem(1, [2]), 100)
LINE = Overflow(tandem(1, [2, 2]), [20, 25])


@pytest.mark.parametrize(("overflow", "method"), [(QUEUE, "parekh-walrand"), (LINE, "auto")])
def test_runs_that_stop_on_their_error_are_unbiased_and_their_error_bars_honest(overflow, method):
    truth = rareq.exact(overflow).value
    runs = [estimate(overflow, method=method, rng=seed) for seed in range(200)]
    z = np.array([(run.value - truth) / run.standard_error for run in runs])
    assert max(run.relative_error for run in runs) <= 0.01
    # Each bound is 4 sigma wide.
    assert abs(z.mean()) < 4 / math.sqrt(len(z))
    assert abs(z.std(ddof=1) - 1) < 4 / math.sqrt(2 * len(z))


def test_chunks_have_streams_of_their_own():
    runs = [estimate(QUEUE, method="parekh-walrand", cycles=30_000, rng=seed) for seed in range(60)]
    z = np.array([(run.value * (2**100 - 1) - 1) / run.relative_error for run in runs])
    assert abs(z.std(ddof=1) - 1) < 4 / math.sqrt(2 * len(z))


@pytest.mark.parametrize("rng", [None, 2**80, np.int64(3), np.random.SeedSequence(3), np.random.default_rng(3)])
def test_the_seed_repeats_the_run(rng):
    result = estimate(LINE, rng=rng)
    assert estimate(LINE, rng=result.seed) == result
    assert estimate(LINE, rng=result.seed + 1).value != result.value


def test_a_generator_advances_and_a_seed_sequence_does_not():
    generator, sequence = np.random.default_rng(1), np.random.SeedSequence(1)
    assert estimate(LINE, rng=generator) != estimate(LINE, rng=generator)
    assert estimate(LINE, rng=sequence) == estimate(LINE, rng=sequence)


def test_an_estimate_is_a_plain_value():
    result = estimate(LINE, cycles=5_000, rng=1)
    low, high = result.confidence_interval()
    assert (result.cycles, float(result), pickle.loads(pickle.dumps(result))) == (5_000, result.value, result)
    assert (high - low) / result.standard_error == pytest.approx(2 * 1.959964, abs=1e-5)
    assert result.confidence_interval(0.99).high > high
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["standard_error"] == result.standard_error
    assert "% per busy cycle (reversal, 5,000 cycles" in str(result)


@pytest.mark.parametrize(
    ("value", "log10", "error", "text"),
    [
        (0.25, math.log10(0.25), 0, "0.2500000 per busy cycle (exact"),
        (1.23456e-30, math.log10(1.23456e-30), 0.01, "1.235e-30 ± 1%"),
        (0.0, -400 - 1e-9, 0.002, "1.0000e-400 ± 0.2%"),
        (math.inf, 500.5, 0, "3.162278e+500 per busy cycle (exact"),
    ],
)
def test_the_printed_form(value, log10, error, text):
    assert str(rareq.Estimate(value, log10, error, "exact")).startswith(text)


@pytest.mark.parametrize(
    "options",
    [
        {"relative_error": 0},
        {"relative_error": 5},
        {"relative_error": math.nan},
        {"cycles": 0},
        {"cycles": 1.5},
        {"max_seconds": -1},
        {"rng": -1},
        {"rng": "seed"},
        {"workers": 0},
        {"workers": "all"},
        {"progress": "yes"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(rareq.ModelError, match=next(iter(options))):
        estimate(QUEUE, **options)


def test_a_misspelt_option_or_a_wrong_first_argument_is_named():
    with pytest.raises(TypeError, match="Did you mean 'relative_error'"):
        rareq.sweep(QUEUE, [5], relative_eror=0.1)
    with pytest.raises(rareq.ModelError, match="must be an Overflow"):
        estimate(QUEUE.network)


def test_memory_does_not_grow_with_the_cycles():
    def peak(cycles):
        tracemalloc.start()
        estimate(Overflow(tandem(1, [9]), 3), method="crude", cycles=cycles, rng=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(20_000_000) < 2 * peak(200_000)


def test_progress_goes_to_standard_error_and_only_when_wanted(capsys):
    estimate(QUEUE, progress=True)
    assert "%|" in capsys.readouterr().err
    estimate(QUEUE)
    assert tuple(capsys.readouterr()) == ("", "")
