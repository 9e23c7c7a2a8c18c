/* The nodes that an agglomerated level keeps, which are its roots, and how the others follow them. */

static void cover(const Sparse *reach, int node, int hop, int radius, double *hops) {
  if (hops[node] <= hop) return;
  hops[node] = hop;
  if (hop < radius) for (int k = reach->start[node]; k < reach->start[node + 1]; k++) cover(reach, reach->column[k], hop + 1, radius, hops);
}

/* Make a root of each listed node that is more than `radius` hops from any root so far. */
KERNEL void pick_roots(const Sparse *reach WHERE(reach.row_count == reach.column_count), int count,
                       const int32_t *nodes LENGTH(count) BELOW(reach.row_count), int radius, double *hops LENGTH(reach.row_count)) {
  EACH(k, count) if (hops[nodes[k]] > radius) cover(reach, nodes[k], 0, radius, hops);
}

typedef struct {
  int count;
  const double (*points)[DIM] LENGTH(count);
  const double (*stiffness)[2] LENGTH(count); /* the least and the greatest around each node, as logarithms */
} Nodes;

/* Bring a column of a simplex tableau into the basis. The last row holds the costs. */
static void enter(int width, double tableau[NV + 1][width], int row, int column, int basis[NV]) {
  const double scale = 1 / tableau[row][column];
  EACH(j, width) tableau[row][j] *= scale;
  EACH(i, NV + 1) if (i != row) {
    const double factor = tableau[i][column];
    EACH(j, width) tableau[i][j] -= factor * tableau[row][j];
  }
  basis[row] = column;
}

/* The simplex method. The last column is the right-hand side. */
static void minimise(int width, double tableau[NV + 1][width], int basis[NV]) {
  const int last = width - 1;
  EACH(step, 100) {
    int column = 0, row = -1;
    EACH(j, last) if (tableau[NV][j] < tableau[NV][column]) column = j;
    if (tableau[NV][column] > -1e-13) return;
    EACH(i, NV) if (tableau[i][column] > 1e-9)
      if (row < 0 || tableau[i][last] * tableau[row][column] < tableau[row][last] * tableau[i][column]) row = i;
    if (row < 0) return;
    enter(width, tableau, row, column, basis);
  }
}

static const double DISFAVOUR = 10, NEGATIVE_COST = 10, SOFTER_COST = 30, MISFIT_COST = 1000;

/* Give each node NV weights that reproduce linear functions, on the roots in row homes[node] of `near`.
 *
 * They are those with the least sum of weight times squared distance, which makes them barycentric in
 * the roots' Delaunay simplex. Outside the roots' hull some are negative, and where the roots lie in
 * a plane there is a misfit. A root costs more if it lies across a jump in stiffness, or if it is off
 * the node's surface, where `near` is zero. A stiff node had rather extrapolate than follow a root in
 * softer ground, which it would then hold back. */
KERNEL void weigh_roots(const Nodes *nodes, const Nodes *roots, const Sparse *near WHERE(near.column_count == roots.count),
                        const int32_t *homes LENGTH(nodes.count) BELOW(near.row_count), const bool *on_surface LENGTH(nodes.count),
                        double jump, int32_t (*chosen)[NV] LENGTH(nodes.count), double (*weights)[NV] LENGTH(nodes.count)) {
  EACH(v, nodes->count) {
    const int first = near->start[homes[v]], n = near->start[homes[v] + 1] - first, width = 2 * n + 2 * DIM + 1;
    const int32_t *candidates = near->column + first;
    double tableau[NV + 1][width], *costs = tableau[NV], extent[DIM] = {0}, largest = DBL_MIN;
    int nearest = 0, basis[NV];
    memset(tableau, 0, sizeof tableau);
    EACH(j, n) {
      EACH(i, DIM) {
        const double offset = tableau[i][j] = roots->points[candidates[j]][i] - nodes->points[v][i];
        extent[i] = __builtin_fmax(extent[i], __builtin_fabs(offset));
        costs[j] += offset * offset;
      }
      const double *range = roots->stiffness[candidates[j]], stiffness = nodes->stiffness[v][1];
      if (stiffness < range[0] - jump || stiffness > range[1] + jump) costs[j] *= DISFAVOUR;
      if (on_surface[v] && !near->value[first + j]) costs[j] *= DISFAVOUR;
      largest = __builtin_fmax(largest, costs[j]);
      if (costs[j] < costs[nearest]) nearest = j;
    }
    const int is_root = costs[nearest] == 0;
    EACH(j, n) {
      /* Roots on a circle, as in a grid, must break their tie in the same way for every node. */
      uint64_t hash = 0;
      EACH(i, DIM) hash = mix(hash, ((const uint64_t *)roots->points[candidates[j]])[i]);
      costs[j] = costs[j] / largest + 1e-8 * (hash % 1024) / 1024;
      if (nodes->stiffness[v][1] > roots->stiffness[candidates[j]][1] + jump) costs[j] += SOFTER_COST;
      costs[n + j] = NEGATIVE_COST + costs[j];
      EACH(i, DIM) tableau[i][j] /= extent[i] + DBL_MIN;
      tableau[DIM][j] = 1;
      EACH(i, NV) tableau[i][n + j] = -tableau[i][j];
    }
    EACH(j, 2 * DIM) tableau[j / 2][2 * n + j] = j % 2 ? -1 : 1, costs[2 * n + j] = MISFIT_COST;
    tableau[DIM][width - 1] = 1;
    enter(width, tableau, DIM, nearest, basis);
    EACH(i, DIM) enter(width, tableau, i, 2 * n + 2 * i + (tableau[i][width - 1] < 0), basis);
    if (!is_root) minimise(width, tableau, basis);
    EACH(i, NV) {
      const double weight = basis[i] < 2 * n && tableau[i][width - 1] > 1e-12 ? tableau[i][width - 1] : 0;
      chosen[v][i] = candidates[basis[i] % n];
      weights[v][i] = basis[i] < n ? weight : -weight;
    }
  }
}
