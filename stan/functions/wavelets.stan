/**
 * The wavelet transform of all frames at once, as passes that each filter lines of cells in place.
 *
 * @param cell The cells of each pass, line after line; those of pass p start at pass_start[p].
 * @param filter Each pass's matrix, in the upper left of line_length[p] rows and columns.
 */
vector wavelet_transform(vector frames, array[] int cell, array[] int pass_start, array[] int line_length,
                         array[] matrix filter) {
  vector[rows(frames)] values = frames;
  for (p in 1 : size(line_length)) {
    int n = line_length[p];
    int count = pass_start[p + 1] - pass_start[p];
    array[count] int lines = segment(cell, pass_start[p], count);
    values[lines] = to_vector(filter[p, 1 : n, 1 : n] * to_matrix(values[lines], n, count %/% n));
  }
  return values;
}

/** The autocorrelations at lags 0 to T - 1 of a stationary autoregression with these two partial ones. */
vector autocorrelations(real first, real second, int T) {
  vector[T] rho;
  rho[1] = 1;
  rho[2] = first;
  for (lag in 3 : T) {
    rho[lag] = first * (1 - second) * rho[lag - 1] + second * rho[lag - 2];
  }
  return rho;
}

/**
 * Log density of rows that are independent stationary series, seen with noise. One factor serves them all.
 *
 * @param lag One more than the steps between each two columns of y.
 */
real stationary_rows_lpdf(matrix y, array[] int lag, vector autocovariance, real noise) {
  int F = cols(y);
  matrix[F, F] root = cholesky_decompose(add_diag(to_matrix(autocovariance[lag], F, F), noise));
  real squares = dot_self(to_vector(mdivide_left_tri_low(root, y')));
  return -rows(y) * (sum(log(diagonal(root))) + F * log(2 * pi()) / 2) - squares / 2;
}

/**
 * The same series, as the log density of each column given H earlier ones, which have been moved to where it is.
 *
 * @param earlier The earliest first, each to have `level` taken from its columns.
 * @param lag For each kind of window, one more than the steps between each two of its H + 1 columns. The position
 *   after the last autocovariance stands for a column that does not exist.
 * @param window The kind that each column has.
 */
real carried_rows_lpdf(matrix y, array[] matrix earlier, vector level, array[,] int lag, array[] int window,
                       vector autocovariance, real noise) {
  int H = size(earlier);
  vector[rows(autocovariance) + 1] by_lag = append_row(autocovariance, 0);
  matrix[H + 1, size(lag)] by_kind;
  for (k in 1 : size(lag)) {
    by_kind[ : , k] = col(inverse(add_diag(to_matrix(by_lag[lag[k]], H + 1, H + 1), noise)), H + 1);
  }
  matrix[H + 1, cols(y)] precision = by_kind[ : , window];
  matrix[H, cols(y)] weight = precision[1 : H] ./ rep_matrix(precision[H + 1], H);
  matrix[rows(y), cols(y)] residual = y - level * (rep_row_vector(1, H) * weight);
  for (h in 1 : H) {
    residual += earlier[h] .* rep_matrix(weight[h], rows(y));
  }
  return (rows(y) * sum(log(precision[H + 1] / (2 * pi()))) - sum(square(residual) * precision[H + 1]')) / 2;
}

/** Log density of independent normal values with mean zero and a variance for each row. */
real white_rows_lpdf(matrix y, vector variance) {
  return -(cols(y) * sum(log(2 * pi() * variance)) + sum(square(y) * rep_vector(1, cols(y)) ./ variance)) / 2;
}

/**
 * What a hidden process adds to white_rows_lpdf(y | variance), when the mean of y's columns is loading * state.
 *
 * @param frame The column of y at each time, or zero if there is none.
 * @param transition The process's transition_form.
 */
real hidden_process_term(matrix y, array[] int frame, vector variance, matrix loading, matrix transition,
                         data vector prior_initial) {
  int K = cols(loading);
  matrix[K, K] information = crossprod(diag_pre_multiply(inv_sqrt(variance), loading));
  matrix[K, cols(y)] pull = -diag_pre_multiply(inv(variance), loading)' * y;
  matrix[K + 1, K + 1] form = initial_form(rep_vector(prior_initial[1], K), rep_vector(prior_initial[2], K));
  for (t in 1 : size(frame)) {
    if (t > 1) {
      form = advance_form(form, transition);
    }
    if (frame[t] > 0) {
      vector[K] edge = col(pull, frame[t]);
      form += append_row(append_col(information, edge), append_col(edge', 0));
    }
  }
  return log_integral(form);
}
