/* Dense maps for the stars of vertices.
 *
 * The map of a star has a column for each of its unknowns, which holds the inverse of its matrix,
 * and then one for each unknown of its halo, which holds minus the inverse times the coupling to
 * it. Columns are padded to whole vectors. The two parts are stored apart, since most sweeps read
 * only the second.
 */

#define PADDING 16 /* a vector of single precision */

typedef struct {
  const int32_t *cell_start; /* where each star starts in the next two arrays */
  const int32_t *cell;
  const int8_t *corner;      /* which vertex of that cell is the centre */
  int64_t *dof_start;        /* where each star starts in the next array */
  int32_t *dofs;             /* a star's own unknowns, then its halo's */
  int32_t *inner_count;
} Stars;

typedef struct {
  const int64_t (*start)[2]; /* where each star's two parts start */
  double *inverses;
  void *couplings;           /* in single or double precision */
} Maps;

typedef struct {
  const int32_t *start, *column;
  const double *value;
} Sparse;

/* Add the entries of a sparse row that have a place to a dense row. */
INLINE void add_row(const Sparse *matrix, int row, const int32_t *place, int stride, double *dense) {
  for (int k = matrix->start[row]; k < matrix->start[row + 1]; k++)
    if (place[matrix->column[k]] >= 0) dense[place[matrix->column[k]] * stride] += matrix->value[k];
}

INLINE int padded(int n) { return (n + PADDING - 1) / PADDING * PADDING; }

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

#define BLOCK 4

/* column = column with `count` rows from `first` on made zero, plus the panel times those rows. */
INLINE void eliminate(int count, int first, int rows, const double *restrict panel, double *restrict column) {
  double factor[BLOCK], any = 0;
  EACH(b, count) {
    any += __builtin_fabs(factor[b] = column[first + b]);
    column[first + b] = 0;
  }
  if (any != 0) for (int i = 0; i < rows; i += LANES) {
    lanes sum = *(lanes *)(column + i);
    EACH(b, count) sum += factor[b] * *(const lanes *)(panel + b * rows + i);
    *(lanes *)(column + i) = sum;
  }
}

/* Turn the columns of [K H] into those of [K^-1 -K^-1 H], by Gauss-Jordan elimination in blocks. K is
 * positive definite, so it needs no pivoting. Returns the largest K_ii (K^-1)_ii, a measure of its
 * condition, or DBL_MAX if the units put it near the end of the range of single precision. */
static double invert(int n, int size, double *map) {
  const int rows = padded(n);
  double diagonal[n + 1], condition = 1;
  EACH(k, n) diagonal[k] = map[k * rows + k];
  for (int first = 0, count; first < n; first += count) {
    count = first + BLOCK <= n ? BLOCK : 1;
    for (int k = first; k < first + count; k++) {
      double *pivot = map + k * rows;
      const double inverse = 1 / pivot[k];
      EACH(i, rows) pivot[i] *= -inverse;
      pivot[k] = inverse;
      for (int j = first; j < first + count; j++) if (j != k) eliminate(1, k, rows, pivot, map + j * rows);
    }
    EACH(j, size) if (j < first || j >= first + count) {
      if (count == BLOCK) eliminate(BLOCK, first, rows, map + first * rows, map + j * rows);
      else eliminate(1, first, rows, map + first * rows, map + j * rows);
    }
  }
  for (int k = n * rows; k < size * rows; k++) map[k] = -map[k];
  EACH(k, n) {
    if (diagonal[k] < 1e-25 || diagonal[k] > 1e25) return DBL_MAX;
    condition = __builtin_fmax(condition, __builtin_fabs(diagonal[k] * map[k * rows + k]));
  }
  return condition;
}

/* Build the maps of the listed stars, with `extra` added to the operator. `work` holds any one map.
 * Raise `worst` to the largest condition, and stop as soon as that exceeds `limit`. */
void build_maps(const Cells *cells, const Stars *stars, const Sparse *extra, const int32_t *list, int count,
                const Maps *maps, int single, double limit, int32_t *place, double *work, double *worst) {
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
    if (extra) EACH(i, n) add_row(extra, dofs[i], place, rows, work + i);
    EACH(k, size) place[dofs[k]] = -1;
    *worst = __builtin_fmax(*worst, invert(n, size, work));
    if (*worst > limit) return;
    const double *coupling = work + rows * n;
    memcpy(maps->inverses + maps->start[s][0], work, rows * n * sizeof(double));
    if (single) EACH(k, rows * (size - n)) ((float *)maps->couplings)[maps->start[s][1] + k] = coupling[k];
    else memcpy((double *)maps->couplings + maps->start[s][1], coupling, rows * (size - n) * sizeof(double));
  }
}
