/* Cells with any number of unknowns and a dense matrix each, and how they join into agglomerates. */

typedef struct {
  int count, size;
  const int32_t *start LENGTH(count + 1), *dofs LENGTH(start[count]) BELOW(size); /* the unknowns of each cell */
  const int8_t *signs LENGTH(start[count]); /* 1 or -1 for a facet that counts outwards or inwards, and 0 for a node */
  const int64_t *matrix_start LENGTH(count + 1); /* in an array of their matrices */
} Elements;

typedef struct {
  const Elements *coarse; /* the agglomerates */
  int cell_count, size;   /* of the fine level */
  const int32_t *cell_start LENGTH(coarse.count + 1), *cells LENGTH(cell_start[coarse.count]) BELOW(cell_count);
  const int32_t *row_start LENGTH(coarse.count + 1), *rows LENGTH(row_start[coarse.count]) BELOW(size); /* the facets inside */
  const int64_t *block_start LENGTH(coarse.count + 1);
  double *blocks LENGTH(block_start[coarse.count]); /* by rows: those facets' fluxes, from the agglomerate's unknowns */
} Insides;

INLINE double dot_product(int n, const double *x, const double *y) {
  lanes sums = {0};
  double sum = 0;
  int i = 0;
  for (; i + LANES <= n; i += LANES) sums += *(const lanes *)(x + i) * *(const lanes *)(y + i);
  for (; i < n; i++) sum += x[i] * y[i];
  UNROLLED(l, LANES) sum += sums[l];
  return sum;
}

/* Some rows of a table, each of which is `width` doubles and whole vectors. */
typedef struct Rows { double *table; int width, count; const int32_t *chosen; } Rows;

/* A block of the next function's sums, small enough to stay in registers. */
INLINE void add_block(int height, int vectors, int first, int i, const double *factors, int down, int along, Rows terms, Rows sums) {
#define ROW(rows, k) ((lanes *)(rows.table + rows.chosen[k] * rows.width + i))
  lanes block[4][4] = {0};
  EACH(k, terms.count) UNROLLED(r, height) UNROLLED(v, vectors) block[r][v] += factors[(first + r) * down + k * along] * ROW(terms, k)[v];
  UNROLLED(r, height) UNROLLED(v, vectors) ROW(sums, first + r)[v] += block[r][v];
}

/* Add a matrix times `terms` to the first `end` entries of `sums`. Its entries are `down` apart in a column, and `along` in a row. */
static void add_product(const double *factors, int down, int along, Rows terms, Rows sums, int end) {
  int first = 0, i;
#define BLOCKS(height, vectors) \
  for (; i + (vectors - 1) * LANES < end; i += vectors * LANES) add_block(height, vectors, first, i, factors, down, along, terms, sums);
  for (; i = 0, first + 4 <= sums.count; first += 4) { BLOCKS(4, 2) BLOCKS(4, 1) }
  for (; i = 0, first < sums.count; first++) { BLOCKS(1, 4) BLOCKS(1, 1) }
}

INLINE int whole_vectors(int n) { return (n + LANES - 1) / LANES * LANES; }

/* Fill the first `inside` rows of `basis`, which has m columns and then padding, with the fluxes of least energy that
 * give each cell its share of the agglomerate's outflow. The last cell's share follows from the rest. */
static void extend_inside(const Elements *fine, const double **matrices, const int32_t *cells, int count, const double *shares, const int32_t *place,
                          int inside, int m, const int8_t *signs, double *basis) {
  const int n = inside + count - 1, rows = padded(n), width = whole_vectors(m);
  double *system = zeros((size_t)rows * (n + m)), *loads = zeros((size_t)n * width);
  EACH(c, count) {
    const int first = fine->start[cells[c]], size = fine->start[cells[c] + 1] - first, balance = inside + c;
    const double *matrix = matrices[c];
    int32_t at[size + 1];
    EACH(a, size) at[a] = place[fine->dofs[first + a]];
    EACH(a, size) {
      const int i = at[a], sign = fine->signs[first + a];
      if (i < inside) {
        EACH(b, size) if (at[b] < inside) system[at[b] * rows + i] += matrix[a * size + b];
        /* The rows inside are still zero. */
        add_product(matrix + a * size, 0, 1, (Rows){basis, width, size, at}, (Rows){loads, width, 1, at + a}, m);
      }
      if (balance == n || !sign) continue;
      if (i < inside) system[balance * rows + i] = system[i * rows + balance] = sign;
      else add_multiple(width, sign, basis + i * width, loads + balance * width);
    }
    if (balance < n) EACH(j, m) loads[balance * width + j] -= shares[cells[c]] * signs[j];
  }
  EACH(i, n) EACH(j, m) system[(n + j) * rows + i] = -loads[i * width + j];
  invert(n, n + m, system, false, NULL); /* the balances come last, so no pivot is zero */
  EACH(i, inside) EACH(j, m) basis[i * width + j] = system[(n + j) * rows + i];
  free(system), free(loads);
}

