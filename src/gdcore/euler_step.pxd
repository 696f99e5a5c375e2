# The 1986 recursion for the survivors' moments, and its adjoint. Lanes need
# different numbers of steps; one that has finished takes steps of length zero.

from gdcore.diffusion cimport (
    Coefficients, State, observed_hazard_adjoint, rates, reported_hazard, state_of,
)
from gdcore.simd cimport at_least, lane_max, less, mask, select, splat, vec


cdef inline State euler_step(const Coefficients* k, State state, vec h) noexcept nogil:
    cdef State rate = rates(k, state)
    cdef mask moves = less(0.0, h)
    return state_of(
        select(moves, state.m + h * rate.m, state.m),
        select(moves, at_least(state.gamma + h * rate.gamma, 0.0), state.gamma),
    )


cdef inline vec step_length(Py_ssize_t taken, vec n_steps, double step) noexcept nogil:
    return select(less(<double>taken, n_steps), step, 0.0)


cdef inline vec euler_advance(
    const Coefficients* k, State* state, vec n_steps, double step
) noexcept nogil:
    """Take `n_steps`. Returns the hazard of the grid points left behind, times the step."""
    cdef vec total = splat(0.0)
    cdef vec h
    cdef State now = state[0]
    cdef Py_ssize_t taken
    for taken in range(<Py_ssize_t>lane_max(n_steps)):
        h = step_length(taken, n_steps, step)
        total += select(less(0.0, h), h * reported_hazard(k, now), 0.0)
        now = euler_step(k, now, h)
    state[0] = now
    return total


cdef inline void euler_advance_adjoint(
    const Coefficients* k, State start, vec n_steps, double step, double hazard_bar,
    State* state_bar, Coefficients* k_bar, State* path,
) noexcept nogil:
    """Carry `state_bar` back to `start`. `path` has room for the most steps of any lane."""
    cdef Py_ssize_t most = <Py_ssize_t>lane_max(n_steps)
    cdef Py_ssize_t taken
    cdef State now = start
    cdef State bar = state_bar[0]
    cdef Coefficients sums = k_bar[0]
    cdef vec h, m_rate_bar, gamma_rate_bar, slope
    for taken in range(most):
        path[taken] = now
        now = euler_step(k, now, step_length(taken, n_steps, step))

    for taken in range(most - 1, -1, -1):
        now = path[taken]
        h = step_length(taken, n_steps, step)
        # Nothing passes back through a variance that was clamped.
        bar.gamma = select(less(now.gamma + h * rates(k, now).gamma, 0.0), 0.0, bar.gamma)
        m_rate_bar = h * bar.m
        gamma_rate_bar = h * bar.gamma
        sums.a0 += m_rate_bar
        sums.a1 += m_rate_bar * now.m + 2.0 * gamma_rate_bar * now.gamma
        sums.b2 += gamma_rate_bar
        sums.mu1 -= m_rate_bar * now.gamma
        sums.mu2 -= 2.0 * now.gamma * (m_rate_bar * now.m + gamma_rate_bar * now.gamma)
        slope = k.a1 - 2.0 * k.mu2 * now.gamma
        bar.m += m_rate_bar * slope
        bar.gamma += 2.0 * gamma_rate_bar * slope - m_rate_bar * (k.mu1 + 2.0 * k.mu2 * now.m)
        observed_hazard_adjoint(k, now, hazard_bar * h, &bar, &sums)
    state_bar[0] = bar
    k_bar[0] = sums
