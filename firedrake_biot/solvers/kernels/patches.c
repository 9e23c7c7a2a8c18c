/* The sweep on a stored level.
 *
 * The rows there are so long that a patch's dense coupling would be ten times the size of the matrix.
 * So a solve takes its residual from the matrix, and only the inverse is kept.
 */

typedef struct {
  const int32_t *start, *dofs;
  const int64_t *inverse_start; /* in bytes */
  char *inverses;
} Patches;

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

/* Invert the matrix of each patch, as `build_maps` does that of a star. */
void invert_patches(const Sparse *matrix, const Patches *patches, int count, int precision, double limit,
                    int32_t *place, double *work, double *worst) {
  EACH(p, count) {
    const int n = patches->start[p + 1] - patches->start[p], rows = padded(n);
    const int32_t *dofs = patches->dofs + patches->start[p];
    void *inverse = patches->inverses + patches->inverse_start[p];
    memset(work, 0, rows * n * sizeof(double));
    EACH(k, n) place[dofs[k]] = k;
    EACH(i, n) add_row(matrix, dofs[i], place, rows, work + i);
    EACH(k, n) place[dofs[k]] = -1;
    *worst = __builtin_fmax(*worst, invert(n, n, work, precision == DOUBLE ? NULL : inverse));
    if (*worst > limit) return;
    if (precision == DOUBLE) memcpy(inverse, work, rows * n * sizeof(double));
  }
}

/* Solve on the listed patches in turn. */
void sweep_patches(const Sparse *matrix, const Patches *patches, int most_rows, int precision, const double *rhs,
                   double *x, const int32_t *list, int count) {
  double residual[most_rows], update[most_rows];
  int32_t in_order[most_rows];
  EACH(i, most_rows) in_order[i] = i;
  EACH(k, count) {
    const int p = list[k], n = patches->start[p + 1] - patches->start[p];
    const int32_t *dofs = patches->dofs + patches->start[p];
    const void *inverse = patches->inverses + patches->inverse_start[p];
    EACH(i, n) residual[i] = rhs[dofs[i]] - row_product(matrix, dofs[i], x);
    if (precision == DOUBLE) product_double(inverse, 4096, padded(n), in_order, n, residual, NULL, update);
    else product_triangle(inverse, 4096, in_order, n, residual, (float *)update);
    EACH(i, n) x[dofs[i]] += precision == DOUBLE ? update[i] : ((float *)update)[i];
  }
}
