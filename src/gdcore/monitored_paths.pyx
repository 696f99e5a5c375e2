"""Exact draws of a hidden Y, its signals and the time of death, one step after another."""

import numpy as np

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, NAN, ceil
from libc.stdint cimport int64_t, uint64_t

from gdcore.matrices cimport cholesky, dot
from gdcore.monitored_span cimport (
    Monitor, Series, collect, deal, evaluate, expand, hazard_at, monitor_from, noise_at, quadratic,
    series_in, series_size, span_size,
)
from gdcore.simd cimport (
    LANES, MAX_LANES, aligned, any_lane, as_bits, as_vec, lane_max, less, load, mask, select, splat,
    vec, vectors,
)
from gdcore.streams cimport (
    Key, Pair, Stream, draw_exponential, draw_normals, key_from, open_stream, select_stream,
)
from gdcore.watch cimport Watch, end_watch, goes_on, new_watch


cdef enum:
    # Halvings of a step that find a death; a straight line then squares their error.
    HALVINGS = 22


cdef struct Walkers:
    Key key
    Py_ssize_t n
    const int64_t* alive
    const int64_t* n_steps
    const double* start
    double* state
    double* death
    double* signals
    double* paths  # may be NULL
    Py_ssize_t n_samples
    double step
    Py_ssize_t n_pieces  # of a step that is not cut
    double fraction  # of the reach, that a piece is
    Py_ssize_t first_step
    Py_ssize_t last_step
    const int64_t* first_cut  # NULL if the coefficients are constant
    const double* shares
    const double* n_pieces_of_cut
    Watch* watch


cdef struct Work:
    Series series
    vec* span
    vec* root
    vec* state  # Y and X
    vec* moved
    vec* normals
    vec* powers
    vec n_pieces
    Py_ssize_t most_pieces
    Py_ssize_t person[MAX_LANES]


cdef inline mask every_lane() noexcept nogil:
    return less(0.0, 1.0)


cdef inline void draw(Stream* stream, vec* normals, Py_ssize_t n) noexcept nogil:
    cdef Pair pair
    cdef Py_ssize_t i
    for i in range(0, n, 2):
        pair = draw_normals(stream)
        normals[i], normals[i + 1] = pair.first, pair.second


cdef void prepare(
    const Monitor* model, const Walkers* data, Work* work, const Py_ssize_t* step
) noexcept nogil:
    cdef Py_ssize_t k = model.k, d = model.d
    expand(&work.series, model, step)
    evaluate(&work.series, model.n_terms, splat(data.fraction), work.span, span_size(k, d))
    cholesky(work.span + noise_at(k, d), work.root, d)
    work.n_pieces = splat(<double>data.n_pieces)
    if data.first_cut != NULL:
        work.n_pieces = collect(data.n_pieces_of_cut, step)
    work.most_pieces = <Py_ssize_t>lane_max(work.n_pieces)


cdef vec share_lived(
    const Monitor* model, const Walkers* data, const Work* work, vec budget, vec whole
) noexcept nogil:
    """The share of a piece after which the cumulative hazard, `whole` in all, is `budget`."""
    cdef Py_ssize_t k = model.k, d = model.d, n, _
    cdef vec low = splat(0.0), below = splat(0.0), above = whole, middle, value
    cdef double width = 1.0
    cdef mask survives
    for n in range(model.n_terms):
        work.powers[n] = quadratic(
            work.series.terms + n * span_size(k, d) + hazard_at(k, d), work.state, k
        )
    for _ in range(HALVINGS):
        width *= 0.5
        middle = (low + width) * data.fraction
        value = splat(0.0)
        for n in range(model.n_terms - 1, 0, -1):
            value = (value + work.powers[n]) * middle
        survives = less(value, budget)
        low = select(survives, low + width, low)
        below, above = select(survives, value, below), select(survives, above, value)
    return low + width * (budget - below) / (above - below)


cdef inline void write(
    double* target, const Walkers* data, const Work* work, Py_ssize_t sample, const vec* values,
    Py_ssize_t width, mask is_there,
) noexcept nogil:
    cdef Py_ssize_t[MAX_LANES] at
    cdef Py_ssize_t i
    for i in range(LANES):
        at[i] = (work.person[i] * data.n_samples + sample) * width
    for i in range(width):
        deal(target + i, at, select(is_there, values[i], NAN))


