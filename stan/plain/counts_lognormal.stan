// Two species' zero-inflated Poisson counts with correlated lognormal noise (Arab 2007, chapter 3, Model 1).
//
//   Y_j = 0 with probability p_j, and otherwise Poisson(a lambda_j), for the species j = 1, 2
//   log(lambda_j) = X beta_j + f_j(Xs) + epsilon_j,  (epsilon_1, epsilon_2) ~ N(0, Sigma)      (3.37)
//   logit(p_j) = U gamma_j                                                                     (3.38)
//
//   kappa = np.quantile(hauls["temperature"].unique(), np.arange(1, 9) / 9)[:, None]
//   pse.StanModel("smallmouth + bigmouth ~ gear + temperature", hauls, stan_file=...,
//                 extra_data={"U": "~ depth", "a": "effort", "Xs": "~ 0 + temperature", "n_knots": 8, "kappa": kappa})
//
// A new covariate goes in the formula or in U, and any other term in log_lambda or logit_p.
// Each column of Xs has a thin-plate curve (3.26). Put it in the formula too, for the curve's straight line.
// The thesis samples epsilon. Here it is integrated out, as LOO needs, and each replicate draws it afresh.
//
// The curves are in the form (3.28), with Omega^(-1/2) where the text misprints +1/2, and each has its own variance.
// The data cannot tell a curve's level and slope from beta's, so those are left to beta, and alpha_0 is beta_0.
// The variances' prior, as published, all but rules out sigma_b < 0.005, so the units of Xs matter.
functions {
  #include functions/thin_plate.stan
  #include functions/radial_splines.stan

  #include functions/bivariate_poisson.stan

  #include functions/poisson_lognormal.stan

  #include functions/correlated_counts.stan

  #include functions/count_pairs.stan
}
data {
  int<lower=1> N;
  int<lower=2, upper=2> J;
  array[N, J] int<lower=0> y;
  array[N, J] int y_seen;
  vector<lower=0>[N] a; // the area fished, or other effort

  int<lower=1> P;
  matrix[N, P] X;
  int<lower=1> U_columns;
  matrix[N, U_columns] U;

  int<lower=1> Xs_columns;
  matrix[N, Xs_columns] Xs;
  int<lower=2> n_knots;
  matrix[n_knots, Xs_columns] kappa; // each curve's knots
}
transformed data {
  int n_basis = n_knots * Xs_columns;
  matrix[N, n_basis] basis = radial_curve_bases(Xs, kappa);
  vector[n_basis] information = radial_curve_information(kappa, 500); // roughly the number of rows

  // The integral over epsilon. Raise both numbers for variances above 2 or so, or for thousands of rows.
  int n_nodes = 9;
  int n_terms = 8;
  matrix[2, n_nodes] rule = pair_noise_rule(n_nodes);
  matrix[N, J] seen = to_matrix(y_seen);
  matrix[N, J] count = seen .* to_matrix(y);
  matrix[N, J] positive = fmin(count, 1);
}
parameters {
  matrix[P, J] beta;
  matrix[U_columns, J] gamma;
  cov_matrix[J] Sigma;
  matrix<lower=0>[Xs_columns, J] sigma2_b;
  // The curves' coefficients. The multiplier helps the sampler, and does not change the model.
  matrix<multiplier=radial_curve_units(sigma2_b, n_knots, information)>[n_basis, J] b;
}
transformed parameters {
  matrix[N, J] log_lambda = X * beta + basis * b; // before the noise
  matrix[N, J] logit_p = U * gamma;

  vector[N] log_lik;
  {
    matrix[N, J] log_mean = rep_matrix(log(a), J) + log_lambda;
    matrix[N, J] p = inv_logit(logit_p);
    matrix[J, J] L = cholesky_decompose(Sigma);
    log_lik = correlated_count_log_mass(count, seen, positive, log_mean, p, L, rule[1 : 1], rule[2]', n_terms);
  }
}
model {
  to_vector(beta) ~ normal(0, 10);
  to_vector(gamma) ~ normal(0, 10);
  target += inv_wishart_lpdf(Sigma | 2, identity_matrix(J)); // Its inverse is Wishart(I, 2).
  to_vector(b) ~ normal(0, to_vector(radial_curve_sds(sigma2_b, n_knots)));
  to_vector(sigma2_b) ~ inv_gamma(1e-6, 1e-4); // The precision is gamma, with mean 0.01 and variance 100.

  target += sum(log_lik);
}
generated quantities {
  real rho = Sigma[1, 2] / sqrt(Sigma[1, 1] * Sigma[2, 2]);
  matrix[N, J] y_mean;
  matrix[N, J] y_rep;
  {
    matrix[N, J] white = to_matrix(normal_rng(rep_vector(0, N * J), 1), N, J);
    matrix[N, J] epsilon = white * cholesky_decompose(Sigma)';
    for (j in 1 : J) {
      y_mean[ : , j] = inv_logit(-logit_p[ : , j]) .* a .* exp(log_lambda[ : , j] + Sigma[j, j] / 2);
      y_rep[ : , j] = zero_inflated_poisson_rng(log(a) + log_lambda[ : , j] + epsilon[ : , j], logit_p[ : , j]);
    }
  }
}
