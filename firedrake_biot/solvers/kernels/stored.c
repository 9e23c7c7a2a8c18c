/* Any other form, from its element matrices: how they are stored and applied. */

typedef struct StoredBatch { lanes solid[SOLID_PAIRS], drag[FLUID_PAIRS], coupling[NDOF], capacity; } StoredBatch;

INLINE int pair(int i, int j) { return i < j ? j * (j + 1) / 2 + i : i * (i + 1) / 2 + j; }

/* Gather an entry of some rows, and fetch a like share of those that lie `ahead`. Asked for all at once, they come late. */
#define GATHER_AHEAD(table, k) ({ \
  if ((k) % PER_LINE == 0) fetch((const char *)((table) + id[0]) + (k) * VECTOR_BYTES, ahead * sizeof *(table)); \
  GATHER((table)[id[l]][k]); })

INLINE void load_stored(const Cells *cells, const int64_t id[LANES], int ahead, StoredBatch *restrict b) {
  const Matrices stored = *cells->stored;
  UNROLLED(k, SOLID_PAIRS) b->solid[k] = GATHER_AHEAD(stored.solids, k);
  UNROLLED(k, FLUID_PAIRS) b->drag[k] = cells->drag_scale * GATHER_AHEAD(stored.drags, k);
  UNROLLED(k, NDOF) b->coupling[k] = GATHER_AHEAD(stored.couplings, k);
  b->capacity = GATHER(cells->capacities[id[l]]);
}

/* See `cell_action`. */
static void stored_action(const StoredBatch *restrict b, const lanes *restrict x, const lanes *pressure, lanes *restrict y, lanes *mass) {
  lanes demand = {0};
  UNROLLED(k, NDOF) demand += b->coupling[k] * x[k];
  const lanes p = pressure ? *pressure : -demand / b->capacity;
  UNROLLED(i, NDOF) {
    lanes sum = -b->coupling[i] * p;
    if (i < FLUID) UNROLLED(j, FLUID) sum += b->solid[pair(i, j)] * x[j];
    else UNROLLED(f, NV) sum += b->drag[pair(i - FLUID, f)] * x[FLUID + f];
    y[i] = sum;
  }
  if (mass) *mass = -demand - b->capacity * p;
}

INLINE void stored_fluid_block(const StoredBatch *b, lanes block[NV][NV]) {
  EACH(f, NV) EACH(g, NV) block[f][g] = b->drag[pair(f, g)] + b->coupling[FLUID + f] * b->coupling[FLUID + g] / b->capacity;
}

/* Pack a block in another order and scale, and say whether it is symmetric. */
INLINE bool pack_block(int n, const double *block, const int *order, const double *scales, double factor, double *packed) {
  bool is_symmetric = true;
  double noise = 0; /* all that there is in the row of a facet on the axis */
  EACH(i, n) noise += 1e-13 * block[i * n + i];
  EACH(i, n) EACH(j, i + 1) {
    const int a = order[i], b = order[j];
    const double skew = block[a * n + b] - block[b * n + a];
    is_symmetric &= skew * skew <= 1e-13 * __builtin_fabs(block[a * n + a] * block[b * n + b]) + noise * noise;
    packed[pair(i, j)] = factor * scales[i] * scales[j] * (block[a * n + b] - skew / 2);
  }
  return is_symmetric;
}

/* Store Firedrake's element matrices for some dt, and count those that are not symmetric. `corners` says
 * which of Firedrake's vertices each of ours is. The pressure has `rows` and `columns`. */
KERNEL int store_matrices(const Matrices *stored, int size, const int32_t (*dofs)[NDOF] LENGTH(stored.count) BELOW(size),
                          const double *basis LENGTH(size), const int8_t (*corners)[NV] LENGTH(stored.count) BELOW(NV),
                          const double (*solids)[FLUID][FLUID] LENGTH(stored.count), const double (*drags)[NV][NV] LENGTH(stored.count),
                          const double (*rows)[NDOF] LENGTH(stored.count), const double (*columns)[NDOF] LENGTH(stored.count), double dt) {
  int skew_count = 0;
  EACH(c, stored->count) {
    int order[NDOF], facets[NV];
    double scales[NDOF], square = 0, skew = 0;
    UNROLLED(a, NV) {
      facets[a] = corners[c][a];
      UNROLLED(i, DIM) order[a * DIM + i] = facets[a] * DIM + i;
      order[SOLID + a] = SOLID + facets[a], order[FLUID + a] = FLUID + facets[a];
    }
    UNROLLED(k, NDOF) {
      scales[k] = k < SOLID ? 1 : 1 / basis[dofs[c][k]];
      const double factor = k < FLUID ? -scales[k] : -scales[k] / dt;
      const double entry = stored->couplings[c][k] = factor * rows[c][order[k]], other = factor * columns[c][order[k]];
      square += entry * entry, skew += (entry - other) * (entry - other);
    }
    const bool solid_is_symmetric = pack_block(FLUID, (const double *)solids[c], order, scales, 1, stored->solids[c]);
    const bool drag_is_symmetric = pack_block(NV, (const double *)drags[c], facets, scales + FLUID, 1 / dt, stored->drags[c]);
    skew_count += !solid_is_symmetric || !drag_is_symmetric || skew > 1e-13 * square;
  }
  return skew_count;
}
