/* The fluxes through the facets inside each coarse cell. */

/* Invert the condensed operator, with `extra` added, on the facets inside each parent. Rows and
 * columns that are fixed come out as zero. `place` is scratch, and -1 before and after. */
void invert_parents(const Cells *cells, const Sparse *extra, int count, const int32_t (*children)[CHILDREN],
                    const int32_t (*facets)[INSIDE], const uint8_t *fixed, int32_t *place,
                    double (*inverses)[INSIDE][INSIDE]) {
  EACH(p, count) {
    Batch batch;
    int64_t id[LANES];
    double work[INSIDE][PADDING] = {0};
    const int32_t *dofs = facets[p];
    EACH(i, INSIDE) if (fixed[dofs[i]]) work[i][i] = 1; else place[dofs[i]] = i;
    for (int first = 0; first < CHILDREN; first += LANES) {
      const int loaded = load_from(cells, children[p], first, CHILDREN, id, &batch);
      EACH(f, NV) {
        lanes unit[NV] = {0}, drag[NV];
        unit[f] = batch.sign[f];
        drag_action(&batch, unit, drag);
        EACH(g, NV) {
          const lanes entry = batch.sign[g] * (drag[g] + unit[f] / batch.capacity);
          EACH(l, loaded) {
            const int i = place[cells->dofs[id[l]][FLUID + f]], j = place[cells->dofs[id[l]][FLUID + g]];
            if (i >= 0 && j >= 0) work[i][j] += entry[l];
          }
        }
      }
    }
    if (extra) EACH(i, INSIDE) if (!fixed[dofs[i]]) add_row(extra, dofs[i], place, PADDING, work[0] + i);
    invert(INSIDE, INSIDE, work[0], NULL);
    EACH(i, INSIDE) {
      place[dofs[i]] = -1;
      EACH(j, INSIDE) inverses[p][i][j] = fixed[dofs[i]] ? 0 : work[i][j];
    }
  }
}
