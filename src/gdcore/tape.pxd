# A stack that grows as needed, on which a forward pass leaves what its reverse pass reads.

from libc.stdlib cimport free, malloc

from gdcore.matrices cimport copy
from gdcore.simd cimport MAX_LANES, aligned, store, vec


cdef struct Tape:
    # All zeros is an empty tape.
    double* memory  # to be freed
    vec* data
    Py_ssize_t length
    Py_ssize_t room
    bint exhausted  # out of memory; nothing on the tape may then be read


cdef inline bint reserve(Tape* tape, Py_ssize_t n) noexcept nogil:
    """Make room for `n` more vectors, and say whether that succeeded."""
    if tape.length + n <= tape.room:
        return True
    cdef Py_ssize_t room = 2 * (tape.room + n)
    cdef double* larger = <double*>malloc(room * sizeof(vec) + MAX_LANES * sizeof(double))
    if larger == NULL:
        tape.exhausted = True
        return False
    copy(<vec*>aligned(larger), tape.data, tape.length)
    free(tape.memory)
    tape.memory, tape.data, tape.room = larger, <vec*>aligned(larger), room
    return True


cdef inline void push(Tape* tape, const vec* values, Py_ssize_t n) noexcept nogil:
    if reserve(tape, n):
        copy(tape.data + tape.length, values, n)
        tape.length += n


cdef inline vec* pop(Tape* tape, Py_ssize_t n) noexcept nogil:
    """The last `n` vectors, which stay valid until the next push."""
    tape.length -= n
    return tape.data + tape.length


cdef inline Py_ssize_t first_lane(vec count) noexcept nogil:
    """Read back a whole number that was pushed in every lane."""
    cdef double lanes[MAX_LANES]
    store(lanes, count)
    return <Py_ssize_t>lanes[0]
