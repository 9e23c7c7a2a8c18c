/* Stored levels: their operator, the halos of their patches, and their sweep in double precision. */

typedef struct {
  const int32_t *start, *dofs;
  const int64_t *inverse_start;
  double *inverses;
} Inverses;

INLINE double row_product(const Sparse *matrix, int row, const double *x) {
  const int end = matrix->start[row + 1];
  double sums[4] = {0};
  int k = matrix->start[row];
  for (; k + 4 <= end; k += 4) UNROLLED(c, 4) sums[c] += matrix->value[k + c] * x[matrix->column[k + c]];
  for (; k < end; k++) sums[0] += matrix->value[k] * x[matrix->column[k]];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

void multiply_rows(const Sparse *matrix, int count, const double *x, double *y) {
  EACH(row, count) y[row] = row_product(matrix, row, x);
}

/* List each patch's unknowns, and then the others that its rows read. `place` is scratch, and -1 before and after. */
void number_patches(const Sparse *matrix, const int32_t *start, const int32_t *members, Stars *patches, int count, int32_t *place) {
  patches->dof_start[0] = 0;
  EACH(p, count) {
    int32_t *dofs = patches->dofs + patches->dof_start[p];
    const int n = patches->inner_count[p] = start[p + 1] - start[p];
    int size = n;
    EACH(i, n) place[dofs[i] = members[start[p] + i]] = i;
    EACH(i, n) for (int k = matrix->start[dofs[i]]; k < matrix->start[dofs[i] + 1]; k++)
      if (place[matrix->column[k]] < 0) dofs[place[matrix->column[k]] = size++] = matrix->column[k];
    EACH(k, size) place[dofs[k]] = -1;
    patches->dof_start[p + 1] = patches->dof_start[p] + size;
  }
}

void invert_patches(const Sparse *matrix, const Inverses *patches, int count, int32_t *place) {
  EACH(p, count) {
    const int n = patches->start[p + 1] - patches->start[p], rows = padded(n);
    const int32_t *dofs = patches->dofs + patches->start[p];
    double *inverse = memset(patches->inverses + patches->inverse_start[p], 0, rows * n * sizeof(double));
    EACH(k, n) place[dofs[k]] = k;
    EACH(i, n) add_row(matrix, dofs[i], place, rows, inverse + i);
    EACH(k, n) place[dofs[k]] = -1;
    invert(n, n, inverse, NULL);
  }
}

/* Solve on the listed patches in turn. */
void sweep_patches(const Sparse *matrix, const Inverses *patches, const double *rhs, double *x, const int32_t *list, int count) {
  EACH(k, count) {
    const int p = list[k], n = patches->start[p + 1] - patches->start[p], rows = padded(n);
    const int32_t *dofs = patches->dofs + patches->start[p];
    double residual[rows], update[rows];
    int32_t in_order[rows];
    EACH(i, n) residual[in_order[i] = i] = rhs[dofs[i]] - row_product(matrix, dofs[i], x);
    product_double(patches->inverses + patches->inverse_start[p], 4096, rows, in_order, n, residual, NULL, update);
    EACH(i, n) x[dofs[i]] += update[i];
  }
}
