"""The simulated visits that people lived to attend, and their measurement errors."""

from cython.parallel cimport prange
from libc.stdint cimport int64_t, uint64_t

from gdcore.columns cimport Column, column, gather, scatter
from gdcore.itinerary cimport Cursor, Plan, next_visit, open_cursor, plan_from
from gdcore.simd cimport LANES
from gdcore.streams cimport Key, Stream, branch, draw_normals, key_from, open_stream
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef inline int64_t attended(const Plan* plan, Py_ssize_t person, double time) noexcept nogil:
    cdef Cursor cursor = open_cursor(plan, person)
    cdef Py_ssize_t first = cursor.visit
    while next_visit(plan, &cursor) <= time:
        cursor.visit += 1
    return cursor.visit - first


cdef inline void draw_lanes(
    Key key, const Column* person, const Column* visit, Py_ssize_t first, double* errors
) noexcept nogil:
    cdef Stream stream = branch(open_stream(key, gather(person, first)), gather(visit, first))
    scatter(errors + first, 1, person.length - first, draw_normals(&stream).first)


def count_attended(plan, const double[::1] time, int64_t[::1] counts, int n_threads):
    """See visits.pyi."""
    cdef Plan stops = plan_from(plan)
    cdef Py_ssize_t person
    cdef Watch watch = new_watch()
    for person in prange(time.shape[0], nogil=True, num_threads=n_threads):
        if goes_on(&watch):
            counts[person] = attended(&stops, person, time[person])
    end_watch(&watch)


def draw_errors(
    const uint64_t[::1] key, const double[:] person, const double[:] visit,
    double[::1] errors, int n_threads,
):
    """See visits.pyi."""
    cdef Key words = key_from(key)
    cdef Column people = column(person)
    cdef Column visits = column(visit)
    cdef Py_ssize_t first
    cdef Watch watch = new_watch()
    for first in prange(0, people.length, LANES, nogil=True, num_threads=n_threads):
        if goes_on(&watch):
            draw_lanes(words, &people, &visits, first, &errors[0])
    end_watch(&watch)
