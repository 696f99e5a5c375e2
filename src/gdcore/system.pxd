# The observed hazard and the Euler step for any number of variables, with their adjoints.
# timetable.pxd gives the order of a state and of the coefficients.

from gdcore.matrices cimport column_dot, copy, dot, multiply, symmetrise
from gdcore.simd cimport at_least, less, mask, select, vec
from gdcore.timetable cimport Local


cdef inline vec mean_hazard(Py_ssize_t k, const vec* hazard, const vec* state) noexcept nogil:
    """mu0 + mu1'm + m' mu2 m + trace(mu2 gamma)"""
    cdef const vec* mu2 = hazard + 1 + k
    cdef vec total = hazard[0] + dot(mu2, state + k, k * k)
    cdef Py_ssize_t i
    for i in range(k):
        total += state[i] * (hazard[1 + i] + dot(mu2 + i * k, state, k))
    return at_least(total, 0.0)


cdef inline vec point_hazard(Py_ssize_t k, const vec* hazard, const vec* y) noexcept nogil:
    """mu0 + mu1'y + y' mu2 y"""
    cdef vec total = hazard[0]
    cdef Py_ssize_t i
    for i in range(k):
        total += y[i] * (hazard[1 + i] + dot(hazard + 1 + k + i * k, y, k))
    return at_least(total, 0.0)


cdef inline void mean_hazard_adjoint(
    Py_ssize_t k, const vec* hazard, const vec* state, vec bar, vec* hazard_bar, vec* state_bar
) noexcept nogil:
    cdef const vec* mu2 = hazard + 1 + k
    cdef Py_ssize_t i, j
    hazard_bar[0] += bar
    for i in range(k):
        hazard_bar[1 + i] += bar * state[i]
        state_bar[i] += bar * (hazard[1 + i] + 2.0 * dot(mu2 + i * k, state, k))
        for j in range(k):
            hazard_bar[1 + k + i * k + j] += bar * (state[i] * state[j] + state[k + i * k + j])
            state_bar[k + i * k + j] += bar * mu2[i * k + j]


cdef inline void hazard_slope(
    Py_ssize_t k, const vec* hazard, const vec* m, vec* slope
) noexcept nogil:
    """mu1 + 2 mu2 m"""
    cdef Py_ssize_t i
    for i in range(k):
        slope[i] = hazard[1 + i] + 2.0 * dot(hazard + 1 + k + i * k, m, k)


cdef inline void zero_negative(Py_ssize_t k, const vec* gamma, vec* target) noexcept nogil:
    """Zero the row and column of `target` for each variance in `gamma` that is negative."""
    cdef mask negative
    cdef Py_ssize_t i, j
    for i in range(k):
        negative = less(gamma[i * k + i], 0.0)
        for j in range(k):
            target[i * k + j] = select(negative, 0.0, target[i * k + j])
            target[j * k + i] = select(negative, 0.0, target[j * k + i])


cdef inline void euler_moments(
    Py_ssize_t k, const Local* local, const vec* state, vec* end, vec* scratch
) noexcept nogil:
    """One step, before `zero_negative`. Leaves gamma mu2, then the slope, in `scratch`."""
    cdef const vec* a1 = local.process + k
    cdef const vec* gamma = state + k
    cdef vec* slope = scratch + k * k
    cdef Py_ssize_t i, j
    multiply(scratch, gamma, local.hazard + 1 + k, k)
    hazard_slope(k, local.hazard, state, slope)
    for i in range(k):
        end[i] = (
            state[i] + local.process[i] + dot(a1 + i * k, state, k) - dot(gamma + i * k, slope, k)
        )
        for j in range(k):
            end[k + i * k + j] = gamma[i * k + j] + a1[(k + i) * k + j] + 2.0 * (
                dot(a1 + i * k, gamma + j * k, k) - dot(scratch + i * k, gamma + j * k, k)
            )
    symmetrise(end + k, k)


cdef inline void euler_moments_adjoint(
    Py_ssize_t k, const Local* local, const vec* state, const vec* end, vec* state_bar,
    const Local* local_bar, vec* scratch,
) noexcept nogil:
    """After `euler_moments`. `scratch` has room for three states."""
    cdef const vec* a1 = local.process + k
    cdef const vec* gamma = state + k
    cdef const vec* slope = scratch + k * k
    cdef vec* end_bar = scratch + k + k * k
    cdef vec* spread_bar = end_bar + k
    cdef vec* slope_bar = spread_bar + k * k
    cdef vec* product = slope_bar + k
    cdef Py_ssize_t i, j
    zero_negative(k, end + k, state_bar + k)
    copy(end_bar, state_bar, k + k * k)
    multiply(product, spread_bar, gamma, k)
    for i in range(k):
        slope_bar[i] = -dot(gamma + i * k, end_bar, k)
    for i in range(k):
        local_bar.process[i] += end_bar[i]
        local_bar.hazard[1 + i] += slope_bar[i]
        state_bar[i] += (
            column_dot(a1 + i, end_bar, k) + 2.0 * dot(local.hazard + 1 + k + i * k, slope_bar, k)
        )
        for j in range(k):
            local_bar.process[k + i * k + j] += end_bar[i] * state[j] + 2.0 * product[i * k + j]
            local_bar.process[k + (k + i) * k + j] += spread_bar[i * k + j]
            local_bar.hazard[1 + k + i * k + j] += 2.0 * (
                slope_bar[i] * state[j] - column_dot(product + j, gamma + i * k, k)
            )
            state_bar[k + i * k + j] += (
                2.0 * column_dot(a1 + j, spread_bar + i * k, k) - end_bar[i] * slope[j]
                - 4.0 * column_dot(scratch + j, spread_bar + i * k, k)
            )
    symmetrise(state_bar + k, k)
