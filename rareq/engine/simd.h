/* The few vector operations that the lanes are written in, for each instruction set.
 *
 * Arithmetic on `reals` and `words` is the compiler's own (GCC's and Clang's vector extensions). Every operation is
 * exact or correctly rounded in each lane, so the width changes the speed and nothing else.
 */
#ifndef RAREQ_SIMD_H
#define RAREQ_SIMD_H

#include <stdint.h>

#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX2__)
#define WIDTH 4
#else
#define WIDTH 2
#endif

#if defined(__SSE2__)
#include <immintrin.h>
#endif

/* A kernel is specialised by inlining it where its arguments are constants, so inlining must not be optional. */
#define VECTOR static inline __attribute__((always_inline))

typedef double reals __attribute__((vector_size(8 * WIDTH)));
typedef uint64_t words __attribute__((vector_size(8 * WIDTH)));
typedef int32_t places __attribute__((vector_size(4 * WIDTH)));

VECTOR reals splat(double value) { return value - (reals){0}; }

/* A number in [0, 1) from the top 52 bits of each word. */
VECTOR reals unit_interval(words bits) { return (reals)((bits >> 12) | UINT64_C(0x3FF0000000000000)) - 1.0; }

#if WIDTH == 8

typedef __mmask8 mask;
VECTOR mask below(reals a, reals b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
VECTOR mask at_most(reals a, reals b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
VECTOR reals choose(mask m, reals yes, reals no) { return _mm512_mask_blend_pd(m, no, yes); }
VECTOR reals keep(mask m, reals a) { return _mm512_maskz_mov_pd(m, a); }
VECTOR reals least(reals a, reals b) { return _mm512_min_pd(a, b); }
VECTOR reals most(reals a, reals b) { return _mm512_max_pd(a, b); }
VECTOR unsigned lanes_of(mask m) { return m; }

#elif WIDTH == 4

typedef words mask;
VECTOR mask below(reals a, reals b) { return (mask)_mm256_cmp_pd(a, b, _CMP_LT_OQ); }
VECTOR mask at_most(reals a, reals b) { return (mask)_mm256_cmp_pd(a, b, _CMP_LE_OQ); }
VECTOR reals choose(mask m, reals yes, reals no) { return _mm256_blendv_pd(no, yes, (reals)m); }
VECTOR reals keep(mask m, reals a) { return (reals)(m & (mask)a); }
VECTOR reals least(reals a, reals b) { return _mm256_min_pd(a, b); }
VECTOR reals most(reals a, reals b) { return _mm256_max_pd(a, b); }
VECTOR unsigned lanes_of(mask m) { return (unsigned)_mm256_movemask_pd((reals)m); }

#else

typedef words mask;
VECTOR reals choose(mask m, reals yes, reals no) { return (reals)((m & (mask)yes) | (~m & (mask)no)); }
VECTOR reals keep(mask m, reals a) { return (reals)(m & (mask)a); }
#if defined(__SSE2__)
VECTOR mask below(reals a, reals b) { return (mask)_mm_cmplt_pd(a, b); }
VECTOR mask at_most(reals a, reals b) { return (mask)_mm_cmple_pd(a, b); }
VECTOR reals least(reals a, reals b) { return _mm_min_pd(a, b); }
VECTOR reals most(reals a, reals b) { return _mm_max_pd(a, b); }
VECTOR unsigned lanes_of(mask m) { return (unsigned)_mm_movemask_pd((reals)m); }
#else
VECTOR mask below(reals a, reals b) { return (mask)(a < b); }
VECTOR mask at_most(reals a, reals b) { return (mask)(a <= b); }
VECTOR reals least(reals a, reals b) { return choose(below(a, b), a, b); }
VECTOR reals most(reals a, reals b) { return choose(below(b, a), a, b); }
VECTOR unsigned lanes_of(mask m) { return (unsigned)((m[0] & 1) | (m[1] & 2)); }
#endif

#endif

/* Indices are whole numbers below 2^31, held as doubles like everything else in a lane. */
VECTOR reals gather(const double *table, reals index) {
    places at = __builtin_convertvector(index, places);
    reals result;
    for (int lane = 0; lane < WIDTH; lane++) result[lane] = table[at[lane]];
    return result;
}

VECTOR void scatter(double *table, reals index, reals value) {
    places at = __builtin_convertvector(index, places);
#if WIDTH == 8
    _mm512_i32scatter_pd(table, (__m256i)at, value, 8);
#else
    for (int lane = 0; lane < WIDTH; lane++) table[at[lane]] = value[lane];
#endif
}

/* GCC cannot see that a loop over the moves runs at least once. */
#if !defined(__clang__)
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif

/* Cython marks its own inline functions with this macro. */
#undef CYTHON_INLINE
#define CYTHON_INLINE inline __attribute__((always_inline))

#endif