cdef void enter(
    const Monitor* model, const Walkers* data, Work* work, Stream* stream
) noexcept nogil:
    """Draw Y at entry. The signals stay as they were given."""
    cdef Py_ssize_t k = model.k, i
    cdef vec* root = work.moved + k * k
    for i in range(k * k):
        work.moved[i] = splat(data.start[k + i])
    cholesky(work.moved, root, k)
    draw(stream, work.normals, k)
    for i in range(k):
        work.state[i] = data.start[i] + dot(root + i * k, work.normals, i + 1)
    if data.paths != NULL:
        write(data.paths, data, work, 0, work.state, k, every_lane())


cdef inline mask cross(
    const Monitor* model, const Walkers* data, Work* work, Stream* stream, mask moving,
    vec* budget, vec* lived, Py_ssize_t k, Py_ssize_t d,
) noexcept nogil:
    """Take one prepared step. Return who dies in it, and set the share of it that they lived."""
    cdef mask dead = ~every_lane(), dies
    cdef vec hazard, share
    cdef Stream before
    cdef Py_ssize_t i, piece
    for piece in range(work.most_pieces):
        before, moving = stream[0], moving & less(<double>piece, work.n_pieces)
        hazard = quadratic(work.span + hazard_at(k, d), work.state, k)
        dies = moving & less(budget[0], hazard)
        if any_lane(dies):
            share = <double>piece + share_lived(model, data, work, budget[0], hazard)
            lived[0] = select(dies, share / work.n_pieces, lived[0])
            moving, dead = moving & ~dies, dead | dies
        budget[0] = select(moving, budget[0] - hazard, budget[0])
        draw(stream, work.normals, d)
        if data.first_cut != NULL:
            # Those who wait for their neighbours use up no random numbers.
            stream[0] = select_stream(moving, stream[0], before)
        for i in range(d):
            work.moved[i] = (
                work.span[i * (k + 1) + k] + dot(work.root + i * d, work.normals, i + 1)
                + dot(work.span + i * (k + 1), work.state, k)
            )
        for i in range(d):
            work.state[i] = select(
                moving, work.moved[i] if i < k else work.state[i] + work.moved[i], work.state[i]
            )
    return dead


cdef inline mask cross_cuts(
    const Monitor* model, const Walkers* data, Work* work, Stream* stream, mask moving,
    vec* budget, vec* lived, Py_ssize_t k, Py_ssize_t d, Py_ssize_t* cut,
) noexcept nogil:
    """Likewise for a step that is cut up, given the number of each lane's first cut."""
    cdef mask dead = ~every_lane(), dies
    cdef vec since = splat(0.0), until
    cdef Py_ssize_t i
    while any_lane(moving):
        prepare(model, data, work, cut)
        until = collect(data.shares, cut)
        dies = cross(model, data, work, stream, moving, budget, lived, k, d)
        lived[0] = select(dies, since + (until - since) * lived[0], lived[0])
        moving, dead, since = moving & ~dies & less(until, 1.0), dead | dies, until
        for i in range(LANES):
            cut[i] += data.shares[cut[i]] < 1
    return dead


cdef inline void walk_group(
    const Monitor* model, const Walkers* data, Py_ssize_t first, Work* work,
    Py_ssize_t k, Py_ssize_t d,
) noexcept nogil:
    cdef Py_ssize_t[MAX_LANES] slot, at, cut
    cdef double[MAX_LANES] numbers, limits
    cdef Py_ssize_t i, step, n_taken = data.last_step - data.first_step
    for i in range(LANES):
        slot[i] = first + i if first + i < data.n else first
        work.person[i] = data.alive[slot[i]]
        at[i] = work.person[i] * (3 + d)
        numbers[i], limits[i] = work.person[i], data.n_steps[work.person[i]]
    for i in range(d):
        work.state[i] = collect(data.state + 3 + i, at)
    cdef Stream stream
    cdef vec budget, lived = splat(0.0), death = splat(INFINITY), n_steps = load(limits)
    if data.first_step == 0:
        stream = open_stream(data.key, load(numbers))
        budget = draw_exponential(&stream)
        enter(model, data, work, &stream)
    else:
        stream.low = as_bits(collect(data.state, at))
        stream.high = as_bits(collect(data.state + 1, at))
        budget = collect(data.state + 2, at)

    cdef mask live = every_lane(), dies
    for step in range(data.first_step, data.last_step):
        live = live & less(<double>step, n_steps)
        if not (any_lane(live) and goes_on(data.watch)):
            break
        if data.first_cut == NULL:
            dies = cross(model, data, work, &stream, live, &budget, &lived, k, d)
        else:
            for i in range(LANES):
                cut[i] = data.first_cut[slot[i] * n_taken + step - data.first_step]
            dies = cross_cuts(model, data, work, &stream, live, &budget, &lived, k, d, cut)
        death, live = select(dies, (<double>step + lived) * data.step, death), live & ~dies
        if step + 1 < data.n_samples:
            write(data.signals, data, work, step + 1, work.state + k, d - k, live)
            if data.paths != NULL:
                write(data.paths, data, work, step + 1, work.state, k, live)

    deal(data.death, work.person, death)
    deal(data.state, at, as_vec(stream.low))
    deal(data.state + 1, at, as_vec(stream.high))
    deal(data.state + 2, at, budget)
    for i in range(d):
        deal(data.state + 3 + i, at, work.state[i])


