/* Maps in "half" precision. The coupling, and the factor V of triangle.c, each have a scale for each row, then
 * one for each column, and then 16-bit integers. Two columns share each 32-bit word. */

typedef float floats __attribute__((vector_size(VECTOR_BYTES), aligned(4)));
typedef int32_t words __attribute__((vector_size(VECTOR_BYTES), aligned(4)));
typedef uint32_t bits __attribute__((vector_size(VECTOR_BYTES), aligned(4)));

typedef float quad __attribute__((vector_size(16), aligned(4)));

/* The roots of the star's diagonal give all its rows one unit. */
INLINE void scale_rows(int n, const double *diagonal, float *roots, float *row_scales) {
  EACH(i, padded(n)) row_scales[i] = 1 / (roots[i] = i < n ? __builtin_sqrt(diagonal[i]) : 1);
}

/* Round a column times `roots` into the first or the second half of some words, and return its scale. */
INLINE float pack_column(int vectors, floats *column, const floats *roots, int is_second, words *pairs) {
  words most = {0}; /* the bits of positive floats are in the order of their values */
  EACH(v, vectors) {
    const words size = (words)(column[v] *= roots[v]) & INT32_MAX, larger = size > most;
    most = (size & larger) | (most & ~larger);
  }
  float largest = 1e-25f;
  UNROLLED(l, FLOAT_LANES) largest = __builtin_fmaxf(largest, ((floats)most)[l]);
  EACH(v, vectors) {
    /* The second of a pair is read with the first still in its low half, so allow for that. */
    const words low = is_second ? pairs[v] : (words){0};
    const floats exact = column[v] * (32766 / largest) - __builtin_convertvector(low, floats) / 65536;
    const bits rounded = (bits)(__builtin_convertvector(exact + 32768.5f, words) - 32768);
    pairs[v] = is_second ? (words)(rounded << 16) | low : (words)(rounded & 0xFFFF);
  }
  return largest / (32766 * 65536.f);
}

/* The words of a packed triangle. Each pair of columns ends with the cache line of its diagonal. */
INLINE int64_t packed_triangle_size(int n) {
  int64_t size = 2 * padded(n);
  for (int j = 0; j < n; j += 2) size += padded(j + 1);
  return size;
}

/* Multiply TILE columns by an upper or a lower triangle, which is stored by columns and with its zeros. */
INLINE void times_triangle(int n, const floats *triangle, int is_upper, const floats *columns, floats *result) {
  const int vectors = padded(n) / FLOAT_LANES;
  int used[padded(n) + 1], count = 0; /* the rows of the columns that are not all zero: in a halo, few */
  int first[vectors + 1];             /* of those, in each vector */
  first[0] = 0;
  EACH(v, vectors) {
    words any = {0};
    UNROLLED(c, TILE) any |= columns[c * vectors + v] != 0;
    UNROLLED(l, FLOAT_LANES) {
      used[count] = v * FLOAT_LANES + l;
      count += any[l] != 0;
    }
    first[v + 1] = count;
  }
  EACH(v, vectors) {
    floats sums[TILE] = {0};
    for (int k = is_upper ? first[v] : 0; k < (is_upper ? count : first[v + 1]); k++)
      UNROLLED(c, TILE) sums[c] += ((const float *)(columns + c * vectors))[used[k]] * triangle[used[k] * vectors + v];
    UNROLLED(c, TILE) result[c * vectors + v] = sums[c];
  }
}

/* Pack a star's V, and then its coupling -V V^T H. V fits the cache, so this beats elimination. */
static void pack_maps(int n, int halo, const double *diagonal, const float *triangle, const double *h, float *inverse, float *coupling) {
  const int rows = padded(n), vectors = rows / FLOAT_LANES;
  floats ALIGNED roots[vectors + 1], columns[TILE * vectors + 1], middle[TILE * vectors + 1], by_columns[rows * vectors + 1], by_rows[rows * vectors + 1];
  memset(by_columns, 0, sizeof by_columns);
  EACH(j, n) EACH(row, j / TILE + 1)
    memcpy((float *)by_columns + j * rows + row * TILE, triangle + tile_start(row, j / TILE) + j % TILE * TILE, TILE * sizeof(float));
  memset(by_rows, 0, sizeof by_rows);
  EACH(j, n) EACH(i, j + 1) ((float *)by_rows)[i * rows + j] = ((float *)by_columns)[j * rows + i];

  scale_rows(n, diagonal, (float *)roots, coupling);
  words *pairs = (words *)(coupling + rows + padded(halo));
  for (int first = 0; first < halo; first += TILE) {
    const int count = smaller(TILE, halo - first);
    EACH(v, count * rows / LANES) ((narrow *)columns)[v] = __builtin_convertvector(-((const lanes *)(h + first * rows))[v], narrow);
    memset(columns + count * vectors, 0, (TILE - count) * rows * sizeof(float));
    times_triangle(n, by_rows, 0, columns, middle);
    times_triangle(n, by_columns, 1, middle, columns);
    for (int j = first; j < first + count; j++)
      coupling[rows + j] = pack_column(vectors, columns + (j - first) * vectors, roots, j % 2, pairs + j / 2 * vectors);
  }

  memcpy(inverse, coupling, rows * sizeof(float));
  memset(inverse + rows, 0, rows * sizeof(float));
  pairs = (words *)(inverse + 2 * rows);
  EACH(j, n) {
    const float scale = pack_column(padded(j + 1) / FLOAT_LANES, by_columns + j * vectors, roots, j % 2, pairs);
    inverse[rows + j] = scale * scale;
    if (j % 2) pairs += padded(j + 1) / FLOAT_LANES;
  }
}

