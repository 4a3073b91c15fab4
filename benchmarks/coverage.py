"""How often does a 95% interval hold the exact value, on seeded models that are small enough to solve?

Exact solves are switched off for the runs, so that every model is simulated, as one that is too large to solve would
be. Each run stops on its relative error, as a user's does.
"""

import argparse
import math
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import features
import numpy as np
import ordinary
import stiff
from common import describe_machine, distance, never_solve, print_table

import rareq
from rareq.methods.splitting.stiff import binning
from rareq.model.modulated import phases_of, with_capacities
from rareq.model.nodes import capacities_of

GENERATORS = {"stiff": stiff.expression, "ordinary": ordinary.expression, "features": features.expression}
QUESTIONS = {
    "probability": rareq.estimate,
    "tail": rareq.queue_tail,
    "mean-time": rareq.mean_time_to_overflow,
    "within": lambda overflow, **options: rareq.overflow_within(overflow, **horizon(overflow), **options),
    "loss": lambda overflow, **options: rareq.loss_probability(with_buffers(overflow), cause="full", **options),
    "waiting": lambda overflow, **options: rareq.waiting_tail(overflow.network, delay(overflow), node=0, **options),
    "response": lambda overflow, **options: rareq.response_tail(overflow.network, delay(overflow), **options),
}
SOLVE_SECONDS = 3


def with_buffers(overflow: rareq.Overflow) -> rareq.Network | rareq.Modulated:
    """Return the network with no more places at any node than the level."""
    network = overflow.network
    return with_capacities(
        network, tuple(np.minimum(capacities_of(network), np.max(overflow.level)).astype(int).tolist())
    )


def horizon(overflow: rareq.Overflow) -> dict[str, Any]:
    """Return a time of 1 to 1e6 mean gaps between arrivals, from the start or the long run, as the model's text
    decides."""
    rng = np.random.default_rng(list(repr(overflow).encode()))
    gap = 1 / max(network.arrival_rates.sum() for network in phases_of(overflow.network))
    return {"time": gap * 10 ** rng.uniform(0, 6), "stationary": bool(rng.random() < 0.5)}


def delay(overflow: rareq.Overflow) -> float:
    """Return the time in which half the level arrives."""
    return float(np.max(overflow.level)) / 2 / max(net.arrival_rates.sum() for net in phases_of(overflow.network))


def prepare(is_coarse: bool, lumps: bool) -> None:
    never_solve()
    if not lumps:
        binning.LADDER.clear()
    if is_coarse:
        binning.LADDER[:] = [(most, detail) for most, detail in binning.LADDER if detail > 1]


def run(kind: str, arguments: argparse.Namespace, seed: int) -> tuple[rareq.Estimate, float] | None:
    """Return a run and its distance from the truth; None if no solve is quick, or the event is not rare."""
    ask = partial(QUESTIONS[arguments.question], stiff.build(GENERATORS[kind](seed)), progress=False)
    try:
        truth = ask(method="exact", max_seconds=SOLVE_SECONDS)
    except (rareq.TooLargeError, rareq.ModelError):  # The latter if there is no long run.
        return None
    rarity = truth.log10 if arguments.question == "mean-time" else -truth.log10
    if not (truth.converged and 2 < rarity < math.inf):
        return None
    result = ask(method=arguments.method, relative_error=0.03, max_seconds=5, rng=seed)
    return result, distance(result, truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1_000, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=7_000_000)
    parser.add_argument("--question", choices=QUESTIONS, default="probability")
    parser.add_argument("--method", default="splitting", help="such as auto")
    parser.add_argument("--coarse", action="store_true", help="lump as for a large model, with no bins that are states")
    parser.add_argument("--trunk", action="store_true", help="lump nothing, as for a model that is too large for that")
    parser.add_argument("--kind", choices=GENERATORS, nargs="+", help="of model, in place of each in turn")
    parser.add_argument("--processes", type=int)
    arguments = parser.parse_args()
    describe_machine()
    rows = []
    how = (arguments.coarse, not arguments.trunk)
    with ProcessPoolExecutor(arguments.processes, initializer=prepare, initargs=how) as pool:
        for kind in arguments.kind or GENERATORS:
            runs, seed = {}, arguments.first_seed
            while missing := arguments.models - len(runs):
                seeds, seed = range(seed, seed + missing), seed + missing
                results = pool.map(partial(run, kind, arguments), seeds)
                runs |= {seed: result for seed, result in zip(seeds, results, strict=True) if result}
            unwarned = {seed: z for seed, (result, z) in runs.items() if not result.warnings}
            for seed, z in unwarned.items():
                if abs(z) > 4:
                    print(f"{z:+.1f} standard errors off, with no warning: {GENERATORS[kind](seed)}, seed {seed}\n")
            distances = list(unwarned.values())
            shares = [len(distances) / len(runs), statistics.fmean(abs(z) < 1.96 for z in distances)]
            off = [sum(abs(z) > bound for z in distances) for bound in (4, 6)]
            seconds = statistics.median(result.seconds for result, _ in runs.values())
            figures = [
                *(f"{share:.1%}" for share in shares),
                *off,
                f"{statistics.mean(distances):+.2f}",
                f"{seconds:.2f} s",
            ]
            rows.append([kind, f"{len(runs):,}", *figures])
    print_table(
        ["models", "runs", "unwarned", "covered", "4 errors off", "6 errors off", "mean z", "median time"], rows
    )


if __name__ == "__main__":
    main()
