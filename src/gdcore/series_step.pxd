# One step of the survivors' moments for any number of variables, and its adjoint.
#
# The Riccati equation is the ratio of two solutions of a linear one:
#
#   [X x]' = a1 [X x] + B [Z z] + [0 a0]           X(0) = gamma    x(0) = m
#   [Z z]' = 2 mu2 [X x] - a1' [Z z] + [0 mu1]     Z(0) = I        z(0) = 0
#   w'     = mu1'x - a0'z + 2 mu0 + trace(a1)      w(0) = 0
#
#   gamma(t) = X inv(Z)    m(t) = x - gamma(t) z    H(t) = (log det Z + z'm(t) + w) / 2
#
# With constant coefficients this is the matrix exponential of docs/diffusion.md. A block
# holds [X x], [Z z] and w; its Taylor series is summed until the terms no longer matter.

from gdcore.matrices cimport clear, copy, dot, invert, symmetrise
from gdcore.simd cimport absolute, any_lane, at_least, less, mask, select, splat, vec
from gdcore.timetable cimport Local, hazard_width, process_width
from gdcore.vector_math cimport log


cdef enum:
    MOST_TERMS = 48


cdef struct Series:
    vec* terms    # MOST_TERMS + 1 blocks
    vec* factors  # 1 / (n + 1), or 0 in a lane that needs no term n + 1
    Py_ssize_t n_terms
    vec* total    # a block: the sum
    vec* inverse  # of the sum's Z
    vec* scratch  # (k, k)


cdef inline Py_ssize_t block_width(Py_ssize_t k) noexcept nogil:
    return 2 * k * (k + 1) + 1


cdef inline void add_process(
    Py_ssize_t k, const vec* process, const vec* term, vec* result
) noexcept nogil:
    cdef Py_ssize_t n = k + 1
    cdef const vec* a1 = process + k
    cdef const vec* b2 = a1 + k * k
    cdef const vec* z = term + k * n
    cdef vec from_x, from_z, to_z
    cdef Py_ssize_t i, c, j
    for i in range(k):
        for c in range(n):
            from_x = result[i * n + c]
            from_z = splat(0.0)
            to_z = result[(k + i) * n + c]
            for j in range(k):
                from_x += a1[i * k + j] * term[j * n + c]
                from_z += b2[i * k + j] * z[j * n + c]
                to_z -= a1[j * k + i] * z[j * n + c]
            result[i * n + c] = from_x + from_z
            result[(k + i) * n + c] = to_z
        result[2 * k * n] -= process[i] * z[i * n + k]


cdef inline void add_hazard(
    Py_ssize_t k, const vec* hazard, const vec* term, vec* result
) noexcept nogil:
    cdef Py_ssize_t n = k + 1
    cdef const vec* mu2 = hazard + n
    cdef vec to_z
    cdef Py_ssize_t i, c, j
    for i in range(k):
        for c in range(n):
            to_z = mu2[i * k] * term[c]
            for j in range(1, k):
                to_z += mu2[i * k + j] * term[j * n + c]
            result[(k + i) * n + c] += 2.0 * to_z
        result[2 * k * n] += hazard[1 + i] * term[i * n + k]


cdef inline vec next_term(
    Py_ssize_t k, const Local* local, vec* terms, Py_ssize_t order, vec factor
) noexcept nogil:
    """Compute term `order + 1` and return its size."""
    cdef Py_ssize_t n = k + 1
    cdef Py_ssize_t width = block_width(k)
    cdef vec* result = terms + (order + 1) * width
    cdef const vec* own
    cdef vec size = splat(0.0)
    cdef Py_ssize_t i, j
    clear(result, width)
    for j in range(min(order + 1, local.n_process)):
        add_process(k, local.process + j * process_width(k), terms + (order - j) * width, result)
    for j in range(min(order + 1, local.n_hazard)):
        add_hazard(k, local.hazard + j * hazard_width(k), terms + (order - j) * width, result)
    if order < local.n_process:
        own = local.process + order * process_width(k)
        for i in range(k):
            result[i * n + k] += own[i]
            result[width - 1] += own[k + i * n]
    if order < local.n_level:
        own = local.hazard + order * hazard_width(k)
        result[width - 1] += 2.0 * own[0]
        for i in range(k):
            result[(k + i) * n + k] += own[1 + i]
    for i in range(width):
        result[i] *= factor
        size += absolute(result[i])
    return size


