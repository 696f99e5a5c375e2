# The matrix exponential of constant coefficients as a polynomial in time, and its adjoint.
#
# The linear system of series_step.pxd is [x z]' = G [x z 1], where
#
#   G = [ a1      B     a0  ]
#       [ 2 mu2  -a1'   mu1 ]
#
# A flow is the 2 k by 2 k + 1 matrix that carries [x z 1] across a time, followed by the w that
# it reaches from zero. Its Taylor terms depend on neither the state nor the span, so many spans
# share them, and each then costs k^2 a term in place of k^3.
#
# Sizes are judged absolutely, so Y and time must be standardised.

from gdcore.matrices cimport clear
from gdcore.simd cimport absolute, any_lane, less, mask, select, splat, vec
from gdcore.timetable cimport Local


cdef extern from *:
    const double FLOW_TOLERANCE "1e-12"


cdef enum:
    MOST_FLOW_TERMS = 40
    # This many entries are summed at once, in registers.
    STRIP = 7


cdef struct Flow:
    vec* terms  # (MOST_FLOW_TERMS, flow_width) Term j goes with s^(j + 1), for s up to 1.
    vec* terms_bar
    vec* sizes  # of the terms
    Py_ssize_t n_terms


cdef inline Py_ssize_t w_entry(Py_ssize_t k) noexcept nogil:
    return 2 * k * (2 * k + 1)


