/* Sums of small dense blocks. */

typedef struct {
  const int32_t *rows, *columns; /* of each block; negative ones are left out */
  const int32_t *kinds;          /* which of the distinct blocks each is */
  const double *values;          /* by columns, with a spare vector at the end */
} Blocks;

/* array + index, or `otherwise` if the index is negative. A branch would be mispredicted. */
INLINE double *choose(int index, const double *array, const double *otherwise) {
  const intptr_t wanted = (intptr_t)array + index * (intptr_t)sizeof(double);
  return (double *)(wanted ^ ((wanted ^ (intptr_t)otherwise) & -(intptr_t)(index < 0)));
}

INLINE void add_blocks_of(const Blocks *blocks, int count, int height, int width, const double *x, double *y) {
  const int vectors = (height + LANES - 1) / LANES;
  const double zero = 0;
  double unwanted[height];
  memset(unwanted, 0, sizeof unwanted);
  for (int64_t b = 0; b < count; b++) {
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

#define SHAPE(h, w) if (height == (h) && width == (w)) add_blocks_of(blocks, count, h, w, x, y); else

/* y += blocks times x. The shapes of a cycle's transfers get unrolled loops of their own. */
void add_blocks(const Blocks *blocks, int count, int height, int width, const double *x, double *y) {
  enum { FACETS = (CHILDREN * NV + NV * CHILDREN / 2) / 2, FINE_SOLID = (NV + NEDGE) * DIM + FACETS };
  SHAPE(FINE_SOLID, FLUID) SHAPE(FLUID, FINE_SOLID) SHAPE(FACETS, NV) SHAPE(NV, FACETS) SHAPE(INSIDE, INSIDE)
  add_blocks_of(blocks, count, height, width, x, y);
}
