/* Levels with a sparse matrix: their operator, the halos of their patches, and their sweep in double precision. */

typedef struct {
  const Sparse *matrix;
  int count;
  const int32_t *start LENGTH(count + 1), *dofs LENGTH(start[count]) BELOW(matrix.row_count);
} Patches;

typedef struct {
  const Patches *patches;
  const int64_t *start LENGTH(patches.count + 1);
  double *values LENGTH(start[patches.count]);
} Inverses;

INLINE double row_product(const Sparse *matrix, int row, const double *x) {
  const int end = matrix->start[row + 1];
  double sums[4] = {0};
  int k = matrix->start[row];
  for (; k + 4 <= end; k += 4) UNROLLED(c, 4) sums[c] += matrix->value[k + c] * x[matrix->column[k + c]];
  for (; k < end; k++) sums[0] += matrix->value[k] * x[matrix->column[k]];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

KERNEL void multiply_rows(const Sparse *matrix, int count WHERE(count <= matrix.row_count), const double *x LENGTH(matrix.column_count),
                          double *y LENGTH(count)) {
  EACH(row, count) y[row] = row_product(matrix, row, x);
}

/* List each patch's unknowns, and then the others that its rows read. */
KERNEL void number_patches(const Patches *patches, int64_t *dof_start LENGTH(patches.count + 1),
                           int32_t *listed ROOM((1 + patches.matrix.start[patches.dofs + 1] - patches.matrix.start[patches.dofs]).sum()),
                           int32_t *place SCRATCH(patches.matrix.column_count)) {
  const Sparse *matrix = patches->matrix;
  dof_start[0] = 0;
  EACH(p, patches->count) {
    const int32_t *members = patches->dofs + patches->start[p];
    const int n = patches->start[p + 1] - patches->start[p];
    int32_t *dofs = listed + dof_start[p];
    int size = n;
    EACH(i, n) place[dofs[i] = members[i]] = i;
    EACH(i, n) for (int k = matrix->start[dofs[i]]; k < matrix->start[dofs[i] + 1]; k++)
      if (place[matrix->column[k]] < 0) dofs[place[matrix->column[k]] = size++] = matrix->column[k];
    EACH(k, size) place[dofs[k]] = -1;
    dof_start[p + 1] = dof_start[p] + size;
  }
}

KERNEL void invert_patches(const Inverses *inverses, int32_t *place SCRATCH(inverses.patches.matrix.column_count)) {
  const Patches *patches = inverses->patches;
  EACH(p, patches->count) {
    const int n = patches->start[p + 1] - patches->start[p], rows = padded(n);
    const int32_t *dofs = patches->dofs + patches->start[p];
    double *inverse = memset(inverses->values + inverses->start[p], 0, rows * n * sizeof(double));
    EACH(k, n) place[dofs[k]] = k;
    EACH(i, n) add_row(patches->matrix, dofs[i], place, rows, inverse + i);
    EACH(k, n) place[dofs[k]] = -1;
    invert(n, n, inverse, NULL);
  }
}

/* Solve on some patches in turn. */
KERNEL void sweep_patches(const Inverses *inverses, const double *rhs LENGTH(inverses.patches.matrix.column_count),
                          double *x LENGTH(len(rhs)), int count, const int32_t *solves LENGTH(count) BELOW(inverses.patches.count)) {
  const Patches *patches = inverses->patches;
  EACH(k, count) {
    const int p = solves[k], n = patches->start[p + 1] - patches->start[p], rows = padded(n);
    const int32_t *dofs = patches->dofs + patches->start[p];
    double residual[rows], update[rows];
    int32_t in_order[rows];
    EACH(i, n) residual[in_order[i] = i] = rhs[dofs[i]] - row_product(patches->matrix, dofs[i], x);
    product_double(inverses->values + inverses->start[p], 4096, rows, in_order, n, residual, NULL, update);
    EACH(i, n) x[dofs[i]] += update[i];
  }
}
