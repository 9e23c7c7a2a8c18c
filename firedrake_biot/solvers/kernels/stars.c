/* Dense maps for the stars of vertices, and the sweep that applies them.
 *
 * The map of a star has a column for each of its unknowns, which holds the inverse of its matrix,
 * and then one for each unknown of its halo, which holds minus the inverse times the coupling to
 * it. Columns are padded to whole vectors.
 */

typedef float short_lanes __attribute__((vector_size(4 * LANES), aligned(4)));

typedef struct {
  const int32_t *cell_start; /* where each star starts in the next two arrays */
  const int32_t *cell;
  const int8_t *corner;      /* which vertex of that cell is the centre */
  int64_t *dof_start;        /* where each star starts in the next array */
  int32_t *dofs;             /* a star's own unknowns, then its halo's */
  int32_t *inner_count;
} Stars;

typedef struct {
  const int32_t *start, *column;
  const double *value;
} Sparse;

INLINE int padded(int n) { return (n + LANES - 1) / LANES * LANES; }

INLINE int touches(int k, int corner) { return k < SOLID ? k / DIM == corner : (k - SOLID) % NV != corner; }

INLINE uint64_t mix(uint64_t hash, uint64_t value) {
  hash = (hash ^ value) * 0x9E3779B97F4A7C15u;
  return hash ^ (hash >> 29);
}

/* List the free unknowns of each star in order of first appearance, which is the same for congruent
 * stars, and hash how its cells share them. `place` is scratch, and -1 before and after. */
void number_stars(const Cells *cells, Stars *stars, int count, const uint8_t *fixed, int32_t *place, uint64_t *hashes) {
  stars->dof_start[0] = 0;
  EACH(s, count) {
    int32_t *dofs = stars->dofs + stars->dof_start[s];
    int size = 0;
    uint64_t hash = 0;
    for (int inner = 1; inner >= 0; inner--) {
      for (int c = stars->cell_start[s]; c < stars->cell_start[s + 1]; c++) UNROLLED(k, NDOF) {
        const int32_t dof = cells->dofs[stars->cell[c]][k];
        if (touches(k, stars->corner[c]) != inner) continue;
        if (!fixed[dof] && place[dof] < 0) dofs[place[dof] = size++] = dof;
        hash = mix(hash, (place[dof] + 2) * NDOF + k);
      }
      if (inner) stars->inner_count[s] = size;
    }
    EACH(k, size) place[dofs[k]] = -1;
    stars->dof_start[s + 1] = stars->dof_start[s] + size;
    hashes[s] = hash;
  }
}

/* Fold the keys of each star's cells into its hash. */
void hash_stars(const Stars *stars, int count, const uint64_t *cell_keys, uint64_t *hashes) {
  EACH(s, count)
    for (int c = stars->cell_start[s]; c < stars->cell_start[s + 1]; c++)
      hashes[s] = mix(hashes[s], cell_keys[stars->cell[c]]);
}

/* Turn the columns of [K H] into those of [K^-1 -K^-1 H], by Gauss-Jordan elimination. K is positive
 * definite, so it needs no pivoting. Returns the largest K_ii (K^-1)_ii, a measure of its condition. */
static double invert(int n, int size, double *restrict map) {
  const int rows = padded(n);
  double diagonal[n + 1], pivot_column[rows + 1], condition = 1;
  EACH(k, n) diagonal[k] = map[k * rows + k];
  EACH(k, n) {
    const double inverse = 1 / map[k * rows + k];
    memcpy(pivot_column, map + k * rows, rows * sizeof(double));
    memset(map + k * rows, 0, rows * sizeof(double));
    map[k * rows + k] = 1;
    EACH(j, size) {
      double *column = map + j * rows;
      const double factor = column[k] * inverse;
      if (factor == 0) continue;
      for (int i = 0; i < rows; i += LANES) *(lanes *)(column + i) -= factor * *(lanes *)(pivot_column + i);
      column[k] = factor;
    }
  }
  for (int k = n * rows; k < size * rows; k++) map[k] = -map[k];
  EACH(k, n) condition = __builtin_fmax(condition, __builtin_fabs(diagonal[k] * map[k * rows + k]));
  return condition;
}

/* Build the maps of the listed stars, with `extra` added to the operator. `work` holds any one map.
 * In single precision, stop at the first star whose condition exceeds `limit`, and return 0. */
