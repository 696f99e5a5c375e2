"""The general model's log-likelihood and gradient, and its filtered and smoothed states."""

import numpy as np

cimport cython
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free

from gdcore.markers cimport observe, observe_adjoint
from gdcore.matrices cimport clear
from gdcore.panel cimport (
    CAUSE, CLOSING, ENTRY, FIRST_PIECE, N_FACTS, ORIGIN, WEIGHT, Job, Work, effect,
    effect_adjoint, expose, expose_adjoint, open_work, read_marker, smooth, work_size, write_state,
)
from gdcore.passage cimport Reverse, cross_span, cross_span_adjoint, leave
from gdcore.simd cimport (
    LANES, MAX_LANES, aligned, any_lane, flat, is_number, lane_sum, less, load, select, splat,
    store, vec,
)
from gdcore.steady_passage cimport (
    cross_steadily, cross_steadily_adjoint, gompertz_hazard, is_steady, prepare_flow,
    prepare_flow_adjoint,
)
from gdcore.stepper cimport Stepper
from gdcore.tape cimport Tape, pop, push
from gdcore.timetable cimport state_width, timetable_from
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef inline Py_ssize_t groups_in_block(const Job* job) noexcept nogil:
    """Groups are summed in blocks, and blocks in order, whatever the threads."""
    return min(max(job.n_groups // 64, 8), 64)


cdef inline vec longest_span(const Job* job, Py_ssize_t group, Py_ssize_t lane) noexcept nogil:
    cdef const double* facts = job.facts + group * N_FACTS * MAX_LANES + lane
    cdef vec now = load(facts + ENTRY * MAX_LANES)
    cdef vec longest = now - load(facts + ORIGIN * MAX_LANES)
    cdef vec until
    cdef Py_ssize_t row
    for row in range(job.first_row[group], job.first_row[group + 1]):
        until = load(job.until + row * MAX_LANES + lane)
        longest = select(less(longest, until - now), until - now, longest)
        now = until
    return longest


cdef inline vec cross(
    Py_ssize_t k, bint steady, const Job* job, vec until, Work* work
) noexcept nogil:
    if steady:
        return cross_steadily(k, &work.stepper, &work.steady, until, job.most_steps, work.tape)
    return cross_span(&work.stepper, until, job.most_steps, work.tape)


cdef inline void cross_adjoint(
    Py_ssize_t k, bint steady, vec hazard_bar, Work* work
) noexcept nogil:
    if steady:
        cross_steadily_adjoint(k, &work.stepper, &work.steady, hazard_bar, work.tape, &work.back)
    else:
        cross_span_adjoint(&work.stepper, hazard_bar, work.tape, &work.back)


cdef inline vec forward(
    Py_ssize_t k, bint steady, const Job* job, Py_ssize_t group, Py_ssize_t lane, Work* work
) noexcept nogil:
    """Measurement terms minus the cumulative hazard from entry to exit."""
    cdef Stepper* s = &work.stepper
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
    if job.n_covariates:
        for j in range(k):
            s.state[j] += effect(job, covariates, job.table.n_causes + k + j)
        expose(job, covariates, work)
        if steady:
            prepare_flow(k, s, &work.steady, longest_span(job, group, lane))
    # Selection acts before entry, but that hazard is not the subject's to count.
    total += 0.0 * cross(k, steady, job, load(facts + ENTRY * MAX_LANES), work)
    for row in range(job.first_row[group], job.first_row[group + 1]):
        for j in range(job.n_markers):
            z = read_marker(k, job, row, j, lane, work.gauge)
            if any_lane(is_number(z)):
                push(work.tape, s.state, width)
                total += observe(k, work.gauge, z, s.state, s.scratch)
        if job.filtered != NULL:
            write_state(job.filtered + row * width * MAX_LANES + lane, s.state, width)
        if job.row_covariates != NULL:
            expose(job, job.row_covariates + row * stride + lane, work)
        total -= cross(k, steady, job, load(job.until + row * MAX_LANES + lane), work)
    return total


cdef inline vec backward(
    Py_ssize_t k, bint steady, const Job* job, Py_ssize_t group, Py_ssize_t lane, vec weight,
    Work* work,
) noexcept nogil:
    """Return the remaining terms, and add `weight` times the derivatives of all terms."""
    cdef Stepper* s = &work.stepper
    cdef Reverse* back = &work.back
    cdef Py_ssize_t width = state_width(k)
    cdef Py_ssize_t stride = job.n_covariates * MAX_LANES
    cdef const double* facts = job.facts + group * N_FACTS * MAX_LANES + lane
    cdef const double* covariates = job.end_covariates + 2 * group * stride + lane
    cdef bint changing = job.row_covariates != NULL
    cdef Py_ssize_t row, j, at
    cdef vec z
    clear(back.state_bar, width)
    if changing:
        expose(job, covariates + stride, work)
    cdef vec total = leave(
        s, load(facts + CAUSE * MAX_LANES), load(facts + CLOSING * MAX_LANES), weight, back
    )
    if steady and job.table.has_gompertz:
        total -= gompertz_hazard(
            s, &work.steady, load(facts + ENTRY * MAX_LANES), -weight, &back.table_bar
        )
    if job.n_terms == 1 and job.smoothed == NULL:
        return total
    if changing:
        expose_adjoint(job, covariates + stride, work)
    for row in range(job.first_row[group + 1] - 1, job.first_row[group] - 1, -1):
        if changing:
            expose(job, job.row_covariates + row * stride + lane, work)
        cross_adjoint(k, steady, -weight, work)
        if changing:
            expose_adjoint(job, job.row_covariates + row * stride + lane, work)
        if job.smoothed != NULL:
            at = row * width * MAX_LANES + lane
            smooth(k, job.filtered + at, work, job.smoothed + at)
        for j in range(job.n_markers - 1, -1, -1):
            z = read_marker(k, job, row, j, lane, work.gauge)
            if any_lane(is_number(z)):
                observe_adjoint(
                    k, work.gauge, z, pop(work.tape, width), weight, back.state_bar,
                    work.gauges_bar + j * (k + 2), s.scratch,
                )
    if changing:
        expose(job, covariates, work)
    cross_adjoint(k, steady, splat(0.0), work)
    if steady and job.n_terms > 1 and (job.n_covariates or job.each != NULL):
        prepare_flow_adjoint(k, s, &work.steady, back)
    expose_adjoint(job, covariates, work)
    for j in range(width):
        work.start_bar[j] += back.state_bar[j]
    for j in range(k):
        effect_adjoint(job, covariates, job.table.n_causes + k + j, back.state_bar[j], work)
    return total


cdef inline void add_subjects(
    Py_ssize_t k, bint steady, const Job* job, Py_ssize_t group, Py_ssize_t lane, Work* work
) noexcept nogil:
    cdef vec weight = splat(1.0)
    if job.each == NULL:
        weight = load(job.facts + (group * N_FACTS + WEIGHT) * MAX_LANES + lane)
    cdef vec total = forward(k, steady, job, group, lane, work)
    if not work.tape.exhausted:
        work.terms[0] += weight * (total + backward(k, steady, job, group, lane, weight, work))


cdef flat add_with_two_variables(
    const Job* job, Py_ssize_t group, Py_ssize_t lane, Work* work
) noexcept nogil:
    """The commonest case, unrolled. More variables would gain a fifth, for twice the build time."""
    add_subjects(2, True, job, group, lane, work)


cdef void sum_block(
    const Job* job, Py_ssize_t block, double* memory, Tape* tape, double* sums
) noexcept nogil:
    cdef Work work
    cdef Py_ssize_t k = job.table.k
    cdef bint one_flow = job.steady and job.n_covariates == 0
    cdef Py_ssize_t first = block * groups_in_block(job)
    cdef Py_ssize_t group, part, lane, j
    open_work(job, <vec*>aligned(memory), &work)
    work.tape = tape
    if job.n_covariates == 0:
        expose(job, NULL, &work)
    if one_flow:
        prepare_flow(k, &work.stepper, &work.steady, splat(INFINITY))
    for group in range(first, min(first + groups_in_block(job), job.n_groups)):
        for part in range(MAX_LANES // LANES):
            if not goes_on(job.watch):
                return
            lane = part * LANES
            if job.steady and k == 2:
                add_with_two_variables(job, group, lane, &work)
            else:
                add_subjects(k, job.steady, job, group, lane, &work)
            if job.each != NULL:
                for j in range(job.n_terms):
                    store(job.each + (j * job.n_groups + group) * MAX_LANES + lane, work.terms[j])
                clear(work.terms, job.n_terms)
    if one_flow and job.n_terms > 1:
        prepare_flow_adjoint(k, &work.stepper, &work.steady, &work.back)
    for j in range(job.n_terms):
        sums[j] = lane_sum(work.terms[j])


@cython.boundscheck(False)  # an empty array has an address too
cdef double* address(object array) except? NULL:
    """Of a C-contiguous array of doubles, or NULL for None."""
    if array is None:
        return NULL
    cdef const double[::1] values = array.reshape(-1)
    return <double*>&values[0]


def evaluate(
    system, panel, double most_steps, int n_threads, Py_ssize_t n_terms,
    bint standardised=False, each=None, filtered=None, smoothed=None,
):
    """See system_likelihood.pyi."""
    cdef const int64_t[::1] first_row = panel.first_row
    for array in (*system[1:], *panel[1:], each, filtered, smoothed):
        if array is not None and not array.flags.c_contiguous:
            raise ValueError("The arrays must be C-contiguous.")
    cdef Watch watch = new_watch()
    cdef Job job = Job(
        timetable_from(system.timetable), len(panel.facts), len(system.gauges),
        len(system.effects), n_terms, most_steps, standardised, False,
        address(system.start), address(system.gauges), address(system.effects), &first_row[0],
        address(panel.facts), address(panel.until), address(panel.value),
        address(panel.end_covariates), address(panel.row_covariates), address(panel.row_gauges),
        address(each), address(filtered), address(smoothed), &watch,
    )
    job.steady = standardised and job.row_covariates == NULL and is_steady(&job.table)
    cdef Py_ssize_t n_blocks = (job.n_groups + groups_in_block(&job) - 1) // groups_in_block(&job)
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
