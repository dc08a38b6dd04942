/**
 * Log density of an intrinsic conditional autoregression with unit variance, up to a constant.
 *
 * @param first, second The two ends of each edge.
 * @param lone The nodes with no neighbour, which are independent.
 */
real icar_lpdf(vector x, data array[] int first, data array[] int second, data array[] int lone) {
  real squares = 0;
  if (size(first) > 0) {
    squares += squared_distance(x[first], x[second]);
  }
  if (size(lone) > 0) {
    squares += dot_self(x[lone]);
  }
  return -0.5 * squares;
}

/** The sum of x over each of its consecutive components, which end at `last`. */
vector component_sums(vector x, data array[] int last) {
  vector[size(last) + 1] running = append_row(0, cumulative_sum(x)[last]);
  return tail(running, size(last)) - head(running, size(last));
}

/**
 * A field built from coarse to fine: each node is its innovation plus a weighted sum of M earlier nodes.
 * The map is linear with determinant one, so the weights change how a sampler moves and nothing else.
 *
 * @param tier_end Where each tier of nodes ends. The first tier has no parents.
 * @param parent, weight For each later tier in turn, a (node, M) matrix flattened by column.
 */
vector coarse_to_fine(vector innovation, data array[] int tier_end, data array[] int parent, data vector weight,
                      data int M) {
  vector[rows(innovation)] x = innovation;
  for (t in 2 : size(tier_end)) {
    int n = tier_end[t] - tier_end[t - 1];
    int from = (tier_end[t - 1] - tier_end[1]) * M + 1;
    matrix[n, M] parents = to_matrix(x[segment(parent, from, n * M)], n, M);
    x[tier_end[t - 1] + 1 : tier_end[t]] = segment(innovation, tier_end[t - 1] + 1, n)
                                           + rows_dot_product(to_matrix(segment(weight, from, n * M), n, M), parents);
  }
  return x;
}
