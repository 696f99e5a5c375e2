# Moving lanes through a timetable, each by steps of its own length. One step serves the
# lanes that are in the same piece; the others take a step of length zero, which changes nothing.

from libc.math cimport INFINITY, NAN, fabs

from gdcore.series_step cimport MOST_TERMS, Series, block_width, develop, state_within
from gdcore.simd cimport (
    LANES, MAX_LANES, absolute, any_lane, at_least, at_most, lane_max, lanes_set, less,
    less_equal, load, mask, reciprocal, select, splat, sqrt, store, vec,
)
from gdcore.system cimport euler_moments, mean_hazard, zero_negative
from gdcore.timetable cimport (
    END, GOMPERTZ_RATE, GROWTH_WIDTH, MOST_HAZARD_TERMS, PIECE_WIDTH, THETA,
    Exposure, Local, Timetable, expand, hazard_width, process_width, size_series, state_width,
)


cdef struct Stepper:
    const Timetable* table
    Exposure exposure
    vec* one_cause  # risks with all but one cause at zero
    vec* state
    vec* end        # the state after the step that was last tried
    vec* scratch    # three states
    Local local
    Series series
    vec* own_terms  # where the series goes, unless it is sent elsewhere
    vec now
    double pieces[MAX_LANES]  # each lane's; they only move on
    Py_ssize_t piece          # the one being served
    double patience
    double least_rate
    double usual_rate  # of a coefficient, if the units say what is usual; else 0


cdef struct Step:
    mask moving
    vec start  # finite even in the lanes that do not move
    vec length
    vec arrival
    vec rate   # 1 / the longest step allowed
    vec hazard


cdef inline vec* take(vec** memory, Py_ssize_t n) noexcept nogil:
    memory[0] += n
    return memory[0] - n


cdef inline Py_ssize_t local_size(const Timetable* table) noexcept nogil:
    return table.process_terms * process_width(table.k) + MOST_HAZARD_TERMS * hazard_width(table.k)


cdef inline void open_local(const Timetable* table, vec** memory, Local* local) noexcept nogil:
    local.process = take(memory, local_size(table))
    local.hazard = local.process + table.process_terms * process_width(table.k)


cdef inline Py_ssize_t stepper_size(const Timetable* table) noexcept nogil:
    """How many vectors `open_stepper` takes."""
    return (
        2 * table.n_causes + 8 * state_width(table.k) + local_size(table)
        + (MOST_TERMS + 2) * (block_width(table.k) + 1)
    )


cdef inline void open_stepper(const Timetable* table, vec** memory, Stepper* s) noexcept nogil:
    cdef Py_ssize_t k = table.k
    cdef Py_ssize_t cause
    cdef const double* growth
    s.table = table
    s.exposure.risk = take(memory, table.n_causes)
    s.exposure.drift = take(memory, k)
    s.one_cause = take(memory, table.n_causes)
    s.state = take(memory, state_width(k))
    s.end = take(memory, state_width(k))
    s.scratch = take(memory, 3 * state_width(k))
    open_local(table, memory, &s.local)
    s.series.terms = s.own_terms = take(memory, (MOST_TERMS + 1) * block_width(k))
    s.series.factors = take(memory, MOST_TERMS)
    s.series.total = take(memory, block_width(k))
    s.series.inverse = take(memory, k * k)
    s.series.scratch = s.scratch
    # The series' terms may vanish for as long as a polynomial's do; and one more may be small
    # only because of the unit of Y.
    s.patience = 1 + max(table.process_terms, table.hazard_terms)
    s.least_rate = s.usual_rate = 0
    for cause in range(table.n_causes):
        growth = table.growth + cause * GROWTH_WIDTH
        s.least_rate = max(
            s.least_rate, fabs(growth[THETA]), fabs(growth[THETA] + growth[GOMPERTZ_RATE])
        )


cdef inline mask enter_piece(Stepper* s, vec time, mask wanted, bint from_before) noexcept nogil:
    """Serve the first piece that a wanted lane is in, and return the wanted lanes in it."""
    cdef double times[MAX_LANES]
    cdef const double* ends = s.table.pieces + END
    cdef Py_ssize_t lane, piece
    s.piece = s.table.n_pieces - 1
    if s.piece == 0:
        return wanted
    store(times, time)
    for lane in range(LANES):
        if (lanes_set(wanted) >> lane) & 1:
            piece = <Py_ssize_t>s.pieces[lane]
            while ends[piece * PIECE_WIDTH] < INFINITY and (
                ends[piece * PIECE_WIDTH] < times[lane]
                or (ends[piece * PIECE_WIDTH] == times[lane] and not from_before)
            ):
                piece += 1
            s.pieces[lane] = piece
            s.piece = min(s.piece, piece)
    return wanted & less_equal(load(s.pieces), <double>s.piece)


cdef inline vec safe_time(const Stepper* s, vec time, mask wanted) noexcept nogil:
    """Give unwanted lanes the time of a wanted one, at which the piece cannot overflow."""
    cdef double times[MAX_LANES]
    cdef int lane = 0
    store(times, time)
    while lane < LANES - 1 and not (lanes_set(wanted) >> lane) & 1:
        lane += 1
    return select(wanted, time, times[lane])


cdef inline void coefficients_at(
    Stepper* s, vec time, vec factor, const Exposure* exposure
) noexcept nogil:
    """Put `factor` times the coefficients at `time`, in the piece being served, in `s.local`."""
    s.local.n_process = s.local.n_hazard = s.local.n_level = 1
    expand(s.table, s.piece, time, factor, exposure, &s.local)


