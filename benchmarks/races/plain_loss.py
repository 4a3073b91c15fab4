"""How long `events.c`, a plain event simulation, takes to find a loss to a given error."""

import statistics
from functools import cache

from common import Events

from rareq import Network

RUNS = 5
TRIAL_EVENTS = 1e6

events = cache(Events)


def arrivals_for(network: Network, moves: float) -> float:
    return moves / (1 + network.throughputs.sum() / network.arrival_rates.sum())


def seconds_to_error(network: Network, error: float, seconds: float = 3.0) -> tuple[float, float]:
    """Return the loss, and the seconds that the relative error takes, from runs that last about `seconds` in all.

    The error falls with the root of the time, so the runs' variance gives the time to any other error.
    """
    arrivals = arrivals_for(network, TRIAL_EVENTS)
    arrivals *= seconds / RUNS / events().run(network, arrivals).seconds
    runs = [events().run(network, round(arrivals), seed + 1) for seed in range(RUNS)]
    loss = statistics.fmean(run.value for run in runs)
    if not all(run.value for run in runs):
        raise ValueError(f"a run of events.c saw no loss: give it more than {seconds} seconds, or a larger loss")
    return loss, statistics.fmean(run.seconds * (run.relative_error * run.value / (error * loss)) ** 2 for run in runs)
