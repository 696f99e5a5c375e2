"""The one-variable model's coordinates, which `gdsurv.estimators._chart` describes.

A search maps a point at every step, and in NumPy that took longer than a small likelihood.
A complex number here is a real one plus a step far below rounding, which carries a derivative.
"""

from libc cimport math
from libc.math cimport INFINITY
from libc.stdlib cimport free, malloc

from gdcore.diffusion cimport A0, A1, B2, GAMMA0, M0, MU0, MU1, MU2, N_PARAMETERS, NOISE


ctypedef fused number:
    double
    double complex


cdef struct Entry:
    # One row of a table. Bounds are in the user's units, those of b squared.
    double low
    double high
    double factor  # the working value per user's value, where the effects are zero
    double lever   # an effect's share in the log hazard at the covariates' centre
    double lower   # this and the next two describe the coordinate
    double upper
    double folds
    double size
    double shift


cdef struct Settings:
    double time
    double y_centre
    double y_scale
    double y_carries_risk
    double hazard
    double slowest
    double fastest
    double least_noise
    double largest_log_risk


cdef struct Chart:
    Settings given
    Entry* of
    Py_ssize_t n
    double offset  # Y's centre, in working units
    bint factored  # the hazard is (u + v Y)^2 + w^2
    bint log_mu2


cdef double TINY = 1e-300


cdef inline double real(number x) noexcept nogil:
    if number is double:
        return x
    else:
        return x.real


cdef inline number carried(number x, double value, double slope) noexcept nogil:
    """f(x), given f and its derivative at the real part."""
    if number is double:
        return value
    else:
        x.imag = x.imag * slope if x.imag else 0.0
        x.real = value
        return x


cdef inline number exp(number x) noexcept nogil:
    cdef double value = math.exp(real(x))
    return carried(x, value, value)


cdef inline number sqrt(number x) noexcept nogil:
    cdef double value = math.sqrt(real(x))
    return carried(x, value, 0.5 / value)


cdef inline number larger(number first, number second) noexcept nogil:
    return first if real(first) >= real(second) else second


cdef inline double clip(double x, double lower, double upper) noexcept nogil:
    return lower if x < lower else upper if x > upper else x


cdef inline bint is_square(Py_ssize_t j) noexcept nogil:
    return j == B2 or j == MU0 or j == MU2 or j == GAMMA0 or j == NOISE


cdef inline bint is_fixed(const Chart* chart, Py_ssize_t j) noexcept nogil:
    return chart.of[j].low == chart.of[j].high


cdef inline bint is_open(const Chart* chart, Py_ssize_t j) noexcept nogil:
    return chart.of[j].low == (0 if is_square(j) else -INFINITY) and chart.of[j].high == INFINITY


cdef inline Chart chart_of(const double[:, ::1] table) noexcept nogil:
    cdef Chart chart
    chart.given = (<const Settings*>&table[0, 0])[0]
    chart.of = <Entry*>&table[1, 0]
    chart.n = table.shape[0] - 1
    chart.offset = chart.given.y_centre / chart.given.y_scale
    chart.factored = is_open(&chart, MU0) and is_open(&chart, MU1)
    # An unmeasured Y has no scale of its own, so a free mu2 rescales all of it.
    chart.log_mu2 = chart.given.y_carries_risk and is_open(&chart, MU2) and chart.of[MU1].low == 0
    return chart


cdef inline number set_factors(const Chart* chart, number log_risk, number* factor) noexcept nogil:
    """Set each parameter's working value per user's value; return Y's centre as a shift."""
    # Far from covariates of zero these factors overflow, though a fit may not need them.
    if math.fabs(real(log_risk)) > chart.given.largest_log_risk:
        log_risk = chart.given.largest_log_risk
    cdef double t = chart.given.time
    cdef number risk = exp(log_risk)
    cdef number per_y = 1 / chart.given.y_scale
    if chart.given.y_carries_risk:
        per_y = per_y * sqrt(risk)
    factor[A0], factor[A1], factor[B2] = t * per_y, t, t * per_y * per_y
    factor[MU0], factor[MU1], factor[MU2] = t * risk, t * risk / per_y, t * risk / (per_y * per_y)
    factor[M0], factor[GAMMA0], factor[NOISE] = per_y, per_y * per_y, per_y * per_y
    return chart.given.y_centre * per_y


