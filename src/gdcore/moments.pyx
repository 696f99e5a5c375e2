"""Survivors' moments and hazard at given durations, for many individuals."""

from cython.parallel cimport prange
from libc.math cimport INFINITY

from gdcore.columns cimport Column, column, gather, scatter
from gdcore.diffusion cimport Coefficients, State, coefficients, reported_hazard, state_of
from gdcore.euler_step cimport euler_advance
from gdcore.exact_step cimport Flow, Span, advance, flow_of
from gdcore.simd cimport LANES, is_number, less, select, splat, vec
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef struct Request:
    Column mean
    Column variance
    Column risk
    Column duration  # the first of `n_times` columns
    Py_ssize_t time_stride
    Py_ssize_t n_times
    double step
    double* outputs[4]  # mean, variance, hazard, cumulative hazard; NULL if unwanted


cdef inline vec overflow_to_infinity(vec x) noexcept nogil:
    return select(is_number(x), x, INFINITY)


cdef void project_lanes(
    const double* parameters, const Request* request, Py_ssize_t first
) noexcept nogil:
    cdef Coefficients k = coefficients(parameters, gather(&request.risk, first))
    cdef Flow flow = flow_of(&k)
    cdef State start = state_of(gather(&request.mean, first), gather(&request.variance, first))
    cdef State state = start
    cdef Column durations = request.duration
    cdef Span span
    cdef vec steps_taken = splat(0.0)
    cdef vec left_behind = splat(0.0)
    cdef vec duration, hazard, cumulative
    cdef vec results[4]
    cdef Py_ssize_t i, j
    for i in range(request.n_times):
        durations.data = request.duration.data + i * request.time_stride
        duration = gather(&durations, first)
        if request.step == 0:
            advance(&k, &flow, start, duration, &span)
            state = span.end
            hazard = reported_hazard(&k, state)
            # A term that overflows downwards would pass for no hazard at all.
            cumulative = select(less(span.quadratic, -1e308), INFINITY, span.cumulative_hazard)
        else:
            left_behind += euler_advance(&k, &state, duration - steps_taken, request.step)
            steps_taken = duration
            hazard = reported_hazard(&k, state)
            # The sum includes both ends, but nobody dies before the first step.
            cumulative = select(less(0.0, duration), left_behind + request.step * hazard, 0.0)
        results[0] = state.m
        results[1] = state.gamma
        results[2] = overflow_to_infinity(hazard)
        results[3] = overflow_to_infinity(cumulative)
        for j in range(4):
            if request.outputs[j] != NULL:
                scatter(
                    request.outputs[j] + first * request.n_times + i, request.n_times,
                    durations.length - first, results[j],
                )


cdef inline double* address(double[:, ::1] output) noexcept:
    return NULL if output is None else &output[0, 0]


def project(
    const double[::1] parameters, const double[:] start_mean, const double[:] start_variance,
    const double[:] risk, const double[:, :] durations, double step, int n_threads,
    double[:, ::1] mean=None, double[:, ::1] variance=None,
    double[:, ::1] hazard=None, double[:, ::1] cumulative_hazard=None,
):
    """See moments.pyi."""
    cdef Request request
    cdef Py_ssize_t first
    if durations.shape[0] == 0 or durations.shape[1] == 0:
        return
    request.mean = column(start_mean)
    request.variance = column(start_variance)
    request.risk = column(risk)
    request.duration = column(durations[:, 0])
    request.time_stride = durations.strides[1]
    request.n_times = durations.shape[1]
    request.step = step
    request.outputs[0] = address(mean)
    request.outputs[1] = address(variance)
    request.outputs[2] = address(hazard)
    request.outputs[3] = address(cumulative_hazard)
    cdef Watch watch = new_watch()
    for first in prange(0, durations.shape[0], LANES, nogil=True, num_threads=n_threads):
        if goes_on(&watch):
            project_lanes(&parameters[0], &request, first)
    end_watch(&watch)