cdef Py_ssize_t lay_out(Work* work, vec* memory, const Monitor* model) noexcept nogil:
    """Divide up `memory`, and return how much of it that takes."""
    cdef Py_ssize_t d = model.d
    work.series = series_in(memory, model)
    work.span = memory + series_size(model)
    work.root = work.span + span_size(model.k, d)
    work.state = work.root + d * d
    work.moved = work.state + d
    work.normals = work.moved + 2 * d * d
    work.powers = work.normals + d + 1
    return work.powers + model.n_terms - memory


cdef void walk_share(
    const Monitor* model, const Walkers* data, Py_ssize_t share, Py_ssize_t n_shares, double* memory
) noexcept nogil:
    cdef Py_ssize_t n_groups = vectors(data.n), i
    cdef Work work
    lay_out(&work, <vec*>aligned(memory), model)
    for i in range(LANES):
        work.person[i] = 0
    prepare(model, data, &work, work.person)
    for i in range(share * n_groups // n_shares, (share + 1) * n_groups // n_shares):
        if model.d == 2:
            walk_group(model, data, i * LANES, &work, 1, 2)
        else:
            walk_group(model, data, i * LANES, &work, model.k, model.d)


def walk(
    monitor, walkers, tuple cuts, double step, Py_ssize_t first_step, Py_ssize_t last_step,
    int n_threads,
):
    """See monitored_paths.pyi."""
    cdef Monitor model = monitor_from(monitor)
    cdef const int64_t[::1] alive = walkers.alive, n_steps = walkers.n_steps
    cdef const uint64_t[::1] key = walkers.key
    cdef const double[::1] start = walkers.start
    cdef double[:, ::1] state = walkers.state
    cdef double[::1] death = walkers.death
    cdef double[:, :, ::1] signals = walkers.signals, paths = walkers.paths
    cdef Watch watch = new_watch()
    cdef Walkers data
    data.watch = &watch
    data.key, data.n, data.alive = key_from(key), alive.shape[0], &alive[0]
    data.n_steps, data.start = &n_steps[0], &start[0]
    data.state, data.death = &state[0, 0], &death[0]
    data.signals, data.n_samples = &signals[0, 0, 0], signals.shape[1]
    data.paths = NULL if paths is None else &paths[0, 0, 0]
    data.step, data.first_step, data.last_step = step, first_step, last_step
    cdef const int64_t[::1] first_cut
    cdef const double[::1] shares, n_pieces
    data.first_cut, data.n_pieces = NULL, <Py_ssize_t>ceil(step / model.reach)
    if cuts is not None:
        first_cut, shares, n_pieces = cuts
        data.first_cut, data.shares, data.n_pieces_of_cut = &first_cut[0], &shares[0], &n_pieces[0]
        data.n_pieces = 1
    data.fraction = step / (model.reach * data.n_pieces)

    cdef Work sizes
    cdef Py_ssize_t n_shares = min(vectors(data.n), 1 if n_threads == 1 else 8 * n_threads)
    cdef Py_ssize_t n_doubles = lay_out(&sizes, NULL, &model) * LANES + 2 * MAX_LANES
    n_threads = min(n_threads, n_shares)
    cdef double[:, ::1] memory = np.empty((n_threads, n_doubles))
    cdef Py_ssize_t share
    for share in prange(n_shares, nogil=True, schedule="dynamic", num_threads=n_threads):
        walk_share(&model, &data, share, n_shares, &memory[threadid(), 0])
    end_watch(&watch)
