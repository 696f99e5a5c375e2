"""The first-exit equation, solved by collocation on panels of log time that adapt to it."""

cimport cython
from libc cimport math

from gdcore.exit_boundary cimport Boundary, Point, point_at
from gdcore.exit_integrals cimport (
    NODES, ROOT_TWO_PI, Panel, Rule, Sums, chebyshev, integrate,
)
from gdcore.simd cimport lane_max, splat
from gdcore.special cimport mills

import numpy as np

cdef double TOLERANCE = 2e-9, NARROWEST = 1e-9, WIDEST = 4.0
# Survival is the chance of being above zero, less those who have left. Below this share of that
# chance it has lost most of its digits.
cdef double LEAST_SHARE = 1e-7
# Values of z: above the first nobody has left, and the square of the second soon overflows.
cdef double UNTOUCHED = 39.0, FARTHEST = -1e60

cdef Rule RULE
cdef double[NODES][NODES] BASIS  # each Chebyshev polynomial (columns) at each node (rows)


def _set_rules():
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    last = np.polynomial.legendre.legvander(nodes, NODES - 1) * (2 * np.arange(NODES) + 1)
    basis = np.polynomial.chebyshev.chebvander(np.polynomial.chebyshev.chebpts1(NODES), NODES - 1)
    for i in range(NODES):
        RULE.node[i], RULE.weight[i] = (nodes[i] + 1) / 2, weights[i] / 2
        RULE.last[0][i], RULE.last[1][i] = last[i, NODES - 2], last[i, NODES - 1]
        for k in range(NODES):
            BASIS[i][k] = basis[i, k]


_set_rules()


cdef inline double mills_of(double z) noexcept nogil:
    return lane_max(mills(splat(math.fabs(z))))


cdef inline double dot(const double* a, const double* b) noexcept nogil:
    cdef double total = 0
    cdef int k
    for k in range(NODES):
        total += a[k] * b[k]
    return total


cdef inline double last_terms(const double* series) noexcept nogil:
    return math.fabs(series[NODES - 1]) + math.fabs(series[NODES - 2])


cdef void to_series(const double* values, double* series) noexcept nogil:
    cdef int i, k
    for k in range(NODES):
        series[k] = 0
        for i in range(NODES):
            series[k] += values[i] * BASIS[i][k] * (2.0 if k else 1.0) / NODES


cdef void eliminate(double[NODES][NODES + 1] rows, double* solution) noexcept nogil:
    """Solve the equations whose right-hand sides are the last column."""
    cdef double factor
    cdef int i, j, k, best
    for j in range(NODES):
        best = j
        for i in range(j + 1, NODES):
            if math.fabs(rows[i][j]) > math.fabs(rows[best][j]):
                best = i
        for k in range(j, NODES + 1):
            rows[j][k], rows[best][k] = rows[best][k], rows[j][k]
        for i in range(j + 1, NODES):
            factor = rows[i][j] / rows[j][j]
            for k in range(j + 1, NODES + 1):
                rows[i][k] -= factor * rows[j][k]
    for j in range(NODES - 1, -1, -1):
        solution[j] = rows[j][NODES]
        for k in range(j + 1, NODES):
            solution[j] -= rows[j][k] * solution[k]
        solution[j] /= rows[j][j]


cdef void place_points(const Boundary* mean, Panel* panel, Point* points) noexcept nogil:
    cdef double half = (panel.high - panel.low) / 2, low = math.INFINITY, high = -math.INFINITY
    cdef double z, least = math.INFINITY, most = -math.INFINITY
    cdef int i
    for i in range(NODES):
        points[i] = point_at(mean, panel.piece, panel.low + half * (1 + BASIS[i][1]))
        z = points[i].health / points[i].root
        low, high = min(low, z), max(high, z)
        least, most = min(least, points[i].health), max(most, points[i].health)
    # Both may go a little further between the nodes.
    panel.nearest = max(max(low, -high) - 0.05 * (high - low), 0.0) ** 2
    panel.least_health = least - 0.05 * (most - least)


