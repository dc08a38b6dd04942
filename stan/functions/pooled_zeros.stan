// The zeros of one box share a chance of being structural, so their log mass is one smooth function of their rate.
// As a polynomial, its sum over the periods needs only the sums of a few powers.

/** For each column, the sums of its first eight powers. */
matrix power_sums(matrix u) {
  matrix[rows(u), cols(u)] u2 = square(u);
  matrix[rows(u), cols(u)] u3 = u2 .* u;
  matrix[rows(u), cols(u)] u4 = square(u2);
  matrix[cols(u), 8] sums;
  sums[ : , 1] = (rep_row_vector(1, rows(u)) * u)';
  sums[ : , 2] = (rep_row_vector(1, rows(u)) * u2)';
  sums[ : , 3] = (rep_row_vector(1, rows(u)) * u3)';
  sums[ : , 4] = (rep_row_vector(1, rows(u)) * u4)';
  sums[ : , 5] = columns_dot_product(u4, u)';
  sums[ : , 6] = columns_dot_product(u4, u2)';
  sums[ : , 7] = columns_dot_product(u4, u3)';
  sums[ : , 8] = columns_dot_product(u4, u4)';
  return sums;
}

/**
 * The log likelihood of zeros that are structural, or else Poisson-lognormal.
 *
 * The polynomial is in u = inv_logit(log_rate + shift). The shift puts u = 0.3 midway between the highest rate and the
 * one at which the noise starts to bend the log mass. Then no zero is off by 1e-3, for rates and variances up to 2.
 *
 * @param pooled One for each of those zeros, and zero for a cell that is left out. The periods run fastest.
 * @param structural Each box's chance of a structural zero; or one chance, if all boxes have the same.
 */
real pooled_zero_log_likelihood(vector pooled, vector log_rate, real variance, vector structural) {
  int boxes = rows(structural);
  real top = max(log_rate);
  real shift = (log(2 * expm1(variance) + 0.5) + variance / 2 - top) / 2 - 0.8;
  real reach = inv_logit(top + shift);
  matrix[rows(pooled) %/% boxes, boxes] u = to_matrix(pooled .* inv_logit(log_rate + shift),
                                                      rows(pooled) %/% boxes, boxes);
  matrix[boxes, 8] sums = power_sums(u);
  vector[8] points = (chebyshev_points(8) + 1) / 2;
  matrix[8, 8] powers = exp(log(points) * linspaced_row_vector(8, 1, 8));
  matrix[8, 8] to_weights = diag_pre_multiply(pow(reach, -linspaced_vector(8, 1, 8)), inverse(powers));
  vector[8] peak = lambert_w0(variance * exp(logit(reach * points) - shift));
  vector[8] counted = exp(lognormal_laplace(peak, variance) + lognormal_remainder(peak, variance));
  matrix[boxes, 8] mass = append_col(structural, 1 - structural) * append_row(rep_row_vector(1, 8), counted');
  return dot_product(to_vector(sums * to_weights), to_vector(log(mass)));
}
