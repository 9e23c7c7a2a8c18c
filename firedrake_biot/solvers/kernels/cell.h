/* The isotropic linear law in closed form, applied without a matrix to LANES cells at a time.
 * A test holds it to the form of model/forms.py. */

typedef struct ClosedBatch {
  lanes volume, sign[NV];
  lanes gradient[NV][DIM]; /* of the barycentric coordinates */
  lanes shear, lame, alpha, capacity, resistivity[DIM][DIM];
  lanes lever[NV][DIM];    /* from each vertex to the centroid, plus DIM times the drag's offset */
  lanes bulge;             /* the drag's, times DIM squared */
} ClosedBatch;

/* The bubble of a facet is the product of the other barycentric coordinates. Its gradient has one
 * term for each edge {f, a}: the gradient of coordinate a, times the product of those off the edge.
 * These are the means of such products, and of their products in pairs. */
#if DIM == 2
static const int EDGE[NEDGE][2] = {{0, 1}, {0, 2}, {1, 2}};
static const double BUBBLE_SCALE = 6, MEAN = 1. / 3, SAME = 1. / 6, ADJACENT = 1. / 12, APART = ADJACENT;
#else
static const int EDGE[NEDGE][2] = {{0, 1}, {0, 2}, {0, 3}, {1, 2}, {1, 3}, {2, 3}};
static const double BUBBLE_SCALE = 60, MEAN = 1. / 20, SAME = 4. / 840, ADJACENT = 2. / 840, APART = 1. / 840;
#endif

/* The drag of model/drag.py. */
static const double FLAT = 3;

INLINE void add_square(const lanes tensor[DIM][DIM], const lanes v[DIM], lanes *sum) {
  UNROLLED(i, DIM) UNROLLED(j, DIM) *sum += v[i] * tensor[i][j] * v[j];
}

INLINE void cofactors(const lanes m[DIM][DIM], lanes cofactor[DIM][DIM], lanes *det) {
  UNROLLED(a, DIM) UNROLLED(i, DIM) {
#if DIM == 2
    cofactor[a][i] = a == i ? m[1 - a][1 - i] : -m[1 - a][1 - i];
#else
    const int p = (a + 1) % 3, q = (a + 2) % 3, j = (i + 1) % 3, k = (i + 2) % 3;
    cofactor[a][i] = m[p][j] * m[q][k] - m[p][k] * m[q][j];
#endif
  }
  *det = (lanes){0};
  UNROLLED(i, DIM) *det += m[0][i] * cofactor[0][i];
}

/* Adapt the plain drag of a batch, and give the share of it that each cell keeps. */
static void adapt_drag(ClosedBatch *restrict b, lanes *restrict share) {
  lanes mobility[DIM][DIM], det, total = {0}, moved = {0}, offset[DIM] = {0}; /* the mobility times det */
  cofactors(b->resistivity, mobility, &det);
  UNROLLED(f, NV) {
    lanes conductance = {0};
    add_square(mobility, b->gradient[f], &conductance);
    total += conductance;
    UNROLLED(i, DIM) offset[i] -= conductance * b->lever[f][i];
  }
  const lanes inverse = 1 / total, flat = DIM * DIM * det * inverse / (NV * (NV + 1));
  const lanes ratio = FLAT * flat / b->bulge, least = GATHER(ratio[l] < 1 ? ratio[l] : 1), kept = least * least;
  UNROLLED(i, DIM) offset[i] *= inverse;
  add_square(b->resistivity, offset, &moved);
  b->bulge = kept * b->bulge + (1 - kept) * (flat + kept * moved);
  UNROLLED(f, NV) UNROLLED(i, DIM) b->lever[f][i] += (1 - kept) * offset[i];
  *share = kept;
}

INLINE void load_closed(const Cells *cells, const int64_t id[LANES], ClosedBatch *restrict b) {
  lanes x[NV][DIM], e[DIM][DIM], cofactor[DIM][DIM], det;
  UNROLLED(a, NV) {
    b->sign[a] = GATHER((double)cells->signs[id[l]][a]);
    UNROLLED(i, DIM) x[a][i] = GATHER(cells->coordinates[cells->vertices[id[l]][a]][i]);
  }
  UNROLLED(a, DIM) UNROLLED(i, DIM) e[a][i] = x[a + 1][i] - x[0][i];
  cofactors(e, cofactor, &det);
  const lanes inverse = 1 / det;
  UNROLLED(i, DIM) {
    b->gradient[0][i] = b->lever[0][i] = (lanes){0};
    UNROLLED(a, DIM) {
      b->gradient[a + 1][i] = cofactor[a][i] * inverse;
      b->gradient[0][i] -= b->gradient[a + 1][i];
      b->lever[0][i] += e[a][i] / NV;
    }
    UNROLLED(a, DIM) b->lever[a + 1][i] = b->lever[0][i] - e[a][i];
  }
  b->volume = (lanes)((mask)det & INT64_MAX) / (DIM == 2 ? 2 : 6);
  b->shear = GATHER(cells->properties[id[l]].shear);
  b->lame = GATHER(cells->properties[id[l]].lame);
  b->alpha = GATHER(cells->properties[id[l]].alpha);
  b->capacity = GATHER(cells->properties[id[l]].storage) * b->volume;
  UNROLLED(i, DIM) UNROLLED(j, DIM) b->resistivity[i][j] = GATHER(cells->properties[id[l]].resistivity[i][j]);
  lanes spread = {0}, kept;
  int any_flat = 0;
  UNROLLED(f, NV) add_square(b->resistivity, b->lever[f], &spread);
  b->bulge = spread / (NV * (NV + 1));
  UNROLLED(l, LANES) any_flat |= cells->is_flat[id[l]];
  if (any_flat) adapt_drag(b, &kept);
}

