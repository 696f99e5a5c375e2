"""The general model's log-likelihood and gradient, and its filtered and smoothed states."""

import numpy as np

cimport cython
from cython.parallel cimport prange, threadid
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free

from gdcore.markers cimport observe, observe_adjoint
from gdcore.matrices cimport clear, dot, multiply
from gdcore.passage cimport Reverse, cross_span, cross_span_adjoint, leave
from gdcore.series_step cimport MOST_TERMS, block_width
from gdcore.simd cimport (
    LANES, MAX_LANES, aligned, any_lane, is_number, lane_sum, load, splat, store, vec,
)
from gdcore.stepper cimport (
    Stepper, local_size, open_local, open_stepper, stepper_size, take,
)
from gdcore.tape cimport Tape, pop, push
from gdcore.timetable cimport (
    GROWTH_WIDTH, Timetable, hazard_width, process_width, state_width, timetable_from,
)
from gdcore.vector_math cimport exp
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef enum:
    # Groups are summed in blocks of this many, and blocks in order, whatever the threads.
    BLOCK = 8


cdef enum:
    ORIGIN, ENTRY, CAUSE, CLOSING, WEIGHT, FIRST_PIECE, N_FACTS


cdef struct Job:
    Timetable table
    Py_ssize_t n_groups
    Py_ssize_t n_markers
    Py_ssize_t n_covariates
    Py_ssize_t n_terms  # 1 + the parameters, or 1 if no gradient is wanted
    double most_steps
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
    Reverse back
    Tape* tape
    vec* gauge
    vec* terms  # the log-likelihood, then its derivatives
    vec* start_bar
    vec* gauges_bar
    vec* effects_bar


cdef inline Py_ssize_t effect_width(const Job* job) noexcept nogil:
    return job.table.n_causes + 2 * job.table.k


cdef Py_ssize_t work_size(const Job* job) noexcept nogil:
    cdef Py_ssize_t k = job.table.k
    return (
        stepper_size(&job.table) + local_size(&job.table) + (MOST_TERMS + 1) * block_width(k)
        + 2 * state_width(k) + (job.n_markers + 1) * (k + 2)
        + (job.n_covariates + 1) * effect_width(job) + job.n_terms
    )


cdef void open_work(const Job* job, vec* memory, Work* work) noexcept nogil:
    cdef const Timetable* table = &job.table
    cdef Py_ssize_t k = table.k
    cdef Reverse* back = &work.back
    open_stepper(table, &memory, &work.stepper)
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


cdef void expose(const Job* job, const double* covariates, Work* work) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(job.table.n_causes):
        work.stepper.exposure.risk[j] = exp(effect(job, covariates, j))
    for j in range(job.table.k):
        work.stepper.exposure.drift[j] = effect(job, covariates, job.table.n_causes + j)


cdef void expose_adjoint(const Job* job, const double* covariates, Work* work) noexcept nogil:
    # The drift's derivatives follow the risks', as their effects do.
    cdef vec* bar = work.back.table_bar.exposure.risk
    cdef Py_ssize_t j
    for j in range(job.table.n_causes + job.table.k):
        effect_adjoint(job, covariates, j, bar[j], work)
        bar[j] = splat(0.0)


cdef inline vec read_marker(
    const Job* job, Py_ssize_t row, Py_ssize_t marker, Py_ssize_t lane, vec* gauge
) noexcept nogil:
    cdef Py_ssize_t width = job.table.k + 2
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


cdef void smooth(Py_ssize_t k, const double* filtered, Work* work, double* target) noexcept nogil:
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


cdef vec forward(const Job* job, Py_ssize_t group, Py_ssize_t lane, Work* work) noexcept nogil:
    """Measurement terms minus the cumulative hazard from entry to exit."""
    cdef Stepper* s = &work.stepper
    cdef Py_ssize_t k = job.table.k
    cdef Py_ssize_t width = state_width(k)
    cdef Py_ssize_t stride = job.n_covariates * MAX_LANES
    cdef const double* facts = job.facts + group * N_FACTS * MAX_LANES + lane
    cdef const double* covariates = job.end_covariates + 2 * group * stride + lane
    cdef vec total = splat(0.0)
    cdef vec z
    cdef Py_ssize_t row, j
    work.tape.length = 0
    s.now = load(facts + ORIGIN * MAX_LANES)
    store(s.pieces, load(facts + FIRST_PIECE * MAX_LANES))
    for j in range(width):
        s.state[j] = splat(job.start[j])
    for j in range(k):
        s.state[j] += effect(job, covariates, job.table.n_causes + k + j)
    expose(job, covariates, work)
    # Selection acts before entry, but that hazard is not the subject's to count.
    total += 0.0 * cross_span(s, load(facts + ENTRY * MAX_LANES), job.most_steps, work.tape)
    for row in range(job.first_row[group], job.first_row[group + 1]):
        for j in range(job.n_markers):
            z = read_marker(job, row, j, lane, work.gauge)
            if any_lane(is_number(z)):
                push(work.tape, s.state, width)
                total += observe(k, work.gauge, z, s.state, s.scratch)
        if job.filtered != NULL:
            write_state(job.filtered + row * width * MAX_LANES + lane, s.state, width)
        if job.row_covariates != NULL:
            expose(job, job.row_covariates + row * stride + lane, work)
        total -= cross_span(s, load(job.until + row * MAX_LANES + lane), job.most_steps, work.tape)
    return total


