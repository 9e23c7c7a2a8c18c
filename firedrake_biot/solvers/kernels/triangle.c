/* The inverse of a star as a triangle V of floats, in square tiles, with V V^T = K^-1.
 *
 * Where the fluid moves freely the terms of K^-1 times a residual nearly cancel, so K^-1 cannot be
 * rounded to single precision. V can: its condition is only the root of that of K.
 */

typedef float narrow __attribute__((vector_size(4 * LANES), aligned(4)));

/* Where a tile of V starts. It holds LANES rows of each of LANES columns. */
INLINE int tile_start(int row, int column) { return (column * (column + 1) / 2 + row) * LANES; }

/* Store column k of V, from the pivot column of step k of Gauss-Jordan elimination. Add its squares to `sums`. */
INLINE void keep_pivot(int k, const double *pivot, float *triangle, double *sums) {
  narrow *tiles = (narrow *)triangle + tile_start(0, k / LANES);
  if (k % LANES == 0) memset(tiles, 0, (k + LANES) * sizeof(narrow));
  const double scale = 1 / __builtin_sqrt(pivot[k]);
  EACH(v, k / LANES + 1) {
    const lanes entries = (lanes)((mask)(scale * ((const lanes *)pivot)[v]) & (LANE_NUMBERS <= k - v * LANES));
    tiles[v * LANES + k % LANES] = __builtin_convertvector(entries, narrow);
    ((lanes *)sums)[v] += entries * entries;
  }
}

/* GCC does this in one instruction, but not `__builtin_convertvector`. */
INLINE lanes widened(narrow v) { return (lanes){v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7]}; }

/* The sums of neighbours in a, and then those in b. */
INLINE lanes pair_sums(lanes a, lanes b) {
  return (lanes){a[0], a[2], a[4], a[6], b[0], b[2], b[4], b[6]} + (lanes){a[1], a[3], a[5], a[7], b[1], b[3], b[5], b[7]};
}

/* result = V V^T rhs. The terms of V^T rhs nearly cancel, so that is in double. */
INLINE void product_triangle(const float *triangle, int64_t ahead, const int32_t *dofs, int n, const double *rhs, float *result) {
  const int count = (n + LANES - 1) / LANES;
  lanes b[count + 1];
  narrow y[count + 1];
  EACH(v, count) b[v] = GATHER(rhs[dofs[smaller(v * LANES + l, n - 1)]]);
  EACH(column, count) {
    lanes dot[LANES] = {0};
    EACH(row, column + 1) UNROLLED(c, LANES) {
      const narrow *entries = (const narrow *)triangle + tile_start(row, column) + c;
      if (c % 2 == 0) fetch(entries, ahead);
      dot[c] += widened(*entries) * b[row];
    }
    for (int left = LANES / 2; left; left /= 2) UNROLLED(c, left) dot[c] = pair_sums(dot[2 * c], dot[2 * c + 1]);
    y[column] = __builtin_convertvector(dot[0], narrow);
  }
  EACH(row, padded(n) / LANES) {
    narrow sum[LANES] = {0};
    for (int column = row; column < count; column++)
      UNROLLED(c, LANES) sum[c] += y[column][c] * ((const narrow *)triangle)[tile_start(row, column) + c];
    ((narrow *)result)[row] = ((sum[0] + sum[1]) + (sum[2] + sum[3])) + ((sum[4] + sum[5]) + (sum[6] + sum[7]));
  }
}
