/* The sweep over the stars. */

/* One solve. `partial` keeps the star's inverse times the right-hand side, and is renewed if there is
 * an `rhs`. x moves `factor` times the way to the solution. With `change`, x stays and the move is added to
 * that. Inlined, it has no test of `precision`. */
INLINE void relax(int precision, int n, int halo, const int32_t *dofs, const void *inverse, int64_t to_next_inverse,
                  const void *coupling, int64_t to_next, const double *rhs, void *partial, void *solution,
                  double factor, void *x, void *change) {
  const int rows = padded(n);
  if (precision == DOUBLE) {
    if (rhs) product_double(inverse, to_next_inverse, rows, dofs, n, rhs, NULL, partial);
    product_double(coupling, to_next, rows, dofs + n, halo, x, partial, solution);
  } else if (precision == SINGLE) {
    if (rhs) product_triangle(inverse, to_next_inverse, dofs, n, rhs, partial);
    product_single(coupling, to_next, rows, dofs + n, halo, x, partial, solution);
  } else {
    if (rhs) product_packed_triangle(inverse, to_next_inverse, dofs, n, rhs, partial);
    product_half(coupling, to_next, rows, dofs + n, halo, x, partial, solution);
  }
#define UPDATE(REAL)                                                                                     \
  if (factor == 1 && !change) EACH(i, n) ((REAL *)x)[dofs[i]] = ((REAL *)solution)[i];                   \
  else EACH(i, n) ((REAL *)(change ?: x))[dofs[i]] += (REAL)factor * (((REAL *)solution)[i] - ((REAL *)x)[dofs[i]]);
  if (precision == DOUBLE) { UPDATE(double) } else { UPDATE(float) }
}

INLINE int star_of(int solve) { return solve < 0 ? ~solve : solve; }

INLINE void sweep_in(int precision, const Maps *maps, int streams, const int32_t *solves, int count, const double *rhs,
                     double factor, void *x, void *change) {
  const Neighbourhoods *sets = maps->sets;
  double solution[sets->most_rows] ALIGNED;
  EACH(k, count) {
    const int s = star_of(solves[k]), n = sets->inner_count[s];
    const int halo = sets->dof_start[s + 1] - sets->dof_start[s] - n;
    const MapBytes *start = maps->start + s;
    const int next = streams ? star_of(solves[smaller(k + (DIM == 2 ? 3 : 1), count - 1)]) : s;
    const int64_t to_next = maps->start[next].coupling - start->coupling;
    if (DIM == 3 && streams) /* later sweeps jump about in these long lists */
      for (int64_t i = sets->dof_start[next]; i < sets->dof_start[next + 1] + PADDING; i += PADDING) __builtin_prefetch(sets->dofs + i);
#define RELAX(n, halo, to_next_inverse, to_next)                                                            \
  relax(precision, n, halo, sets->dofs + sets->dof_start[s], maps->inverses + start->inverse, to_next_inverse, \
        maps->couplings + start->coupling, to_next, solves[k] < 0 ? rhs : NULL, maps->partials + start->partial, solution, factor, x, change)
    /* Refinement gives every new vertex six triangles. Such stars are so small that loops cost a third of the time. */
    if (DIM == 2 && n == 14 && halo == 24 && !streams) RELAX(14, 24, 0, 0);
    else if (DIM == 2 && n == 14 && halo == 24 && to_next) RELAX(14, 24, 4096, to_next);
    else RELAX(n, halo, streams ? 4096 : 0, to_next);
  }
}

/* Do some solves of a `SweepOrder`. Give `rhs` only when it is new. `streams` says that the maps overflow the cache. */
KERNEL void sweep_double(const Maps *maps WHERE(maps.precision == DOUBLE), int streams, const double *rhs OPTIONAL LENGTH(maps.sets.size),
                         double factor, double *x LENGTH(maps.sets.size), double *change OPTIONAL LENGTH(maps.sets.size),
                         int count, const int32_t *solves LENGTH(count)) {
  sweep_in(DOUBLE, maps, streams, solves, count, rhs, factor, x, change);
}

KERNEL void sweep_rounded(const Maps *maps WHERE(maps.precision != DOUBLE), int streams, const double *rhs OPTIONAL LENGTH(maps.sets.size),
                          double factor, float *x LENGTH(maps.sets.size), float *change OPTIONAL LENGTH(maps.sets.size),
                          int count, const int32_t *solves LENGTH(count)) {
  if (maps->precision == SINGLE) sweep_in(SINGLE, maps, streams, solves, count, rhs, factor, x, change);
  else sweep_in(HALF, maps, streams, solves, count, rhs, factor, x, change);
}
