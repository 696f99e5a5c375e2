# A density as masses on nodes, each at the middle of its cell, and the choice of those nodes.
#
# A mesh spaces its nodes in proportion to a length: the distance over which the log density or a
# coefficient bends. The integral of dy / length is the mesh's size in "units".
# Every count of nodes is a multiple of MAX_LANES.

from libc.math cimport INFINITY, fabs
from libc.math cimport exp as scalar_exp
from libc.math cimport log as scalar_log
from libc.math cimport sqrt as scalar_sqrt

from gdcore.simd cimport (
    LANES, absolute, at_least, at_most, lane_max, lane_sum, less, load, reciprocal, select, splat,
    sqrt, store, vec,
)
from gdcore.vector_math cimport exp, log


cdef extern from *:
    # Stands for no mass, and keeps the arithmetic clear of subnormal numbers.
    const double NO_MASS "1e-280"
    # A log density this far below its peak stands for zero.
    const double EMPTY "600.0"


cdef struct Rules:
    double lowest  # the reflecting walls, which may be infinite
    double highest
    double depth  # tails are kept down to exp(-depth)
    double tolerance  # of one step
    double longest
    double shortest
    double order  # in time: 2 or 3


cdef struct Mesh:
    Py_ssize_t n
    const double* y
    double low  # the outer faces; equal for a point mass
    double high


cdef struct Spread:
    double mean
    double variance


cdef struct Survey:
    double low  # the range that the density wants
    double high
    double longest
    double units
    bint covered
    bint resolved


cdef struct Tail:
    # log f = level + slope d + bend d^2 at a distance d past the anchor.
    bint known
    double anchor
    double level
    double slope
    double bend


cdef inline vec larger(vec x, vec y) noexcept nogil:
    return select(less(x, y), y, x)


cdef inline vec gap_after(const double* y) noexcept nogil:
    """The distance to the next node, which rounding may not close."""
    return larger(load(y + 1) - load(y), 1e-16 * absolute(load(y)) + 1e-150)


cdef inline double even_units(const Rules* rules) noexcept nogil:
    """The size of an even mesh: a little finer than a normal density asks for."""
    return 2.9 * scalar_sqrt(2 * rules.depth)


cdef inline double dot(const double* mass, const double* values, Py_ssize_t n) noexcept nogil:
    cdef vec total = splat(0.0)
    cdef Py_ssize_t i
    for i from 0 <= i < n by LANES:
        total += load(mass + i) * load(values + i)
    return lane_sum(total)


cdef inline double peak_of(const double* values, Py_ssize_t n) noexcept nogil:
    cdef vec peak = splat(-INFINITY)
    cdef Py_ssize_t i
    for i from 0 <= i < n by LANES:
        peak = larger(peak, load(values + i))
    return lane_max(peak)


cdef inline double normalise(double* mass, Py_ssize_t n) noexcept nogil:
    """Scale the masses to a sum of one, and return their former sum."""
    cdef vec sums = splat(0.0)
    cdef Py_ssize_t i
    for i from 0 <= i < n by LANES:
        sums += load(mass + i)
    cdef double total = lane_sum(sums)
    for i from 0 <= i < n by LANES:
        store(mass + i, at_least(load(mass + i) * (1 / total), NO_MASS))
    return total


cdef inline Spread spread_of(const double* y, const double* mass, Py_ssize_t n) noexcept nogil:
    cdef vec first = splat(0.0), second = splat(0.0), offset
    cdef Py_ssize_t i
    cdef double mean = dot(mass, y, n)
    for i from 0 <= i < n by LANES:
        offset = load(y + i) - mean
        first += load(mass + i) * offset
        second += load(mass + i) * offset * offset
    cdef double slip = lane_sum(first)
    return Spread(mean + slip, max(lane_sum(second) - slip * slip, 0.0))


cdef inline void fill_widths(Mesh mesh, double* width) noexcept nogil:
    cdef Py_ssize_t i, at, n = mesh.n
    cdef const double* y = mesh.y
    for i from 1 <= i < n - 1 by LANES:
        at = min(i, n - 1 - LANES)
        store(width + at, 0.5 * (gap_after(y + at - 1) + gap_after(y + at)))
    width[0] = max(y[0] - mesh.low + 0.5 * (y[1] - y[0]), 1e-3 * width[1])
    width[n - 1] = max(mesh.high - y[n - 1] + 0.5 * (y[n - 1] - y[n - 2]), 1e-3 * width[n - 2])