cdef void fill_first(const Boundary* mean, Panel* panel) noexcept nogil:
    """So early, the tangent approximation is exact. Nothing depends on this j."""
    cdef Point[NODES] points
    cdef double[NODES] q, log_j
    cdef int i
    place_points(mean, panel, points)
    for i in range(NODES):
        q[i] = points[i].health - points[i].time * points[i].slope
        log_j[i] = math.log(mills_of(points[i].health / points[i].root))
    to_series(q, panel.q)
    to_series(log_j, panel.log_j)


cdef struct Attempt:
    double error     # over what is allowed
    double least_z   # so far, and not below 0
    double reach     # the log time up to which the solution is sound, if that is in this panel


cdef Attempt attempt(
    const Boundary* mean, Panel* panels, Py_ssize_t index, double least_z
) noexcept nogil:
    cdef Panel* panel = panels + index
    cdef Point[NODES] points
    cdef Sums[NODES] sums
    cdef double[NODES][NODES + 1] rows
    cdef double[NODES] z, shift, log_j
    cdef double size = math.INFINITY, largest = 1, above, positive
    cdef Attempt result = Attempt(0.0, least_z, math.INFINITY)
    cdef int i, k
    place_points(mean, panel, points)
    for i in range(NODES):
        z[i] = points[i].health / points[i].root
        result.least_z = min(result.least_z, max(z[i], 0.0))
        # Once health has risen again, j grows as phi(z) falls.
        shift[i] = (z[i] - result.least_z) * (z[i] + result.least_z) / 2 if z[i] > 0 else 0.0
        integrate(&RULE, mean, &points[i], panels, index, shift[i], &sums[i])
        for k in range(NODES):
            rows[i][k] = BASIS[i][k] + sums[i].by_density[k]
        rows[i][NODES] = points[i].health - points[i].time * points[i].slope - sums[i].density
        size = min(size, math.fabs(points[i].health) + points[i].time * math.fabs(points[i].slope))
    eliminate(rows, panel.q)
    for i in range(NODES):
        above = sums[i].above + dot(sums[i].by_above, panel.q)
        log_j[i] = math.log(max(above, 1e-300)) + shift[i]
        largest = max(largest, shift[i] / 100)
        positive = math.log(mills_of(z[i])) if z[i] < 0 else z[i] * z[i] / 2 + math.log(
            ROOT_TWO_PI / 2 * math.erfc(-z[i] / math.sqrt(2.0))
        )
        if result.reach == math.INFINITY and (
            positive - log_j[i] < LEAST_SHARE or z[i] < FARTHEST
        ):
            result.reach = points[i - 1].log_time if i else panel.low
    to_series(log_j, panel.log_j)
    result.error = last_terms(panel.q) / (size + 0.01)
    if mean.n_pieces and result.least_z > UNTOUCHED:
        result.error *= 1e-4
    else:
        result.error = max(result.error, last_terms(panel.log_j) / largest)
    # After a corner in the boundary, q has a cusp that no panel fits. Narrow ones matter less.
    result.error /= TOLERANCE * max(1.0, 1e-3 / (panel.high - panel.low))
    return result


cdef inline double growth(double error) noexcept nogil:
    return 0.85 * math.pow(error, -0.09) if error == error else 0.0


cdef inline double width_ahead(const Boundary* mean, double log_time) noexcept nogil:
    """A power law's features are 1 / b wide, from about where the fall meets the noise."""
    cdef double meets = mean.log_zero
    if meets > 0 and mean.b > 0.5:
        meets *= mean.b / (mean.b - 0.5)
    if log_time > meets:
        return 6 / mean.b
    return 2 / mean.b + 0.45 * (meets - log_time)


