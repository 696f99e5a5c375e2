# Numbers that carry their first and second derivatives by three variables.

from libc cimport math


cdef struct Jet:
    double value
    double first[3]
    double second[6]  # the lower triangle, by rows


cdef inline Jet constant(double value) noexcept nogil:
    cdef Jet result
    cdef int i
    result.value = value
    for i in range(3):
        result.first[i] = result.second[i] = result.second[3 + i] = 0
    return result


cdef inline Jet variable(double value, int index) noexcept nogil:
    cdef Jet result = constant(value)
    result.first[index] = 1
    return result


cdef inline Jet plus(Jet a, double factor, Jet b) noexcept nogil:
    """a + factor * b"""
    cdef int i
    a.value += factor * b.value
    for i in range(3):
        a.first[i] += factor * b.first[i]
    for i in range(6):
        a.second[i] += factor * b.second[i]
    return a


cdef inline void add_outer(Jet* target, double factor, const Jet* a, const Jet* b) noexcept nogil:
    """Add the symmetric part of the gradients' outer product to the second derivatives."""
    cdef int i, j
    for i in range(3):
        for j in range(i + 1):
            target.second[i * (i + 1) // 2 + j] += 0.5 * factor * (
                a.first[i] * b.first[j] + a.first[j] * b.first[i]
            )


cdef inline Jet times(Jet a, Jet b) noexcept nogil:
    cdef Jet result = plus(plus(constant(0), a.value, b), b.value, a)
    result.value = a.value * b.value
    add_outer(&result, 2, &a, &b)
    return result


cdef inline Jet through(Jet a, double value, double slope, double bend) noexcept nogil:
    """A function of `a`, given its value and two derivatives there."""
    cdef Jet result = plus(constant(0), slope, a)
    result.value = value
    add_outer(&result, bend, &a, &a)
    return result


cdef inline Jet exponential(Jet a) noexcept nogil:
    cdef double value = math.exp(a.value)
    return through(a, value, value, value)


cdef inline Jet composed(const Jet* outer, const Jet* inner) noexcept nogil:
    """A function of three jets, given its own jet by them."""
    cdef Jet result = constant(0)
    cdef int i, j
    for i in range(3):
        result = plus(result, outer.first[i], inner[i])
        for j in range(i + 1):
            add_outer(
                &result, outer.second[i * (i + 1) // 2 + j] * (1 + (j < i)), inner + i, inner + j
            )
    result.value = outer.value
    return result
