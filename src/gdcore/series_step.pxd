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

from gdcore.matrices cimport clear, column_dot, copy, dot, invert, symmetrise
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


cdef inline void apply(
    Py_ssize_t k, const vec* process, const vec* hazard, const vec* term, bint adds, vec* result
) noexcept nogil:
    """Multiply a term by one term of the coefficients; `adds` keeps what `result` holds."""
    cdef Py_ssize_t n = k + 1
    cdef const vec* a1 = process + k
    cdef const vec* b2 = a1 + k * k
    cdef const vec* mu2 = hazard + n
    cdef const vec* z = term + k * n
    cdef vec to_w = result[2 * k * n] if adds else splat(0.0)
    cdef vec regressed, spread, selected, carried
    cdef Py_ssize_t i, c, j
    for i in range(k):
        for c in range(n):
            regressed = a1[i * k] * term[c]
            spread = b2[i * k] * z[c]
            selected = mu2[i * k] * term[c]
            carried = a1[i] * z[c]
            for j in range(1, k):
                regressed += a1[i * k + j] * term[j * n + c]
                spread += b2[i * k + j] * z[j * n + c]
                selected += mu2[i * k + j] * term[j * n + c]
                carried += a1[j * k + i] * z[j * n + c]
            if adds:
                regressed += result[i * n + c]
                carried -= result[(k + i) * n + c]
            result[i * n + c] = regressed + spread
            result[(k + i) * n + c] = 2.0 * selected - carried
        to_w += hazard[1 + i] * term[i * n + k] - process[i] * z[i * n + k]
    result[2 * k * n] = to_w


cdef inline void add_hazard(
    Py_ssize_t k, const vec* hazard, Py_ssize_t n_hazard, const vec* term, vec* result
) noexcept nogil:
    """The same for a run of the hazard's terms alone, each with an earlier term of the series."""
    cdef Py_ssize_t n = k + 1
    cdef const vec* own
    cdef const vec* earlier
    cdef vec selected, product, to_w
    cdef Py_ssize_t i, c, j, lag
    for i in range(k):
        to_w = splat(0.0)
        for c in range(n):
            selected = splat(0.0)
            for lag in range(n_hazard):
                own = hazard + lag * hazard_width(k)
                earlier = term - lag * block_width(k)
                product = own[n + i * k] * earlier[c]
                for j in range(1, k):
                    product += own[n + i * k + j] * earlier[j * n + c]
                selected += product
                if c == k:
                    to_w += own[1 + i] * earlier[i * n + k]
            result[(k + i) * n + c] += 2.0 * selected
        result[2 * k * n] += to_w


cdef inline vec next_term(
    Py_ssize_t k, const Local* local, vec* terms, Py_ssize_t order, vec factor
) noexcept nogil:
    """Compute term `order + 1` and return its size."""
    cdef Py_ssize_t n = k + 1
    cdef Py_ssize_t width = block_width(k)
    cdef Py_ssize_t n_both = min(order + 1, local.n_process)
    cdef Py_ssize_t n_more = min(order + 1, local.n_hazard) - n_both
    cdef vec* result = terms + (order + 1) * width
    cdef const vec* own
    cdef vec size, other
    cdef Py_ssize_t i, j
    apply(k, local.process, local.hazard, terms + order * width, False, result)
    for j in range(1, n_both):
        apply(
            k, local.process + j * process_width(k), local.hazard + j * hazard_width(k),
            terms + (order - j) * width, True, result,
        )
    if n_more > 0:
        own = local.hazard + n_both * hazard_width(k)
        add_hazard(k, own, n_more, terms + (order - n_both) * width, result)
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
    result[width - 1] *= factor
    size, other = absolute(result[width - 1]), splat(0.0)
    for i in range(k * n):
        result[i] *= factor
        result[k * n + i] *= factor
        size += absolute(result[i])
        other += absolute(result[k * n + i])
    return size + other


cdef inline mask develop_for(
    Py_ssize_t k, const Local* local, const vec* state, double patience, vec reach, Series* series
) noexcept nogil:
    cdef Py_ssize_t n = k + 1
    cdef Py_ssize_t order = 0
    cdef Py_ssize_t i, j
    cdef vec quiet = splat(0.0)
    cdef vec tolerance = splat(0.0)
    cdef vec least = splat(1.0)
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
        least *= reach * series.factors[order]
        quiet = select(less(tolerance, size), 0.0, quiet + 1.0)
        going = less(quiet, patience) | less(tolerance, least)
        order += 1
    series.n_terms = order + 1
    return going


