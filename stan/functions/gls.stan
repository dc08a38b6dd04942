// Generalised least squares from a Gram matrix, [X y]' inverse(Sigma) [X y].
// A normal prior on the coefficients is one more observation of each, and is simply added.

/** The Gram matrix of independent normal priors on the coefficients. */
matrix prior_gram(vector location, vector scale) {
  return crossprod(append_col(diag_matrix(inv(scale)), location ./ scale));
}

/** The estimated coefficients: the posterior mean, if the Gram matrix has their prior. */
vector gls_coefficients(matrix gram) {
  int P = rows(gram) - 1;
  return mdivide_left_spd(gram[1 : P, 1 : P], gram[1 : P, P + 1]);
}

/**
 * Normal log likelihood, with the coefficients at their best or integrated out.
 *
 * @param log_det The log determinant of Sigma.
 * @param N The number of observations, counting any from the prior.
 * @param integrate 1 to integrate the coefficients out, 0 to maximise over them.
 */
real gls_log_likelihood(matrix gram, real log_det, int N, int integrate) {
  int P = rows(gram) - 1;
  vector[P + 1] root = diagonal(cholesky_decompose(gram));
  real maximised = -0.5 * (N * log(2 * pi()) + log_det + square(root[P + 1]));
  return maximised + integrate * (0.5 * P * log(2 * pi()) - sum(log(root[1 : P])));
}

/** Where each block's square matrix starts when all are laid end to end, given where its members start. */
array[] int square_starts(array[] int starts) {
  array[size(starts)] int result = rep_array(1, size(starts));
  for (b in 2 : size(starts)) {
    result[b] = result[b - 1] + (starts[b] - starts[b - 1]) * (starts[b] - starts[b - 1]);
  }
  return result;
}

/** The Gram matrix of independent normal priors on those coefficients for which `used` is 1, and not 0. */
matrix partial_prior_gram(vector location, vector scale, vector used) {
  return crossprod(append_col(diag_matrix(used ./ scale), used .* location ./ scale));
}

/**
 * The log likelihood that a fitting method maximises or samples.
 *
 * @param objective 0 the posterior, 1 REML, 2 ML.
 * @param bends How many of the last coefficients belong to smooths. Every method integrates those out.
 */
real objective_log_likelihood(matrix gram, real log_det, int N, int objective, int bends) {
  int P = rows(gram) - 1;
  real result = gls_log_likelihood(gram, log_det, objective == 0 ? N + P : N + bends, objective != 2);
  if (objective == 2 && bends > 0) {
    matrix[bends, bends] root = cholesky_decompose(gram[P - bends + 1 : P, P - bends + 1 : P]);
    result += 0.5 * bends * log(2 * pi()) - sum(log(diagonal(root)));
  }
  return result;
}

/** The number between two limits that has this logit of its share of the way. */
real between_limits(real z, data vector limits) {
  return limits[1] + (limits[2] - limits[1]) * inv_logit(z);
}