/* 2 G eps(u) : eps(v), with outward fluxes. */
INLINE void shear_action(const ClosedBatch *b, const lanes u[][DIM], const lanes flux[NV], lanes force[][DIM], lanes push[NV]) {
  const lanes(*g)[DIM] = b->gradient;
  lanes total[DIM] = {0}, direction[NV][DIM], bubble[NV][DIM], pull[NV][DIM] = {0};
  UNROLLED(a, NV) UNROLLED(i, DIM) total[i] += u[a][i];
  UNROLLED(f, NV) {
    /* The bubble carries whatever flux the linear part does not. */
    lanes excess = flux[f], square = {0};
    UNROLLED(i, DIM) {
      excess += b->volume * g[f][i] * (total[i] - u[f][i]);
      square += g[f][i] * g[f][i];
    }
    const lanes scale = -BUBBLE_SCALE / (DIM * b->volume * square);
    UNROLLED(i, DIM) {
      direction[f][i] = scale * g[f][i];
      bubble[f][i] = excess * direction[f][i];
      force[f][i] = (lanes){0};
    }
  }
  UNROLLED(i, DIM) UNROLLED(j, i + 1) {
    const lanes weight = (i == j ? 0.5 : 1.0) * b->shear * b->volume;
    lanes linear = {0}, strain[NEDGE], sum = {0};
    UNROLLED(a, NV) linear += u[a][i] * g[a][j] + u[a][j] * g[a][i];
    UNROLLED(e, NEDGE) {
      const int f = EDGE[e][0], a = EDGE[e][1];
      strain[e] = bubble[f][i] * g[a][j] + bubble[f][j] * g[a][i] + bubble[a][i] * g[f][j] + bubble[a][j] * g[f][i];
      sum += strain[e];
    }
    const lanes mean_stress = weight * (linear + MEAN * sum);
    UNROLLED(a, NV) {
      force[a][i] += mean_stress * g[a][j];
      force[a][j] += mean_stress * g[a][i];
    }
    UNROLLED(e, NEDGE) {
      const int f = EDGE[e][0], a = EDGE[e][1];
      const lanes stress = weight * (MEAN * linear + ADJACENT * sum + (SAME - ADJACENT) * strain[e] +
                                     (APART - ADJACENT) * strain[NEDGE - 1 - e]);
      pull[f][i] += stress * g[a][j];
      pull[f][j] += stress * g[a][i];
      pull[a][i] += stress * g[f][j];
      pull[a][j] += stress * g[f][i];
    }
  }
  UNROLLED(f, NV) {
    push[f] = (lanes){0};
    UNROLLED(i, DIM) push[f] += pull[f][i] * direction[f][i];
    UNROLLED(a, NV) if (a != f) UNROLLED(i, DIM) force[a][i] += push[f] * b->volume * g[f][i];
  }
}

/* Darcy's drag, with outward fluxes: the basis function of facet f is (x - x_f) / (DIM volume). */
INLINE void drag_action(const ClosedBatch *b, const lanes flux[NV], lanes drag[NV]) {
  lanes mean[DIM] = {0}, resisted[DIM] = {0}, outflow = {0};
  UNROLLED(f, NV) {
    outflow += flux[f];
    UNROLLED(i, DIM) mean[i] += flux[f] * b->lever[f][i];
  }
  UNROLLED(i, DIM) UNROLLED(j, DIM) resisted[i] += b->resistivity[i][j] * mean[j];
  const lanes scale = 1 / (DIM * DIM * b->volume);
  UNROLLED(f, NV) {
    drag[f] = outflow * b->bulge;
    UNROLLED(i, DIM) drag[f] += resisted[i] * b->lever[f][i];
    drag[f] *= scale;
  }
}

/* See `cell_action`. */
static void closed_action(const ClosedBatch *restrict b, const lanes *restrict x, const lanes *pressure, lanes *restrict y, lanes *mass) {
  lanes solid[NV], fluid[NV], push[NV], drag[NV], dilation = {0}, outflow = {0};
  UNROLLED(f, NV) {
    dilation += solid[f] = b->sign[f] * x[SOLID + f];
    outflow += fluid[f] = b->sign[f] * x[FLUID + f];
  }
  shear_action(b, (const lanes(*)[DIM])x, solid, (lanes(*)[DIM])y, push);
  drag_action(b, fluid, drag);
  const lanes demand = b->alpha * dilation + outflow;
  const lanes p = pressure ? *pressure : -demand / b->capacity;
  const lanes normal_stress = b->lame * dilation / b->volume - b->alpha * p;
  UNROLLED(f, NV) {
    y[SOLID + f] = b->sign[f] * (push[f] + normal_stress);
    y[FLUID + f] = b->sign[f] * (drag[f] - p);
  }
  if (mass) *mass = -demand - b->capacity * p;
}

/* The fluid's block of the condensed element matrices. */
INLINE void closed_fluid_block(const ClosedBatch *b, lanes block[NV][NV]) {
  EACH(f, NV) {
    lanes unit[NV] = {0}, drag[NV];
    unit[f] = b->sign[f];
    drag_action(b, unit, drag);
    EACH(g, NV) block[f][g] = b->sign[g] * (drag[g] + unit[f] / b->capacity);
  }
}
