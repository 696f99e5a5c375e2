"""Lives drawn from the model's exact law, with no time steps.

From a known state, a person survives a span with probability exp(-H) and is then
Gaussian. One unit exponential per person is spent on H span by span; in the span
where it runs out, H is inverted for the time of death.
"""

from cython.parallel cimport prange
from libc.stdint cimport uint8_t

from gdcore.columns cimport Column, column, gather, scatter
from gdcore.diffusion cimport (
    Coefficients, State, coefficients, observed_hazard, rates, state_of,
)
from gdcore.exact_step cimport Flow, Span, advance, flow_of
from gdcore.itinerary cimport (
    Cursor, People, Plan, Records, has_stops, next_stop, open_cursor, pass_stop,
    people_from, plan_from, records_from,
)
from gdcore.octaves cimport N_NODES, Octaves, interpolate, node_values
from gdcore.simd cimport (
    LANES, MAX_LANES, absolute, any_lane, at_least, at_most, counting_from, lanes_set,
    less, less_equal, load, mask, reciprocal, select, splat, sqrt, store, vec, vectors,
)
from gdcore.streams cimport (
    Pair, Stream, branch, draw_exponential, draw_normals, draw_uniform, open_stream,
)
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef enum:
    # After this many iterations only bisect, which ends within the range of a double.
    HALLEY_ITERATIONS = 40
    MOST_ITERATIONS = 2200
    TILE = 32


cdef struct Walk:
    Coefficients k
    Flow flow
    Stream stream
    State state
    vec now
    vec budget
    Cursor cursors[MAX_LANES]
    double stops[MAX_LANES]


cdef struct Alike:
    # What people share when only their luck and censoring tell them apart.
    Walk walk
    double horizon
    Span whole
    Octaves times  # of death, by the exponential: so close that one Halley step finishes


cdef inline void begin(
    const double* parameters, const People* people, Py_ssize_t first, Walk* walk
) noexcept nogil:
    walk.k = coefficients(parameters, gather(&people.risk, first))
    walk.flow = flow_of(&walk.k)
    walk.stream = open_stream(people.key, counting_from(first))
    walk.state = state_of(gather(&people.mean, first), gather(&people.variance, first))
    walk.now = gather(&people.entry, first)
    walk.budget = draw_exponential(&walk.stream)


cdef void walk_stops(
    const Plan* plan, const Records* records, Py_ssize_t first, Walk* walk, vec* until,
    bint may_die,
) noexcept nogil:
    """Draw the state at each stop up to `until`, which a death on the way cuts short."""
    cdef double states[MAX_LANES]
    cdef Span span
    cdef vec stop, y
    cdef mask going, dies
    cdef int lane
    for lane in range(LANES):
        walk.cursors[lane] = open_cursor(plan, first + lane)
        walk.stops[lane] = next_stop(plan, &walk.cursors[lane])
    going = less_equal(load(walk.stops), until[0])
    while any_lane(going):
        stop = select(going, load(walk.stops), walk.now)
        advance(&walk.k, &walk.flow, walk.state, stop - walk.now, &span)
        if may_die:
            dies = going & ~less_equal(span.cumulative_hazard, walk.budget)
            until[0] = select(dies, stop, until[0])
            going = going & ~dies
        y = span.end.m + sqrt(span.end.gamma) * draw_normals(&walk.stream).first
        walk.budget -= select(going, span.cumulative_hazard, 0.0)
        walk.state = state_of(select(going, y, walk.state.m), select(going, 0.0, walk.state.gamma))
        walk.now = select(going, stop, walk.now)
        store(states, y)
        for lane in range(LANES):
            if (lanes_set(going) >> lane) & 1:
                walk.stops[lane] = pass_stop(
                    plan, records, &walk.cursors[lane], walk.stops[lane], states[lane]
                )
        going = going & less_equal(load(walk.stops), until[0])


