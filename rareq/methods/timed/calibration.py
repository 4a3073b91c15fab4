"""Fit a guide's heights by pilot runs, so that about as many paths pass each rung as were started.

The height of a rung is then minus the logarithm of the chance to get there. That mends whatever the theory behind
the pieces left out, so copies neither multiply nor die out. Each round fits a few more rungs from the bottom.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareq.arrays import Floats, Seed
from rareq.engine.tally import Tally
from rareq.engine.timed.loop import TimedLoop
from rareq.engine.timed.tables import Guide, Layout, Tables
from rareq.methods.timed.jobs import timed_job
from rareq.run.run import Run

MOST_RUNGS = 1_024
FEWEST_CYCLES = 300
FEWEST_PASSES = 20
"""A rung that fewer paths passed is left to the next round."""
EFFECTIVE_CYCLES = 40
"""A round has this many times the relative variance in cycles, the last thrice that, if `ROUND_MOVES` allows."""
ROUND_MOVES = 1e6
MOST_SETBACKS = 4
"""After this many full rounds that gain no rung, the guide is used as it is."""


class Calibrated(NamedTuple):
    """A guide, with one cycle's relative variance (inf if no pilot got through) and its moves."""

    guide: Guide
    variance: float
    moves: float

    @property
    def cost(self) -> float:
        return self.variance * self.moves


def with_rungs(guide: Guide, origin: float, step: float) -> Guide:
    """Lay rungs from the score of the start to past that of an overflow, with the heights that theory gives them."""
    span = max(math.log(len(guide.offsets)) - origin, 0) + step
    spacing = max(step, span / MOST_RUNGS)
    heights = spacing * np.arange(math.ceil(span / spacing) + 1, dtype=np.float64)
    return guide._replace(heights=heights, origin=origin, spacing=spacing)


def calibrated(layout: Layout, guide: Guide, run: Run, to_beat: float = math.inf) -> Calibrated:
    """Fit the heights of a guide that has rungs. The last round goes all the way, and rates the guide.

    It gives up on a guide that already costs more than `to_beat` part of the way.
    """
    known, stride, cycles, moves, setbacks = 0, 2, FEWEST_CYCLES, 1.0, 0
    while setbacks < MOST_SETBACKS:
        last = min(known + stride, len(guide.heights))
        allowed = 4 * max(ROUND_MOVES, FEWEST_CYCLES * moves)
        tally, passages = _pilot(layout, guide._replace(last_rung=last), run, cycles, allowed)
        if tally is None or tally.curbed:  # Too many copies, or cycles that do not end.
            guide, stride, cycles = _flattened(guide, known), max(stride // 2, 1), max(cycles // 4, FEWEST_CYCLES)
            setbacks += 1
            continue
        variance, moves = _relative_variance(tally), tally.moves / cycles + 1
        guide, reached = _refitted(guide, passages, cycles, last)
        through, ample = tally.hits >= FEWEST_PASSES, cycles >= FEWEST_PASSES * variance
        affordable = max(int(ROUND_MOVES / moves), FEWEST_CYCLES)
        if through and last == len(guide.heights) and (ample or cycles >= affordable / 2):
            return Calibrated(guide, variance, moves)
        if tally.moves / (tally.hits + 3) > to_beat or (through and variance * moves > to_beat):
            break
        setbacks += not through and reached <= known and cycles >= affordable / 2
        known = last if through else max(reached, known)
        stride = 2 + known // 2
        effective = EFFECTIVE_CYCLES * (3 if known + stride >= len(guide.heights) else 1)
        cycles = int(min(max(effective * variance, FEWEST_CYCLES), 8 * cycles, affordable))
        cycles = cycles if through else min(max(cycles, 2 * tally.cycles), affordable)
    return Calibrated(guide, math.inf, moves)


def _pilot(layout: Layout, guide: Guide, run: Run, cycles: int, moves: float) -> tuple[Tally | None, Floats]:
    loops = []

    def start(tables: Tables, seed: Seed, count: int) -> TimedLoop:
        loops.append(TimedLoop(tables, seed, count))
        return loops[0]

    tally = run.pilot(replace(timed_job(layout, guide), start=start), cycles, moves + 2 * cycles)
    return tally, loops[0].first_passages()


def _relative_variance(tally: Tally) -> float:
    return tally.cycles * tally.powers[1] / tally.powers[0] ** 2 - 1 if tally.hits else math.inf


def _flattened(guide: Guide, rung: int) -> Guide:
    """Take most of the rise out of the guide above a rung."""
    base = guide.heights[min(rung, len(guide.heights) - 1)]
    return guide._replace(heights=np.minimum(guide.heights, base + (guide.heights - base) / 4))


def _refitted(guide: Guide, passages: Floats, cycles: int, last: int) -> tuple[Guide, int]:
    """Return the guide with the heights that a pilot's passages call for, and the highest rung that they vouch for."""
    rungs = guide.origin + guide.spacing * np.arange(len(guide.heights))
    flux, moments, log_overflowed = passages[:, : last + 1]
    passed = flux > 0
    # Paths land beside a rung rather than on it, and it is the height where they land that their weights carry.
    scores = np.where(passed, moments / np.where(passed, flux, 1), rungs[: len(flux)])
    first_slope = (guide.heights[1] - guide.heights[0]) / guide.spacing
    heights = np.interp(scores, rungs, guide.heights) + first_slope * np.minimum(scores - rungs[0], 0)
    log_passed = np.where(passed, np.log(np.where(passed, flux, 1)) - heights, -math.inf)
    log_overflowed = np.logaddexp.accumulate(log_overflowed)
    log_chances = np.logaddexp(log_passed, log_overflowed) - math.log(cycles)
    sure = np.logaddexp(log_passed, log_overflowed) + np.maximum.accumulate(heights) > math.log(FEWEST_PASSES)
    count = int(np.flatnonzero(sure).max(initial=0)) + 1
    if count == 1:
        return guide, 0
    scores, fitted = np.maximum.accumulate(scores[:count]), np.maximum.accumulate(-log_chances[:count])
    back = count - 1 - max(count // 4, 1)
    slope = (fitted[-1] - fitted[back]) / max(scores[-1] - scores[back], guide.spacing / 2)
    heights = np.interp(rungs, scores, fitted) + slope * np.maximum(rungs - scores[-1], 0)
    return guide._replace(heights=heights), count - 1
