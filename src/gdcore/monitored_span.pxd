# What a span does to hidden Y and signals X under constant coefficients, and the adjoint.
#
# From a known y = (Y, 1), a person survives with probability exp(-y' J y), and then (Y, the change
# in X) is N(V y, Q). With A the drift, N the noise and M the hazard, on the rows that fit:
#
#     V' = A V - 2 Q M V      Q' = A Q + Q A' + N - 2 Q M Q      J' = V' M V + trace(M Q)
#
# All three are power series in the span. A "span" array holds V, Q and J, flat, as the
# coefficients hold A, N and M.

from libc.stdint cimport int64_t

from gdcore.matrices cimport clear, copy
from gdcore.simd cimport LANES, MAX_LANES, load, splat, store, vec


cdef struct Monitor:
    Py_ssize_t k
    Py_ssize_t d
    const double* coefficients
    const int64_t* entry
    double reach
    Py_ssize_t n_terms


cdef struct Series:
    vec* coefficients
    vec* one
    vec* terms
    vec* products  # M V and M Q, for each term
    Py_ssize_t size  # of all these; their adjoints may follow


cdef struct View:
    vec* data
    Py_ssize_t down
    Py_ssize_t across


cdef inline Monitor monitor_from(layout):
    """A view that is valid while `layout` lives."""
    cdef const double[:, ::1] coefficients = layout.coefficients
    cdef const int64_t[::1] entry = layout.entry
    cdef Monitor model
    model.k = layout.n_variables
    model.d = model.k + layout.n_signals
    model.coefficients = &coefficients[0, 0]
    model.entry = NULL
    if entry is not None:
        model.entry = &entry[0]
    model.reach = layout.reach
    model.n_terms = layout.n_terms
    return model


cdef inline Py_ssize_t noise_at(Py_ssize_t k, Py_ssize_t d) noexcept nogil:
    return d * (k + 1)


cdef inline Py_ssize_t hazard_at(Py_ssize_t k, Py_ssize_t d) noexcept nogil:
    return noise_at(k, d) + d * d


cdef inline Py_ssize_t span_size(Py_ssize_t k, Py_ssize_t d) noexcept nogil:
    return hazard_at(k, d) + (k + 1) * (k + 1)


cdef inline Py_ssize_t coefficients_size(Py_ssize_t k, Py_ssize_t d) noexcept nogil:
    return span_size(k, d) + (d - k) * k


cdef inline Py_ssize_t products_size(Py_ssize_t k, Py_ssize_t d) noexcept nogil:
    return (k + 1) * (k + 1) + k * d


cdef inline Py_ssize_t series_size(const Monitor* model) noexcept nogil:
    cdef Py_ssize_t k = model.k, d = model.d
    return coefficients_size(k, d) + 1 + model.n_terms * (span_size(k, d) + products_size(k, d))


cdef inline Series series_in(vec* memory, const Monitor* model) noexcept nogil:
    cdef Series series
    series.coefficients = memory
    series.one = memory + coefficients_size(model.k, model.d)
    series.terms = series.one + 1
    series.products = series.terms + model.n_terms * span_size(model.k, model.d)
    series.size = series_size(model)
    return series


cdef inline vec collect(const double* source, const Py_ssize_t* at) noexcept nogil:
    """One value for each lane, from its own place."""
    cdef double[MAX_LANES] values
    cdef int lane
    for lane in range(LANES):
        values[lane] = source[at[lane]]
    return load(values)


cdef inline void deal(double* target, const Py_ssize_t* at, vec value) noexcept nogil:
    """Undo `collect`. Where lanes share a place, the first one's value stays."""
    cdef double[MAX_LANES] values
    cdef int lane
    store(values, value)
    for lane in range(LANES - 1, -1, -1):
        target[at[lane]] = values[lane]


cdef inline vec quadratic(const vec* form, const vec* y, Py_ssize_t k) noexcept nogil:
    """(y, 1)' form (y, 1), for a symmetric form."""
    cdef vec total = form[k * (k + 1) + k]
    cdef vec row
    cdef Py_ssize_t i, j
    for i in range(k):
        row = 2.0 * form[i * (k + 1) + k]
        for j in range(k):
            row += form[i * (k + 1) + j] * y[j]
        total += row * y[i]
    return total


cdef inline View view(vec* data, Py_ssize_t down, Py_ssize_t across) noexcept nogil:
    cdef View result
    result.data, result.down, result.across = data, down, across
    return result


cdef inline void add_product(
    View total, double scale, View x, View y,
    Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns, Py_ssize_t bar,
) noexcept nogil:
    """total += scale x y; or, if adjoints lie `bar` places after their values, its adjoint."""
    cdef Py_ssize_t i, j, n
    cdef vec* cell
    cdef vec* left
    cdef vec* right
    cdef vec part
    for i in range(rows):
        for j in range(columns):
            cell = total.data + i * total.down + j * total.across
            part = scale * cell[bar] if bar else splat(0.0)
            for n in range(inner):
                left = x.data + i * x.down + n * x.across
                right = y.data + n * y.down + j * y.across
                if bar:
                    left[bar] += part * right[0]
                    right[bar] += part * left[0]
                else:
                    part += left[0] * right[0]
            if not bar:
                cell[0] += scale * part


