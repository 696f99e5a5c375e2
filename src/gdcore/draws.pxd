# Normal variates for many vectors of people at once. The work is cut into short loops
# because a processor overlaps their iterations, but not those of a long one.

from gdcore.simd cimport LANES, as_bits, as_vec, bits, load, quick_sqrt, store, vec
from gdcore.streams cimport (
    Pair, Stream, begin_exponential, direction_from, draw_bits, finish_exponential,
)


cdef struct Draw:
    # A word from each lane's stream on its way to a pair of normals, which
    # replace `word` and `k`.
    vec word
    vec k
    vec radius


cdef inline void draw_words(
    Draw* draws, double* stream_low, double* stream_high, Py_ssize_t n_vectors, int n_words
) noexcept nogil:
    """Take `n_words` draws from each vector's streams, as far as exponentials."""
    cdef Stream stream
    cdef bits word
    cdef Draw* draw = draws
    cdef Py_ssize_t i, _
    for i in range(n_vectors):
        stream.low = as_bits(load(stream_low + i * LANES))
        stream.high = as_bits(load(stream_high + i * LANES))
        for _ in range(n_words):
            word = draw_bits(&stream)
            draw.radius = begin_exponential(word, &draw.k)
            draw.word = as_vec(word)
            draw += 1
        store(stream_low + i * LANES, as_vec(stream.low))
        store(stream_high + i * LANES, as_vec(stream.high))
    for i in range(n_vectors * n_words):
        draws[i].radius = finish_exponential(draws[i].radius, draws[i].k)


cdef inline void finish_normals(Draw* draw, double mean, double spread) noexcept nogil:
    cdef vec radius = spread * quick_sqrt(draw.radius)
    cdef Pair direction = direction_from(as_bits(draw.word))
    draw.word = mean + radius * direction.first
    draw.k = mean + radius * direction.second


cdef inline void draw_standard(
    Draw* draws, double* stream_low, double* stream_high, Py_ssize_t n_vectors, int n_pairs
) noexcept nogil:
    cdef Py_ssize_t i
    draw_words(draws, stream_low, stream_high, n_vectors, n_pairs)
    for i in range(n_vectors * n_pairs):
        # Adding minus zero changes nothing, so the compiler drops it.
        finish_normals(draws + i, -0.0, 1.0)
