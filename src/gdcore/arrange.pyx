"""Moving rows about: into buckets, into another order, and into the kernels' groups.

Each function does one block of rows without the GIL; `gdsurv.data._blocks` brings the threads.
"""

from libc.math cimport NAN, rint
from libc.stdint cimport int64_t, uint16_t

from gdcore.simd cimport MAX_LANES


cdef extern from *:
    """
    #ifdef __GNUC__
    #define gd_prefetch(address) __builtin_prefetch(address)
    #else
    #define gd_prefetch(address) ((void)0)
    #endif
    """
    void prefetch "gd_prefetch" (const void* address) noexcept nogil


cdef enum:
    # How many runs ahead the memory is asked for.
    AHEAD = 8


def find_buckets(
    const double[::1] values, const double[::1] edges, uint16_t[::1] bucket, int64_t[::1] counts
):
    """See arrange.pyi."""
    cdef Py_ssize_t i, below, stride
    with nogil:
        for i in range(values.shape[0]):
            below, stride = 0, counts.shape[0] >> 1
            while stride:
                below += stride * (edges[below + stride - 1] <= values[i])
                stride >>= 1
            bucket[i] = below
            counts[below] += 1


def deal(
    const int64_t[::1] source, const uint16_t[::1] bucket, int64_t[::1] place, int64_t[::1] target
):
    """See arrange.pyi."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(source.shape[0]):
            target[place[bucket[i]]] = source[i]
            place[bucket[i]] += 1


def take_runs(
    const double[:, :] source, const int64_t[::1] first, const int64_t[::1] place,
    double[:, ::1] target,
):
    """See arrange.pyi."""
    cdef Py_ssize_t run, i, j
    with nogil:
        for j in range(source.shape[1]):
            for run in range(first.shape[0]):
                if run + AHEAD < first.shape[0]:
                    prefetch(&source[first[run + AHEAD], j])
                for i in range(place[run + 1] - place[run]):
                    target[place[run] + i, j] = source[first[run] + i, j]


cdef inline double length(double duration, double time_unit, double step) noexcept nogil:
    return rint(duration / step) if step else duration / time_unit


def pack_histories(
    subjects, const int64_t[::1] order, units, double step, histories,
    Py_ssize_t first_group, Py_ssize_t last_group,
):
    """See arrange.pyi."""
    cdef const int64_t[:] first_row = subjects.first_row
    cdef const int64_t[:] cause = subjects.cause
    cdef const double[:] origin = subjects.origin
    cdef const double[:] exit_time = subjects.exit
    cdef const double[:] weight = subjects.weight
    cdef const double[:] time = subjects.row_time
    cdef const double[:, :] measured = subjects.value
    cdef const double[:, :] raw = subjects.covariates
    cdef const double[:] centre = units.covariate_centre
    cdef const double[:] scale = units.covariate_scale
    cdef double time_unit = units.time
    cdef double y_centre = units.y_centre
    cdef double y_scale = units.y_scale
    cdef const int64_t[::1] first_line = histories.first_row
    cdef double[:, ::1] lead = histories.lead
    cdef double[:, ::1] value = histories.value
    cdef double[:, ::1] span = histories.span
    cdef double[:, :, ::1] covariates = histories.covariates
    cdef double[:, :, ::1] outcomes = histories.outcomes
    cdef bint is_reordered = order is not None
    cdef Py_ssize_t group, lane, who, line, row, stop, j
    cdef double end, longest = 0
    with nogil:
        for group in range(first_group, last_group):
            for lane in range(MAX_LANES):
                who, line = group * MAX_LANES + lane, first_line[group]
                if who < cause.shape[0]:
                    who = order[who] if is_reordered else who
                    row, stop = first_row[who], first_row[who + 1]
                    lead[group, lane] = length(time[row] - origin[who], time_unit, step)
                    longest = max(longest, lead[group, lane])
                    outcomes[0, group, lane] = cause[who] > 0
                    outcomes[1, group, lane] = (
                        cause[who] > 0 or length(exit_time[who] - time[row], time_unit, step) > 0
                    )
                    outcomes[2, group, lane] = weight[who]
                    for j in range(raw.shape[1]):
                        covariates[group, j, lane] = (raw[who, j] - centre[j]) / scale[j]
                    for row in range(row, stop):
                        end = time[row + 1] if row + 1 < stop else exit_time[who]
                        value[line, lane] = (measured[row, 0] - y_centre) / y_scale
                        span[line, lane] = length(end - time[row], time_unit, step)
                        longest = max(longest, span[line, lane])
                        line += 1
                for line in range(line, first_line[group + 1]):
                    value[line, lane] = NAN
    return longest