cdef inline mask develop_for(
    Py_ssize_t k, const Local* local, const vec* state, double patience, Series* series
) noexcept nogil:
    cdef Py_ssize_t n = k + 1
    cdef Py_ssize_t order = 0
    cdef Py_ssize_t i, j
    cdef vec quiet = splat(0.0)
    cdef vec tolerance = splat(0.0)
    cdef vec size
    cdef mask going = less(quiet, patience)
    clear(series.terms, block_width(k))
    for i in range(k):
        series.terms[i * n + k] = state[i]
        series.terms[(k + i) * n + i] = splat(1.0)
        for j in range(k):
            series.terms[i * n + j] = state[k + i * k + j]
    while any_lane(going) and order < MOST_TERMS:
        series.factors[order] = select(going, 1.0 / (order + 1), 0.0)
        size = next_term(k, local, series.terms, order, series.factors[order])
        if order == 0:
            # Absolute, as Z starts at I, unless the state is so large that this is out of reach.
            tolerance = at_least(1e-26 * size, 1e-11)
        quiet = select(less(tolerance, size), 0.0, quiet + 1.0)
        going = less(quiet, patience)
        order += 1
    series.n_terms = order + 1
    return going


cdef inline mask develop(
    Py_ssize_t k, const Local* local, const vec* state, double patience, Series* series
) noexcept nogil:
    """Find terms until `patience` in a row are negligible; returns the lanes where none were.

    A lane's later terms are exactly zero, so its sum does not depend on its neighbours.
    """
    # A constant k lets the compiler unroll the loops.
    if k == 1:
        return develop_for(1, local, state, patience, series)
    if k == 2:
        return develop_for(2, local, state, patience, series)
    if k == 4:
        return develop_for(4, local, state, patience, series)
    return develop_for(k, local, state, patience, series)


cdef inline vec state_within(Py_ssize_t k, const Series* series, vec s, vec* state) noexcept nogil:
    """Set the state at the share `s` of the step, and return the cumulative hazard to there."""
    cdef Py_ssize_t n = k + 1
    cdef Py_ssize_t width = block_width(k)
    cdef vec* total = series.total
    cdef vec* gamma = state + k
    cdef const vec* term
    cdef Py_ssize_t order, i, j, c
    clear(total, width)
    for order in range(series.n_terms - 1, -1, -1):
        term = series.terms + order * width
        for i in range(width):
            total[i] = total[i] * s + term[i]
    for i in range(k):
        copy(series.scratch + i * k, total + (k + i) * n, k)
    cdef vec twice = log(invert(series.scratch, series.inverse, k)) + total[width - 1]
    clear(gamma, k * k)
    for i in range(k):
        for c in range(k):
            for j in range(k):
                gamma[i * k + j] += total[i * n + c] * series.inverse[c * k + j]
    symmetrise(gamma, k)
    for i in range(k):
        state[i] = total[i * n + k]
        for j in range(k):
            state[i] -= gamma[i * k + j] * total[(k + j) * n + k]
        twice += total[(k + i) * n + k] * state[i]
    return 0.5 * twice


cdef inline void state_within_adjoint(
    Py_ssize_t k, const Series* series, const vec* state, vec* state_bar, vec hazard_bar,
    vec* total_bar,
) noexcept nogil:
    """After `state_within` has set `state`. Uses up `state_bar`."""
    cdef Py_ssize_t n = k + 1
    cdef const vec* z = series.total + k * n + k
    cdef const vec* gamma = state + k
    cdef vec* gamma_bar = state_bar + k
    cdef vec half = 0.5 * hazard_bar
    cdef vec entry
    cdef Py_ssize_t i, j, c
    for i in range(k):
        state_bar[i] += half * z[i * n]
        for j in range(k):
            gamma_bar[i * k + j] -= state_bar[i] * z[j * n]
    symmetrise(gamma_bar, k)
    for i in range(k):
        total_bar[i * n + k] = state_bar[i]
        total_bar[(k + i) * n + k] = half * state[i] - dot(gamma + i * k, state_bar, k)
        for j in range(k):
            total_bar[i * n + j] = dot(gamma_bar + i * k, series.inverse + j * k, k)
    for i in range(k):
        for j in range(k):
            entry = half * series.inverse[j * k + i]
            for c in range(k):
                entry -= gamma[i * k + c] * total_bar[c * n + j]
            total_bar[(k + i) * n + j] = entry
    total_bar[2 * k * n] = half