cdef inline void add_hazard_products(
    const Series* series, Py_ssize_t n, Py_ssize_t k, Py_ssize_t d, Py_ssize_t bar
) noexcept nogil:
    """Term n of M V and of M Q."""
    cdef Py_ssize_t w = k + 1
    cdef vec* term = series.terms + n * span_size(k, d)
    cdef vec* mv = series.products + n * products_size(k, d)
    cdef View m = view(series.coefficients + hazard_at(k, d), w, 1)
    add_product(view(mv, w, 1), 1, m, view(term, w, 1), w, k, w, bar)
    add_product(view(mv + w * w, d, 1), 1, m, view(term + noise_at(k, d), d, 1), k, k, d, bar)
    if n == 0:
        add_product(
            view(mv + k, w, 1), 1, view(m.data + k, w, 1), view(series.one, 0, 0), w, 1, 1, bar
        )


cdef inline void add_next_term(
    const Series* series, double reach, Py_ssize_t n, Py_ssize_t k, Py_ssize_t d, Py_ssize_t bar
) noexcept nogil:
    """Term n + 1 of V, Q and J, from term n of their derivatives."""
    cdef Py_ssize_t w = k + 1, size = span_size(k, d), to_q = noise_at(k, d), i
    cdef double scale = reach / (n + 1)
    cdef vec* term = series.terms + n * size
    cdef vec* mv = series.products + n * products_size(k, d)
    cdef View one = view(series.one, 0, 0)
    cdef View diagonal = view(mv + w * w, d + 1, 0)
    cdef View a = view(series.coefficients, w, 1)
    cdef View v = view(term + size, w, 1)
    cdef View q = view(term + size + to_q, d, 1)
    cdef View j = view(term + size + hazard_at(k, d), w, 1)
    add_product(v, scale, a, view(term, w, 1), d, k, w, bar)
    add_product(q, scale, a, view(term + to_q, d, 1), d, k, d, bar)
    add_product(view(q.data, 1, d), scale, a, view(term + to_q, d, 1), d, k, d, bar)
    add_product(view(j.data + k * w, w, 1), scale, one, view(mv + k * w, w, 1), 1, 1, w, bar)
    add_product(view(j.data + w * w - 1, 0, 0), scale, one, diagonal, 1, k, 1, bar)
    if n == 0:
        add_product(view(v.data + k, w, 1), scale, view(a.data + k, w, 1), one, d, 1, 1, bar)
        add_product(view(q.data, 1, 0), scale, view(a.data + to_q, 1, 0), one, d * d, 1, 1, bar)
    for i in range(n + 1):
        term = series.terms + i * size
        mv = series.products + (n - i) * products_size(k, d)
        add_product(v, -2 * scale, view(term + to_q, d, 1), view(mv, w, 1), d, k, w, bar)
        add_product(q, -2 * scale, view(term + to_q, d, 1), view(mv + w * w, d, 1), d, k, d, bar)
        add_product(j, scale, view(term, 1, w), view(mv, w, 1), w, k, w, bar)


cdef inline void expand_sized(
    const Series* series, const Monitor* model, Py_ssize_t k, Py_ssize_t d
) noexcept nogil:
    cdef Py_ssize_t n
    clear(series.terms, model.n_terms * (span_size(k, d) + products_size(k, d)))
    series.one[0] = splat(1.0)
    for n in range(k):
        series.terms[n * (k + 2)] = splat(1.0)
    for n in range(model.n_terms - 1):
        add_hazard_products(series, n, k, d, 0)
        add_next_term(series, model.reach, n, k, d, 0)


cdef inline void expand(
    const Series* series, const Monitor* model, const Py_ssize_t* step
) noexcept nogil:
    """Fill `series`, in powers of span / reach, for each lane's step."""
    cdef Py_ssize_t width = coefficients_size(model.k, model.d), i
    cdef Py_ssize_t[MAX_LANES] at
    for i in range(LANES):
        at[i] = 0 if model.entry == NULL else model.entry[step[i]] * width
    for i in range(width):
        series.coefficients[i] = collect(model.coefficients + i, at)
    if model.k == 1 and model.d == 2:
        expand_sized(series, model, 1, 2)
    else:
        expand_sized(series, model, model.k, model.d)


cdef inline void expand_adjoint(const Series* series, const Monitor* model) noexcept nogil:
    """Carry the terms' adjoints to the coefficients'."""
    cdef Py_ssize_t k = model.k, d = model.d, n
    for n in range(model.n_terms - 2, -1, -1):
        add_next_term(series, model.reach, n, k, d, series.size)
        add_hazard_products(series, n, k, d, series.size)


cdef inline void evaluate(
    const Series* series, Py_ssize_t n_terms, vec fraction, vec* span, Py_ssize_t size
) noexcept nogil:
    """Fill `span` for a fraction of the reach."""
    cdef Py_ssize_t first, at, n, i
    cdef vec[4] sums
    # Four at a time, which stay in registers. The last four may overlap those before.
    for first from 0 <= first < size by 4:
        at = min(first, size - 4)
        copy(sums, series.terms + (n_terms - 1) * size + at, 4)
        for n in range(n_terms - 2, -1, -1):
            for i in range(4):
                sums[i] = sums[i] * fraction + series.terms[n * size + at + i]
        copy(span + at, sums, 4)


cdef inline void evaluate_adjoint(
    const Series* series, Py_ssize_t n_terms, vec fraction, vec* span_bar, Py_ssize_t size
) noexcept nogil:
    """Move `span_bar` to the terms' adjoints, and leave it zero."""
    cdef vec power = splat(1.0)
    cdef Py_ssize_t n, i
    for n in range(1, n_terms):
        power *= fraction
        for i in range(size):
            series.terms[series.size + n * size + i] += power * span_bar[i]
    clear(span_bar, size)
