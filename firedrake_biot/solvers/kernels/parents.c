/* The fluxes through the facets inside each coarse cell. */

/* Invert the condensed operator, with `extra` added, on the facets inside each parent. Rows and
 * columns that are fixed come out as zero. */
KERNEL void invert_parents(const Cells *cells, const Sparse *extra OPTIONAL WHERE(extra.row_count == extra.column_count == cells.size),
                           int count, const int32_t (*children)[CHILDREN] LENGTH(count) BELOW(cells.count),
                           const int32_t (*facets)[INSIDE] LENGTH(count) BELOW(cells.size), const bool *fixed LENGTH(cells.size),
                           double (*inverses)[INSIDE][INSIDE] LENGTH(count), int32_t *place SCRATCH(cells.size)) {
  EACH(p, count) {
    double work[INSIDE][PADDING] = {0};
    const int32_t *dofs = facets[p];
    EACH(i, INSIDE) if (fixed[dofs[i]]) work[i][i] = 1; else place[dofs[i]] = i;
    for (int first = 0; first < CHILDREN; first += LANES) {
      Batch batch;
      lanes block[NV][NV];
      load_batch(cells, children[p], first, CHILDREN, &batch);
      if (batch.is_stored) stored_fluid_block(&batch.stored, block);
      else closed_fluid_block(&batch.closed, block);
      EACH(l, batch.count) EACH(f, NV) EACH(g, NV) {
        const int i = place[cells->dofs[batch.id[l]][FLUID + f]], j = place[cells->dofs[batch.id[l]][FLUID + g]];
        if (i >= 0 && j >= 0) work[i][j] += block[f][g][l];
      }
    }
    if (extra) EACH(i, INSIDE) if (!fixed[dofs[i]]) add_row(extra, dofs[i], place, PADDING, (double *)work + i);
    invert(INSIDE, INSIDE, (double *)work, true, NULL);
    EACH(i, INSIDE) {
      place[dofs[i]] = -1;
      EACH(j, INSIDE) inverses[p][i][j] = fixed[dofs[i]] ? 0 : work[i][j];
    }
  }
}
