// The Kalman filter, for states x and data y at times t = 1, ..., T:
//
//   x[1] ~ normal(m, P),   x[t] ~ normal(M x[t - 1] + forcing, Q),   y[t] ~ normal(Z[t] x[t], noise_variance I)
//
// It inverts neither P, Q nor the noise, so any of them may vanish. What is known of a state is held in one
// matrix of "moments", [P, m; m', twice the log likelihood so far]. Include kalman.stan first.

/** The moments of a state that has seen no data. */
matrix kalman_moments(vector centre, matrix covariance) {
  return append_row(append_col(covariance, centre), append_col(centre', 0));
}

/** The log likelihood of the data that some moments have seen. */
real kalman_total(matrix moments) {
  return moments[rows(moments), rows(moments)] / 2;
}

/** A propagator with one more row and column, which carry the log likelihood along. */
matrix kalman_carrier(matrix M) {
  return append_row(append_col(M, rep_vector(0, rows(M))), append_col(rep_row_vector(0, rows(M)), 1));
}

/**
 * The moments one time later.
 *
 * @param carrier kalman_carrier(M).
 * @param shock kalman_moments(forcing, Q).
 */
matrix kalman_advance(matrix moments, matrix carrier, matrix shock) {
  return symmetric_part(carrier * moments * carrier') + shock;
}

/** The moments after seeing y. The cost grows with the cube of its length. */
matrix kalman_observe(matrix moments, matrix Z, vector y, real noise_variance) {
  int n = cols(Z);
  int m = rows(Z);
  matrix[m, n + 1] reach = Z * moments[1 : n];
  matrix[m, m] L = cholesky_decompose(add_diag(symmetric_part(reach[ : , 1 : n] * Z'), noise_variance));
  matrix[m, n + 1] white = mdivide_left_tri_low(L, reach - append_col(rep_matrix(0, m, n), y));
  matrix[n + 1, n + 1] after = moments - white' * white;
  after[n + 1, n + 1] -= 2 * sum(log(diagonal(L))) + m * log(2 * pi());
  return after;
}

/**
 * The moments after seeing any number of data. Their log density at the new mean is still to be added.
 *
 * @param information, score Their log density's negative Hessian, and its gradient at the old mean.
 */
matrix kalman_absorb(matrix moments, matrix information, vector score) {
  int n = rows(score);
  matrix[n, n] P = moments[1 : n, 1 : n];
  matrix[n, n] shrinkage = add_diag(information * P, 1);
  matrix[n, n + 1] solved = mdivide_left(shrinkage, append_col(identity_matrix(n), score));
  matrix[n, n + 1] moved = P * solved;
  vector[n] centre = moments[1 : n, n + 1] + col(moved, n + 1);
  real twice = moments[n + 1, n + 1] - dot_product(col(solved, n + 1), col(moved, n + 1)) - log_determinant(shrinkage);
  return append_row(append_col(moved[ : , 1 : n], centre), append_col(centre', twice));
}

/**
 * The moments after seeing y of any length, where Z is [fixed, moving] and only `moving` depends on parameters.
 *
 * @param fixed_information crossprod(fixed), with each row's share divided by its noise variance.
 */
matrix kalman_observe_split(matrix moments, matrix fixed, matrix fixed_information, matrix moving, vector y,
                            vector noise_variance) {
  int k = cols(fixed);
  int n = k + cols(moving);
  vector[rows(y)] weight = inv(noise_variance);
  matrix[n + 1, n + 1] after;
  if (rows(y) <= n) {
    matrix[rows(y), n] Z = append_col(fixed, moving) .* rep_matrix(sqrt(weight), n);
    after = kalman_observe(moments, Z, y .* sqrt(weight), 1.0);
  } else {
    matrix[rows(y), n - k + 1] rest = append_col(moving, y);
    matrix[n - k + 1, rows(y)] weighted = (rest .* rep_matrix(weight, n - k + 1))';
    matrix[n - k + 1, k] cross = weighted * fixed;
    matrix[n + 1, n + 1] products = append_row(append_col(fixed_information, cross'),
                                               append_col(cross, weighted * rest));
    matrix[n, n] information = products[1 : n, 1 : n];
    vector[n] score = products[1 : n, n + 1] - information * moments[1 : n, n + 1];
    after = kalman_absorb(moments, information, score);
    vector[n + 1] heights = append_row(after[1 : n, n + 1], -1);
    vector[rows(y)] residual = fixed * heights[1 : k] + rest * heights[k + 1 : n + 1];
    after[n + 1, n + 1] -= dot_product(square(residual), weight) + rows(y) * log(2 * pi());
  }
  after[n + 1, n + 1] += sum(log(weight));
  return after;
}

/**
 * The log likelihood where every time has the same square Z, which is far from singular. Each time's data, less
 * what the last time's predict, then have a block tridiagonal covariance.
 *
 * @param unmix inverse(Z).
 */
real kalman_by_differences(matrix Z, matrix unmix, matrix y, real noise_variance, matrix M, vector forcing, matrix Q,
                           vector m, matrix P) {
  int n = rows(y);
  int T = cols(y);
  matrix[n, n] carried = Z * M * unmix;
  matrix[n, n] first = add_diag(symmetric_part(Z * P * Z'), noise_variance);
  matrix[n, n] later = add_diag(symmetric_part(Z * Q * Z' + noise_variance * (carried * carried')), noise_variance);
  matrix[n, n] link = noise_variance * carried';
  matrix[n, T] errors = y - append_col(Z * m, carried * y[ : , 1 : T - 1] + rep_matrix(Z * forcing, T - 1));
  return cyclic_reduction(first, later, later, link, errors, -1.0) - n * T * log(2 * pi()) / 2;
}

/**
 * Smooths over runs of times, by joining them in pairs.
 *
 * A run turns the state x before it into normal(A x + b, C), and its data have the log density
 * eta' x - x' J x / 2 plus a constant. Runs differ only in b and eta, which have a column for each.
 *
 * @param run {A, C, J}.
 * @param outside [P, m] of the state before the first run, and [J, eta] of the data after the last.
 * @return A column for each state at an end of a run: its mean given all the data; below that the later data's
 *   pull on it, which is their log density's gradient; and last a share of the log determinant.
 */
matrix kalman_smooth_runs(array[] matrix run, matrix b, matrix eta, array[] matrix outside) {
  int n = rows(b);
  int runs = cols(b);
  int half = runs %/% 2;
  matrix[n, n] A = run[1], C = run[2], J = run[3], last_J = outside[2,  : , 1 : n];
  vector[n] last_eta = outside[2,  : , n + 1];
  if (runs == 0) {
    matrix[n, n] P = outside[1,  : , 1 : n];
    vector[n] m = outside[1,  : , n + 1];
    matrix[n, n] shrinkage = add_diag(last_J * P, 1);
    vector[n] pull = mdivide_left(shrinkage, last_eta - last_J * m);
    pull += mdivide_left(shrinkage, last_eta - last_J * (m + P * pull) - pull); // P may span many powers of ten
    return to_matrix(append_row(append_row(m + P * pull, pull), log_determinant(shrinkage)));
  } else if (runs > 2 * half || runs == 2) {
    matrix[n, n] shrinkage = add_diag(last_J * C, 1);
    matrix[n, n] kept = inverse(shrinkage);
    matrix[n, n] reach = kept * (last_J * A);
    vector[n] score = kept * (last_eta - last_J * col(b, runs));
    matrix[n, runs - 1] other_b, other_eta;
    if (runs > 1) {
      other_b = b[ : , 1 : runs - 1];
      other_eta = eta[ : , 1 : runs - 1];
    }
    matrix[n, n + 1] last = append_col(J + A' * reach, col(eta, runs) + A' * score);
    matrix[2 * n + 1, runs] others = kalman_smooth_runs(run, other_b, other_eta, {outside[1], last});
    vector[n] before = others[1 : n, runs];
    vector[n] pull = score - reach * before;
    return append_col(others,
                      append_row(append_row(A * before + col(b, runs) + C * pull, pull), log_determinant(shrinkage)));
  } else {
    matrix[2 * n, half] b_pairs = to_matrix(b, 2 * n, half); // an early run above a late one
    matrix[2 * n, half] eta_pairs = to_matrix(eta, 2 * n, half);
    matrix[n, half] early = b_pairs[1 : n];
    matrix[n, n] shrinkage = add_diag(J * C, 1);
    matrix[n, n] kept = inverse(shrinkage);
    matrix[n, half] score = kept * (eta_pairs[n + 1 : 2 * n] - J * early);
    matrix[n, n] onward = kept * A', reach = kept * (J * A);
    array[3] matrix[n, n] joined = {onward' * A, C + A * (C * onward), J + A' * reach};
    matrix[n, half] joined_b = A * (early + C * score) + b_pairs[n + 1 : 2 * n];
    matrix[n, half] joined_eta = eta_pairs[1 : n] + A' * score;
    matrix[2 * n + 1, half + 1] ends = kalman_smooth_runs(joined, joined_b, joined_eta, outside);
    matrix[n, half] before = ends[1 : n, 1 : half];
    matrix[n, half] pull = score + onward * ends[n + 1 : 2 * n, 2 : half + 1] - reach * before;
    matrix[2 * n + 1, half] middles = append_row(append_row(A * before + early + C * pull, pull),
                                                 rep_row_vector(log_determinant(shrinkage), half));
    return append_col(to_matrix(append_row(ends[ : , 1 : half], middles), 2 * n + 1, runs), col(ends, half + 1));
  }
}

/**
 * The log likelihood where every time has the same Z, in about log2(T) steps.
 *
 * Its squares are of the residuals about the smoothed states. Those of the data would cancel as the noises vanish.
 *
 * @param y A column for each of two or more times.
 * @param initial kalman_moments(m, P).
 */
real kalman_by_doubling(matrix Z, matrix y, real noise_variance, matrix M, vector forcing, matrix Q, matrix initial) {
  int n = cols(Z);
  int m = rows(Z);
  int runs = cols(y) - 1;
  vector[m] first = col(y, 1);
  matrix[n + 1, n + 1] moments = kalman_observe(initial, Z, first, noise_variance);
  matrix[m, n] reach = Z * Q;
  matrix[m, m] L = cholesky_decompose(add_diag(symmetric_part(reach * Z'), noise_variance));
  matrix[m, n] gain = mdivide_left_tri_low(L, reach);
  matrix[m, n] seen = mdivide_left_tri_low(L, Z * M);
  matrix[m, runs] surprise = mdivide_left_tri_low(L, y[ : , 2 : runs + 1] - rep_matrix(Z * forcing, runs));
  matrix[n, n] P = moments[1 : n, 1 : n], A = M - gain' * seen, C = Q - gain' * gain, J = seen' * seen;
  array[2] matrix[n, n + 1] outside = {moments[1 : n], append_col(J, seen' * col(surprise, runs))};
  matrix[n, runs - 1] b, eta;
  if (runs > 1) {
    b = rep_matrix(forcing, runs - 1) + gain' * surprise[ : , 1 : runs - 1];
    eta = seen' * surprise[ : , 1 : runs - 1];
  }
  matrix[2 * n + 1, runs] smoothed = kalman_smooth_runs({A, C, J}, b, eta, outside);
  matrix[n, runs] pull = smoothed[n + 1 : 2 * n];
  real squares = sum(square(surprise - seen * smoothed[1 : n])) + dot_product(col(pull, 1), P * col(pull, 1));
  if (runs > 1) {
    squares += sum(pull[ : , 2 : runs] .* (C * pull[ : , 2 : runs]));
  }
  // No term is negative, but a wildly explosive M can round a determinant to zero, which must not look like a good fit.
  return kalman_total(moments) - (abs(squares + sum(smoothed[2 * n + 1])) + runs * m * log(2 * pi())) / 2
         - runs * sum(log(diagonal(L)));
}

/** Each two columns as one, the first above the second. A last one that is left over is put above zeros. */
matrix paired_columns(matrix x) {
  int half = (cols(x) + 1) %/% 2;
  if (cols(x) == 2 * half) {
    return to_matrix(x, 2 * rows(x), half);
  } else {
    return to_matrix(append_col(x, rep_vector(0, rows(x))), 2 * rows(x), half);
  }
}

/**
 * The log likelihood where every time has the same Z of few rows, by taking 2^joins times in each step.
 *
 * A step's data are Z x + e, where e has the covariance `own`, and `cross` with the noise that the step then adds to
 * the state x. Two such steps, joined, are one again.
 *
 * @param y, forcing A column for each step. The forcing is added after its data are seen.
 * @param count How many values y holds, since its last column may be short.
 */
real kalman_by_blocks(matrix Z, matrix y, int count, matrix own, matrix cross, matrix M, matrix forcing, matrix Q,
                      vector first_mean, matrix first_covariance, int joins) {
  int n = cols(Z);
  int m = rows(Z);
  int steps = cols(y);
  matrix[n, n] back = M', P = first_covariance;
  matrix[n, m] turned = Z';
  vector[n] centre = first_mean;
  if (joins > 0) {
    int half = (steps + 1) %/% 2;
    matrix[2 * n, half] pairs = paired_columns(forcing);
    matrix[n, half] early = pairs[1 : n];
    matrix[m, n] reach = Z * Q;
    matrix[m, m] between = cross * turned;
    matrix[2 * m, half] both_y = paired_columns(y) - append_row(rep_matrix(0, m, half), Z * early);
    matrix[2 * m, n] both_Z = append_row(Z, Z * M), both_cross = append_row(cross * back, reach * back + cross);
    matrix[2 * m, 2 * m] both_own = append_row(append_col(own, between), append_col(between', reach * turned + own));
    matrix[n, n] both_M = M * M, both_Q = M * Q * back + Q;
    matrix[n, half] pushed = M * early + pairs[n + 1 : 2 * n];
    return kalman_by_blocks(both_Z, both_y, count, both_own, both_cross, both_M, pushed, both_Q, centre, P, joins - 1);
  } else {
    real total = -count * log(2 * pi()) / 2;
    for (step in 1 : steps) {
      int k = step < steps ? m : count - (steps - 1) * m;
      matrix[m, n] reach = Z * P;
      matrix[m, m] spread = symmetric_part(reach * turned + own);
      matrix[k, k] L = cholesky_decompose(spread[1 : k, 1 : k]);
      vector[k] surprise = mdivide_left_tri_low(L, head(col(y, step) - Z * centre, k));
      total -= sum(log(diagonal(L))) + dot_self(surprise) / 2;
      if (step < steps) {
        matrix[m, n] gain = mdivide_left_tri_low(L, reach * back + cross);
        matrix[n, m] spent = gain';
        centre = M * centre + spent * surprise + col(forcing, step);
        P = symmetric_part(M * P * back + Q - spent * gain);
      }
    }
    return total;
  }
}

/**
 * The log likelihood where each datum is of one state, and no two at a time are of the same. Given the data, the
 * covariance of those states follows from the noise's alone, which saves most of a step's products.
 *
 * @param order For each pattern, the states that it sees, and then the rest.
 * @param height, pattern, y As for kalman_log_likelihood.
 */
real kalman_by_selection(array[,] int order, array[] int height, array[] int pattern, matrix y, real noise_variance,
                         matrix M, vector forcing, matrix Q, vector first_mean, matrix first_covariance) {
  int n = rows(M);
  matrix[n, n] back = M', P = first_covariance;
  matrix[n, n] base = Q + noise_variance * (M * back), noise_back = noise_variance * back;
  vector[n] centre = first_mean;
  real total = 0;
  for (t in 1 : size(pattern)) {
    int m = height[pattern[t]];
    if (m == 0) {
      centre = M * centre + forcing;
      P = symmetric_part(M * P * back) + Q;
    } else {
      array[m] int seen = order[pattern[t], 1 : m];
      matrix[m, m] own = P[seen, seen];
      matrix[m, m] L = cholesky_decompose(add_diag(symmetric_part(own), noise_variance));
      vector[m] error = y[1 : m, t] - centre[seen];
      vector[m] surprise = mdivide_left_tri_low(L, error);
      matrix[m, n] reach = -noise_back[seen];
      if (m < n) {
        array[n - m] int rest = order[pattern[t], m + 1 : n];
        matrix[n - m, n] onward = back[rest];
        matrix[n - m, n - m] hidden = P[rest, rest];
        reach += P[seen, rest] * onward;
        P = base + onward' * (add_diag(symmetric_part(hidden), -noise_variance) * onward);
      } else {
        P = base;
      }
      matrix[m, n] gain = mdivide_left_tri_low(L, reach);
      matrix[n, m] turned = gain';
      centre[seen] = y[1 : m, t];
      centre = M * centre + turned * surprise + forcing;
      P -= turned * gain;
      total -= sum(log(diagonal(L))) + (dot_self(surprise) + m * log(2 * pi())) / 2;
    }
  }
  return total;
}

/**
 * The log likelihood of the data with the states integrated out.
 *
 * @param design The distinct Z, each in its first `height` rows. With only one, the filter is much faster.
 * @param pattern Which of them each time has.
 * @param y A column for each of two or more times, padded like `design`.
 * @param initial kalman_moments(m, P).
 */
real kalman_log_likelihood(array[] matrix design, array[] int height, array[] int pattern, matrix y,
                           real noise_variance, matrix M, vector forcing, matrix Q, matrix initial) {
  int n = rows(M);
  if (size(height) == 1) {
    matrix[rows(y), n] Z = design[1];
    return kalman_by_doubling(Z, y, noise_variance, M, forcing, Q, initial);
  } else {
    // kalman_advance and kalman_observe in turn, with the mean apart, which spares copies of the covariance.
    matrix[n, n] P = initial[1 : n, 1 : n], back = M';
    vector[n] centre = initial[1 : n, n + 1];
    real total = 0;
    for (t in 1 : size(pattern)) {
      int m = height[pattern[t]];
      if (t > 1) {
        centre = M * centre + forcing;
        P = M * P * back + Q;
      }
      if (t % 4 == 0) {
        P = symmetric_part(P);
      }
      if (m > 0) {
        matrix[m, n] Z = design[pattern[t], 1 : m];
        matrix[m, n] reach = Z * P;
        matrix[m, m] L = cholesky_decompose(add_diag(symmetric_part(reach * Z'), noise_variance));
        matrix[m, n] gain = mdivide_left_tri_low(L, reach);
        matrix[n, m] turned = gain';
        vector[m] surprise = mdivide_left_tri_low(L, y[1 : m, t] - Z * centre);
        centre += turned * surprise;
        P -= turned * gain;
        total -= sum(log(diagonal(L))) + (dot_self(surprise) + m * log(2 * pi())) / 2;
      }
    }
    return total;
  }
}