int build_maps(const Cells *cells, const Stars *stars, const Sparse *extra, const int32_t *list, int count,
               const int64_t *map_start, int single, double limit, int32_t *place, double *work, void *maps) {
  EACH(m, count) {
    const int s = list[m], n = stars->inner_count[s], rows = padded(n), end = stars->cell_start[s + 1];
    const int size = stars->dof_start[s + 1] - stars->dof_start[s];
    const int32_t *dofs = stars->dofs + stars->dof_start[s];
    memset(work, 0, rows * size * sizeof(double));
    EACH(k, size) place[dofs[k]] = k;
    for (int first = stars->cell_start[s]; first < end; first += LANES) {
      Batch batch;
      int32_t id[LANES];
      lanes matrix[NDOF][NDOF];
      const int loaded = load_from(cells, stars->cell, first, end, id, &batch);
      batch_matrices(&batch, matrix);
      EACH(l, loaded) {
        int at[NDOF];
        EACH(k, NDOF) at[k] = place[cells->dofs[id[l]][k]];
        EACH(i, NDOF) if (at[i] >= 0 && at[i] < n)
          EACH(j, NDOF) if (at[j] >= 0) work[at[j] * rows + at[i]] += matrix[i][j][l];
      }
    }
    if (extra) EACH(i, n)
      for (int k = extra->start[dofs[i]]; k < extra->start[dofs[i] + 1]; k++)
        if (place[extra->column[k]] >= 0) work[place[extra->column[k]] * rows + i] += extra->value[k];
    EACH(k, size) place[dofs[k]] = -1;
    const double condition = invert(n, size, work);
    if (single && condition > limit) return 0;
    if (single) EACH(k, rows * size) ((float *)maps)[map_start[s] + k] = work[k];
    else memcpy((double *)maps + map_start[s], work, rows * size * sizeof(double));
  }
  return 1;
}

INLINE lanes load(const void *maps, int64_t at, int single) {
  if (!single) return *(const lanes *)((const double *)maps + at);
  lanes wide;
  const short_lanes narrow = *(const short_lanes *)((const float *)maps + at);
  UNROLLED(l, LANES) wide[l] = narrow[l];
  return wide;
}

/* result = start + some columns of a map times the entries of x that `dofs` picks, for `height`
 * vectors of rows. It is inlined with a constant height, so that the sums stay in registers. */
INLINE void panel_product(int height, int single, const void *maps, int64_t at, int rows, const int32_t *dofs,
                          int columns, const double *x, const double *start, double *result) {
  lanes even[height], odd[height];
  UNROLLED(v, height) {
    even[v] = start ? *(const lanes *)(start + v * LANES) : (lanes){0};
    odd[v] = (lanes){0};
  }
  int j = 0;
  /* Short columns need two chains of sums to keep the processor busy. */
  if (height <= 4) for (; j + 1 < columns; j += 2, at += 2 * rows) UNROLLED(v, height) {
    even[v] += x[dofs[j]] * load(maps, at + v * LANES, single);
    odd[v] += x[dofs[j + 1]] * load(maps, at + rows + v * LANES, single);
  }
  for (; j < columns; j++, at += rows) UNROLLED(v, height) even[v] += x[dofs[j]] * load(maps, at + v * LANES, single);
  UNROLLED(v, height) *(lanes *)(result + v * LANES) = even[v] + odd[v];
}

#define TALLEST (DIM == 2 ? 3 : 12)
#define PANEL(height)                                                                           \
  case height:                                                                                  \
    if (height <= TALLEST)                                                                      \
      panel_product(height, single, maps, at + row, rows, dofs, columns, x, start ? start + row : NULL, result + row); \
    break;

INLINE void product(int single, const void *maps, int64_t at, int rows, const int32_t *dofs, int columns,
                    const double *x, const double *start, double *result) {
  for (int row = 0; row < rows; row += TALLEST * LANES) switch (smaller(TALLEST, (rows - row) / LANES)) {
    PANEL(1) PANEL(2) PANEL(3) PANEL(4) PANEL(5) PANEL(6) PANEL(7) PANEL(8) PANEL(9) PANEL(10) PANEL(11) PANEL(12)
  }
}

INLINE void sweep_in(int single, const Stars *stars, int first, int end, const void *maps, const int64_t *map_start,
                     const double *rhs, double *particular, double *x, double *change) {
  for (int s = first; s < end; s++) {
    const int n = stars->inner_count[s], rows = padded(n);
    const int halo = stars->dof_start[s + 1] - stars->dof_start[s] - n;
    const int32_t *dofs = stars->dofs + stars->dof_start[s];
    double solution[rows + 1];
    if (rhs) product(single, maps, map_start[s], rows, dofs, n, rhs, NULL, particular);
    product(single, maps, map_start[s] + n * rows, rows, dofs + n, halo, x, particular, solution);
    if (change) EACH(i, n) change[dofs[i]] += solution[i] - x[dofs[i]];
    else EACH(i, n) x[dofs[i]] = solution[i];
    particular += rows;
  }
}

/* Solve on the stars from `first` to `end` in turn. `particular` keeps each star's inverse times the
 * right-hand side: give `rhs` only when that is new. With `change`, leave x and add up the updates. */
void sweep(int single, const Stars *stars, int first, int end, const void *maps, const int64_t *map_start,
           const double *rhs, double *particular, double *x, double *change) {
  if (single) sweep_in(1, stars, first, end, maps, map_start, rhs, particular, x, change);
  else sweep_in(0, stars, first, end, maps, map_start, rhs, particular, x, change);
}
