/** The distance from each row of `first` to each row of `second`. Both have a column for each axis. */
matrix place_distances(matrix first, matrix second) {
  matrix[rows(first), rows(second)] squares = rep_matrix(0, rows(first), rows(second));
  for (axis in 1 : cols(first)) {
    squares += square(rep_matrix(col(first, axis), rows(second)) - rep_matrix(col(second, axis)', rows(first)));
  }
  return sqrt(squares);
}

/** The normal log density of each element of y. */
vector normal_log_densities(vector y, vector mu, vector sigma) {
  return -0.5 * square((y - mu) ./ sigma) - log(sigma) - 0.5 * log(2 * pi());
}

/**
 * The log density of each element of a multivariate normal vector, given all the others
 * (Sundararajan and Keerthi 2001).
 *
 * @param residual The vector less its mean.
 * @param L The Cholesky factor of its covariance.
 */
vector leave_one_out_normal(vector residual, matrix L) {
  matrix[rows(L), rows(L)] L_inverse = mdivide_left_tri_low(L, identity_matrix(rows(L)));
  vector[rows(L)] precision = columns_dot_self(L_inverse)';
  vector[rows(L)] error = L_inverse' * (L_inverse * residual) ./ precision;
  return normal_log_densities(error, rep_vector(0, rows(L)), inv_sqrt(precision));
}

/**
 * Simple kriging: the mean (column 1) and variance (column 2) of a process at each new place, given the data.
 *
 * @param residual The data less their mean.
 * @param L The Cholesky factor of the data's covariance.
 * @param between The covariance between the data, in rows, and the new places, in columns.
 * @param variance The variance of the process at each new place, before the data are seen.
 */
matrix kriging_moments(vector residual, matrix L, matrix between, vector variance) {
  matrix[rows(L), cols(between)] whitened = mdivide_left_tri_low(L, between);
  vector[cols(between)] remaining = variance - columns_dot_self(whitened)';
  return append_col(whitened' * mdivide_left_tri_low(L, residual), fmax(remaining, 1e-12 * variance));
}

/** The diagonal of the smallest box that holds these places and is aligned with the axes. */
real bounding_diagonal(matrix places) {
  real squares = 0;
  for (axis in 1 : cols(places)) {
    squares += square(max(col(places, axis)) - min(col(places, axis)));
  }
  return sqrt(squares);
}

/** One where a whole-numbered label of `first` (rows) equals one of `second` (columns), and else zero. */
matrix labels_match(vector first, vector second) {
  return 1 - fmin(square(rep_matrix(first, rows(second)) - rep_matrix(second', rows(first))), 1);
}

/** The same for each column of labels. For a random effect's labels, it is Z Z'. */
array[] matrix each_label_matches(matrix first, matrix second) {
  array[cols(first)] matrix[rows(first), rows(second)] matches;
  for (g in 1 : cols(first)) {
    matches[g] = labels_match(col(first, g), col(second, g));
  }
  return matches;
}

/** One where two rows agree in every column of labels, as all rows do if there are no columns. */
matrix all_labels_match(matrix first, matrix second) {
  matrix[rows(first), rows(second)] matches = rep_matrix(1, rows(first), rows(second));
  for (g in 1 : cols(first)) {
    matches = matches .* labels_match(col(first, g), col(second, g));
  }
  return matches;
}
