"""First-exit curves of rows that each have their own c and ell, read from a table.

With T the age of zero health, a curve depends only on x = log(t / T), a = log(c / sqrt(T)) and b.
The table holds what is left of it without the normal density of z = H / sqrt(t); see `ExitTable`.
"""

from cython.parallel cimport prange
from libc cimport math
from libc.stdint cimport int64_t, uint8_t

from gdcore.jets cimport Jet, composed, constant, exponential, plus, through, times, variable
from gdcore.simd cimport LANES, lane_sum, load, splat, vec
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch

cdef enum:
    TERMS = 16

cdef double LOG_ROOT_TWO_PI = 0.9189385332046727


cdef struct Table:
    double b
    double centre
    double half
    const double* edges
    Py_ssize_t n_panels
    const double* series
    Py_ssize_t n_orders


cdef struct Basis:
    # Chebyshev polynomials and their first two derivatives at one point.
    double terms[3][TERMS]


cdef inline void fill_basis(Basis* basis, double place, double half, int order) noexcept nogil:
    cdef int d, k
    for d in range(order + 1):
        basis.terms[d][0] = d == 0
        basis.terms[d][1] = place if d == 0 else (d == 1) / half
        for k in range(2, TERMS):
            basis.terms[d][k] = 2 * place * basis.terms[d][k - 1] - basis.terms[d][k - 2]
            if d:
                basis.terms[d][k] += 2 * d / half * basis.terms[d - 1][k - 1]


cdef inline const double* locate(
    const Table* table, double x, int order, Basis* basis
) noexcept nogil:
    """Return the series of x's panel and fill the basis. Past the ends, layers are lines."""
    cdef Py_ssize_t middle, low = 0, high = table.n_panels - 1
    cdef double half, inside
    cdef int k
    while low < high:
        middle = (low + high) // 2
        if table.edges[middle + 1] <= x:
            low = middle + 1
        else:
            high = middle
    half = (table.edges[low + 1] - table.edges[low]) / 2
    inside = min(max(x, table.edges[low]), table.edges[low + 1])
    fill_basis(basis, (inside - table.edges[low]) / half - 1, half, 2 if inside != x else order)
    if inside != x:
        for k in range(TERMS):
            basis.terms[0][k] += (x - inside) * basis.terms[1][k]
            basis.terms[2][k] = 0
    return table.series + low * 2 * table.n_orders * TERMS * TERMS


