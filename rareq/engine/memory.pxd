"""From a NumPy array to a pointer."""


cdef inline const void *address(array) except NULL:
    """Return where a C-contiguous array that is not empty begins. The caller keeps the array alive."""
    if not array.flags.c_contiguous or not array.size:
        raise ValueError("The engine needs arrays that are contiguous and not empty.")
    return <const void *><size_t>array.__array_interface__["data"][0]
