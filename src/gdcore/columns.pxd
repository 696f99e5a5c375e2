# Moving one value per individual between arrays and lanes, at any stride and
# without reading or writing past the last individual.

from gdcore.simd cimport LANES, MAX_LANES, load, splat, store, vec


cdef struct Column:
    const char* data
    Py_ssize_t stride  # bytes; 0 when everyone shares one value
    Py_ssize_t length


cdef inline Column column(const double[:] values) noexcept nogil:
    """A view that is valid while the array behind `values` lives."""
    cdef Column result
    result.data = <const char*>&values[0] if values.shape[0] else NULL
    result.stride = values.strides[0]
    result.length = values.shape[0]
    return result


cdef inline double item(const Column* source, Py_ssize_t row) noexcept nogil:
    return (<const double*>(source.data + row * source.stride))[0]


cdef inline vec gather(const Column* source, Py_ssize_t first) noexcept nogil:
    """Rows from `first` on; lanes past the end repeat the last row."""
    cdef double[MAX_LANES] values
    cdef int lane
    if source.stride == 0:
        return splat(item(source, 0))
    if source.stride == sizeof(double) and first + LANES <= source.length:
        return load(<const double*>source.data + first)
    for lane in range(LANES):
        values[lane] = item(source, min(first + lane, source.length - 1))
    return load(values)


cdef inline void scatter(
    double* target, Py_ssize_t stride, Py_ssize_t room, vec value
) noexcept nogil:
    """Write at most `room` lanes, `stride` doubles apart."""
    cdef double[MAX_LANES] values
    cdef Py_ssize_t lane
    if stride == 1 and room >= LANES:
        store(target, value)
        return
    store(values, value)
    for lane in range(min(room, <Py_ssize_t>LANES)):
        target[lane * stride] = values[lane]
