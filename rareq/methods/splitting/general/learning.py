"""Pilot runs that improve a guide's windows, round by round, for as long as that can pay."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats
from rareq.engine.general.guide import Guide
from rareq.engine.general.tables import GeneralTables
from rareq.methods.splitting.general.chain import CoarseChain
from rareq.methods.splitting.general.guides import DEFENSIVE, FirstGuide, defended
from rareq.methods.splitting.general.rounds import round_of
from rareq.run.run import Run

FIRST_ROUND, CLIMBS, GROWTH = 1e5, 100, 1.6
"""The first round has the moves of so many climbs, and no fewer than the first figure. Each later one is longer."""
EFFECTIVE, ROUGH_EFFECTIVE = 30, 120
"""The last two rounds must have results worth so many equal ones, (sum) ** 2 / (sum of squares)."""
ROUNDS, ROUGH_ROUNDS, AMPLE_ROUNDS = 3, 5, 8
"""The fewest. A guide from theory is never used as it is, as the ways that it overlooks do not show in its variance."""
IDLE_ROUNDS = 5
"""The pilots give up after so many in a row that neither earn nor find a new cell."""
SEARCH_SHARE = 0.2
"""Up to the ample number, rounds go on while they have cost less than this share of the run that is to follow."""
MOST_SECONDS, CLOCK_SHARE = 20.0, 0.4
"""Nominal seconds after which the pilots give up, or this share of `max_seconds`."""
MOST_CELLS, NEW_CELLS = 60_000, 6_000
"""In all, and in one round."""
TILTED, ROUGH, DIRECT = (0.25, 0.2), (1.0, 0.01), (0.03, 0.01)
"""The population and the split floor. Under a good tilt, most of the variance arises in the first steps, where more
launches are cheaper than more copies; but what the tilt leads away from is found only by splitting. Copies
of a long service that is already drawn add nothing."""
CROWDED, COSTLY_LOOK = (1.0, 0.05), 15
"""The same where there are so many clocks that a look costs so many moves. A launch is then as dear as a copy."""
FEWEST_LAUNCHES = 300
"""A pilot's trunk leaves time for so many, however costly the last round's were."""
ROOMY_FILL = 500_000
"""Past this size of its factors the chain gets ever fewer new cells, as solving it would soon take seconds."""
BUDGET, LEAST_BUDGET = 300, 3
"""In climbs and mean launches. A way whose chance is all due to its share of the answer has the first, as one of its
launches may carry much of that. One that is only drawn in case it is underrated has the second."""
SHORT_LAUNCH = 30
"""Moves that any climb may need, besides two for each customer."""
PROBING = 0.3
"""Once the rest is known, this share of a round's launches is for the ways that could matter and have not earned."""
LEAST_ROUND = 50_000


class Costs(NamedTuple):
    """Nominal seconds."""

    move: float
    look: float


class Tuned(NamedTuple):
    """Tables, with what one launch showed in the pilot that ran with them."""

    tables: GeneralTables
    variance: float  # Relative; inf if nothing earned.
    moves: float  # Of its copies.
    seconds: float
    effective: float
    log_mean: float = -math.inf
    is_finished: bool = False

    @property
    def cost(self) -> float:
        return self.variance * self.seconds


