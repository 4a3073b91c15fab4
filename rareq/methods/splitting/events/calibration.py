"""Calibrate an importance function by pilot runs, so that about as many paths pass each threshold as were started.

At a threshold, log g is then minus the log probability of getting there. That mends whatever the theory behind the
terms left out, so copies neither multiply nor die out. Each round fits a few more thresholds from the bottom.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats, Seed
from rareq.engine.events._loop import EventLoop
from rareq.engine.events.tables import EventImportance, EventJobTables, EventTables
from rareq.engine.tally import Tally
from rareq.methods.splitting.events.jobs import event_job
from rareq.run.run import Run

MOST_THRESHOLDS = 1_024
"""One for each customer up to a level of about 1,000. Beyond that log g is smooth enough to interpolate."""
FEWEST_CYCLES = 300
"""With fewer, the first round would seldom get `FEWEST_PASSES` paths over its thresholds."""
FEWEST_PASSES = 20
"""A threshold that fewer paths passed is left to the next round. So many give its probability to about 25%."""
EFFECTIVE_CYCLES = 40
"""A round has this many times the relative variance in cycles, for an error of 16%. The last has thrice that."""
ROUND_MOVES = 1e6
"""But no round takes more moves than this, a few tenths of a second."""
MOST_SETBACKS = 4
"""After this many full rounds that gain no threshold, the function is used as it is. A rule of thumb."""


class Calibrated(NamedTuple):
    """An importance function, with one cycle's relative variance (inf if no pilot got through) and its moves."""

    importance: EventImportance
    variance: float
    moves: float

    @property
    def cost(self) -> float:
        return self.variance * self.moves


def with_thresholds(importance: EventImportance, origin: float, step: float) -> EventImportance:
    """Lay thresholds from the raw log g of the start to past that of an overflow, with no correction yet."""
    span = max(math.log(len(importance.offsets)) - origin, 0) + step
    spacing = max(step, span / MOST_THRESHOLDS)
    threshold_log_g = spacing * np.arange(math.ceil(span / spacing) + 1, dtype=np.float64)
    return importance._replace(threshold_log_g=threshold_log_g, origin=origin, spacing=spacing)


def calibrated(tables: EventTables, importance: EventImportance, run: Run, to_beat: float = math.inf) -> Calibrated:
    """Fit log g at the thresholds. The last round goes all the way, and measures the cost.

    It gives up on a function that already costs more than `to_beat` part of the way.
    """
    known, stride, cycles, moves, setbacks = 0, 2, FEWEST_CYCLES, 1.0, 0
    while setbacks < MOST_SETBACKS:
        last = min(known + stride, len(importance.threshold_log_g))
        allowed = 4 * max(ROUND_MOVES, FEWEST_CYCLES * moves)
        tally, passages = _pilot(tables, importance._replace(last_threshold=last), run, cycles, allowed)
        if tally is None or tally.truncated_cycles:  # Too many copies, or cycles that do not end.
            importance, stride, cycles = (
                _flattened(importance, known),
                max(stride // 2, 1),
                max(cycles // 4, FEWEST_CYCLES),
            )
            setbacks += 1
            continue
        variance, moves = _relative_variance(tally), tally.moves / cycles + 1
        importance, reached = _refitted(importance, passages, cycles, last)
        through, ample = tally.hits >= FEWEST_PASSES, cycles >= FEWEST_PASSES * variance
        affordable = max(int(ROUND_MOVES / moves), FEWEST_CYCLES)
        if through and last == len(importance.threshold_log_g) and (ample or cycles >= affordable / 2):
            return Calibrated(importance, variance, moves)
        if tally.moves / (tally.hits + 3) > to_beat or (through and variance * moves > to_beat):
            break
        setbacks += not through and reached <= known and cycles >= affordable / 2
        known = last if through else max(reached, known)
        stride = 2 + known // 2
        effective = EFFECTIVE_CYCLES * (3 if known + stride >= len(importance.threshold_log_g) else 1)
        cycles = int(min(max(effective * variance, FEWEST_CYCLES), 8 * cycles, affordable))
        cycles = cycles if through else min(max(cycles, 2 * tally.cycles), affordable)
    return Calibrated(importance, math.inf, moves)


def _pilot(
    tables: EventTables, importance: EventImportance, run: Run, cycles: int, moves: float
) -> tuple[Tally | None, Floats]:
    loops = []

    def start(tables: EventJobTables, seed: Seed, count: int) -> EventLoop:
        loops.append(EventLoop(tables, seed, count))
        return loops[0]

    tally = run.pilot(replace(event_job(tables, importance), start=start), cycles, moves + 2 * cycles)
    return tally, loops[0].first_passages()


def _relative_variance(tally: Tally) -> float:
    return tally.cycles * tally.powers[1] / tally.powers[0] ** 2 - 1 if tally.hits else math.inf


def _flattened(importance: EventImportance, threshold: int) -> EventImportance:
    """Take most of the rise out of log g above a threshold."""
    base = importance.threshold_log_g[min(threshold, len(importance.threshold_log_g) - 1)]
    return importance._replace(
        threshold_log_g=np.minimum(importance.threshold_log_g, base + (importance.threshold_log_g - base) / 4)
    )


def _refitted(importance: EventImportance, passages: Floats, cycles: int, last: int) -> tuple[EventImportance, int]:
    """Return the function that a pilot's first passages call for, and the highest threshold that they vouch for."""
    thresholds = importance.origin + importance.spacing * np.arange(len(importance.threshold_log_g))
    flux, moments, log_overflowed = passages[:, : last + 1]
    passed = flux > 0
    # Paths land beside a threshold rather than on it, and it is g where they land that their weights carry.
    raw_logs = np.where(passed, moments / np.where(passed, flux, 1), thresholds[: len(flux)])
    first_slope = (importance.threshold_log_g[1] - importance.threshold_log_g[0]) / importance.spacing
    threshold_log_g = np.interp(raw_logs, thresholds, importance.threshold_log_g) + first_slope * np.minimum(
        raw_logs - thresholds[0], 0
    )
    log_passed = np.where(passed, np.log(np.where(passed, flux, 1)) - threshold_log_g, -math.inf)
    log_overflowed = np.logaddexp.accumulate(log_overflowed)
    log_chances = np.logaddexp(log_passed, log_overflowed) - math.log(cycles)
    sure = np.logaddexp(log_passed, log_overflowed) + np.maximum.accumulate(threshold_log_g) > math.log(FEWEST_PASSES)
    count = int(np.flatnonzero(sure).max(initial=0)) + 1
    if count == 1:
        return importance, 0
    raw_logs, fitted = np.maximum.accumulate(raw_logs[:count]), np.maximum.accumulate(-log_chances[:count])
    back = count - 1 - max(count // 4, 1)
    slope = (fitted[-1] - fitted[back]) / max(raw_logs[-1] - raw_logs[back], importance.spacing / 2)
    threshold_log_g = np.interp(thresholds, raw_logs, fitted) + slope * np.maximum(thresholds - raw_logs[-1], 0)
    return importance._replace(threshold_log_g=threshold_log_g), count - 1
