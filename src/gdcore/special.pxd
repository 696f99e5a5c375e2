# Special functions of the mortality laws, each accurate where its textbook formula cancels.

from libc.math cimport INFINITY

from gdcore.simd cimport absolute, any_lane, less, mask, reciprocal, select, splat, vec
from gdcore.vector_math cimport exp, log


cdef enum:
    EXP_TERMS = 18  # to rounding, for |x| < 1
    LOG_TERMS = 14  # for |x| < 0.05


cdef inline vec polynomial(vec x, const double* coefficients, int n) noexcept nogil:
    cdef vec total = splat(coefficients[n - 1])
    cdef int j
    for j in range(n - 2, -1, -1):
        total = total * x + coefficients[j]
    return total


cdef inline vec log1p(vec x) noexcept nogil:
    cdef vec u = 1.0 + x
    # The second term restores what was rounded off in u.
    cdef vec lost = select(less(0.0, u) & less(u, INFINITY), (x - (u - 1.0)) / u, 0.0)
    return log(u) + lost


cdef inline void exp_mean_series(int order, double* series) noexcept nogil:
    cdef double factorial = 1
    cdef int n
    for n in range(EXP_TERMS):
        series[n] = 1 / (factorial * (n + order + 1))
        factorial *= n + 1


cdef inline vec exp_mean(vec x, int order, const double* series) noexcept nogil:
    """The mean of s^order exp(x s) over 0 < s < 1: (exp(x) - 1) / x and its derivatives."""
    cdef mask small = less(absolute(x), 1.0)
    cdef vec growth = exp(x)
    cdef vec inverse = reciprocal(x)
    cdef vec mean = (growth - 1.0) * inverse
    cdef int k
    for k in range(1, order + 1):
        mean = (growth - <double>k * mean) * inverse
    if any_lane(small):
        return select(small, polynomial(x, series, EXP_TERMS), mean)
    return mean


cdef inline vec expm1(vec x, const double* series) noexcept nogil:
    """`series` is that of `exp_mean` at order 0."""
    return select(less(absolute(x), 1.0), x * polynomial(x, series, EXP_TERMS), exp(x) - 1.0)


cdef inline void log_mean_series(int order, double* series) noexcept nogil:
    cdef double binomial = 1
    cdef int n
    for n in range(LOG_TERMS):
        series[n] = binomial / (n + order + 1)
        binomial *= -(n + order + 1.0) / (n + 1)


cdef inline vec log_mean(vec x, int order, const double* series) noexcept nogil:
    """The mean of s^order / (1 + x s)^(order + 1) over 0 < s < 1: log(1 + x) / x at order 0."""
    cdef vec inverse = reciprocal(x)
    cdef vec mean = log1p(x) * inverse
    cdef vec power = splat(1.0)
    cdef int k
    for k in range(1, order + 1):
        power = power / (1.0 + x)
        mean = (mean - power * (1.0 / k)) * inverse
    return select(less(absolute(x), 0.05), polynomial(x, series, LOG_TERMS), mean)


cdef extern from *:
    """
    static const double gd_mills_series[24] = {
        1.9280810471531575, -1.66786659518896, 1.2415470615738775, -0.7859110755465564,
        0.4136447157321585, -0.17325473408686237, 0.05212550242204108, -0.007503282824110726,
        -0.001999962068763271, 0.0013658591836822514, -0.00014883252059344195,
        -0.00012473575030704642, 4.1812674011026156e-05, 9.975019887056722e-06,
        -6.940506858753588e-06, -8.364769829555506e-07, 1.0865133209531299e-06,
        9.714014063729512e-08, -1.6895078588786814e-07, -1.7716963082651302e-08,
        2.3233082810126316e-08, 3.314020668482012e-09, -1.9658975117262993e-09,
        -3.5573872689803867e-10};
    """
    # A Chebyshev fit (mpmath.chebyfit) of (z + 5) mills(z), in powers of (z - 5) / (z + 5).
    const double MILLS_SERIES "gd_mills_series" [24]


cdef inline vec mills(vec z) noexcept nogil:
    """The normal distribution's upper tail over its density, for z >= 0."""
    cdef vec inverse = reciprocal(z + 5.0)
    return inverse * polynomial(1.0 - 10.0 * inverse, MILLS_SERIES, 24)
