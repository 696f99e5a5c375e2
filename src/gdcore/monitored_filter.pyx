"""The filter for a hidden Y beside sampled signals, with its gradient by one reverse pass."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport NAN, ceil, log2
from libc.stdint cimport int64_t
from libc.stdlib cimport free
from libc.string cimport memset

from gdcore.matrices cimport clear, copy
from gdcore.monitored_span cimport (
    Monitor, Series, coefficients_size, collect, deal, evaluate, evaluate_adjoint, expand,
    expand_adjoint, hazard_at, monitor_from, noise_at, series_in, series_size, span_size,
)
from gdcore.monitored_step cimport (
    TWO_PI, Belief, Crossing, Total, cross_adjoint, crossing_in, crossing_size, death_adjoint,
    include_factor, move, observed_hazard, read_signal, read_signal_adjoint, reading_size, survive,
)
from gdcore.simd cimport (
    LANES, MAX_LANES, absolute, aligned, any_lane, at_least, counting_from, is_number, lane_max,
    lane_sum, less, less_equal, load, mask, reciprocal, select, splat, store, vec, vectors,
)
from gdcore.tape cimport Tape, pop, reserve
from gdcore.vector_math cimport LN2, log
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef struct Tracks:
    Py_ssize_t n
    const int64_t* first_row
    const int64_t* count
    const int64_t* first_time
    const int64_t* order
    const double* time
    const double* value
    const double* exit
    const double* event
    double* state
    double* terms
    Py_ssize_t n_terms
    const double* weight  # NULL unless the series' part of the gradient is pooled
    double* mean  # these three may be NULL
    double* variance
    double* hazard
    Watch* watch


cdef struct Group:
    # One subject in each lane, the longest first. Spare lanes repeat the first.
    Py_ssize_t subject[MAX_LANES]
    Py_ssize_t count[MAX_LANES]
    # Where each is in the rows and in the times; a lane that has finished follows the first.
    Py_ssize_t row[MAX_LANES]
    Py_ssize_t tick[MAX_LANES]
    mask live


cdef struct Work:
    Series series
    vec* state  # the time, each signal's last reading, then the belief
    Belief belief
    Belief bar
    vec* span  # of each piece of the present step
    vec* span_bar
    vec* leading  # V of the first piece, which includes the held drift
    vec* record  # in place of the tape
    vec* pool  # the series' adjoints, weighted and summed over groups
    vec step
    vec fraction
    Py_ssize_t n_pieces
    Py_ssize_t n_terms
    Total total
    Tape tape


cdef inline Py_ssize_t state_size(Py_ssize_t k, Py_ssize_t d) noexcept nogil:
    return 1 + (d - k) + d + d * d


cdef Py_ssize_t lay_out(Work* work, vec* memory, const Monitor* model) noexcept nogil:
    """Divide up `memory`, and return how much of it that takes."""
    cdef Py_ssize_t k = model.k, d = model.d
    work.series = series_in(memory, model)
    work.state = memory + 2 * series_size(model)
    work.belief.mean = work.state + 1 + d - k
    work.belief.variance = work.belief.mean + d
    work.bar.mean = work.state + state_size(k, d)
    work.bar.variance = work.bar.mean + d
    work.belief.scratch = work.bar.variance + d * d
    work.bar.scratch = work.belief.scratch
    work.span = work.bar.scratch + 2 * d * d
    work.span_bar = work.span + span_size(k, d)
    work.leading = work.span_bar + span_size(k, d)
    work.pool = work.leading + noise_at(k, d)
    work.record = work.pool + work.series.size
    return work.record + crossing_size(k, d) + reading_size(d) - memory


cdef inline Py_ssize_t find_row(const Tracks* data, Group* group, Py_ssize_t i) noexcept nogil:
    """Point the lanes at their row i, and return how many rows the shortest live one has."""
    cdef double[MAX_LANES] rows_left
    cdef Py_ssize_t lane, own, shortest = group.count[0]
    for lane in range(LANES):
        rows_left[lane] = group.count[lane] - i
        own = lane if i < group.count[lane] else 0
        group.row[lane] = data.first_row[group.subject[own]] + i
        group.tick[lane] = data.first_time[group.subject[own]] + i
        shortest = min(shortest, group.count[own])
    group.live = less(0.0, load(rows_left))
    return shortest


cdef inline mask is_same_step(vec step, vec before, vec time) noexcept nogil:
    """Steps of an even grid differ by the rounding of its times."""
    return less_equal(absolute(step - before), 5e-16 * absolute(time))


cdef inline void set_step(
    const Monitor* model, Work* work, vec step, Py_ssize_t k, Py_ssize_t d
) noexcept nogil:
    cdef const vec* held = work.series.coefficients + span_size(k, d)
    cdef Py_ssize_t i, j
    work.step = step
    work.n_pieces = max(<Py_ssize_t>ceil(lane_max(step) / model.reach), 1)
    work.fraction = step / splat(model.reach * work.n_pieces)
    # Within the reach terms fall threefold, so a short step is spared those below 2^-47.
    work.n_terms = 2 * k + 2 + <Py_ssize_t>(47 / log2(3 / lane_max(work.fraction)))
    work.n_terms = min(work.n_terms, model.n_terms)
    evaluate(&work.series, work.n_terms, work.fraction, work.span, span_size(k, d))
    copy(work.leading, work.span, noise_at(k, d))
    for i in range(k, d):
        for j in range(k):
            work.leading[i * (k + 1) + j] += step * held[(i - k) * k + j]


cdef inline vec* next_record(const Tracks* data, Work* work, Py_ssize_t size) noexcept nogil:
    if data.n_terms == 1 or work.tape.exhausted or not reserve(&work.tape, size):
        return work.record
    work.tape.length += size
    return work.tape.data + work.tape.length - size


cdef inline void cross(
    const Monitor* model, const Tracks* data, Work* work, vec time, Py_ssize_t k, Py_ssize_t d
) noexcept nogil:
    """Survive until `time`, in pieces that are each within the series' reach."""
    cdef vec step = time - work.state[0]
    cdef mask is_same = is_same_step(step, work.step, time)
    cdef Crossing record
    cdef Py_ssize_t piece
    if any_lane(~is_same):
        set_step(model, work, select(is_same, work.step, step), k, d)
    for piece in range(work.n_pieces):
        record = crossing_in(next_record(data, work, crossing_size(k, d)), k, d)
        survive(work.span + hazard_at(k, d), work.belief, &work.total, record, k, d)
        move(
            work.span if piece else work.leading, work.span + noise_at(k, d), work.belief, record,
            k, d,
        )
    next_record(data, work, 1)[0] = work.step
    work.state[0] = time


