# Crossing a span and meeting the hazard at its end, forwards and in reverse. The tape keeps
# each step's start, and its series while there is room; else the reverse pass develops it again.

from gdcore.matrices cimport clear, copy
from gdcore.series_step cimport (
    MOST_TERMS, Series, block_width, develop_adjoint, state_from_adjoint,
)
from gdcore.simd cimport any_lane, lane_max, less, mask, reciprocal, select, splat, vec
from gdcore.stepper cimport (
    Step, Stepper, coefficients_at, compute_step, enter_piece, is_lost, only_cause, safe_time,
    short_of, take_step, try_step,
)
from gdcore.system cimport euler_moments_adjoint, mean_hazard, mean_hazard_adjoint
from gdcore.tape cimport Tape, first_lane, pop, push, reserve
from gdcore.timetable cimport (
    Exposure, Local, TableBar, expand, expand_adjoint, hazard_width, process_width, size_series,
    state_width,
)
from gdcore.vector_math cimport log


cdef enum:
    # In vectors.
    ROOM_FOR_SERIES = 1 << 17


cdef struct Reverse:
    vec* state_bar
    vec* terms_bar
    Local local_bar
    TableBar table_bar  # its `process` is NULL when only the states' derivatives are wanted


cdef inline void record(Stepper* s, const Step* step, Tape* tape) noexcept nogil:
    cdef Py_ssize_t k = s.table.k
    cdef Py_ssize_t n_terms = 0
    cdef vec place[4]
    if s.series.terms != s.own_terms:
        n_terms = s.series.n_terms
        tape.length += n_terms * block_width(k)
        push(tape, s.series.factors, n_terms - 1)
        # The inverse follows the total.
        push(tape, s.series.total, block_width(k) + k * k)
    push(tape, s.end if n_terms else s.state, state_width(k))
    place[0], place[1] = step.start, step.length
    place[2], place[3] = splat(<double>s.piece), splat(<double>n_terms)
    push(tape, place, 4)
    s.series.terms = s.own_terms


cdef inline Step recall(Stepper* s, Tape* tape, Series* series) noexcept nogil:
    """Restore the last recorded step: its series, and its coefficients and end in `s`."""
    cdef Py_ssize_t k = s.table.k
    cdef const vec* place = pop(tape, 4)
    cdef Step step
    step.start, step.length = place[0], place[1]
    s.piece = first_lane(place[2])
    series.n_terms = first_lane(place[3])
    copy(s.end if series.n_terms else s.state, pop(tape, state_width(k)), state_width(k))
    if series.n_terms == 0:
        compute_step(s, step.start, step.length, &step.hazard)
        series[0] = s.series
        return step
    series.inverse = pop(tape, k * k)
    series.total = pop(tape, block_width(k))
    series.factors = pop(tape, series.n_terms - 1)
    series.terms = pop(tape, series.n_terms * block_width(k))
    size_series(s.table, s.least_rate * lane_max(step.length), &s.local)
    expand(s.table, s.piece, step.start, step.length, &s.exposure, &s.local)
    return step


cdef inline vec cross_span(Stepper* s, vec until, double most_steps, Tape* tape) noexcept nogil:
    """Move to `until` and return the cumulative hazard; NaN if it takes over `most_steps`."""
    cdef vec total = splat(0.0)
    cdef vec n_steps = splat(0.0)
    cdef vec effort = splat(0.0)
    cdef Step step
    cdef mask lost
    while any_lane(short_of(s, until)):
        if s.table.step == 0 and tape.length < ROOM_FOR_SERIES:
            if reserve(tape, (MOST_TERMS + 1) * block_width(s.table.k)):
                s.series.terms = tape.data + tape.length
        step = try_step(s, until, less(total, total))
        lost = step.moving & less(most_steps, effort + (until - s.now) * step.rate)
        lost = lost | is_lost(s, &step)
        effort += step.length * step.rate
        record(s, &step, tape)
        take_step(s, &step, until, lost)
        total += select(lost, s.state[0], select(step.moving, step.hazard, 0.0))
        n_steps += 1.0
    push(tape, &n_steps, 1)
    return total


cdef inline void open_local_bar(const Stepper* s, Reverse* back) noexcept nogil:
    back.local_bar.n_process = s.local.n_process
    back.local_bar.n_hazard = s.local.n_hazard
    back.local_bar.n_level = s.local.n_level
    clear(back.local_bar.process, s.local.n_process * process_width(s.table.k))
    clear(back.local_bar.hazard, s.local.n_level * hazard_width(s.table.k))


cdef inline void close_local_bar(
    const Stepper* s, vec time, vec length, const Exposure* exposure, const Reverse* back
) noexcept nogil:
    if back.table_bar.process != NULL:
        expand_adjoint(s.table, s.piece, time, length, exposure, &back.local_bar, &back.table_bar)


cdef inline void cross_span_adjoint(
    Stepper* s, vec hazard_bar, Tape* tape, Reverse* back
) noexcept nogil:
    cdef Py_ssize_t k = s.table.k
    cdef Series series
    cdef Step step
    cdef Py_ssize_t _
    for _ in range(first_lane(pop(tape, 1)[0])):
        step = recall(s, tape, &series)
        open_local_bar(s, back)
        if s.table.step != 0:
            euler_moments_adjoint(
                k, &s.local, s.state, s.end, back.state_bar, &back.local_bar, s.scratch
            )
            mean_hazard_adjoint(
                k, s.local.hazard, s.state, hazard_bar, back.local_bar.hazard, back.state_bar
            )
        else:
            state_from_adjoint(
                k, series.total, series.inverse, s.end, back.state_bar, hazard_bar, back.terms_bar
            )
            develop_adjoint(k, &s.local, &series, back.terms_bar, &back.local_bar, back.state_bar)
        close_local_bar(s, step.start, step.length, &s.exposure, back)


cdef inline vec exit_term(
    Stepper* s, const Exposure* exposure, mask wanted, bint logarithm, vec term_bar, Reverse* back
) noexcept nogil:
    """The observed hazard now, or its logarithm, with its adjoint. 0 in unwanted lanes."""
    cdef vec term = splat(0.0)
    cdef vec time, once, hazard, hazard_bar
    cdef mask served
    while any_lane(wanted):
        served = enter_piece(s, s.now, wanted, True)
        time = safe_time(s, s.now, served)
        once = select(served, 1.0, 0.0)
        coefficients_at(s, time, once, exposure)
        hazard = mean_hazard(s.table.k, s.local.hazard, s.state)
        hazard_bar = term_bar
        if logarithm:
            hazard_bar = select(served, term_bar * reciprocal(hazard), 0.0)
            hazard = log(hazard)
        term = select(served, hazard, term)
        open_local_bar(s, back)
        mean_hazard_adjoint(
            s.table.k, s.local.hazard, s.state, hazard_bar, back.local_bar.hazard, back.state_bar
        )
        close_local_bar(s, time, once, exposure, back)
        wanted = wanted & ~served
    return term


cdef inline vec leave(
    Stepper* s, vec cause, vec closing, vec weight, Reverse* back
) noexcept nogil:
    """The log hazard of the cause of exit, less the Euler scheme's last point; and the adjoint."""
    cdef Exposure own = only_cause(s, cause)
    cdef vec total = exit_term(s, &own, less(0.0, cause), True, weight, back)
    if s.table.step != 0:
        total -= s.table.step * exit_term(
            s, &s.exposure, less(0.0, closing), False, -s.table.step * weight, back
        )
    return total
