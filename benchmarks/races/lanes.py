"""The papers' methods on their own cases, beside `baseline.c`."""

import statistics
from collections.abc import Iterator
from functools import partial

import rareq
from races.timing import TIED, Row, baseline, baseline_rate, moves_per_second, race, rate_row, tied, time_row
from rareq import Overflow, estimate, tandem
from rareq.engine.lanes import builds


def rows() -> Iterator[Row]:
    for queues, (arrival, service, layers) in TIED.items():
        # The error of a plain mean falls with the root of the time, so ten seconds of it give its time to 0.1%.
        run = baseline().run(queues, arrival, service, 100, layers, 5_000_000)
        theirs = run.seconds * (run.relative_error / 0.001) ** 2
        ours = statistics.median(estimate(tied(queues), relative_error=0.001, rng=seed).seconds for seed in range(9))
        yield time_row(f"0.1% by default, {queues} queues / baseline.c, extrapolated", ours, theirs)

    chosen = builds.BUILD
    for name in reversed(builds.available()):
        builds.BUILD = builds.build(name)
        for queues in (2, 4):
            method = rareq.methods.NicolaZaburnenko(TIED[queues][2])
            rates = race(partial(moves_per_second, tied(queues), method), partial(baseline_rate, queues))
            yield rate_row(f"nicola-zaburnenko, {queues} queues, {name} build / baseline.c", *rates)
    builds.BUILD = chosen

    line = tandem(1, [4, 2])
    last = Overflow(line, 100, nodes=[1], start=[1, 1], until_empty=[1])
    cases = {"balanced": last, "kroese-nicola": last, "miretskiy": Overflow(line, 100, nodes=[1])}
    for name, overflow in {**cases, "subsolution": tied(2), "reversal": tied(2)}.items():
        rates = race(partial(moves_per_second, overflow, name, 0.6), baseline_rate)
        yield rate_row(f"{name}, 2 nodes / baseline.c", *rates)