cdef Py_ssize_t march(
    const Boundary* mean, double start, double until, Panel* panels, Py_ssize_t room,
    double* reach,
) noexcept nogil:
    """Panels do not depend on `until`, so neither does the solution."""
    cdef double width = WIDEST
    cdef double least_z = math.INFINITY, end = math.INFINITY
    cdef Py_ssize_t n = 1, piece = 0
    cdef int n_failed = 0
    cdef double shrink
    cdef bint is_spent
    cdef Attempt result
    panels[0].low = math.log(mean.edges[0]) if mean.n_pieces else start - min(8 / mean.b, 1.0)
    panels[0].high, panels[0].piece = math.log(mean.edges[1]) if mean.n_pieces else start, 0
    fill_first(mean, panels)
    while panels[n - 1].high < until:
        if mean.n_pieces and (piece == 0 or panels[n - 1].high >= end):
            if piece + 1 == mean.n_pieces:
                break
            piece += 1
            end = math.log(mean.edges[piece + 1])
            continue
        if n == room:
            return 0
        if mean.n_pieces == 0:
            width = min(width, width_ahead(mean, panels[n - 1].high))
        panels[n].low, panels[n].piece = panels[n - 1].high, piece
        panels[n].high = end if panels[n].low + 1.1 * width > end else panels[n].low + width
        result = attempt(mean, panels, n, least_z)
        # Long after a power law's zero, a narrow panel that fails has only rounding to fit.
        is_spent = 0 < mean.b < 2 and panels[n].low > mean.log_zero + 0.5 and width < 1e-3
        if is_spent and not result.error <= 1:
            reach[0] = panels[n].low
            return n
        if not result.error <= 1 and panels[n].high - panels[n].low > NARROWEST:
            # A smooth solution's error falls fast with the width. One that does not is a cusp.
            shrink = 0.125 if n_failed > 1 else min(max(growth(result.error), 0.3), 0.7)
            width, n_failed = (panels[n].high - panels[n].low) * shrink, n_failed + 1
            continue
        if result.error != result.error or result.reach < math.INFINITY:
            reach[0] = min(result.reach, panels[n].high) if result.error <= 1 else panels[n].low
            return n + (reach[0] > panels[n].low)
        width = min(WIDEST, width * min(4.0, growth(result.error)))
        n, least_z, n_failed = n + 1, result.least_z, 0
    return n


def solve(boundary, double start, double until, Py_ssize_t room):
    """See exit_density.pyi."""
    cdef const double[::1] edges = boundary.edges
    cdef const double[:, ::1] powers = boundary.powers
    cdef Boundary mean
    with cython.boundscheck(False):  # an empty array has an address too
        mean = Boundary(boundary.b, boundary.log_zero, powers.shape[0], &edges[0], &powers[0, 0])
    panels = np.empty((room, sizeof(Panel) // sizeof(double)))
    cdef double[:, ::1] memory = panels
    cdef double reach = math.INFINITY
    cdef Py_ssize_t n
    with nogil:
        n = march(&mean, start, until, <Panel*>&memory[0, 0], room, &reach)
    return panels[:n].copy(), reach


def evaluate(const double[:, ::1] solution, const double[::1] log_times, double[:, ::1] results):
    """See exit_density.pyi."""
    cdef const Panel* panels = <const Panel*>&solution[0, 0]
    cdef const Panel* panel
    cdef Py_ssize_t i, low, high, middle
    cdef double place
    with nogil:
        for i in range(log_times.shape[0]):
            low, high = 0, solution.shape[0] - 1
            while low < high:
                middle = (low + high) // 2
                if panels[middle].high < log_times[i]:
                    low = middle + 1
                else:
                    high = middle
            panel = panels + low
            place = 2 * (log_times[i] - panel.low) / (panel.high - panel.low) - 1
            place = min(max(place, -1.0), 1.0)
            results[0, i] = lane_max(chebyshev(panel.q, splat(place)))
            results[1, i] = lane_max(chebyshev(panel.log_j, splat(place)))
