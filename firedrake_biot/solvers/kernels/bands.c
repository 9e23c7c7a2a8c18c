/* Exact solves, in double precision, on sets of unknowns whose matrices are narrow bands or small. */

/* The operator is `matrix`, plus any `more`, plus that of any `cells`. */
typedef struct {
  int count, size;
  const Sparse *matrix OPTIONAL WHERE(matrix.column_count == size);
  const Sparse *more OPTIONAL WHERE(matrix and more.row_count == matrix.row_count and more.column_count == size);
  const Cells *cells OPTIONAL WHERE(cells.size == size);
  const Sparse *around OPTIONAL WHERE(cells and around.row_count == count and around.column_count == cells.count); /* each set's cells */
  const int32_t *start LENGTH(count + 1), *dofs LENGTH(start[count]) BELOW(matrix.row_count if matrix else size);
} Bands;

/* L D L^T, by rows. A row runs from its first entry that is not zero to the diagonal, which holds 1 / D. */
typedef struct {
  const Bands *bands;
  const int64_t *row_start LENGTH(len(bands.dofs) + 1);
  double *values LENGTH(row_start[-1]);
} Factors;

#define EACH_BATCH(k, sparse, row) if (sparse) for (int k = (sparse)->start[row]; k < (sparse)->start[row + 1]; k += LANES)

/* Find the length of each row of the factors. */
KERNEL void measure_bands(const Bands *bands, int32_t *lengths LENGTH(len(bands.dofs)), int32_t *place SCRATCH(bands.size)) {
  EACH(s, bands->count) {
    const int n = bands->start[s + 1] - bands->start[s];
    const int32_t *dofs = bands->dofs + bands->start[s];
    int32_t *first = lengths + bands->start[s];
    EACH(i, n) first[i] = place[dofs[i]] = i;
    EACH_TERM(matrix, bands->matrix, bands->more) EACH(i, n) EACH_OF(k, matrix, dofs[i])
      if (place[matrix->column[k]] >= 0) first[i] = smaller(first[i], place[matrix->column[k]]);
    EACH_OF(c, bands->around, s) {
      int at[NDOF], least = n;
      EACH(k, NDOF) if ((at[k] = place[bands->cells->dofs[bands->around->column[c]][k]]) >= 0) least = smaller(least, at[k]);
      EACH(k, NDOF) if (at[k] >= 0) first[at[k]] = smaller(first[at[k]], least);
    }
    EACH(i, n) first[i] = i + 1 - first[i], place[dofs[i]] = -1;
  }
}

/* Row i of a set, such that its entry j is that of column j. Only those from `first_column` on exist. */
#define ENTRY(i, j) values[row_start[(i) + 1] - 1 - (i) + (j)]
INLINE int first_column(const int64_t *row_start, int i) { return i + 1 - (row_start[i + 1] - row_start[i]); }

static void assemble_band(const Bands *bands, int s, const int32_t *place, const int64_t *row_start, double *values) {
  const Sparse *around = bands->around;
  EACH_TERM(matrix, bands->matrix, bands->more) EACH(i, bands->start[s + 1] - bands->start[s]) EACH_OF(k, matrix, bands->dofs[bands->start[s] + i]) {
    const int j = place[matrix->column[k]];
    if (0 <= j && j <= i) ENTRY(i, j) += matrix->value[k];
  }
  EACH_BATCH(first, around, s) {
    Batch batch;
    int at[LANES][NDOF];
    load_batch(bands->cells, around->column, first, around->start[s + 1], &batch);
    EACH(l, batch.count) EACH(k, NDOF) at[l][k] = place[bands->cells->dofs[batch.id[l]][k]];
    EACH(k, NDOF) {
      lanes unit[NDOF] = {0}, column[NDOF];
      unit[k] += 1;
      cell_action(&batch, unit, NULL, column, NULL);
      EACH(l, batch.count) if (at[l][k] >= 0) EACH(m, NDOF) if (at[l][m] >= at[l][k]) ENTRY(at[l][m], at[l][k]) += column[m][l];
    }
  }
}

KERNEL void factorise_bands(const Factors *factors, int32_t *place SCRATCH(factors.bands.size)) {
  const Bands *bands = factors->bands;
  double *values = factors->values;
  EACH(s, bands->count) {
    const int n = bands->start[s + 1] - bands->start[s];
    const int32_t *dofs = bands->dofs + bands->start[s];
    const int64_t *row_start = factors->row_start + bands->start[s];
    memset(values + row_start[0], 0, (row_start[n] - row_start[0]) * sizeof(double));
    EACH(i, n) place[dofs[i]] = i;
    assemble_band(bands, s, place, row_start, values);
    EACH(i, n) {
      const int first = first_column(row_start, i);
      for (int j = first + 1; j < i; j++) {
        const int k = first > first_column(row_start, j) ? first : first_column(row_start, j);
        ENTRY(i, j) -= dot_product(j - k, &ENTRY(i, k), &ENTRY(j, k));
      }
      double pivot = ENTRY(i, i);
      for (int j = first; j < i; j++) {
        const double entry = ENTRY(i, j);
        pivot -= entry * (ENTRY(i, j) *= ENTRY(j, j));
      }
      /* A set that holds a whole body with a null space is singular. Its last unknowns then stay. */
      ENTRY(i, i) = pivot > 4 * DBL_EPSILON * ENTRY(i, i) ? 1 / pivot : 0;
      place[dofs[i]] = -1;
    }
  }
}

/* Solve on some sets in turn, and move x `factor` times the way to each solution. */
KERNEL void sweep_bands(const Factors *factors, const double *rhs LENGTH(factors.bands.size), double factor, double *x LENGTH(len(rhs)),
                        double *image LENGTH(len(rhs)), double *change ROOM((factors.bands.start[1:] - factors.bands.start[:-1]).max(initial=0)),
                        int count, const int32_t *solves LENGTH(count) BELOW(factors.bands.count)) {
  const Bands *bands = factors->bands;
  const double *values = factors->values;
  EACH(k, count) {
    const int s = solves[k], n = bands->start[s + 1] - bands->start[s], left = bands->start[bands->count] - bands->start[s];
    const int32_t *dofs = bands->dofs + bands->start[s];
    const int64_t *row_start = factors->row_start + bands->start[s];
    EACH(i, n) image[dofs[i]] = 0;
    EACH_TERM(matrix, bands->matrix, bands->more) EACH(i, n) image[dofs[i]] += row_product(matrix, dofs[i], dofs[smaller(i + 2, left - 1)], x);
    EACH_BATCH(first, bands->around, s) {
      Batch batch;
      load_batch(bands->cells, bands->around->column, first, bands->around->start[s + 1], &batch);
      add_batch(bands->cells, &batch, batch.id, batch.count, x, NULL, image, NULL);
    }
    EACH(i, n) {
      const int first = first_column(row_start, i);
      for (int j = first; j < i; j += 8) fetch(&ENTRY(i, j), 4096);
      change[i] = rhs[dofs[i]] - image[dofs[i]] - dot_product(i - first, &ENTRY(i, first), change + first);
    }
    EACH(i, n) change[i] *= ENTRY(i, i);
    for (int i = n - 1; i >= 0; i--) {
      const int first = first_column(row_start, i);
      add_multiple(i - first, -change[i], &ENTRY(i, first), change + first);
      x[dofs[i]] += factor * change[i];
    }
  }
}