cdef vec backward(
    const Job* job, Py_ssize_t group, Py_ssize_t lane, vec weight, Work* work
) noexcept nogil:
    """Return the terms at exit, and add `weight` times the derivatives of all terms."""
    cdef Stepper* s = &work.stepper
    cdef Reverse* back = &work.back
    cdef Py_ssize_t k = job.table.k
    cdef Py_ssize_t width = state_width(k)
    cdef Py_ssize_t stride = job.n_covariates * MAX_LANES
    cdef const double* facts = job.facts + group * N_FACTS * MAX_LANES + lane
    cdef const double* covariates = job.end_covariates + 2 * group * stride + lane
    cdef Py_ssize_t row, j, at
    cdef vec z
    clear(back.state_bar, width)
    expose(job, covariates + stride, work)
    cdef vec at_exit = leave(
        s, load(facts + CAUSE * MAX_LANES), load(facts + CLOSING * MAX_LANES), weight, back
    )
    expose_adjoint(job, covariates + stride, work)
    if job.n_terms == 1 and job.smoothed == NULL:
        return at_exit
    for row in range(job.first_row[group + 1] - 1, job.first_row[group] - 1, -1):
        if job.row_covariates != NULL:
            expose(job, job.row_covariates + row * stride + lane, work)
        cross_span_adjoint(s, -weight, work.tape, back)
        if job.row_covariates != NULL:
            expose_adjoint(job, job.row_covariates + row * stride + lane, work)
        if job.smoothed != NULL:
            at = row * width * MAX_LANES + lane
            smooth(k, job.filtered + at, work, job.smoothed + at)
        for j in range(job.n_markers - 1, -1, -1):
            z = read_marker(job, row, j, lane, work.gauge)
            if any_lane(is_number(z)):
                observe_adjoint(
                    k, work.gauge, z, pop(work.tape, width), weight, back.state_bar,
                    work.gauges_bar + j * (k + 2), s.scratch,
                )
    expose(job, covariates, work)
    cross_span_adjoint(s, splat(0.0), work.tape, back)
    expose_adjoint(job, covariates, work)
    for j in range(width):
        work.start_bar[j] += back.state_bar[j]
    for j in range(k):
        effect_adjoint(job, covariates, job.table.n_causes + k + j, back.state_bar[j], work)
    return at_exit


cdef void sum_block(
    const Job* job, Py_ssize_t block, double* memory, Tape* tape, double* sums
) noexcept nogil:
    cdef Work work
    cdef vec total, weight
    cdef Py_ssize_t group, part, lane, j
    open_work(job, <vec*>aligned(memory), &work)
    work.tape = tape
    for group in range(block * BLOCK, min((block + 1) * BLOCK, job.n_groups)):
        for part in range(MAX_LANES // LANES):
            if not goes_on(job.watch):
                return
            lane = part * LANES
            weight = splat(1.0)
            if job.each == NULL:
                weight = load(job.facts + (group * N_FACTS + WEIGHT) * MAX_LANES + lane)
            total = forward(job, group, lane, &work)
            if not work.tape.exhausted:
                work.terms[0] += weight * (total + backward(job, group, lane, weight, &work))
            if job.each != NULL:
                for j in range(job.n_terms):
                    store(job.each + (j * job.n_groups + group) * MAX_LANES + lane, work.terms[j])
                clear(work.terms, job.n_terms)
    for j in range(job.n_terms):
        sums[j] = lane_sum(work.terms[j])


@cython.boundscheck(False)  # an empty array has an address too
cdef double* address(object array) except? NULL:
    """Of a C-contiguous array of doubles, or NULL for None."""
    if array is None:
        return NULL
    cdef const double[::1] flat = array.reshape(-1)
    return <double*>&flat[0]


def evaluate(
    system, panel, double most_steps, int n_threads, Py_ssize_t n_terms,
    each=None, filtered=None, smoothed=None,
):
    """See system_likelihood.pyi."""
    cdef const int64_t[::1] first_row = panel.first_row
    for array in (*system[1:], *panel[1:], each, filtered, smoothed):
        if array is not None and not array.flags.c_contiguous:
            raise ValueError("The arrays must be C-contiguous.")
    cdef Watch watch = new_watch()
    cdef Job job = Job(
        timetable_from(system.timetable), len(panel.facts), len(system.gauges),
        len(system.effects), n_terms, most_steps,
        address(system.start), address(system.gauges), address(system.effects), &first_row[0],
        address(panel.facts), address(panel.until), address(panel.value),
        address(panel.end_covariates), address(panel.row_covariates), address(panel.row_gauges),
        address(each), address(filtered), address(smoothed), &watch,
    )
    cdef Py_ssize_t n_blocks = (job.n_groups + BLOCK - 1) // BLOCK
    n_threads = min(n_threads, n_blocks)
    cdef double[:, ::1] memory = np.empty((n_threads, work_size(&job) * LANES + MAX_LANES))
    sums = np.empty((n_blocks, n_terms))
    cdef double[:, ::1] block_sums = sums
    cdef Py_ssize_t block
    # Far enough apart that threads do not share a cache line.
    cdef Tape* tapes = <Tape*>calloc(4 * n_threads, sizeof(Tape))
    if tapes == NULL:
        raise MemoryError
    for block in prange(n_blocks, nogil=True, schedule="dynamic", num_threads=n_threads):
        sum_block(
            &job, block, &memory[threadid(), 0], tapes + 4 * threadid(), &block_sums[block, 0]
        )
    cdef bint exhausted = False
    for block in range(n_threads):
        exhausted |= tapes[4 * block].exhausted
        free(tapes[4 * block].memory)
    free(tapes)
    end_watch(&watch)
    if exhausted:
        raise MemoryError("A subject's steps do not fit in memory.")
    with np.errstate(all="ignore"):
        return sums.sum(axis=0)