cdef inline void shift_hazard(number* p, double origin) noexcept nogil:
    p[MU0] = p[MU0] + (p[MU1] + p[MU2] * origin) * origin
    p[MU1] = p[MU1] + 2 * p[MU2] * origin


cdef inline number bounded(const Entry* entry, number x, number factor) noexcept nogil:
    """A parameter that may have either sign, less its shift."""
    if entry.low == entry.high:
        return entry.low * factor
    cdef number value = x * entry.size - entry.shift
    if entry.low > -INFINITY and entry.high < INFINITY:
        return value * factor / entry.factor
    if entry.low > -INFINITY:
        return value + entry.low * (factor - entry.factor)
    return value + entry.high * (factor - entry.factor) if entry.high < INFINITY else value


cdef inline number square(
    const Entry* entry, number x, number factor, number least
) noexcept nogil:
    """A parameter that runs from `least` to its upper bound."""
    if entry.low == entry.high:
        return entry.low * factor
    cdef number rise = x * x * entry.size
    if entry.high == INFINITY:
        return least + rise
    return least + rise * (entry.high * factor - least) / ((entry.high - entry.low) * entry.factor)


cdef inline void set_hazard(const Chart* chart, const number* factor, number* p) noexcept nogil:
    cdef const Entry* of = chart.of
    cdef double level = chart.given.hazard
    cdef number least0 = of[MU0].low * factor[MU0]
    cdef number least2 = of[MU2].low * factor[MU2]
    cdef number v = p[MU2]
    if chart.factored:
        p[MU2] = square(of + MU2, v, factor[MU2], least2)
        if of[MU2].low > 0:
            v = sqrt(<number>(p[MU2] / level))
        elif not is_open(chart, MU2):
            v = v * sqrt(<number>(factor[MU2] / of[MU2].factor))
        p[MU0] = level * (p[MU1] * p[MU1] + p[MU0] * p[MU0])
        p[MU1] = 2 * level * p[MU1] * v
        return
    p[MU1] = bounded(of + MU1, p[MU1], <number>factor[MU1])
    cdef bint tilted = not (is_fixed(chart, MU1) and of[MU1].low == 0)
    if tilted and of[MU0].high < INFINITY:
        least2 = larger(least2, <number>(p[MU1] * p[MU1] / (4 * of[MU0].high * factor[MU0])))
    if chart.log_mu2:
        p[MU2] = of[MU2].size * exp(<number>(2 * v))
    else:
        p[MU2] = square(of + MU2, v, factor[MU2], least2)
    if tilted:
        least0 = larger(least0, <number>(p[MU1] * p[MU1] / (4 * p[MU2] + TINY)))
    p[MU0] = square(of + MU0, p[MU0], factor[MU0], least0)
    shift_hazard(p, chart.offset)


