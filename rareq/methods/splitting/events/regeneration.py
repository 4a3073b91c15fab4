"""Times and losses as ratios over cycles, where an arrival to the empty network starts everything afresh."""

import math
from dataclasses import replace

import numpy as np

from rareq.engine.events.tables import EventTables, Result
from rareq.errors import UnsupportedError
from rareq.methods.splitting.events.jobs import crude_job, event_job, network_of
from rareq.methods.splitting.events.splitting import calibrated_job, splitting_job
from rareq.model.cycle import Cycle
from rareq.model.graph import reachable
from rareq.model.modulated import joins_shortest
from rareq.model.network import Network
from rareq.model.nodes import capacities_of, label
from rareq.model.overflow import Overflow, cycle_of, trivial_probability
from rareq.model.structure import links
from rareq.run.measurement import Measurement
from rareq.run.run import Run

RARE_SHARE, PLAIN_SHARE = 0.8, 0.4
"""The parts of the relative error left to the rare term and to each of up to two others. Their squares sum below 1."""


def mean_time(overflow: Overflow, run: Run, *, tilt: bool | None = None, crude: bool = False) -> Measurement:
    """Return the mean time from the start to the first overflow, however often the network empties on the way."""
    network = network_of(overflow)
    _require_regeneration(network, "The mean time to overflow")
    cycle = replace(cycle_of(overflow), until_empty=np.ones(network.size, dtype=bool))
    if cycle.starts_in_target:
        return Measurement.exact(-math.inf)
    busy_cycle = Overflow(network, overflow.level, nodes=overflow.nodes)
    settled = trivial_probability(busy_cycle)
    if settled == 0:  # With some probability the network empties first, and then it never overflows.
        return Measurement.exact(math.inf)
    error = run.options.relative_error

    def plain(start: Cycle, result: Result) -> Measurement:
        return run.measure(event_job(EventTables.of(network, start, result)), relative_error=PLAIN_SHARE * error)

    # From one opening arrival to the overflow there are, on average, one over its probability of cycles.
    cycles = Measurement.exact(-math.inf)
    if settled is None:
        length = plain(cycle_of(busy_cycle), Result.TIME)
        job = crude_job(busy_cycle) if crude else splitting_job(busy_cycle, run, tilt)
        cycles = length.over(run.measure(job, relative_error=RARE_SHARE * error))
    if not cycle.start.any():
        return cycles.plus(Measurement.exact(-math.log(network.arrival_rates.sum())))
    survives = plain(cycle, Result.EMPTYING)
    return plain(cycle, Result.TIME).plus(cycles.times(survives))


def loss(
    network: Network, nodes: tuple[int, ...], run: Run, *, tilt: bool | None = None, crude: bool = False
) -> Measurement:
    """Return the customers lost at `nodes` for each outside arrival, in the long run."""
    _require_regeneration(network, "The loss probability")
    capacities = capacities_of(network)
    entries, edges = links(network, 0)
    in_level = np.isin(np.arange(network.size), nodes) & np.isfinite(capacities) & reachable(edges, entries)
    if not in_level.any():
        return Measurement.exact(-math.inf)
    unthrottled = ~reachable(edges, np.isfinite(capacities)) & (network.loads >= 1)
    for node in np.flatnonzero(unthrottled & (not joins_shortest(network)))[:1]:
        raise UnsupportedError(
            f"The loss probability is simulated over busy cycles, and those need not end: {label(network.names, node)} "
            f"has no capacity and is overloaded, with a load of {network.loads[node]:.4g}. Give it a capacity."
        )
    # The guide leads to the first loss, which is where a node with one place more would fill.
    cycle = replace(Cycle.of_losses(capacities, in_level, 0), until_empty=np.ones(network.size, dtype=bool))
    layout, error = EventTables.of(network, cycle, Result.LOSSES), run.options.relative_error
    arrivals = run.measure(event_job(layout._replace(result=Result.ARRIVALS)), relative_error=PLAIN_SHARE * error)
    roomy = cycle.busy_cycle(cycle.until_empty)
    job = event_job(layout) if crude else calibrated_job(network, roomy, layout, run, tilt is not False)
    return run.measure(job, relative_error=RARE_SHARE * error).over(arrivals)


def _require_regeneration(network: Network, what: str) -> None:
    streams = [timing for timing in network.arrivals if timing]
    if not streams:
        raise UnsupportedError(f"{what} needs arrivals from outside, and this network has none.")
    if len(streams) > 1 and not all(isinstance(timing, float) for timing in streams):
        raise UnsupportedError(
            f"{what} is simulated over cycles that start afresh when a customer finds the network empty. That needs "
            "Poisson arrivals or a single stream, and this network has several streams that are not all Poisson."
        )
