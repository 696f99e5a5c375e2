# A stack that grows as needed, on which a forward pass leaves what its reverse pass reads.

from libc.stdlib cimport realloc

from gdcore.simd cimport LANES, load, store, vec


cdef struct Tape:
    double* data
    Py_ssize_t length
    Py_ssize_t room
    bint exhausted  # out of memory; nothing on the tape may then be read


cdef inline void push(Tape* tape, const vec* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef void* larger
    if tape.length + n * LANES > tape.room:
        larger = realloc(tape.data, 2 * (tape.room + n * LANES) * sizeof(double))
        if larger == NULL:
            tape.exhausted = True
            return
        tape.data = <double*>larger
        tape.room = 2 * (tape.room + n * LANES)
    for i in range(n):
        store(tape.data + tape.length + i * LANES, values[i])
    tape.length += n * LANES


cdef inline void pop(Tape* tape, vec* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    tape.length -= n * LANES
    for i in range(n):
        values[i] = load(tape.data + tape.length + i * LANES)
