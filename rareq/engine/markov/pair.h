/* Two doubles at once, which every 64-bit processor has registers for. Each operation is rounded as a double's is.
 * An address must be a multiple of 16. */
#ifndef RAREQ_PAIR_H
#define RAREQ_PAIR_H

#include <math.h>

/* The step is specialised by inlining it where its shape is constant. Cython marks its inline functions so. */
#if defined(__GNUC__)
#undef CYTHON_INLINE
#define CYTHON_INLINE inline __attribute__((always_inline))
#endif

#if defined(__GNUC__) && !defined(RAREQ_STANDARD_C)
typedef double Pair __attribute__((vector_size(16)));
static inline Pair load(const double *from) { return *(const Pair *)from; }
static inline void store(double *to, Pair a) { *(Pair *)to = a; }
static inline Pair both(double a) { return (Pair){a, a}; }
static inline Pair plus(Pair a, Pair b) { return a + b; }
static inline Pair minus(Pair a, Pair b) { return a - b; }
static inline Pair times(Pair a, Pair b) { return a * b; }
static inline Pair over(Pair a, Pair b) { return a / b; }
static inline double first_of(Pair a) { return a[0]; }
static inline double sum_of(Pair a) { return a[0] + a[1]; }
typedef long long PairBits __attribute__((vector_size(16)));
static inline Pair magnitude(Pair a) { return (Pair)((PairBits)a & ~(PairBits)both(-0.0)); }
#define lowest_bit __builtin_ctzll
#else
typedef struct { double x, y; } Pair;
static inline Pair load(const double *from) { return (Pair){from[0], from[1]}; }
static inline void store(double *to, Pair a) { to[0] = a.x, to[1] = a.y; }
static inline Pair both(double a) { return (Pair){a, a}; }
static inline Pair plus(Pair a, Pair b) { return (Pair){a.x + b.x, a.y + b.y}; }
static inline Pair minus(Pair a, Pair b) { return (Pair){a.x - b.x, a.y - b.y}; }
static inline Pair times(Pair a, Pair b) { return (Pair){a.x * b.x, a.y * b.y}; }
static inline Pair over(Pair a, Pair b) { return (Pair){a.x / b.x, a.y / b.y}; }
static inline double first_of(Pair a) { return a.x; }
static inline double sum_of(Pair a) { return a.x + a.y; }
static inline Pair magnitude(Pair a) { return (Pair){fabs(a.x), fabs(a.y)}; }
static inline int lowest_bit(unsigned long long bits) {
    int k = 0;
    while (!(bits >> k & 1)) k++;
    return k;
}
#endif

#endif