cdef inline mask develop(
    Py_ssize_t k, const Local* local, const vec* state, double patience, vec reach, Series* series
) noexcept nogil:
    """Find terms until `patience` in a row are negligible; returns the lanes where none were.

    Terms that vanish where coefficients do still have derivatives by them, so there are also as
    many as exp(reach) needs. A lane's later terms are exactly zero, so its sum does not
    depend on its neighbours.
    """
    # A constant k lets the compiler unroll the loops.
    if k == 1:
        return develop_for(1, local, state, patience, reach, series)
    if k == 2:
        return develop_for(2, local, state, patience, reach, series)
    if k == 3:
        return develop_for(3, local, state, patience, reach, series)
    if k == 4:
        return develop_for(4, local, state, patience, reach, series)
    return develop_for(k, local, state, patience, reach, series)


cdef inline vec state_from(
    Py_ssize_t k, const vec* block, vec* inverse, vec* state, vec* scratch
) noexcept nogil:
    """Set inv(Z) and the state that a block stands for, and return the cumulative hazard."""
    cdef Py_ssize_t n = k + 1
    cdef vec* gamma = state + k
    cdef vec entry
    cdef Py_ssize_t i, j
    for i in range(k):
        copy(scratch + i * k, block + (k + i) * n, k)
    cdef vec twice = log(invert(scratch, inverse, k)) + block[2 * k * n]
    for i in range(k):
        for j in range(k):
            gamma[i * k + j] = column_dot(inverse + j, block + i * n, k)
    symmetrise(gamma, k)
    for i in range(k):
        entry = block[i * n + k]
        for j in range(k):
            entry -= gamma[i * k + j] * block[(k + j) * n + k]
        state[i] = entry
        twice += block[(k + i) * n + k] * entry
    return 0.5 * twice


cdef inline vec state_within_for(
    Py_ssize_t k, const Series* series, vec s, vec* state
) noexcept nogil:
    cdef Py_ssize_t width = block_width(k)
    cdef vec* total = series.total
    cdef const vec* term
    cdef Py_ssize_t order, i
    clear(total, width)
    for order in range(series.n_terms - 1, -1, -1):
        term = series.terms + order * width
        for i in range(width):
            total[i] = total[i] * s + term[i]
    return state_from(k, total, series.inverse, state, series.scratch)


cdef inline vec state_within(Py_ssize_t k, const Series* series, vec s, vec* state) noexcept nogil:
    """Set the state at the share `s` of the step, and return the cumulative hazard to there."""
    if k == 1:
        return state_within_for(1, series, s, state)
    if k == 2:
        return state_within_for(2, series, s, state)
    return state_within_for(k, series, s, state)


cdef inline void state_from_adjoint(
    Py_ssize_t k, const vec* block, const vec* inverse, const vec* state, vec* state_bar,
    vec hazard_bar, vec* block_bar,
) noexcept nogil:
    """Sets `block_bar`, and uses up `state_bar`."""
    cdef Py_ssize_t n = k + 1
    cdef const vec* z = block + k * n + k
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
        block_bar[i * n + k] = state_bar[i]
        block_bar[(k + i) * n + k] = half * state[i] - dot(gamma + i * k, state_bar, k)
        for j in range(k):
            block_bar[i * n + j] = dot(gamma_bar + i * k, inverse + j * k, k)
    for i in range(k):
        for j in range(k):
            entry = half * inverse[j * k + i]
            for c in range(k):
                entry -= gamma[i * k + c] * block_bar[c * n + j]
            block_bar[(k + i) * n + j] = entry
    block_bar[2 * k * n] = half


cdef inline void apply_adjoint(
    Py_ssize_t k, const vec* process, const vec* hazard, const vec* result_bar,
    const vec* before, vec* term_bar,
) noexcept nogil:
    """Set `term_bar` to `before` plus what passes back to the term."""
    cdef Py_ssize_t n = k + 1
    cdef const vec* a1 = process + k
    cdef const vec* b2 = a1 + k * k
    cdef const vec* mu2 = hazard + n
    cdef const vec* to_z = result_bar + k * n
    cdef vec regressed, spread, selected, carried
    cdef Py_ssize_t i, c, j
    for i in range(k):
        for c in range(n):
            regressed = before[i * n + c] + a1[i] * result_bar[c]
            spread = before[(k + i) * n + c] + b2[i] * result_bar[c]
            selected = mu2[i] * to_z[c]
            carried = a1[i * k] * to_z[c]
            for j in range(1, k):
                regressed += a1[j * k + i] * result_bar[j * n + c]
                spread += b2[j * k + i] * result_bar[j * n + c]
                selected += mu2[j * k + i] * to_z[j * n + c]
                carried += a1[i * k + j] * to_z[j * n + c]
            if c == k:
                regressed += result_bar[2 * k * n] * hazard[1 + i]
                carried += result_bar[2 * k * n] * process[i]
            term_bar[i * n + c] = regressed + 2.0 * selected
            term_bar[(k + i) * n + c] = spread - carried
    term_bar[2 * k * n] = before[2 * k * n]