cdef inline void cross_back(
    const Monitor* model, Work* work, Py_ssize_t k, Py_ssize_t d
) noexcept nogil:
    cdef vec step = pop(&work.tape, 1)[0]
    cdef vec* held_bar = work.series.coefficients + work.series.size + span_size(k, d)
    cdef Py_ssize_t piece
    if any_lane(less(0.0, absolute(step - work.step))):
        evaluate_adjoint(&work.series, work.n_terms, work.fraction, work.span_bar, span_size(k, d))
        set_step(model, work, step, k, d)
    for piece in range(work.n_pieces - 1, -1, -1):
        cross_adjoint(
            work.span if piece else work.leading,
            crossing_in(pop(&work.tape, crossing_size(k, d)), k, d),
            work.bar, work.span_bar, held_bar, splat(0.0) if piece else step, k, d,
        )


cdef inline vec fetch(const double* source, const Py_ssize_t* at, bint is_alone) noexcept nogil:
    """`collect`, with a short cut for lanes that all follow the first."""
    return splat(source[at[0]]) if is_alone else collect(source, at)


cdef inline void put(double* target, const Py_ssize_t* at, bint is_alone, vec value) noexcept nogil:
    """Likewise `deal`."""
    cdef double[MAX_LANES] values
    if is_alone:
        store(values, value)
        target[at[0]] = values[0]
    else:
        deal(target, at, value)


