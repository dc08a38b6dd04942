// A field u on n nodes whose propagator may change from step to step, seen through rows of data in any order:
//
//   u[1] ~ normal(first_mean, first_covariance),   u[t] ~ normal(M[t] u[t - 1], Q),
//   y[i] ~ normal(K[i] u[time[i]], noise_variance)
//
// M has a matrix for each step, of which the first is not used. A step may have any number of rows, or none.

/** How many rows are at step t. */
int count_at_step(array[] int time, int t) {
  int count = 0;
  for (i in 1 : size(time)) {
    count += time[i] == t;
  }
  return count;
}

/** The log density of y with the field integrated out, by the Kalman filter. */
real observed_field_lpdf(vector y, matrix K, array[] int time, real noise_variance, array[] matrix M, matrix Q,
                         vector first_mean, matrix first_covariance) {
  int n = cols(K);
  array[size(time)] int by_time = sort_indices_asc(time);
  int done = 0;
  vector[n] a = first_mean; // the field's mean and covariance, given the rows so far
  matrix[n, n] P = first_covariance;
  real total = -0.5 * rows(y) * log(2 * pi());
  for (t in 1 : size(M)) {
    int m = count_at_step(time, t);
    if (t > 1) {
      matrix[n, n] step = M[t];
      a = step * a;
      P = step * P * step' + Q;
      P = 0.5 * (P + P');
    }
    if (m > 0) {
      array[m] int now = by_time[done + 1 : done + m];
      matrix[m, n] Z = K[now];
      matrix[m, n] ZP = Z * P;
      matrix[m, m] F = ZP * Z';
      matrix[m, m] L = cholesky_decompose(add_diag(0.5 * (F + F'), noise_variance));
      matrix[m, n] gain = mdivide_left_tri_low(L, ZP);
      vector[m] surprise = mdivide_left_tri_low(L, y[now] - Z * a);
      total -= sum(log(diagonal(L))) + 0.5 * dot_self(surprise);
      a += gain' * surprise;
      P -= gain' * gain;
      done += m;
    }
  }
  return total;
}

/**
 * The mean (column 1) and variance (column 2) of K_at[j] u[time_at[j]] given all of y, by the Kalman smoother
 * (Durbin and Koopman 2012, section 4.4). After the last step that has data, these are forecasts.
 */
matrix observed_field_moments(matrix K_at, array[] int time_at, vector y, matrix K, array[] int time,
                              real noise_variance, array[] matrix M, matrix Q, vector first_mean,
                              matrix first_covariance) {
  int n = cols(K);
  int T = size(M);
  array[size(time)] int by_time = sort_indices_asc(time);
  array[size(time_at)] int at_by_time = sort_indices_asc(time_at);

  // Forward: the field's moments given the earlier steps, and what each step's own rows say.
  array[T] vector[n] means, scores;
  array[T] matrix[n, n] covariances, informations;
  vector[n] a = first_mean;
  matrix[n, n] P = first_covariance;
  int done = 0;
  for (t in 1 : T) {
    int m = count_at_step(time, t);
    if (t > 1) {
      matrix[n, n] step = M[t];
      a = step * a;
      P = step * P * step' + Q;
      P = 0.5 * (P + P');
    }
    means[t] = a;
    covariances[t] = P;
    if (m > 0) {
      array[m] int now = by_time[done + 1 : done + m];
      matrix[m, n] Z = K[now];
      matrix[m, m] F = Z * P * Z';
      matrix[m, m] L = cholesky_decompose(add_diag(0.5 * (F + F'), noise_variance));
      matrix[m, n] whitened = mdivide_left_tri_low(L, Z);
      matrix[m, n] gain = whitened * P;
      vector[m] surprise = mdivide_left_tri_low(L, y[now] - Z * a);
      scores[t] = whitened' * surprise;
      informations[t] = whitened' * whitened;
      a += gain' * surprise;
      P -= gain' * gain;
      done += m;
    } else {
      scores[t] = rep_vector(0, n);
      informations[t] = rep_matrix(0, n, n);
    }
  }

  // Backward: r and W gather the score and the information of this step and all later ones.
  vector[rows(K_at)] centre, variance;
  vector[n] r = rep_vector(0, n);
  matrix[n, n] W = rep_matrix(0, n, n);
  int left = rows(K_at);
  for (back in 1 : T) {
    int t = T + 1 - back;
    int m = count_at_step(time_at, t);
    matrix[n, n] prior = covariances[t];
    matrix[n, n] information = informations[t];
    if (t < T) {
      matrix[n, n] step = M[t + 1];
      matrix[n, n] onward = step - step * prior * information;
      r = onward' * r;
      W = onward' * W * onward;
    }
    r += scores[t];
    W += information;
    if (m > 0) {
      array[m] int now = at_by_time[left - m + 1 : left];
      matrix[m, n] Z = K_at[now];
      matrix[m, n] ZP = Z * prior;
      centre[now] = Z * means[t] + ZP * r;
      variance[now] = rows_dot_product(ZP, Z - ZP * W);
      left -= m;
    }
  }
  return append_col(centre, fmax(variance, 1e-12 * noise_variance));
}

/** The log density of each row given all the others, from `observed_field_moments` at the rows themselves. */
vector observed_field_leave_one_out(vector y, matrix moments, real noise_variance) {
  vector[rows(y)] unexplained = noise_variance - col(moments, 2);
  return -0.5 * (square(y - col(moments, 1)) ./ unexplained + log(2 * pi() * square(noise_variance) ./ unexplained));
}

/** New data, from a new realisation of the field. */
vector observed_field_rng(matrix K, array[] int time, real noise_variance, array[] matrix M, matrix Q,
                          vector first_mean, matrix first_covariance) {
  int n = cols(K);
  matrix[n, n] root = cholesky_decompose(0.5 * (Q + Q'));
  matrix[size(M), n] field;
  vector[n] u = multi_normal_cholesky_rng(first_mean, cholesky_decompose(first_covariance));
  for (t in 1 : size(M)) {
    if (t > 1) {
      u = multi_normal_cholesky_rng(M[t] * u, root);
    }
    field[t] = u';
  }
  return to_vector(normal_rng(rows_dot_product(K, field[time]), sqrt(noise_variance)));
}
