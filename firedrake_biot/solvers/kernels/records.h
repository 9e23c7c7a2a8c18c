/* The records that several kernels read. The loader defines DIM.
 *
 * The unknowns of a cell are the displacement at each vertex, the volume that the displacement
 * sweeps through each facet, and the volume of fluid that crosses each facet during the step.
 * Facet f lies opposite vertex f.
 */

#define NV (DIM + 1)       /* vertices, and facets */
#define NEDGE (DIM * NV / 2)
#define SOLID (NV * DIM)   /* where the fluxes of the displacement start */
#define FLUID (SOLID + NV) /* where the fluxes of the fluid start */
#define NDOF (FLUID + NV)
#define CHILDREN (1 << DIM)
#define INSIDE (CHILDREN * NV / 4)               /* facets between the children */
#define FACETS (3 * INSIDE)                      /* all their facets */
#define FINE_SOLID ((NV + NEDGE) * DIM + FACETS) /* all their unknowns of the solid */
#define SOLID_PAIRS (FLUID * (FLUID + 1) / 2)
#define FLUID_PAIRS (NV * (NV + 1) / 2)

typedef struct { double shear, lame, alpha, storage, resistivity[DIM][DIM]; } Properties; /* the last over dt */

/* Element matrices. Of a symmetric one, the rows of the lower triangle follow each other. */
typedef struct {
  int count;
  double (*solids)[SOLID_PAIRS] LENGTH(count);
  double (*drags)[FLUID_PAIRS] LENGTH(count); /* for a dt of one */
  double (*couplings)[NDOF] LENGTH(count);    /* the fluid that each unknown takes from the cell */
} Matrices;

typedef struct {
  int count, vertex_count, size; /* the last of a local vector */
  const int32_t (*vertices)[NV] LENGTH(count) BELOW(vertex_count);
  const int32_t (*dofs)[NDOF] LENGTH(count) BELOW(size);
  const int8_t (*signs)[NV] LENGTH(count); /* +1 where a facet's unknown counts outwards */
  const double (*coordinates)[DIM] LENGTH(vertex_count);
  const Properties *properties LENGTH(count);
  const double *capacities LENGTH(count); /* the storage times the volume */
  bool *is_flat LENGTH(count);            /* where the drag is adapted */
  const Matrices *stored OPTIONAL WHERE(stored.count == count); /* in place of the closed form */
  double drag_scale;                      /* of those */
} Cells;

typedef struct {
  int row_count, column_count;
  const int32_t *start LENGTH(row_count + 1);
  const int32_t *column ROOM(start[row_count]) BELOW(column_count);
  const double *value ROOM(start[row_count]);
} Sparse;

#define EACH_TERM(term, first, second) for (const Sparse *term = first, *next = second; term; term = next, next = NULL)
#define EACH_OF(k, sparse, row) if (sparse) for (int k = (sparse)->start[row]; k < (sparse)->start[row + 1]; k++)

/* Add the entries of a sparse row that have a place to a dense row. */
INLINE void add_row(const Sparse *matrix, int row, const int32_t *place, int stride, double *dense) {
  for (int k = matrix->start[row]; k < matrix->start[row + 1]; k++)
    if (place[matrix->column[k]] >= 0) dense[place[matrix->column[k]] * stride] += matrix->value[k];
}

INLINE void add_multiple(int n, double factor, const double *restrict x, double *restrict y) {
  const int whole = n - n % LANES;
  for (int i = 0; i < whole; i += LANES) *(lanes *)(y + i) += factor * *(const lanes *)(x + i);
  for (int i = whole; i < n; i++) y[i] += factor * x[i];
}