cdef inline Exposure only_cause(Stepper* s, vec cause) noexcept nogil:
    """The exposure to one cause in each lane, counted from 1."""
    cdef Py_ssize_t c
    for c in range(s.table.n_causes):
        s.one_cause[c] = select(less(absolute(cause - (c + 1.0)), 0.5), s.exposure.risk[c], 0.0)
    return Exposure(s.one_cause, s.exposure.drift)


cdef inline vec cause_hazard(Stepper* s, vec time, const vec* state, vec cause) noexcept nogil:
    """One cause's observed hazard, within the piece being served."""
    cdef Exposure exposure = only_cause(s, cause)
    coefficients_at(s, time, splat(1.0), &exposure)
    return mean_hazard(s.table.k, s.local.hazard, state)


cdef inline vec pace(const Stepper* s, bint follow_survival) noexcept nogil:
    """1 / a step that suits the coefficients in `s.local`, whatever each variable's unit.

    Half of an estimate of the linear system's fastest rate. Quadrature over the step must
    also follow survival, and the selection that can shrink gamma quickly.
    """
    cdef Py_ssize_t k = s.table.k
    cdef const vec* a1 = s.local.process + k
    cdef const vec* mu2 = s.local.hazard + 1 + k
    cdef vec square = splat(0.0)
    cdef vec selection = splat(0.0)
    cdef Py_ssize_t i, j
    for i in range(k):
        for j in range(k):
            square += absolute(a1[i * k + j] * a1[j * k + i])
            square += 2.0 * absolute(a1[(k + i) * k + j] * mu2[i * k + j])
            selection += mu2[i * k + j] * s.state[k + i * k + j]
    if follow_survival:
        return sqrt(square) + 2.0 * selection + 0.5 * mean_hazard(k, s.local.hazard, s.state)
    return 0.5 * sqrt(square)


cdef inline mask compute_step(Stepper* s, vec start, vec length, vec* hazard) noexcept nogil:
    """Set `s.end` and the step's cumulative hazard. Returns lanes that need a shorter step."""
    cdef Py_ssize_t k = s.table.k
    cdef mask too_long
    if s.table.step != 0:
        coefficients_at(s, start, length, &s.exposure)
        euler_moments(k, &s.local, s.state, s.end, s.scratch)
        hazard[0] = mean_hazard(k, s.local.hazard, s.state)
        return less(length, 0.0)
    size_series(s.table, s.least_rate * lane_max(length), &s.local)
    expand(s.table, s.piece, start, length, &s.exposure, &s.local)
    too_long = develop(
        k, &s.local, s.state, s.patience, at_most(s.usual_rate * length, 2.0), &s.series
    )
    hazard[0] = state_within(k, &s.series, splat(1.0), s.end)
    return too_long


cdef inline void halve(Step* step, mask where) noexcept nogil:
    step.length = select(where, 0.5 * step.length, step.length)
    step.arrival = select(where, step.start + step.length, step.arrival)
    step.rate = select(where, reciprocal(step.length), step.rate)


cdef inline void fit_step(Stepper* s, Step* step) noexcept nogil:
    """Compute a step, halving it in any lane until the series converges."""
    cdef mask too_long = compute_step(s, step.start, step.length, &step.hazard)
    while any_lane(too_long):
        halve(step, too_long)
        too_long = compute_step(s, step.start, step.length, &step.hazard) & less(0.0, step.length)


cdef inline mask short_of(const Stepper* s, vec until) noexcept nogil:
    return less(s.now + 0.5 * s.table.step, until)


cdef inline Step try_step(Stepper* s, vec until, mask following) noexcept nogil:
    """Compute a step towards `until`, without taking it. `following` is as in `pace`."""
    cdef Step step
    cdef vec stop
    step.moving = enter_piece(s, s.now, short_of(s, until), False)
    step.start = safe_time(s, s.now, step.moving)
    if s.table.step != 0:
        step.rate = splat(0.0)
        step.length = select(step.moving, s.table.step, 0.0)
        step.arrival = s.now + step.length
        step.arrival = select(less(step.arrival + 0.5 * s.table.step, until), step.arrival, until)
    else:
        coefficients_at(s, step.start, splat(1.0), &s.exposure)
        step.rate = pace(s, False)
        if any_lane(following):
            step.rate = select(following, pace(s, True), step.rate)
        step.rate = at_least(step.rate, s.least_rate)
        stop = at_most(until, s.table.pieces[s.piece * PIECE_WIDTH + END])
        step.arrival = select(
            less((stop - s.now) * step.rate, 1.0), stop, s.now + reciprocal(step.rate)
        )
        step.length = select(step.moving, step.arrival - s.now, 0.0)
    fit_step(s, &step)
    return step


cdef inline mask is_lost(const Stepper* s, const Step* step) noexcept nogil:
    """Lanes that have overflowed, or whose step is too short to move the clock."""
    return step.moving & ~(less(s.now, step.arrival) & less(absolute(step.hazard), 1e300))


cdef inline void take_step(Stepper* s, const Step* step, vec until, mask lost) noexcept nogil:
    """Move on. Lost lanes go straight to `until`, in a state of NaN."""
    cdef Py_ssize_t k = s.table.k
    cdef Py_ssize_t i
    if s.table.step != 0:
        zero_negative(k, s.end + k, s.end + k)
    for i in range(state_width(k)):
        s.state[i] = select(lost, NAN, select(step.moving, s.end[i], s.state[i]))
    s.now = select(lost, until, select(step.moving, step.arrival, s.now))
