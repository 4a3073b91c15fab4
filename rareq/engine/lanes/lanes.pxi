# Many independent paths, stepped together. This file is compiled once for each instruction set.

import numpy as np

cimport cython

from rareq.engine.memory cimport address
from rareq.engine.stream cimport Stream, next_bits, open_stream
from rareq.engine.sums cimport as_tally

include "layout.pxi"
include "kernels.pxi"
include "balanced.pxi"
include "layered.pxi"
include "step.pxi"


cdef struct Batch:  # The groups that still have work, with their counts.
    Group *groups[LANES]
    reals *counts[LANES]
    Py_ssize_t size


cdef inline void run_block(LaneInputs *inputs, const Batch *batch, Shape shape) noexcept nogil:
    """Step all groups in turn, so that the processor overlaps them and hits come in the same order at any width."""
    cdef Py_ssize_t _, k
    cdef Layers layers
    if shape.kernel == LAYERS:
        copy_layers(inputs, &layers, shape)
    for _ in range(inputs.block):
        if shape.kernel == LAYERS:
            for k in range(batch.size):
                choose_queue(&layers, batch.groups[k], batch.counts[k], shape)
        for k in range(batch.size):
            step(inputs, &layers, batch.groups[k], batch.counts[k], shape)
        for k in range(batch.size):
            end_cycles(inputs, batch.groups[k], batch.counts[k], shape)
    for k in range(batch.size):
        rescale(batch.groups[k])


cdef inline Shape shaped(Kernel kernel, Py_ssize_t nodes, Py_ssize_t moves, bint plain) noexcept nogil:
    return Shape(kernel, nodes, moves, plain)


cdef inline void run_small(LaneInputs *inputs, const Batch *batch, Shape shape) noexcept nogil:
    """Run a block with its loops unrolled, if the network is one of the smallest."""
    if shape.nodes == 2 and shape.moves == 3:
        run_block(inputs, batch, shaped(shape.kernel, 2, 3, shape.plain))
    elif shape.nodes == 2 and shape.moves == 4:
        run_block(inputs, batch, shaped(shape.kernel, 2, 4, shape.plain))
    elif shape.nodes == 3 and shape.moves == 4 and shape.plain:
        run_block(inputs, batch, shaped(shape.kernel, 3, 4, True))
    else:
        run_block(inputs, batch, shape)


cdef inline void run_kernel(LaneInputs *inputs, const Batch *batch, Kernel kernel, Shape shape) noexcept nogil:
    if shape.plain:
        run_small(inputs, batch, shaped(kernel, shape.nodes, shape.moves, True))
    else:
        run_small(inputs, batch, shaped(kernel, shape.nodes, shape.moves, False))


cdef void run_specialised(LaneInputs *inputs, const Batch *batch, Shape shape) noexcept nogil:
    """Run a block through the copy of `step` that was compiled for the most that is known of its shape."""
    cdef Py_ssize_t d = shape.nodes
    if shape.kernel == UNTILTED:
        run_kernel(inputs, batch, UNTILTED, shape)
    elif shape.kernel == FIXED:
        run_kernel(inputs, batch, FIXED, shape)
    elif shape.kernel == TABLE:
        run_kernel(inputs, batch, TABLE, shape)
    elif shape.kernel == TRAINING:
        run_block(inputs, batch, shaped(TRAINING, d, shape.moves, False))
    elif shape.kernel == BALANCED and d == 2:
        run_block(inputs, batch, shaped(BALANCED, 2, 3, False))
    elif shape.kernel == BALANCED:
        run_block(inputs, batch, shaped(BALANCED, d, d + 1, False))
    elif shape.plain and d == 2:
        run_block(inputs, batch, shaped(LAYERS, 2, 4, True))
    elif shape.plain and d == 3:
        run_block(inputs, batch, shaped(LAYERS, 3, 6, True))
    elif shape.plain and d == 4:
        run_block(inputs, batch, shaped(LAYERS, 4, 8, True))
    else:
        run_block(inputs, batch, shaped(LAYERS, d, 2 * d, False))