cdef inline void fill_logs(
    const double* mass, const double* width, Py_ssize_t n, double* log_density
) noexcept nogil:
    cdef Py_ssize_t i
    for i from 0 <= i < n by LANES:
        store(log_density + i, log(load(mass + i) / load(width + i)))
    cdef double floor = peak_of(log_density, n) - EMPTY
    for i from 0 <= i < n by LANES:
        store(log_density + i, select(
            less(load(mass + i), 1e10 * NO_MASS), floor, at_least(load(log_density + i), floor)
        ))


cdef inline double fill_masses(
    const double* log_density, const double* width, Py_ssize_t n, double* mass
) noexcept nogil:
    """Return the log of the density's integral."""
    cdef double peak = peak_of(log_density, n)
    cdef Py_ssize_t i
    for i from 0 <= i < n by LANES:
        store(mass + i, exp(at_least(load(log_density + i) - peak, -680.0)) * load(width + i))
    return peak + scalar_log(normalise(mass, n))


cdef inline double reach(
    Mesh mesh, const double* mass, Spread spread, double level, int side
) noexcept nogil:
    """The innermost node on one side (-1 or 1) past which the mass and variance are below level."""
    cdef Py_ssize_t i = 0 if side < 0 else mesh.n - 1, _
    cdef double total = 0, found = mesh.low if side < 0 else mesh.high
    cdef double precision = 1 / spread.variance
    for _ in range(mesh.n):
        total += mass[i] * (1 + (mesh.y[i] - spread.mean) * (mesh.y[i] - spread.mean) * precision)
        if total > level:
            break
        found = mesh.y[i]
        i -= side
    return found


cdef inline void choose_range(
    Mesh mesh, const double* mass, Spread spread, const Rules* rules, Survey* result
) noexcept nogil:
    cdef double level = scalar_exp(-rules.depth), margin, edge, wall
    cdef double[2] inner, wanted
    cdef int j, side
    for j in range(2):
        inner[j] = reach(mesh, mass, spread, level, 2 * j - 1)
    result.covered = True
    for j in range(2):
        side = 2 * j - 1
        edge = mesh.high if j else mesh.low
        wall = rules.highest if j else rules.lowest
        margin = max(
            fabs(inner[j] - reach(mesh, mass, spread, 3000 * level, side)),
            0.05 * (inner[1] - inner[0]),
        )
        if inner[j] == edge:
            margin = (mesh.high - mesh.low) * (2.0 if mass[j * (mesh.n - 1)] > 1e-3 else 0.25)
        wanted[j] = inner[j] + side * margin
        if edge != wall and fabs(edge - inner[j]) < 0.4 * margin:
            result.covered = False
    result.low = max(wanted[0], rules.lowest)
    result.high = min(wanted[1], rules.highest)


cdef inline vec bend_at(const double* y, const double* values) noexcept nogil:
    """The size of the second derivative, less what rounding of y can explain."""
    cdef vec before = gap_after(y - 1), after = gap_after(y)
    cdef vec change = (load(values + 1) - load(values)) * before
    change -= (load(values) - load(values - 1)) * after
    change = at_least(absolute(change) - 4e-15 * absolute(load(y)), 0.0)
    return 2.0 * (change / (before * after)) / (before + after)


cdef inline void add_bends(
    Mesh mesh, const double* mass, const double* values, double* bend
) noexcept nogil:
    """Raise `bend` to that of a coefficient, relative to its size. NaN has no effect."""
    cdef vec sizes = splat(0.0), size, before, after, change
    cdef Py_ssize_t i, at
    for i from 0 <= i < mesh.n by LANES:
        size = load(mass + i) * absolute(load(values + i))
        sizes += select(less(size, INFINITY), size, 0.0)
    cdef double usual = lane_sum(sizes)
    for i from 1 <= i < mesh.n - 1 by LANES:
        at = min(i, mesh.n - 1 - LANES)
        before, after = gap_after(mesh.y + at - 1), gap_after(mesh.y + at)
        change = (load(values + at + 1) - load(values + at)) * before
        change -= (load(values + at) - load(values + at - 1)) * after
        size = (usual + absolute(load(values + at))) * (before + after)
        # A coefficient's own rounding is no feature.
        change = (absolute(change) - 1e-6 * size) / size
        store(bend + at, larger(load(bend + at), 0.5 * change / (before * after)))


