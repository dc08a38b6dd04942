// The Kalman filter, for states x and data y at times t = 1, ..., T:
//
//   x[1] ~ normal(m, P),   x[t] ~ normal(M x[t - 1] + forcing, Q),   y[t] ~ normal(Z[t] x[t], noise_variance I)
//
// It inverts neither P, Q nor the noise, so any of them may vanish. What is known of a state is held in one
// matrix of "moments", [P, m; m', twice the log likelihood so far].

/** A matrix that should be symmetric, without its rounding errors. */
matrix symmetric_part(matrix A) {
  return 0.5 * (A + A');
}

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
 * @param gram crossprod(fixed).
 */
matrix kalman_observe_split(matrix moments, matrix fixed, matrix gram, matrix moving, vector y, real noise_variance) {
  int k = cols(fixed);
  int n = k + cols(moving);
  if (rows(y) <= n) {
    matrix[rows(y), n] Z = append_col(fixed, moving);
    return kalman_observe(moments, Z, y, noise_variance);
  } else {
    matrix[rows(y), n - k + 1] rest = append_col(moving, y);
    matrix[n - k + 1, k] cross = rest' * fixed;
    matrix[n + 1, n + 1] products = append_row(append_col(gram, cross'), append_col(cross, crossprod(rest)))
                                    * inv(noise_variance);
    matrix[n, n] information = products[1 : n, 1 : n];
    vector[n] score = products[1 : n, n + 1] - information * moments[1 : n, n + 1];
    matrix[n + 1, n + 1] after = kalman_absorb(moments, information, score);
    vector[n + 1] weights = append_row(after[1 : n, n + 1], -1);
    real squares = dot_self(fixed * weights[1 : k] + rest * weights[k + 1 : n + 1]);
    after[n + 1, n + 1] -= squares / noise_variance + rows(y) * log(2 * pi() * noise_variance);
    return after;
  }
}

/**
 * Half of sign * s' inverse(D) s - log(determinant(D)), in about log2(T) steps. D is block tridiagonal, with -link
 * above its diagonal, and s is the columns of the scores. Eliminating every second block leaves such a D again.
 */
real cyclic_reduction(matrix first_block, matrix inner_block, matrix last_block, matrix first_link, matrix all_scores,
                      real sign) {
  int n = rows(all_scores);
  int T = cols(all_scores); // the states that are left
  matrix[n, n] first = first_block, inner = inner_block, last = last_block, link = first_link;
  matrix[n, T] scores = all_scores;
  real total = 0;
  while (T > 2) {
    int half = T %/% 2;
    matrix[n, n] L = cholesky_decompose(T == 2 * half ? first : inner);
    matrix[n, n] ahead = mdivide_left_tri_low(L, link);
    matrix[n, n] from_previous = ahead' * ahead;
    if (T == 2 * half) {
      // Drop the first state, so that both ends survive the halving.
      matrix[n, 1] whitened = mdivide_left_tri_low(L, scores[ : , 1 : 1]);
      total += sign * sum(square(whitened)) / 2 - cols(whitened) * sum(log(diagonal(L)));
      first = inner - from_previous;
      scores[ : , 1 : T - 1] = append_col(scores[ : , 2 : 2] + ahead' * whitened, scores[ : , 3 : T]);
      T -= 1;
    } else {
      matrix[2 * n, half] pairs = to_matrix(scores[ : , 2 : T], 2 * n, half); // a dropped state above a kept one
      matrix[n, half] whitened = mdivide_left_tri_low(L, pairs[1 : n]);
      matrix[n, n] behind = mdivide_left_tri_low(L, link');
      matrix[n, n] from_next = behind' * behind;
      total += sign * sum(square(whitened)) / 2 - cols(whitened) * sum(log(diagonal(L)));
      first -= from_next;
      inner -= from_next + from_previous;
      last -= from_previous;
      link = behind' * ahead;
      scores[ : , 1 : half + 1] = append_col(scores[ : , 1 : 1], pairs[n + 1 : 2 * n] + ahead' * whitened)
                                  + append_col(behind' * whitened, rep_matrix(0, n, 1));
      T = half + 1;
    }
  }
  matrix[n, n] root = cholesky_decompose(first);
  matrix[n, n] onward = mdivide_left_tri_low(root, link);
  matrix[n, n] last_root = cholesky_decompose(last - onward' * onward);
  vector[n] one = mdivide_left_tri_low(root, col(scores, 1));
  vector[n] two = mdivide_left_tri_low(last_root, col(scores, 2) + onward' * one);
  return total + sign * (dot_self(one) + dot_self(two)) / 2 - sum(log(diagonal(root))) - sum(log(diagonal(last_root)));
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
 * The log likelihood where every time has the same Z, in about log2(T) steps.
 *
 * A run of times turns the state x before it into normal(A x + b, C), and its data have the log density
 * eta' x - x' J x / 2 plus a constant. Runs of one length differ only in b and eta, and are joined in pairs.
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
  matrix[n, n] A = M - gain' * seen, C = Q - gain' * gain, J = seen' * seen;
  matrix[n, runs] b = rep_matrix(forcing, runs) + gain' * surprise, eta = seen' * surprise;
  real twice = -sum(square(surprise)) - runs * (2 * sum(log(diagonal(L))) + m * log(2 * pi()));
  while (runs > 0) {
    int half = runs %/% 2;
    int odd = runs - 2 * half;
    if (odd) {
      vector[n] score = col(eta, 1) - J * moments[1 : n, n + 1];
      moments = kalman_absorb(moments, J, score);
      vector[n] centre = moments[1 : n, n + 1];
      twice += dot_product(centre, 2 * col(eta, 1) - J * centre);
      if (half > 0) {
        vector[n] arriving = col(b, 1);
        moments = kalman_advance(moments, kalman_carrier(A), kalman_moments(arriving, C));
      }
    }
    if (half > 0) {
      matrix[2 * n, half] b_pairs = to_matrix(b[ : , odd + 1 : runs], 2 * n, half); // an early run above a late one
      matrix[2 * n, half] eta_pairs = to_matrix(eta[ : , odd + 1 : runs], 2 * n, half);
      matrix[n, half] early = b_pairs[1 : n], late = eta_pairs[n + 1 : 2 * n];
      matrix[n, n] shrinkage = add_diag(C * J, 1);
      matrix[n, n] kept = inverse(shrinkage);
      matrix[n, n] kept_A = kept * A, kept_C = kept * C;
      matrix[n, half] score = late - J * early;
      matrix[n, half] shift = kept_C * score;
      twice += sum((late + score) .* early + score .* shift) - half * log_determinant(shrinkage);
      b[ : , 1 : half] = A * (early + shift) + b_pairs[n + 1 : 2 * n];
      eta[ : , 1 : half] = kept_A' * score + eta_pairs[1 : n];
      C += A * kept_C * A';
      J += kept_A' * (J * A);
      A = A * kept_A;
    }
    runs = half;
  }
  return kalman_total(moments) + twice / 2;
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

// The rest is the filter in information form. It inverts Q, and so needs a process variance well above zero.
// The data enter as gram[t] = Z'Z and totals[t] = Z'y, so a step costs the same for any number of observations,
// and both are zero at a time with none. The joint density is then a chain,
//
//   exp(sum over t of -x[t]' D[t] x[t] / 2 + x[t]' link x[t + 1] + x[t]' scores[t]),
//
// and filtering is integrating its states out, one after another.

/** The inverse of L L', for a lower triangular L. */
matrix precision_from_root(matrix L) {
  matrix[rows(L), rows(L)] whiten = mdivide_left_tri_low(L, diag_matrix(rep_vector(1, rows(L))));
  return whiten' * whiten;
}

/** What integrating out states with precision L L' adds to the log integral. Each has a column of L \ scores. */
real eliminated_states(matrix L, matrix whitened) {
  return 0.5 * sum(square(whitened)) - cols(whitened) * sum(log(diagonal(L)));
}

/**
 * The log integral of a chain, less its powers of 2 pi, in T steps.
 *
 * @param first, inner, last D[t] before the data's weight * gram[t] is added to it.
 * @param pull What the first state's scores have beyond the data's weight * totals[ : , t].
 */
real chain_log_integral(matrix first, matrix inner, matrix last, matrix link, matrix pull, array[] matrix gram,
                        matrix totals, real weight) {
  int n = rows(totals);
  int T = cols(totals);
  matrix[n, n] L = cholesky_decompose(first + weight * gram[1]);
  matrix[n, 1] whitened = mdivide_left_tri_low(L, pull + weight * totals[ : , 1 : 1]);
  real total = eliminated_states(L, whitened);
  for (t in 2 : T) {
    matrix[n, n] ahead = mdivide_left_tri_low(L, link);
    L = cholesky_decompose((t == T ? last : inner) + weight * gram[t] - ahead' * ahead);
    whitened = mdivide_left_tri_low(L, weight * totals[ : , t : t] + ahead' * whitened);
    total += eliminated_states(L, whitened);
  }
  return total;
}

/** The same for a chain whose inner blocks are all equal, in about log2(T) steps. */
real even_chain_log_integral(matrix first_block, matrix inner_block, matrix last_block, matrix first_link,
                             matrix all_scores) {
  return cyclic_reduction(first_block, inner_block, last_block, first_link, all_scores, 1.0);
}

/**
 * The log likelihood of the data with the states integrated out, less their log density at states of zero.
 *
 * @param gram One matrix for each time, or one for all times, which is much faster.
 * @param totals A column for each of two or more times.
 * @param process_root, initial_root Cholesky factors of Q and P.
 */
real kalman_log_ratio(array[] matrix gram, matrix totals, real noise_variance, matrix M, matrix process_root,
                      vector initial_mean, matrix initial_root) {
  int n = rows(totals);
  int T = cols(totals);
  matrix[n, n] initial = precision_from_root(initial_root);
  matrix[n, n] arriving = precision_from_root(process_root);
  matrix[n, n] link = M' * arriving;
  matrix[n, n] leaving = symmetric_part(link * M);
  matrix[n, 1] pull = initial * to_matrix(initial_mean);
  real constant = -0.5 * dot_product(pull[ : , 1], initial_mean) - sum(log(diagonal(initial_root)))
                  - (T - 1) * sum(log(diagonal(process_root)));
  if (size(gram) == 1) {
    matrix[n, n] seen = gram[1] / noise_variance;
    matrix[n, T] scores = totals / noise_variance + append_col(pull, rep_matrix(0, n, T - 1));
    return constant
           + even_chain_log_integral(initial + leaving + seen, arriving + leaving + seen,
               arriving + seen, link, scores);
  } else {
    return constant
           + chain_log_integral(initial + leaving, arriving + leaving, arriving, link, pull, gram, totals,
               1 / noise_variance);
  }
}
