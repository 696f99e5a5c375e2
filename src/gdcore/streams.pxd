# One random stream per individual, a function of the key and the individual's
# number alone, so that results cannot depend on threads, lanes or chunks.
# The generator is xoroshiro128++ (Blackman and Vigna), seeded by SplitMix64's mixer.
#
# Variates take most of a simulation's time, so their polynomials are Chebyshev fits
# that stop at a relative error of 1e-10, which no feasible sample can detect.

from libc.stdint cimport uint64_t

from gdcore.simd cimport as_bits, as_vec, bits, mask, quick_sqrt, select, vec
from gdcore.vector_math cimport LN2, TWO_TO_52, split_exponent


cdef struct Key:
    uint64_t low
    uint64_t high


cdef struct Stream:
    bits low
    bits high


cdef struct Pair:
    vec first
    vec second


cdef inline Key key_from(const uint64_t[::1] words) noexcept nogil:
    cdef Key key
    key.low = words[0]
    key.high = words[1]
    return key


cdef inline bits mix(bits x) noexcept nogil:
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


cdef inline bits rotate(bits x, int left) noexcept nogil:
    return (x << left) | (x >> (64 - left))


cdef inline Stream open_stream(Key key, vec person) noexcept nogil:
    """The streams of individuals numbered `person`, whole numbers below 2^52.

    `Streams` in gdsurv starts at a later person by adding to the key what this would.
    """
    cdef Stream stream
    cdef bits counter = as_bits(person + TWO_TO_52) * 0x9E3779B97F4A7C15ULL
    stream.low = mix(counter + key.low)
    stream.high = mix(counter + key.high)
    return stream


cdef inline Stream branch(Stream stream, vec number) noexcept nogil:
    """One of many independent streams of the same individual."""
    stream.low = mix(stream.low + as_bits(number + TWO_TO_52) * 0x9E3779B97F4A7C15ULL)
    stream.high = mix(stream.high + stream.low)
    return stream


cdef inline Stream select_stream(mask condition, Stream if_true, Stream if_false) noexcept nogil:
    # By whole numbers, because arithmetic may alter bits that look like NaN.
    cdef bits chosen = -(as_bits(select(condition, 2.0, 0.0)) >> 62)
    if_true.low = (if_true.low & chosen) | (if_false.low & ~chosen)
    if_true.high = (if_true.high & chosen) | (if_false.high & ~chosen)
    return if_true


cdef inline bits draw_bits(Stream* stream) noexcept nogil:
    cdef bits low = stream.low
    cdef bits both = stream.high ^ low
    cdef bits result = rotate(low + stream.high, 17) + low
    stream.low = rotate(low, 49) ^ both ^ (both << 21)
    stream.high = rotate(both, 28)
    return result


cdef inline vec uniform_from(bits word) noexcept nogil:
    """Uniform on (0, 1), from 2^-53 to 1 - 2^-53, by the top 52 bits."""
    return as_vec((word >> 12) | 0x3FF0000000000000ULL) - 0.9999999999999999


cdef inline vec begin_exponential(bits word, vec* k) noexcept nogil:
    """Return s and set k, so that the uniform's logarithm is k ln 2 + 2 atanh(s)."""
    cdef vec m = split_exponent(uniform_from(word), k)
    return (m - 1.0) / (m + 1.0)


cdef inline vec finish_exponential(vec s, vec k) noexcept nogil:
    cdef vec z = s * s
    cdef vec p = -0.23616359099145984 * z - 0.2853505103781631
    p = p * z - 0.4000038467237519
    p = p * z - 0.6666666524748752
    return s * (p * z - 2.0000000000083595) - k * LN2


cdef inline vec exponential_from(bits word) noexcept nogil:
    cdef vec k
    cdef vec s = begin_exponential(word, &k)
    return finish_exponential(s, k)


cdef inline Pair direction_from(bits word) noexcept nogil:
    """A uniform point on the circle of radius sqrt(2), led by the word's lowest 24 bits.

    For |a| <= pi/4, cos a +- sin a fill the first quadrant; two bits choose the signs.
    """
    cdef Pair point
    cdef bits fraction = rotate(word, 30) & 0x000FFFFFFFFFFFFFULL
    cdef vec x = as_vec(fraction | 0x3FF0000000000000ULL) - 1.5  # a = pi x / 2
    cdef vec z = x * x
    cdef vec sine = 0.00015820630355647733 * z - 0.004681266256726245
    cdef vec cosine = 0.0009036280663802505 * z - 0.02086006950026408
    sine = sine * z + 0.07969258272563062
    cosine = cosine * z + 0.2536692036551135
    sine = sine * z - 0.6459640961467954
    cosine = cosine * z - 1.2337005406331623
    sine = sine * z + 1.5707963267881
    cosine = cosine * z + 0.9999999999524894
    point.first = as_vec(as_bits(cosine + x * sine) ^ ((word << 40) & 0x8000000000000000ULL))
    point.second = as_vec(as_bits(cosine - x * sine) ^ ((word << 41) & 0x8000000000000000ULL))
    return point


cdef inline Pair normals_from(bits word) noexcept nogil:
    """Box-Muller from one word, reaching 8.57 standard deviations.

    The radius is led by the top 40 bits, so it is independent of the direction out to 7.4.
    """
    cdef vec radius = quick_sqrt(exponential_from(word))
    cdef Pair normals = direction_from(word)
    normals.first *= radius
    normals.second *= radius
    return normals


cdef inline vec draw_uniform(Stream* stream) noexcept nogil:
    return uniform_from(draw_bits(stream))


cdef inline vec draw_exponential(Stream* stream) noexcept nogil:
    return exponential_from(draw_bits(stream))


cdef inline Pair draw_normals(Stream* stream) noexcept nogil:
    return normals_from(draw_bits(stream))
