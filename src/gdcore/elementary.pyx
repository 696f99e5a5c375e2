"""The vector maths and random streams on plain arrays, so that they can be tested and timed."""

from libc.stdint cimport uint64_t

from gdcore cimport vector_math
from gdcore.columns cimport Column, column, gather, scatter
from gdcore.draws cimport Draw, draw_standard
from gdcore.simd cimport (
    LANES, MAX_LANES, as_bits, as_vec, bits, counting_from, lane_sum, splat, store, vec,
)
from gdcore.streams cimport (
    Pair, Stream, draw_bits, draw_normals, exponential_from, key_from, normals_from, open_stream,
)


def log_and_exp(const double[:] x, double[::1] log, double[::1] exp):
    """See elementary.pyi."""
    cdef Column values = column(x)
    cdef Py_ssize_t first, n = x.shape[0]
    for first in range(0, n, LANES):
        scatter(&log[first], 1, n - first, vector_math.log(gather(&values, first)))
        scatter(&exp[first], 1, n - first, vector_math.exp(gather(&values, first)))


def transform_words(const double[:] words, double[:, ::1] variates):
    """See elementary.pyi."""
    cdef Column source = column(words)
    cdef Py_ssize_t first, n = variates.shape[0]
    cdef bits word
    cdef Pair pair
    for first in range(0, n, LANES):
        word = as_bits(gather(&source, first))
        pair = normals_from(word)
        scatter(&variates[first, 0], 3, n - first, exponential_from(word))
        scatter(&variates[first, 1], 3, n - first, pair.first)
        scatter(&variates[first, 2], 3, n - first, pair.second)


def fill_words(const uint64_t[::1] key, double[:, ::1] words):
    """See elementary.pyi."""
    cdef Py_ssize_t first, j, n = words.shape[0], width = words.shape[1]
    cdef Stream stream
    for first in range(0, n, LANES):
        stream = open_stream(key_from(key), counting_from(first))
        for j in range(width):
            scatter(&words[first, j], width, n - first, as_vec(draw_bits(&stream)))


def fill_normals(const uint64_t[::1] key, double[:, ::1] normals):
    """See elementary.pyi."""
    cdef Py_ssize_t first, j, n = normals.shape[0], width = normals.shape[1]
    cdef Stream stream
    cdef Pair pair
    for first in range(0, n, LANES):
        stream = open_stream(key_from(key), counting_from(first))
        for j in range(0, width - 1, 2):
            pair = draw_normals(&stream)
            scatter(&normals[first, j], width, n - first, pair.first)
            scatter(&normals[first, j + 1], width, n - first, pair.second)


def sum_normals(const uint64_t[::1] key, Py_ssize_t n):
    """See elementary.pyi."""
    cdef Draw[64] draws
    cdef double[2][16 * MAX_LANES] streams
    cdef Stream stream
    cdef vec total = splat(0.0)
    cdef Py_ssize_t i, _
    for i in range(16):
        stream = open_stream(key_from(key), counting_from(i * LANES))
        store(streams[0] + i * LANES, as_vec(stream.low))
        store(streams[1] + i * LANES, as_vec(stream.high))
    for _ in range(n // (128 * LANES)):
        draw_standard(draws, streams[0], streams[1], 16, 4)
        for i in range(32):
            total += (draws[i].word + draws[i].k) + (draws[32 + i].word + draws[32 + i].k)
    return lane_sum(total)
