"""Lives stepped by the 1986 scheme. Times are counted in steps unless said otherwise."""

from cython.parallel cimport prange
from libc.stdint cimport uint8_t

from gdcore.columns cimport Column, column, gather, scatter
from gdcore.diffusion cimport GAMMA0, M0, State, state_of
from gdcore.euler_chain cimport Chain, chain_of, move
from gdcore.euler_pool cimport BATCH, step_to_exits
from gdcore.itinerary cimport (
    Cursor, People, Plan, Records, next_stop, open_cursor, pass_stop,
    people_from, plan_from, records_from,
)
from gdcore.simd cimport (
    LANES, MAX_LANES, any_lane, counting_from, lane_max, lanes_set, less, less_equal,
    load, mask, reciprocal, select, splat, sqrt, store, vec,
)
from gdcore.streams cimport Pair, Stream, draw_bits, draw_normals, open_stream
from gdcore.watch cimport Watch, batch_for, end_watch, goes_on, new_watch


cdef void draw_batch(
    const Chain* chain, const People* people, double origin, const Column* end_time,
    Py_ssize_t first, Py_ssize_t size, double* time, uint8_t* event,
) noexcept nogil:
    cdef Column tickets = Column(<const char*>(time + first), sizeof(double), size)
    cdef vec left, before_end, end
    cdef Py_ssize_t at
    step_to_exits(chain, people, origin, first, size, time + first)
    for at in range(size):
        event[first + at] = time[first + at] >= BATCH
    at = 0
    while at < size:
        left = (gather(&tickets, at) - counting_from(at)) * (1.0 / BATCH)
        before_end = chain.step * (gather(&people.end, first + at) - left + 1.0)
        # The last grid point is reported as it was given, not as a rounded product.
        end = gather(end_time, first + at)
        scatter(time + first + at, 1, size - at, select(less(1.0, left), before_end, end))
        at += LANES


cdef void replay_lanes(
    const Chain* chain, const People* people, const Plan* plan, const Records* records,
    const Column* time, Py_ssize_t first, double* exit_state,
) noexcept nogil:
    cdef Cursor cursors[MAX_LANES]
    cdef double stops[MAX_LANES]
    cdef double states[MAX_LANES]
    cdef Stream stream = open_stream(people.key, counting_from(first))
    draw_bits(&stream)  # the exponential, which `time` already reflects
    cdef vec spread = sqrt(gather(&people.variance, first))
    cdef vec y = gather(&people.mean, first) + spread * draw_normals(&stream).first
    cdef vec now = gather(&people.entry, first)
    cdef vec until = gather(time, first)
    cdef Pair normals
    cdef mask due
    cdef Py_ssize_t taken
    cdef int lane
    for lane in range(LANES):
        cursors[lane] = open_cursor(plan, first + lane)
        stops[lane] = next_stop(plan, &cursors[lane])
    for taken in range(<Py_ssize_t>lane_max(until - now) + 1):
        due = less_equal(load(stops), now) & less_equal(now, until)
        if any_lane(due):
            store(states, y)
            for lane in range(LANES):
                if (lanes_set(due) >> lane) & 1:
                    stops[lane] = pass_stop(
                        plan, records, &cursors[lane], stops[lane], states[lane]
                    )
        if taken % 2 == 0:
            normals = draw_normals(&stream)
        else:
            normals.first = normals.second
        y = select(less(now, until), move(chain, y, normals.first), y)
        now += 1.0
    scatter(exit_state + first, 1, people.n - first, y)


cdef inline State after_selection(const Chain* chain, vec exposure, State state) noexcept nogil:
    """A Gaussian weighted by exp(-exposure * hazard(Y)) is again Gaussian."""
    cdef vec shrink = reciprocal(1.0 + 2.0 * exposure * chain.mu2 * state.gamma)
    return state_of((state.m - exposure * chain.mu1 * state.gamma) * shrink, state.gamma * shrink)


cdef void survivors_lanes(
    const double* parameters, const Chain* chain, const Column* risk, const Column* n_steps,
    Py_ssize_t first, double* mean, double* variance,
) noexcept nogil:
    cdef State state = state_of(splat(parameters[M0]), splat(parameters[GAMMA0]))
    cdef vec steps = gather(n_steps, first)
    cdef vec exposure = select(less(0.0, steps), chain.step * gather(risk, first), 0.0)
    cdef State moved
    cdef mask moves
    cdef Py_ssize_t taken
    state = after_selection(chain, exposure, state)
    for taken in range(<Py_ssize_t>lane_max(steps)):
        moved.m = move(chain, state.m, splat(0.0))
        moved.gamma = chain.decay * chain.decay * state.gamma + chain.shock * chain.shock
        moved = after_selection(chain, exposure, moved)
        moves = less(<double>taken, steps)
        state = state_of(select(moves, moved.m, state.m), select(moves, moved.gamma, state.gamma))
    scatter(mean + first, 1, n_steps.length - first, state.m)
    scatter(variance + first, 1, n_steps.length - first, state.gamma)


def survivors(
    const double[::1] parameters, double step, const double[:] risk, const double[:] n_steps,
    double[::1] mean, double[::1] variance, int n_threads,
):
    """See euler_paths.pyi."""
    cdef Chain chain = chain_of(&parameters[0], step)
    cdef Column risks = column(risk)
    cdef Column steps = column(n_steps)
    cdef Py_ssize_t first
    cdef Watch watch = new_watch()
    for first in prange(0, steps.length, LANES, nogil=True, num_threads=n_threads):
        if goes_on(&watch):
            survivors_lanes(&parameters[0], &chain, &risks, &steps, first, &mean[0], &variance[0])
    end_watch(&watch)


def draw_exits(
    const double[::1] parameters, double step, double origin, people, const double[:] end_time,
    double most_steps, double[::1] time, uint8_t[::1] event, int n_threads,
):
    """See euler_paths.pyi."""
    cdef Chain chain = chain_of(&parameters[0], step)
    cdef People who = people_from(people)
    cdef Column ends = column(end_time)
    cdef Py_ssize_t first, n = batch_for(most_steps, BATCH)
    cdef Watch watch = new_watch()
    for first in prange(0, who.n, n, nogil=True, schedule="dynamic", num_threads=n_threads):
        if goes_on(&watch):
            draw_batch(
                &chain, &who, origin, &ends, first, min(n, who.n - first), &time[0], &event[0]
            )
    end_watch(&watch)


def replay(
    const double[::1] parameters, double step, people, plan, const double[:] time, records,
    int n_threads,
):
    """See euler_paths.pyi."""
    cdef Chain chain = chain_of(&parameters[0], step)
    cdef People who = people_from(people)
    cdef Plan stops = plan_from(plan)
    cdef Records written = records_from(records)
    cdef double[::1] exit_state = records.exit_state
    cdef Column times = column(time)
    cdef Py_ssize_t first
    cdef Watch watch = new_watch()
    for first in prange(
        0, who.n, LANES, nogil=True, schedule="dynamic", chunksize=64, num_threads=n_threads
    ):
        if goes_on(&watch):
            replay_lanes(&chain, &who, &stops, &written, &times, first, &exit_state[0])
    end_watch(&watch)
