// Frames of data that are independent given a hidden state, which is a vector autoregression:
//
//   y[t] ~ normal(F[t] b[t], V[t]),   b[t] ~ normal(H b[t - 1], Sigma),   b[0] ~ normal(0, initial_variance I)
//
// What a frame says of its state is held in one matrix of "products", [F, y]' inverse(V) [F, y], with
// log(determinant(2 pi V)) added to its last element. It is zero at a time with no data. Include kalman.stan first.

/** The covariance of b[1]. */
matrix first_state_covariance(matrix H, matrix Sigma, real initial_variance) {
  return symmetric_part(initial_variance * (H * H') + Sigma);
}

/** The log likelihood of two or more frames, with the states integrated out. */
real frames_log_likelihood(array[] matrix products, matrix H, matrix Sigma, real initial_variance) {
  int p = rows(H);
  int T = size(products);
  array[T] matrix[p, p] gram;
  matrix[p, T] totals;
  real squares = 0;
  for (t in 1 : T) {
    matrix[p + 1, p + 1] own = symmetric_part(products[t]);
    gram[t] = own[1 : p, 1 : p];
    totals[ : , t] = own[1 : p, p + 1];
    squares += own[p + 1, p + 1];
  }
  matrix[p, p] process_root = cholesky_decompose(Sigma);
  matrix[p, p] first_root = cholesky_decompose(first_state_covariance(H, Sigma, initial_variance));
  vector[p] first_mean = rep_vector(0, p);
  return kalman_log_ratio(gram, totals, 1.0, H, process_root, first_mean, first_root) - squares / 2;
}

/**
 * Each state's covariance and mean given all the frames, side by side as [P, m]. The last may be forecasts.
 *
 * One pass gathers what the later frames say of each state, as a precision and a score [J, h]. A second is the Kalman
 * filter, which joins that to what the earlier frames say.
 */
array[] matrix smoothed_frame_states(array[] matrix products, matrix H, matrix Sigma, real initial_variance) {
  int p = rows(H);
  int T = size(products);
  array[T] matrix[p, p + 1] onward; // from frame t and those after it
  matrix[p, p + 1] later = rep_matrix(0, p, p + 1);
  for (back in 1 : T) {
    matrix[p + 1, p + 1] own = products[T + 1 - back];
    matrix[p, p + 1] both = later + own[1 : p];
    onward[T + 1 - back] = both;
    later = H'
            * mdivide_left(add_diag(both[ : , 1 : p] * Sigma, 1), append_col(both[ : , 1 : p] * H, col(both, p + 1)));
  }

  array[T] matrix[p, p + 1] smoothed;
  matrix[p, p] P = first_state_covariance(H, Sigma, initial_variance);
  vector[p] m = rep_vector(0, p);
  for (t in 1 : T) {
    matrix[p + 1, p + 1] own = products[t];
    matrix[p, p + 1] both = onward[t];
    smoothed[t] = mdivide_left(add_diag(P * both[ : , 1 : p], 1), append_col(P, m + P * col(both, p + 1)));
    matrix[p, p + 1] filtered = mdivide_left(add_diag(P * own[1 : p, 1 : p], 1),
                                             append_col(P, m + P * own[1 : p, p + 1]));
    P = symmetric_part(H * filtered[ : , 1 : p] * H') + Sigma;
    m = H * col(filtered, p + 1);
  }
  return smoothed;
}

/** The mean (column 1) and variance (column 2) of each element of loading * b, for a state b with [P, m]. */
matrix loaded_state_moments(matrix loading, matrix state) {
  int p = cols(loading);
  matrix[rows(loading), p + 1] reach = loading * state;
  return append_col(col(reach, p + 1), (reach[ : , 1 : p] .* loading) * rep_vector(1, p));
}

/** A new realisation of the states, with a column for each of the times 1 to T. */
matrix frame_states_rng(int T, matrix H, matrix Sigma, real initial_variance) {
  int p = rows(H);
  matrix[p, T] states = cholesky_decompose(Sigma) * to_matrix(to_vector(normal_rng(rep_vector(0, p * T), 1)), p, T);
  vector[p] b = to_vector(normal_rng(rep_vector(0, p), sqrt(initial_variance)));
  for (t in 1 : T) {
    b = H * b + col(states, t);
    states[ : , t] = b;
  }
  return states;
}

/**
 * The log density of each element of y = field + noise, given all the others.
 *
 * @param field The field's mean (column 1) and variance (column 2) at each element, given all of y.
 */
vector leave_one_out_from_field(vector y, matrix field, real noise_variance) {
  vector[rows(y)] variance = square(noise_variance) * inv(noise_variance - col(field, 2));
  vector[rows(y)] error = (y - col(field, 1)) .* variance / noise_variance;
  return -0.5 * (square(error) ./ variance + log(2 * pi() * variance));
}
