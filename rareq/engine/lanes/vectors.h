/* The operations of simd.h on vectors, for each instruction set.
 *
 * Arithmetic on `reals` and `words` is the compiler's own: GCC's and Clang's vector extensions.
 */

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

typedef double reals __attribute__((vector_size(8 * WIDTH)));
typedef uint64_t words __attribute__((vector_size(8 * WIDTH)));
typedef int32_t places __attribute__((vector_size(4 * WIDTH)));

VECTOR reals splat(double value) { return value - (reals){0}; }
VECTOR reals as_reals(words bits) { return (reals)bits; }
VECTOR words as_words(reals a) { return (words)a; }

VECTOR int lowest_bit(unsigned bits) { return __builtin_ctz(bits); }
VECTOR int bit_count(unsigned bits) { return __builtin_popcount(bits); }

#if WIDTH == 8

typedef __mmask8 mask;
VECTOR mask below(reals a, reals b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
VECTOR mask at_most(reals a, reals b) { return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ); }
VECTOR mask equal(reals a, reals b) { return _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ); }
VECTOR reals choose(mask m, reals yes, reals no) { return _mm512_mask_blend_pd(m, no, yes); }
VECTOR reals keep(mask m, reals a) { return _mm512_maskz_mov_pd(m, a); }
VECTOR reals least(reals a, reals b) { return _mm512_min_pd(a, b); }
VECTOR reals most(reals a, reals b) { return _mm512_max_pd(a, b); }
VECTOR unsigned lanes_of(mask m) { return m; }
VECTOR reals plus_where(mask m, reals a, reals b) { return _mm512_mask_add_pd(a, m, a, b); }
VECTOR reals minus_where(mask m, reals a, reals b) { return _mm512_mask_sub_pd(a, m, a, b); }

#elif WIDTH == 4

typedef words mask;
VECTOR mask below(reals a, reals b) { return (mask)_mm256_cmp_pd(a, b, _CMP_LT_OQ); }
VECTOR mask at_most(reals a, reals b) { return (mask)_mm256_cmp_pd(a, b, _CMP_LE_OQ); }
VECTOR mask equal(reals a, reals b) { return (mask)_mm256_cmp_pd(a, b, _CMP_EQ_OQ); }
/* GCC 12 adds a needless comparison to each _mm256_blendv_pd. */
VECTOR reals choose(mask m, reals yes, reals no) {
    __asm__("vblendvpd %3, %2, %1, %0" : "=x"(no) : "x"(no), "xm"(yes), "x"(m));
    return no;
}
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
VECTOR mask equal(reals a, reals b) { return (mask)_mm_cmpeq_pd(a, b); }
VECTOR reals least(reals a, reals b) { return _mm_min_pd(a, b); }
VECTOR reals most(reals a, reals b) { return _mm_max_pd(a, b); }
VECTOR unsigned lanes_of(mask m) { return (unsigned)_mm_movemask_pd((reals)m); }
#else
VECTOR mask below(reals a, reals b) { return (mask)(a < b); }
VECTOR mask at_most(reals a, reals b) { return (mask)(a <= b); }
VECTOR mask equal(reals a, reals b) { return (mask)(a == b); }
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

/* An index in the form that `look_up` takes. Adding 2^52 leaves a whole number in a double's lowest bits, and AVX2
 * shuffles halves of doubles, so there i becomes the pair 2i, 2i + 1. */
#if WIDTH == 4
VECTOR reals key_of(int64_t index) { return splat(0x1p52 + 0x1p32 + (2 + 0x1p33) * (double)index); }
VECTOR reals index_of(reals key) { return (key - (0x1p52 + 0x1p32)) / (2 + 0x1p33); }
#else
VECTOR reals key_of(int64_t index) { return splat(0x1p52 + (double)index); }
VECTOR reals index_of(reals key) { return key - 0x1p52; }
#endif

/* Gather from a table of `count` entries that is padded to eight. One that fits a register needs only a shuffle. */
VECTOR reals look_up(const double *table, int64_t count, reals key) {
#if WIDTH == 8
    if (count <= 8) return _mm512_permutexvar_pd((__m512i)key, _mm512_loadu_pd(table));
#elif WIDTH == 4
    /* A shuffle within each half of the register is quicker. It reads the key's second bit, which is that of 2i. */
    if (count <= 2) return _mm256_permutevar_pd(_mm256_broadcast_pd((const __m128d *)table), (__m256i)key);
    if (count <= 4) return (reals)_mm256_permutevar8x32_ps((__m256)_mm256_loadu_pd(table), (__m256i)key);
#else
    if (count <= 2) return choose(below(key_of(0), key), splat(table[1]), splat(table[0]));
#endif
    return gather(table, index_of(key));
}

VECTOR void scatter(double *table, reals index, reals value) {
    places at = __builtin_convertvector(index, places);
#if WIDTH == 8
    _mm512_i32scatter_pd(table, (__m256i)at, value, 8);
#else
    for (int lane = 0; lane < WIDTH; lane++) table[at[lane]] = value[lane];
#endif
}