cdef void to_working(const Chart* chart, number* p) noexcept nogil:
    """Turn coordinates, with zeros for the fixed parameters, into working parameters."""
    cdef const Entry* of = chart.of
    cdef number factor[N_PARAMETERS]
    cdef number typical[N_PARAMETERS]
    cdef number log_risk = 0
    cdef number shift, pace, y, y2
    cdef number near_inverse = 0
    cdef number scale = 1
    cdef Py_ssize_t j
    for j in range(N_PARAMETERS, chart.n):
        if is_fixed(chart, j):
            p[j] = of[j].low * of[j].factor
        log_risk = log_risk + of[j].lever * p[j]
    if is_fixed(chart, A1):
        p[A1] = of[A1].low * of[A1].factor
    else:
        p[A1] = carried(p[A1], math.sinh(real(p[A1])), math.cosh(real(p[A1])))
    cdef number centre = set_factors(chart, log_risk, factor)
    set_hazard(chart, factor, p)

    for j in range(N_PARAMETERS):
        typical[j] = 1
    if chart.given.y_carries_risk:
        # Coordinates then describe Y at the typical event time, which straightens ridges.
        pace = sqrt(<number>(1 + p[A1] * p[A1]))
        y = exp(<number>((1 - pace - p[A1]) / 2))
        y2 = y * y
        near_inverse = p[A1] / (p[A1] * p[A1] + y2 * y2)
        if chart.log_mu2:
            scale = sqrt(<number>(of[MU2].size / p[MU2]))
        y = y * scale
        typical[A0] = pace * (scale if is_open(chart, M0) else y)
        typical[B2], typical[M0], typical[GAMMA0] = y * sqrt(pace), y, y
    for j in range(N_PARAMETERS):
        if j == A0 or j == M0:
            shift = p[A1] * centre if j == A0 else -centre
            p[j] = p[j] * typical[j] if is_open(chart, j) else (
                bounded(of + j, p[j], factor[j]) + shift
            )
        elif j == B2 or j == GAMMA0 or j == NOISE:
            p[j] = (p[j] * typical[j]) * (p[j] * typical[j]) if is_open(chart, j) else (
                square(of + j, p[j], factor[j], <number>(of[j].low * factor[j]))
            )
    if chart.given.y_carries_risk:
        # Where Y grows fast, only its distance from the equilibrium -a0 / a1 is amplified.
        if is_open(chart, M0):
            p[M0] = p[M0] - p[A0] * near_inverse
        elif is_open(chart, A0):
            p[A0] = p[A0] - p[M0] * p[A1] * p[A1] * near_inverse


cdef inline void map_point(const Chart* chart, const number* x, number* p) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(chart.n):
        p[j] = 0
        if not is_fixed(chart, j):
            p[j] = x[0]
            x += 1
    to_working(chart, p)


cdef inline double reached(
    const Chart* chart, double* x, Py_ssize_t j, double coordinate, double* p
) noexcept nogil:
    """Set one coordinate, and return its parameter."""
    cdef Py_ssize_t i
    x[j] = coordinate
    for i in range(chart.n):
        p[i] = 0 if is_fixed(chart, i) else clip(x[i], chart.of[i].lower, chart.of[i].upper)
    to_working(chart, p)
    if not chart.factored:
        shift_hazard(p, -chart.offset)
    return p[j]


cdef void to_coordinates(const Chart* chart, double* x, double* p) noexcept nogil:
    """Given those before it, each parameter is linear in its coordinate or in its square."""
    cdef double target[N_PARAMETERS]
    cdef Py_ssize_t order[N_PARAMETERS - 1]
    cdef double near, far, base, other, share
    cdef Py_ssize_t j
    for j in range(N_PARAMETERS):
        target[j], x[j] = x[j], 0
    x[A1] = math.asinh(target[A1])
    order[:] = [MU2, MU1, MU0, A0, M0, B2, GAMMA0, NOISE]
    if not chart.factored:
        shift_hazard(&target[0], -chart.offset)
        order[0], order[1] = MU1, MU2
    if not is_open(chart, M0):
        order[3], order[4] = M0, A0
    for j in order:
        if is_fixed(chart, j):
            continue
        near = clip(0, chart.of[j].lower, chart.of[j].upper)
        far = min(near + 1, chart.of[j].upper)
        far = far if far > near else max(near - 1, chart.of[j].lower)
        base, other = reached(chart, x, j, near, p), reached(chart, x, j, far, p)
        share = (target[j] - base) / (other - base) if other != base else 0.0
        if j == MU2 and chart.log_mu2:
            x[j] = math.log(max(target[j], TINY) / base) / 2
        elif is_square(j):
            x[j] = math.sqrt(max(near * near + share * (far * far - near * near), 0.0))
        else:
            x[j] = near + share * (far - near)
    for j in range(chart.n):
        x[j] = clip(x[j], chart.of[j].lower, chart.of[j].upper)


