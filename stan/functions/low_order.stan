/**
 * A diagonal matrix plus deviations from it.
 *
 * @param slot For each entry, column by column: one if it has no deviation, else one more than its position.
 */
matrix shrunk_propagator(vector diagonal, vector deviation, array[] int slot) {
  int K = rows(diagonal);
  if (rows(deviation) == 0) {
    return diag_matrix(diagonal);
  }
  return diag_matrix(diagonal) + to_matrix(append_row(0, deviation)[slot], K, K);
}

/**
 * A covariance whose inverse is Wishart, with the inverse of root * root' as its mean.
 *
 * @param diagonal, lower_part, slot Bartlett's triangular factor, as shrunk_propagator takes a matrix.
 */
matrix wishart_covariance(matrix root, real freedom, vector diagonal, vector lower_part, array[] int slot) {
  matrix[rows(root), rows(root)] factor = shrunk_propagator(diagonal, lower_part, slot);
  return freedom * crossprod(mdivide_left_tri_low(factor, root'));
}

/** Log density of that factor, less a constant. Each square on the diagonal is chi-square with its own freedom. */
real bartlett_lpdf(vector diagonal, vector lower_part, data vector freedom) {
  return dot_product(freedom - 1, log(diagonal)) - (dot_self(diagonal) + dot_self(lower_part)) / 2;
}

/*
 * The functions below hold a normal density as a "form": the matrix A for which -2 log density = [x; 1]' A [x; 1].
 * Forms add when densities multiply, so data enter a filter by adding theirs.
 */

/** The form of the rows of design * [x; 1] being standard normal, plus a constant. 2 pi is left out. */
matrix normal_form(matrix design, real constant) {
  int R = cols(design);
  matrix[R, R] form = crossprod(design);
  form[R, R] += constant;
  return form;
}

/** Integrate the first variables out of the form [own, cross; cross', rest], and one 2 pi for each. */
matrix integrate_out(matrix own, matrix cross, matrix rest) {
  matrix[rows(own), rows(own)] root = cholesky_decompose(own);
  matrix[rows(rest), rows(rest)] form = rest - crossprod(mdivide_left_tri_low(root, cross));
  form[rows(rest), rows(rest)] += 2 * sum(log(diagonal(root)));
  return form;
}

/** The form of independent normal values. */
matrix initial_form(vector centre, vector scale) {
  matrix[rows(scale), rows(scale) + 1] design = append_col(diag_matrix(inv(scale)), -centre ./ scale);
  return normal_form(design, 2 * sum(log(scale)));
}

/**
 * The form of [before; after; 1], when after = propagator * before + noise.
 *
 * @param whitener The inverse of the lower Cholesky factor of the noise's covariance.
 */
matrix transition_form(matrix propagator, matrix whitener) {
  return normal_form(append_col(append_col(-whitener * propagator, whitener), rep_vector(0, rows(whitener))),
                     -2 * sum(log(diagonal(whitener))));
}

/** The Kalman filter's step in time: from the form of one state and the data so far, that of the next state. */
matrix advance_form(matrix form, matrix transition) {
  int K = rows(form) - 1;
  matrix[K + 1, K + 1] rest = transition[K + 1 : , K + 1 : ];
  rest[K + 1, K + 1] += form[K + 1, K + 1];
  return integrate_out(form[1 : K, 1 : K] + transition[1 : K, 1 : K],
                       append_col(transition[1 : K, K + 1 : 2 * K], form[1 : K, K + 1]), rest);
}

/** The log of a form's density, integrated over all of its variables. */
real log_integral(matrix form) {
  int K = rows(form) - 1;
  return -integrate_out(form[1 : K, 1 : K], form[1 : K, K + 1 : ], form[K + 1 : , K + 1 : ])[1, 1] / 2;
}

/** Log density of z, where each soft_positive(z[i], knee[i]) has its prior. */
real soft_scale_priors_lpdf(vector z, data vector knee, data array[] vector prior) {
  real total = 0;
  for (i in 1 : rows(z)) {
    total += soft_scale_prior_lpdf(z[i] | knee[i], prior[i]);
  }
  return total;
}

/** Log density of independent values, each with its prior. */
real separate_priors_lpdf(vector x, data array[] vector prior) {
  real total = 0;
  for (i in 1 : rows(x)) {
    total += prior_lpdf(x[i] | prior[i]);
  }
  return total;
}
