"""Platen's derivative-free step of weak order two, around calls to the user's functions."""

from cython.parallel cimport prange
from libc.stdint cimport uint64_t

from gdcore.columns cimport Column, column, gather, scatter
from gdcore.simd cimport (
    LANES, absolute, any_lane, at_least, at_most, less, mask, select, splat, sqrt, vec, vectors,
)
from gdcore.streams cimport (
    Key, Pair, Stream, branch, draw_exponential, draw_normals, draw_uniform, key_from, open_stream,
)
from gdcore.vector_math cimport exp, log


cdef struct Step:
    Column y
    Column span
    Column drift
    Column diffusion
    double lowest
    double highest
    double soft_low  # the walls at which the diffusion vanishes; otherwise infinite
    double soft_high


cdef struct Rows:
    double* data
    Py_ssize_t length


cdef inline void put(Rows rows, Py_ssize_t row, Py_ssize_t first, vec value) noexcept nogil:
    scatter(rows.data + row * rows.length + first, 1, rows.length - first, value)


cdef inline vec reflect(const Step* step, vec y) noexcept nogil:
    y = select(less(y, step.lowest), 2 * step.lowest - y, y)
    y = select(less(step.highest, y), 2 * step.highest - y, y)
    return at_most(at_least(y, step.lowest), step.highest)


cdef inline vec keep_off_soft_walls(
    const Step* step, Py_ssize_t first, vec normal, vec otherwise
) noexcept nogil:
    """Near such a wall a mirror would add drift, so take a lognormal with Euler's moments."""
    cdef vec span = gather(&step.span, first)
    cdef vec centre = gather(&step.y, first) + gather(&step.drift, first) * span
    cdef vec spread = absolute(gather(&step.diffusion, first)) * sqrt(span)
    cdef mask lower = less(centre - step.soft_low, step.soft_high - centre)
    cdef vec room = select(lower, centre - step.soft_low, step.soft_high - centre)
    cdef mask near = less(room, 4.0 * spread)
    if not any_lane(near):
        return reflect(step, otherwise)
    room = at_least(room, 1e-150)
    cdef vec shape = at_most(log(1.0 + (spread / room) * (spread / room)), 100.0)
    room *= exp(sqrt(shape) * normal - 0.5 * shape)
    cdef vec y = select(lower, step.soft_low + room, step.soft_high - room)
    return reflect(step, select(near, y, otherwise))


cdef inline void start_lanes(
    Key key, const Column* person, Py_ssize_t first, Rows draws
) noexcept nogil:
    cdef Stream stream = open_stream(key, gather(person, first))
    put(draws, 0, first, draw_uniform(&stream))
    put(draws, 1, first, draw_exponential(&stream))


cdef inline void predict_lanes(
    const Step* step, Key key, const Column* person, double number, Py_ssize_t first, Rows out
) noexcept nogil:
    cdef Stream stream = branch(open_stream(key, gather(person, first)), splat(number))
    cdef Pair normals = draw_normals(&stream)
    cdef vec span = gather(&step.span, first)
    cdef vec centre = gather(&step.y, first) + gather(&step.drift, first) * span
    cdef vec spread = gather(&step.diffusion, first) * sqrt(span)
    cdef vec euler = centre + spread * normals.first
    put(out, 0, first, keep_off_soft_walls(step, first, normals.first, euler))
    put(out, 1, first, reflect(step, centre + spread))
    put(out, 2, first, reflect(step, centre - spread))
    put(out, 3, first, normals.first)
    put(out, 4, first, normals.second)


cdef inline void correct_lanes(
    const Step* step, const Column* later, Py_ssize_t first, Rows out
) noexcept nogil:
    cdef vec span = gather(&step.span, first), normal = gather(later + 3, first)
    cdef vec above = gather(later + 1, first), below = gather(later + 2, first)
    cdef vec noise = (above + below + 2.0 * gather(&step.diffusion, first)) * normal
    noise += (above - below) * (normal * normal - 1.0)
    put(out, 0, first, keep_off_soft_walls(
        step, first, normal,
        gather(&step.y, first) + 0.5 * (gather(&step.drift, first) + gather(later, first)) * span
        + 0.25 * sqrt(span) * noise,
    ))


cdef Step step_from(tuple state, tuple walls) except *:
    cdef Step step
    step.y, step.span = column(state[0]), column(state[1])
    step.drift, step.diffusion = column(state[2]), column(state[3])
    step.lowest, step.highest, step.soft_low, step.soft_high = walls
    return step


def draw_starts(const uint64_t[::1] key, const double[:] person, double[:, ::1] draws):
    """See density_paths.pyi."""
    cdef Key words = key_from(key)
    cdef Column people = column(person)
    cdef Py_ssize_t block
    with nogil:
        for block in range(vectors(people.length)):
            start_lanes(words, &people, block * LANES, Rows(&draws[0, 0], people.length))


def predict(
    tuple state, tuple walls, const uint64_t[::1] key, const double[:] person, double number,
    double[:, ::1] supports, int n_threads,
):
    """See density_paths.pyi."""
    cdef Step step = step_from(state, walls)
    cdef Key words = key_from(key)
    cdef Column people = column(person)
    cdef Rows out = Rows(&supports[0, 0], people.length)
    cdef Py_ssize_t first
    for first in prange(0, people.length, LANES, nogil=True, num_threads=n_threads):
        predict_lanes(&step, words, &people, number, first, out)


def correct(tuple state, tuple walls, tuple later, double[::1] y, int n_threads):
    """See density_paths.pyi."""
    cdef Step step = step_from(state, walls)
    cdef Column[4] columns
    cdef Rows out = Rows(&y[0], y.shape[0])
    cdef Py_ssize_t first, j
    for j in range(4):
        columns[j] = column(later[j])
    for first in prange(0, out.length, LANES, nogil=True, num_threads=n_threads):
        correct_lanes(&step, columns, first, out)
