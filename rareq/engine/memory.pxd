"""From a NumPy array to a pointer."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer


cdef inline const void *address(array) except NULL:
    """Return where a C-contiguous array begins. The caller keeps the array alive."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    cdef const void *start = view.buf
    PyBuffer_Release(&view)
    return start
