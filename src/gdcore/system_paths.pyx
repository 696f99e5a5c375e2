"""Lives drawn from the general model, from stop to stop.

Under the exact scheme a person survives a span with probability exp(-H) and is then Gaussian.
Every span has its own random stream, so a life can be drawn in one call or in several.
"""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport NAN
from libc.stdint cimport int64_t

from gdcore.columns cimport Column, column, gather, item
from gdcore.matrices cimport blend, cholesky, clear, column_dot, copy, dot, multiply
from gdcore.series_step cimport state_within
from gdcore.simd cimport (
    LANES, MAX_LANES, absolute, aligned, any_lane, is_number, lanes_set, less, less_equal, load,
    mask, select, splat, sqrt, store, vec,
)
from gdcore.starters cimport (
    Matrix, Starters, column_of, matrix, scatter_all, start_lanes, starters_from,
)
from gdcore.stepper cimport (
    Step, Stepper, cause_hazard, coefficients_at, enter_piece, is_lost, open_stepper, safe_time,
    short_of, stepper_size, take, take_step, try_step,
)
from gdcore.streams cimport (
    Key, Pair, Stream, branch, draw_exponential, draw_normals, draw_uniform, key_from, open_stream,
    select_stream,
)
from gdcore.system cimport hazard_slope, mean_hazard, point_hazard
from gdcore.timetable cimport Timetable, is_stepwise, state_width, timetable_from
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef enum:
    MOST_ITERATIONS = 200
    MOST_STEPS = 1000000


cdef enum:
    # The streams of one span.
    BUDGET, STATE, DEATH, SHOCKS


cdef struct Job:
    Timetable table
    Starters who
    Key key
    Column number
    Column stops_passed
    Column entry
    const int64_t* first_stop
    Column stop_time
    Matrix exposure
    double* stop_state
    double* exits
    Watch* watch


cdef struct Walk:
    Stepper s
    Stream stream  # of the present span
    mask alive
    vec* exit      # the time, the cause and Y
    vec* state     # of those who die in a step
    vec* normals
    vec* root
    Py_ssize_t held_piece  # whose Euler step is in `local` and `root`, or -1
    vec* scratch   # two states
    Watch* watch


cdef inline void fill_normals(Stream* stream, vec* normals, Py_ssize_t k) noexcept nogil:
    """There must be room for one more than k."""
    cdef Pair pair
    cdef Py_ssize_t i
    for i in range(0, k, 2):
        pair = draw_normals(stream)
        normals[i], normals[i + 1] = pair.first, pair.second


cdef void pin_down(Walk* walk, Stream stream, mask where) noexcept nogil:
    """Replace the Gaussian state by a draw from it."""
    cdef Py_ssize_t k = walk.s.table.k
    cdef vec* state = walk.s.state
    cdef Py_ssize_t i
    cholesky(state + k, walk.root, k)
    fill_normals(&stream, walk.normals, k)
    clear(walk.scratch, state_width(k))
    for i in range(k):
        walk.scratch[i] = state[i] + dot(walk.root + i * k, walk.normals, k)
    blend(state, where, walk.scratch, state_width(k))


