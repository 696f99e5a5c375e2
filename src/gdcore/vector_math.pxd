# Elementary functions across lanes. The polynomials are Chebyshev fits
# (mpmath.chebyfit) on the stated ranges, each good to below rounding.

from libc.math cimport INFINITY, NAN

from gdcore.simd cimport (
    as_bits, as_vec, at_least, at_most, bits, less, less_equal, mask, select, vec,
)


cdef extern from *:
    const double LN2 "0.6931471805599453"
    # ln 2 in two parts; an integer times the first is exact.
    const double LN2_HIGH "0.6931471803691238"
    const double LN2_LOW "1.9082149292705877e-10"
    # Adding this rounds to an integer and leaves it in the low bits.
    const double ROUNDER "6755399441055744.0"
    const double TWO_TO_52 "4503599627370496.0"


cdef inline vec split_exponent(vec x, vec* k) noexcept nogil:
    """Return m in [0.707, 1.414) and set k, so that a positive, normal x is 2^k m."""
    cdef bits shifted = as_bits(x) + 0x00095F619980C433ULL
    k[0] = as_vec((shifted >> 52) | 0x4330000000000000ULL) - (TWO_TO_52 + 1023.0)
    return as_vec((shifted & 0x000FFFFFFFFFFFFFULL) + 0x3FE6A09E667F3BCDULL)


cdef inline vec log(vec x) noexcept nogil:
    """log(x) for any x, with the C library's answers at 0, infinity, NaN and below 0."""
    cdef mask subnormal = less(x, 2.2250738585072014e-308)
    cdef vec k
    cdef vec f = split_exponent(select(subnormal, x * TWO_TO_52, x), &k) - 1.0
    # log(1 + f) = 2 atanh(s) = f - s (f - z p(z))
    cdef vec s = f / (2.0 + f)
    cdef vec z = s * s
    cdef vec p = 0.14616449685043406 * z + 0.15331721600556042
    p = p * z + 0.18182889125261723
    p = p * z + 0.2222221113479508
    p = p * z + 0.28571428625975487
    p = p * z + 0.39999999999899505
    p = p * z + 0.666666666666667
    cdef vec result = select(subnormal, k - 52.0, k) * LN2 + (f - s * (f - z * p))
    result = select(less(x, INFINITY), result, x)
    return select(less_equal(x, 0.0), select(less(x, 0.0), NAN, -INFINITY), result)


cdef inline vec power_of_two(vec rounded) noexcept nogil:
    """2^k, given k + ROUNDER."""
    return as_vec((as_bits(rounded) + 1023ULL) << 52)


cdef inline vec exp(vec argument) noexcept nogil:
    """exp(x) for any x: x = k ln 2 + r, |r| <= ln 2 / 2."""
    cdef vec x = at_most(at_least(argument, -746.0), 710.0)
    cdef vec k = (x * 1.4426950408889634 + ROUNDER) - ROUNDER
    cdef vec r = (x - k * LN2_HIGH) - k * LN2_LOW
    cdef vec p = 2.5100375832561234e-08 * r + 2.7620075879983367e-07
    p = p * r + 2.7557268480310024e-06
    p = p * r + 2.4801521322368692e-05
    p = p * r + 0.00019841269863040545
    p = p * r + 0.0013888888917196719
    p = p * r + 0.008333333333330065
    p = p * r + 0.041666666666624164
    p = p * r + 0.16666666666666669
    p = p * r + 0.5000000000000001
    p = 1.0 + (r + r * r * p)
    # Two factors, because 2^k alone is out of range near underflow and overflow.
    cdef vec half = 0.5 * k + ROUNDER
    return p * power_of_two(half) * power_of_two(k - (half - ROUNDER) + ROUNDER)