cdef inline Py_ssize_t flow_width(Py_ssize_t k) noexcept nogil:
    return (w_entry(k) // STRIP + 1) * STRIP


cdef inline void generator(Py_ssize_t k, const Local* local, vec* g) noexcept nogil:
    cdef Py_ssize_t n = 2 * k + 1
    cdef const vec* a1 = local.process + k
    cdef Py_ssize_t i, j
    clear(g + w_entry(k), flow_width(k) - w_entry(k))
    g[w_entry(k)] = 2.0 * local.hazard[0]
    for i in range(k):
        for j in range(k):
            g[i * n + j] = a1[i * k + j]
            g[i * n + k + j] = a1[(k + i) * k + j]
            g[(k + i) * n + j] = 2.0 * local.hazard[1 + k + i * k + j]
            g[(k + i) * n + k + j] = -a1[j * k + i]
        g[i * n + 2 * k] = local.process[i]
        g[(k + i) * n + 2 * k] = local.hazard[1 + i]
        g[w_entry(k)] += a1[i * k + i]


cdef inline void generator_adjoint(
    Py_ssize_t k, const vec* g_bar, const Local* local_bar
) noexcept nogil:
    """Sets `local_bar`."""
    cdef Py_ssize_t n = 2 * k + 1
    cdef vec* a1_bar = local_bar.process + k
    cdef Py_ssize_t i, j
    local_bar.hazard[0] = 2.0 * g_bar[w_entry(k)]
    for i in range(k):
        for j in range(k):
            a1_bar[i * k + j] = g_bar[i * n + j] - g_bar[(k + j) * n + k + i]
            a1_bar[(k + i) * k + j] = g_bar[i * n + k + j]
            local_bar.hazard[1 + k + i * k + j] = 2.0 * g_bar[(k + i) * n + j]
        local_bar.process[i] = g_bar[i * n + 2 * k]
        local_bar.hazard[1 + i] = g_bar[(k + i) * n + 2 * k]
        a1_bar[i * k + i] += g_bar[w_entry(k)]


cdef inline vec raise_term(
    Py_ssize_t k, const vec* g, const vec* term, double factor, vec* result
) noexcept nogil:
    """Set `result` to the next term, and return its size."""
    cdef Py_ssize_t n = 2 * k + 1
    cdef vec size = splat(0.0)
    cdef vec entry, in_row
    cdef Py_ssize_t r, c, i
    for r in range(2 * k):
        in_row = splat(0.0)
        for c in range(n):
            entry = g[r * n] * term[c]
            for i in range(1, 2 * k):
                entry += g[r * n + i] * term[i * n + c]
            result[r * n + c] = factor * entry
            in_row += absolute(entry)
        size += in_row
    entry = splat(0.0)
    for i in range(k):
        entry += g[(k + i) * n + 2 * k] * term[i * n + 2 * k]
        entry -= g[i * n + 2 * k] * term[(k + i) * n + 2 * k]
    clear(result + w_entry(k), flow_width(k) - w_entry(k))
    result[w_entry(k)] = factor * entry
    return factor * (size + absolute(entry))


cdef inline mask tabulate(Py_ssize_t k, const Local* local, vec unit, Flow* flow) noexcept nogil:
    """`local` holds `unit` times the coefficients. Returns the lanes that need a shorter unit."""
    cdef Py_ssize_t width = flow_width(k)
    cdef vec size = unit
    cdef vec least
    cdef mask going = less(splat(0.0), 1.0)
    cdef Py_ssize_t j = 1
    generator(k, local, flow.terms)
    while any_lane(going) and j < MOST_FLOW_TERMS:
        # A term that vanishes where coefficients do still has derivatives by them.
        least = size * unit * (1.0 / (j + 1))
        size = raise_term(
            k, flow.terms, flow.terms + (j - 1) * width, 1.0 / (j + 1), flow.terms + j * width
        )
        flow.sizes[j] = size = select(less(size, least), least, size)
        going = going & less(FLOW_TOLERANCE, size)
        j += 1
    flow.n_terms = j
    return going


cdef inline void tabulate_adjoint(Py_ssize_t k, Flow* flow, const Local* local_bar) noexcept nogil:
    """Sets `local_bar`, and leaves `flow.terms_bar` clear."""
    cdef Py_ssize_t n = 2 * k + 1
    cdef Py_ssize_t width = flow_width(k)
    cdef const vec* g = flow.terms
    cdef vec* g_bar = flow.terms_bar
    cdef const vec* term
    cdef vec* term_bar
    cdef const vec* result_bar
    cdef vec entry
    cdef double factor
    cdef Py_ssize_t j, r, c, i
    for j in range(flow.n_terms - 1, 0, -1):
        term, term_bar = flow.terms + (j - 1) * width, flow.terms_bar + (j - 1) * width
        result_bar, factor = term_bar + width, 1.0 / (j + 1)
        for i in range(2 * k):
            for r in range(2 * k):
                entry = result_bar[r * n] * term[i * n]
                for c in range(1, n):
                    entry += result_bar[r * n + c] * term[i * n + c]
                g_bar[r * n + i] += factor * entry
            for c in range(n):
                entry = g[i] * result_bar[c]
                for r in range(1, 2 * k):
                    entry += g[r * n + i] * result_bar[r * n + c]
                term_bar[i * n + c] += factor * entry
        entry = factor * result_bar[w_entry(k)]
        for i in range(k):
            r, c = i * n + 2 * k, (k + i) * n + 2 * k
            g_bar[c] += entry * term[r]
            g_bar[r] -= entry * term[c]
            term_bar[r] += entry * g[c]
            term_bar[c] -= entry * g[r]
    generator_adjoint(k, g_bar, local_bar)
    clear(flow.terms_bar, flow.n_terms * width)


cdef inline Py_ssize_t powers_for(const Flow* flow, vec s, vec* powers) noexcept nogil:
    """Set s, s^2, ..., and return how many. Each lane drops its own negligible terms."""
    cdef vec power = s * s
    cdef mask going = less(0.0, s)
    cdef Py_ssize_t j = 1
    powers[0] = s
    while j < flow.n_terms:
        going = going & less(FLOW_TOLERANCE * s, power * flow.sizes[j])
        if not any_lane(going):
            break
        powers[j] = select(going, power, 0.0)
        power *= s
        j += 1
    return j


cdef inline void sum_flow(
    Py_ssize_t k, const Flow* flow, const vec* powers, Py_ssize_t n_powers, vec* whole
) noexcept nogil:
    cdef Py_ssize_t width = flow_width(k)
    cdef vec total[STRIP]
    cdef const vec* term
    cdef Py_ssize_t strip, j, e
    for strip in range(width // STRIP):
        term = flow.terms + strip * STRIP
        clear(total, STRIP)
        for j in range(n_powers):
            for e in range(STRIP):
                total[e] += powers[j] * term[j * width + e]
        for e in range(STRIP):
            whole[strip * STRIP + e] = total[e]
    for e in range(2 * k):
        whole[e * (2 * k + 2)] += 1.0


cdef inline void sum_flow_adjoint(
    Py_ssize_t k, const Flow* flow, const vec* powers, Py_ssize_t n_powers, const vec* whole_bar
) noexcept nogil:
    cdef Py_ssize_t width = flow_width(k)
    cdef vec bar[STRIP]
    cdef vec* term_bar
    cdef vec power
    cdef Py_ssize_t strip, j, e
    for strip in range(width // STRIP):
        term_bar = flow.terms_bar + strip * STRIP
        for e in range(STRIP):
            bar[e] = whole_bar[strip * STRIP + e]
        for j in range(n_powers):
            power = powers[j]
            for e in range(STRIP):
                term_bar[j * width + e] += power * bar[e]


cdef inline void carry(Py_ssize_t k, const vec* whole, const vec* state, vec* block) noexcept nogil:
    """Set the block of series_step.pxd that a flow makes of a state."""
    cdef Py_ssize_t n = 2 * k + 1
    cdef vec entry
    cdef Py_ssize_t r, c, j
    for r in range(2 * k):
        for c in range(k + 1):
            entry = whole[r * n + k + c]
            for j in range(k):
                entry += whole[r * n + j] * state[j if c == k else k + j * k + c]
            block[r * (k + 1) + c] = entry
    # The mean's share of w is the symplectic product of [x z] with the flow's last column.
    entry = whole[w_entry(k)]
    for j in range(k):
        entry += block[j * (k + 1) + k] * whole[(k + j) * n + 2 * k]
        entry -= block[(k + j) * (k + 1) + k] * whole[j * n + 2 * k]
    block[2 * k * (k + 1)] = entry


cdef inline void carry_adjoint(
    Py_ssize_t k, const vec* whole, const vec* state, const vec* block, vec* block_bar,
    vec* whole_bar, vec* state_bar,
) noexcept nogil:
    """Adds to `whole_bar`, sets `state_bar`, not yet symmetric, and uses up `block_bar`."""
    cdef Py_ssize_t n = 2 * k + 1
    cdef vec w_bar = block_bar[2 * k * (k + 1)]
    cdef vec entry
    cdef Py_ssize_t r, c, j
    whole_bar[w_entry(k)] += w_bar
    for j in range(k):
        block_bar[j * (k + 1) + k] += w_bar * whole[(k + j) * n + 2 * k]
        block_bar[(k + j) * (k + 1) + k] -= w_bar * whole[j * n + 2 * k]
        whole_bar[(k + j) * n + 2 * k] += w_bar * block[j * (k + 1) + k]
        whole_bar[j * n + 2 * k] -= w_bar * block[(k + j) * (k + 1) + k]
    for r in range(2 * k):
        for c in range(k + 1):
            whole_bar[r * n + k + c] += block_bar[r * (k + 1) + c]
        for j in range(k):
            entry = whole_bar[r * n + j] + block_bar[r * (k + 1) + k] * state[j]
            for c in range(k):
                entry += block_bar[r * (k + 1) + c] * state[k + j * k + c]
            whole_bar[r * n + j] = entry
    for j in range(k):
        for c in range(k + 1):
            entry = whole[j] * block_bar[c]
            for r in range(1, 2 * k):
                entry += whole[r * n + j] * block_bar[r * (k + 1) + c]
            state_bar[j if c == k else k + j * k + c] = entry
