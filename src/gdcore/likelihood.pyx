"""The log-likelihood of subjects' histories, with its gradient by one reverse pass."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.string cimport memset

from gdcore.diffusion cimport (
    A0, A1, B2, GAMMA0, M0, MU0, MU1, MU2, N_PARAMETERS, NOISE,
    Coefficients, State, observed_hazard, observed_hazard_adjoint,
)
from gdcore.euler_step cimport euler_advance_adjoint
from gdcore.exact_step cimport Span, advance_adjoint
from gdcore.histories cimport Histories, Subjects, cross, histories_from, open_subjects
from gdcore.measurement cimport Update, condition, condition_adjoint
from gdcore.simd cimport (
    LANES, MAX_LANES, aligned, any_lane, is_number, lane_sum, less, load, mask,
    reciprocal, select, splat, store, vec,
)
from gdcore.vector_math cimport log
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef enum:
    # Groups are summed in blocks of this many, and blocks in order, whatever the threads.
    BLOCK = 32


cdef struct Row:
    Span span
    Update update
    bint measured


cdef struct Outcomes:
    const double* event
    const double* closing
    const double* weight


cdef struct Workspace:
    vec* terms   # some subjects' log-likelihood, then its derivatives
    vec* sums    # the same, weighted and summed over a block
    Span* lead
    Row* tape
    State* path  # of one Euler span


cdef inline void cross_adjoint(
    const Subjects* subjects, double step, const Span* span, double hazard_bar,
    State* state_bar, Coefficients* k_bar, State* path,
) noexcept nogil:
    if step == 0:
        advance_adjoint(&subjects.k, &subjects.flow, span, hazard_bar, state_bar, k_bar)
    else:
        euler_advance_adjoint(
            &subjects.k, span.start, span.t, step, hazard_bar, state_bar, k_bar, path
        )


cdef inline void subject_terms(
    const Histories* data, const Outcomes* outcomes, const Subjects* subjects, double noise,
    const Workspace* work,
) noexcept nogil:
    """Measurement terms, minus the cumulative hazard, plus the log hazard at a death."""
    cdef const Coefficients* k = &subjects.k
    cdef State state = subjects.initial
    cdef vec total = splat(0.0)
    cdef vec z
    cdef Row* row
    cdef Py_ssize_t i, cell

    # Selection acts before entry, but that hazard is not the subject's to count.
    cdef vec lead_length = load(data.lead + subjects.slot)
    cdef bint has_lead = any_lane(less(0.0, lead_length))
    if has_lead:
        cross(subjects, data.step, lead_length, &state, work.lead)
    for i in range(subjects.n_rows):
        row = work.tape + i
        cell = subjects.cell + i * MAX_LANES
        z = load(data.value + cell)
        row.measured = any_lane(is_number(z))
        if row.measured:
            total += condition(&state, z, noise, &row.update)
        total -= cross(subjects, data.step, load(data.span + cell), &state, &row.span)
    cdef mask died = less(0.0, load(outcomes.event + subjects.slot))
    cdef vec closing = data.step * load(outcomes.closing + subjects.slot)
    cdef vec hazard = observed_hazard(k, state)
    work.terms[0] = total + select(died, log(hazard), 0.0) - closing * hazard

    cdef State state_bar
    cdef Coefficients k_bar
    cdef vec noise_bar = splat(0.0)
    memset(&state_bar, 0, sizeof(State))
    memset(&k_bar, 0, sizeof(Coefficients))
    cdef vec hazard_bar = select(died, reciprocal(hazard), 0.0) - closing
    observed_hazard_adjoint(k, state, hazard_bar, &state_bar, &k_bar)
    for i in range(subjects.n_rows - 1, -1, -1):
        row = work.tape + i
        cross_adjoint(subjects, data.step, &row.span, -1.0, &state_bar, &k_bar, work.path)
        if row.measured:
            condition_adjoint(&row.update, &state_bar, &noise_bar)
    if has_lead:
        cross_adjoint(subjects, data.step, work.lead, 0.0, &state_bar, &k_bar, work.path)

    cdef vec* gradient = work.terms + 1
    gradient[A0] = k_bar.a0
    gradient[A1] = k_bar.a1
    gradient[B2] = k_bar.b2
    gradient[MU0] = k_bar.mu0 * subjects.risk
    gradient[MU1] = k_bar.mu1 * subjects.risk
    gradient[MU2] = k_bar.mu2 * subjects.risk
    gradient[M0] = state_bar.m
    gradient[GAMMA0] = state_bar.gamma
    gradient[NOISE] = noise_bar
    cdef vec log_risk_bar = k_bar.mu0 * k.mu0 + k_bar.mu1 * k.mu1 + k_bar.mu2 * k.mu2
    for i in range(data.n_covariates):
        gradient[N_PARAMETERS + i] = log_risk_bar * load(subjects.covariates + i * MAX_LANES)


cdef void sum_block(
    const Histories* data, const Outcomes* outcomes, const double* parameters, Py_ssize_t block,
    Py_ssize_t most_rows, double* memory, double* block_sums, double* each, Watch* watch,
) noexcept nogil:
    cdef Py_ssize_t n_terms = 1 + N_PARAMETERS + data.n_covariates
    cdef Py_ssize_t group, part, j
    cdef Subjects subjects
    cdef vec weight
    cdef Workspace work
    work.terms = <vec*>aligned(memory)
    work.sums = work.terms + n_terms
    work.lead = <Span*>(work.sums + n_terms)
    work.tape = <Row*>(work.lead + 1)
    work.path = <State*>(work.tape + most_rows)
    memset(work.sums, 0, n_terms * sizeof(vec))

    for group in range(block * BLOCK, min((block + 1) * BLOCK, data.n_groups)):
        if not goes_on(watch):
            return
        for part in range(MAX_LANES // LANES):
            open_subjects(data, parameters, group, part * LANES, &subjects)
            subject_terms(data, outcomes, &subjects, parameters[NOISE], &work)
            weight = load(outcomes.weight + subjects.slot)
            for j in range(n_terms):
                work.sums[j] += weight * work.terms[j]
            if each != NULL:
                for j in range(n_terms):
                    store(each + j * data.n_groups * MAX_LANES + subjects.slot, work.terms[j])
    for j in range(n_terms):
        block_sums[j] = lane_sum(work.sums[j])


def log_likelihood(
    const double[::1] parameters, layout, double[::1] total, double[:, ::1] each, int n_threads
):
    """See likelihood.pyi."""
    cdef Histories data = histories_from(layout)
    cdef const double[:, :, ::1] per_subject = layout.outcomes
    cdef Outcomes outcomes
    outcomes.event = &per_subject[0, 0, 0]
    outcomes.closing = &per_subject[1, 0, 0]
    outcomes.weight = &per_subject[2, 0, 0]

    cdef Py_ssize_t n_terms = total.shape[0]
    cdef Py_ssize_t n_blocks = (data.n_groups + BLOCK - 1) // BLOCK
    cdef Py_ssize_t most_rows = layout.most_rows
    cdef Py_ssize_t most_steps = layout.most_steps
    cdef Py_ssize_t n_bytes = (
        2 * n_terms * sizeof(vec) + sizeof(Span)
        + most_rows * sizeof(Row) + most_steps * sizeof(State)
    )
    n_threads = min(n_threads, n_blocks)
    cdef double[:, ::1] memory = np.empty((n_threads, n_bytes // sizeof(double) + 2 * MAX_LANES))
    cdef double[:, ::1] block_sums = np.empty((n_blocks, n_terms))
    cdef double* each_data = NULL if each is None else &each[0, 0]
    cdef Py_ssize_t block, j
    cdef Watch watch = new_watch()
    for block in prange(n_blocks, nogil=True, schedule="dynamic", num_threads=n_threads):
        sum_block(
            &data, &outcomes, &parameters[0], block, most_rows,
            &memory[threadid(), 0], &block_sums[block, 0], each_data, &watch,
        )
    end_watch(&watch)
    total[:] = 0
    for block in range(n_blocks):
        for j in range(n_terms):
            total[j] += block_sums[block, j]
