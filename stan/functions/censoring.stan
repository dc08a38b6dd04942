/**
 * Correlated normal values that are known only to lie beyond their limits, taken in turn. Each is a quantile of its
 * distribution given the earlier ones, cut off at its limit. So if `score` is standard normal, the product of the
 * chances of lying beyond the limits is all that remains of the likelihood.
 *
 * @param room Each limit less its value's mean.
 * @param root The Cholesky factor of the values' covariance.
 * @param side 1 for a value below its limit, and -1 for one above.
 * @param score The quantiles, as normal scores.
 * @return Each limit less its value, and then the sum of the log chances.
 */
vector beyond_limits(vector room, matrix root, vector side, vector score) {
  int m = rows(room);
  vector[m] gap = room;
  vector[m] unit = side ./ diagonal(root);
  vector[m] share = Phi(score);
  real log_chance = 0;
  for (j in 1 : m) {
    real chance = Phi(gap[j] * unit[j]);
    log_chance += log(chance);
    gap -= col(root, j) * (side[j] * inv_Phi(share[j] * chance));
  }
  return append_row(gap, log_chance);
}
