# Subjects' histories in groups of MAX_LANES, and the forward pass over them that
# the likelihood and the filter share. gdcore/layout.py describes the arrays.

from libc.stdint cimport int64_t

from gdcore.diffusion cimport (
    GAMMA0, M0, N_PARAMETERS, Coefficients, State, coefficients, state_of,
)
from gdcore.euler_step cimport euler_advance
from gdcore.exact_step cimport Flow, Span, advance, flow_of
from gdcore.simd cimport MAX_LANES, load, splat, vec
from gdcore.vector_math cimport exp


cdef struct Histories:
    Py_ssize_t n_groups
    Py_ssize_t n_covariates
    const int64_t* first_row
    const double* lead
    const double* value
    const double* span
    const double* covariates
    double step  # 0 for the exact scheme


cdef struct Subjects:
    # As many subjects of one group as a vec holds.
    Py_ssize_t slot  # of the first, in arrays with one entry per subject
    Py_ssize_t cell  # of the first one's first row, in arrays with one per row
    Py_ssize_t n_rows
    const double* covariates
    vec risk
    Coefficients k
    Flow flow
    State initial


cdef inline Histories histories_from(object layout) except *:
    """Pointers that are valid while `layout` lives."""
    cdef const int64_t[::1] first_row = layout.first_row
    cdef const double[:, ::1] lead = layout.lead
    cdef const double[:, ::1] value = layout.value
    cdef const double[:, ::1] span = layout.span
    cdef const double[:, :, ::1] covariates = layout.covariates
    cdef Histories data
    data.n_groups = lead.shape[0]
    data.n_covariates = covariates.shape[1]
    data.first_row = &first_row[0]
    data.lead = &lead[0, 0]
    data.value = &value[0, 0]
    data.span = &span[0, 0]
    data.covariates = &covariates[0, 0, 0] if data.n_covariates else &lead[0, 0]
    data.step = layout.step
    return data


cdef inline void open_subjects(
    const Histories* data, const double* parameters, Py_ssize_t group, Py_ssize_t lane,
    Subjects* subjects,
) noexcept nogil:
    cdef vec log_risk = splat(0.0)
    cdef Py_ssize_t j
    subjects.slot = group * MAX_LANES + lane
    subjects.cell = data.first_row[group] * MAX_LANES + lane
    subjects.n_rows = data.first_row[group + 1] - data.first_row[group]
    subjects.covariates = data.covariates
    if data.n_covariates:
        subjects.covariates += group * data.n_covariates * MAX_LANES + lane
    for j in range(data.n_covariates):
        log_risk += parameters[N_PARAMETERS + j] * load(subjects.covariates + j * MAX_LANES)
    subjects.risk = exp(log_risk)
    subjects.k = coefficients(parameters, subjects.risk)
    subjects.flow = flow_of(&subjects.k)
    subjects.initial = state_of(splat(parameters[M0]), splat(parameters[GAMMA0]))


cdef inline vec cross(
    const Subjects* subjects, double step, vec length, State* state, Span* span
) noexcept nogil:
    """Move `state` across a span by either scheme, and return the cumulative hazard."""
    if step == 0:
        advance(&subjects.k, &subjects.flow, state[0], length, span)
        state[0] = span.end
        return span.cumulative_hazard
    span.start = state[0]
    span.t = length
    return euler_advance(&subjects.k, state, length, step)
