"""The compiled parts of splitting by a lumped chain: listing its bins and moves, and excursions between anchors."""

cimport cython
from libc.math cimport exp, fabs, ldexp
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy, memset

from rareq.engine.bins cimport Binning, Slot, bin_code, binning_of, configuration_code, slot_of
from rareq.engine.cycle cimport Protocol, protocol_of
from rareq.engine.markov.rules cimport Condition, Outcome, Part, Thresholds, rate_of, share_arrivals, value_of
from rareq.engine.memory cimport address
from rareq.engine.stack cimport Buffer, Stack, pop, push, reserve
from rareq.engine.stream cimport Stream, open_stream, uniform

import numpy as np

from rareq.engine.bins import multipliers
from rareq.engine.tally import Tally

include "../arrays.pxi"
include "expansion.pxi"
include "excursions.pxi"


@cython.final
cdef class Lumper(Expander):
    """Numbers up to `most` bins, in the order in which it comes upon them."""

    cdef readonly Py_ssize_t count
    cdef Py_ssize_t most

    def __init__(self, rules, cycle, bins, numbering, Py_ssize_t most):
        Expander.__init__(self, rules, cycle, bins, numbering)
        self.most = most

    cdef int64_t number(self, const int64_t *x) noexcept:
        cdef uint64_t code = bin_code(&self.binning, x)
        cdef Slot *slot = slot_of(self.slots, self.mask, code)
        if slot.number < 0 and self.count < self.most:
            slot[0] = Slot(code, self.count)
            self.count += 1
        return slot.number

    def numbers(self, const int64_t[:, ::1] states):
        return np.array([self.number(&states[k, 0]) for k in range(states.shape[0])], dtype=np.int64)

    def holding_times(self, int64_t[:, ::1] states):
        return np.array([self.expand(&states[k, 0]).holding_time for k in range(states.shape[0])])

    def configurations(self, const int64_t[:, ::1] states):
        codes = [configuration_code(&self.binning, &states[k, 0]) for k in range(states.shape[0])]
        return np.array(codes, dtype=np.uint64)

    def search(self, const int64_t[:, ::1] starts, Py_ssize_t kept, Py_ssize_t limit, check):
        cdef int64_t[:, ::1] states = np.empty((limit * kept + len(starts) + 1, self.width), dtype=np.int64)
        cdef int64_t[:, ::1] members = np.empty((self.most, kept), dtype=np.int64)
        cdef int64_t[::1] sizes = np.zeros(self.most, dtype=np.int64)
        cdef Py_ssize_t k, j, number, done = 0, found = len(starts), size = self.width * sizeof(int64_t)
        cdef uint64_t[::1] seen = np.zeros(self.most, dtype=np.uint64)
        cdef uint64_t stages
        cdef int64_t *x
        cdef Visit visit
        states[:found] = starts
        self.numbers(starts)
        while done < found:
            if done % 1024 == 0:
                check()
            visit = self.expand(&states[done, 0])
            for k in range(visit.moves):
                x = &states[found, 0]
                memcpy(x, &states[done, 0], size)
                self.apply(x, self.moves[k].rule, 1)
                number = self.moves[k].number if self.moves[k].number >= 0 else self.number(x)
                if number < 0 or self.count > limit:
                    return None
                # Past the first few, keep only a state with a busy node or a stage that is new to its bin.
                stages = 0
                for j in range(self.size):
                    stages |= <uint64_t>(x[j] > 0) << (63 - j % 64)
                for j in range(self.size + 1, self.width - 1):
                    stages |= <uint64_t>1 << (5 * (j - self.size - 1) + x[j]) % 64
                if sizes[number] == kept or (sizes[number] >= 3 and not stages & ~seen[number]):
                    continue
                seen[number] |= stages
                for j in range(sizes[number]):
                    if memcmp(&states[members[number, j], 0], x, size) == 0:
                        break
                else:
                    members[number, sizes[number]] = found
                    sizes[number] += 1
                    found += 1
            done += 1
        return np.asarray(states)[:found]

    def successors(self, int64_t[:, ::1] states):
        cdef const uint64_t[::1] words = multipliers(self.width).view(np.uint64)
        cdef Py_ssize_t k, j, origin, used = 0, most = len(states) * (self.moving + self.switches)
        cdef double[:, ::1] visits = np.empty((len(states), 3))
        cdef double[::1] chances = np.empty(most)
        cdef int64_t[:, ::1] moves = np.empty((4, most), dtype=np.int64)
        cdef int64_t *x
        cdef uint64_t key
        cdef Visit visit
        for origin in range(states.shape[0]):
            x = &states[origin, 0]
            visit = self.expand(x)
            visits[origin, 0], visits[origin, 1], visits[origin, 2] = visit.reward, visit.stops, visit.stops_unpaid
            for k in range(visit.moves):
                self.apply(x, self.moves[k].rule, 1)
                key = 0
                for j in range(self.width):
                    key += words[j] * <uint64_t>x[j]
                moves[0, used], moves[1, used], moves[3, used] = origin, self.moves[k].rule, <int64_t>key
                moves[2, used] = self.moves[k].number if self.moves[k].number >= 0 else self.number(x)
                chances[used] = self.moves[k].chance
                used += moves[2, used] >= 0
                self.apply(x, self.moves[k].rule, -1)
        return np.asarray(visits), np.asarray(chances)[:used], *np.asarray(moves)[:, :used]

    def mix(self, int64_t[:, ::1] states, const double[:, :, ::1] log_laws, Py_ssize_t steps, seed):
        cdef Stream stream = open_stream(seed)
        cdef Py_ssize_t _, k, i, j, size = self.size
        cdef int64_t amount, top = log_laws.shape[2] - 1
        cdef int64_t *x
        cdef const double *laws
        cdef uint64_t code
        cdef double change
        for k in range(states.shape[0]):
            x = &states[k, 0]
            laws, code = &log_laws[x[self.width - 1], 0, 0], bin_code(&self.binning, x)
            for _ in range(steps):
                # Customers go from node i to node j; `size` is the outside. At least n do with the chance 1 / n.
                i, j = <Py_ssize_t>(uniform(&stream) * (size + 1)), <Py_ssize_t>(uniform(&stream) * (size + 1))
                if i == j or (i < size and x[i] == 0):
                    continue
                amount = <int64_t>min(1 / uniform(&stream), 1e9)
                if (i < size and amount > x[i]) or (j < size and x[j] + amount > top):
                    continue
                change = 0
                if i < size:
                    change += laws[i * (top + 1) + x[i] - amount] - laws[i * (top + 1) + x[i]]
                if j < size:
                    change += laws[j * (top + 1) + x[j] + amount] - laws[j * (top + 1) + x[j]]
                if change >= 0 or uniform(&stream) < exp(change):
                    self.transfer(x, i, j, amount)
                    if bin_code(&self.binning, x) != code:
                        self.transfer(x, j, i, amount)

    cdef inline void transfer(self, int64_t *x, Py_ssize_t i, Py_ssize_t j, int64_t amount) noexcept:
        """The outside's coordinate is the population, which changes the other way."""
        x[i] -= amount if i < self.size else -amount
        x[j] += amount if j < self.size else -amount

    def moved(self, states, const int64_t[::1] rules):
        cdef int64_t[:, ::1] after = states.copy()
        cdef Py_ssize_t k
        for k in range(after.shape[0]):
            if rules[k] >= 0:
                self.apply(&after[k, 0], rules[k], 1)
        return np.asarray(after)