cdef inline void coefficients_adjoint(
    Py_ssize_t k, const vec* terms, const vec* results_bar, Py_ssize_t n_terms,
    vec* process_bar, vec* hazard_bar,
) noexcept nogil:
    """Add the derivatives by one term of the coefficients; `process_bar` may be NULL."""
    cdef Py_ssize_t n = k + 1
    cdef Py_ssize_t width = block_width(k)
    cdef const vec* x
    cdef const vec* to_x
    cdef vec regressed, spread, selected, carried
    cdef Py_ssize_t i, j, order, c
    for i in range(k):
        for j in range(k):
            regressed = spread = selected = carried = splat(0.0)
            for order in range(n_terms):
                x = terms + order * width + j * n
                to_x = results_bar + order * width + i * n
                for c in range(n):
                    selected += to_x[k * n + c] * x[c]
                if process_bar != NULL:
                    for c in range(n):
                        regressed += to_x[c] * x[c]
                        spread += to_x[c] * x[k * n + c]
                        carried += to_x[k * n + c] * x[k * n + c]
            hazard_bar[n + i * k + j] += 2.0 * selected
            if process_bar != NULL:
                process_bar[k + i * k + j] += regressed
                process_bar[k + j * k + i] -= carried
                process_bar[k + (k + i) * k + j] += spread
        selected = carried = splat(0.0)
        for order in range(n_terms):
            x = terms + order * width + i * n + k
            selected += results_bar[(order + 1) * width - 1] * x[0]
            carried += results_bar[(order + 1) * width - 1] * x[k * n]
        hazard_bar[1 + i] += selected
        if process_bar != NULL:
            process_bar[i] -= carried


cdef inline void add_hazard_adjoint(
    Py_ssize_t k, const vec* hazard, Py_ssize_t n_hazard, const vec* result_bar, vec* term_bar
) noexcept nogil:
    """Add what passes back from a run of later terms through a run of the hazard's."""
    cdef Py_ssize_t n = k + 1
    cdef const vec* own
    cdef const vec* later
    cdef vec selected, product
    cdef Py_ssize_t i, c, j, lag
    for i in range(k):
        for c in range(n):
            selected = splat(0.0)
            for lag in range(n_hazard):
                own = hazard + lag * hazard_width(k)
                later = result_bar + lag * block_width(k) + k * n
                product = own[n + i] * later[c]
                for j in range(1, k):
                    product += own[n + j * k + i] * later[j * n + c]
                if c == k:
                    product += 0.5 * own[1 + i] * later[k * n]
                selected += product
            term_bar[i * n + c] += 2.0 * selected


cdef inline void develop_adjoint_for(
    Py_ssize_t k, const Local* local, const Series* series, vec* terms_bar, const Local* local_bar
) noexcept nogil:
    cdef Py_ssize_t n = k + 1
    cdef Py_ssize_t width = block_width(k)
    cdef Py_ssize_t last = series.n_terms - 1
    cdef vec* term_bar
    cdef vec* own
    cdef Py_ssize_t order, i, j, n_both, n_more
    # Each block ends as the derivative by that term before its factor; the first is kept till last.
    for i in range(width):
        terms_bar[last * width + i] = terms_bar[i] * series.factors[last - 1]
    for order in range(last - 1, -1, -1):
        term_bar = terms_bar + order * width
        n_both = min(last - order, local.n_process)
        n_more = min(last - order, local.n_hazard) - n_both
        for j in range(n_both):
            apply_adjoint(
                k, local.process + j * process_width(k), local.hazard + j * hazard_width(k),
                term_bar + (j + 1) * width, term_bar if j else terms_bar, term_bar,
            )
        if n_more > 0:
            own = local.hazard + n_both * hazard_width(k)
            add_hazard_adjoint(k, own, n_more, term_bar + (n_both + 1) * width, term_bar)
        if order > 0:
            for i in range(width):
                term_bar[i] *= series.factors[order - 1]

    for j in range(min(last, local.n_level)):
        term_bar = terms_bar + (j + 1) * width
        own = local_bar.hazard + j * hazard_width(k)
        own[0] += 2.0 * term_bar[width - 1]
        for i in range(k):
            own[1 + i] += term_bar[(k + i) * n + k]
        if j >= local.n_hazard:
            continue
        own = local_bar.process + j * process_width(k) if j < local.n_process else NULL
        coefficients_adjoint(
            k, series.terms, term_bar, last - j, own, local_bar.hazard + j * hazard_width(k)
        )
        if own != NULL:
            for i in range(k):
                own[i] += term_bar[i * n + k]
                own[k + i * n] += term_bar[width - 1]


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
    elif k == 3:
        develop_adjoint_for(3, local, series, terms_bar, local_bar)
    elif k == 4:
        develop_adjoint_for(4, local, series, terms_bar, local_bar)
    else:
        develop_adjoint_for(k, local, series, terms_bar, local_bar)
    for i in range(k):
        state_bar[i] = terms_bar[i * (k + 1) + k]
        copy(state_bar + k + i * k, terms_bar + i * (k + 1), k)
    symmetrise(state_bar + k, k)