/* Complete the prolongation that `skeleton` gives on the nodes and between agglomerates, and form each
 * agglomerate's matrix. That is the Galerkin product, but with only `softening` times what the
 * prolongation adds to any `linear_flux` of the nodes. Any `flows`, a vector for each unknown of each cell, are summed alike.
 * The solid's `matrices` on a mesh are large, so its `closed_form` can stand for them. */
KERNEL void join_elements(const Elements *fine, const Insides *insides WHERE(insides.cell_count == fine.count and insides.size <= fine.size),
                          const double *matrices OPTIONAL LENGTH(fine.matrix_start[-1]),
                          const Cells *closed_form OPTIONAL WHERE(closed_form.count >= fine.count and (fine.start[1:] - fine.start[:-1] == FLUID).all()),
                          double *products LENGTH(insides.coarse.matrix_start[-1]) WHERE((matrices is None) != (closed_form is None)),
                          const double *shares LENGTH(fine.count), double softening,
                          const Sparse *skeleton WHERE(skeleton.row_count == fine.size and skeleton.column_count == insides.coarse.size),
                          const Sparse *linear_flux OPTIONAL WHERE(linear_flux.row_count == linear_flux.column_count == fine.size),
                          const double (*flows)[DIM] OPTIONAL LENGTH(len(fine.dofs)),
                          double (*joined_flows)[DIM] OPTIONAL LENGTH(len(insides.coarse.dofs)) WHERE(flows is not None),
                          int32_t *place SCRATCH(fine.size), int32_t *coarse_place SCRATCH(insides.coarse.size)) {
  const Elements *coarse = insides->coarse;
  EACH(a, coarse->count) {
    const int32_t *cells = insides->cells + insides->cell_start[a];
    const int cell_count = insides->cell_start[a + 1] - insides->cell_start[a];
    const int inside = insides->row_start[a + 1] - insides->row_start[a], m = coarse->start[a + 1] - coarse->start[a];
    int n = 0, most = 1;
    EACH(c, cell_count) most += fine->start[cells[c] + 1] - fine->start[cells[c]];
    int32_t *dofs = malloc(most * sizeof(int32_t));
    for (; n < inside; n++) place[dofs[n] = insides->rows[insides->row_start[a] + n]] = n;
    EACH(c, cell_count) for (int k = fine->start[cells[c]]; k < fine->start[cells[c] + 1]; k++)
      if (place[fine->dofs[k]] < 0) dofs[place[fine->dofs[k]] = n++] = fine->dofs[k];
    EACH(j, m) coarse_place[coarse->dofs[coarse->start[a] + j]] = j;

    double (*formed)[FLUID][FLUID] = closed_form ? malloc(cell_count * sizeof *formed) : NULL;
    const double *own[cell_count + 1];
    if (closed_form) solid_and_drag(closed_form, cell_count, cells, formed, NULL);
    EACH(c, cell_count) own[c] = closed_form ? (double *)formed[c] : matrices + fine->matrix_start[cells[c]];

    const int width = whole_vectors(m);
    double *basis = zeros((2 * (size_t)n + 4) * width), *image = basis + n * width, *row = image + n * width;
    for (int i = inside; i < n; i++) add_row(skeleton, dofs[i], coarse_place, 1, basis + i * width);
    if (inside) extend_inside(fine, own, cells, cell_count, shares, place, inside, m, coarse->signs + coarse->start[a], basis);
    EACH(i, inside) memcpy(insides->blocks + insides->block_start[a] + (int64_t)i * m, basis + i * width, m * sizeof(double));
    if (linear_flux) EACH(i, n) if (linear_flux->start[dofs[i]] < linear_flux->start[dofs[i] + 1]) {
      memset(row, 0, width * sizeof(double));
      add_multiple(width, softening, basis + i * width, row);
      EACH_OF(k, linear_flux, dofs[i]) EACH_OF(j, skeleton, linear_flux->column[k]) if (coarse_place[skeleton->column[j]] >= 0)
        row[coarse_place[skeleton->column[j]]] += (1 - softening) * linear_flux->value[k] * skeleton->value[j];
      memcpy(basis + i * width, row, width * sizeof(double));
    }

    EACH(c, cell_count) {
      const int first = fine->start[cells[c]], size = fine->start[cells[c] + 1] - first;
      int32_t at[size + 1];
      EACH(i, size) at[i] = place[fine->dofs[first + i]];
      add_product(own[c], size, 1, (Rows){basis, width, size, at}, (Rows){image, width, size, at}, m);
      if (joined_flows) EACH(i, size) EACH(j, m)
        UNROLLED(k, DIM) joined_flows[coarse->start[a] + j][k] += flows[first + i][k] * basis[at[i] * width + j];
    }
    double *product = products + coarse->matrix_start[a];
    int32_t every[n + 4];
    EACH(i, n + 4) every[i] = i;
    for (int j = 0; j < m; j += 4) { /* the lower triangle, four rows at a time */
      const int height = smaller(4, m - j);
      memset(row, 0, height * width * sizeof(double));
      add_product(basis + j, 1, width, (Rows){image, width, n, every}, (Rows){row, width, height, every}, j + height);
      EACH(r, height) EACH(i, j + r + 1) product[(j + r) * m + i] = product[i * m + j + r] = row[r * width + i];
    }
    EACH(j, m) coarse_place[coarse->dofs[coarse->start[a] + j]] = -1;
    EACH(i, n) place[dofs[i]] = -1;
    free(dofs), free(basis), free(formed);
  }
}

