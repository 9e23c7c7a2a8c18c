/* Dense maps for the stars of vertices.
 *
 * A star with the matrix K, and the entries H for its halo, has the inverse of K and the coupling
 * -K^-1 H. They are stored apart, since most sweeps read only the second. Below double precision,
 * the inverse is that of triangle.c.
 */

#define DOUBLE 0
#define SINGLE 1
#define HALF 2

/* The cells around each of some vertices. */
typedef struct {
  int count, cell_count;
  const int32_t *cell_start LENGTH(count + 1); /* where each star starts in the next two arrays */
  const int32_t *cell LENGTH(cell_start[count]) BELOW(cell_count);
  const int8_t *corner LENGTH(cell_start[count]) BELOW(NV); /* which vertex of that cell is the centre */
} Stars;

/* The unknowns of stars or of patches: each one's own, and then its halo's. */
typedef struct {
  int count, size, most_rows, most_dofs;
  const int64_t *dof_start LENGTH(count + 1);
  const int32_t *dofs LENGTH(dof_start[count]) BELOW(size);
  const int32_t *inner_count LENGTH(count) BELOW(most_rows + 1);
} Neighbourhoods;

typedef struct { int64_t inverse, coupling, partial; } MapBytes; /* see `relax` for the last */

typedef struct {
  const Neighbourhoods *sets;
  int precision WHERE(precision <= HALF);
  const MapBytes *sizes LENGTH(sets.count), *start LENGTH(sets.count);
  uint8_t *inverses ROOM((start["inverse"] + sizes["inverse"]).max(initial=0));
  uint8_t *couplings ROOM((start["coupling"] + sizes["coupling"]).max(initial=0));
  uint8_t *partials ROOM((start["partial"] + sizes["partial"]).max(initial=0));
} Maps;

KERNEL void measure_maps(const Neighbourhoods *sets, int precision WHERE(precision <= HALF), MapBytes *sizes LENGTH(sets.count)) {
  EACH(s, sets->count) {
    const int64_t n = sets->inner_count[s], rows = padded(n), halo = sets->dof_start[s + 1] - sets->dof_start[s] - n;
    const int64_t coupling = precision == HALF ? rows + padded(halo) + rows * ((halo + 1) / 2) : rows * halo;
    if (precision == DOUBLE) sizes[s] = (MapBytes){8 * rows * n, 8 * coupling, 8 * rows};
    else sizes[s] = (MapBytes){4 * (precision == HALF ? packed_triangle_size(n) : triangle_size(n)), 4 * coupling, 4 * rows};
  }
}

INLINE int touches(int k, int corner) { return k < SOLID ? k / DIM == corner : (k - SOLID) % NV != corner; }

INLINE uint64_t mix(uint64_t hash, uint64_t value) {
  hash = (hash ^ value) * 0x9E3779B97F4A7C15u;
  return hash ^ (hash >> 29);
}

/* List the free unknowns of each star in order of first appearance, which is the same for congruent
 * stars, and hash how its cells share them. */
KERNEL void number_stars(const Stars *stars, int vector_size, const bool *fixed LENGTH(vector_size),
                         const int32_t (*cell_dofs)[NDOF] LENGTH(stars.cell_count) BELOW(vector_size),
                         int64_t *dof_start LENGTH(stars.count + 1), int32_t *listed ROOM(len(stars.cell) * NDOF),
                         int32_t *inner_count LENGTH(stars.count), uint64_t *hashes LENGTH(stars.count), int32_t *place SCRATCH(vector_size)) {
  dof_start[0] = 0;
  EACH(s, stars->count) {
    int32_t *dofs = listed + dof_start[s];
    int size = 0;
    uint64_t hash = 0;
    for (int inner = 1; inner >= 0; inner--) {
      for (int c = stars->cell_start[s]; c < stars->cell_start[s + 1]; c++) UNROLLED(k, NDOF) {
        const int32_t dof = cell_dofs[stars->cell[c]][k];
        if (touches(k, stars->corner[c]) != inner) continue;
        if (!fixed[dof] && place[dof] < 0) dofs[place[dof] = size++] = dof;
        hash = mix(hash, (place[dof] + 2) * NDOF + k);
      }
      if (inner) inner_count[s] = size;
    }
    EACH(k, size) place[dofs[k]] = -1;
    dof_start[s + 1] = dof_start[s] + size;
    hashes[s] = hash;
  }
}

