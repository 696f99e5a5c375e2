# Conditioning on one marker, z = offset + loading'Y + error, and its adjoint. Errors are
# independent, so a visit takes its markers in turn. A NaN z changes nothing.
# A gauge is the marker's loading, offset and noise variance.

from gdcore.matrices cimport dot
from gdcore.simd cimport is_number, mask, reciprocal, select, vec
from gdcore.vector_math cimport log


cdef struct Surprise:
    vec spread     # S
    vec precision  # 1 / S; 0 where nothing was measured
    vec error      # z less its mean


cdef inline Surprise surprise_of(
    Py_ssize_t k, const vec* gauge, vec z, const vec* state, vec* shared
) noexcept nogil:
    """Also sets `shared`, the covariance of Y and z."""
    cdef mask measured = is_number(z)
    cdef Surprise surprise
    cdef Py_ssize_t i
    for i in range(k):
        shared[i] = dot(state + k + i * k, gauge, k)
    surprise.spread = dot(gauge, shared, k) + gauge[k + 1]
    surprise.precision = select(measured, reciprocal(surprise.spread), 0.0)
    surprise.error = select(measured, z - gauge[k] - dot(gauge, state, k), 0.0)
    return surprise


cdef inline vec observe(
    Py_ssize_t k, const vec* gauge, vec z, vec* state, vec* scratch
) noexcept nogil:
    """Update `state` and return the log density of z."""
    cdef Surprise surprise = surprise_of(k, gauge, z, state, scratch)
    cdef vec score = surprise.error * surprise.precision
    cdef Py_ssize_t i, j
    for i in range(k):
        state[i] += scratch[i] * score
        for j in range(i + 1):
            state[k + i * k + j] -= scratch[i] * surprise.precision * scratch[j]
            state[k + j * k + i] = state[k + i * k + j]
    cdef vec deviance = log(6.283185307179586 * surprise.spread) + surprise.error * score
    return select(is_number(z), -0.5 * deviance, 0.0)


cdef inline void observe_adjoint(
    Py_ssize_t k, const vec* gauge, vec z, const vec* before, vec density_bar, vec* state_bar,
    vec* gauge_bar, vec* scratch,
) noexcept nogil:
    cdef vec* shared = scratch
    cdef vec* shared_bar = scratch + k
    cdef Surprise surprise = surprise_of(k, gauge, z, before, shared)
    cdef vec precision = surprise.precision
    cdef vec score = surprise.error * precision
    cdef Py_ssize_t i, j
    for i in range(k):
        shared_bar[i] = dot(state_bar + k + i * k, shared, k) * precision
    cdef vec shift_bar = dot(state_bar, shared, k) * precision
    cdef vec error_bar = shift_bar - density_bar * score
    cdef vec spread_bar = (
        dot(shared, shared_bar, k) * precision - shift_bar * score
        + 0.5 * density_bar * (score * score - precision)
    )
    for i in range(k):
        shared_bar[i] = state_bar[i] * score - 2.0 * shared_bar[i] + spread_bar * gauge[i]
    for i in range(k):
        gauge_bar[i] += (
            spread_bar * shared[i] + dot(before + k + i * k, shared_bar, k) - error_bar * before[i]
        )
        state_bar[i] -= error_bar * gauge[i]
        for j in range(k):
            state_bar[k + i * k + j] += 0.5 * (shared_bar[i] * gauge[j] + shared_bar[j] * gauge[i])
    gauge_bar[k] -= error_bar
    gauge_bar[k + 1] += spread_bar