/* Add up the cells' matrices. Row i of `holders` has the places in `dofs` of unknown i, and `cell_of` the cell of each place. */
KERNEL void assemble_elements(const Elements *cells, const double *matrices LENGTH(cells.matrix_start[-1]),
                              const Sparse *holders WHERE(holders.row_count == cells.size and holders.column_count == len(cells.dofs)),
                              const int32_t *cell_of LENGTH(len(cells.dofs)) BELOW(cells.count), int32_t *start LENGTH(cells.size + 1),
                              int32_t *column LENGTH(len(matrices)), double *value LENGTH(len(matrices)), int32_t *place SCRATCH(cells.size)) {
  int count = start[0] = 0;
  EACH(row, cells->size) {
    EACH_OF(k, holders, row) {
      const int at = holders->column[k], c = cell_of[at], first = cells->start[c], m = cells->start[c + 1] - first;
      const double *entries = matrices + cells->matrix_start[c] + (int64_t)(at - first) * m;
      EACH(j, m) {
        const int dof = cells->dofs[first + j];
        if (place[dof] < start[row]) column[place[dof] = count] = dof, value[count++] = 0;
        value[place[dof]] += entries[j];
      }
    }
    start[row + 1] = count;
  }
}

/* Move each cell's drag a share of the way to that of its mean flow alone. `flows` has the integral of the velocity
 * for a unit of each unknown, and `resistances` the resistivity over the volume. */
KERNEL void soften_drags(const Elements *cells, const double (*flows)[DIM] LENGTH(len(cells.dofs)), const double *shares LENGTH(cells.count),
                         const double (*resistances)[DIM][DIM] LENGTH(cells.count), double *drags LENGTH(cells.matrix_start[-1])) {
  EACH(c, cells->count) {
    const int first = cells->start[c], m = cells->start[c + 1] - first;
    double *drag = drags + cells->matrix_start[c];
    EACH(i, m) EACH(j, m) {
      double mean = 0;
      UNROLLED(a, DIM) UNROLLED(b, DIM) mean += flows[first + i][a] * resistances[c][a][b] * flows[first + j][b];
      drag[i * m + j] += shares[c] * (mean - drag[i * m + j]);
    }
  }
}

/* Add the fluxes inside the agglomerates to `fine`. */
KERNEL void prolong_insides(const Insides *insides, const double *coarse LENGTH(insides.coarse.size), double *fine ROOM(insides.size)) {
  const Elements *elements = insides->coarse;
  EACH(a, elements->count) {
    const int m = elements->start[a + 1] - elements->start[a];
    const double *row = insides->blocks + insides->block_start[a];
    double values[m + 1];
    EACH(j, m) values[j] = coarse[elements->dofs[elements->start[a] + j]];
    for (int k = insides->row_start[a]; k < insides->row_start[a + 1]; k++, row += m) fine[insides->rows[k]] += dot_product(m, row, values);
  }
}

/* Apply the transpose of that, and add to `coarse`. */
KERNEL void restrict_insides(const Insides *insides, const double *fine ROOM(insides.size), double *coarse LENGTH(insides.coarse.size)) {
  const Elements *elements = insides->coarse;
  EACH(a, elements->count) {
    const int m = elements->start[a + 1] - elements->start[a];
    const double *row = insides->blocks + insides->block_start[a];
    double values[m + 1];
    EACH(j, m) values[j] = 0;
    for (int k = insides->row_start[a]; k < insides->row_start[a + 1]; k++, row += m) add_multiple(m, fine[insides->rows[k]], row, values);
    EACH(j, m) coarse[elements->dofs[elements->start[a] + j]] += values[j];
  }
}
