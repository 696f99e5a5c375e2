# A tail of the generalised gamma distribution over its density, with derivatives by its shape.
#
# The standardised log time w has density proportional to exp(-(exp(q w) - 1 - q w) / q^2).
# So x = k exp(q w) has the gamma distribution of shape k = 1 / q^2, and at q = 0, w is normal.

from libc.math cimport fabs, log as scalar_log

from gdcore.simd cimport (
    absolute, any_lane, at_most, less, less_equal, mask, reciprocal, select, splat, sqrt, vec,
)
from gdcore.special cimport EXP_TERMS, exp_mean_series
from gdcore.vector_math cimport exp, log


cdef enum:
    N_NODES = 32
    MOST_TERMS = 2000


cdef struct Jet:
    # A value, and its first two derivatives by q.
    vec value
    vec first
    vec second


cdef struct Tail:
    vec side  # 1 for the tail above w, -1 for that below
    Jet log_ratio


cdef inline Jet jet(vec value, vec first, vec second) noexcept nogil:
    cdef Jet result
    result.value = value
    result.first = first
    result.second = second
    return result


cdef inline Jet constant(double value) noexcept nogil:
    return jet(splat(value), splat(0.0), splat(0.0))


cdef inline Jet plus(Jet a, Jet b) noexcept nogil:
    return jet(a.value + b.value, a.first + b.first, a.second + b.second)


cdef inline Jet scaled(Jet a, vec factor) noexcept nogil:
    return jet(a.value * factor, a.first * factor, a.second * factor)


cdef inline Jet times(Jet a, Jet b) noexcept nogil:
    return jet(
        a.value * b.value,
        a.first * b.value + a.value * b.first,
        a.second * b.value + 2.0 * a.first * b.first + a.value * b.second,
    )


cdef inline Jet one_over(Jet a) noexcept nogil:
    cdef vec inverse = reciprocal(a.value)
    cdef vec rate = a.first * inverse
    return jet(inverse, -rate * inverse, (2.0 * rate * rate - a.second * inverse) * inverse)


cdef inline Jet exp_of(Jet a) noexcept nogil:
    cdef vec value = exp(a.value)
    return jet(value, value * a.first, value * (a.second + a.first * a.first))


cdef inline Jet log_of(Jet a) noexcept nogil:
    cdef vec rate = a.first / a.value
    return jet(log(a.value), rate, a.second / a.value - rate * rate)


cdef inline Jet choose(mask condition, Jet a, Jet b) noexcept nogil:
    return jet(
        select(condition, a.value, b.value),
        select(condition, a.first, b.first),
        select(condition, a.second, b.second),
    )


cdef inline mask adds_to(Jet term, Jet total) noexcept nogil:
    return less(
        1e-17 * total.value,
        absolute(term.value) + 1e-3 * absolute(term.first) + 1e-6 * absolute(term.second),
    )


cdef inline Jet lower_series(Jet k, Jet x, mask active) noexcept nogil:
    """The sum of x^n / (k (k + 1) ... (k + n))."""
    cdef Jet term = one_over(k)
    cdef Jet total = term
    cdef int n
    for n in range(1, MOST_TERMS):
        term = times(term, times(x, one_over(plus(k, constant(n)))))
        total = choose(active, plus(total, term), total)
        active = active & adds_to(term, total)
        if not any_lane(active):
            break
    return total


cdef inline Jet upper_fraction(Jet k, Jet x, mask active) noexcept nogil:
    """x times Legendre's continued fraction, 1 / (x + 1 - k + 1 (k - 1) / (x + 3 - k + ...))."""
    cdef Jet denominator = plus(plus(x, constant(1.0)), scaled(k, splat(-1.0)))
    cdef Jet ratio = one_over(denominator)
    cdef Jet term = times(x, ratio)
    cdef Jet total = term
    cdef Jet carried
    cdef int n
    # Steed's method, which adds the differences between convergents.
    for n in range(1, MOST_TERMS):
        carried = times(scaled(plus(k, constant(-n)), splat(n)), ratio)
        ratio = one_over(plus(plus(denominator, constant(2.0 * n)), carried))
        term = scaled(times(term, times(carried, ratio)), splat(-1.0))
        total = choose(active, plus(total, term), total)
        active = active & adds_to(term, total)
        if not any_lane(active):
            break
    return total


