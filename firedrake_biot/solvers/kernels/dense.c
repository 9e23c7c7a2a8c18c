/* Small dense matrices, stored by columns that are padded with zeros to whole vectors. */

/* Make row k of a column zero, and add the pivot column times what it was. */
INLINE void eliminate_one(int k, int rows, const double *restrict pivot, double *restrict column) {
  const double factor = column[k];
  add_multiple(rows, factor, pivot, column);
  column[k] = factor * pivot[k];
}

/* The same for the `count` pivots of TILE rows. Any other rows of those must be padding. */
INLINE void eliminate(int count, int first, int rows, const double *restrict panel, double *restrict column) {
  double factor[TILE] = {0};
  int64_t any = 0;
  UNROLLED(b, count) any |= ((const int64_t *)column)[first + b], factor[b] = column[first + b];
  if (!any) return;
  UNROLLED(piece, PIECES) ((lanes *)(column + first))[piece] = (lanes){0};
  for (int i = 0; i < rows; i += PADDING) {
    lanes sums[PADDING / LANES];
    UNROLLED(v, PADDING / LANES) sums[v] = ((lanes *)(column + i))[v];
    UNROLLED(b, count) UNROLLED(v, PADDING / LANES) sums[v] += factor[b] * ((const lanes *)(panel + b * rows + i))[v];
    UNROLLED(v, PADDING / LANES) ((lanes *)(column + i))[v] = sums[v];
  }
}

/* Turn the columns of [K H] into those of [K^-1 K^-1 H], by Gauss-Jordan elimination in blocks. K is
 * positive definite, so it needs no pivoting. K^-1 is left unfinished unless it is wanted. With a `triangle`,
 * put the factor of triangle.c there.
 *
 * With either, returns the largest K_ii (K^-1)_ii, a measure of the condition. It is DBL_MAX if the units
 * put K near the end of the range of single precision, or if there is no such factor. */
static double invert(int n, int size, double *map, bool wants_inverse, float *triangle) {
  const int rows = padded(n);
  double diagonal[n + 1], inverse_diagonal[rows + 1], condition = 1;
  EACH(k, n) diagonal[k] = map[k * rows + k];
  memset(inverse_diagonal, 0, sizeof inverse_diagonal);
  for (int first = 0; first < n; first += TILE) {
    const int count = smaller(TILE, n - first);
    for (int k = first; k < first + count; k++) {
      double *pivot = map + k * rows;
      const double inverse = 1 / pivot[k];
      for (int i = 0; i < rows; i += LANES) {
        const mask is_pivot = LANE_NUMBERS == k - i;
        const mask entries = (*(mask *)(pivot + i) & ~is_pivot) | ((mask)((lanes){0} - 1) & is_pivot);
        *(lanes *)(pivot + i) = -inverse * (lanes)entries;
      }
      if (triangle && inverse <= 0) return DBL_MAX;
      if (triangle) keep_pivot(k, pivot, triangle, inverse_diagonal);
      for (int j = first; j < first + count; j++) if (j != k) eliminate_one(k, rows, pivot, map + j * rows);
    }
    for (int j = wants_inverse ? 0 : first; j < size; j++) if (j < first || j >= first + count) {
      if (count == TILE) eliminate(TILE, first, rows, map + first * rows, map + j * rows);
      else eliminate(count, first, rows, map + first * rows, map + j * rows);
    }
  }
  EACH(k, n) {
    if (diagonal[k] < 1e-25 || diagonal[k] > 1e25) return DBL_MAX;
    const double inverse = triangle ? inverse_diagonal[k] : map[k * rows + k];
    condition = __builtin_fmax(condition, __builtin_fabs(diagonal[k] * inverse));
  }
  return condition;
}

static int is_symmetric(int n, const double *map) {
  const int rows = padded(n);
  EACH(j, n) EACH(i, j) {
    const double skew = map[j * rows + i] - map[i * rows + j];
    if (skew * skew > 1e-24 * map[i * rows + i] * map[j * rows + j]) return 0;
  }
  return 1;
}
