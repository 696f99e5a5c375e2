# Cython takes `vec` for a double and `bits` for an integer; simd.h makes them vectors.
# Assigning a plain number to one, dividing a plain number by one, or comparing two
# with `<` does not compile: use `splat`, `reciprocal` and `less`.

from libc.stdint cimport uint64_t, uintptr_t


cdef extern from "simd.h" nogil:
    ctypedef double vec "gd_vec"
    ctypedef uint64_t bits "gd_bits"
    ctypedef unsigned int mask "gd_mask"
    # As a return type, it has every call inlined, so that constant arguments reach the loops.
    ctypedef void flat "GD_FLAT void"

    enum:
        LANES "GD_LANES"

    vec splat "gd_splat" (double x)
    vec load "gd_load" (const double* source)
    void store "gd_store" (double* target, vec value)
    bits as_bits "gd_as_bits" (vec value)
    vec as_vec "gd_as_vec" (bits value)
    vec sqrt "gd_sqrt" (vec value)
    vec quick_sqrt "gd_quick_sqrt" (vec value)  # to 1e-12; not for zero or infinity
    mask less "gd_less" (vec x, vec y)
    mask less_equal "gd_less_equal" (vec x, vec y)
    vec select "gd_select" (mask condition, vec if_true, vec if_false)
    unsigned int lanes_set "gd_lanes_set" (mask condition)
    int count "gd_count" (mask condition)
    # Writes the kept lanes first; may overwrite all LANES slots.
    void compress "gd_compress" (double* target, vec value, mask keep)


cdef enum:
    # The widest build. Data layouts use it, so that they suit every build.
    MAX_LANES = 8


cdef inline Py_ssize_t vectors(Py_ssize_t size) noexcept nogil:
    return (size + LANES - 1) // LANES


cdef inline bint any_lane(mask condition) noexcept nogil:
    return lanes_set(condition) != 0


cdef inline mask is_number(vec x) noexcept nogil:
    return less_equal(x, x)


cdef inline vec at_least(vec x, double floor) noexcept nogil:
    """max(x, floor), keeping NaN."""
    return select(less(x, floor), floor, x)


cdef inline vec at_most(vec x, double ceiling) noexcept nogil:
    """min(x, ceiling), keeping NaN."""
    return select(less(ceiling, x), ceiling, x)


cdef inline vec reciprocal(vec x) noexcept nogil:
    return splat(1.0) / x


cdef inline vec absolute(vec x) noexcept nogil:
    return as_vec(as_bits(x) & 0x7FFFFFFFFFFFFFFFULL)


cdef inline vec counting_from(double first) noexcept nogil:
    """first, first + 1, ... across the lanes."""
    cdef double[MAX_LANES] offsets
    cdef int lane
    for lane in range(LANES):
        offsets[lane] = lane
    return first + load(offsets)


cdef inline double lane_sum(vec x) noexcept nogil:
    cdef double[MAX_LANES] values
    cdef double total = 0
    cdef int lane
    store(values, x)
    for lane in range(LANES):
        total += values[lane]
    return total


cdef inline double lane_max(vec x) noexcept nogil:
    cdef double[MAX_LANES] values
    cdef int lane
    store(values, x)
    for lane in range(1, LANES):
        values[0] = max(values[0], values[lane])
    return values[0]


cdef inline void* aligned(double* memory) noexcept nogil:
    """The first address that can hold a vec: at most MAX_LANES doubles on."""
    return <void*>((<uintptr_t>memory + 63) & ~(<uintptr_t>63))