INLINE float sum_of(const floats *vector) {
  quad sum = {0};
  UNROLLED(q, FLOAT_LANES / 4) sum += ((const quad *)vector)[q];
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

/* result = V V^T rhs, for a packed V. */
INLINE void product_packed_triangle(const float *packed, int64_t ahead, const int32_t *dofs, int n, const double *rhs, float *result) {
  const int rows = padded(n);
  const words *pairs = (const words *)(packed + 2 * rows);
  floats b[rows / FLOAT_LANES + 1] ALIGNED, *sums = (floats *)result;
  for (const float *line = packed; line < (const float *)pairs; line += PADDING) fetch(line, ahead);
  EACH(v, rows / FLOAT_LANES) sums[v] = b[v] = (floats){0};
  EACH(i, n) ((float *)b)[i] = packed[i] * rhs[dofs[i]];
  for (int j = 0; j < n; j += 2) {
    const int vectors = padded(j + 1) / FLOAT_LANES;
    floats dots[2] = {0};
    EACH(v, vectors) {
      if (v % PER_LINE == 0) fetch(pairs + v, ahead);
      dots[0] += b[v] * __builtin_convertvector((words)((bits)pairs[v] << 16), floats);
      dots[1] += b[v] * __builtin_convertvector(pairs[v], floats);
    }
    const float first = packed[rows + j] * sum_of(dots), second = packed[rows + j + 1] * sum_of(dots + 1);
    EACH(v, vectors)
      sums[v] += first * __builtin_convertvector((words)((bits)pairs[v] << 16), floats) + second * __builtin_convertvector(pairs[v], floats);
    pairs += vectors;
  }
  EACH(v, rows / FLOAT_LANES) sums[v] *= ((const floats *)packed)[v];
}

INLINE void half_panel(int height, const words *pairs, int64_t ahead, int stride, const int32_t *dofs, int halo, const float *x,
                       const float *column_scales, const floats *row_scales, const floats *start, floats *result) {
  const int last = 2 * height <= MOST_SUMS; /* the second of a pair has sums of its own, if there is room */
  floats sum[2][MOST_SUMS];
  UNROLLED(v, height) sum[0][v] = sum[1][v] = (floats){0};
  for (int j = 0; j < halo; j += 2, pairs += stride) {
    const float first = column_scales[j] * x[dofs[j]], second = j + 1 < halo ? column_scales[j + 1] * x[dofs[j + 1]] : 0;
    UNROLLED(v, height) {
      if (v % PER_LINE == 0) fetch(pairs + v, ahead);
      sum[0][v] += first * __builtin_convertvector((words)((bits)pairs[v] << 16), floats);
      sum[last][v] += second * __builtin_convertvector(pairs[v], floats);
    }
  }
  UNROLLED(v, height) result[v] = start[v] + row_scales[v] * (sum[0][v] + sum[1][v]);
}

#define HALF_PANEL(lines)                                                                                \
  case lines:                                                                                            \
    if (lines <= tallest)                                                                                \
      half_panel(lines * PER_LINE, pairs + v, ahead, vectors, dofs, halo, x, packed + rows,              \
                 (const floats *)packed + v, (const floats *)start + v, (floats *)result + v);           \
    break;

/* result = start + a packed coupling times the entries of x that `dofs` picks. */
INLINE void product_half(const float *packed, int64_t ahead, int rows, const int32_t *dofs, int halo, const float *x,
                         const float *start, float *result) {
  const int vectors = rows / FLOAT_LANES, tallest = smaller(DIM == 2 ? 2 : 5, MOST_SUMS / PER_LINE);
  const words *pairs = (const words *)(packed + rows + padded(halo));
  for (const float *line = packed; line < (const float *)pairs; line += PADDING) fetch(line, ahead);
  for (int v = 0; v < vectors; v += tallest * PER_LINE) switch (smaller(tallest, (vectors - v) / PER_LINE)) {
    HALF_PANEL(1) HALF_PANEL(2) HALF_PANEL(3) HALF_PANEL(4) HALF_PANEL(5)
  }
}
