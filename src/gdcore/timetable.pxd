# Coefficients of any number of variables as piecewise polynomials in time, and their
# Taylor series over one step. gdcore/layout.py describes the arrays.
#
# With k variables, a state is m then gamma; process coefficients are a0, a1 and B = b b';
# hazard coefficients are mu0, mu1 and mu2. Matrices are stored whole, by rows.

from gdcore.matrices cimport clear
from gdcore.simd cimport absolute, less, select, splat, vec
from gdcore.vector_math cimport exp


cdef extern from *:
    const double NEGLIGIBLE_TERM "1e-14"


cdef enum:
    MOST_POLYNOMIAL_TERMS = 13
    # Of exp(x) for |x| <= 1.
    EXPONENTIAL_TERMS = 18
    MOST_HAZARD_TERMS = MOST_POLYNOMIAL_TERMS + EXPONENTIAL_TERMS


cdef enum:
    END, CENTRE, PER_UNIT, PIECE_WIDTH


cdef enum:
    THETA, GOMPERTZ_LEVEL, GOMPERTZ_RATE, GROWTH_WIDTH


cdef struct Timetable:
    Py_ssize_t k
    Py_ssize_t n_causes
    Py_ssize_t n_pieces
    Py_ssize_t process_terms
    Py_ssize_t hazard_terms
    const double* pieces
    const double* process
    const double* hazard
    const double* growth
    bint has_age_factor
    bint has_gompertz
    double step  # 0 for the exact scheme


cdef struct Exposure:
    # What covariates do.
    vec* risk   # a factor on each cause
    vec* drift  # added to a0


cdef struct Local:
    # Term j of a coefficient c is that of s^j in h c(t + s h), for s from 0 to 1.
    vec* process
    vec* hazard
    Py_ssize_t n_process
    Py_ssize_t n_hazard  # no fewer
    Py_ssize_t n_level  # terms of mu0, which has more where a Gompertz baseline is added


cdef struct TableBar:
    vec* process
    vec* hazard
    vec* growth
    Exposure exposure  # by the logarithm of the risk


cdef inline Timetable timetable_from(object layout) except *:
    """Pointers that are valid while `layout` lives."""
    cdef const double[:, ::1] pieces = layout.pieces
    cdef const double[:, :, ::1] process = layout.process
    cdef const double[:, :, :, ::1] hazard = layout.hazard
    cdef const double[:, ::1] growth = layout.growth
    return Timetable(
        layout.n_variables, hazard.shape[1], pieces.shape[0], process.shape[1], hazard.shape[2],
        &pieces[0, 0], &process[0, 0, 0], &hazard[0, 0, 0, 0], &growth[0, 0],
        layout.has_age_factor, layout.has_gompertz, layout.step,
    )


cdef inline Py_ssize_t state_width(Py_ssize_t k) noexcept nogil:
    return k + k * k


cdef inline Py_ssize_t process_width(Py_ssize_t k) noexcept nogil:
    return k + 2 * k * k


cdef inline Py_ssize_t hazard_width(Py_ssize_t k) noexcept nogil:
    return 1 + k + k * k


cdef inline bint is_stepwise(const Timetable* table) noexcept nogil:
    """Whether the coefficients are constant within each piece."""
    return (
        table.process_terms == table.hazard_terms == 1
        and not (table.has_age_factor or table.has_gompertz)
    )


cdef inline void size_series(const Timetable* table, double growth, Local* local) noexcept nogil:
    """Set the numbers of terms for a step over which no exponent changes by more than `growth`."""
    cdef Py_ssize_t n = 1
    cdef double term = growth
    while term > 0.5 * NEGLIGIBLE_TERM and n < EXPONENTIAL_TERMS:
        n += 1
        term *= growth / n
    local.n_process = table.process_terms
    local.n_hazard = max(table.hazard_terms + (n if table.has_age_factor else 0), local.n_process)
    local.n_level = max(local.n_hazard, n + 1 if table.has_gompertz else 0)


cdef inline void power_weights(
    const Timetable* table, Py_ssize_t piece, vec t, vec h, Py_ssize_t n_powers, double rate,
    vec factor, Py_ssize_t n_terms, vec* weights,
) noexcept nogil:
    """weights[d, j] is the term of s^j in h factor exp(rate (t + s h)) u(t + s h)^d."""
    cdef const double* span = table.pieces + piece * PIECE_WIDTH
    cdef vec u = (t - span[CENTRE]) * span[PER_UNIT]
    cdef vec du = h * span[PER_UNIT]
    cdef vec term = splat(1.0)
    cdef vec* row
    cdef Py_ssize_t d, j
    weights[0] = h * factor
    if rate != 0:
        weights[0] *= exp(rate * t)
    # Each lane drops its own negligible terms, whatever its neighbours need.
    for j in range(1, n_terms):
        term *= h * (rate / j)
        weights[j] = select(less(NEGLIGIBLE_TERM, absolute(term)), weights[0] * term, 0.0)
    for d in range(1, n_powers):
        row = weights + d * n_terms
        row[0] = u * row[-n_terms]
        for j in range(1, n_terms):
            row[j] = u * row[j - n_terms] + du * row[j - 1 - n_terms]


