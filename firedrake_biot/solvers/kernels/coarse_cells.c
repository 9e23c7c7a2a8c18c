/* From stored element matrices to those of coarser levels. */

/* Add Q^T A Q to `sum`, and a coupling times Q to `coarse_coupling`. Row k of Q is row place[dofs[k]] of `block`. */
INLINE void add_galerkin(int n, const double *packed, const double *coupling, const int32_t *dofs, const int32_t *place,
                         const double *block, double *sum, double *coarse_coupling) {
  const double *q[FLUID];
  UNROLLED(k, n) q[k] = block + place[dofs[k]] * n;
  EACH(i, n) {
    double image[FLUID] = {0};
    UNROLLED(j, n) add_multiple(n, packed[pair(i, j)], q[j], image);
    UNROLLED(j, n) add_multiple(n, q[i][j], image, sum + j * n);
    add_multiple(n, coupling[i], q[i], coarse_coupling);
  }
}

/* The matrices of some parents, as Galerkin products of their children's with the blocks of a prolongation. */
KERNEL void coarsen_matrices(const Matrices *fine, const Matrices *coarse, int count, int kind_count, int size,
                             const int32_t (*dofs)[NDOF] LENGTH(fine.count) BELOW(size),
                             const int32_t *parents LENGTH(count) BELOW(coarse.count),
                             const int32_t (*children)[CHILDREN] LENGTH(coarse.count) BELOW(fine.count),
                             const int32_t (*solid_rows)[FINE_SOLID] LENGTH(count) BELOW(size),
                             const int32_t (*fluid_rows)[FACETS] LENGTH(count) BELOW(size),
                             const int32_t *kinds LENGTH(count) BELOW(kind_count),
                             const double (*solid_blocks)[FINE_SOLID][FLUID] LENGTH(kind_count),
                             const double (*fluid_blocks)[FACETS][NV] LENGTH(kind_count), int32_t *place SCRATCH(size)) {
  EACH(p, count) {
    double solid[FLUID * FLUID] = {0}, drag[NV * NV] = {0}, coupling[NDOF] = {0};
    EACH(i, FINE_SOLID) place[solid_rows[p][i]] = i;
    EACH(i, FACETS) place[fluid_rows[p][i]] = i;
    EACH(k, CHILDREN) {
      const int c = children[parents[p]][k];
      add_galerkin(FLUID, fine->solids[c], fine->couplings[c], dofs[c], place, (const double *)solid_blocks[kinds[p]], solid, coupling);
      add_galerkin(NV, fine->drags[c], fine->couplings[c] + FLUID, dofs[c] + FLUID, place, (const double *)fluid_blocks[kinds[p]], drag, coupling + FLUID);
    }
    EACH(i, FLUID) EACH(j, i + 1) coarse->solids[parents[p]][pair(i, j)] = solid[i * FLUID + j];
    EACH(i, NV) EACH(j, i + 1) coarse->drags[parents[p]][pair(i, j)] = drag[i * NV + j];
    memcpy(coarse->couplings[parents[p]], coupling, sizeof coupling);
  }
}

/* Find a cell's `motion` of least energy with a unit outflow. Take that energy, less `kept`, out of its matrix
 * and return it. What is left is positive, however large lambda is. `outflow` is zero where `fixed`. */
static double split_bulk(double matrix[FLUID][FLUID], const double *outflow, const int32_t *dofs, const bool *fixed, double kept, double *motion) {
  double work[FLUID + 1][PADDING] = {0}, image[FLUID] = {0};
  EACH(i, FLUID) {
    memcpy(work[i], matrix[i], sizeof matrix[i]);
    work[i][i] *= fixed[dofs[i]] ? 1e12 : i < SOLID ? 1 + 1e-7 : 1; /* weak springs hold the rigid motions */
    work[FLUID][i] = outflow[i];
  }
  invert(FLUID, FLUID + 1, (double *)work, false, NULL);
  const double compliance = dot_product(FLUID, outflow, work[FLUID]);
  EACH(i, FLUID) motion[i] = compliance ? work[FLUID][i] / compliance : 0;
  EACH(i, FLUID) add_multiple(FLUID, motion[i], matrix[i], image);
  const double bulk = dot_product(FLUID, motion, image) - kept;
  EACH(i, FLUID) add_multiple(FLUID, -bulk * outflow[i], outflow, matrix[i]);
  return bulk;
}

/* Do that to some matrices. `alpha` is the fluid that each motion takes. */
KERNEL void take_out_bulk(int count, int size, const int32_t (*dofs)[NDOF] ROOM(count) BELOW(size), const bool *fixed LENGTH(size),
                          const double (*outflows)[FLUID] LENGTH(count), const double (*couplings)[NDOF] ROOM(count),
                          const double *kept LENGTH(count), double (*solids)[FLUID][FLUID] LENGTH(count),
                          double *bulk LENGTH(count), double *alpha LENGTH(count)) {
  EACH(c, count) {
    double motion[FLUID];
    bulk[c] = split_bulk(solids[c], outflows[c], dofs[c], fixed, kept[c], motion);
    alpha[c] = dot_product(FLUID, couplings[c], motion);
  }
}

/* Let the shear of each cell count only `softening` times its free facets' excess over their `linear` fluxes. */
KERNEL void soften_bubbles(const Matrices *stored, int size, const int32_t (*dofs)[NDOF] ROOM(stored.count) BELOW(size),
                           const bool *fixed LENGTH(size), const double (*outflows)[FLUID] LENGTH(stored.count),
                           const double (*linear)[NV][SOLID] LENGTH(stored.count), double softening) {
  EACH(c, stored->count) {
    double matrix[FLUID][FLUID], motion[FLUID];
    EACH(i, FLUID) EACH(j, FLUID) matrix[i][j] = stored->solids[c][pair(i, j)];
    const double *outflow = outflows[c], bulk = split_bulk(matrix, outflow, dofs[c], fixed, 0, motion);
    EACH(side, 2) { /* change the rows, transpose, and change them again */
      EACH(f, NV) if (!fixed[dofs[c][SOLID + f]]) {
        EACH(k, SOLID) add_multiple(FLUID, (1 - softening) * linear[c][f][k], matrix[SOLID + f], matrix[k]);
        EACH(j, FLUID) matrix[SOLID + f][j] *= softening;
      }
      if (!side) EACH(i, FLUID) EACH(j, i) {
        const double entry = matrix[i][j];
        matrix[i][j] = matrix[j][i], matrix[j][i] = entry;
      }
    }
    EACH(i, FLUID) EACH(j, i + 1) stored->solids[c][pair(i, j)] = matrix[i][j] + bulk * outflow[i] * outflow[j];
  }
}
