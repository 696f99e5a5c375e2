# What the general likelihood reads and writes: a panel of subjects, their covariates' effects,
# and one thread's workspace. gdcore/layout.py describes the arrays.

from libc.stdint cimport int64_t

from gdcore.matrices cimport clear, dot, multiply
from gdcore.passage cimport Reverse
from gdcore.series_step cimport MOST_TERMS, block_width
from gdcore.simd cimport MAX_LANES, load, splat, store, vec
from gdcore.steady_passage cimport Steady, open_steady, steady_size
from gdcore.stepper cimport Stepper, local_size, open_local, open_stepper, stepper_size, take
from gdcore.tape cimport Tape
from gdcore.timetable cimport GROWTH_WIDTH, Timetable, hazard_width, process_width, state_width
from gdcore.vector_math cimport exp
from gdcore.watch cimport Watch


cdef enum:
    ORIGIN, ENTRY, CAUSE, CLOSING, WEIGHT, FIRST_PIECE, N_FACTS


cdef struct Job:
    Timetable table
    Py_ssize_t n_groups
    Py_ssize_t n_markers
    Py_ssize_t n_covariates
    Py_ssize_t n_terms  # 1 + the parameters, or 1 if no gradient is wanted
    double most_steps
    bint standardised
    bint steady  # whether spans are crossed by a flow
    const double* start
    const double* gauges
    const double* effects
    const int64_t* first_row
    const double* facts
    const double* until
    const double* value
    const double* end_covariates
    # Each of the rest may be NULL.
    const double* row_covariates
    const double* row_gauges
    double* each
    double* filtered
    double* smoothed
    Watch* watch


cdef struct Work:
    Stepper stepper
    Steady steady
    Reverse back
    Tape* tape
    vec* gauge
    vec* terms  # the log-likelihood, then its derivatives
    vec* start_bar
    vec* gauges_bar
    vec* effects_bar


cdef inline Py_ssize_t effect_width(const Job* job) noexcept nogil:
    return job.table.n_causes + 2 * job.table.k


cdef inline Py_ssize_t work_size(const Job* job) noexcept nogil:
    cdef Py_ssize_t k = job.table.k
    return (
        stepper_size(&job.table) + local_size(&job.table) + (MOST_TERMS + 1) * block_width(k)
        + 2 * state_width(k) + (job.n_markers + 1) * (k + 2)
        + (job.n_covariates + 1) * effect_width(job) + job.n_terms
        + (steady_size(k) if job.steady else 0)
    )


cdef inline void open_work(const Job* job, vec* memory, Work* work) noexcept nogil:
    cdef const Timetable* table = &job.table
    cdef Py_ssize_t k = table.k
    cdef Reverse* back = &work.back
    open_stepper(table, &memory, &work.stepper)
    work.stepper.usual_rate = job.standardised
    if job.steady:
        open_steady(table, &memory, &work.steady)
    open_local(table, &memory, &back.local_bar)
    back.terms_bar = take(&memory, (MOST_TERMS + 1) * block_width(k))
    back.state_bar = take(&memory, state_width(k))
    back.table_bar.exposure.risk = take(&memory, table.n_causes)
    back.table_bar.exposure.drift = take(&memory, k)
    work.gauge = take(&memory, k + 2)
    work.terms = take(&memory, 1)
    back.table_bar.process = NULL
    if job.n_terms > 1:
        back.table_bar.process = take(
            &memory, table.n_pieces * table.process_terms * process_width(k)
        )
        back.table_bar.hazard = take(
            &memory, table.n_pieces * table.n_causes * table.hazard_terms * hazard_width(k)
        )
        back.table_bar.growth = take(&memory, table.n_causes * GROWTH_WIDTH)
    work.start_bar = take(&memory, state_width(k))
    work.gauges_bar = take(&memory, job.n_markers * (k + 2))
    work.effects_bar = take(&memory, job.n_covariates * effect_width(job))
    clear(work.terms, memory - work.terms)
    clear(back.table_bar.exposure.risk, table.n_causes + k)


cdef inline vec effect(const Job* job, const double* covariates, Py_ssize_t on) noexcept nogil:
    cdef vec total = splat(0.0)
    cdef Py_ssize_t j
    for j in range(job.n_covariates):
        total += job.effects[j * effect_width(job) + on] * load(covariates + j * MAX_LANES)
    return total


cdef inline void effect_adjoint(
    const Job* job, const double* covariates, Py_ssize_t on, vec bar, Work* work
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(job.n_covariates):
        work.effects_bar[j * effect_width(job) + on] += bar * load(covariates + j * MAX_LANES)


cdef inline void expose(const Job* job, const double* covariates, Work* work) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(job.table.n_causes):
        work.stepper.exposure.risk[j] = exp(effect(job, covariates, j))
    for j in range(job.table.k):
        work.stepper.exposure.drift[j] = effect(job, covariates, job.table.n_causes + j)


cdef inline void expose_adjoint(
    const Job* job, const double* covariates, Work* work
) noexcept nogil:
    # The drift's derivatives follow the risks', as their effects do.
    cdef vec* bar = work.back.table_bar.exposure.risk
    cdef Py_ssize_t j
    for j in range(job.table.n_causes + job.table.k):
        effect_adjoint(job, covariates, j, bar[j], work)
        bar[j] = splat(0.0)


cdef inline vec read_marker(
    Py_ssize_t k, const Job* job, Py_ssize_t row, Py_ssize_t marker, Py_ssize_t lane, vec* gauge
) noexcept nogil:
    cdef Py_ssize_t width = k + 2
    cdef Py_ssize_t cell = row * job.n_markers + marker
    cdef Py_ssize_t j
    for j in range(width):
        if job.row_gauges == NULL:
            gauge[j] = splat(job.gauges[marker * width + j])
        else:
            gauge[j] = load(job.row_gauges + (cell * width + j) * MAX_LANES + lane)
    return load(job.value + cell * MAX_LANES + lane)


cdef inline void write_state(double* target, const vec* state, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(width):
        store(target + j * MAX_LANES, state[j])


cdef inline void smooth(
    Py_ssize_t k, const double* filtered, Work* work, double* target
) noexcept nogil:
    """The moments of Y given everything, from the derivatives of the likelihood of what follows.

    With g and G those by m and gamma: m + gamma g, and gamma + gamma (2 G - g g') gamma.
    """
    cdef vec* state = work.stepper.state
    cdef vec* result = work.stepper.end
    cdef vec* shift = work.stepper.scratch
    cdef vec* product = shift + k
    cdef Py_ssize_t i, j
    for j in range(state_width(k)):
        state[j] = load(filtered + j * MAX_LANES)
    multiply(product, state + k, work.back.state_bar + k, k)
    for i in range(k):
        shift[i] = dot(state + k + i * k, work.back.state_bar, k)
        result[i] = state[i] + shift[i]
        for j in range(i + 1):
            result[k + i * k + j] = result[k + j * k + i] = (
                state[k + i * k + j] - shift[i] * shift[j]
                + 2.0 * dot(product + i * k, state + k + j * k, k)
            )
    write_state(target, result, state_width(k))
