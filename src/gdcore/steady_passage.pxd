# Crossing a span under constant coefficients, forwards and in reverse: equal steps by one flow.
# A Gompertz term does not depend on Y, so it is left out and integrated apart.

from libc.math cimport NAN

from gdcore.flow cimport (
    MOST_FLOW_TERMS, Flow, carry, carry_adjoint, flow_width, powers_for, sum_flow,
    sum_flow_adjoint, tabulate, tabulate_adjoint,
)
from gdcore.matrices cimport blend, clear, copy, symmetrise
from gdcore.passage cimport Reverse
from gdcore.series_step cimport block_width, state_from, state_from_adjoint
from gdcore.simd cimport (
    any_lane, at_least, lane_max, less, mask, reciprocal, select, splat, vec,
)
from gdcore.special cimport EXP_TERMS, exp_mean, exp_mean_series
from gdcore.stepper cimport Stepper, pace, take
from gdcore.tape cimport Tape, first_lane, pop, reserve
from gdcore.timetable cimport (
    GOMPERTZ_LEVEL, GOMPERTZ_RATE, GROWTH_WIDTH, THETA, TableBar, Timetable, expand,
    expand_adjoint, state_width,
)
from gdcore.vector_math cimport ROUNDER, exp


cdef struct Steady:
    Timetable table  # without the Gompertz term
    Flow flow
    vec unit  # the longest step
    vec per_unit
    vec* whole_bar
    double[2][EXP_TERMS] exp_series


cdef inline bint is_steady(const Timetable* table) noexcept nogil:
    cdef Py_ssize_t cause
    for cause in range(table.n_causes):
        if table.growth[cause * GROWTH_WIDTH + THETA] != 0:
            return False
    return (
        table.step == 0 and not table.has_age_factor
        and table.n_pieces == table.process_terms == table.hazard_terms == 1
    )


cdef inline Py_ssize_t steady_size(Py_ssize_t k) noexcept nogil:
    """How many vectors `open_steady` takes."""
    return (2 * MOST_FLOW_TERMS + 1) * flow_width(k) + MOST_FLOW_TERMS


cdef inline void open_steady(const Timetable* table, vec** memory, Steady* steady) noexcept nogil:
    cdef Py_ssize_t width = flow_width(table.k)
    steady.table = table[0]
    steady.table.has_gompertz = False
    steady.flow.terms = take(memory, MOST_FLOW_TERMS * width)
    steady.flow.terms_bar = take(memory, MOST_FLOW_TERMS * width)
    steady.flow.sizes = take(memory, MOST_FLOW_TERMS)
    steady.whole_bar = take(memory, width)
    clear(steady.flow.terms_bar, MOST_FLOW_TERMS * width)
    exp_mean_series(0, steady.exp_series[0])
    exp_mean_series(1, steady.exp_series[1])


cdef inline void prepare_flow(Py_ssize_t k, Stepper* s, Steady* steady, vec longest) noexcept nogil:
    """Tabulate for the present exposure, and spans no longer than `longest`."""
    cdef mask too_long
    s.local.n_process = s.local.n_hazard = s.local.n_level = 1
    expand(&steady.table, 0, splat(0.0), splat(1.0), &s.exposure, &s.local)
    cdef vec rate = at_least(pace(s, False), 0.5)
    steady.unit = select(less(rate * longest, 1.0), at_least(longest, 1e-6), reciprocal(rate))
    while True:
        expand(&steady.table, 0, splat(0.0), steady.unit, &s.exposure, &s.local)
        too_long = tabulate(k, &s.local, steady.unit, &steady.flow) & less(1e-100, steady.unit)
        if not any_lane(too_long):
            break
        steady.unit = select(too_long, 0.25 * steady.unit, steady.unit)
    steady.per_unit = reciprocal(steady.unit)


cdef inline void prepare_flow_adjoint(
    Py_ssize_t k, const Stepper* s, Steady* steady, Reverse* back
) noexcept nogil:
    back.local_bar.n_process = back.local_bar.n_hazard = back.local_bar.n_level = 1
    tabulate_adjoint(k, &steady.flow, &back.local_bar)
    expand_adjoint(
        &steady.table, 0, splat(0.0), steady.unit, &s.exposure, &back.local_bar, &back.table_bar
    )


cdef inline Py_ssize_t stride_width(Py_ssize_t k) noexcept nogil:
    """What the tape keeps of a step: the state before it, its block, inv(Z) and its end."""
    return 2 * state_width(k) + block_width(k) + k * k


cdef inline vec stride(
    Py_ssize_t k, const vec* whole, const vec* state, vec* kept, vec* scratch
) noexcept nogil:
    """Return the step's cumulative hazard."""
    cdef vec* block = kept + state_width(k)
    cdef vec* inverse = block + block_width(k)
    copy(kept, state, state_width(k))
    carry(k, whole, state, block)
    return state_from(k, block, inverse, inverse + k * k, scratch)