cdef inline Survey survey(
    Mesh mesh, const double* mass, const double* width, const double* log_density,
    const double* coefficients, Py_ssize_t stride, int n_coefficients, const Rules* rules,
    Py_ssize_t n_wanted, double* length,
) noexcept nogil:
    """Judge a mesh against the best one of `n_wanted` nodes, and fill `length` for that one."""
    cdef Py_ssize_t i, at, n = mesh.n
    cdef const double* y = mesh.y
    cdef Survey result
    cdef vec z, density, own
    cdef Spread spread = spread_of(y, mass, n)
    spread.variance += dot(mass, width, n) ** 2
    choose_range(mesh, mass, spread, rules, &result)
    result.longest = (result.high - result.low) / even_units(rules)

    for i from 1 <= i < n - 1 by LANES:
        at = min(i, n - 1 - LANES)
        store(length + at, bend_at(y + at, log_density + at))
    for i in range(n_coefficients):
        add_bends(mesh, mass, coefficients + i * stride, length)
    length[0], length[n - 1] = length[1], length[n - 2]
    for i from 0 <= i < n by LANES:
        own = reciprocal(sqrt(load(length + i) + 1e-300))
        store(length + i, larger(own, 0.5 * load(width + i)))
    # Jumps and poles are followed only until the mass that is left unresolved is slight.
    cdef double slight = 0.025 / n_wanted
    for i from 0 <= i < n by LANES:
        at = min(max(i, 1), n - 1 - LANES)
        z = load(y + at) - spread.mean
        density = larger(
            larger(load(mass + at - 1) / load(width + at - 1), load(mass + at) / load(width + at)),
            load(mass + at + 1) / load(width + at + 1),
        ) * (1.0 + z * z * (1 / spread.variance))
        own = larger(load(length + at), slight * reciprocal(density))
        own = larger(own, 1e-14 * n_wanted * absolute(load(y + at)) + 1e-100 * result.longest)
        store(length + at, at_most(own, result.longest))
    length[0], length[n - 1] = length[1], length[n - 2]
    # Neighbouring cells must be alike, or the scheme loses its order.
    for i in range(1, n):
        if length[i] > length[i - 1] + (y[i] - y[i - 1]):
            length[i] = length[i - 1] + (y[i] - y[i - 1])
    for i in range(n - 2, -1, -1):
        if length[i] > length[i + 1] + (y[i + 1] - y[i]):
            length[i] = length[i + 1] + (y[i + 1] - y[i])

    cdef vec units = splat(0.0), coarsest = splat(0.0)
    for i from 0 <= i < n by LANES:
        z = load(y + i)
        own = select(less(z, result.low) | less(result.high, z), 0.0, load(width + i))
        own = own / load(length + i)
        units += own
        coarsest = larger(coarsest, own)
    cdef double added = max(mesh.low - result.low, 0) + max(result.high - mesh.high, 0)
    result.units = lane_sum(units) + added / result.longest
    result.resolved = lane_max(coarsest) * n_wanted <= 1.4 * result.units
    return result


cdef inline void place_nodes(
    Mesh old, const double* length, Survey wanted, Py_ssize_t n, double* y
) noexcept nogil:
    """Space `n` nodes over the wanted range, by a length that is linear in their number."""
    cdef Py_ssize_t first = 0, last = old.n - 1, i, j = 0
    cdef double left, right, near, far, span, units = 0, passed, s
    cdef int placing
    while first < last and old.y[first] <= wanted.low:
        first += 1
    while last > first and old.y[last] >= wanted.high:
        last -= 1
    for placing in range(2):
        passed, right = 0, wanted.low
        far = min(wanted.longest, length[first] + max(old.low - wanted.low, 0))
        for i in range(first, last + 2):
            left, near = right, far
            if i <= last:
                right, far = old.y[i], length[i]
            else:
                right = wanted.high
                far = min(wanted.longest, near + max(wanted.high - old.high, 0))
            span = 2 * (right - left) / (near + far)
            while placing and j < n and (j + 0.5) * units / n < passed + span:
                s = (j + 0.5) * units / n - passed
                y[j] = left + s * (near + 0.5 * (far - near) * s / span)
                j += 1
            passed += span
        units = passed