def tuned(
    first: FirstGuide,
    move_rate: float,
    costs: Costs,
    run: Run,
    resized: Callable[[Tuned], GeneralTables],
    seconds: float = math.inf,
) -> Tuned:
    """Return the guide of the last round, which has thus been tried. `resized` fits a trunk to what launches cost."""
    wanted, fewest = (ROUGH_EFFECTIVE, ROUGH_ROUNDS) if first.is_rough else (EFFECTIVE, ROUNDS)
    smooth = CROWDED if costs.look > COSTLY_LOOK * costs.move else TILTED
    assert first.tables.guide
    shares = np.bincount(first.tables.guide.ways["kind"], first.shares).astype(float)
    chain = CoarseChain(*(DIRECT if first.is_direct else ROUGH if first.is_rough else smooth), shares, run.check)
    climb = first.climb_time * move_rate
    allowance = min(seconds, MOST_SECONDS, CLOCK_SHARE * run.clock.max_seconds) / costs.move
    moves, spent, before = min(max(FIRST_ROUND, CLIMBS * climb), allowance / 6), 0.0, np.zeros(5)
    last = Tuned(first.tables, math.inf, climb / 8, climb / 8 * costs.move + costs.look, 0.0)
    is_about_right, is_probing, idle = False, False, 0
    for number in itertools.count(1):
        tables = resized(last)
        assert tables.guide
        gap = min(tables.gap, moves / move_rate / FEWEST_LAUNCHES)
        tables = tables._replace(gap=gap, guide=_budgeted(tables.guide, climb + last.moves))
        assert tables.guide
        room = min(NEW_CELLS + len(tables.guide.cells) // 2, MOST_CELLS - len(tables.guide.cells))
        room = max(room // (1 + int(chain.fill / ROOMY_FILL) ** 2), 1)
        # Until the windows are about right, one launch could take a whole round, and leave the first steps unsampled.
        most = moves / 4 + 20 * climb if is_about_right else moves / 100 + 2 * climb
        length = max(moves, LEAST_ROUND)
        cells, edges, by_way, looks, cuts, called_for = round_of(
            tables, length, climb + last.moves, costs.move, run, room=room, most_moves=most
        )
        spent += length
        sums = np.append(by_way.sum(axis=0), looks)
        last = _judged(tables, sums + before, costs)
        is_open = _open_ways(tables.guide, first.shares, by_way, chain)
        is_sound = last.effective >= wanted and not cuts and not is_open.any()
        last = last._replace(is_finished=is_sound and number >= fewest)
        needed = 0 if run.options.cycles else last.cost / run.options.relative_error**2
        is_ample = not is_probing and (number >= AMPLE_ROUNDS or spent * costs.move > SEARCH_SHARE * needed)
        idle = (idle + 1) * (len(cells) == len(tables.guide.cells) and not by_way[:, 1].any())
        if (last.is_finished and is_ample) or spent + chain.seconds / costs.move > allowance or idle == IDLE_ROUNDS:
            break
        guide = chain.learned(tables.guide, cells, edges, float(sums[0]))
        if guide.nearness and called_for:
            guide = guide._replace(nearness=guide.nearness._replace(boost=guide.nearness.boost * sums[0] / called_for))
        is_probing = last.effective >= wanted / 3 and bool(is_open.any())
        guide = _reshared(guide, first.shares, by_way, last.effective, is_open & is_probing)
        last = last._replace(tables=tables._replace(guide=guide))
        is_about_right = last.effective > 3 and last.log_mean > guide.log_guess - 1.5
        unit = math.exp(min(tables.guide.log_guess - guide.log_guess, 100))
        before = sums * [1, unit, unit**2, 1, 1] * (number > 1 and not cuts)
        growth = 1 if is_probing and last.effective >= wanted else GROWTH if last.effective else GROWTH**0.5
        moves = min(max(moves * growth, 60 * len(guide.cells)), allowance / 3)
    return last


def _judged(tables: GeneralTables, sums: Floats, costs: Costs) -> Tuned:
    launches, total, squares, moves, looks = sums.tolist()
    launches = max(launches, 1)
    seconds = (moves * costs.move + looks * costs.look) / launches + 2 * costs.look
    if not squares:
        return Tuned(tables, math.inf, moves / launches, seconds, 0.0)
    assert tables.guide
    effective, log_mean = total**2 / squares, math.log(total / launches) + tables.guide.log_guess
    return Tuned(tables, max(launches / effective - 1, 0.1), moves / launches, seconds, effective, log_mean)


def _budgeted(guide: Guide, moves: float) -> Guide:
    ways = guide.ways.copy()
    earned = 1 - DEFENSIVE / len(ways) / np.exp(ways["log_chance"])
    # In light traffic a plain path makes next to no moves in the time of a climb, but a tilted one must.
    ways["budget"] = np.maximum(BUDGET * earned**2, LEAST_BUDGET) * np.maximum(moves, 2 * ways["level"] + SHORT_LAUNCH)
    return guide._replace(ways=ways)


def _open_ways(guide: Guide, shares: Floats, by_way: Floats, chain: CoarseChain) -> Flags:
    """Mark those that could matter and have not earned yet. Theory is believed where it rules them out by far."""
    kinds = guide.ways["kind"]
    silent = (np.bincount(kinds, by_way[:, 1]) == 0) & np.isin(np.arange(kinds.max() + 1), chain.open_kinds)
    return silent[kinds] & (shares > 1e-9 / len(shares))


def _reshared(guide: Guide, shares: Floats, by_way: Floats, effective: float, probed: Flags) -> Guide:
    """Move the ways' chances from theory's shares toward a pilot's, as far as that can be trusted."""
    if not by_way[:, 1].any():
        return guide
    ways, kinds = guide.ways.copy(), guide.ways["kind"]
    seen = (np.bincount(kinds, by_way[:, 1]) / np.bincount(kinds))[kinds] / by_way[:, 1].sum()
    trust = 0.9 * effective / (effective + 10)
    shares = trust * seen + (1 - trust) * shares
    if probed.any():
        shares = (1 - PROBING) * shares + PROBING * probed / probed.sum()
    ways["log_chance"] = np.log(defended(shares))
    return guide._replace(ways=ways)
