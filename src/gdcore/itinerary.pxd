# Who is simulated, and where each one's state must be known: at their visits and
# on the grid of kept paths. gdcore/layout.py describes the arrays.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from gdcore.columns cimport Column, column, item
from gdcore.streams cimport Key, key_from


cdef struct People:
    Py_ssize_t n
    Key key
    Column mean
    Column variance
    Column risk
    Column entry
    Column end


cdef struct Plan:
    Column visit_times
    Column first_visit
    Column visit_stop
    Column visit_shift
    Column path_times
    Column first_point


cdef struct Records:
    const int64_t* first_row  # NULL when nothing is to be written
    double* visit_time
    double* visit_state
    double* paths


cdef struct Cursor:
    Py_ssize_t person
    Py_ssize_t visit
    Py_ssize_t visit_stop
    Py_ssize_t point
    Py_ssize_t visits_made


cdef inline People people_from(object layout) except *:
    cdef People people
    people.key = key_from(layout.key)
    people.mean = column(layout.mean)
    people.variance = column(layout.variance)
    people.risk = column(layout.risk)
    people.entry = column(layout.entry)
    people.end = column(layout.end)
    people.n = people.end.length
    return people


cdef inline Plan plan_from(object layout) except *:
    cdef Plan plan
    plan.visit_times = column(layout.visit_times)
    plan.first_visit = column(layout.first_visit)
    plan.visit_stop = column(layout.visit_stop)
    plan.visit_shift = column(layout.visit_shift)
    plan.path_times = column(layout.path_times)
    plan.first_point = column(layout.first_point)
    return plan


cdef inline Records records_from(object layout) except *:
    cdef const int64_t[::1] first_row = layout.first_row
    cdef double[::1] visit_time = layout.visit_time
    cdef double[::1] visit_state = layout.visit_state
    cdef double[:, ::1] paths = layout.paths
    cdef Records records
    records.first_row = &first_row[0]
    records.visit_time = &visit_time[0] if visit_time.shape[0] else NULL
    records.visit_state = &visit_state[0] if visit_state.shape[0] else NULL
    records.paths = &paths[0, 0] if paths.shape[1] else NULL
    return records


cdef inline bint has_stops(const Plan* plan) noexcept nogil:
    return plan.visit_times.length > 0 or plan.path_times.length > 0


cdef inline Cursor open_cursor(const Plan* plan, Py_ssize_t person) noexcept nogil:
    """A person past the last, in a spare lane, has no stops."""
    cdef Cursor cursor = Cursor(person, 0, 0, plan.path_times.length, 0)
    if person < plan.first_visit.length:
        cursor.visit = <Py_ssize_t>item(&plan.first_visit, person)
        cursor.visit_stop = <Py_ssize_t>item(&plan.visit_stop, person)
        cursor.point = <Py_ssize_t>item(&plan.first_point, person)
    return cursor


cdef inline double next_visit(const Plan* plan, const Cursor* cursor) noexcept nogil:
    if cursor.visit >= cursor.visit_stop:
        return INFINITY
    return item(&plan.visit_shift, cursor.person) + item(&plan.visit_times, cursor.visit)


cdef inline double next_point(const Plan* plan, const Cursor* cursor) noexcept nogil:
    if cursor.point >= plan.path_times.length:
        return INFINITY
    return item(&plan.path_times, cursor.point)


cdef inline double next_stop(const Plan* plan, const Cursor* cursor) noexcept nogil:
    return min(next_visit(plan, cursor), next_point(plan, cursor))


cdef inline double pass_stop(
    const Plan* plan, const Records* records, Cursor* cursor, double time, double state
) noexcept nogil:
    """Record `state` for everything planned at `time`, and return the next stop."""
    cdef Py_ssize_t row
    while next_visit(plan, cursor) <= time:
        if records.first_row != NULL:
            row = records.first_row[cursor.person] + cursor.visits_made
            records.visit_time[row] = time
            records.visit_state[row] = state
        cursor.visit += 1
        cursor.visits_made += 1
    while next_point(plan, cursor) <= time:
        if records.first_row != NULL:
            records.paths[cursor.person * plan.path_times.length + cursor.point] = state
        cursor.point += 1
    return next_stop(plan, cursor)