cdef inline Tail tail_of(Mesh mesh, const double* u, double peak, int side) noexcept nogil:
    """Continue a falling log density by a parabola, fitted clear of the edge's influence."""
    cdef Py_ssize_t skip = max(mesh.n // 32, 1)
    cdef Py_ssize_t a = skip if side < 0 else mesh.n - 1 - skip
    cdef Py_ssize_t b = a - side * skip, c = b - side * skip
    cdef double near = fabs(mesh.y[a] - mesh.y[b]), far = fabs(mesh.y[b] - mesh.y[c])
    cdef double slope = (u[a] - u[b]) / near
    cdef double bend = min((slope - (u[b] - u[c]) / far) / (near + far), 0.0)
    cdef bint known = peak - 0.9 * EMPTY < u[a] < u[b] < u[c] < peak - 10
    return Tail(known, mesh.y[a], u[a], slope + bend * near, bend)


cdef inline double second_difference(const double* y, const double* u) noexcept nogil:
    cdef double before = max(y[1] - y[0], 1e-150), after = max(y[2] - y[1], 1e-150)
    return ((u[2] - u[1]) / after - (u[1] - u[0]) / before) / (before + after)


cdef inline double between(Mesh mesh, const double* u, Py_ssize_t i, double x) noexcept nogil:
    """The cubic through the nodes around y[i] and y[i + 1], limited where it would ring."""
    cdef const double* y = mesh.y
    cdef Py_ssize_t a = min(max(i, 1), mesh.n - 3)
    cdef double left = second_difference(y + a - 1, u + a - 1)
    cdef double right = second_difference(y + a, u + a)
    cdef double limit = 2 * min(fabs(left), fabs(right))
    cdef double other = y[2] if i == 0 else y[i - 1]
    cdef double bend = right if i > a else left
    bend += (right - left) * (x - other) / max(y[a + 2] - y[a - 1], 1e-150)
    bend = min(max(bend, -limit), limit)
    cdef double slope = (u[i + 1] - u[i]) / max(y[i + 1] - y[i], 1e-150)
    return min(u[i] + (x - y[i]) * (slope + (x - y[i + 1]) * bend), max(u[i], u[i + 1]) + 1)


cdef inline void read_off(
    Mesh mesh, const double* u, const Rules* rules, const double* x, Py_ssize_t n, double* result
) noexcept nogil:
    """The log density at increasing points, inside the mesh or out."""
    cdef double peak = peak_of(u, mesh.n), distance
    cdef Tail lower = tail_of(mesh, u, peak, -1), upper = tail_of(mesh, u, peak, 1)
    cdef Py_ssize_t i = 0, j
    lower.known = lower.known and mesh.low > rules.lowest
    upper.known = upper.known and mesh.high < rules.highest
    for j in range(n):
        if x[j] < rules.lowest or x[j] > rules.highest:
            result[j] = -INFINITY
        elif lower.known and x[j] < lower.anchor:
            distance = lower.anchor - x[j]
            result[j] = lower.level + distance * (lower.slope + distance * lower.bend)
        elif upper.known and x[j] > upper.anchor:
            distance = x[j] - upper.anchor
            result[j] = upper.level + distance * (upper.slope + distance * upper.bend)
        elif x[j] < mesh.low or x[j] > mesh.high:
            result[j] = -INFINITY
        else:
            while i < mesh.n - 2 and mesh.y[i + 1] < x[j]:
                i += 1
            result[j] = between(mesh, u, i, x[j])
            if result[j] < peak - 0.99 * EMPTY:
                result[j] = -INFINITY
