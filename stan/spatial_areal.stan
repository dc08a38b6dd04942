// The spatial linear model for areas, with a conditional (CAR) or simultaneous (SAR) autoregression:
//
//   y = X beta + field + sum over g of Z[g] effect[g] + noise,   field ~ normal(0, inverse(Q))
//   CAR: Q = (D - rho W) / partial_sill
//   SAR: Q = (I - rho S)' (I - rho S) / partial_sill
//
// W has a one for each pair of neighbours, D holds its row sums, S = inverse(D) W, and rho is the autocorrelation.
// An island has no neighbour, and its field is independent, with a variance of its own.
//
// Everything normal is integrated out, so the mode without priors is the REML estimate. The bends of any smooths are
// the last columns of X. Their coefficients are normal about zero, with a variance for each smooth.
//
// The places meant for editing are in transformed parameters, and every result follows them:
//   EDIT 1  the normal prior of beta
//   EDIT 2  the parameters of Q, such as an island's variance
// The priors of the other parameters, and of any that you add, go in the model block.
//
// Q is a weighted sum of four fixed matrices: D, W, 0 and the islands' indicator for a CAR; or I, S + S', S' S and that
// indicator for a SAR. The data enter only through each one's cross-products of [U X y]. U has a column for each
// unknown: a missing response, a random effect's level, or a row's noise.
functions {
  #include functions/priors.stan
  #include functions/gls.stan
}
data {
  int<lower=1> N; // areas with a response
  int<lower=1> P; // coefficients
  int<lower=0> unknowns;
  array[4] matrix[unknowns + P + 1, unknowns + P + 1] products; // X is standardised, and y less its least-squares fit
  vector[P] least_squares;
  real<lower=0> knee; // a tenth of the variance about that fit
  matrix[P, P] to_user; // turns coefficients of the standardised X into the user's
  int<lower=0> G; // random effects
  int<lower=0> smooths;
  int<lower=0, upper=P> bends;
  array[P] int<lower=1> bend_variance; // for a bend, its smooth's position in [1, group_variance]; else 1
  array[unknowns] int<lower=1> unknown_variance; // a position in [1, group_variance, nugget]; 1 for a missing response

  int<lower=0, upper=1> simultaneous;
  int<lower=1> connected; // areas that have a neighbour
  int<lower=0> islands;
  vector[connected] eigenvalue; // of S
  real log_det_D;

  int<lower=0, upper=2> objective; // 0 the posterior, 1 REML, 2 ML
  int<lower=0, upper=1> prior_only;
  int<lower=0> outputs; // 1 leaves the likelihood out

  // A covariance parameter is estimated, or else held at its fixed value.
  int<lower=0, upper=1> estimate_partial_sill, estimate_autocorrelation, estimate_island_variance, estimate_nugget;
  int<lower=0, upper=1> own_island_variance; // if 0, no island has a response, and they take the partial sill
  int<lower=0, upper=G + smooths> F;
  array[F] int<lower=1, upper=G + smooths> estimated_group;
  vector<lower=0>[F] group_knee;
  real<lower=0> fixed_partial_sill, fixed_island_variance, fixed_nugget;
  real<lower=-1, upper=1> fixed_autocorrelation;
  vector<lower=0>[G + smooths] fixed_variance;

  vector[P] prior_beta_mean; // for the standardised X
  vector<lower=0>[P] prior_beta_sd;
  vector[3] prior_partial_sill, prior_autocorrelation, prior_island_variance, prior_nugget;
  array[F] vector[3] prior_variance;
}
transformed data {
  int width = unknowns + P + 1;
  vector[P] unit = diagonal(to_user);
  vector[P] has_prior = fmin(to_vector(bend_variance) - (objective != 0), 1);
}
parameters {
  // Unconstrained, so that REML and ML have no Jacobian.
  vector[estimate_partial_sill] log_partial_sill;
  vector[estimate_autocorrelation] logit_autocorrelation;
  vector[estimate_island_variance] log_island_variance;
  vector[estimate_nugget] soft_nugget;
  vector[F] soft_variance;
}
transformed parameters {
  // EDIT 2
  real partial_sill = estimate_partial_sill ? exp(sum(log_partial_sill)) : fixed_partial_sill;
  real autocorrelation = estimate_autocorrelation ? tanh(sum(logit_autocorrelation) / 2) : fixed_autocorrelation;
  real island_variance = estimate_island_variance ? exp(sum(log_island_variance))
                         : own_island_variance ? fixed_island_variance : partial_sill;
  real nugget = estimate_nugget ? soft_positive(sum(soft_nugget), knee) : fixed_nugget;
  vector[G + smooths] group_variance = fixed_variance;
  for (f in 1 : F) {
    group_variance[estimated_group[f]] = soft_positive(soft_variance[f], group_knee[f]);
  }
  vector[4] precision_weight = append_row([1, -autocorrelation, square(autocorrelation)]' / partial_sill,
                                          1 / island_variance);

  // All that the likelihood needs: [X y]' inverse(Sigma) [X y], and the log determinant of Sigma, the responses'
  // covariance. The prior of beta counts as P more rows. Among the outputs, these two hold that prior alone.
  matrix[P + 1, P + 1] gram = rep_matrix(0, P + 1, P + 1);
  real log_det = 0;

  if (objective == 0 || bends > 0) {
    // EDIT 1. In the summary's order and units. The intercept is taken at the covariates' means.
    vector[P] beta_mean = prior_beta_mean .* unit;
    vector[P] beta_sd = prior_beta_sd .* unit;

    if (bends > 0) {
      beta_sd = beta_sd .* sqrt(append_row(1, group_variance)[bend_variance]);
    }
    gram += partial_prior_gram(beta_mean ./ unit - least_squares, beta_sd ./ unit, has_prior);
    log_det += 2 * dot_product(has_prior, log(beta_sd ./ unit));
  }
  if (!prior_only && !outputs) {
    matrix[width, width] joint = precision_weight[1] * products[1];
    for (part in 2 : 4) {
      joint += precision_weight[part] * products[part];
    }
    real log_det_filter = sum(log1m(autocorrelation * eigenvalue)); // of I - rho S
    log_det += connected * log(partial_sill) + islands * log(island_variance)
               - (simultaneous ? 2 * log_det_filter : log_det_filter + log_det_D);
    if (unknowns == 0) {
      gram += joint;
    } else {
      vector[unknowns] spread = append_row(append_row(1, group_variance), nugget)[unknown_variance];
      vector[unknowns] proper = fmin(to_vector(unknown_variance) - 1, 1);
      matrix[width, width] L = cholesky_decompose(add_diag(joint, append_row(proper ./ spread, rep_vector(0, P + 1))));
      gram += tcrossprod(L[unknowns + 1 : width, unknowns + 1 : width]);
      log_det += sum(log(spread)) + 2 * sum(log(head(diagonal(L), unknowns)));
    }
  }
}
model {
  if (!prior_only && !outputs) {
    target += objective_log_likelihood(gram, log_det, N, objective, bends);
  }
  if (objective == 0) {
    if (estimate_partial_sill) {
      log_partial_sill[1] ~ log_scale_prior(prior_partial_sill);
    }
    if (estimate_autocorrelation) {
      autocorrelation ~ prior(prior_autocorrelation);
      logit_autocorrelation ~ logistic(0, 1); // the Jacobian
    }
    if (estimate_island_variance) {
      log_island_variance[1] ~ log_scale_prior(prior_island_variance);
    }
    if (estimate_nugget) {
      soft_nugget[1] ~ soft_scale_prior(knee, prior_nugget);
    }
    for (f in 1 : F) {
      soft_variance[f] ~ soft_scale_prior(group_knee[f], prior_variance[f]);
    }
  }
}
generated quantities {
  vector[P] beta = rep_vector(0, P);
  matrix[P, P] beta_covariance = rep_matrix(0, P, P); // given the covariance parameters
  if (!outputs) {
    matrix[P, P] covariance = inverse_spd(gram[1 : P, 1 : P]);
    covariance = (covariance + covariance') / 2; // in large units, rounding would fail Stan's check of symmetry
    vector[P] estimate = least_squares + gls_coefficients(gram);
    beta = to_user * (objective == 0 ? multi_normal_rng(estimate, covariance) : estimate);
    beta_covariance = to_user * covariance * to_user';
  }
}
