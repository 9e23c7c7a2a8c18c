/* The operator on a whole mesh, in closed form or stored. */

typedef struct Batch {
  int count; /* of the cells. The last one fills the other lanes. */
  int64_t id[LANES];
  bool is_stored;
  union { ClosedBatch closed; StoredBatch stored; };
} Batch;

/* Load up to LANES cells of a list, or of all cells if there is none. */
static void load_batch(const Cells *cells, const int32_t *list, int first, int end, Batch *b) {
  b->count = smaller(LANES, end - first);
  EACH(l, LANES) {
    const int k = first + smaller(l, b->count - 1);
    b->id[l] = list ? list[k] : k;
  }
  b->is_stored = cells->stored;
  if (b->is_stored) load_stored(cells, b->id, 0, &b->stored);
  else load_closed(cells, b->id, &b->closed);
}

/* Apply the operator to x and a pressure, which gives y and the row of the mass balance. With no
 * pressure, take the one that makes that row zero: this is the condensed operator. */
INLINE void cell_action(const Batch *b, const lanes *x, const lanes *pressure, lanes *y, lanes *mass) {
  if (b->is_stored) stored_action(&b->stored, x, pressure, y, mass);
  else closed_action(&b->closed, x, pressure, y, mass);
}

/* Column k of the solid's block and, for a facet, that of the fluid's: with no pressure they do not couple. */
INLINE void probe(const Batch *b, int k, lanes column[NDOF]) {
  lanes unit[NDOF] = {0}, no_pressure = {0};
  unit[k] = unit[k < SOLID ? k : k + NV] = no_pressure + 1;
  cell_action(b, unit, &no_pressure, column, NULL);
}

INLINE void add_batch(const Cells *cells, const Batch *batch, const int64_t id[LANES], int count, const double *x,
                      const double *pressure, double *y, double *mass) {
  lanes ALIGNED in[NDOF], out[NDOF], p = {0}, balance;
  UNROLLED(k, NDOF) in[k] = GATHER(x[cells->dofs[id[l]][k]]);
  if (pressure) p = GATHER(pressure[id[l]]);
  cell_action(batch, in, pressure ? &p : NULL, out, &balance);
  UNROLLED(k, NDOF) EACH(l, count) y[cells->dofs[id[l]][k]] += ((const double *)out)[k * LANES + l];
  if (mass) EACH(l, count) mass[id[l]] = balance[l];
}

/* Add the action of the first `count` cells to y. Without pressures, it is the condensed one. */
KERNEL void add_action(const Cells *cells, int count WHERE(count <= cells.count), const double *x LENGTH(cells.size),
                       const double *pressure OPTIONAL LENGTH(count), double *y LENGTH(cells.size), double *mass OPTIONAL LENGTH(count)) {
  const Cells copy = *cells; /* which no write to y can change */
  cells = &copy;
  Batch batch ALIGNED;
  int64_t first = 0;
  /* In whole batches the compiler sees that the cells are consecutive, and spares their addresses. */
  for (; first + LANES <= count; first += LANES) {
    int64_t id[LANES];
    UNROLLED(l, LANES) id[l] = first + l;
    batch.is_stored = cells->stored;
    if (batch.is_stored) load_stored(cells, id, 6 * LANES, &batch.stored);
    else {
      UNROLLED(line, (int)(LANES * sizeof(Properties) + 63) / 64) fetch(cells->properties + first, 4096 + 64 * line);
      load_closed(cells, id, &batch.closed);
    }
    add_batch(cells, &batch, id, LANES, x, pressure, y, mass);
  }
  if (first == count) return;
  load_batch(cells, NULL, first, count, &batch);
  add_batch(cells, &batch, batch.id, batch.count, x, pressure, y, mass);
}

/* Add to `loads` what a right-hand side of the mass balance becomes when the pressure is eliminated.
 * The `alphas` come apart from the other properties, which would fill the cache. */
KERNEL void add_pressure_loads(const Cells *cells, int count WHERE(count <= cells.count), const double *alphas ROOM(count),
                               const double *mass LENGTH(count), double *loads LENGTH(cells.size)) {
  EACH(c, count) {
    const double pressure = -mass[c] / cells->capacities[c], alpha = alphas[c];
    if (cells->stored) UNROLLED(k, NDOF) loads[cells->dofs[c][k]] += cells->stored->couplings[c][k] * pressure;
    else UNROLLED(f, NV) {
      const double push = cells->signs[c][f] * pressure;
      loads[cells->dofs[c][SOLID + f]] += alpha * push;
      loads[cells->dofs[c][FLUID + f]] += push;
    }
  }
}