cdef Py_ssize_t glide(
    const Tracks* data, const Group* rows, Work* work, Py_ssize_t most
) noexcept nogil:
    """For k = p = 1, take up to `most` rows that repeat the last step, and return how many.

    It is `survive`, `move` and `read_signal` in one, with a single division: the signal's change
    is first used as a measurement of Y at the start of the step.
    """
    cdef Group group = rows[0]
    # Copies, which the compiler need not read again after each row is written.
    cdef vec[4] v, q, j, mu
    copy(v, work.leading, 4)
    copy(q, work.span + noise_at(1, 2), 4)
    copy(j, work.span + hazard_at(1, 2), 4)
    copy(mu, work.series.coefficients + hazard_at(1, 2), 4)
    cdef vec time = work.state[0], last = work.state[1], step = work.step
    cdef vec m = work.belief.mean[0], gamma = work.belief.variance[0]
    cdef mask is_known = is_number(last) & less_equal(work.belief.variance[3], 0.0)
    if work.n_pieces > 1 or any_lane(group.live & ~(is_known & less(0.0, q[3]))):
        return 0
    cdef vec per_noise = reciprocal(q[3])
    cdef vec gain = q[2] * per_noise
    cdef vec sharpness = v[2] * per_noise
    cdef vec bend = 2.0 * j[0] + v[2] * sharpness
    cdef vec carried = v[0] - gain * v[2]
    cdef vec fresh = at_least(q[0] - gain * q[2], 0.0)
    # gamma is kept as a ratio, so that no row waits for the division of the one before. The
    # denominator is also the product of the rows' factors in the likelihood.
    cdef vec above = gamma, below = splat(1.0), misses = splat(0.0), pulls = splat(0.0)
    cdef vec now, x, change, before, inverse, shrink, pull, start, miss
    cdef Total total = work.total
    cdef bint is_alone = LANES == 1 or group.row[1] == group.row[0]
    cdef Py_ssize_t i = 0
    while i < most:
        now = fetch(data.time + i, group.tick, is_alone)
        x = fetch(data.value + i, group.row, is_alone)
        if any_lane(group.live & ~(is_same_step(now - time, step, now) & is_number(x))):
            break
        if any_lane(less(1e30, below)):
            include_factor(&total, below)
            above, below = gamma, splat(1.0)
        before, below = below, below + bend * above
        above = (carried * carried) * above + fresh * below
        inverse = reciprocal(below)
        shrink = before * inverse
        change = (x - last) - v[3]
        pull = 2.0 * j[1] - sharpness * change
        start = (m - gamma * pull) * shrink
        pull = (pull + bend * m) * shrink
        miss = change - v[2] * start
        total.rest -= (j[0] * start + 2.0 * j[1]) * start
        misses += miss * miss
        pulls += gamma * pull * pull
        m, gamma = carried * start + (v[1] + gain * change), above * inverse
        time, last = now, x
        if data.mean != NULL:
            x = at_least((mu[0] * m + 2.0 * mu[1]) * m + (mu[0] * gamma + mu[3]), 0.0)
            put(data.mean + i, group.row, is_alone, m)
            put(data.variance + i, group.row, is_alone, gamma)
            put(data.hazard + i, group.row, is_alone, x)
        i += 1
    include_factor(&total, below)
    total.rest -= <double>i * (j[3] + 0.5 * log(TWO_PI * q[3])) + 0.5 * (misses * per_noise + pulls)
    work.state[0] = select(group.live, time, work.state[0])
    work.state[1] = select(group.live, last, work.state[1])
    work.belief.mean[0] = select(group.live, m, work.belief.mean[0])
    work.belief.variance[0] = select(group.live, gamma, work.belief.variance[0])
    work.total.rest = select(group.live, total.rest, work.total.rest)
    work.total.product = select(group.live, total.product, work.total.product)
    work.total.exponent = select(group.live, total.exponent, work.total.exponent)
    return i


cdef inline void scaled(Py_ssize_t* at, const Py_ssize_t* rows, Py_ssize_t width) noexcept nogil:
    cdef int lane
    for lane in range(LANES):
        at[lane] = rows[lane] * width


cdef inline void write_row(
    const Tracks* data, const Group* group, const Work* work, Py_ssize_t k, Py_ssize_t d
) noexcept nogil:
    cdef const vec* form = work.series.coefficients + hazard_at(k, d)
    cdef Py_ssize_t[MAX_LANES] at
    cdef Py_ssize_t i, j
    deal(data.hazard, group.row, observed_hazard(form, work.belief, k, d))
    scaled(at, group.row, k)
    for i in range(k):
        deal(data.mean + i, at, work.belief.mean[i])
    scaled(at, group.row, k * k)
    for i in range(k):
        for j in range(k):
            deal(data.variance + i * k + j, at, work.belief.variance[i * d + j])