/* Fold the keys of each star's cells into its hash. */
KERNEL void hash_stars(const Stars *stars, const uint64_t *cell_keys LENGTH(stars.cell_count), uint64_t *hashes LENGTH(stars.count)) {
  EACH(s, stars->count)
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
    lanes units[INNER][NDOF] = {0}, entries[INNER][NDOF];
    load_batch(cells, stars->cell, first, end, &batch);
    EACH(l, batch.count) UNROLLED(m, INNER) units[m][inner_unknown(m, stars->corner[first + l])][l] = 1;
    EACH(m, INNER) cell_action(&batch, units[m], NULL, entries[m], NULL);
    EACH(l, batch.count) {
      int at[NDOF], row[INNER], is_free = 1;
      UNROLLED(k, NDOF) is_free &= (at[k] = place[cells->dofs[batch.id[l]][k]]) >= 0;
      UNROLLED(m, INNER) row[m] = at[inner_unknown(m, stars->corner[first + l])];
      EACH(k, NDOF) {
        if (at[k] < 0) continue;
        double *column = map + at[k] * rows;
        if (is_free) UNROLLED(m, INNER) column[row[m]] += entries[m][k][l];
        else EACH(m, INNER) if (row[m] >= 0) column[row[m]] += entries[m][k][l];
      }
    }
  }
}

/* Build the maps of the chosen sets, for the operator on the cells of some stars plus `extra` and `more`. `work` holds
 * any one map. Return the largest condition, and stop as soon as that exceeds `limit`. */
KERNEL double build_maps(const Maps *maps, const Cells *cells OPTIONAL WHERE(cells.size == maps.sets.size),
                         const Stars *stars OPTIONAL WHERE(cells and stars.cell_count == cells.count and stars.count == maps.sets.count),
                         const Sparse *extra OPTIONAL WHERE(extra.column_count == maps.sets.size),
                         const Sparse *more OPTIONAL WHERE(extra and more.row_count == extra.row_count and more.column_count == maps.sets.size),
                         int count, const int32_t *chosen LENGTH(count) BELOW(maps.sets.count), double limit,
                         double *work ROOM(maps.sets.most_rows * maps.sets.most_dofs), int32_t *place SCRATCH(maps.sets.size)) {
  const Neighbourhoods *sets = maps->sets;
  const int precision = maps->precision;
  double worst = 1;
  EACH(m, count) {
    const int s = chosen[m], n = sets->inner_count[s], rows = padded(n);
    const int size = sets->dof_start[s + 1] - sets->dof_start[s];
    const int32_t *dofs = sets->dofs + sets->dof_start[s];
    memset(work, 0, rows * size * sizeof(double));
    EACH(k, size) place[dofs[k]] = k;
    if (stars) assemble_star(cells, stars, s, n, place, work);
    EACH_TERM(term, extra, more) EACH(i, n) add_row(term, dofs[i], place, rows, work + i);
    EACH(k, size) place[dofs[k]] = -1;

    void *inverse = maps->inverses + maps->start[s].inverse, *coupling = maps->couplings + maps->start[s].coupling;
    double diagonal[n + 1];
    float unpacked[precision == HALF ? triangle_size(n) + 1 : 1];
    EACH(k, n) diagonal[k] = work[k * rows + k];
    if (precision != DOUBLE && extra && !is_symmetric(n, work)) worst = DBL_MAX;
    float *triangle = precision == DOUBLE ? NULL : precision == HALF ? unpacked : inverse;
    worst = __builtin_fmax(worst, invert(n, precision == HALF ? n : size, work, !triangle, triangle));
    if (worst > limit) break;
    if (precision == DOUBLE) memcpy(inverse, work, rows * n * sizeof(double));
    const lanes *solved = (const lanes *)(work + rows * n);
    const int vectors = rows * (size - n) / LANES;
    if (precision == HALF) pack_maps(n, size - n, diagonal, unpacked, work + rows * n, inverse, coupling);
    else if (precision == SINGLE) EACH(v, vectors) ((narrow *)coupling)[v] = __builtin_convertvector(-solved[v], narrow);
    else EACH(v, vectors) ((lanes *)coupling)[v] = -solved[v];
  }
  return worst;
}
