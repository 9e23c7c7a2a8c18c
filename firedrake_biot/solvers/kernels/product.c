/* A dense map times some entries of a vector. The loader includes this for double precision and then
 * for single: it defines REAL as their type, and TYPED(name) as the name with a suffix. */

#define VECTOR TYPED(vector)
#define WIDTH (int)(VECTOR_BYTES / sizeof(REAL))
#define GROUP (PADDING / WIDTH) /* the vectors in PADDING rows */

typedef REAL VECTOR __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(REAL))));

/* result = start + some columns of a map times the entries of x that `dofs` picks,
 * for `height` vectors of rows. Inlined with a constant height, it keeps the sums in registers. */
INLINE void TYPED(panel_product)(int height, const REAL *map, int64_t ahead, int rows, const int32_t *dofs,
                                 int columns, const REAL *x, const REAL *start, REAL *result) {
  /* Short columns need several chains of sums to keep the processor busy. */
  const int chains = height <= smaller(PER_LINE, 2) ? 4 : height <= 3 ? 2 : 1;
  VECTOR sum[4][MOST_SUMS]; /* of variable size, it would go to memory at each prefetch */
  UNROLLED(c, chains) UNROLLED(v, height) sum[c][v] = start && !c ? ((const VECTOR *)start)[v] : (VECTOR){0};
  int j = 0;
  for (; j + chains <= columns; j += chains) UNROLLED(c, chains) UNROLLED(v, height) {
    const VECTOR *entries = (const VECTOR *)(map + (j + c) * rows) + v;
    if (v % PER_LINE == 0) fetch(entries, ahead);
    sum[c][v] += x[dofs[j + c]] * *entries;
  }
  for (; j < columns; j++) UNROLLED(v, height) {
    const VECTOR *entries = (const VECTOR *)(map + j * rows) + v;
    if (v % PER_LINE == 0) fetch(entries, ahead);
    sum[0][v] += x[dofs[j]] * *entries;
  }
  UNROLLED(v, height) {
    UNROLLED(c, chains - 1) sum[0][v] += sum[c + 1][v];
    ((VECTOR *)result)[v] = sum[0][v];
  }
}

#define PANEL(groups)                                                                                    \
  case groups:                                                                                           \
    if (groups <= tallest)                                                                               \
      TYPED(panel_product)(groups * GROUP, map + row, ahead, rows, dofs, columns, x, start ? start + row : NULL, result + row); \
    break;

INLINE void TYPED(product)(const REAL *map, int64_t ahead, int rows, const int32_t *dofs, int columns,
                           const REAL *x, const REAL *start, REAL *result) {
  const int tallest = smaller(DIM == 2 ? 8 / sizeof(REAL) : 6, MOST_SUMS / GROUP);
  for (int row = 0; row < rows; row += tallest * PADDING) switch (smaller(tallest, (rows - row) / PADDING)) {
    PANEL(1) PANEL(2) PANEL(3) PANEL(4) PANEL(5) PANEL(6)
  }
}