cdef void weight_by_hazard(Walk* walk, Stream* stream) noexcept nogil:
    """Move `walk.state`'s mean to a draw from its Gaussian times the hazard in `local`.

    In standard units x the hazard is level + tilt'x + the sum of (c'x)^2 over the columns c of
    a root. Its even part is a mixture: x as it is, or with its length along one c drawn from a
    chi law with three degrees of freedom. The odd part then weights the sign.
    """
    cdef Py_ssize_t k = walk.s.table.k
    cdef const vec* hazard = walk.s.local.hazard
    cdef vec* state = walk.state
    cdef vec* x = walk.normals
    cdef vec* slope = walk.scratch
    cdef vec* curve = walk.scratch + k
    cdef vec* chosen = curve + k * k
    cdef vec* columns = chosen + k
    cdef vec share, along, even, odd
    cdef Py_ssize_t i, j
    cholesky(state + k, walk.root, k)
    multiply(columns, hazard + 1 + k, walk.root, k)
    clear(curve, k * k)
    for i in range(k * k):
        for j in range(k):
            curve[(i % k) * k + j] += walk.root[i] * columns[(i // k) * k + j]
    cholesky(curve, columns, k)

    cdef vec left = draw_uniform(stream) * mean_hazard(k, hazard, state)
    clear(state + k, k * k)
    clear(chosen, k)
    for j in range(k):
        share = splat(0.0)
        for i in range(k):
            share += columns[i * k + j] * columns[i * k + j]
        for i in range(k):
            along = columns[i * k + j] / sqrt(share)
            chosen[i] = select(less_equal(0.0, left) & less(left, share), along, chosen[i])
        left -= share
    fill_normals(stream, x, k)
    along = dot(chosen, x, k)
    along = sqrt(along * along + 2.0 * draw_exponential(stream)) - along
    for i in range(k):
        x[i] += along * chosen[i]

    hazard_slope(k, hazard, state, slope)
    even = mean_hazard(k, hazard, state)
    odd = splat(0.0)
    for i in range(k):
        even += x[i] * dot(curve + i * k, x, k)
        odd += x[i] * column_dot(walk.root + i, slope, k)
    along = select(less(2.0 * even * draw_uniform(stream), even + odd), 1.0, -1.0)
    for i in range(k):
        state[i] += along * dot(walk.root + i * k, x, k)


cdef void die(Walk* walk, mask dying, vec time) noexcept nogil:
    """Draw the cause and Y of deaths in `walk.state`, within the piece being served."""
    cdef Stepper* s = &walk.s
    cdef Stream stream = branch(walk.stream, splat(<double>DEATH))
    cdef vec cause = splat(1.0)
    cdef Py_ssize_t c
    coefficients_at(s, time, splat(1.0), &s.exposure)
    cdef vec left = draw_uniform(&stream) * mean_hazard(s.table.k, s.local.hazard, walk.state)
    for c in range(1, s.table.n_causes):
        left -= cause_hazard(s, time, walk.state, splat(<double>c))
        cause = select(less(0.0, left), c + 1.0, cause)
    cause_hazard(s, time, walk.state, cause)
    weight_by_hazard(walk, &stream)
    walk.exit[0] = select(dying, time, walk.exit[0])
    walk.exit[1] = select(dying, cause, walk.exit[1])
    blend(walk.exit + 2, dying, walk.state, s.table.k)
    walk.alive = walk.alive & ~dying


cdef vec time_of_death(Walk* walk, const Step* step, vec budget, mask searching) noexcept nogil:
    """Solve H = budget within the step by Newton's method in a bracket; sets `walk.state`."""
    cdef Stepper* s = &walk.s
    cdef vec low = splat(0.0)
    cdef vec high = splat(1.0)
    cdef vec share = select(searching, budget / step.hazard, 0.0)
    cdef vec excess, newton
    cdef mask early, trusted
    cdef int iteration
    for iteration in range(MOST_ITERATIONS):
        excess = state_within(s.table.k, &s.series, share, walk.state) - budget
        searching = searching & less(1e-12, absolute(excess)) & less(1e-15 * high, high - low)
        if not any_lane(searching):
            break
        early = less(excess, 0.0)
        low = select(early, share, low)
        high = select(early, high, share)
        coefficients_at(s, step.start + share * step.length, splat(1.0), &s.exposure)
        newton = share - excess / (step.length * mean_hazard(s.table.k, s.local.hazard, walk.state))
        trusted = less(low, newton) & less(newton, high) & less(<double>iteration, 40.0)
        share = select(searching, select(trusted, newton, 0.5 * (low + high)), share)
    newton = step.start + share * step.length
    return select(less(newton, step.arrival), newton, step.arrival)


cdef void lose(Walk* walk, mask lost) noexcept nogil:
    walk.exit[0] = select(lost, NAN, walk.exit[0])
    walk.alive = walk.alive & ~lost


cdef mask cross_exactly(Walk* walk, vec until, vec budget, mask going) noexcept nogil:
    """Returns the lanes that arrive."""
    cdef Stepper* s = &walk.s
    cdef vec effort = splat(0.0)
    cdef Step step
    cdef mask lost, dying
    while any_lane(short_of(s, until)) and goes_on(walk.watch):
        step = try_step(s, until, less(effort, effort))
        effort += step.length * step.rate
        lost = is_lost(s, &step) | (step.moving & less(<double>MOST_STEPS, effort))
        lose(walk, lost)
        dying = step.moving & ~lost & less(budget, step.hazard)
        if any_lane(dying):
            die(walk, dying, safe_time(s, time_of_death(walk, &step, budget, dying), dying))
        budget -= select(step.moving, step.hazard, 0.0)
        take_step(s, &step, until, lost | dying)
    pin_down(walk, branch(walk.stream, splat(<double>STATE)), going & walk.alive)
    return going & walk.alive


cdef inline mask at_grid_point(Py_ssize_t k, Walk* walk, mask wanted) noexcept nogil:
    """Serve some wanted lanes: a step's coefficients go in `local`, and its shock's in `root`."""
    cdef Stepper* s = &walk.s
    cdef mask served = enter_piece(s, s.now, wanted, False)
    if s.piece != walk.held_piece:
        coefficients_at(s, safe_time(s, s.now, served), splat(s.table.step), &s.exposure)
        cholesky(s.local.process + k + k * k, walk.root, k)
        walk.held_piece = s.piece if is_stepwise(s.table) else -1
    return served


cdef inline mask step_by_euler(
    Py_ssize_t k, Walk* walk, vec entry, vec until, vec budget, mask stepping
) noexcept nogil:
    """Move Y, whose variance is zero, to `until` or to death. Returns the lanes that die."""
    cdef Stepper* s = &walk.s
    cdef double step = s.table.step
    cdef Stream shocks = branch(walk.stream, splat(<double>SHOCKS))
    cdef Stream later
    # The hazard at entry counts, though no one dies there; at a later stop it has been counted.
    cdef mask has_moved = less(budget, budget)
    cdef mask dead = has_moved
    cdef mask counts = less(s.now, entry + 0.5 * step)
    cdef mask served, lost, moving
    cdef vec hazard
    cdef Py_ssize_t i
    walk.held_piece = -1
    while any_lane(stepping) and goes_on(walk.watch):
        served = at_grid_point(k, walk, stepping)
        hazard = point_hazard(k, s.local.hazard, s.state)
        budget -= select(served & (counts | has_moved), hazard, 0.0)
        lost = served & ~is_number(budget)
        lose(walk, lost)
        dead = dead | (served & has_moved & less(budget, 0.0))
        moving = served & ~lost & ~dead & short_of(s, until)
        stepping = (stepping & ~served) | moving
        has_moved = has_moved | moving
        later = shocks
        fill_normals(&later, walk.normals, k)
        shocks = select_stream(moving, later, shocks)
        for i in range(k):
            s.end[i] = (
                s.state[i] + s.local.process[i] + dot(s.local.process + k + i * k, s.state, k)
                + dot(walk.root + i * k, walk.normals, i + 1)
            )
        blend(s.state, moving, s.end, k)
        s.now += select(moving, step, 0.0)
        s.now = select(moving & ~short_of(s, until), until, s.now)
    return dead


cdef mask cross_by_euler(Walk* walk, vec entry, vec until, vec budget, mask going) noexcept nogil:
    """Returns the lanes that arrive, which includes those who die at that very point."""
    cdef Stepper* s = &walk.s
    cdef mask dead, served
    pin_down(walk, branch(walk.stream, splat(<double>STATE)), going)
    # A constant k lets the compiler unroll the loops.
    if s.table.k == 2:
        dead = step_by_euler(2, walk, entry, until, budget, short_of(s, until))
    else:
        dead = step_by_euler(s.table.k, walk, entry, until, budget, short_of(s, until))
    while any_lane(dead):
        served = enter_piece(s, s.now, dead, False)
        copy(walk.state, s.state, state_width(s.table.k))
        die(walk, served, safe_time(s, s.now, served))
        dead = dead & ~served
    return going & ~short_of(s, until)


cdef vec at_stops(const Column* source, const int64_t* stops) noexcept nogil:
    cdef double values[MAX_LANES]
    cdef int lane
    for lane in range(LANES):
        values[lane] = item(source, stops[lane])
    return load(values)


cdef void walk_lanes(const Job* job, Py_ssize_t first, double* workspace) noexcept nogil:
    cdef vec* memory = <vec*>aligned(workspace)
    cdef Py_ssize_t k = job.table.k
    cdef Py_ssize_t n = job.who.time.length
    cdef Walk walk
    cdef Stepper* s = &walk.s
    open_stepper(&job.table, &memory, s)
    walk.watch = job.watch
    walk.exit = take(&memory, k + 2)
    walk.state = take(&memory, state_width(k))
    walk.normals = take(&memory, k + 1)
    walk.root = take(&memory, k * k)
    walk.scratch = take(&memory, 2 * state_width(k))
    start_lanes(&job.who, first, s)
    clear(walk.exit, k + 2)
    walk.alive = less_equal(s.now, s.now)

    cdef Stream life = open_stream(job.key, gather(&job.number, first))
    cdef Stream own
    cdef double n_stops[MAX_LANES]
    cdef double values[MAX_LANES]
    cdef int64_t stops[MAX_LANES]
    cdef Column exposure
    cdef Py_ssize_t lane, person, j
    cdef Py_ssize_t passed = 0
    cdef vec until, budget
    cdef mask going, arrived
    for lane in range(LANES):
        person = min(first + lane, n - 1)
        stops[lane] = job.first_stop[person]
        n_stops[lane] = job.first_stop[person + 1] - stops[lane]
    going = less(0.0, load(n_stops))
    while any_lane(going) and goes_on(job.watch):
        for j in range(job.table.n_causes + k):
            exposure = column_of(&job.exposure, j)
            s.exposure.risk[j] = at_stops(&exposure, stops)
        until = select(going, at_stops(&job.stop_time, stops), s.now)
        walk.stream = branch(life, gather(&job.stops_passed, first) + <double>passed)
        own = branch(walk.stream, splat(<double>BUDGET))
        budget = draw_exponential(&own)
        if job.table.step == 0:
            arrived = cross_exactly(&walk, until, budget, going)
        else:
            arrived = cross_by_euler(&walk, gather(&job.entry, first), until, budget, going)
        for j in range(k):
            store(values, s.state[j])
            for lane in range(min(<Py_ssize_t>LANES, n - first)):
                if (lanes_set(arrived) >> lane) & 1:
                    job.stop_state[stops[lane] * k + j] = values[lane]
        passed += 1
        going = going & walk.alive & less(<double>passed, load(n_stops))
        for lane in range(LANES):
            stops[lane] += (lanes_set(going) >> lane) & 1
    walk.exit[0] = select(walk.alive, s.now, walk.exit[0])
    blend(walk.exit + 2, walk.alive, s.state, k)
    scatter_all(job.exits + first * (k + 2), k + 2, n - first, walk.exit, k + 2)


def walk(
    timetable, starters, route, double[:, ::1] stop_state, double[:, ::1] exits, int n_threads
):
    """See system_paths.pyi."""
    cdef const int64_t[::1] first_stop = route.first_stop
    cdef Watch watch = new_watch()
    cdef Job job
    job.watch = &watch
    job.table = timetable_from(timetable)
    job.who = starters_from(starters)
    job.key = key_from(route.key)
    job.number = column(route.number)
    job.stops_passed = column(route.stops_passed)
    job.entry = column(route.entry)
    job.first_stop = &first_stop[0]
    job.stop_time = column(route.stop_time)
    job.exposure = matrix(route.exposure)
    job.stop_state = &stop_state[0, 0] if stop_state.shape[0] else NULL
    job.exits = &exits[0, 0]
    cdef Py_ssize_t size = stepper_size(&job.table) + 5 * state_width(job.table.k) + 3
    cdef double[:, ::1] memory = np.empty((n_threads, size * LANES + MAX_LANES))
    cdef Py_ssize_t first
    for first in prange(
        0, job.who.time.length, LANES, nogil=True, schedule="dynamic", chunksize=8,
        num_threads=n_threads,
    ):
        if goes_on(&watch):
            walk_lanes(&job, first, &memory[threadid(), 0])
    end_watch(&watch)
