"""Pilots in chunks, and chunks in tasks."""

import math
from operator import methodcaller

import pytest

from rareq import Overflow, tandem
from rareq.clock import OutOfTime
from rareq.methods.splitting.plain import plain_job
from rareq.model.overflow import cycle_of
from rareq.run import batches
from rareq.run.chunks import Chunk
from rareq.run.measurement import Measurement
from rareq.run.options import Options
from rareq.run.run import Run

QUEUE = Overflow(tandem(1, [2]), 3)
JOB = plain_job(QUEUE.network, cycle_of(QUEUE))
CYCLES = 400_000


def run_of(**options):
    return Run(Options.of(rng=1, **options))


def test_a_long_pilot_is_right_and_the_same_on_any_workers():
    with run_of() as alone, run_of(workers=3) as shared:
        tally = alone.pilot(JOB, CYCLES, math.inf, 10)
        assert shared.pilot(JOB, CYCLES, math.inf, 10) == tally
        assert alone.events == shared.events == tally.moves
        assert alone.pilot(JOB, CYCLES, math.inf, 10) != shared.pilot(JOB, CYCLES, math.inf)  # That has one stream.
    measured = Measurement.of(tally, JOB)
    assert tally.cycles == CYCLES
    assert abs(measured.log_value + math.log(7)) < 4 * measured.relative_error < 0.02


@pytest.mark.parametrize("cycle_moves", [0, 100])
def test_the_moves_of_a_pilot_are_limited_in_all(cycle_moves, monkeypatch):
    monkeypatch.setattr("rareq.run.chunks.PILOT_CHUNK", 1e-3)
    moves = run_of().pilot(JOB, CYCLES, math.inf).moves
    with run_of() as alone, run_of(workers=3) as shared:
        assert alone.pilot(JOB, CYCLES, moves / 2, cycle_moves) is None
        assert shared.pilot(JOB, CYCLES, moves / 2, cycle_moves) is None
        assert alone.events == shared.events < 0.6 * moves


def test_each_chunk_of_a_pilot_has_its_own_stream_and_hands_back_what_is_collected():
    outcomes = list(run_of().rehearse(JOB, [(1_000, 0, math.inf)] * 2, methodcaller("tally")))
    assert [outcome.collected for outcome in outcomes] == [outcome.tally for outcome in outcomes]
    assert len({outcome.tally for outcome in outcomes}) == 2


@pytest.mark.parametrize("workers", [1, 2])
def test_the_clock_stops_a_pilot(workers):
    with run_of(workers=workers, max_seconds=0.05) as run, pytest.raises(OutOfTime):
        run.pilot(JOB, 10**12, math.inf, 3)


def tasks(count, seconds, width, most_seconds=math.inf):
    chunks = [Chunk(0, (0, k), 1, seconds) for k in range(count)]
    source = batches.Batches(chunks)
    found = list(iter(lambda: source.take(width, most_seconds), []))
    assert [chunk for task in found for chunk in task] == chunks
    return [len(task) * seconds for task in found]


def test_tasks_grow_with_the_workers_and_shrink_toward_the_end():
    assert min(tasks(20_000, 0.5, 200)[:-1]) >= 200 * batches.TASK_SECONDS
    assert len(tasks(400, 0.5, 200)) == 200
    few = tasks(200, 0.1, 2)
    assert few == sorted(few, reverse=True)
    assert (few[0], few[-1]) == (batches.LONG_TASK, 0.1)
    assert max(tasks(2_000, 0.5, 200, 1.0)) == 1.0
