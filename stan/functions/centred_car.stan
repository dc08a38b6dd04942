// An intrinsic CAR field that sums to exactly zero over each connected part of its graph. It needs car.stan.
//
// Give a free vector x the density `pinned_icar`, and use `without_levels(x, parts)` as the field. The levels that are
// taken off are standard normal and independent of the field, so they change nothing else.

/**
 * A column for each connected part of a graph, which is constant over its areas and has length one.
 * An island's column is zero, so that it keeps its independent normal effect.
 */
matrix graph_parts(array[] int component, int n_components) {
  matrix[size(component), n_components] parts = rep_matrix(0, size(component), n_components);
  for (i in 1 : size(component)) {
    parts[i, component[i]] = 1;
  }
  for (c in 1 : n_components) {
    real areas = sum(col(parts, c));
    parts[ : , c] = col(parts, c) * (areas > 1) / sqrt(areas);
  }
  return parts;
}

/** x less its mean over each part. */
vector without_levels(vector x, matrix parts) {
  return x - parts * (parts' * x);
}

/** The intrinsic CAR with unit variance, made proper by a standard normal density on each part's level. */
real pinned_icar_lpdf(vector x, data array[] int first, data array[] int second, data array[] int lone, matrix parts) {
  return icar_lpdf(x | first, second, lone) - 0.5 * dot_self(parts' * x);
}
