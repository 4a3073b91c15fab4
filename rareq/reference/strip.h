/* The innermost loops of the elimination. A strip is eight columns of a matrix whose rows are `stride` apart.
   All forms of a loop add in the same order, so they give the same bits. */

#include <stddef.h>

#if defined(__GNUC__) && !defined(RAREQ_STANDARD_C)

#define UNROLLED _Pragma("GCC unroll 8")

/* Add a vector times the matrix to `sums`, 4 * lanes columns at a time. Left to itself GCC vectorises the plain form
   along the wrong axis, which is three times as slow. */
#define ADD_COLUMNS(lanes)                                                                                        \
    for (; columns >= 4 * lanes; columns -= 4 * lanes, sums += 4 * lanes, matrix += 4 * lanes) {                  \
        typedef double group __attribute__((vector_size(8 * lanes), aligned(8), may_alias));                      \
        group *out = (group *)sums, a = out[0], b = out[1], c = out[2], d = out[3];                               \
        for (ptrdiff_t k = 0; k < rows; k++) {                                                                    \
            const group *row = (const group *)(matrix + k * stride);                                              \
            a += vector[k] * row[0], b += vector[k] * row[1], c += vector[k] * row[2], d += vector[k] * row[3];   \
        }                                                                                                         \
        out[0] = a, out[1] = b, out[2] = c, out[3] = d;                                                           \
    }

#ifdef __x86_64__
__attribute__((target("avx"))) static void add_strips_avx(
    double *sums, ptrdiff_t columns, const double *vector, ptrdiff_t rows, const double *matrix, ptrdiff_t stride
) {
    ADD_COLUMNS(4)
    ADD_COLUMNS(2)
}
#endif

static inline void add_strips(
    double *sums, ptrdiff_t columns, const double *vector, ptrdiff_t rows, const double *matrix, ptrdiff_t stride
) {
#ifdef __x86_64__
    if (columns > 8 && __builtin_cpu_supports("avx")) {
        add_strips_avx(sums, columns, vector, rows, matrix, stride);
        return;
    }
#endif
    ADD_COLUMNS(2)
}

#else

#define UNROLLED

static inline void add_strips(
    double *sums, ptrdiff_t columns, const double *vector, ptrdiff_t rows, const double *matrix, ptrdiff_t stride
) {
    for (ptrdiff_t k = 0; k < rows; k++) {
        double factor = vector[k];
        for (ptrdiff_t column = 0; column < columns; column++) sums[column] += factor * matrix[stride * k + column];
    }
}

#endif

/* Pass on each of the first `count` of eight rates in turn, by the entries above the diagonal of a strip's corner. */
static inline void pass_within(double *row, const double *corner, ptrdiff_t count, ptrdiff_t stride) {
    double rates[8];
    UNROLLED for (int j = 0; j < 8; j++) rates[j] = row[j];
    UNROLLED for (int k = 0; k < 7; k++) {
        if (k == count) break;
        UNROLLED for (int j = k + 1; j < 8; j++) rates[j] += rates[k] * corner[k * stride + j];
    }
    UNROLLED for (int j = 0; j < 8; j++) row[j] = rates[j];
}
