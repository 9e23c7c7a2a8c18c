/* The operator on a whole mesh. */

INLINE void add_batch(const Cells *cells, const Batch *batch, const int64_t id[LANES], int count, const double *x,
                      const double *pressure, double *y, double *mass) {
  lanes in[NDOF], out[NDOF], p, balance;
  UNROLLED(k, NDOF) in[k] = GATHER(x[cells->dofs[id[l]][k]]);
  if (pressure) p = GATHER(pressure[id[l]]);
  cell_action(batch, in, pressure ? &p : NULL, out, &balance);
  EACH(l, count) {
    const int32_t *dofs = cells->dofs[id[l]];
    UNROLLED(k, NDOF) y[dofs[k]] += ((const double *)out)[k * LANES + l];
    if (pressure) mass[id[l]] = balance[l];
  }
}

/* Add the action of the first `count` cells to y. Without pressures, it is the condensed one. */
void add_action(const Cells *cells, int count, const double *x, const double *pressure, double *y, double *mass) {
  Batch batch;
  int64_t first = 0, last[LANES];
  /* In whole batches the compiler sees that the cells are consecutive, and spares their addresses. */
  for (; first + LANES <= count; first += LANES) {
    int64_t id[LANES];
    UNROLLED(l, LANES) id[l] = first + l;
    UNROLLED(line, (NPROP + PER_LINE - 1) / PER_LINE) fetch(cells->properties[first] + 8 * line, 4096);
    load_batch(cells, id, &batch);
    add_batch(cells, &batch, id, LANES, x, pressure, y, mass);
  }
  if (first < count) add_batch(cells, &batch, last, load_from(cells, NULL, first, count, last, &batch), x, pressure, y, mass);
}

typedef struct { double alpha, capacity; } PressureTerms; /* apart, since a cell's properties fill a cache line */

/* Add to `loads` what a right-hand side of the mass balance becomes when the pressure is eliminated. */
void add_pressure_loads(const Cells *cells, int count, const PressureTerms *terms, const double *mass, double *loads) {
  EACH(c, count) {
    const double pressure = -mass[c] / terms[c].capacity, alpha = terms[c].alpha;
    UNROLLED(f, NV) {
      const double push = cells->signs[c][f] * pressure;
      loads[cells->dofs[c][SOLID + f]] += alpha * push;
      loads[cells->dofs[c][FLUID + f]] += push;
    }
  }
}

/* Solve the mass balance of each cell for its pressure. */
void recover_pressure(const Cells *cells, int count, const PressureTerms *terms, const double *mass, const double *x,
                      double *pressure) {
  EACH(c, count) {
    double demand = 0;
    UNROLLED(f, NV)
      demand += cells->signs[c][f] * (terms[c].alpha * x[cells->dofs[c][SOLID + f]] + x[cells->dofs[c][FLUID + f]]);
    pressure[c] = -(mass[c] + demand) / terms[c].capacity;
  }
}

/* Fill `is_flat`, which must start as zero. */
void mark_flat_cells(const Cells *cells, int count) {
  for (int first = 0; first < count; first += LANES) {
    Batch batch;
    int64_t id[LANES];
    const int loaded = load_from(cells, NULL, first, count, id, &batch);
    const lanes kept = adapt_drag(&batch);
    EACH(l, loaded) cells->is_flat[id[l]] = kept[l] < 1;
  }
}

/* Add the diagonal of the displacement and flux blocks of the first `count` cells. */
void add_diagonal(const Cells *cells, int count, double *diagonal) {
  for (int first = 0; first < count; first += LANES) {
    Batch batch;
    int64_t id[LANES];
    const int loaded = load_from(cells, NULL, first, count, id, &batch);
    EACH(k, FLUID) {
      /* With no pressure the two blocks do not couple, so one probe serves both. */
      const int twin = k < SOLID ? k : k + NV;
      lanes unit[NDOF] = {0}, out[NDOF], no_pressure = {0};
      unit[k] = unit[twin] = no_pressure + 1;
      cell_action(&batch, unit, &no_pressure, out, NULL);
      EACH(l, loaded) {
        diagonal[cells->dofs[id[l]][k]] += out[k][l];
        if (twin != k) diagonal[cells->dofs[id[l]][twin]] += out[twin][l];
      }
    }
  }
}

void element_matrices(const Cells *cells, const int32_t *list, int count, double (*matrices)[NDOF][NDOF]) {
  for (int first = 0; first < count; first += LANES) {
    Batch batch;
    int64_t id[LANES];
    lanes matrix[NDOF][NDOF];
    const int loaded = load_from(cells, list, first, count, id, &batch);
    batch_matrices(&batch, matrix);
    EACH(l, loaded) EACH(i, NDOF) EACH(j, NDOF) matrices[first + l][i][j] = matrix[i][j][l];
  }
}
