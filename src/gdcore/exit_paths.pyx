"""Health stepped on a grid until it first reaches zero.

Everyone in a batch takes the same steps, so the living are kept side by side. A person's stream
gives one uniform, then a pair of normals for every two steps. With the bridge, they leave once the
chance of having stayed above zero between the steps falls below that uniform.
"""

cimport cython
from cython.parallel cimport prange
from libc.math cimport NAN
from libc.stdint cimport uint64_t
from libc.string cimport memset

from gdcore.columns cimport scatter
from gdcore.draws cimport Draw, draw_standard
from gdcore.simd cimport (
    LANES, MAX_LANES, absolute, any_lane, as_vec, at_least, compress, count, counting_from,
    lanes_set, less, less_equal, load, mask, select, splat, sqrt, store, vec, vectors,
)
from gdcore.streams cimport (
    Key, Pair, Stream, branch, draw_bits, draw_normals, draw_uniform, key_from, open_stream,
)
from gdcore.vector_math cimport exp
from gdcore.watch cimport Watch, batch_for, end_watch, goes_on, new_watch


cdef enum:
    BATCH = 1024
    ROOM = BATCH + MAX_LANES
    # Steps between two compactions; exit_paths.pyi promises a multiple of it.
    STRIDE = 8
    PAIRS = STRIDE // 2
    # Vectors whose normals are drawn together.
    TILE = 16


cdef struct Grid:
    const double* time     # (steps + 1,)
    const double* drift    # (steps,)
    const double* spread   # (steps,)
    Py_ssize_t n_steps
    double start
    bint has_bridge
    Key key


cdef struct Batch:
    Draw draws[TILE * PAIRS]
    # Of the living.
    double health[ROOM]
    double luck[ROOM]      # the uniform, over the chance of no hidden crossing so far
    double place[ROOM]
    double stream_low[ROOM]
    double stream_high[ROOM]
    # By place, of the last step.
    double before[ROOM]
    double after[ROOM]
    double step[ROOM]


cdef inline vec advance(const Grid* grid, Py_ssize_t step, vec health, vec normal) noexcept nogil:
    return health + (grid.drift[step] + grid.spread[step] * normal)


