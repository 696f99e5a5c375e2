"""First-exit curves of rows that each have their own c and ell, read from tables.

With T the age of zero health, a curve depends only on x = log(t / T), a = log(c / sqrt(T)) and b.
A table holds what is left of it without the normal density of z = H / sqrt(t); see `ExitTable`.

The likelihood reads the same layers from patches of v = (t / T)^b - 1 and w = log(c / sqrt(t)).
Then z = -v exp(w), and b matters little. A box is the middle and half width of v, and then of w.
"""

from cython.parallel cimport prange
from libc cimport math
from libc.stdint cimport int64_t, uint8_t

from gdcore.jets cimport Jet, composed, constant, exponential, plus, through, times, variable
from gdcore.simd cimport LANES, lane_sum, load, splat, vec
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch

cdef enum:
    TERMS = 16
    PATCH = 8  # terms of a patch, each way

cdef double LOG_ROOT_TWO_PI = 0.9189385332046727


cdef struct Table:
    double b
    double centre
    double half
    const double* edges
    Py_ssize_t n_panels
    const double* series


cdef struct Basis:
    # Chebyshev polynomials and their first two derivatives at one point.
    double terms[3][TERMS]


cdef inline void fill_basis(
    Basis* basis, double place, double half, int order, int n
) noexcept nogil:
    cdef int d, k
    for d in range(order + 1):
        basis.terms[d][0] = d == 0
        basis.terms[d][1] = place if d == 0 else (d == 1) / half
        for k in range(2, n):
            basis.terms[d][k] = 2 * place * basis.terms[d][k - 1] - basis.terms[d][k - 2]
            if d:
                basis.terms[d][k] += 2 * d / half * basis.terms[d - 1][k - 1]


cdef inline const double* locate(const Table* table, double x, Basis* basis) noexcept nogil:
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
    fill_basis(basis, (inside - table.edges[low]) / half - 1, half, inside != x, TERMS)
    if inside != x:
        for k in range(TERMS):
            basis.terms[0][k] += (x - inside) * basis.terms[1][k]
    return table.series + low * 2 * TERMS * TERMS


