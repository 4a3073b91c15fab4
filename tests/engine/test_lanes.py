import os
import subprocess
import sys

import pytest

import rareq
from rareq import Overflow, parallel, tandem
from rareq.engine.lanes import builds
from rareq.methods.registry import resolve
from rareq.run.options import Options
from rareq.run.run import Run

LAST_BUFFER = Overflow(tandem(1, [3, 2], capacities=[9, None]), 30, nodes=[1], until_empty=[1])
BURSTY = rareq.Modulated([rareq.shortest_queue(rate, [1, 2]) for rate in (1, 3)], [[0, 1], [2, 0]])
CASES = [
    ("crude", Overflow(tandem(1, [2, 2, 2]), 6)),
    ("crude", Overflow(BURSTY, [4, 5])),
    ("parekh-walrand", Overflow(tandem(1, [9, 2]), 1_500)),
    *(("nicola-zaburnenko", Overflow(parallel([1] * size, [3] * size), 20)) for size in (1, 2, 3, 4, 5)),
    ("balanced", LAST_BUFFER),
    ("balanced", Overflow(tandem(1, [3, 4, 2]), 15, nodes=[2], until_empty=[2])),
    ("kroese-nicola", LAST_BUFFER),
    ("cross-entropy", Overflow(tandem(1, [2, 2]), 5)),
    ("reversal", Overflow(tandem(1, [2, 2]), 50)),
    ("reversal", Overflow(tandem(1, [2, 2, 1], servers=[1, 1, 3]), 50, nodes=[0, 2])),
]


@pytest.mark.filterwarnings("ignore::rareq.RareqWarning")
@pytest.mark.parametrize(("method", "overflow"), CASES)
def test_every_instruction_set_gives_the_same_bits(method, overflow, monkeypatch):
    results = []
    for name in builds.available():
        monkeypatch.setattr(builds, "BUILD", builds.build(name))
        results.append(rareq.estimate(overflow, method=method, cycles=3_001, rng=1))
    assert results[0].log10 < 0
    assert set(results) == {results[0]}


@pytest.mark.parametrize(("method", "overflow"), [*CASES, ("reversal", Overflow(tandem(1, [2, 2]), [20, 30]))])
@pytest.mark.parametrize("cycles", [1, 33, 500])
def test_pauses_change_nothing(method, overflow, cycles):
    with Run(Options.of(rng=1)) as run:
        job, seed = resolve(method).prepare(overflow, run), run.next_seed()
    tallies = set()
    for moves in (1, 10**9):
        loop = job.start(job.tables, seed, cycles)
        while not loop.advance(moves):
            pass
        tallies.add(loop.tally())
    assert len(tallies) == 1


def test_every_cycle_that_starts_is_finished_and_counted_once():
    certain = Overflow(tandem(1, [1e-12]), 100)
    result = rareq.estimate(certain, method="crude", cycles=12_345, rng=1)
    assert (result.value, result.events) == (pytest.approx(1, abs=1e-12), 99 * 12_345)


def test_stacks_that_may_not_grow_refuse(monkeypatch):
    monkeypatch.setattr("rareq.engine.lanes.tables.MAX_STACK_ENTRIES", 100)
    with pytest.warns(rareq.RareqWarning, match="bound on their memory"):
        assert not rareq.estimate(LAST_BUFFER, method="balanced", cycles=1_000, rng=1).converged


def test_the_environment_can_force_the_portable_build(tmp_path):
    script = "from rareq.engine.lanes import builds; print(builds.BUILD.__name__)"
    environment = {**os.environ, "RAREQ_ISA": "baseline"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=tmp_path, text=True)
    assert printed == "rareq._core\n"


def test_an_instruction_set_that_was_not_built_is_not_chosen(monkeypatch):
    """A universal2 build has no wide modules, and may run on a processor that could use them."""
    monkeypatch.setattr(builds._core, "instruction_sets", lambda: ["baseline", "avx2", "avx512"])
    monkeypatch.setattr(rareq.engine.lanes, "__path__", [])
    for name in ("avx2", "avx512"):
        monkeypatch.delitem(sys.modules, f"rareq.engine.lanes._{name}", raising=False)
    monkeypatch.delenv("RAREQ_ISA", raising=False)
    assert builds._chosen_build() == "baseline"
    monkeypatch.setenv("RAREQ_ISA", "avx2")
    with pytest.raises(rareq.UnsupportedError, match="can run only baseline"):
        builds._chosen_build()
