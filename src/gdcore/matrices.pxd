# Small dense matrices in row-major order, one per lane.

from gdcore.simd cimport (
    absolute, any_lane, less, mask, reciprocal, select, splat, sqrt, vec,
)


cdef inline void clear(vec* target, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] = splat(0.0)


cdef inline void copy(vec* target, const vec* source, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] = source[i]


cdef inline void blend(vec* target, mask where, const vec* source, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] = select(where, source[i], target[i])


cdef inline vec dot(const vec* x, const vec* y, Py_ssize_t n) noexcept nogil:
    cdef vec total = splat(0.0)
    cdef Py_ssize_t i
    for i in range(n):
        total += x[i] * y[i]
    return total


cdef inline vec column_dot(const vec* column, const vec* y, Py_ssize_t k) noexcept nogil:
    """A column of a (k, k) matrix, given by its first entry, times a vector."""
    cdef vec total = splat(0.0)
    cdef Py_ssize_t i
    for i in range(k):
        total += column[i * k] * y[i]
    return total


cdef inline void multiply(vec* product, const vec* x, const vec* y, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(k):
        for j in range(k):
            product[i * k + j] = column_dot(y + j, x + i * k, k)


cdef inline void symmetrise(vec* x, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(k):
        for j in range(i):
            x[i * k + j] = 0.5 * (x[i * k + j] + x[j * k + i])
            x[j * k + i] = x[i * k + j]


cdef inline void swap(vec* x, vec* y, mask where, Py_ssize_t n) noexcept nogil:
    cdef vec held
    cdef Py_ssize_t i
    for i in range(n):
        held = x[i]
        x[i] = select(where, y[i], held)
        y[i] = select(where, held, y[i])


cdef inline vec invert(vec* x, vec* inverse, Py_ssize_t k) noexcept nogil:
    """Gauss-Jordan with each lane's own pivots. Destroys `x` and returns |det x|."""
    cdef vec determinant = splat(1.0)
    cdef vec factor
    cdef mask larger
    cdef Py_ssize_t p, i, j
    if k == 2:
        determinant = x[0] * x[3] - x[1] * x[2]
        factor = reciprocal(determinant)
        inverse[0], inverse[1] = factor * x[3], -factor * x[1]
        inverse[2], inverse[3] = -factor * x[2], factor * x[0]
        return absolute(determinant)
    clear(inverse, k * k)
    for i in range(k):
        inverse[i * k + i] = splat(1.0)
    for p in range(k):
        for i in range(p + 1, k):
            larger = less(absolute(x[p * k + p]), absolute(x[i * k + p]))
            if any_lane(larger):
                swap(x + p * k, x + i * k, larger, k)
                swap(inverse + p * k, inverse + i * k, larger, k)
        determinant *= absolute(x[p * k + p])
        factor = reciprocal(x[p * k + p])
        for j in range(k):
            x[p * k + j] *= factor
            inverse[p * k + j] *= factor
        for i in range(k):
            if i != p:
                factor = x[i * k + p]
                for j in range(k):
                    x[i * k + j] -= factor * x[p * k + j]
                    inverse[i * k + j] -= factor * inverse[p * k + j]
    return determinant


cdef inline void cholesky(const vec* x, vec* root, Py_ssize_t k) noexcept nogil:
    """A lower triangular root of a semi-definite `x`; a pivot lost in rounding counts as 0."""
    cdef vec pivot, scale
    cdef mask nothing
    cdef Py_ssize_t i, j
    clear(root, k * k)
    for j in range(k):
        pivot = x[j * k + j] - dot(root + j * k, root + j * k, j)
        nothing = ~less(1e-14 * absolute(x[j * k + j]), pivot)
        scale = select(nothing, 0.0, reciprocal(sqrt(pivot)))
        for i in range(j, k):
            root[i * k + j] = (x[i * k + j] - dot(root + i * k, root + j * k, j)) * scale
