/* The operator on a whole mesh. */

/* Add the action of the first `count` cells to y. Without pressures, it is the condensed one. */
void add_action(const Cells *cells, int count, const double *x, const double *pressure, double *y, double *mass) {
  for (int first = 0; first < count; first += LANES) {
    Batch batch;
    int32_t id[LANES];
    lanes in[NDOF], out[NDOF], p, balance;
    const int loaded = load_from(cells, NULL, first, count, id, &batch);
    UNROLLED(k, NDOF) UNROLLED(l, LANES) in[k][l] = x[cells->dofs[id[l]][k]];
    if (pressure) EACH(l, LANES) p[l] = pressure[id[l]];
    cell_action(&batch, in, pressure ? &p : NULL, out, &balance);
    EACH(l, loaded) {
      UNROLLED(k, NDOF) y[cells->dofs[id[l]][k]] += out[k][l];
      if (pressure) mass[id[l]] = balance[l];
    }
  }
}

/* Add the diagonal of the displacement and flux blocks of the first `count` cells. */
void add_diagonal(const Cells *cells, int count, double *diagonal) {
  for (int first = 0; first < count; first += LANES) {
    Batch batch;
    int32_t id[LANES];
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
    int32_t id[LANES];
    lanes matrix[NDOF][NDOF];
    const int loaded = load_from(cells, list, first, count, id, &batch);
    batch_matrices(&batch, matrix);
    EACH(l, loaded) EACH(i, NDOF) EACH(j, NDOF) matrices[first + l][i][j] = matrix[i][j][l];
  }
}
