// A spline whose fixed knots' coefficients evolve together, and whose moving knots' are independent in time:
//
//   y[i] ~ normal(mu[i] + fixed[i] a[time[i]] + moving[i] c[time[i]], noise_variance)
//   a[t] ~ normal(G a[t - 1], Sigma),   a[0] ~ normal(0, initial_variance I),   c[t] ~ normal(0, moving_variance I)
//
// Both a and c are integrated out. The rows may be in any order. Include kalman.stan and frames.stan first.

/** The number of rows at each of the times 1 to T. */
array[] int rows_per_time(array[] int time, int T) {
  array[T] int count = rep_array(0, T);
  for (i in 1 : size(time)) {
    count[time[i]] += 1;
  }
  return count;
}

/**
 * For each time, the products (see frames.stan) of [moving, fixed, y] under the noise, with the prior of c added.
 *
 * @param columns [moving, fixed, y], of which the first M are the moving knots'.
 */
array[] matrix knot_products(matrix columns, array[] int time, int T, int M, real moving_variance, real noise_variance) {
  int R = cols(columns);
  array[T] int count = rows_per_time(time, T);
  array[size(time)] int by_time = sort_indices_asc(time);
  array[T] matrix[R, R] products;
  matrix[R, R] corner = diag_matrix(append_row(rep_vector(0, R - 1), 1)) * log(2 * pi() * noise_variance);
  matrix[R, R] prior = diag_matrix(
                                   append_row(
                                              append_row(rep_vector(inv(moving_variance), M), rep_vector(0, R - M - 1)),
                                              M * log(moving_variance)));
  int done = 0;
  for (t in 1 : T) {
    if (count[t] > 0) {
      matrix[count[t], R] own = columns[by_time[done + 1 : done + count[t]]];
      products[t] = prior + crossprod(own) / noise_variance + count[t] * corner;
    } else {
      products[t] = prior;
    }
    done += count[t];
  }
  return products;
}

/** The products of [fixed, y] alone, from those of knot_products, by integrating c out. */
array[] matrix without_moving_knots(array[] matrix products, int M) {
  int R = dims(products)[2];
  array[size(products)] matrix[R - M, R - M] reduced;
  for (t in 1 : size(products)) {
    matrix[R, R] own = products[t];
    matrix[M, M] L = cholesky_decompose(own[1 : M, 1 : M]);
    matrix[R - M, R - M] rest = own[M + 1 : R, M + 1 : R] - crossprod(mdivide_left_tri_low(L, own[1 : M, M + 1 : R]));
    rest[R - M, R - M] += 2 * sum(log(diagonal(L)));
    reduced[t] = rest;
  }
  return reduced;
}

/** The log density of all rows, at the times 1 to T. */
real knot_frames_lpdf(vector y, vector mu, array[] int time, int T, matrix fixed, matrix moving, real moving_variance,
                      real noise_variance, matrix G, matrix Sigma, real initial_variance) {
  int K = cols(fixed);
  int M = cols(moving);
  matrix[rows(y), M + K + 1] columns = append_col(append_col(moving, fixed), y - mu);
  array[T] matrix[M + K + 1, M + K + 1] whole = knot_products(columns, time, T, M, moving_variance, noise_variance);
  array[T] matrix[K + 1, K + 1] products = without_moving_knots(whole, M);
  return frames_log_likelihood(products, G, Sigma, initial_variance);
}

/**
 * The spline's mean (column 1) and variance (column 2) at each row, given the data.
 *
 * @param residual y - mu, for the first rows of time, fixed and moving. Any further rows have no data.
 */
matrix knot_field_moments(vector residual, array[] int time, int T, matrix fixed, matrix moving, real moving_variance,
                          real noise_variance, matrix G, matrix Sigma, real initial_variance) {
  int N = rows(residual);
  int K = cols(fixed);
  int M = cols(moving);
  matrix[N, M + K + 1] columns = append_col(append_col(moving[1 : N], fixed[1 : N]), residual);
  array[N] int seen_time = time[1 : N];
  array[T] matrix[M + K + 1, M + K + 1] whole = knot_products(columns, seen_time, T, M, moving_variance,
                                                              noise_variance);
  array[T] matrix[K + 1, K + 1] products = without_moving_knots(whole, M);
  array[T] matrix[K, K + 1] states = smoothed_frame_states(products, G, Sigma, initial_variance);

  array[T] int count = rows_per_time(time, T);
  array[size(time)] int by_time = sort_indices_asc(time);
  matrix[size(time), 2] field = rep_matrix(0, size(time), 2);
  int done = 0;
  for (t in 1 : T) {
    if (count[t] > 0) {
      // Given a, the moving part is a regression on what the fixed part leaves of this frame.
      array[count[t]] int at = by_time[done + 1 : done + count[t]];
      matrix[M + K + 1, M + K + 1] own = whole[t];
      matrix[M, M] L = cholesky_decompose(own[1 : M, 1 : M]);
      matrix[count[t], M] spread = mdivide_left_tri_low(L, moving[at]')';
      matrix[count[t], K + 1] explained = spread * mdivide_left_tri_low(L, own[1 : M, M + 1 : M + K + 1]);
      matrix[count[t], K] loading = fixed[at] - explained[ : , 1 : K];
      field[at] = loaded_state_moments(loading, states[t])
                  + append_col(col(explained, K + 1), square(spread) * rep_vector(1, M));
    }
    done += count[t];
  }
  return field;
}

/** Tracks, with a row for each time and a column for each knot, continued to the time T by a random walk. */
matrix continued_walk_rng(matrix track, int T, real step_variance) {
  matrix[T, cols(track)] whole = rep_matrix(0, T, cols(track));
  whole[1 : rows(track)] = track;
  for (t in rows(track) + 1 : T) {
    whole[t] = to_row_vector(normal_rng(whole[t - 1], sqrt(step_variance)));
  }
  return whole;
}