cdef inline void forwards(
    const Monitor* model, const Tracks* data, Group* group, Work* work, Py_ssize_t k, Py_ssize_t d
) noexcept nogil:
    """Take every row, and then the span to the exit."""
    cdef bint can_glide = d == 2 and model.entry == NULL and data.n_terms == 1
    cdef bint repeats = False
    cdef Py_ssize_t[MAX_LANES] at
    cdef Py_ssize_t i = 0, z, n_rows
    cdef vec time, x
    while i <= group.count[0]:
        n_rows = find_row(data, group, i)
        if i == group.count[0]:
            time = collect(data.exit, group.subject)
            time = select(is_number(time), time, work.state[0])
        else:
            n_rows = glide(data, group, work, n_rows - i) if repeats else 0
            if n_rows:
                i += n_rows
                continue
            time = select(group.live, collect(data.time, group.tick), work.state[0])
            if model.entry != NULL:
                expand(&work.series, model, group.row)
                work.step = splat(NAN)
            repeats = can_glide and not any_lane(
                group.live & ~is_same_step(time - work.state[0], work.step, time)
            )
        cross(model, data, work, time, k, d)
        if i < group.count[0]:
            scaled(at, group.row, d - k)
            for z in range(k, d):
                x = select(group.live, collect(data.value + z - k, at), NAN)
                read_signal(
                    x, work.state + 1 + z - k, z, work.belief, &work.total,
                    next_record(data, work, reading_size(d)), d,
                )
            if data.mean != NULL:
                write_row(data, group, work, k, d)
        i += 1


cdef inline void backwards(
    const Monitor* model, Work* work, Py_ssize_t n_rows, Py_ssize_t k, Py_ssize_t d
) noexcept nogil:
    cdef Py_ssize_t i, z
    for i in range(n_rows, -1, -1):
        if i < n_rows:
            for z in range(d - 1, k - 1, -1):
                read_signal_adjoint(pop(&work.tape, reading_size(d)), z, work.bar, d)
        cross_back(model, work, k, d)
    evaluate_adjoint(&work.series, work.n_terms, work.fraction, work.span_bar, span_size(k, d))


cdef void write_gradient(
    const Monitor* model, const Tracks* data, const Group* group, Work* work, vec per_hazard,
    mask is_own,
) noexcept nogil:
    cdef Py_ssize_t k = model.k, d = model.d, width = coefficients_size(k, d), i, j
    cdef vec* gradient = work.series.coefficients + work.series.size
    cdef const vec* slope = work.bar.mean
    cdef vec weight
    cdef Py_ssize_t[MAX_LANES] at
    clear(gradient, work.series.size)
    clear(work.bar.mean, d + d * d)
    clear(work.span_bar, span_size(k, d))
    death_adjoint(
        work.series.coefficients + hazard_at(k, d), per_hazard, work.belief, work.bar,
        gradient + hazard_at(k, d), k, d,
    )
    if d == 2:
        backwards(model, work, group.count[0], 1, 2)
    elif k == 2 and d == 3:
        backwards(model, work, group.count[0], 2, 3)
    elif k == 2 and d == 4:
        backwards(model, work, group.count[0], 2, 4)
    else:
        backwards(model, work, group.count[0], k, d)
    if data.weight == NULL:
        expand_adjoint(&work.series, model)
    else:
        weight = select(is_own, collect(data.weight, group.subject), 0.0)
        for i in range(width, work.series.size):
            work.pool[i] += weight * gradient[i]
    scaled(at, group.subject, data.n_terms)
    for i in range(width):
        deal(data.terms + 1 + i, at, gradient[i])
    for i in range(k):
        deal(data.terms + 1 + width + i, at, slope[i])
        for j in range(k):
            deal(
                data.terms + 1 + width + k + i * k + j, at,
                0.5 * (slope[i] * slope[j] - work.bar.variance[i * d + j]),
            )


cdef void follow_group(
    const Monitor* model, const Tracks* data, Py_ssize_t first, Work* work
) noexcept nogil:
    cdef Py_ssize_t k = model.k, d = model.d, size = state_size(k, d), i
    cdef Py_ssize_t[MAX_LANES] at
    cdef Group group
    for i in range(LANES):
        group.subject[i] = data.order[first + i if first + i < data.n else first]
        group.count[i] = data.count[group.subject[i]]
    scaled(at, group.subject, size)
    for i in range(size):
        work.state[i] = collect(data.state + i, at)
    work.step = splat(NAN)
    work.total.rest, work.total.product, work.total.exponent = splat(0.0), splat(1.0), splat(0.0)
    if d == 2:
        forwards(model, data, &group, work, 1, 2)
    elif k == 2 and d == 3:
        forwards(model, data, &group, work, 2, 3)
    elif k == 2 and d == 4:
        forwards(model, data, &group, work, 2, 4)
    else:
        forwards(model, data, &group, work, k, d)
    for i in range(size):
        deal(data.state + i, at, work.state[i])

    cdef mask died = less(0.0, collect(data.event, group.subject))
    cdef vec hazard = observed_hazard(work.series.coefficients + hazard_at(k, d), work.belief, k, d)
    cdef vec total = work.total.rest - 0.5 * (log(work.total.product) + LN2 * work.total.exponent)
    scaled(at, group.subject, data.n_terms)
    deal(data.terms, at, total + select(died, log(hazard), 0.0))
    if data.n_terms > 1 and not work.tape.exhausted:
        write_gradient(
            model, data, &group, work, select(died, reciprocal(hazard), 0.0),
            less(counting_from(first), <double>data.n),
        )


