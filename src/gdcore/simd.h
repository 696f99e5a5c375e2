/* The vector types, and the few operations on them that Cython cannot spell.
 *
 * A gd_vec holds GD_LANES doubles, one per individual. GCC and Clang give such
 * vectors the ordinary arithmetic operators, so a formula written for doubles
 * is vector code by construction and does not depend on an auto-vectoriser.
 * Other compilers get one lane. Operands named x and y may be vectors or doubles.
 */
#ifndef GDCORE_SIMD_H
#define GDCORE_SIMD_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#if !defined(__GNUC__) || defined(GD_SCALAR)
#define GD_LANES 1
#elif defined(GD_AVX512)
#define GD_LANES 8
#elif defined(GD_AVX2)
#define GD_LANES 4
#else
#define GD_LANES 2
#endif

#ifdef __GNUC__
#define GD_FLAT __attribute__((flatten, noinline))
#else
#define GD_FLAT
#endif

#if GD_LANES == 1
typedef double gd_vec;
typedef uint64_t gd_bits;
#define gd_splat(x) ((double)(x))
#else
typedef double gd_vec __attribute__((vector_size(8 * GD_LANES)));
typedef uint64_t gd_bits __attribute__((vector_size(8 * GD_LANES)));
#define gd_splat(x) ((x) - (gd_vec){0})
#endif

static inline gd_vec gd_load(const double *from) { gd_vec v; memcpy(&v, from, sizeof v); return v; }
static inline void gd_store(double *to, gd_vec v) { memcpy(to, &v, sizeof v); }
static inline gd_bits gd_as_bits(gd_vec v) { gd_bits b; memcpy(&b, &v, sizeof b); return b; }
static inline gd_vec gd_as_vec(gd_bits b) { gd_vec v; memcpy(&v, &b, sizeof v); return v; }

#if GD_LANES == 8
#include <immintrin.h>
typedef __mmask8 gd_mask;
#define gd_less(x, y) _mm512_cmp_pd_mask(gd_splat(x), gd_splat(y), _CMP_LT_OQ)
#define gd_less_equal(x, y) _mm512_cmp_pd_mask(gd_splat(x), gd_splat(y), _CMP_LE_OQ)
#define gd_select(m, x, y) ((gd_vec)_mm512_mask_blend_pd(m, gd_splat(y), gd_splat(x)))
#define gd_lanes_set(m) ((unsigned)(gd_mask)(m))
#define gd_sqrt(v) ((gd_vec)_mm512_sqrt_pd(v))
#define gd_count(m) __builtin_popcount(gd_lanes_set(m))
static inline gd_vec gd_quick_sqrt(gd_vec v)
{
    /* A 14-bit estimate and a series in its error: good to 1e-12, and spares the divider. */
    gd_vec inverse = _mm512_rsqrt14_pd(v), root = v * inverse, error = 1.0 - root * inverse;
    return root + root * error * (0.5 + error * 0.375);
}
static inline void gd_compress(double *to, gd_vec v, gd_mask keep)
{
    /* Merging into v avoids a false dependency; the compressing store is slow on AMD. */
    _mm512_storeu_pd(to, _mm512_mask_compress_pd(v, keep, v));
}

#elif GD_LANES == 4
#include <immintrin.h>
typedef gd_bits gd_mask;
#define gd_less(x, y) ((gd_mask)(gd_splat(x) < gd_splat(y)))
#define gd_less_equal(x, y) ((gd_mask)(gd_splat(x) <= gd_splat(y)))
#define gd_select(m, x, y) ((gd_vec)_mm256_blendv_pd(gd_splat(y), gd_splat(x), (__m256d)(m)))
#define gd_lanes_set(m) ((unsigned)_mm256_movemask_pd((__m256d)(m)))
#define gd_sqrt(v) ((gd_vec)_mm256_sqrt_pd(v))
#define gd_count(m) __builtin_popcount(gd_lanes_set(m))
static inline void gd_compress(double *to, gd_vec v, gd_mask keep)
{
    /* For each mask, the kept 32-bit halves in order, one hex digit each from the right. */
    static const uint32_t order[16] = {
        0x0,  0x10,   0x32,   0x3210,   0x54,   0x5410,   0x5432,   0x543210,
        0x76, 0x7610, 0x7632, 0x763210, 0x7654, 0x765410, 0x765432, 0x76543210};
    __m256i halves = _mm256_srlv_epi32(_mm256_set1_epi32(order[gd_lanes_set(keep)]),
                                       _mm256_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28));
    gd_store(to, (gd_vec)_mm256_permutevar8x32_ps((__m256)v, halves));
}

#elif GD_LANES == 2
typedef gd_bits gd_mask;
#define gd_less(x, y) ((gd_mask)(gd_splat(x) < gd_splat(y)))
#define gd_less_equal(x, y) ((gd_mask)(gd_splat(x) <= gd_splat(y)))
#define gd_select(m, x, y) gd_blend(m, gd_splat(x), gd_splat(y))
static inline gd_vec gd_blend(gd_mask m, gd_vec x, gd_vec y)
{
    return (gd_vec)((m & (gd_bits)x) | (~m & (gd_bits)y));
}
#ifdef __SSE2__
#include <emmintrin.h>
#define gd_lanes_set(m) ((unsigned)_mm_movemask_pd((__m128d)(m)))
#define gd_sqrt(v) ((gd_vec)_mm_sqrt_pd(v))
#else
static inline unsigned gd_lanes_set(gd_mask m) { return (m[0] & 1) | (m[1] & 2); }
static inline gd_vec gd_sqrt(gd_vec v) { return (gd_vec){sqrt(v[0]), sqrt(v[1])}; }
#endif
#define gd_count(m) ((gd_lanes_set(m) + 1) >> 1)
static inline void gd_compress(double *to, gd_vec v, gd_mask keep)
{
    to[0] = v[0];
    to[gd_lanes_set(keep) & 1] = v[1];
}

#else
typedef unsigned gd_mask;
#define gd_less(x, y) ((gd_mask)((x) < (y)))
#define gd_less_equal(x, y) ((gd_mask)((x) <= (y)))
#define gd_select(m, x, y) (((m) & 1) ? gd_splat(x) : gd_splat(y))
#define gd_lanes_set(m) ((m) & 1)
#define gd_sqrt(v) sqrt(v)
#define gd_count(m) gd_lanes_set(m)
#define gd_compress(to, v, keep) gd_store(to, v)
#endif

#if GD_LANES != 8
#define gd_quick_sqrt gd_sqrt
#endif

#endif
