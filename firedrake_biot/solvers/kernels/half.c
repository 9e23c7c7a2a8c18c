/* The coupling of a star in "half" precision: a scale for each row, then one for each column, and
 * then 16-bit integers. Two columns share each 32-bit word. */

typedef float floats __attribute__((vector_size(VECTOR_BYTES), aligned(4)));
typedef int32_t words __attribute__((vector_size(VECTOR_BYTES), aligned(4)));
typedef uint32_t bits __attribute__((vector_size(VECTOR_BYTES), aligned(4)));

/* Round minus K^-1 H. The roots of the star's diagonal give all its rows one unit. */
static void pack_coupling(int n, int halo, const double *diagonal, const lanes *solved, float *packed) {
  const int rows = padded(n), vectors = rows / FLOAT_LANES;
  float *column_scales = packed + rows;
  words *pairs = (words *)(column_scales + padded(halo));
  floats roots[vectors + 1], scaled[vectors + 1];
  EACH(i, rows) packed[i] = 1 / (((float *)roots)[i] = i < n ? __builtin_sqrt(diagonal[i]) : 1);
  EACH(j, halo) {
    EACH(v, rows / LANES) ((narrow *)scaled)[v] = __builtin_convertvector(-solved[j * rows / LANES + v], narrow);
    words most = {0}; /* the bits of positive floats are in the order of their values */
    EACH(v, vectors) {
      const words size = (words)(scaled[v] *= roots[v]) & INT32_MAX, larger = size > most;
      most = (size & larger) | (most & ~larger);
    }
    float largest = 1e-25f;
    UNROLLED(l, FLOAT_LANES) largest = __builtin_fmaxf(largest, ((floats)most)[l]);
    column_scales[j] = largest / (32766 * 65536.f);
    EACH(v, vectors) {
      /* The second of a pair is read with the first still in its low half, so allow for that. */
      words *pair = pairs + j / 2 * vectors + v;
      const words low = j % 2 ? *pair : (words){0};
      const floats exact = scaled[v] * (32766 / largest) - __builtin_convertvector(low, floats) / 65536;
      const bits rounded = (bits)(__builtin_convertvector(exact + 32768.5f, words) - 32768);
      *pair = j % 2 ? (words)(rounded << 16) | low : (words)(rounded & 0xFFFF);
    }
  }
}

INLINE void half_panel(int height, const words *pairs, int64_t ahead, int stride, int count, const float *factors,
                       const floats *scales, const floats *start, floats *result) {
  const int last = 2 * height <= MOST_SUMS; /* the second of a pair has sums of its own, if there is room */
  floats sum[2][MOST_SUMS];
  UNROLLED(v, height) sum[0][v] = sum[1][v] = (floats){0};
  EACH(j, count) UNROLLED(v, height) {
    const words pair = pairs[j * stride + v];
    if (v % PER_LINE == 0) fetch(pairs + j * stride + v, ahead);
    sum[0][v] += factors[2 * j] * __builtin_convertvector((words)((bits)pair << 16), floats);
    sum[last][v] += factors[2 * j + 1] * __builtin_convertvector(pair, floats);
  }
  UNROLLED(v, height) result[v] = start[v] + scales[v] * (sum[0][v] + sum[1][v]);
}

#define HALF_PANEL(lines)                                                                                \
  case lines:                                                                                            \
    if (lines <= tallest)                                                                                \
      half_panel(lines * PER_LINE, pairs + v, ahead, vectors, (halo + 1) / 2, factors,                   \
                 (const floats *)packed + v, (const floats *)start + v, (floats *)result + v);           \
    break;

/* result = start + a packed coupling times the entries of x that `dofs` picks. */
INLINE void product_half(const float *packed, int64_t ahead, int rows, const int32_t *dofs, int halo, const float *x,
                         const float *start, float *result) {
  const int vectors = rows / FLOAT_LANES, tallest = smaller(DIM == 2 ? 1 : 5, MOST_SUMS / PER_LINE);
  const words *pairs = (const words *)(packed + rows + padded(halo));
  float factors[halo + 1];
  EACH(j, halo) factors[j] = packed[rows + j] * x[dofs[j]];
  factors[halo] = 0;
  for (const float *line = packed; line < (const float *)pairs; line += PADDING) fetch(line, ahead);
  for (int v = 0; v < vectors; v += tallest * PER_LINE) switch (smaller(tallest, (vectors - v) / PER_LINE)) {
    HALF_PANEL(1) HALF_PANEL(2) HALF_PANEL(3) HALF_PANEL(4) HALF_PANEL(5)
  }
}