cdef inline vec normal_for(const Draw* draws, int step) noexcept nogil:
    return draws[step // 2].k if step % 2 else draws[step // 2].word


cdef inline mask step_with_care(
    const Grid* grid, const double* sharpness, Batch* batch, const Draw* draws, Py_ssize_t taken,
    Py_ssize_t at, mask is_alive, vec* luck,
) noexcept nogil:
    """Take a stride again, for a vector that came near zero. Record exits; return who stays."""
    cdef vec health = load(batch.health + at), chance = splat(1.0)
    cdef vec later, before = health, after = health, step = health
    cdef mask stays = is_alive, leaves
    cdef double[3][MAX_LANES] records
    cdef Py_ssize_t place
    cdef int j
    for j in range(STRIDE):
        later = advance(grid, taken + j, health, normal_for(draws, j))
        leaves = less_equal(later, 0.0)
        if grid.has_bridge:
            chance *= 1.0 - exp(at_least(-sharpness[j] * absolute(health * later), -50.0))
            leaves |= less(chance, luck[0])
        leaves &= stays
        before, after = select(leaves, health, before), select(leaves, later, after)
        step = select(leaves, <double>(taken + j), step)
        stays &= ~leaves
        health = later
    luck[0] /= chance
    leaves = is_alive & ~stays
    if any_lane(leaves):
        store(records[0], before)
        store(records[1], after)
        store(records[2], step)
        for j in range(LANES):
            if (lanes_set(leaves) >> j) & 1:
                place = <Py_ssize_t>batch.place[at + j]
                batch.before[place], batch.after[place] = records[0][j], records[1][j]
                batch.step[place] = records[2][j]
    return stays


cdef inline Py_ssize_t stride(
    const Grid* grid, Batch* batch, Py_ssize_t taken, Py_ssize_t size
) noexcept nogil:
    """Step everyone, keep the living at the front and return how many they are."""
    cdef double[STRIDE] sharpness
    cdef double safe = 0
    cdef Py_ssize_t i, at, kept = 0, n = vectors(size)
    cdef const Draw* draws
    cdef vec health, luck
    cdef mask stays, is_near
    cdef int j
    for j in range(STRIDE):
        sharpness[j] = 2 / max(grid.spread[taken + j] ** 2, 1e-300)
        # Further out, one less the chance of a hidden crossing rounds to 1.
        safe = max(safe, 4.4 * grid.spread[taken + j] * grid.has_bridge)
    for i in range(n):
        at, draws = i * LANES, batch.draws + i % TILE * PAIRS
        if i % TILE == 0:
            draw_standard(
                batch.draws, batch.stream_low + at, batch.stream_high + at,
                min(<Py_ssize_t>TILE, n - i), PAIRS,
            )
        health, luck = load(batch.health + at), load(batch.luck + at)
        is_near = less_equal(health, safe)
        for j in range(STRIDE):
            health = advance(grid, taken + j, health, normal_for(draws, j))
            is_near |= less_equal(health, safe)
        stays = less(counting_from(0.0), <double>(size - at))
        if any_lane(is_near):
            stays = step_with_care(grid, sharpness, batch, draws, taken, at, stays, &luck)
        compress(batch.health + kept, health, stays)
        compress(batch.luck + kept, luck, stays)
        compress(batch.place + kept, load(batch.place + at), stays)
        compress(batch.stream_low + kept, load(batch.stream_low + at), stays)
        compress(batch.stream_high + kept, load(batch.stream_high + at), stays)
        kept += count(stays)
    return kept


cdef inline vec share_of_step(Stream stream, vec before, vec after, vec spread) noexcept nogil:
    """When a bridge that crosses zero first does so: the odds of that share are inverse Gaussian.

    They are drawn as by Michael, Schucany and Haas (1976), in a form that allows `after` = 0.
    """
    cdef vec pace = absolute(after) / before
    cdef vec noise = draw_normals(&stream).first * spread / before
    cdef vec half = 0.5 * noise * noise
    cdef vec root = pace + half + sqrt(half * (half + 2.0 * pace))
    cdef mask is_early = less_equal(draw_uniform(&stream) * (root + pace), root)
    return splat(1.0) / (1.0 + select(is_early, root, pace * pace / root))


cdef void draw_batch(const Grid* grid, Py_ssize_t first, Py_ssize_t n, double* time) noexcept nogil:
    cdef Batch batch
    cdef Stream stream
    cdef double[3][MAX_LANES] steps
    cdef Py_ssize_t i, at, step, taken = 0, size = n
    cdef vec share = splat(1.0), end
    cdef int lane
    memset(&batch, 0, sizeof(Batch))
    for i in range(vectors(n)):
        at = i * LANES
        stream = open_stream(grid.key, counting_from(first + at))
        store(batch.luck + at, draw_uniform(&stream))
        store(batch.health + at, splat(grid.start))
        store(batch.place + at, counting_from(at))
        store(batch.step + at, splat(-1.0))
        store(batch.stream_low + at, as_vec(stream.low))
        store(batch.stream_high + at, as_vec(stream.high))
    while size > 0 and taken < grid.n_steps:
        size = stride(grid, &batch, taken, size)
        taken += STRIDE
    for i in range(vectors(n)):
        at = i * LANES
        for lane in range(LANES):
            step = max(<Py_ssize_t>batch.step[at + lane], 0)
            steps[0][lane], steps[1][lane] = grid.time[step], grid.time[step + 1]
            steps[2][lane] = grid.spread[step]
        if grid.has_bridge:
            stream = branch(open_stream(grid.key, counting_from(first + at)), splat(1.0))
            share = share_of_step(
                stream, load(batch.before + at), load(batch.after + at), load(steps[2])
            )
        end = load(steps[1]) - (1.0 - share) * (load(steps[1]) - load(steps[0]))
        scatter(time + first + at, 1, n - at, select(less(load(batch.step + at), 0.0), NAN, end))


cdef void replay_lanes(
    const Grid* grid, const double* time, Py_ssize_t first, Py_ssize_t n, Py_ssize_t n_points,
    double* paths,
) noexcept nogil:
    cdef Stream stream = open_stream(grid.key, counting_from(first))
    cdef double[MAX_LANES] ends
    cdef vec health = splat(grid.start)
    cdef Pair normals
    cdef Py_ssize_t point
    cdef int lane
    for lane in range(LANES):
        ends[lane] = time[min(first + lane, n - 1)]
    draw_bits(&stream)  # the uniform, which `time` already reflects
    for point in range(n_points):
        if point % 2:
            normals = draw_normals(&stream)
            health = advance(grid, point - 1, health, normals.first)
        elif point:
            health = advance(grid, point - 1, health, normals.second)
        scatter(
            paths + first * n_points + point, n_points, n - first,
            select(less(load(ends), grid.time[point]), NAN, health),
        )


@cython.boundscheck(False)  # an empty array has an address too
cdef Grid grid_from(steps):
    cdef const double[::1] time = steps.time
    cdef const double[::1] drift = steps.drift
    cdef const double[::1] spread = steps.spread
    cdef const uint64_t[::1] key = steps.key
    cdef Grid grid
    grid.time, grid.drift, grid.spread = &time[0], &drift[0], &spread[0]
    grid.n_steps, grid.start, grid.has_bridge = drift.shape[0], steps.start, steps.has_bridge
    grid.key = key_from(key)
    return grid


def draw_exits(steps, double[::1] time, int n_threads):
    """See exit_paths.pyi."""
    cdef Grid grid = grid_from(steps)
    cdef Py_ssize_t first, n = time.shape[0]
    cdef Py_ssize_t size = batch_for(grid.n_steps, BATCH)
    cdef Watch watch = new_watch()
    for first in prange(0, n, size, nogil=True, schedule="dynamic", num_threads=n_threads):
        if goes_on(&watch):
            draw_batch(&grid, first, min(size, n - first), &time[0])
    end_watch(&watch)


def replay(steps, const double[::1] time, double[:, ::1] paths, int n_threads):
    """See exit_paths.pyi."""
    cdef Grid grid = grid_from(steps)
    cdef Py_ssize_t first, n = time.shape[0]
    cdef Watch watch = new_watch()
    for first in prange(0, n, LANES, nogil=True, num_threads=n_threads):
        if goes_on(&watch):
            replay_lanes(&grid, &time[0], first, n, paths.shape[1], &paths[0, 0])
    end_watch(&watch)
