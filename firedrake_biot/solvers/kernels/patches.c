/* Levels with a sparse matrix: their operator, and the halos of their patches. */

typedef struct {
  const Sparse *matrix;
  const Sparse *more WHERE(more.row_count == matrix.row_count and more.column_count == matrix.column_count); /* a second term */
  int count;
  const int32_t *start LENGTH(count + 1), *dofs LENGTH(start[count]) BELOW(matrix.row_count);
} Patches;

/* Also fetch the row that is due soon. */
INLINE double row_product(const Sparse *matrix, int row, int due, const double *x) {
  const int end = matrix->start[row + 1];
  const int64_t ahead = matrix->start[due] - matrix->start[row];
  const double *value = matrix->value;
  const int32_t *column = matrix->column;
  lanes sums = {0}, more = {0};
  double sum = 0;
  int64_t k = matrix->start[row];
  for (; k + 2 * LANES <= end; k += 2 * LANES) {
    __builtin_prefetch(column + k + ahead), __builtin_prefetch(value + k + ahead);
    sums += *(const lanes *)(value + k) * GATHER(x[column[k + l]]);
    more += *(const lanes *)(value + k + LANES) * GATHER(x[column[k + LANES + l]]);
  }
  if (k + LANES <= end) sums += *(const lanes *)(value + k) * GATHER(x[column[k + l]]), k += LANES;
  sums += more;
  for (; k < end; k++) sum += value[k] * x[column[k]];
  UNROLLED(l, LANES) sum += sums[l];
  return sum;
}

/* y += the first rows times x. */
KERNEL void multiply_rows(const Sparse *matrix, int count WHERE(count <= matrix.row_count), const double *x LENGTH(matrix.column_count),
                          double *y LENGTH(count)) {
  EACH(row, count) y[row] += row_product(matrix, row, smaller(row + 4, count - 1), x);
}

/* List each patch's unknowns, and then the others that its rows read. */
KERNEL void number_patches(const Patches *patches, int64_t *dof_start LENGTH(patches.count + 1),
                           int32_t *listed ROOM((1 + (patches.matrix.start[1:] - patches.matrix.start[:-1] +
                                                      patches.more.start[1:] - patches.more.start[:-1])[patches.dofs]).sum()),
                           int32_t *place SCRATCH(patches.matrix.column_count)) {
  dof_start[0] = 0;
  EACH(p, patches->count) {
    const int32_t *members = patches->dofs + patches->start[p];
    const int n = patches->start[p + 1] - patches->start[p];
    int32_t *dofs = listed + dof_start[p];
    int size = n;
    EACH(i, n) place[dofs[i] = members[i]] = i;
    EACH_TERM(matrix, patches->matrix, patches->more) EACH(i, n) EACH_OF(k, matrix, dofs[i])
      if (place[matrix->column[k]] < 0) dofs[place[matrix->column[k]] = size++] = matrix->column[k];
    EACH(k, size) place[dofs[k]] = -1;
    dof_start[p + 1] = dof_start[p] + size;
  }
}
