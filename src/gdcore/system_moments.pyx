"""The general model's moments, hazards and cumulative incidence, forward from any state."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN

from gdcore.matrices cimport clear
from gdcore.series_step cimport state_within
from gdcore.simd cimport (
    LANES, MAX_LANES, absolute, aligned, any_lane, less, less_equal, mask, select, splat, vec,
)
from gdcore.starters cimport (
    Matrix, Starters, gather_from, matrix, scatter_all, start_lanes, starters_from,
)
from gdcore.stepper cimport (
    Step, Stepper, cause_hazard, enter_piece, fit_step, halve, is_lost, open_stepper, safe_time,
    short_of, stepper_size, take, take_step, try_step,
)
from gdcore.timetable cimport (
    END, PIECE_WIDTH, Timetable, hazard_width, process_width, state_width, timetable_from,
)
from gdcore.vector_math cimport exp
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef enum:
    N_NODES = 8
    # Past this cumulative hazard, those left add nothing to an integral of survival.
    NEGLIGIBLE = 45
    # Past this one, survival is zero in double precision.
    EXTINCT = 746
    MOST_STEPS = 200000
    # The steps that a lane gets to settle down before its distance counts against it.
    GRACE = 2000

cdef double NODES[N_NODES]
cdef double WEIGHTS[N_NODES]
_nodes, _weights = np.polynomial.legendre.leggauss(N_NODES)
NODES[:] = ((_nodes + 1) / 2).tolist()
WEIGHTS[:] = (_weights / 2).tolist()


cdef struct Job:
    Timetable table
    Starters who
    Matrix exposure
    Matrix durations
    Py_ssize_t n_times
    double enough
    Watch* watch
    # Each may be NULL.
    double* states
    double* hazards
    double* cumulative
    double* integrals


cdef struct Progress:
    vec cumulative
    vec effort
    vec* integrals  # each cause's incidence, then the time lived
    vec* gains      # the same, within one step
    vec* hazards
    vec* within     # a state


cdef mask integrate(Stepper* s, const Step* step, Progress* p) noexcept nogil:
    """Set the step's gains for one alive at its start; returns lanes that need a shorter step.

    The incidences must add up to the deaths, which are known, and that checks the quadrature.
    """
    cdef Py_ssize_t n_causes = s.table.n_causes
    cdef Py_ssize_t node, c
    cdef vec alive
    cdef vec missing = 1.0 - exp(-step.hazard)
    clear(p.gains, n_causes + 1)
    for node in range(N_NODES):
        alive = exp(-state_within(s.table.k, &s.series, splat(NODES[node]), p.within))
        alive *= WEIGHTS[node] * step.length
        p.gains[n_causes] += alive
        for c in range(n_causes):
            p.gains[c] += alive * cause_hazard(
                s, step.start + NODES[node] * step.length, p.within, splat(c + 1.0)
            )
    for c in range(n_causes):
        missing -= p.gains[c]
    return less(1e-11, absolute(missing))


cdef void hazards_now(Stepper* s, vec* hazards) noexcept nogil:
    cdef mask wanted = less_equal(s.now, s.now)
    cdef mask served
    cdef vec time
    cdef Py_ssize_t c
    while any_lane(wanted):
        served = enter_piece(s, s.now, wanted, False)
        time = safe_time(s, s.now, served)
        for c in range(s.table.n_causes):
            hazards[c] = select(served, cause_hazard(s, time, s.state, splat(c + 1.0)), hazards[c])
        wanted = wanted & ~served


cdef vec total_of(const vec* values, Py_ssize_t n) noexcept nogil:
    cdef vec total = splat(0.0)
    cdef Py_ssize_t i
    for i in range(n):
        total += values[i]
    return total


cdef void count_euler_deaths(Stepper* s, const Step* step, vec start, Progress* p) noexcept nogil:
    """After the step. Deaths at a grid point are shared out by the hazards there."""
    cdef Py_ssize_t n_causes = s.table.n_causes
    cdef Py_ssize_t c
    cdef vec before = select(less(start, step.start), exp(-p.cumulative), 1.0)
    hazards_now(s, p.hazards)
    cdef vec hazard = total_of(p.hazards, n_causes)
    cdef vec deaths = before - exp(-p.cumulative - s.table.step * hazard)
    for c in range(n_causes):
        p.integrals[c] += select(
            step.moving & less(0.0, hazard), deaths * p.hazards[c] / hazard, 0.0
        )
    p.integrals[n_causes] += before * step.length


cdef bint is_level(const double* powers, Py_ssize_t n_terms, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(width, n_terms * width):
        if powers[j] != 0:
            return False
    return True


cdef bint never_changes(const Timetable* table, Py_ssize_t piece) noexcept nogil:
    """Whether a piece's polynomials are constants that hold for ever."""
    cdef Py_ssize_t n = table.hazard_terms
    cdef Py_ssize_t width = hazard_width(table.k)
    cdef Py_ssize_t cause
    if table.pieces[piece * PIECE_WIDTH + END] < INFINITY:
        return False
    for cause in range(table.n_causes):
        if not is_level(table.hazard + (piece * table.n_causes + cause) * n * width, n, width):
            return False
    n, width = table.process_terms, process_width(table.k)
    return is_level(table.process + piece * n * width, n, width)


