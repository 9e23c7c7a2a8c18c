/* The sweep over the stars. The loader includes this for double precision and then for single: it
 * defines REAL as the type of the couplings and the solution, and TYPED(name) as the name with a suffix. */

#define VECTOR TYPED(vector)
#define WIDTH (int)(64 / sizeof(REAL))
#define TALLEST (DIM == 2 ? 2 : 10)

typedef REAL VECTOR __attribute__((vector_size(64), aligned(sizeof(REAL))));

/* result = start + some columns of a map times the entries of x that `dofs` picks,
 * for `height` vectors of rows. Inlined with a constant height, it keeps the sums in registers. */
INLINE void TYPED(panel_product)(int height, const REAL *map, int rows, const int32_t *dofs, int columns,
                                 const REAL *x, const REAL *start, REAL *result) {
  /* Short columns need several chains of sums to keep the processor busy. */
  const int chains = height == 1 ? 4 : height <= 3 ? 2 : 1;
  VECTOR sum[chains][height];
  UNROLLED(c, chains) UNROLLED(v, height) sum[c][v] = start && !c ? ((const VECTOR *)start)[v] : (VECTOR){0};
  int j = 0;
  for (; j + chains <= columns; j += chains) UNROLLED(c, chains) UNROLLED(v, height)
    sum[c][v] += x[dofs[j + c]] * ((const VECTOR *)(map + (j + c) * rows))[v];
  for (; j < columns; j++) UNROLLED(v, height)
    sum[0][v] += x[dofs[j]] * ((const VECTOR *)(map + j * rows))[v];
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

INLINE void TYPED(product)(const REAL *map, int rows, const int32_t *dofs, int columns, const REAL *x,
                           const REAL *start, REAL *result) {
  const int tallest = smaller(TALLEST, 96 / WIDTH);
  for (int row = 0; row < rows; row += tallest * WIDTH) switch (smaller(tallest, (rows - row) / WIDTH)) {
    PANEL(1) PANEL(2) PANEL(3) PANEL(4) PANEL(5) PANEL(6) PANEL(8) PANEL(10)
  }
}

/* A star's inverse times the right-hand side. Where the fluid moves freely its terms nearly cancel,
 * and the noise of single arithmetic would stall the Krylov method, so this is always in double. */
INLINE void TYPED(solve)(const double *inverse, int rows, const int32_t *dofs, int n, const double *rhs, REAL *result) {
  typedef REAL narrow __attribute__((vector_size(LANES * sizeof(REAL)), aligned(sizeof(REAL))));
  lanes exact[rows / LANES];
  product_double(inverse, rows, dofs, n, rhs, NULL, (double *)exact);
  EACH(i, rows / LANES) ((narrow *)result)[i] = __builtin_convertvector(exact[i], narrow);
}

/* Solve on the stars from `first` to `end` in turn. `particular` keeps each star's inverse times the
 * right-hand side: give `rhs` only when that is new. With `change`, leave x and add up the updates. */
void TYPED(sweep)(const Stars *stars, int first, int end, const Maps *maps, const double *rhs, REAL *particular,
                  REAL *x, REAL *change) {
  int tallest_star = 1;
  for (int s = first; s < end; s++) if (stars->inner_count[s] > tallest_star) tallest_star = stars->inner_count[s];
  REAL solution[padded(tallest_star)] __attribute__((aligned(64)));
  for (int s = first; s < end; s++) {
    const int n = stars->inner_count[s], rows = padded(n);
    const int halo = stars->dof_start[s + 1] - stars->dof_start[s] - n;
    const int32_t *dofs = stars->dofs + stars->dof_start[s];
    if (rhs) TYPED(solve)(maps->inverses + maps->start[s][0], rows, dofs, n, rhs, particular);
    TYPED(product)((const REAL *)maps->couplings + maps->start[s][1], rows, dofs + n, halo, x, particular, solution);
    if (change) EACH(i, n) change[dofs[i]] += solution[i] - x[dofs[i]];
    else EACH(i, n) x[dofs[i]] = solution[i];
    particular += rows;
  }
}
