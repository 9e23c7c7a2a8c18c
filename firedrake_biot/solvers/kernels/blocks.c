/* Sums of small dense blocks. */

typedef struct {
  int count, height, width, kind_count, row_count, column_count;
  const int32_t *rows LENGTH(count * height) BELOW(row_count); /* of each block; negative ones are left out */
  const int32_t *columns LENGTH(count * width) BELOW(column_count);
  const int32_t *kinds LENGTH(count) BELOW(kind_count);               /* which of the distinct blocks each is */
  const double *values LENGTH(kind_count * height * width + PADDING); /* by columns, with a spare vector */
} Blocks;

/* array + index, or `otherwise` if the index is negative. A branch would be mispredicted. */
INLINE double *choose(int index, const double *array, const double *otherwise) {
  const intptr_t wanted = (intptr_t)array + index * (intptr_t)sizeof(double);
  return (double *)(wanted ^ ((wanted ^ (intptr_t)otherwise) & -(intptr_t)(index < 0)));
}

INLINE void add_blocks_of(const Blocks *blocks, int height, int width, const double *x, double *y) {
  const int vectors = (height + LANES - 1) / LANES;
  const double zero = 0;
  double unwanted[height];
  memset(unwanted, 0, sizeof unwanted);
  for (int64_t b = 0, count = blocks->count; b < count; b++) {
    const int32_t *rows = blocks->rows + b * height, *columns = blocks->columns + b * width;
    const double *values = blocks->values + (int64_t)blocks->kinds[b] * height * width;
    lanes sum[vectors];
    UNROLLED(v, vectors) sum[v] = (lanes){0};
    UNROLLED(j, width) {
      const double factor = *choose(columns[j], x, &zero);
      UNROLLED(v, vectors) sum[v] += factor * ((const lanes *)(values + j * height))[v];
    }
    UNROLLED(i, height) *choose(rows[i], y, unwanted + i) += ((double *)sum)[i];
  }
}

#define SHAPE(h, w) if (blocks->height == (h) && blocks->width == (w)) add_blocks_of(blocks, h, w, x, y); else

/* y += blocks times x. The shapes of a cycle's transfers get unrolled loops of their own. */
KERNEL void add_blocks(const Blocks *blocks, const double *x ROOM(blocks.column_count), double *y ROOM(blocks.row_count)) {
  SHAPE(FINE_SOLID, FLUID) SHAPE(FLUID, FINE_SOLID) SHAPE(FACETS, NV) SHAPE(NV, FACETS) SHAPE(INSIDE, INSIDE)
  SHAPE(INSIDE, 1) SHAPE(1, INSIDE)
  add_blocks_of(blocks, blocks->height, blocks->width, x, y);
}