cdef mask is_at_rest(const Stepper* s, const Step* step) noexcept nogil:
    """Lanes at rest under coefficients that will not change, so that the hazard is constant."""
    cdef const Timetable* table = s.table
    cdef mask resting = step.moving & less(0.25, step.length * step.rate)
    cdef Py_ssize_t j
    if not any_lane(resting) or s.least_rate > 0 or not never_changes(table, s.piece):
        return resting & ~resting
    for j in range(state_width(table.k)):
        resting = resting & less_equal(
            absolute(s.end[j] - s.state[j]), 1e-14 * absolute(s.end[j]) + 1e-100
        )
    return resting


cdef void advance(const Job* job, Stepper* s, vec start, vec until, Progress* p) noexcept nogil:
    cdef bint is_euler = job.table.step != 0
    cdef Py_ssize_t c, _
    cdef Step step
    cdef mask following, rough, resting, lost
    cdef vec alive
    while any_lane(short_of(s, until)) and goes_on(job.watch):
        following = less(p.cumulative, <double>NEGLIGIBLE if job.integrals != NULL else -INFINITY)
        step = try_step(s, until, following)
        following = following & step.moving
        if any_lane(following) and not is_euler:
            rough = following & integrate(s, &step, p)
            # Bounded, because rounding in the hazard can also fail the check.
            for _ in range(30):
                rough = rough & less(1e-3, absolute(step.hazard))
                if not any_lane(rough):
                    break
                halve(&step, rough)
                fit_step(s, &step)
                rough = following & integrate(s, &step, p)
            alive = exp(-p.cumulative)
            for c in range(job.table.n_causes + 1):
                p.integrals[c] += select(following, alive * p.gains[c], 0.0)
        resting = is_at_rest(s, &step) & ~following
        step.hazard = select(resting, step.hazard * (until - s.now) / step.length, step.hazard)
        step.arrival = select(resting, until, step.arrival)
        p.effort += step.length * step.rate
        lost = less(<double>GRACE, p.effort) & less(<double>EXTINCT, p.cumulative)
        lost = lost & less(<double>MOST_STEPS, (until - step.arrival) * step.rate)
        lost = lost | less(<double>MOST_STEPS, p.effort) | less(job.enough, p.cumulative)
        lost = (lost & step.moving) | is_lost(s, &step)
        p.cumulative = select(
            lost,
            select(less(min(job.enough, <double>EXTINCT), p.cumulative), INFINITY, NAN),
            p.cumulative + select(step.moving, step.hazard, 0.0),
        )
        take_step(s, &step, until, lost)
        if is_euler and job.integrals != NULL:
            count_euler_deaths(s, &step, start, p)


