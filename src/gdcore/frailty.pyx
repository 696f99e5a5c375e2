"""The survivors' mean of Y^2 under a hazard mu(t) Y^2, by turns of movement and selection."""

from libc.math cimport exp, expm1, log1p


cdef inline double shrinkage_for(double m, double gamma, double observed) noexcept nogil:
    """Solve 2 observed = u + (m^2 / gamma) (1 - exp(-u)). It is concave, so Newton climbs to it."""
    cdef double step, u = 0
    cdef int _
    if gamma == 0:
        return 0
    for _ in range(1000):
        step = (gamma * (2 * observed - u) + m * m * expm1(-u)) / (gamma + m * m * exp(-u))
        u += step
        if not step > 1e-9 * u:
            break
    return u


def follow(
    double m, double gamma, const double[:, ::1] moves, const double[::1] amounts,
    bint is_observed, double[::1] frailty,
):
    """See frailty.pyi."""
    cdef double u
    cdef Py_ssize_t i
    with nogil:
        frailty[0] = m * m + gamma
        for i in range(amounts.shape[0]):
            m = moves[0, i] * m + moves[1, i]
            gamma = moves[0, i] * moves[0, i] * gamma + moves[2, i]
            # Selection alone divides both moments by exp(u) = 1 + 2 gamma integral(mu).
            if is_observed:
                u = shrinkage_for(m, gamma, amounts[i])
            else:
                u = log1p(2 * gamma * amounts[i])
            m = moves[0, i] * m * exp(-u) + moves[1, i]
            gamma = moves[0, i] * moves[0, i] * gamma * exp(-u) + moves[2, i]
            frailty[i + 1] = m * m + gamma