cdef bint follow_share(
    const Monitor* model, const Tracks* data, const Series* series, Py_ssize_t share,
    Py_ssize_t n_shares, double* memory, double* pool,
) noexcept nogil:
    """Take every `n_shares`th group, and say whether memory ran out."""
    cdef Py_ssize_t first = share * LANES, i
    cdef Work work
    memset(&work, 0, sizeof(Work))
    lay_out(&work, <vec*>aligned(memory), model)
    copy(work.series.coefficients, series.coefficients, series.size)
    clear(work.pool, series.size)
    while first < data.n and not work.tape.exhausted and goes_on(data.watch):
        follow_group(model, data, first, &work)
        first += n_shares * LANES
    free(work.tape.memory)
    if data.weight != NULL:
        for i in range(series.size):
            pool[i] = lane_sum(work.pool[i])
    return work.tape.exhausted


cdef pooled_gradient(const Monitor* model, const Series* series, const double[::1] pool):
    """Carry the pooled adjoints of the series to the coefficients."""
    cdef vec* adjoints = series.coefficients + series.size
    cdef Py_ssize_t i
    for i in range(series.size):
        adjoints[i] = splat(pool[i])
    expand_adjoint(series, model)
    gradient = np.empty(coefficients_size(model.k, model.d))
    cdef double[::1] entries = gradient
    for i in range(entries.shape[0]):
        entries[i] = lane_max(adjoints[i])
    return gradient


cdef const int64_t* integers(const int64_t[::1] values):
    return &values[0]


cdef double* floats(const double[::1] values):
    return NULL if values is None else <double*>&values[0]


def follow(
    monitor, tracks, double[:, ::1] state, double[:, ::1] terms, weight, outputs, int n_threads
):
    """See monitored_filter.pyi."""
    cdef Monitor model = monitor_from(monitor)
    cdef const double[:, ::1] value = tracks.value
    cdef Watch watch = new_watch()
    cdef Tracks data
    data.watch = &watch
    data.n, data.n_terms = terms.shape[0], terms.shape[1]
    data.first_row, data.count = integers(tracks.first_row), integers(tracks.n_rows)
    data.first_time, data.order = integers(tracks.first_time), integers(tracks.order)
    data.time, data.value = floats(tracks.time), &value[0, 0]
    data.exit, data.event = floats(tracks.exit), floats(tracks.event)
    data.state, data.terms, data.weight = &state[0, 0], &terms[0, 0], floats(weight)
    mean, variance, hazard = outputs or (None, None, None)
    data.mean, data.variance, data.hazard = floats(mean), floats(variance), floats(hazard)

    # Pooled sums must not depend on the threads.
    cdef Py_ssize_t n_shares = 4 * n_threads - 3 if weight is None else 8 + min(data.n // 256, 248)
    n_shares = min(n_shares, vectors(data.n))
    n_threads = min(n_threads, n_shares)
    cdef Work common
    cdef Py_ssize_t n_doubles = lay_out(&common, NULL, &model) * LANES + 2 * MAX_LANES
    cdef double[:, ::1] memory = np.empty((n_threads + 1, n_doubles))
    cdef Py_ssize_t[MAX_LANES] first_step
    memset(first_step, 0, sizeof(first_step))
    lay_out(&common, <vec*>aligned(&memory[n_threads, 0]), &model)
    expand(&common.series, &model, first_step)
    pooled = np.empty((n_shares, common.series.size))
    cdef double[:, ::1] pools = pooled
    cdef Py_ssize_t share
    cdef int n_exhausted = 0
    for share in prange(n_shares, nogil=True, schedule="dynamic", num_threads=n_threads):
        n_exhausted += follow_share(
            &model, &data, &common.series, share, n_shares, &memory[threadid(), 0], &pools[share, 0]
        )
    end_watch(&watch)
    if n_exhausted:
        raise MemoryError("A subject's path is too long for the gradient's reverse pass.")
    return None if weight is None else pooled_gradient(&model, &common.series, pooled.sum(axis=0))