cdef inline void stride_adjoint(
    Py_ssize_t k, const vec* whole, const vec* kept, vec hazard_bar, vec* state_bar,
    vec* whole_bar, vec* block_bar,
) noexcept nogil:
    cdef const vec* block = kept + state_width(k)
    cdef const vec* inverse = block + block_width(k)
    state_from_adjoint(k, block, inverse, inverse + k * k, state_bar, hazard_bar, block_bar)
    carry_adjoint(k, whole, kept, block, block_bar, whole_bar, state_bar)
    symmetrise(state_bar + k, k)


cdef inline vec cross_steadily(
    Py_ssize_t k, Stepper* s, const Steady* steady, vec until, double most_steps, Tape* tape
) noexcept nogil:
    """As `cross_span`. The tape gets the flow, the steps, the powers of time, and three counts."""
    cdef mask moving = less(s.now, until)
    cdef vec share = select(moving, (until - s.now) * steady.per_unit, 0.0)
    cdef vec n_steps = splat(1.0)
    cdef Py_ssize_t most = any_lane(moving)
    cdef Py_ssize_t width = state_width(k)
    cdef Py_ssize_t step
    cdef Py_ssize_t n_powers = 0
    cdef vec hazard
    cdef vec total = splat(0.0)
    if any_lane(less(1.0, share)):
        share = select(less(most_steps, share), NAN, share)
        n_steps = select(less(1.0, share), (share + 0.5 + ROUNDER) - ROUNDER, 1.0)
        share /= n_steps
        most = <Py_ssize_t>lane_max(n_steps)
    if not reserve(tape, flow_width(k) + most * stride_width(k) + MOST_FLOW_TERMS + 3):
        return total
    cdef vec* whole = tape.data + tape.length
    cdef vec* kept = whole
    if most:
        kept += flow_width(k)
        n_powers = powers_for(&steady.flow, share, kept + most * stride_width(k))
        sum_flow(k, &steady.flow, kept + most * stride_width(k), n_powers, whole)
        s.now = select(moving, until, s.now)
    for step in range(most):
        hazard = stride(k, whole, s.state, kept, s.scratch)
        kept += stride_width(k)
        if step == 0:
            total = hazard
            copy(s.state, kept - width, width)
        else:
            total += select(less(<double>step, n_steps), hazard, 0.0)
            blend(s.state, less(<double>step, n_steps), kept - width, width)
    kept += n_powers
    kept[0], kept[1], kept[2] = n_steps, splat(<double>most), splat(<double>n_powers)
    tape.length = kept + 3 - tape.data
    return total


cdef inline void cross_steadily_adjoint(
    Py_ssize_t k, const Stepper* s, Steady* steady, vec hazard_bar, Tape* tape, Reverse* back
) noexcept nogil:
    cdef const vec* counts = pop(tape, 3)
    cdef Py_ssize_t most = first_lane(counts[1])
    cdef Py_ssize_t n_powers = first_lane(counts[2])
    if most == 0:
        return
    cdef const vec* powers = pop(tape, n_powers)
    cdef const vec* kept = pop(tape, most * stride_width(k))
    cdef const vec* whole = pop(tape, flow_width(k))
    cdef vec* passing = s.scratch
    cdef mask moved
    cdef Py_ssize_t step, i
    clear(steady.whole_bar, flow_width(k))
    for step in range(most - 1, -1, -1):
        moved = less(<double>step, counts[0])
        if step:
            for i in range(state_width(k)):
                passing[i] = back.state_bar[i]
                back.state_bar[i] = select(moved, passing[i], 0.0)
        stride_adjoint(
            k, whole, kept + step * stride_width(k), select(moved, hazard_bar, 0.0),
            back.state_bar, steady.whole_bar, back.terms_bar,
        )
        if step:
            blend(back.state_bar, ~moved, passing, state_width(k))
    if back.table_bar.process != NULL:
        sum_flow_adjoint(k, &steady.flow, powers, n_powers, steady.whole_bar)


cdef inline vec gompertz_hazard(
    const Stepper* s, const Steady* steady, vec entry, vec weight, const TableBar* bar
) noexcept nogil:
    """Its integral from `entry` to now. Adds `weight` times the derivatives, if they are wanted."""
    cdef vec length = s.now - entry
    cdef vec total = splat(0.0)
    cdef vec factor, per_level, by_rate
    cdef const double* growth
    cdef Py_ssize_t cause
    for cause in range(s.table.n_causes):
        growth = s.table.growth + cause * GROWTH_WIDTH
        factor = s.exposure.risk[cause] * exp(growth[GOMPERTZ_RATE] * entry) * length
        per_level = factor * exp_mean(growth[GOMPERTZ_RATE] * length, 0, steady.exp_series[0])
        total += growth[GOMPERTZ_LEVEL] * per_level
        if bar.process != NULL:
            by_rate = entry * per_level + factor * length * exp_mean(
                growth[GOMPERTZ_RATE] * length, 1, steady.exp_series[1]
            )
            bar.growth[cause * GROWTH_WIDTH + GOMPERTZ_LEVEL] += weight * per_level
            bar.growth[cause * GROWTH_WIDTH + GOMPERTZ_RATE] += (
                weight * growth[GOMPERTZ_LEVEL] * by_rate
            )
            bar.exposure.risk[cause] += weight * growth[GOMPERTZ_LEVEL] * per_level
    return total
