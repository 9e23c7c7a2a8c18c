/* The inverse of a star as a triangle V of floats, in square tiles, with V V^T = K^-1.
 *
 * Where the fluid moves freely the terms of K^-1 times a residual nearly cancel, so K^-1 cannot be
 * rounded to single precision. V can: its condition is only the root of that of K.
 */

#define TILE 8
#define PIECES (TILE / LANES)                /* of a tile's column, as doubles */
#define STRIP (LANES == 2 ? TILE / 2 : TILE) /* the rows of it that fit a vector, as floats */

typedef float strip __attribute__((vector_size(4 * STRIP), aligned(4)));

/* Where a tile of V starts. It holds TILE rows of each of TILE columns. */
INLINE int tile_start(int row, int column) { return (column * (column + 1) / 2 + row) * TILE * TILE; }
INLINE int triangle_size(int n) { return tile_start(0, (n + TILE - 1) / TILE); }

/* Store column k of V, from the pivot column of step k of Gauss-Jordan elimination. Add its squares to `sums`. */
INLINE void keep_pivot(int k, const double *pivot, float *triangle, double *sums) {
  float *tiles = triangle + tile_start(0, k / TILE);
  if (k % TILE == 0) memset(tiles, 0, (k + TILE) * TILE * sizeof(float));
  const double scale = 1 / __builtin_sqrt(pivot[k]);
  EACH(v, k / LANES + 1) {
    const lanes entries = (lanes)((mask)(scale * ((const lanes *)pivot)[v]) & (LANE_NUMBERS <= k - v * LANES));
    ((narrow *)(tiles + (v / PIECES * TILE + k % TILE) * TILE))[v % PIECES] = __builtin_convertvector(entries, narrow);
    ((lanes *)sums)[v] += entries * entries;
  }
}

/* Add the lanes that are `apart`. The lower lane of each pair gets the first vector's sum, and the upper the second's. */
INLINE void pair_sums(int apart, const lanes *first, const lanes *second, lanes *sums) {
  const lanes a = *first, b = *second;
  *sums = GATHER(l & apart ? b[l ^ apart] : a[l]) + GATHER(l & apart ? b[l] : a[l ^ apart]);
}

/* result = V V^T rhs. The terms of V^T rhs nearly cancel, so that is in double. */
INLINE void product_triangle(const float *triangle, int64_t ahead, const int32_t *dofs, int n, const double *rhs, float *result) {
  const int count = (n + TILE - 1) / TILE;
  lanes b[count * PIECES + 1];
  float y[count + 1][TILE];
  EACH(v, count * PIECES) b[v] = GATHER(rhs[dofs[smaller(v * LANES + l, n - 1)]]);
  EACH(column, count) {
    lanes dot[TILE] = {0};
    EACH(row, column + 1) UNROLLED(piece, PIECES) UNROLLED(c, TILE) {
      const float *entries = triangle + tile_start(row, column) + c * TILE;
      if (c % 2 == 0 && piece == 0) fetch(entries, ahead);
      const narrow part = ((const narrow *)entries)[piece];
      dot[c] += GATHER(part[l]) * b[row * PIECES + piece]; /* one instruction, unlike `__builtin_convertvector` */
    }
    UNROLLED(round, __builtin_ctz(LANES)) UNROLLED(c, TILE / 2 >> round) pair_sums(1 << round, dot + 2 * c, dot + 2 * c + 1, dot + c);
    UNROLLED(piece, PIECES) ((narrow *)y[column])[piece] = __builtin_convertvector(dot[piece], narrow);
  }
  for (int i = 0; i < padded(n); i += STRIP) {
    strip sum[TILE] = {0};
    for (int column = i / TILE; column < count; column++)
      UNROLLED(c, TILE) sum[c] += y[column][c] * *(const strip *)(triangle + tile_start(i / TILE, column) + c * TILE + i % TILE);
    *(strip *)(result + i) = ((sum[0] + sum[1]) + (sum[2] + sum[3])) + ((sum[4] + sum[5]) + (sum[6] + sum[7]));
  }
}
