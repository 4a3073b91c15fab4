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
ROUND_MOVES, TOTAL_MOVES = 3e6, 3e7


class Calibrated(NamedTuple):
    """A guide, and the moves that it is expected to need for a relative variance of 1; inf if it never got through."""

    guide: Guide
    cost: float


def with_rungs(guide: Guide, origin: float, step: float) -> Guide:
    """Lay rungs from the score of the start to past that of an overflow, with the heights that theory gives them."""
    span = max(math.log(len(guide.offsets)) - origin, 0) + step
    spacing = max(step, span / MOST_RUNGS)
    heights = spacing * np.arange(math.ceil(span / spacing) + 1, dtype=np.float64)
    return guide._replace(heights=heights, origin=origin, spacing=spacing)


def calibrated(layout: Layout, guide: Guide, run: Run) -> Calibrated:
    """Fit the heights of a guide that has rungs."""
    known, stride, cycles, spent = 0, 2, FEWEST_CYCLES, 0.0
    top, allowed = len(guide.heights) - 1, ROUND_MOVES
    while spent < TOTAL_MOVES + 10 * allowed - 10 * ROUND_MOVES:
        last = min(known + stride, top + 1)
        tally, passages = _pilot(layout, guide._replace(last_rung=last), run, cycles, 3 * allowed)
        if tally is None or tally.curbed:  # Too many copies, or cycles that do not end.
            spent += 3 * allowed
            if stride == 1 and cycles == FEWEST_CYCLES:
                break
            stride, cycles = max(stride // 2, 1), max(cycles // 4, FEWEST_CYCLES)
            guide = _leaning(guide, known, 0.5)
            continue
        spent += tally.moves
        variance = _relative_variance(tally)
        guide, reached = _refitted(guide, passages, cycles, last)
        moves = tally.moves / cycles + 1
        if last > top and tally.hits >= FEWEST_PASSES:
            return Calibrated(guide, variance * moves)
        stride = 2 + reached // 2 if reached > known or tally.hits >= FEWEST_PASSES else stride
        known = last if tally.hits >= FEWEST_PASSES else reached
        allowed = max(allowed, 2 * FEWEST_CYCLES * moves) if known == last else allowed
        cycles = int(max(min(100 * variance, 8 * cycles, allowed / (2 * moves)), FEWEST_CYCLES))
    return Calibrated(_leaning(guide, known, 0.0 if stride == 1 else 1.0), math.inf)


def _pilot(layout: Layout, guide: Guide, run: Run, cycles: int, moves: float) -> tuple[Tally | None, Floats]:
    loops = []

    def start(tables: Tables, seed: Seed, count: int) -> TimedLoop:
        loops.append(TimedLoop(tables, seed, count))
        return loops[0]

    tally = run.pilot(replace(timed_job(layout, guide), start=start), cycles, moves + 2 * cycles)
    return tally, loops[0].first_passages()


def _relative_variance(tally: Tally) -> float:
    return tally.cycles * tally.powers[1] / tally.powers[0] ** 2 - 1 if tally.hits else math.inf


def _leaning(guide: Guide, rung: int, factor: float) -> Guide:
    """Scale the guide's rise above a rung."""
    base = guide.heights[min(rung, len(guide.heights) - 1)]
    return guide._replace(heights=np.minimum(guide.heights, base) + factor * np.maximum(guide.heights - base, 0))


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
        return _leaning(guide, 0, 1.0), 0
    scores, fitted = np.maximum.accumulate(scores[:count]), np.maximum.accumulate(-log_chances[:count])
    back = count - 1 - max(count // 4, 1)
    slope = (fitted[-1] - fitted[back]) / max(scores[-1] - scores[back], guide.spacing / 2)
    heights = np.interp(rungs, scores, fitted) + slope * np.maximum(rungs - scores[-1], 0)
    return guide._replace(heights=heights), count - 1