cdef inline void contract(const double* series, const double* terms, vec* sums) noexcept nogil:
    """Sum over the terms in x, which leaves a series in a."""
    cdef int i, k
    for i in range(TERMS // LANES):
        sums[i] = splat(0.0)
    for k in range(TERMS):
        for i in range(TERMS // LANES):
            sums[i] += terms[k] * load(series + k * TERMS + i * LANES)


cdef inline double finish(const vec* sums, const double* terms) noexcept nogil:
    cdef vec total = splat(0.0)
    cdef int i
    for i in range(TERMS // LANES):
        total += sums[i] * load(terms + i * LANES)
    return lane_sum(total)


cdef inline Jet layer_jet(const double* series, const Basis* x, const Basis* a) noexcept nogil:
    """A layer and its derivatives by x, a and log b."""
    cdef vec sums[TERMS]
    cdef Jet jet
    contract(series, x.terms[0], sums)
    jet.value, jet.first[1] = finish(sums, a.terms[0]), finish(sums, a.terms[1])
    jet.second[2] = finish(sums, a.terms[2])
    contract(series, x.terms[1], sums)
    jet.first[0], jet.second[1] = finish(sums, a.terms[0]), finish(sums, a.terms[1])
    contract(series, x.terms[2], sums)
    jet.second[0] = finish(sums, a.terms[0])
    contract(series + TERMS * TERMS, x.terms[0], sums)
    jet.first[2], jet.second[4] = finish(sums, a.terms[0]), finish(sums, a.terms[1])
    contract(series + TERMS * TERMS, x.terms[1], sums)
    jet.second[3] = finish(sums, a.terms[0])
    contract(series + 2 * TERMS * TERMS, x.terms[0], sums)
    jet.second[5] = finish(sums, a.terms[0])
    return jet


cdef inline double log_complement(double log_share) noexcept nogil:
    if log_share < -0.7:
        return math.log1p(-math.exp(log_share))
    return math.log(-math.expm1(min(log_share, -1e-16)))


cdef Jet log_chance(
    const Table* table, const Basis* by_a, Jet a, double x, Jet log_zero, bint is_event
) noexcept nogil:
    """The logarithm of survival, or for an event of the density times the time."""
    cdef Basis by_x
    cdef const double* series = locate(table, x, 2, &by_x)
    cdef Jet[3] inner
    inner[0], inner[1], inner[2] = plus(constant(0), -1, log_zero), a, variable(0, 2)
    inner[0].value = x
    cdef Jet power = times(inner[0], through(inner[2], table.b, table.b, table.b))
    cdef double fall = math.exp(power.value)
    cdef Jet z = through(power, -math.expm1(power.value), -fall, -fall)
    z = times(z, exponential(plus(a, -0.5, inner[0])))
    cdef Jet result = through(z, -0.5 * z.value * z.value - LOG_ROOT_TWO_PI, -z.value, -1)
    cdef Jet layers = constant(0)
    if is_event:
        layers = layer_jet(series, &by_x, by_a)
    if x >= 0 or not is_event:
        layers = plus(layers, 1, layer_jet(series + 3 * TERMS * TERMS, &by_x, by_a))
    result = plus(result, 1, composed(&layers, inner))
    if x >= 0 or is_event:
        return result
    cdef double value = log_complement(result.value)
    cdef double odds = math.exp(result.value - value)
    return through(result, value, -odds, -odds * (1 + odds)) if odds > 0 else constant(0)


cdef void row_terms(
    const Table* table, double log_c, double log_ell, double entry, double time, bint is_event,
    double* terms, Py_ssize_t stride,
) noexcept nogil:
    cdef Jet per_b = through(variable(0, 2), 1 / table.b, -1 / table.b, 1 / table.b)
    cdef Jet log_zero = plus(times(variable(log_c, 0), per_b), -1, variable(log_ell, 1))
    cdef Jet a = plus(variable(log_c, 0), -0.5, log_zero)
    cdef double log_time = math.log(time)
    cdef Basis by_a
    cdef int i
    fill_basis(&by_a, (a.value - table.centre) / table.half, table.half, 2)
    cdef Jet total = log_chance(table, &by_a, a, log_time - log_zero.value, log_zero, is_event)
    if entry > 0:
        total = plus(
            total, -1, log_chance(table, &by_a, a, math.log(entry) - log_zero.value, log_zero, 0)
        )
    terms[0] = total.value - (log_time if is_event else 0.0)
    for i in range(3):
        terms[(1 + i) * stride] = total.first[i]
    for i in range(6):
        terms[(4 + i) * stride] = total.second[i]


cdef void row_curves(
    const Table* table, double a, double log_zero, const char* source, Py_ssize_t stride,
    Py_ssize_t n_times, double* log_hazard, double* log_survival,
) noexcept nogil:
    cdef Basis by_a, by_x
    cdef vec sums[TERMS]
    cdef const double* series
    cdef double log_time, x, z, log_normal
    cdef Py_ssize_t j
    fill_basis(&by_a, (a - table.centre) / table.half, table.half, 0)
    for j in range(n_times):
        log_time = (<const double*>(source + j * stride))[0]
        if log_time == -math.INFINITY:
            log_hazard[j], log_survival[j] = -math.INFINITY, 0.0
            continue
        x = log_time - log_zero
        z = -math.expm1(table.b * x) * math.exp(a - x / 2)
        log_normal = -0.5 * z * z - LOG_ROOT_TWO_PI if z == z else -math.INFINITY
        series = locate(table, x, 0, &by_x)
        contract(series, by_x.terms[0], sums)
        log_hazard[j] = finish(sums, by_a.terms[0]) - log_time
        contract(series + table.n_orders * TERMS * TERMS, by_x.terms[0], sums)
        log_survival[j] = finish(sums, by_a.terms[0]) + log_normal
        if x < 0:
            log_survival[j] = log_complement(log_survival[j])
            log_hazard[j] += log_normal - log_survival[j]


cdef Table table_from(table):
    cdef const double[::1] edges = table.edges
    cdef const double[:, :, :, :, ::1] series = table.series
    return Table(
        table.b, table.centre, table.half, &edges[0], series.shape[0], &series[0, 0, 0, 0, 0],
        series.shape[2],
    )


def likelihood_terms(
    table, const int64_t[::1] rows, const double[:] log_c, const double[:] log_ell,
    const double[:] entry, const double[:] time, const uint8_t[:] event, double[:, ::1] terms,
    int n_threads,
):
    """See exit_rows.pyi."""
    cdef Table known = table_from(table)
    cdef Py_ssize_t i, row
    cdef Watch watch = new_watch()
    for i in prange(rows.shape[0], nogil=True, num_threads=n_threads):
        if goes_on(&watch):
            row = rows[i]
            row_terms(
                &known, log_c[row], log_ell[row], entry[row], time[row], event[row], &terms[0, row],
                terms.shape[1],
            )
    end_watch(&watch)


def curves(
    table, const int64_t[::1] rows, const double[:] a, const double[:] log_zero,
    const double[:, :] log_times, double[:, :, ::1] results, int n_threads,
):
    """See exit_rows.pyi."""
    cdef Table known = table_from(table)
    cdef Py_ssize_t i, row
    cdef Watch watch = new_watch()
    for i in prange(rows.shape[0], nogil=True, num_threads=n_threads):
        if goes_on(&watch):
            row = rows[i]
            row_curves(
                &known, a[row], log_zero[row], <const char*>&log_times[row, 0],
                log_times.strides[1], log_times.shape[1], &results[0, row, 0], &results[1, row, 0],
            )
    end_watch(&watch)
