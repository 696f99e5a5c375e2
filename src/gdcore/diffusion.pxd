# The one-variable model: dY = (a0 + a1 Y) dt + b dW, hazard mu0 + mu1 Y + mu2 Y^2.
# A name ending in `_bar` is the derivative of the log-likelihood by that quantity.

from gdcore.simd cimport at_least, less, select, splat, vec


cdef enum:
    # Positions in a parameter array; covariate effects follow. B2 is b squared.
    A0, A1, B2, MU0, MU1, MU2, M0, GAMMA0, NOISE, N_PARAMETERS


cdef struct Coefficients:
    vec a0
    vec a1
    vec b2
    vec mu0  # the mu's include each individual's relative risk
    vec mu1
    vec mu2


cdef struct State:
    vec m
    vec gamma


cdef inline Coefficients coefficients(const double* parameters, vec risk) noexcept nogil:
    cdef Coefficients k
    k.a0 = splat(parameters[A0])
    k.a1 = splat(parameters[A1])
    k.b2 = splat(parameters[B2])
    k.mu0 = risk * parameters[MU0]
    k.mu1 = risk * parameters[MU1]
    k.mu2 = risk * parameters[MU2]
    return k


cdef inline State state_of(vec m, vec gamma) noexcept nogil:
    cdef State state
    state.m = m
    state.gamma = gamma
    return state


cdef inline vec observed_hazard(const Coefficients* k, State state) noexcept nogil:
    cdef vec varying = (k.mu1 + k.mu2 * state.m) * state.m + k.mu2 * state.gamma
    return at_least(k.mu0 + varying, 0.0)


cdef inline vec reported_hazard(const Coefficients* k, State state) noexcept nogil:
    """The observed hazard, even where a Y that it does not depend on has overflowed."""
    return select(less(0.0, k.mu2), observed_hazard(k, state), k.mu0)


cdef inline void observed_hazard_adjoint(
    const Coefficients* k, State state, vec hazard_bar, State* state_bar, Coefficients* k_bar
) noexcept nogil:
    state_bar.m += hazard_bar * (k.mu1 + 2.0 * k.mu2 * state.m)
    state_bar.gamma += hazard_bar * k.mu2
    k_bar.mu0 += hazard_bar
    k_bar.mu1 += hazard_bar * state.m
    k_bar.mu2 += hazard_bar * (state.m * state.m + state.gamma)


cdef inline State rates(const Coefficients* k, State state) noexcept nogil:
    """dm/dt and dgamma/dt among survivors."""
    return state_of(
        k.a0 + k.a1 * state.m - state.gamma * (k.mu1 + 2.0 * k.mu2 * state.m),
        2.0 * state.gamma * (k.a1 - k.mu2 * state.gamma) + k.b2,
    )
