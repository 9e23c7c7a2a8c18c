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

/* Fill the first `inside` rows of `basis`, which has m columns, with the fluxes of least energy that
 * give each cell its share of the agglomerate's outflow. The last cell's share follows from the rest. */
static void extend_inside(const Elements *fine, const double *matrices, const int32_t *cells, int count, const double *shares, const int32_t *place,
                          int inside, int m, const int8_t *signs, double *basis) {
  const int n = inside + count - 1, rows = padded(n);
  double *system = calloc((size_t)rows * (n + m), sizeof(double)), *loads = calloc((size_t)n * m + 1, sizeof(double));
  EACH(c, count) {
    const int first = fine->start[cells[c]], size = fine->start[cells[c] + 1] - first, balance = inside + c;
    const double *matrix = matrices + fine->matrix_start[cells[c]];
    EACH(a, size) {
      const int i = place[fine->dofs[first + a]], sign = fine->signs[first + a];
      if (i < inside) EACH(b, size) {
        const int j = place[fine->dofs[first + b]];
        if (j < inside) system[j * rows + i] += matrix[a * size + b];
        else add_multiple(m, -matrix[a * size + b], basis + j * m, loads + i * m);
      }
      if (balance == n || !sign) continue;
      if (i < inside) system[balance * rows + i] = system[i * rows + balance] = sign;
      else add_multiple(m, -sign, basis + i * m, loads + balance * m);
    }
    if (balance < n) EACH(j, m) loads[balance * m + j] += shares[cells[c]] * signs[j];
  }
  EACH(i, n) EACH(j, m) system[(n + j) * rows + i] = loads[i * m + j];
  invert(n, n + m, system, NULL); /* the balances come last, so no pivot is zero */
  EACH(i, inside) EACH(j, m) basis[i * m + j] = system[(n + j) * rows + i];
  free(system), free(loads);
}

/* Complete the prolongation that `skeleton` gives on the nodes and between agglomerates, and form each
 * agglomerate's matrix. That is the Galerkin product, but with only `softening` times what the
 * prolongation adds to `linear`, if there is one. Any `flows`, a vector for each unknown of each cell, are summed alike. */
KERNEL void join_elements(const Elements *fine, const Insides *insides WHERE(insides.cell_count == fine.count and insides.size <= fine.size),
                          const double *matrices LENGTH(fine.matrix_start[-1]), double *products LENGTH(insides.coarse.matrix_start[-1]),
                          const double *shares LENGTH(fine.count), double softening,
                          const Sparse *skeleton WHERE(skeleton.row_count == fine.size and skeleton.column_count == insides.coarse.size),
                          const Sparse *linear OPTIONAL WHERE(linear.row_count == fine.size and linear.column_count == insides.coarse.size),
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

    double *basis = calloc(2 * (size_t)n * m + 1, sizeof(double)), *image = basis + n * m;
    for (int i = inside; i < n; i++) add_row(skeleton, dofs[i], coarse_place, 1, basis + i * m);
    if (inside) extend_inside(fine, matrices, cells, cell_count, shares, place, inside, m, coarse->signs + coarse->start[a], basis);
    memcpy(insides->blocks + insides->block_start[a], basis, (size_t)inside * m * sizeof(double));
    if (linear) EACH(i, n) {
      add_row(linear, dofs[i], coarse_place, 1, image + i * m);
      EACH(j, m) basis[i * m + j] = softening * basis[i * m + j] + (1 - softening) * image[i * m + j];
      memset(image + i * m, 0, m * sizeof(double));
    }

    EACH(c, cell_count) {
      const int first = fine->start[cells[c]], size = fine->start[cells[c] + 1] - first;
      const double *matrix = matrices + fine->matrix_start[cells[c]];
      EACH(i, size) EACH(j, size)
        add_multiple(m, matrix[i * size + j], basis + place[fine->dofs[first + j]] * m, image + place[fine->dofs[first + i]] * m);
      if (joined_flows) EACH(i, size) EACH(j, m)
        UNROLLED(k, DIM) joined_flows[coarse->start[a] + j][k] += flows[first + i][k] * basis[place[fine->dofs[first + i]] * m + j];
    }
    double *product = products + coarse->matrix_start[a];
    memset(product, 0, (size_t)m * m * sizeof(double));
    EACH(i, n) EACH(j, m) if (basis[i * m + j]) add_multiple(j + 1, basis[i * m + j], image + i * m, product + j * m);
    EACH(j, m) EACH(i, j) product[i * m + j] = product[j * m + i];
    EACH(i, n) place[dofs[i]] = -1;
    free(dofs), free(basis);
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
