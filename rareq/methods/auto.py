"""Choose the method: by the model's structure where theory decides, and otherwise by short pilot runs.

Costs are nominal, never measured, so that the same seed makes the same choice on a busy machine.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from rareq import reference
from rareq.engine.job import Job
from rareq.errors import TooLargeError, UnsupportedError
from rareq.methods.balanced import Balanced
from rareq.methods.base import Method
from rareq.methods.crude import Crude
from rareq.methods.kroese_nicola import KroeseNicola
from rareq.methods.miretskiy import Miretskiy
from rareq.methods.parekh_walrand import ParekhWalrand
from rareq.methods.reversal import Reversal, first_entry_guess
from rareq.methods.splitting import Splitting
from rareq.model.overflow import Overflow, cycle_of
from rareq.run.measurement import MIN_CYCLES, Measurement, cycles_wanted
from rareq.run.run import Run

QUICK_SOLVE = 2.0
"""Nominal seconds, which overstate real ones. An exact solve this quick is not worth a round of pilot runs."""
QUICK_RUN = 0.2
"""Nor is a better method worth looking for, once one is expected to be this quick."""
FAIR_SHARE = 0.005
"""Reversal needs no pilot where this share of entries seem to be the first of their cycle."""
LIGHT_WALK = 8
"""Nor need its late returns be rare, if the roulette makes no walk heavier than this."""
MANY_NODES = 16
"""Beyond this, no method that walks forward is worth trying against reversal on a rare event."""
PILOT_SECONDS = 0.15
PILOT_HITS = 50
RIVALS: tuple[Method, ...] = (Crude(), Balanced(), ParekhWalrand(), KroeseNicola(), Miretskiy(), Splitting())
"""In order of what it costs to try them. Each is left out wherever it comes with a doubt from theory."""


class Choice(NamedTuple):
    """A prepared simulation, and the nominal seconds that it is expected to take."""

    method: Method
    job: Job
    seconds: float


def choose(overflow: Overflow, run: Run) -> Choice | float:
    """Return the simulation to run, or the logarithm of the exact value if solving for it is the better way."""
    choices, rare = [], False
    if Reversal().misfit(overflow) is None:
        job = Reversal().prepare(overflow, run)  # What is too large for it is so for every method.
        rare = job.log_scale < 0  # There is less than one entry to the overflow set in a cycle.
        heaviest, late_share = job.unobserved_tail
        is_settled = heaviest <= LIGHT_WALK or late_share < run.options.relative_error / 2
        if rare and is_settled and first_entry_guess(overflow, job) > FAIR_SHARE:
            return Choice(Reversal(), job, 0.0)
        choices.append(_timed(Reversal(), job, run) if rare else Choice(Reversal(), job, math.inf))
        if choices[0].seconds < QUICK_RUN:
            return choices[0]

    if (solved := _solved(overflow, run, QUICK_SOLVE)) is not None:
        return solved
    if choices and not rare:
        choices = [_timed(Reversal(), choices[0].job, run)]
    if not (rare and overflow.network.size > MANY_NODES):
        for method, job in _rivals(overflow, run):
            choices.append(_timed(method, job, run))
            if min(choice.seconds for choice in choices) < QUICK_RUN:
                break
    # If no pilot got far enough to tell, take the one that works at any rarity.
    fallback = Reversal if rare else Splitting
    best = min(choices, key=lambda choice: (choice.seconds, not isinstance(choice.method, fallback)))
    solved = _solved(overflow, run, best.seconds) if best.seconds > QUICK_SOLVE else None
    return best if solved is None else solved


def solve_budget(run: Run, seconds: float) -> float:
    """Return the nominal time that an exact solve may take: none if cycles were asked for, never the whole clock."""
    return 0.0 if run.options.cycles else min(seconds, run.clock.max_seconds / 2, 600)


def _solved(overflow: Overflow, run: Run, seconds: float) -> float | None:
    if reference.planned_seconds(overflow.network, cycle_of(overflow)) < solve_budget(run, seconds):
        with suppress(TooLargeError, UnsupportedError):
            return reference.log_probability(overflow, run.clock, solve_budget(run, 3 * seconds))
    return None


def _rivals(overflow: Overflow, run: Run) -> Iterator[tuple[Method, Job]]:
    for method in RIVALS:
        if method is RIVALS[-1]:
            yield method, method.prepare(overflow, run)
        elif method.misfit(overflow) is None:
            try:
                job = method.prepare(overflow, run)
            except (TooLargeError, UnsupportedError):
                continue
            if not job.warnings:
                yield method, job


def _timed(method: Method, job: Job, run: Run) -> Choice:
    """Run ever longer pilots, until one tells how long the real run would take or they have cost too much."""
    allowance, cycles, seconds = PILOT_SECONDS / job.move_seconds, MIN_CYCLES // 8, math.inf
    while tally := run.pilot(job, cycles, allowance):
        measurement, moves = Measurement.of(tally, job), tally.moves + cycles
        if tally.hits >= PILOT_HITS and not tally.truncated_cycles:
            wanted = cycles_wanted(measurement, measurement.relative_error, run.options.relative_error)
            if (
                job.unobserved_tail[1] > run.options.relative_error
            ):  # That allowance shrinks only once such cycles are due.
                wanted = max(
                    wanted, job.unobserved_tail[0] / (run.options.relative_error * abs(measurement.mean) + 1e-300)
                )
            seconds = wanted * moves / cycles * job.move_seconds
            if cycles >= MIN_CYCLES:
                break
        allowance -= moves
        # Plain simulation that has seen nothing by now will not be the best.
        if 8 * moves > allowance or (isinstance(method, Crude) and not tally.hits and cycles >= 8 * MIN_CYCLES):
            break
        cycles *= 8
    return Choice(method, job, seconds)