cdef inline void contract(
    const double* series, const double* terms, vec* sums, int n
) noexcept nogil:
    """Sum over the terms in the first variable, which leaves a series in the second."""
    cdef int i, k
    for i in range(n // LANES):
        sums[i] = splat(0.0)
    for k in range(n):
        for i in range(n // LANES):
            sums[i] += terms[k] * load(series + k * n + i * LANES)


cdef inline double finish(const vec* sums, const double* terms, int n) noexcept nogil:
    cdef vec total = splat(0.0)
    cdef int i
    for i in range(n // LANES):
        total += sums[i] * load(terms + i * LANES)
    return lane_sum(total)


cdef inline Jet layer_jet(const double* series, const Basis* v, const Basis* w) noexcept nogil:
    """A layer and its derivatives by v, w and log b."""
    cdef vec sums[PATCH]
    cdef Jet jet
    contract(series, v.terms[0], sums, PATCH)
    jet.value, jet.first[1] = finish(sums, w.terms[0], PATCH), finish(sums, w.terms[1], PATCH)
    jet.second[2] = finish(sums, w.terms[2], PATCH)
    contract(series, v.terms[1], sums, PATCH)
    jet.first[0], jet.second[1] = finish(sums, w.terms[0], PATCH), finish(sums, w.terms[1], PATCH)
    contract(series, v.terms[2], sums, PATCH)
    jet.second[0] = finish(sums, w.terms[0], PATCH)
    contract(series + PATCH * PATCH, v.terms[0], sums, PATCH)
    jet.first[2], jet.second[4] = finish(sums, w.terms[0], PATCH), finish(sums, w.terms[1], PATCH)
    contract(series + PATCH * PATCH, v.terms[1], sums, PATCH)
    jet.second[3] = finish(sums, w.terms[0], PATCH)
    contract(series + 2 * PATCH * PATCH, v.terms[0], sums, PATCH)
    jet.second[5] = finish(sums, w.terms[0], PATCH)
    return jet


cdef inline double log_complement(double log_share) noexcept nogil:
    if log_share < -0.7:
        return math.log1p(-math.exp(log_share))
    return math.log(-math.expm1(min(log_share, -1e-16)))


cdef Jet log_chance(
    const double* series, const double* box, double b, double log_c, double log_ell,
    double log_time, bint is_event,
) noexcept nogil:
    """The logarithm of survival, or for an event of the density."""
    cdef Basis by_v, by_w
    cdef Jet[3] inner
    inner[2] = variable(0, 2)
    cdef Jet power = times(variable(log_ell + log_time, 1), through(inner[2], b, b, b))
    power = plus(power, -1, variable(log_c, 0))
    cdef double fall = math.exp(power.value)
    inner[0] = through(power, math.expm1(power.value), fall, fall)
    inner[1] = variable(log_c - log_time / 2, 0)
    fill_basis(&by_v, (inner[0].value - box[0]) / box[1], box[1], 2, PATCH)
    fill_basis(&by_w, (inner[1].value - box[2]) / box[3], box[3], 2, PATCH)
    cdef Jet depth = times(inner[0], exponential(inner[1]))
    cdef Jet result = through(depth, -0.5 * depth.value**2 - LOG_ROOT_TWO_PI, -depth.value, -1)
    cdef bint is_late = box[0] > 0
    cdef Jet layers = constant(0)
    if is_event:
        layers = layer_jet(series, &by_v, &by_w)
        layers.value -= log_time
    if is_late or not is_event:
        layers = plus(layers, 1, layer_jet(series + 3 * PATCH * PATCH, &by_v, &by_w))
    result = plus(result, 1, composed(&layers, inner))
    if is_late or is_event:
        return result
    cdef double value = log_complement(result.value)
    cdef double odds = math.exp(result.value - value)
    return through(result, value, -odds, -odds * (1 + odds)) if odds > 0 else constant(0)


cdef inline void add_jet(Jet jet, double sign, double* terms, Py_ssize_t stride) noexcept nogil:
    cdef int i
    terms[0] += sign * jet.value
    for i in range(3):
        terms[(1 + i) * stride] += sign * jet.first[i]
    for i in range(6):
        terms[(4 + i) * stride] += sign * jet.second[i]


cdef void row_curves(
    const Table* table, double a, double log_zero, const char* source, Py_ssize_t stride,
    Py_ssize_t n_times, double* log_hazard, double* log_survival,
) noexcept nogil:
    cdef Basis by_a, by_x
    cdef vec sums[TERMS]
    cdef const double* series
    cdef double log_time, x, z, log_normal
    cdef Py_ssize_t j
    fill_basis(&by_a, (a - table.centre) / table.half, table.half, 0, TERMS)
    for j in range(n_times):
        log_time = (<const double*>(source + j * stride))[0]
        if log_time == -math.INFINITY:
            log_hazard[j], log_survival[j] = -math.INFINITY, 0.0
            continue
        x = log_time - log_zero
        z = -math.expm1(table.b * x) * math.exp(a - x / 2)
        log_normal = -0.5 * z * z - LOG_ROOT_TWO_PI if z == z else -math.INFINITY
        series = locate(table, x, &by_x)
        contract(series, by_x.terms[0], sums, TERMS)
        log_hazard[j] = finish(sums, by_a.terms[0], TERMS) - log_time
        contract(series + TERMS * TERMS, by_x.terms[0], sums, TERMS)
        log_survival[j] = finish(sums, by_a.terms[0], TERMS) + log_normal
        if x < 0:
            log_survival[j] = log_complement(log_survival[j])
            log_hazard[j] += log_normal - log_survival[j]


cdef Table table_from(table):
    cdef const double[::1] edges = table.edges
    cdef const double[:, :, :, ::1] series = table.series
    return Table(table.b, table.centre, table.half, &edges[0], series.shape[0], &series[0, 0, 0, 0])


def add_chances(
    const double[:, :, :, :, ::1] series, const double[:, ::1] boxes, const int64_t[::1] patches,
    const int64_t[::1] rows, double b, const double[:] log_c, const double[:] log_ell,
    const double[:] log_time, const uint8_t[:] event, double sign, double[:, ::1] terms,
    int n_threads,
):
    """See exit_rows.pyi."""
    cdef Py_ssize_t i, row
    cdef Watch watch = new_watch()
    for i in prange(rows.shape[0], nogil=True, num_threads=n_threads):
        if goes_on(&watch):
            row = rows[i]
            add_jet(
                log_chance(
                    &series[patches[i], 0, 0, 0, 0], &boxes[patches[i], 0], b, log_c[row],
                    log_ell[row], log_time[row], event[row],
                ),
                sign, &terms[0, row], terms.shape[1],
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
