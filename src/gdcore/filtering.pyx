"""Each subject's mean and variance just after every row of their history."""

from cython.parallel cimport prange

from gdcore.diffusion cimport NOISE, State
from gdcore.exact_step cimport Span
from gdcore.histories cimport Histories, Subjects, cross, histories_from, open_subjects
from gdcore.measurement cimport Update, condition
from gdcore.simd cimport LANES, MAX_LANES, load, store
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef void filter_group(
    const Histories* data, const double* parameters, Py_ssize_t group,
    double* mean, double* variance,
) noexcept nogil:
    cdef Subjects subjects
    cdef State state
    cdef Span span
    cdef Update update
    cdef Py_ssize_t part, i, cell
    for part in range(MAX_LANES // LANES):
        open_subjects(data, parameters, group, part * LANES, &subjects)
        state = subjects.initial
        cross(&subjects, data.step, load(data.lead + subjects.slot), &state, &span)
        for i in range(subjects.n_rows):
            cell = subjects.cell + i * MAX_LANES
            condition(&state, load(data.value + cell), parameters[NOISE], &update)
            store(mean + cell, state.m)
            store(variance + cell, state.gamma)
            cross(&subjects, data.step, load(data.span + cell), &state, &span)


def filter_states(
    const double[::1] parameters, layout, double[:, ::1] mean, double[:, ::1] variance,
    int n_threads,
):
    """See filtering.pyi."""
    cdef Histories data = histories_from(layout)
    cdef Py_ssize_t group
    cdef Watch watch = new_watch()
    for group in prange(
        data.n_groups, nogil=True, schedule="dynamic", chunksize=32, num_threads=n_threads
    ):
        if goes_on(&watch):
            filter_group(&data, &parameters[0], group, &mean[0, 0], &variance[0, 0])
    end_watch(&watch)