cdef inline void add_process_adjoint(
    Py_ssize_t k, const vec* process, const vec* term, const vec* result_bar, vec* process_bar,
    vec* term_bar,
) noexcept nogil:
    cdef Py_ssize_t n = k + 1
    cdef const vec* a1 = process + k
    cdef const vec* b2 = a1 + k * k
    cdef const vec* z = term + k * n
    cdef const vec* to_z = result_bar + k * n
    cdef vec first, second, third
    cdef Py_ssize_t i, c, j
    for i in range(k):
        for j in range(k):
            first = process_bar[k + i * k + j]
            second = process_bar[k + (k + i) * k + j]
            third = splat(0.0)
            for c in range(n):
                first += result_bar[i * n + c] * term[j * n + c]
                second += result_bar[i * n + c] * z[j * n + c]
                third += to_z[j * n + c] * z[i * n + c]
            process_bar[k + i * k + j] = first - third
            process_bar[k + (k + i) * k + j] = second
        for c in range(n):
            first = term_bar[i * n + c]
            second = term_bar[(k + i) * n + c]
            third = splat(0.0)
            for j in range(k):
                first += a1[j * k + i] * result_bar[j * n + c]
                second += b2[j * k + i] * result_bar[j * n + c]
                third += a1[i * k + j] * to_z[j * n + c]
            term_bar[i * n + c] = first
            term_bar[(k + i) * n + c] = second - third
        process_bar[i] -= result_bar[2 * k * n] * z[i * n + k]
        term_bar[(k + i) * n + k] -= result_bar[2 * k * n] * process[i]


cdef inline void add_hazard_adjoint(
    Py_ssize_t k, const vec* hazard, const vec* term, const vec* result_bar, vec* hazard_bar,
    vec* term_bar,
) noexcept nogil:
    cdef Py_ssize_t n = k + 1
    cdef const vec* mu2 = hazard + n
    cdef const vec* to_z = result_bar + k * n
    cdef vec entry
    cdef Py_ssize_t i, c, j
    for i in range(k):
        for j in range(k):
            hazard_bar[n + i * k + j] += 2.0 * dot(to_z + i * n, term + j * n, n)
        for c in range(n):
            entry = mu2[i] * to_z[c]
            for j in range(1, k):
                entry += mu2[j * k + i] * to_z[j * n + c]
            term_bar[i * n + c] += 2.0 * entry
        hazard_bar[1 + i] += result_bar[2 * k * n] * term[i * n + k]
        term_bar[i * n + k] += result_bar[2 * k * n] * hazard[1 + i]


cdef inline void develop_adjoint_for(
    Py_ssize_t k, const Local* local, const Series* series, vec* terms_bar, const Local* local_bar
) noexcept nogil:
    cdef Py_ssize_t n = k + 1
    cdef Py_ssize_t width = block_width(k)
    cdef vec* result_bar
    cdef vec* own
    cdef Py_ssize_t order, i, j, at
    for order in range(1, series.n_terms):
        copy(terms_bar + order * width, terms_bar, width)
    for order in range(series.n_terms - 2, -1, -1):
        result_bar = terms_bar + (order + 1) * width
        for i in range(width):
            result_bar[i] *= series.factors[order]
        for j in range(min(order + 1, local.n_process)):
            at = (order - j) * width
            add_process_adjoint(
                k, local.process + j * process_width(k), series.terms + at, result_bar,
                local_bar.process + j * process_width(k), terms_bar + at,
            )
        for j in range(min(order + 1, local.n_hazard)):
            at = (order - j) * width
            add_hazard_adjoint(
                k, local.hazard + j * hazard_width(k), series.terms + at, result_bar,
                local_bar.hazard + j * hazard_width(k), terms_bar + at,
            )
        if order < local.n_process:
            own = local_bar.process + order * process_width(k)
            for i in range(k):
                own[i] += result_bar[i * n + k]
                own[k + i * n] += result_bar[width - 1]
        if order < local.n_level:
            own = local_bar.hazard + order * hazard_width(k)
            own[0] += 2.0 * result_bar[width - 1]
            for i in range(k):
                own[1 + i] += result_bar[(k + i) * n + k]


cdef inline void develop_adjoint(
    Py_ssize_t k, const Local* local, const Series* series, vec* terms_bar,
    const Local* local_bar, vec* state_bar,
) noexcept nogil:
    """`terms_bar` has room for all terms, and starts with the derivative by their sum."""
    cdef Py_ssize_t i
    if k == 1:
        develop_adjoint_for(1, local, series, terms_bar, local_bar)
    elif k == 2:
        develop_adjoint_for(2, local, series, terms_bar, local_bar)
    elif k == 4:
        develop_adjoint_for(4, local, series, terms_bar, local_bar)
    else:
        develop_adjoint_for(k, local, series, terms_bar, local_bar)
    for i in range(k):
        state_bar[i] = terms_bar[i * (k + 1) + k]
        copy(state_bar + k + i * k, terms_bar + i * (k + 1), k)
    symmetrise(state_bar + k, k)
