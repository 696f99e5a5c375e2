# Individuals at the start of a projection or a simulation, read from arrays with a row each.

from gdcore.columns cimport Column, column, gather, scatter
from gdcore.simd cimport store, vec
from gdcore.stepper cimport Stepper
from gdcore.timetable cimport state_width


cdef struct Matrix:
    Column first
    Py_ssize_t stride  # bytes from one column to the next


cdef struct Starters:
    Column time
    Column first_piece
    Matrix state


cdef inline Matrix matrix(const double[:, :] values) noexcept:
    """A view that is valid while the array behind `values` lives."""
    cdef const char* data = NULL
    if values.shape[0] and values.shape[1]:
        data = <const char*>&values[0, 0]
    return Matrix(Column(data, values.strides[0], values.shape[0]), values.strides[1])


cdef inline Column column_of(const Matrix* source, Py_ssize_t j) noexcept nogil:
    return Column(source.first.data + j * source.stride, source.first.stride, source.first.length)


cdef inline vec gather_from(const Matrix* source, Py_ssize_t j, Py_ssize_t first) noexcept nogil:
    cdef Column values = column_of(source, j)
    return gather(&values, first)


cdef inline Starters starters_from(object layout) except *:
    cdef Starters who
    who.time = column(layout.time)
    who.first_piece = column(layout.first_piece)
    who.state = matrix(layout.state)
    return who


cdef inline void start_lanes(const Starters* who, Py_ssize_t first, Stepper* s) noexcept nogil:
    cdef Py_ssize_t j
    s.now = gather(&who.time, first)
    store(s.pieces, gather(&who.first_piece, first))
    for j in range(state_width(s.table.k)):
        s.state[j] = gather_from(&who.state, j, first)


cdef inline void scatter_all(
    double* target, Py_ssize_t stride, Py_ssize_t room, const vec* values, Py_ssize_t n
) noexcept nogil:
    """Write `n` neighbouring values for each of at most `room` lanes, `stride` doubles apart."""
    cdef Py_ssize_t j
    for j in range(n):
        scatter(target + j, stride, room, values[j])