cdef inline vec invert(const Walk* walk, vec t, vec high, mask dies) noexcept nogil:
    """Solve H = budget from the guess `t`, by Halley's method kept between 0 and `high`.

    A lane stops changing once it has converged, so it never depends on its neighbours.
    """
    cdef const Coefficients* k = &walk.k
    cdef Span span
    cdef State rate
    cdef vec low = splat(0.0)
    cdef vec excess, hazard, slope, bend, halley
    cdef mask searching = dies
    cdef mask early, close, trusted
    cdef int iteration = 0
    t = select(dies & less(0.0, t) & less_equal(t, high), t, 0.5 * high)
    while any_lane(searching) and iteration < MOST_ITERATIONS:
        advance(k, &walk.flow, walk.state, t, &span)
        excess = span.cumulative_hazard - walk.budget
        early = less(excess, 0.0)
        low = select(early, t, low)
        high = select(early, high, t)
        hazard = observed_hazard(k, span.end)
        rate = rates(k, span.end)
        slope = (k.mu1 + 2.0 * k.mu2 * span.end.m) * rate.m + k.mu2 * rate.gamma
        bend = at_most(at_least(1.0 - 0.5 * excess * slope / (hazard * hazard), 0.5), 2.0)
        halley = t - excess / (hazard * bend)
        # Far above the root an exponential H would be descended one e-fold at a time.
        trusted = less_equal(low, halley) & less_equal(halley, high)
        trusted = trusted & less(excess, 8.0 * walk.budget)
        # The error left by this last step is about the cube of 1e-6.
        close = trusted & less(absolute(excess), 1e-6 * t * hazard)
        if iteration >= HALLEY_ITERATIONS:
            trusted = close
        t = select(searching, select(trusted, halley, 0.5 * (low + high)), t)
        searching = searching & ~close & less(1e-15 * high, high - low)
        iteration += 1
    return t


cdef vec time_of_death(const Walk* walk, const Span* whole, mask dies) noexcept nogil:
    return invert(walk, whole.t * walk.budget / whole.cumulative_hazard, whole.t, dies)


cdef inline void record_exits(
    vec death, vec until, mask dies, Py_ssize_t room, double* time, uint8_t* event
) noexcept nogil:
    cdef Py_ssize_t lane
    scatter(time, 1, room, select(dies & less(death, until), death, until))
    for lane in range(min(<Py_ssize_t>LANES, room)):
        event[lane] = (lanes_set(dies) >> lane) & 1


cdef void draw_lanes(
    const double* parameters, const People* people, const Plan* plan, Py_ssize_t first,
    double* time, uint8_t* event,
) noexcept nogil:
    cdef Records nothing = Records(NULL, NULL, NULL, NULL)
    cdef vec until = gather(&people.end, first)
    cdef Walk walk
    cdef Span last
    begin(parameters, people, first, &walk)
    if has_stops(plan):
        walk_stops(plan, &nothing, first, &walk, &until, True)
    advance(&walk.k, &walk.flow, walk.state, until - walk.now, &last)
    cdef mask dies = ~less_equal(last.cumulative_hazard, walk.budget)
    cdef vec death = walk.now + time_of_death(&walk, &last, dies)
    record_exits(death, until, dies, people.n - first, time + first, event + first)


cdef void tabulate(
    const double* parameters, const People* people, double horizon, Alike* alike
) noexcept nogil:
    cdef Walk walk
    cdef Span span
    cdef vec t, end_hazard
    cdef mask dies
    cdef Py_ssize_t i, j
    begin(parameters, people, 0, &alike.walk)
    walk, alike.horizon = alike.walk, horizon
    advance(&walk.k, &walk.flow, walk.state, horizon - walk.now, &alike.whole)
    end_hazard = observed_hazard(&walk.k, alike.whole.end)
    for j in range(vectors(N_NODES)):
        i = j * LANES
        walk.budget = node_values(i)
        dies = ~less_equal(alike.whole.cumulative_hazard, walk.budget)
        t = select(dies, time_of_death(&walk, &alike.whole, dies), alike.whole.t)
        advance(&walk.k, &walk.flow, walk.state, t, &span)
        store(alike.times.slope + i, reciprocal(observed_hazard(&walk.k, span.end)))
        # The last deaths lie before a node that is past the end.
        t += select(dies, 0.0, (walk.budget - alike.whole.cumulative_hazard) / end_hazard)
        store(alike.times.value + i, t)


