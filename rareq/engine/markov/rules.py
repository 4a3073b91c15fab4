"""`Rules` as the arrays that the Markov loops read.

A rule's rate is base[phase] times a few *conditions*, each a function of one coordinate. Many rules share a condition,
so its value is found once for a state.
"""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from rareq.arrays import Floats, Ints
from rareq.model.commands import ENDLESS, NONE, Cause, Rule, Rules
from rareq.model.cycle import Cycle


class Condition(NamedTuple):
    """Has the value clamp(x - offset, least, most) where low <= x < high, and 0 elsewhere. By default it is 1."""

    low: int = -ENDLESS
    high: int = ENDLESS
    offset: int = 0
    least: int = 1
    most: int = 1


class RuleTables(NamedTuple):
    """A model's rules, and what each means for a cycle. `rules.pxd` has a struct for the rows of each table.

    The phase is kept apart, and its coordinate holds the population instead. One more coordinate never changes, and
    pads the rules to an equal number of parts. All switches of phase together count as the last of the `ordinary`
    rules. The rules that lose a customer follow, and last those of them that change nothing.
    """

    size: int
    ordinary: int
    moving: int
    joins_shortest: bool
    reach: int  # The most customers that one rule adds to a node, or takes from it.
    base: Floats  # (phases, rules)
    shifts: Ints
    switching: Floats  # (phases, shifts): the rate from phase k to (k + shift) % phases.
    conditions: Ints  # (coordinates, depth, 5). Each node's share of a shortest-queue stream is numbered after these.
    parts: np.ndarray  # (rules, arity, 3)
    outcomes: Ints  # (rules, 4)
    thresholds: Ints  # (coordinates, 4)

    @classmethod
    def of(cls, rules: Rules, width: int, cycle: Cycle, check: Callable[[], None]) -> Self:
        """Arrange the rules on a vector of `width` coordinates."""
        size, phases = len(cycle.start), len(rules[0].rates)
        switches, rules = [rule for rule in rules if rule.shift], [rule for rule in rules if not rule.shift]
        switching = np.array([rule.rates for rule in switches]).reshape(-1, phases)
        ordinary = [rule for rule in rules if rule.lost_at == NONE]
        ordinary += [Rule(switching.sum(axis=0), None, (), ())] * bool(switches)
        moving = ordinary + [rule for rule in rules if rule.lost_at != NONE and rule.effects]
        rules = moving + [
            rule for rule, pays in zip(rules, _rewarded(rules, cycle), strict=True) if pays and not rule.effects
        ]

        changes = [_changes(rule, size) for rule in rules]
        reach = max([1, *(abs(change[k]) for change in changes for k in change if k <= size)])
        conditions, numbers = _numbered_conditions(rules, width, check)
        arity = max(2, *map(len, numbers), *map(len, changes))
        parts = np.tile(np.array([width * conditions.shape[1], width, 0], np.intc), (len(rules), arity, 1))
        for part, reads, writes in zip(parts, numbers, changes, strict=True):
            check()
            part[: len(reads), 0], part[: len(writes), 1:] = reads, np.reshape(list(writes.items()), (-1, 2))
        return cls(
            size=size,
            ordinary=len(ordinary),
            moving=len(moving),
            joins_shortest=any(rule.joins != NONE for rule in rules),
            reach=reach,
            base=np.array([rule.rates for rule in rules]).T.copy(),
            shifts=np.array([rule.shift for rule in switches], dtype=np.int64),
            switching=switching.T.copy(),
            conditions=conditions,
            parts=parts,
            outcomes=_outcomes(rules, parts, cycle, width),
            thresholds=_thresholds(rules, cycle, width, reach),
        )


def _rewarded(rules: Rules, cycle: Cycle) -> list[bool]:
    """Tell which rules lose a customer whose loss is rewarded."""
    lossy, abandoned = np.append(cycle.lossy, False), np.append(cycle.abandoned, False)
    return [(abandoned if rule.cause == Cause.GAVE_UP else lossy)[rule.lost_at] for rule in rules]


def _changes(rule: Rule, size: int) -> dict[int, int]:
    """Return a rule's net change to each coordinate, the population included."""
    changes = Counter[int]()
    for coordinate, change in rule.effects:
        changes[coordinate] += change
        changes[size] += change * (coordinate < size)
    return {coordinate: change for coordinate, change in changes.items() if change}


def _numbered_conditions(rules: Rules, width: int, check: Callable[[], None]) -> tuple[Ints, list[list[int]]]:
    """Return the distinct conditions of each coordinate, and the numbers of those that each rule reads."""
    distinct: list[dict[Condition, int]] = [{} for _ in range(width + 1)]
    places = []
    for rule in rules:
        check()
        own: dict[int, Condition] = {}
        if scale := rule.scale:
            own[scale.coordinate] = Condition(offset=scale.offset, least=0, most=scale.cap)
        for coordinate, low, high in rule.guards:
            known = own.get(coordinate, Condition())
            own[coordinate] = known._replace(low=max(known.low, low), high=min(known.high, high))
        places.append([(k, distinct[k].setdefault(condition, len(distinct[k]))) for k, condition in own.items()])
    depth = max(1, *map(len, distinct))
    table = np.array([[*known, *[Condition()] * (depth - len(known))] for known in distinct], dtype=np.int64)
    return table, [
        [coordinate * depth + k for coordinate, k in own] + [(width + 1) * depth + rule.joins] * (rule.joins != NONE)
        for rule, own in zip(rules, places, strict=True)
    ]


def _outcomes(rules: Rules, parts: np.ndarray, cycle: Cycle, width: int) -> Ints:
    """Return each rule's change to the level's total and to `until_empty`'s, whether it can fail, and its losses."""
    in_level, until_empty = (
        np.append(nodes, np.zeros(width + 1 - len(nodes), np.int64))
        for nodes in (cycle.target.in_level, cycle.until_empty)
    )
    totals = [(nodes[parts[:, :, 1]] * parts[:, :, 2]).sum(axis=1) for nodes in (in_level, until_empty)]
    return np.column_stack([*totals, until_empty[[rule.leaves for rule in rules]], _rewarded(rules, cycle)])


def _thresholds(rules: Rules, cycle: Cycle, width: int, reach: int) -> Ints:
    """Return each coordinate's value near its level, at it, where it starts to lose customers, and at regeneration."""
    table, size = np.tile([ENDLESS, ENDLESS, ENDLESS, NONE], (width + 1, 1)), len(cycle.start)
    table[:size, 1] = np.minimum(cycle.target.node_levels, float(ENDLESS))
    table[:, 0] = table[:, 1] - reach
    for rule in rules:
        if rule.lost_at != NONE:
            low = max((guard.low for guard in rule.guards if guard.coordinate == rule.lost_at), default=0)
            table[rule.lost_at, 2] = min(table[rule.lost_at, 2], low)
    if cycle.regeneration:
        table[:size, 3] = cycle.regeneration.counts
    return table
