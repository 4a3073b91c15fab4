"""Breadth-first search of the states that a model's rules lead to."""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy

from rareq.reference.pace cimport pace

cdef Py_ssize_t HIT = 0, FAIL = 1  # The first two tallies.

# A row of `_packed`'s table. A rule's guards and effects end where those of the next row begin.
cdef struct Rule:
    int64_t move, scale, offset, cap, shift, joins, leaves, tally, guards, effects


def _packed(rules, tally_of):
    """Return the rules as arrays: their rates by phase, a row for each, and all their guards and effects."""
    table, guards, effects = [], [], []
    for rule in rules:
        tally = -1 if rule.lost_at < 0 else tally_of[rule.cause, rule.lost_at]
        scale = rule.scale or (-1, 0, 0)
        table.append((rule.move, *scale, rule.shift, rule.joins, rule.leaves, tally, len(guards), len(effects)))
        guards += rule.guards
        effects += rule.effects
    table.append((0,) * 8 + (len(guards), len(effects)))
    return (
        np.array([rule.rates for rule in rules]).T.copy(),
        np.array(table, dtype=np.int64),
        np.array(guards, dtype=np.int64).reshape(-1, 3),
        np.array(effects, dtype=np.int64).reshape(-1, 2),
    )


def _longer(array, Py_ssize_t length):
    longer = np.empty((length, *array.shape[1:]), dtype=array.dtype)
    longer[: len(array)] = array
    return longer


@cython.final
cdef class _Numbering:
    """Numbers states in the order in which they are first seen."""

    cdef int32_t[:, ::1] states
    cdef int32_t[::1] slots  # Open addressing; -1 is free.
    cdef Py_ssize_t count, width, most

    def __init__(self, Py_ssize_t most, Py_ssize_t width):
        self.most, self.width = most, width
        self.states = np.empty((most, width), dtype=np.int32)
        self.slots = np.full(2 << int(most).bit_length(), -1, dtype=np.int32)

    cdef inline bint has(self, Py_ssize_t number, const int32_t *state) noexcept:
        cdef Py_ssize_t k
        for k in range(self.width):
            if self.states[number, k] != state[k]:
                return False
        return True

    cdef Py_ssize_t number(self, const int32_t *state, Py_ssize_t guess) except -1:
        cdef uint64_t key = 0, mask = self.slots.shape[0] - 1
        cdef Py_ssize_t k
        if guess < self.count and self.has(guess, state):
            return guess
        for k in range(self.width):
            key = (key + <uint64_t> state[k]) * 0x9E3779B97F4A7C15ULL
            key ^= key >> 32
        while self.slots[key & mask] >= 0:
            if self.has(self.slots[key & mask], state):
                return self.slots[key & mask]
            key += 1
        if self.count == self.most:
            raise AssertionError("The search found more states than were counted.")
        memcpy(&self.states[self.count, 0], state, self.width * sizeof(int32_t))
        self.slots[key & mask] = self.count
        self.count += 1
        return self.count - 1


cdef inline double _share(const int32_t *counts, Py_ssize_t nodes, Py_ssize_t node) noexcept:
    """Return the chance that a customer who joins the shortest queue picks `node`."""
    cdef Py_ssize_t other, ties = 0
    for other in range(nodes):
        if counts[other] < counts[node]:
            return 0
        ties += counts[other] == counts[node]
    return 1.0 / ties


def explore(rules, cycle, tally_of, const int32_t[:, ::1] seeds, Py_ssize_t most, bint regenerates, factors, clock):
    cdef const double[:, ::1] base, factor = factors
    cdef const int64_t[:, ::1] rows, guards, effects
    base, rows, guards, effects = _packed(rules, tally_of)
    cdef const Rule *table = <const Rule *> &rows[0, 0]
    cdef const double[::1] node_levels = cycle.target.node_levels
    cdef const int64_t[::1] in_level = cycle.target.in_level.astype(np.int64)
    cdef const int64_t[::1] until_empty = cycle.until_empty.astype(np.int64)
    cdef double total = cycle.target.total, rate
    cdef Py_ssize_t nodes = node_levels.shape[0], width = seeds.shape[1], kinds = base.shape[1]
    cdef Py_ssize_t origin = 0, used = 0, work = 0, target, rule, k, level, waiting
    cdef bint full, stops = cycle.stops_at_target

    cdef _Numbering seen = _Numbering(most, width)
    cdef double[:, ::1] tallies = np.zeros((most, max(FAIL, tally_of.max()) + 1))
    cdef int64_t[::1] starts = np.zeros(most + 1, dtype=np.int64)
    cdef int32_t[::1] targets = np.empty(most * min(kinds, 16) + kinds, dtype=np.int32)
    cdef double[::1] rates = np.empty(targets.shape[0])
    cdef int32_t[::1] after = np.empty(width, dtype=np.int32)
    # A rule mostly takes consecutive states to consecutive states, which spares a look at a random place in memory.
    cdef int64_t[::1] last_targets = np.zeros(kinds, dtype=np.int64)
    cdef const int32_t *state

    for k in range(seeds.shape[0]):
        seen.number(&seeds[k, 0], 0)
    while origin < seen.count:
        if used + kinds > targets.shape[0]:
            targets, rates = _longer(targets.base, 2 * used + kinds), _longer(rates.base, 2 * used + kinds)
        state = &seen.states[origin, 0]
        for rule in range(kinds):
            rate = base[state[nodes], rule]
            if table[rule].scale >= 0:
                rate *= min(max(state[table[rule].scale] - table[rule].offset, 0), table[rule].cap)
            for k in range(table[rule].guards, table[rule + 1].guards):
                if not guards[k, 1] <= state[guards[k, 0]] < guards[k, 2]:
                    rate = 0
            if table[rule].joins >= 0:
                rate *= _share(state, nodes, table[rule].joins)
            if rate == 0:
                continue
            pace(&work, 16 + width, clock)
            if factors is not None:
                rate *= factor[origin, table[rule].move]
            if table[rule].tally >= 0:
                tallies[origin, table[rule].tally] += rate

            memcpy(&after[0], state, width * sizeof(int32_t))
            for k in range(table[rule].effects, table[rule + 1].effects):
                after[effects[k, 0]] += effects[k, 1]
            if table[rule].shift:
                after[nodes] = (after[nodes] + table[rule].shift) % base.shape[0]
            level, waiting, full = 0, 0, False
            for k in range(nodes):
                level += in_level[k] * after[k]
                waiting += until_empty[k] * after[k]
                full |= after[k] >= node_levels[k]

            if stops and (full or level >= total):
                tallies[origin, HIT] += rate
            elif waiting == 0 and table[rule].leaves >= 0 and until_empty[table[rule].leaves]:
                tallies[origin, FAIL] += rate
            else:
                target = last_targets[rule] = seen.number(&after[0], last_targets[rule] + 1)
                if regenerates and target == 0 and origin != 0:
                    tallies[origin, FAIL] += rate
                elif target != origin and rate > 0:
                    targets[used], rates[used] = target, rate
                    used += 1
        pace(&work, kinds, clock)
        origin += 1
        starts[origin] = used
    return (
        seen.states.base[:origin],
        starts.base[: origin + 1],
        targets.base[:used],
        rates.base[:used],
        tallies.base[:origin],
    )