cdef void draw_alike(
    const Alike* alike, const People* people, Py_ssize_t first, double* time, uint8_t* event
) noexcept nogil:
    """Draw a tile of people. Short loops let the processor overlap their iterations."""
    cdef Py_ssize_t n = vectors(min(<Py_ssize_t>TILE * LANES, people.n - first))
    cdef vec budgets[TILE]
    cdef vec guesses[TILE]
    cdef vec death, until
    cdef Walk walk = alike.walk
    cdef mask dies
    cdef Py_ssize_t i, at
    for i in range(n):
        walk.stream = open_stream(people.key, counting_from(first + i * LANES))
        budgets[i] = draw_exponential(&walk.stream)
    for i in range(n):
        guesses[i] = interpolate(&alike.times, budgets[i])
    for i in range(n):
        walk.budget, at = budgets[i], first + i * LANES
        dies = ~less_equal(alike.whole.cumulative_hazard, walk.budget)
        death = walk.now + invert(&walk, guesses[i], alike.whole.t, dies)
        until = gather(&people.end, at)
        # At the horizon the hazard decides, as the time of death may be rounded past it.
        dies = dies & (less(death, until) | less_equal(alike.horizon, until))
        record_exits(death, until, dies, people.n - at, time + at, event + at)


cdef inline vec state_at_exit(
    const Coefficients* k, State state, mask died, Stream* stream
) noexcept nogil:
    """Gaussian for the censored; for a death, that density times the hazard.

    In standard units x the hazard is level + tilt x + curve x^2. Its even part makes
    |x| a mixture of chi laws with one and three degrees of freedom; the odd part
    then weights the sign.
    """
    cdef vec spread = sqrt(state.gamma)
    cdef vec level = observed_hazard(k, state_of(state.m, splat(0.0)))
    cdef vec tilt = (k.mu1 + 2.0 * k.mu2 * state.m) * spread
    cdef vec curve = k.mu2 * state.gamma
    cdef Pair normals = draw_normals(stream)
    cdef vec two_more = 2.0 * draw_exponential(stream)
    cdef mask three = less(draw_uniform(stream) * (level + curve), curve)
    cdef vec size = sqrt(normals.first * normals.first + select(three, two_more, 0.0))
    cdef vec even = level + curve * size * size
    cdef mask positive = less(2.0 * even * draw_uniform(stream), even + tilt * size)
    return state.m + spread * select(died, select(positive, size, -size), normals.second)


cdef void replay_lanes(
    const double* parameters, const People* people, const Plan* plan, const Records* records,
    const Column* time, const Column* event, Py_ssize_t first, double* exit_state,
) noexcept nogil:
    cdef vec until = gather(time, first)
    cdef Walk walk
    cdef Span last
    begin(parameters, people, first, &walk)
    # The walk's own stream goes on drawing while any lane walks.
    cdef Stream at_exit = branch(walk.stream, splat(0.0))
    walk_stops(plan, records, first, &walk, &until, False)
    advance(&walk.k, &walk.flow, walk.state, until - walk.now, &last)
    cdef vec y = state_at_exit(&walk.k, last.end, less(0.0, gather(event, first)), &at_exit)
    scatter(exit_state + first, 1, people.n - first, y)


def draw_exits(
    const double[::1] parameters, people, plan, horizon, double[::1] time,
    uint8_t[::1] event, int n_threads,
):
    """See exact_paths.pyi."""
    cdef People who = people_from(people)
    cdef Plan stops = plan_from(plan)
    cdef Py_ssize_t first
    cdef Watch watch = new_watch()
    cdef Alike alike
    if horizon is not None and not has_stops(&stops):
        tabulate(&parameters[0], &who, horizon, &alike)
        for first in prange(
            0, who.n, TILE * LANES, nogil=True, schedule="dynamic", chunksize=32,
            num_threads=n_threads,
        ):
            if goes_on(&watch):
                draw_alike(&alike, &who, first, &time[0], &event[0])
    else:
        for first in prange(
            0, who.n, LANES, nogil=True, schedule="dynamic", chunksize=256, num_threads=n_threads
        ):
            if goes_on(&watch):
                draw_lanes(&parameters[0], &who, &stops, first, &time[0], &event[0])
    end_watch(&watch)


def replay(
    const double[::1] parameters, people, plan, const double[:] time, const double[:] event,
    records, int n_threads,
):
    """See exact_paths.pyi."""
    cdef People who = people_from(people)
    cdef Plan stops = plan_from(plan)
    cdef Records written = records_from(records)
    cdef double[::1] exit_state = records.exit_state
    cdef Column times = column(time)
    cdef Column events = column(event)
    cdef Py_ssize_t first
    cdef Watch watch = new_watch()
    for first in prange(
        0, who.n, LANES, nogil=True, schedule="dynamic", chunksize=64, num_threads=n_threads
    ):
        if goes_on(&watch):
            replay_lanes(
                &parameters[0], &who, &stops, &written, &times, &events, first, &exit_state[0]
            )
    end_watch(&watch)
