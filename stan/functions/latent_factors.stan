// Standard normal factors for each row, which the responses load on. Neither function changes the posterior of
// anything that the data can identify: they only give it a shape that is easy to sample.

/**
 * Each row's factors, from values that are roughly standard normal given its counts, and lastly that change's log
 * Jacobian. The factors then follow the loadings and coefficients by themselves.
 *
 * @param raw (row, factor).
 * @param loading (response, factor).
 * @param information (row, response): a guess at the precision that each count gives its log rate.
 * @param pull The same, times how far the count lies above the log rate that it has without the factors.
 */
matrix whitened_factors(matrix raw, matrix loading, matrix information, matrix pull) {
  int N = rows(raw);
  int F = cols(raw);
  array[F * F] vector[N] root; // the Cholesky factors of all rows' precisions; (m, k) is at F * (k - 1) + m
  array[F] vector[N] centre;
  matrix[N, F + 1] result;
  vector[N] log_jacobian = rep_vector(0, N);
  for (k in 1 : F) {
    for (m in k : F) {
      vector[N] entry = information * (col(loading, k) .* col(loading, m));
      for (j in 1 : k - 1) {
        entry -= root[F * (j - 1) + k] .* root[F * (j - 1) + m];
      }
      if (m == k) {
        root[F * (k - 1) + k] = sqrt(1 + entry);
      } else {
        root[F * (k - 1) + m] = entry ./ root[F * (k - 1) + k];
      }
    }
    vector[N] total = pull * col(loading, k);
    for (j in 1 : k - 1) {
      total -= root[F * (j - 1) + k] .* centre[j];
    }
    centre[k] = total ./ root[F * (k - 1) + k];
  }
  for (step in 1 : F) {
    int k = F + 1 - step;
    vector[N] rest = centre[k] + col(raw, k);
    for (m in k + 1 : F) {
      rest -= root[F * (k - 1) + m] .* col(result, m);
    }
    result[ : , k] = rest ./ root[F * (k - 1) + k];
    log_jacobian -= log(root[F * (k - 1) + k]);
  }
  result[ : , F + 1] = log_jacobian;
  return result;
}

/**
 * A log density for the loadings' orientation, which neither the data nor the prior can tell. It holds them near the
 * axes of `reference`. Its integral over all rotations is the same for any loadings, so it leaves their products alone.
 *
 * @param reference (response, axis), with fewer axes than factors: the last factor's follows from the others.
 * @param hold How firmly each axis is held.
 */
real orientation_log_density(matrix loading, matrix reference, vector hold) {
  int held = cols(reference);
  matrix[held, cols(loading)] overlap = reference' * loading;
  matrix[held, cols(loading)] axes = mdivide_left_tri_low(cholesky_decompose(overlap * overlap'), overlap);
  return dot_product(hold, square(diagonal(axes[ : , 1 : held])));
}
