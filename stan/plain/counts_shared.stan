// Two species' zero-inflated Poisson counts with a part in common (Arab 2007, chapter 3, Model 2).
//
//   Y_1 = Z_1 + Z_3,  Y_2 = Z_2 + Z_3,  and for each part j = 1, 2, 3:
//   Z_j = 0 with probability p_j, and otherwise Poisson(a lambda_j)      (3.34, 3.39)
//   log(lambda_j) = X beta_j + f_j(Xs),  logit(p_j) = U gamma_j          (3.40, 3.41)
//
//   kappa = np.quantile(hauls["temperature"].unique(), np.arange(1, 9) / 9)[:, None]
//   pse.StanModel("smallmouth + bigmouth ~ gear + temperature", hauls, stan_file=...,
//                 extra_data={"U": "~ depth", "a": "effort", "Xs": "~ 0 + temperature", "n_knots": 8, "kappa": kappa})
//
// A new covariate goes in the formula or in U, and any other term in log_lambda or logit_p. Z_3 is summed out.
// Each column of Xs has a thin-plate curve (3.26). Put it in the formula too, for the curve's straight line.
//
// The curves are in the form (3.28), with Omega^(-1/2) where the text misprints +1/2, and each has its own variance.
// The data cannot tell a curve's level and slope from beta's, so those are left to beta, and alpha_0 is beta_0.
// The variances' prior, as published, all but rules out sigma_b < 0.005, so the units of Xs matter.
// Where the data say little of p_3, the thesis advises a plain Poisson Z_3: set logit_p[ : , 3] to -30.
functions {
  #include functions/thin_plate.stan
  #include functions/radial_splines.stan

  #include functions/bivariate_poisson.stan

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
  vector[n_basis] information = radial_curve_information(kappa, 1500); // roughly a species' total count

  // Every way to split each row's counts into Z_1, Z_2 and Z_3.
  array[N] int splits = splits_in_rows(y, y_seen);
  int M = sum(splits);
  array[M] int of_row = rows_of_splits(splits);
  matrix[M, 3] Z = parts_of_splits(y, y_seen, splits);
  matrix[M, 3] seen = seen_in_splits(y_seen, of_row);
}
parameters {
  matrix[P, 3] beta;
  matrix[U_columns, 3] gamma;
  matrix<lower=0>[Xs_columns, 3] sigma2_b;
  // The curves' coefficients. The multiplier helps the sampler, and does not change the model.
  matrix<multiplier=radial_curve_units(sigma2_b, n_knots, information)>[n_basis, 3] b;
}
transformed parameters {
  matrix[N, 3] log_lambda = X * beta + basis * b;
  matrix[N, 3] logit_p = U * gamma;

  vector[N] log_lik;
  {
    // The three parts of a split are independent.
    vector[M] of_split = rep_vector(0, M);
    for (j in 1 : 3) {
      vector[M] log_mean = (log(a) + log_lambda[ : , j])[of_row];
      vector[M] logit_zero = logit_p[of_row, j];
      vector[M] log_mass = poisson_log_mass(Z[ : , j], log_mean);
      of_split += seen[ : , j] .* with_structural_zeros(Z[ : , j], log_mass, logit_zero);
    }
    log_lik = sum_over_splits(of_split, splits);
  }
}
model {
  to_vector(beta) ~ normal(0, 10);
  to_vector(gamma) ~ normal(0, 10);
  to_vector(b) ~ normal(0, to_vector(radial_curve_sds(sigma2_b, n_knots)));
  to_vector(sigma2_b) ~ inv_gamma(1e-6, 1e-4); // The precision is gamma, with mean 0.01 and variance 100.

  target += sum(log_lik);
}
generated quantities {
  matrix[N, J] y_mean;
  matrix[N, J] y_rep;
  {
    matrix[N, 3] Z_mean;
    matrix[N, 3] Z_rep;
    for (j in 1 : 3) {
      Z_mean[ : , j] = inv_logit(-logit_p[ : , j]) .* a .* exp(log_lambda[ : , j]);
      Z_rep[ : , j] = zero_inflated_poisson_rng(log(a) + log_lambda[ : , j], logit_p[ : , j]);
    }
    y_mean = Z_mean[ : , 1 : 2] + rep_matrix(Z_mean[ : , 3], 2);
    y_rep = Z_rep[ : , 1 : 2] + rep_matrix(Z_rep[ : , 3], 2);
  }
}
