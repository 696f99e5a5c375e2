# One step of an individual's own Y under the 1986 scheme.

from libc.math cimport sqrt

from gdcore.diffusion cimport A0, A1, B2, MU0, MU1, MU2
from gdcore.simd cimport vec


cdef struct Chain:
    # Y <- drift + decay Y + shock eps
    double drift
    double decay
    double shock
    double mu0
    double mu1
    double mu2
    double step


cdef inline Chain chain_of(const double* parameters, double step) noexcept nogil:
    return Chain(
        parameters[A0] * step, 1.0 + parameters[A1] * step, sqrt(parameters[B2] * step),
        parameters[MU0], parameters[MU1], parameters[MU2], step,
    )


cdef inline vec move(const Chain* chain, vec y, vec normal) noexcept nogil:
    return chain.decay * y + (chain.drift + chain.shock * normal)


cdef inline vec hazard(const Chain* chain, vec y) noexcept nogil:
    return chain.mu0 + y * (chain.mu1 + chain.mu2 * y)