/* Find the fluid that x takes from each cell. */
KERNEL void find_demands(const Cells *cells, int count WHERE(count <= cells.count), const double *alphas ROOM(count),
                         const double *x LENGTH(cells.size), double *demands LENGTH(count)) {
  EACH(c, count) {
    double demand = 0;
    if (cells->stored) UNROLLED(k, NDOF) demand += cells->stored->couplings[c][k] * x[cells->dofs[c][k]];
    else UNROLLED(f, NV) demand += cells->signs[c][f] * (alphas[c] * x[cells->dofs[c][SOLID + f]] + x[cells->dofs[c][FLUID + f]]);
    demands[c] = demand;
  }
}

/* Fill `is_flat`, which must start as false. */
KERNEL void mark_flat_cells(const Cells *cells) {
  for (int first = 0; first < cells->count; first += LANES) {
    ClosedBatch batch;
    int64_t id[LANES];
    lanes kept;
    EACH(l, LANES) id[l] = smaller(first + l, cells->count - 1);
    load_closed(cells, id, &batch);
    adapt_drag(&batch, &kept);
    EACH(l, LANES) cells->is_flat[id[l]] = kept[l] < 1;
  }
}

/* Add the diagonal of the displacement and flux blocks of the first `count` cells. */
KERNEL void add_diagonal(const Cells *cells, int count WHERE(count <= cells.count), double *diagonal LENGTH(cells.size)) {
  const Matrices *stored = cells->stored;
  if (stored) EACH(c, count) {
    UNROLLED(k, FLUID) diagonal[cells->dofs[c][k]] += stored->solids[c][pair(k, k)];
    UNROLLED(f, NV) diagonal[cells->dofs[c][FLUID + f]] += cells->drag_scale * stored->drags[c][pair(f, f)];
  }
  else for (int first = 0; first < count; first += LANES) {
    Batch batch;
    load_batch(cells, NULL, first, count, &batch);
    EACH(k, FLUID) {
      lanes column[NDOF];
      probe(&batch, k, column);
      EACH(l, batch.count) {
        diagonal[cells->dofs[first + l][k]] += column[k][l];
        if (k >= SOLID) diagonal[cells->dofs[first + l][k + NV]] += column[k + NV][l];
      }
    }
  }
}

/* The solid's block, the drag or both, of some chosen cells or of the first. The closed form leaves out its term in lambda. */
KERNEL void solid_and_drag(const Cells *cells, int count WHERE(count <= cells.count), const int32_t *chosen OPTIONAL LENGTH(count) BELOW(cells.count),
                           double (*solids)[FLUID][FLUID] OPTIONAL LENGTH(count), double (*drags)[NV][NV] OPTIONAL LENGTH(count)) {
  for (int first = 0; first < count; first += LANES) {
    Batch batch;
    load_batch(cells, chosen, first, count, &batch);
    if (!batch.is_stored) batch.closed.lame = (lanes){0};
    for (int k = solids ? 0 : SOLID; k < FLUID; k++) {
      lanes column[NDOF];
      probe(&batch, k, column);
      if (solids) EACH(l, batch.count) UNROLLED(j, FLUID) solids[first + l][k][j] = column[j][l];
      if (drags && k >= SOLID) EACH(l, batch.count) EACH(f, NV) drags[first + l][k - SOLID][f] = column[FLUID + f][l];
    }
  }
}

/* The condensed element matrices of the chosen cells. */
KERNEL void condensed_matrices(const Cells *cells, int count, const int32_t *chosen LENGTH(count) BELOW(cells.count),
                               double (*matrices)[NDOF][NDOF] LENGTH(count)) {
  for (int first = 0; first < count; first += LANES) {
    Batch batch;
    load_batch(cells, chosen, first, count, &batch);
    EACH(k, NDOF) {
      lanes unit[NDOF] = {0}, column[NDOF];
      unit[k] += 1;
      cell_action(&batch, unit, NULL, column, NULL);
      EACH(l, batch.count) EACH(j, NDOF) matrices[first + l][k][j] = column[j][l];
    }
  }
}
