// Integrals over a chain of states, in precision form. They invert the process covariance Q, and so need it well
// above zero; kalman_filter.stan does not.
//
// The data enter as gram[t] = Z'Z and totals[t] = Z'y, so a step costs the same for any number of observations,
// and both are zero at a time with none. The joint density is then a chain,
//
//   exp(sum over t of -x[t]' D[t] x[t] / 2 + x[t]' link x[t + 1] + x[t]' scores[t]),
//
// and filtering is integrating its states out, one after another.

/** A matrix that should be symmetric, without its rounding errors. */
matrix symmetric_part(matrix A) {
  return 0.5 * (A + A');
}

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

/** The log integral of a chain whose inner blocks are all equal, in about log2(T) steps. */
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