cdef inline Tail by_incomplete_gamma(vec w, double q, mask active) noexcept nogil:
    cdef Jet log_q = jet(splat(scalar_log(fabs(q))), splat(1 / q), splat(-1 / (q * q)))
    cdef Jet log_k = scaled(log_q, splat(-2.0))
    cdef Jet log_x = plus(log_k, jet(q * w, w, splat(0.0)))
    cdef Jet k = exp_of(log_k)
    # Beyond this the fraction is 1 / x to rounding.
    cdef Jet x = exp_of(jet(at_most(log_x.value, 300.0), log_x.first, log_x.second))
    cdef mask upper = less(k.value + 1.5, x.value)
    cdef Jet above = log_of(upper_fraction(k, x, active & upper))
    cdef Jet below = log_of(lower_series(k, x, active & ~upper))
    cdef Jet chosen = choose(upper, plus(above, scaled(log_x, splat(-1.0))), below)
    cdef Tail tail
    tail.side = select(upper, 1.0, -1.0) * (1.0 if q > 0 else -1.0)
    tail.log_ratio = plus(chosen, scaled(log_q, splat(-1.0)))
    return tail


cdef inline Jet series_in(vec u, double q, const double* series) noexcept nogil:
    """A power series at q u, by Horner's rule."""
    cdef vec x = q * u
    cdef Jet total = constant(series[EXP_TERMS - 1])
    cdef int n
    for n in range(EXP_TERMS - 2, -1, -1):
        total.second = total.second * x + total.first
        total.first = total.first * x + total.value
        total.value = total.value * x + series[n]
    return jet(total.value, total.first * u, 2.0 * total.second * u * u)


cdef inline Tail by_quadrature(vec w, double q, const double* rule) noexcept nogil:
    """Integrate the density's fall from w outwards. `rule` is Gauss's nodes, then weights."""
    cdef double[EXP_TERMS] first_order, second_order
    cdef int n
    exp_mean_series(0, first_order)
    for n in range(EXP_TERMS):
        second_order[n] = first_order[n] / (n + 2)
    cdef Tail tail
    tail.side = select(less(w, 0.0), -1.0, 1.0)
    cdef Jet slope = scaled(series_in(w, q, first_order), absolute(w))
    cdef Jet curvature = exp_of(jet(q * w, w, splat(0.0)))
    # Where a parabola has fallen by 50.
    cdef vec reach = splat(100.0) / (
        slope.value + sqrt(slope.value * slope.value + 100.0 * curvature.value)
    )
    cdef Jet total = constant(0.0)
    cdef Jet bend, fall
    cdef vec s
    for n in range(N_NODES):
        s = reach * rule[n]
        bend = times(curvature, series_in(tail.side * s, q, second_order))
        fall = plus(scaled(slope, -s), scaled(bend, -s * s))
        total = plus(total, scaled(exp_of(fall), reach * rule[N_NODES + n]))
    tail.log_ratio = log_of(total)
    return tail


cdef inline Tail gamma_tail(vec w, double q, const double* rule) noexcept nogil:
    """Near the normal limit the series would take 9 / |q| terms, so quadrature replaces it."""
    cdef mask near = less_equal(absolute(q * w), 1.0) & less(fabs(q), 0.1)
    cdef Tail tail, other
    if not any_lane(near):
        return by_incomplete_gamma(w, q, ~near)
    tail = by_quadrature(w, q, rule)
    if any_lane(~near):
        other = by_incomplete_gamma(w, q, ~near)
        tail.side = select(near, tail.side, other.side)
        tail.log_ratio = choose(near, tail.log_ratio, other.log_ratio)
    return tail
