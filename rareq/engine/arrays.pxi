# The base of a class that points into NumPy arrays.

cdef class Arrays:
    cdef list arrays  # Keeps alive what the pointers point into.

    cdef void *held(self, array, dtype) except NULL:
        self.arrays.append(np.ascontiguousarray(array if array.size else [0], dtype=dtype))
        return <void *>address(self.arrays[len(self.arrays) - 1])

    cdef double *reals(self, array) except NULL:
        return <double *>self.held(array, np.float64)

    cdef int64_t *integers(self, array) except NULL:
        return <int64_t *>self.held(array, np.int64)
