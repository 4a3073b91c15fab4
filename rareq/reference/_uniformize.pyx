"""Powers of a uniformized chain's matrix, applied to a few vectors whose entries each have their own exponent."""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from rareq.reference.pace cimport pace
from rareq.reference.wide cimport STEP, Wide, add_product, logarithm, times, wide, zero

include "wide_arrays.pxi"


cdef class Powers:
    cdef const int64_t[::1] starts
    cdef const int32_t[::1] targets
    cdef Wide[::1] chances, law, values, spare
    cdef Py_ssize_t states, columns
    cdef object clock

    def __init__(self, matrix, log_law, log_columns, clock):
        self.starts, self.targets = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        self.chances, self.law = from_logs(np.log(matrix.data)), from_logs(log_law)
        self.values, self.spare = from_logs(log_columns), from_logs(log_columns)
        (self.columns, self.states), self.clock = log_columns.shape, clock

    def advance(self, Py_ssize_t steps):
        cdef double[:, ::1] means = np.empty((steps, self.columns))
        cdef Py_ssize_t step, column, state, k, work = 0
        cdef const Wide *before
        cdef Wide *after
        cdef Wide total
        for step in range(steps):
            for column in range(self.columns):
                before, after = &self.values[column * self.states], &self.spare[column * self.states]
                total = zero()
                for state in range(self.law.shape[0]):
                    add_product(&total, self.law[state], before[state])
                means[step, column] = logarithm(total)
                for state in range(self.states):
                    k = self.starts[state]
                    total = times(self.chances[k], before[self.targets[k]])
                    for k in range(k + 1, self.starts[state + 1]):
                        add_product(&total, self.chances[k], before[self.targets[k]])
                    after[state] = wide(total.mantissa, total.exponent)
                pace(&work, 8 + self.targets.shape[0], self.clock)
            self.values, self.spare = self.spare, self.values
        return np.asarray(means)

    def logs(self):
        cdef double[::1] logs = np.empty(self.values.shape[0])
        for k in range(logs.shape[0]):
            logs[k] = logarithm(self.values[k])
        return np.asarray(logs).reshape(self.columns, self.states)
