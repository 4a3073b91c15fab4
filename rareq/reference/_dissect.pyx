"""Nested dissection (George 1973): an order of elimination that keeps the chain sparse for as long as it can."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from rareq.reference.pace cimport pace

# So few states form one group. They fill one panel of the elimination, and smaller fronts would be mostly overhead.
cdef Py_ssize_t SMALL = 16


cdef class _Dissection:
    cdef const int32_t[:, ::1] heights
    cdef int32_t[::1] order, spare
    cdef int64_t[::1] histogram
    cdef list ends
    cdef object clock
    cdef Py_ssize_t work

    cdef (Py_ssize_t, int32_t) best_cut(self, Py_ssize_t first, Py_ssize_t last) except *:
        """Return the axis (-1 if none) and coordinate of the separator that maximises below * above / its size."""
        cdef Py_ssize_t axis, k, below, above, best_axis = -1
        cdef int32_t low, high, height, best_height = 0
        cdef double merit, best = 0
        for axis in range(self.heights.shape[0]):
            pace(&self.work, last - first, self.clock)
            low = high = self.heights[axis, self.order[first]]
            for k in range(first, last):
                height = self.heights[axis, self.order[k]]
                self.histogram[height] += 1
                low, high = min(low, height), max(high, height)
            below = 0
            for height in range(low, high + 1):
                above = last - first - below - self.histogram[height]
                # The 0.5 keeps the merit of an empty separator finite.
                merit = <double> below * above / (self.histogram[height] + 0.5)
                if merit > best:
                    best, best_axis, best_height = merit, axis, height
                below += self.histogram[height]
                self.histogram[height] = 0
        return best_axis, best_height

    cdef int split(self, Py_ssize_t first, Py_ssize_t last) except -1:
        """Order a range as the states below a separating plane, those above it, and those on it."""
        cdef Py_ssize_t axis = -1, k, below = first, above = first, on = last
        cdef int32_t height = 0, state
        if last - first > SMALL:
            axis, height = self.best_cut(first, last)
        if axis >= 0:
            for k in range(first, last):
                state = self.order[k]
                if self.heights[axis, state] < height:
                    self.order[below] = state
                    below += 1
                elif self.heights[axis, state] > height:
                    self.spare[above] = state
                    above += 1
                else:
                    on -= 1
                    self.spare[on] = state
            for k in range(below, on):
                self.order[k] = self.spare[first + k - below]
            for k in range(on, last):
                self.order[k] = self.spare[k]
            self.split(first, below)
            self.split(below, on)
            if last - self.ends[len(self.ends) - 2] <= SMALL:
                self.ends.pop()
        if last > self.ends[len(self.ends) - 1]:
            self.ends.append(last)
        return 0


def dissect(heights, Py_ssize_t kept, clock):
    cdef _Dissection dissection = _Dissection()
    size = heights.shape[1]
    order = np.roll(np.arange(size, dtype=np.int32), -kept)
    dissection.heights, dissection.order, dissection.spare, dissection.ends, dissection.clock = (
        heights, order, np.empty_like(order), [0], clock
    )
    dissection.histogram = np.zeros(int(heights.max()) + 1, dtype=np.int64)
    dissection.split(0, size - kept)
    return order, np.array(dissection.ends + [size] * (kept > 0), dtype=np.int64)
