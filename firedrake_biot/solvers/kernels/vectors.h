/* Vectors as wide as the processor's own. GCC keeps any wider ones in memory, at six times the cost.
 * No stored layout depends on the width, and no function takes or returns a vector by value. */
#include <float.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifndef VECTOR_BYTES
#if defined __AVX512F__
#define VECTOR_BYTES 64
#elif defined __AVX__
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

#define LANES (VECTOR_BYTES / 8)
#define FLOAT_LANES (2 * LANES)
#define PER_LINE (64 / VECTOR_BYTES) /* vectors in a cache line */
#define MOST_SUMS 12                 /* vectors that stay in registers, beside the factors */
#define PADDING 16                   /* the columns of maps are whole cache lines of floats */
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 32") EACH(i, n)
#define ALIGNED __attribute__((aligned(64))) /* a vector across two cache lines takes twice as long */
#define INLINE static inline __attribute__((always_inline))

typedef double lanes __attribute__((vector_size(VECTOR_BYTES), aligned(8)));
typedef int64_t mask __attribute__((vector_size(VECTOR_BYTES), aligned(8)));
typedef float narrow __attribute__((vector_size(VECTOR_BYTES / 2), aligned(4)));

/* What Python may call, and the rules for its arguments, which declarations.py reads and explains. */
#define KERNEL
#define OPTIONAL
#define LENGTH(n)
#define ROOM(n)
#define BELOW(n)
#define WHERE(condition)
#define SCRATCH(n)

/* GATHER makes a vector of what an expression in `l` gives for each lane. */
#define LANE(k, value) ({ const int l = k; value; })
#define TWO(k, value) LANE(k, value), LANE(k + 1, value)
#if LANES == 8
#define LIST(value) TWO(0, value), TWO(2, value), TWO(4, value), TWO(6, value)
#elif LANES == 4
#define LIST(value) TWO(0, value), TWO(2, value)
#else
#define LIST(value) TWO(0, value)
#endif
#define GATHER(value) (lanes){LIST(value)}
#define LANE_NUMBERS (mask){LIST((int64_t)l)}

INLINE int smaller(int a, int b) { return a < b ? a : b; }
INLINE int padded(int n) { return (n + PADDING - 1) / PADDING * PADDING; }

/* Some aligned doubles that are zero, for `free`. */
static double *zeros(size_t count) {
  const size_t bytes = (count / 8 + 1) * 64;
  return memset(aligned_alloc(64, bytes), 0, bytes);
}

/* Ask for the line that lies some bytes ahead, if any, so that memory is read while we compute. */
INLINE void fetch(const void *line, int64_t ahead) { if (ahead) __builtin_prefetch((const char *)line + ahead, 0, 2); }
