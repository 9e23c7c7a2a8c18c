/* The sweep over the stars. The loader includes this once for each precision: it defines STORED as the
 * type of the maps, REAL as that of the arithmetic, and TYPED(name) as the name with a suffix. */

#define VECTOR TYPED(vector)
#define WIDTH (int)(64 / sizeof(REAL))
#define TALLEST (DIM == 2 ? 2 : 10)

typedef REAL VECTOR __attribute__((vector_size(64), aligned(sizeof(REAL))));

INLINE VECTOR TYPED(load)(const STORED *entries) {
  typedef STORED narrow __attribute__((vector_size(WIDTH * sizeof(STORED)), aligned(sizeof(STORED))));
  const narrow stored = *(const narrow *)entries;
  return __builtin_convertvector(stored, VECTOR);
}

/* result = start + some columns of a map times the entries of x that `dofs` picks,
 * for `height` vectors of rows. Inlined with a constant height, it keeps the sums in registers. */
INLINE void TYPED(panel_product)(int height, const STORED *map, int rows, const int32_t *dofs, int columns,
                                 const double *x, const REAL *start, REAL *result) {
  /* Short columns need several chains of sums to keep the processor busy. */
  const int chains = height == 1 ? 4 : height <= 3 ? 2 : 1;
  VECTOR sum[chains][height];
  UNROLLED(c, chains) UNROLLED(v, height) sum[c][v] = start && !c ? ((const VECTOR *)start)[v] : (VECTOR){0};
  int j = 0;
  for (; j + chains <= columns; j += chains) UNROLLED(c, chains) UNROLLED(v, height)
    sum[c][v] += (REAL)x[dofs[j + c]] * TYPED(load)(map + (j + c) * rows + v * WIDTH);
  for (; j < columns; j++) UNROLLED(v, height)
    sum[0][v] += (REAL)x[dofs[j]] * TYPED(load)(map + j * rows + v * WIDTH);
  UNROLLED(v, height) {
    UNROLLED(c, chains - 1) sum[0][v] += sum[c + 1][v];
    ((VECTOR *)result)[v] = sum[0][v];
  }
}

#define PANEL(height)                                                                                    \
  case height:                                                                                           \
    if (height <= TALLEST && height * WIDTH % PADDING == 0 && height * WIDTH <= 96)                      \
      TYPED(panel_product)(height, map + row, rows, dofs, columns, x, start ? start + row : NULL, result + row); \
    break;

INLINE void TYPED(product)(const STORED *map, int rows, const int32_t *dofs, int columns, const double *x,
                           const REAL *start, REAL *result) {
  const int tallest = smaller(TALLEST, 96 / WIDTH);
  for (int row = 0; row < rows; row += tallest * WIDTH) switch (smaller(tallest, (rows - row) / WIDTH)) {
    PANEL(1) PANEL(2) PANEL(3) PANEL(4) PANEL(5) PANEL(6) PANEL(8) PANEL(10)
  }
}

/* Solve on the stars from `first` to `end` in turn. `particular` keeps each star's inverse times the
 * right-hand side: give `rhs` only when that is new. With `change`, leave x and add up the updates. */
void TYPED(sweep)(const Stars *stars, int first, int end, const STORED *maps, const int64_t (*map_start)[2],
                  const double *rhs, REAL *particular, double *x, double *change) {
  int tallest_star = 1;
  for (int s = first; s < end; s++) if (stars->inner_count[s] > tallest_star) tallest_star = stars->inner_count[s];
  REAL solution[padded(tallest_star)] __attribute__((aligned(64)));
  for (int s = first; s < end; s++) {
    const int n = stars->inner_count[s], rows = padded(n);
    const int halo = stars->dof_start[s + 1] - stars->dof_start[s] - n;
    const int32_t *dofs = stars->dofs + stars->dof_start[s];
    if (rhs) TYPED(product)(maps + map_start[s][0], rows, dofs, n, rhs, NULL, particular);
    TYPED(product)(maps + map_start[s][1], rows, dofs + n, halo, x, particular, solution);
    if (change) EACH(i, n) change[dofs[i]] += solution[i] - x[dofs[i]];
    else EACH(i, n) x[dofs[i]] = solution[i];
    particular += rows;
  }
}
