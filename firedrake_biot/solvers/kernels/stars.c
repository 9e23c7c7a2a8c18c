/* Dense maps for the stars of vertices.
 *
 * A star with the matrix K, and the entries H for its halo, has the inverse of K and the coupling
 * -K^-1 H. They are stored apart, since most sweeps read only the second. Below double precision,
 * the inverse is that of triangle.c.
 */

enum { DOUBLE, SINGLE, HALF };

typedef struct {
  const int32_t *cell_start; /* where each star starts in the next two arrays */
  const int32_t *cell;
  const int8_t *corner;      /* which vertex of that cell is the centre */
  int64_t *dof_start;        /* where each star starts in the next array */
  int32_t *dofs;             /* a star's own unknowns, then its halo's */
  int32_t *inner_count;
} Stars;

typedef struct {
  const int64_t (*start)[3]; /* the bytes before each star's inverse, coupling and partial solution */
  char *inverses, *couplings;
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

#define INNER (3 * DIM) /* the unknowns of a cell that touch one vertex */

INLINE int inner_unknown(int m, int corner) {
  const int other = m % DIM + (m % DIM >= corner);
  return m < DIM ? corner * DIM + m : (m < 2 * DIM ? SOLID : FLUID) + other;
}

/* Add up the rows of star s, which has n, in the columns that `place` gives. */
static void assemble_star(const Cells *cells, const Stars *stars, int s, int n, const int32_t *place, double *map) {
  const int rows = padded(n), end = stars->cell_start[s + 1];
  for (int first = stars->cell_start[s]; first < end; first += LANES) {
    Batch batch;
    int64_t id[LANES];
    lanes units[INNER][NDOF] = {0}, entries[INNER][NDOF];
    const int loaded = load_from(cells, stars->cell, first, end, id, &batch);
    EACH(l, loaded) UNROLLED(m, INNER) units[m][inner_unknown(m, stars->corner[first + l])][l] = 1;
    EACH(m, INNER) cell_action(&batch, units[m], NULL, entries[m], NULL);
    EACH(l, loaded) {
      int at[NDOF], row[INNER], is_free = 1;
      UNROLLED(k, NDOF) is_free &= (at[k] = place[cells->dofs[id[l]][k]]) >= 0;
      UNROLLED(m, INNER) row[m] = at[inner_unknown(m, stars->corner[first + l])];
      EACH(k, NDOF) {
        double *column = map + at[k] * rows;
        if (is_free) UNROLLED(m, INNER) column[row[m]] += entries[m][k][l];
        else if (at[k] >= 0) EACH(m, INNER) if (row[m] >= 0) column[row[m]] += entries[m][k][l];
      }
    }
  }
}

/* Build the maps of the listed stars, with `extra` added to the operator. `work` holds any one map.
 * Raise `worst` to the largest condition, and stop as soon as that exceeds `limit`. */
void build_maps(const Cells *cells, const Stars *stars, const Sparse *extra, const int32_t *list, int count,
                const Maps *maps, int precision, double limit, int32_t *place, double *work, double *worst) {
  EACH(m, count) {
    const int s = list[m], n = stars->inner_count[s], rows = padded(n);
    const int size = stars->dof_start[s + 1] - stars->dof_start[s];
    const int32_t *dofs = stars->dofs + stars->dof_start[s];
    memset(work, 0, rows * size * sizeof(double));
    EACH(k, size) place[dofs[k]] = k;
    assemble_star(cells, stars, s, n, place, work);
    if (extra) EACH(i, n) add_row(extra, dofs[i], place, rows, work + i);
    EACH(k, size) place[dofs[k]] = -1;

    void *inverse = maps->inverses + maps->start[s][0], *coupling = maps->couplings + maps->start[s][1];
    double diagonal[n + 1];
    EACH(k, n) diagonal[k] = work[k * rows + k];
    if (precision != DOUBLE && extra && !is_symmetric(n, work)) *worst = DBL_MAX;
    *worst = __builtin_fmax(*worst, invert(n, size, work, precision == DOUBLE ? NULL : inverse));
    if (*worst > limit) return;
    if (precision == DOUBLE) memcpy(inverse, work, rows * n * sizeof(double));
    const lanes *solved = (const lanes *)(work + rows * n);
    const int vectors = rows * (size - n) / LANES;
    if (precision == HALF) pack_coupling(n, size - n, diagonal, solved, coupling);
    else if (precision == SINGLE) EACH(v, vectors) ((narrow *)coupling)[v] = __builtin_convertvector(-solved[v], narrow);
    else EACH(v, vectors) ((lanes *)coupling)[v] = -solved[v];
  }
}