cdef inline void add_weighted(
    vec* target, const vec* weights, Py_ssize_t n_terms, const double* powers,
    Py_ssize_t n_powers, Py_ssize_t width,
) noexcept nogil:
    cdef Py_ssize_t d, j, e
    cdef vec weight
    for d in range(n_powers):
        for j in range(n_terms):
            weight = weights[d * n_terms + j]
            for e in range(width):
                target[j * width + e] += weight * powers[d * width + e]


cdef inline void expand(
    const Timetable* table, Py_ssize_t piece, vec t, vec h, const Exposure* exposure,
    Local* local,
) noexcept nogil:
    """Fill as many terms as `local` is sized for, with the causes summed."""
    cdef vec weights[MOST_POLYNOMIAL_TERMS * MOST_HAZARD_TERMS]
    cdef Py_ssize_t width = process_width(table.k)
    cdef Py_ssize_t n = table.process_terms
    cdef Py_ssize_t cause, j
    cdef const double* growth
    clear(local.process, local.n_process * width)
    power_weights(table, piece, t, h, n, 0.0, splat(1.0), local.n_process, weights)
    add_weighted(
        local.process, weights, local.n_process, table.process + piece * n * width, n, width
    )
    for j in range(table.k):
        local.process[j] += h * exposure.drift[j]

    width = hazard_width(table.k)
    n = table.hazard_terms
    clear(local.hazard, local.n_level * width)
    for cause in range(table.n_causes):
        growth = table.growth + cause * GROWTH_WIDTH
        power_weights(
            table, piece, t, h, n, growth[THETA], exposure.risk[cause], local.n_hazard, weights
        )
        add_weighted(
            local.hazard, weights, local.n_hazard,
            table.hazard + (piece * table.n_causes + cause) * n * width, n, width,
        )
        if table.has_gompertz:
            power_weights(
                table, piece, t, h, 1, growth[THETA] + growth[GOMPERTZ_RATE],
                exposure.risk[cause], local.n_level, weights,
            )
            for j in range(local.n_level):
                local.hazard[j * width] += growth[GOMPERTZ_LEVEL] * weights[j]


cdef inline vec add_weighted_adjoint(
    const vec* target_bar, Py_ssize_t stride, const vec* weights, Py_ssize_t n_terms,
    const double* powers, vec* powers_bar, Py_ssize_t n_powers, Py_ssize_t width, vec* by_s,
) noexcept nogil:
    """Returns the derivative by the log of the weights; `by_s` gets that for a factor exp(x s)."""
    cdef vec by_log = splat(0.0)
    cdef vec weight, weight_bar
    cdef Py_ssize_t d, j, e
    by_s[0] = by_log
    for d in range(n_powers):
        for j in range(n_terms):
            weight = weights[d * n_terms + j]
            weight_bar = splat(0.0)
            for e in range(width):
                powers_bar[d * width + e] += weight * target_bar[j * stride + e]
                weight_bar += powers[d * width + e] * target_bar[j * stride + e]
            by_log += weight * weight_bar
            if j > 0:
                by_s[0] += weights[d * n_terms + j - 1] * weight_bar
    return by_log


cdef inline void expand_adjoint(
    const Timetable* table, Py_ssize_t piece, vec t, vec h, const Exposure* exposure,
    const Local* local_bar, const TableBar* bar,
) noexcept nogil:
    cdef vec weights[MOST_POLYNOMIAL_TERMS * MOST_HAZARD_TERMS]
    cdef Py_ssize_t width = process_width(table.k)
    cdef Py_ssize_t n = table.process_terms
    cdef Py_ssize_t at = piece * n * width
    cdef Py_ssize_t cause, j
    cdef const double* growth
    cdef vec* growth_bar
    cdef vec by_log, by_s
    power_weights(table, piece, t, h, n, 0.0, splat(1.0), local_bar.n_process, weights)
    add_weighted_adjoint(
        local_bar.process, width, weights, local_bar.n_process, table.process + at,
        bar.process + at, n, width, &by_s,
    )
    for j in range(table.k):
        bar.exposure.drift[j] += h * local_bar.process[j]

    width = hazard_width(table.k)
    n = table.hazard_terms
    for cause in range(table.n_causes):
        growth = table.growth + cause * GROWTH_WIDTH
        growth_bar = bar.growth + cause * GROWTH_WIDTH
        at = (piece * table.n_causes + cause) * n * width
        power_weights(
            table, piece, t, h, n, growth[THETA], exposure.risk[cause], local_bar.n_hazard, weights
        )
        by_log = add_weighted_adjoint(
            local_bar.hazard, width, weights, local_bar.n_hazard, table.hazard + at,
            bar.hazard + at, n, width, &by_s,
        )
        bar.exposure.risk[cause] += by_log
        growth_bar[THETA] += t * by_log + h * by_s
        if table.has_gompertz:
            power_weights(
                table, piece, t, h, 1, growth[THETA] + growth[GOMPERTZ_RATE],
                exposure.risk[cause], local_bar.n_level, weights,
            )
            by_log = add_weighted_adjoint(
                local_bar.hazard, width, weights, local_bar.n_level, growth + GOMPERTZ_LEVEL,
                growth_bar + GOMPERTZ_LEVEL, 1, 1, &by_s,
            )
            bar.exposure.risk[cause] += by_log
            growth_bar[THETA] += t * by_log + h * by_s
            growth_bar[GOMPERTZ_RATE] += t * by_log + h * by_s