def complete(double[:, ::1] table):
    """See chart.pyi."""
    cdef Chart chart = chart_of(table)
    cdef Entry* of = chart.of
    cdef double factor[N_PARAMETERS]
    cdef double lever = 1.0 if chart.factored else math.hypot(1.0, chart.offset)
    cdef Py_ssize_t j
    set_factors(&chart, 0.0, &factor[0])
    for j in range(chart.n):
        of[j].factor = factor[j] if j < N_PARAMETERS else of[j].factor
        of[j].size = chart.given.hazard / lever ** <int>(j - MU0) if MU0 <= j <= MU2 else 1.0
        of[j].shift = -chart.offset if j == M0 else 0.0
        of[j].lower = (of[j].low * of[j].factor + of[j].shift) / of[j].size
        of[j].upper = (of[j].high * of[j].factor + of[j].shift) / of[j].size
        of[j].folds = is_square(j)
        if is_square(j):
            of[j].upper = math.sqrt(of[j].upper - of[j].lower)
            of[j].lower = -of[j].upper
    if math.isinf(of[A1].lower):
        of[A1].lower = min(chart.given.slowest, of[A1].upper - 1)
    if math.isinf(of[A1].upper):
        of[A1].upper = max(chart.given.fastest, of[A1].lower + 1)
    of[A1].lower, of[A1].upper = math.asinh(of[A1].lower), math.asinh(of[A1].upper)
    if chart.factored or chart.log_mu2:
        of[MU2].folds = chart.factored and of[MU2].low > 0
    if chart.given.least_noise and of[NOISE].low == 0:
        of[NOISE].lower = min(math.sqrt(chart.given.least_noise), of[NOISE].upper / 2)
        of[NOISE].folds = False


def working(const double[:, ::1] table, const double[:, ::1] x, double[:, ::1] parameters):
    """See chart.pyi."""
    cdef Chart chart = chart_of(table)
    cdef const double* point
    cdef Py_ssize_t i
    for i in range(parameters.shape[0]):
        point = &x[i, 0] if x.shape[1] else NULL
        if parameters.shape[1] == chart.n:
            map_point(&chart, point, &parameters[i, 0])
        else:
            map_point(&chart, <const double complex*>point, <double complex*>&parameters[i, 0])


def pull_back(
    const double[:, ::1] table, const double[:] x, double step, const double[:] gradient,
    double[::1] slopes,
):
    """See chart.pyi."""
    cdef Chart chart = chart_of(table)
    cdef Py_ssize_t i, j, n_free = x.shape[0]
    cdef double complex* point = <double complex*>malloc(2 * chart.n * sizeof(double complex))
    if point == NULL:
        raise MemoryError
    cdef double complex* p = point + chart.n
    cdef double squares = 0
    for i in range(n_free):
        for j in range(n_free):
            point[j].real, point[j].imag = x[j], step * (i == j)
        map_point(&chart, point, p)
        slopes[i] = 0
        for j in range(chart.n):
            slopes[i] += p[j].imag / step * gradient[j]
        squares += slopes[i] * slopes[i]
    free(point)
    return squares


def working_at(const double[:, ::1] table, const double[::1] x, double[::1] parameters):
    """See chart.pyi."""
    cdef Chart chart = chart_of(table)
    map_point(&chart, &x[0] if x.shape[0] else <const double*>NULL, &parameters[0])


def coordinates(const double[:, ::1] table, double[:, ::1] points, double[::1] scratch):
    """See chart.pyi."""
    cdef Chart chart = chart_of(table)
    cdef Py_ssize_t i
    for i in range(points.shape[0]):
        to_coordinates(&chart, &points[i, 0], &scratch[0])
