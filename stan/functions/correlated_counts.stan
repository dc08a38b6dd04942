// Zero-inflated Poisson counts whose log rates have correlated noise, L z with z standard normal. The last z
// is integrated out by poisson_lognormal.stan, and the others on nodes that are adapted to each row.

/** A value for each row, repeated for each of Q nodes. */
vector at_each_node(vector by_row, int Q) {
  return to_vector(rep_matrix(by_row, Q));
}

/**
 * A normal approximation to each row's z, given its counts. Element j has a row for each row of data: the
 * j-th row of the precision matrix, and then the j-th element of the precision times the mean.
 *
 * @param informative One for a count that cannot be missing or a structural zero, and otherwise zero.
 */
array[] matrix noise_equations(matrix count, matrix log_rate, matrix informative, matrix L) {
  int N = rows(count);
  int J = cols(count);
  matrix[N, J] rate;
  matrix[N, J] pull;
  for (j in 1 : J) {
    real variance = dot_self(L[j]);
    vector[N] level = log_rate[ : , j] + variance * count[ : , j] + log(variance);
    vector[N] peak = lognormal_peak(level, max(count[ : , j]));
    rate[ : , j] = informative[ : , j] .* peak / variance;
    pull[ : , j] = count[ : , j] + rate[ : , j] .* (variance * count[ : , j] - peak - 1);
  }
  array[J] matrix[N, J + 1] equations;
  for (j in 1 : J) {
    equations[j] = append_col(rate * diag_pre_multiply(L[ : , j], L) + rep_matrix(one_hot_row_vector(J, j), N),
                              pull * L[ : , j]);
  }
  return equations;
}

/** Gaussian elimination from the last z, after which equation j is that of z[j] given the earlier ones. */
array[] matrix eliminate_later_noise(array[] matrix equations) {
  int J = size(equations);
  array[J] matrix[dims(equations)[2], J + 1] reduced = equations;
  for (step in 1 : J - 1) {
    int j = J + 1 - step;
    matrix[dims(equations)[2], J + 1] later = reduced[j];
    for (k in 1 : j - 1) {
      reduced[k] -= rep_matrix(col(later, k) ./ col(later, j), J + 1) .* later;
    }
  }
  return reduced;
}

/** Standard nodes (axis, node) moved to each row's approximation: a vector over rows and nodes for each axis. */
array[] vector adapted_nodes(array[] matrix reduced, matrix node) {
  int Q = cols(node);
  array[rows(node)] vector[dims(reduced)[2] * Q] z;
  for (j in 1 : rows(node)) {
    vector[dims(reduced)[2]] precision = col(reduced[j], j);
    z[j] = to_vector(
                     append_col(col(reduced[j], size(reduced) + 1) ./ precision, inv_sqrt(precision))
                     * append_row(rep_row_vector(1, Q), node[j]));
    for (k in 1 : j - 1) {
      z[j] -= at_each_node(col(reduced[j], k) ./ precision, Q) .* z[k];
    }
  }
  return z;
}

/**
 * The log mass of each row of counts.
 *
 * @param count (row, response), with zero where it is missing.
 * @param seen One where it is not missing.
 * @param structural The chance of a structural zero.
 * @param L The Cholesky factor of the noise's covariance.
 * @param node A rule (axis, node) for all but the last of the standard normals.
 * @param weight Its weights, times exp(|node|^2 / 2).
 */
vector correlated_count_log_mass(matrix count, matrix seen, matrix informative, matrix log_rate, matrix structural,
                                 matrix L, matrix node, vector weight, int terms) {
  int N = rows(count);
  int J = cols(count);
  int Q = rows(weight);
  array[J] matrix[N, J + 1] equations = noise_equations(count, log_rate, informative, L);
  array[J] matrix[N, J + 1] reduced = eliminate_later_noise(equations);
  array[J - 1] vector[N * Q] z;
  matrix[N, J] counted = seen .* (1 - structural);
  matrix[N, J] otherwise = 1 - seen + (seen - informative) .* structural;
  vector[N * Q] mass = rep_vector(1, N * Q);
  vector[N] log_width = rep_vector(0, N);
  if (J > 1) {
    z = adapted_nodes(reduced, node);
  }
  for (j in 1 : J) {
    vector[N * Q] y = at_each_node(count[ : , j], Q);
    vector[N * Q] noisy = at_each_node(log_rate[ : , j], Q);
    vector[N * Q] log_mass;
    for (k in 1 : min(j, J - 1)) {
      noisy += L[j, k] * z[k];
    }
    if (j < J) {
      log_mass = poisson_log_mass(y, noisy);
      mass .*= exp(-0.5 * square(z[j]));
      log_width -= 0.5 * log(col(reduced[j], j));
    } else {
      log_mass = poisson_lognormal_log_mass(y, noisy, square(L[J, J]), terms);
    }
    mass .*= at_each_node(otherwise[ : , j], Q) + at_each_node(counted[ : , j], Q) .* exp(log_mass);
  }
  return log(to_matrix(mass, N, Q) * weight) + log_width;
}
