/* The operations of simd.h on a single lane, in standard C. */

#include <string.h>

#define WIDTH 1

typedef double reals;
typedef uint64_t words;
typedef uint64_t mask; /* All ones or all zeros, so that ~ negates it and a choice needs no branch. */

VECTOR reals splat(double value) { return value; }

VECTOR reals as_reals(words bits) {
    reals a;
    memcpy(&a, &bits, sizeof a);
    return a;
}

VECTOR words as_words(reals a) {
    words bits;
    memcpy(&bits, &a, sizeof bits);
    return bits;
}

/* Add up neighbouring bits, then pairs, then nibbles; the product gathers the four bytes in the highest. */
VECTOR int bit_count(uint32_t bits) {
    bits -= (bits >> 1) & 0x55555555u;
    bits = (bits & 0x33333333u) + ((bits >> 2) & 0x33333333u);
    bits = (bits + (bits >> 4)) & 0x0F0F0F0Fu;
    return (int)((uint32_t)(bits * 0x01010101u) >> 24);
}

VECTOR int lowest_bit(uint32_t bits) { return bit_count(~bits & (bits - 1)); }

VECTOR mask below(reals a, reals b) { return 0 - (mask)(a < b); }
VECTOR mask at_most(reals a, reals b) { return 0 - (mask)(a <= b); }
VECTOR mask equal(reals a, reals b) { return 0 - (mask)(a == b); }
VECTOR reals choose(mask m, reals yes, reals no) { return as_reals((m & as_words(yes)) | (~m & as_words(no))); }
VECTOR reals keep(mask m, reals a) { return as_reals(m & as_words(a)); }
VECTOR reals least(reals a, reals b) { return a < b ? a : b; }
VECTOR reals most(reals a, reals b) { return a > b ? a : b; }
VECTOR unsigned lanes_of(mask m) { return (unsigned)(m & 1); }

VECTOR reals gather(const double *table, reals index) { return table[(int32_t)index]; }
VECTOR void scatter(double *table, reals index, reals value) { table[(int32_t)index] = value; }

VECTOR reals key_of(int64_t index) { return (double)index; }

VECTOR reals look_up(const double *table, int64_t count, reals key) {
    (void)count;
    return gather(table, key);
}