cdef class Lanes:
    """The `Loop` that runs `LaneTables`."""

    cdef LaneInputs inputs
    cdef Shape shape
    cdef Group *groups
    cdef reals *counts
    cdef int64_t cycles, waiting, moves  # `waiting` cycles are not yet in any lane's `cycles_left`.
    cdef Py_ssize_t depth  # Of the stacks.
    cdef bint truncated_cycles
    cdef Stream spare_stream  # What is left of the stream that seeded the lanes.
    cdef object tables, memory, stacks  # These own what the pointers point to.
    cdef readonly object transition_weights

    def __init__(self, tables, seed, int64_t cycles):
        self.tables, self.cycles, self.waiting = tables, cycles, cycles
        self.shape = shaped(tables.kernel, len(tables.nodes), len(tables.moves), tables.plain)
        if not 0 < self.shape.moves <= MAX_MOVES:
            raise ValueError(f"The lanes take 1 to {MAX_MOVES} moves.")
        self.inputs.nodes = <const Node *>address(tables.nodes)
        self.inputs.moves = <const Move *>address(tables.moves)
        self.inputs.base = <const double *>address(tables.base)
        self.inputs.table = <const double *>address(tables.table)
        self.inputs.phases = tables.base.shape[1]
        self.inputs.start_phase = tables.start_phase
        self.inputs.phase_stride = tables.table.size // self.inputs.phases
        self.inputs.level, self.inputs.block = tables.level, tables.block
        self.inputs.shortest = tables.shortest
        self.inputs.stack_count = tables.stack_count
        self.stacks = np.zeros((0, tables.stack_count, LANES))
        if self.shape.kernel == TRAINING:
            self.transition_weights = np.zeros((*tables.table.shape, 4))
            self.inputs.transition_weights = <double *>address(self.transition_weights)

        # Aligned to 64 bytes, the size of the widest vector.
        self.memory = np.zeros(LANES // WIDTH * (sizeof(Group) + self.shape.nodes * sizeof(reals)) + 64, np.uint8)
        self.groups = <Group *>((<size_t>address(self.memory) + 63) // 64 * 64)
        self.counts = <reals *>(self.groups + LANES // WIDTH)
        self.start_lanes(open_stream(seed))

    cdef void start_lanes(self, Stream stream) noexcept:
        cdef Py_ssize_t k, lane, i
        cdef Group *group
        for k in range(LANES // WIDTH):
            group = self.groups + k
            group.weight, group.divisor, group.moved = splat(1), splat(1), splat(1)
            group.phase = splat(self.inputs.start_phase)
            for i in range(self.shape.nodes):
                self.counts[k * self.shape.nodes + i] = splat(self.inputs.nodes[i].start)
            for lane in range(WIDTH):
                each_lane(&group.lane)[lane] = k * WIDTH + lane
                (<uint64_t *>&group.a)[lane] = next_bits(&stream)
                (<uint64_t *>&group.b)[lane] = next_bits(&stream)
                (<uint64_t *>&group.c)[lane] = next_bits(&stream)
                (<uint64_t *>&group.d)[lane] = next_bits(&stream)
            group.point = draw(group)
        self.spare_stream = stream

    def advance(self, int64_t moves):
        cdef Batch batch
        cdef Py_ssize_t needed = 0
        cdef int64_t blocks = moves // (self.inputs.block * LANES) + 1
        while True:
            with nogil:
                while self.deal(&batch) and blocks:
                    needed = self.depth_needed()
                    if needed > self.depth:
                        break
                    run_specialised(&self.inputs, &batch, self.shape)
                    self.moves += self.inputs.block * batch.size * WIDTH
                    blocks -= 1
            if needed <= self.depth:
                return batch.size == 0
            if not self.deepen(needed):
                return True

    def tally(self):
        tally = as_tally(&self.inputs.sums, self.cycles, max(self.moves - self.cycles * self.tables.opening_moves, 0))
        return tally._replace(truncated_cycles=int(self.truncated_cycles))

    cdef bint deal(self, Batch *batch) noexcept nogil:
        """Share the cycles that have not begun among the lanes, and list the groups with work. Return whether any has.

        Every cycle that begins is finished: stopping at a count would drop the long ones, which are those that
        overflow. Dealing twice in a row changes nothing.
        """
        cdef Py_ssize_t k, lane
        cdef double *cycles_left
        cdef int64_t share
        for k in range(LANES // WIDTH):
            cycles_left = each_lane(&self.groups[k].cycles_left)
            for lane in range(WIDTH):
                self.moves += <int64_t>min(cycles_left[lane], 0)  # Its idle steps were no moves.
                self.waiting += <int64_t>max(cycles_left[lane] - 1, 0)
                cycles_left[lane] = cycles_left[lane] > 0
        batch.size = 0
        for k in range(LANES // WIDTH):
            cycles_left = each_lane(&self.groups[k].cycles_left)
            for lane in range(WIDTH):
                if cycles_left[lane] == 0 and self.waiting:
                    cycles_left[lane] = 1
                    self.waiting -= 1
        share = min(self.waiting // LANES, self.inputs.block)
        self.waiting -= share * LANES
        for k in range(LANES // WIDTH):
            self.groups[k].cycles_left += splat(share)
            self.groups[k].cycles_dealt = self.groups[k].cycles_left
            # A group is skipped only when no cycle is waiting, so no lane's stream depends on its neighbours.
            if lanes_of(below(splat(0), self.groups[k].cycles_left)):
                batch.groups[batch.size] = self.groups + k
                batch.counts[batch.size] = self.counts + k * self.shape.nodes
                batch.size += 1
        return batch.size > 0

    cdef Py_ssize_t depth_needed(self) noexcept nogil:
        """Return a depth that no stack can pass in one block."""
        cdef Py_ssize_t k, i, lane
        cdef reals deepest = splat(0), depth
        cdef double result = 0
        if self.inputs.stack_count == 0:
            return 0
        for k in range(LANES // WIDTH):
            depth = self.groups[k].age
            for i in range(self.shape.nodes):
                depth += most(self.counts[k * self.shape.nodes + i], splat(self.inputs.nodes[i].start))
            deepest = most(deepest, depth)
        for lane in range(WIDTH):
            result = max(result, each_lane(&deepest)[lane])
        return <Py_ssize_t>result + self.inputs.block + 2  # Depths count from 0, and a push goes above the top.

    cdef bint deepen(self, Py_ssize_t needed) except -1:
        """Make the stacks at least that deep, or give the chunk up if they may not be."""
        if needed > self.tables.max_depth:
            self.truncated_cycles = True
            return False
        stacks = np.zeros((min(2 * needed, self.tables.max_depth), self.inputs.stack_count, LANES))
        stacks[: self.depth] = self.stacks
        self.stacks, self.depth = stacks, len(stacks)
        self.inputs.stacks = <double *>address(stacks)
        return True


include "backward.pxi"