cdef void project_lanes(const Job* job, Py_ssize_t first, double* workspace) noexcept nogil:
    cdef vec* memory = <vec*>aligned(workspace)
    cdef Py_ssize_t n_causes = job.table.n_causes
    cdef Py_ssize_t width = state_width(job.table.k)
    cdef Py_ssize_t room = job.who.time.length - first
    cdef Py_ssize_t n = job.n_times
    cdef Py_ssize_t i, j, at
    cdef Stepper s
    cdef Progress p
    cdef vec cumulative
    cdef mask extinct
    open_stepper(&job.table, &memory, &s)
    p.cumulative = p.effort = splat(0.0)
    p.integrals = take(&memory, n_causes + 1)
    p.gains = take(&memory, n_causes + 1)
    p.hazards = take(&memory, n_causes)
    p.within = take(&memory, width)
    clear(p.integrals, 3 * n_causes + 2)
    start_lanes(&job.who, first, &s)
    # The drift follows the risks, in both.
    for j in range(n_causes + job.table.k):
        s.exposure.risk[j] = gather_from(&job.exposure, j, first)
    cdef vec start = s.now

    for i in range(n):
        advance(job, &s, start, start + gather_from(&job.durations, i, first), &p)
        cumulative = p.cumulative
        extinct = less(1e308, cumulative)
        if job.hazards != NULL or job.table.step != 0:
            hazards_now(&s, p.hazards)
            for j in range(n_causes):
                p.hazards[j] = select(extinct, INFINITY, p.hazards[j])
        if job.table.step != 0:
            # The sum includes both ends, but nobody dies before the first step.
            cumulative += job.table.step * total_of(p.hazards, n_causes)
            cumulative = select(less(start, s.now), cumulative, 0.0)
        at = first * n + i
        if job.states != NULL:
            scatter_all(job.states + at * width, n * width, room, s.state, width)
        if job.hazards != NULL:
            scatter_all(job.hazards + at * n_causes, n * n_causes, room, p.hazards, n_causes)
        if job.cumulative != NULL:
            scatter_all(job.cumulative + at, n, room, &cumulative, 1)
        if job.integrals != NULL:
            j = n_causes + 1
            scatter_all(job.integrals + at * j, n * j, room, p.integrals, j)


cdef double* address(double[:, :, ::1] output) noexcept:
    return NULL if output is None else &output[0, 0, 0]


def project(
    timetable, starters, exposure, durations, double enough, int n_threads,
    double[:, :, ::1] states=None, double[:, :, ::1] hazards=None,
    double[:, :, ::1] cumulative=None, double[:, :, ::1] integrals=None,
):
    """See system_moments.pyi."""
    if durations.size == 0:
        return
    cdef Watch watch = new_watch()
    cdef Job job
    job.table = timetable_from(timetable)
    job.who = starters_from(starters)
    job.exposure = matrix(exposure)
    job.durations = matrix(durations)
    job.n_times = durations.shape[1]
    job.enough = enough
    job.watch = &watch
    job.states = address(states)
    job.hazards = address(hazards)
    job.cumulative = address(cumulative)
    job.integrals = address(integrals)
    cdef Py_ssize_t size = (
        stepper_size(&job.table) + 3 * job.table.n_causes + 2 + state_width(job.table.k)
    )
    cdef double[:, ::1] memory = np.empty((n_threads, size * LANES + MAX_LANES))
    cdef Py_ssize_t first
    for first in prange(
        0, job.who.time.length, LANES, nogil=True, schedule="dynamic", chunksize=4,
        num_threads=n_threads,
    ):
        if goes_on(&watch):
            project_lanes(&job, first, &memory[threadid(), 0])
    end_watch(&watch)
