// The spatial linear model, with kriging (Zimmerman and Ver Hoef 2024, section 9).
//
//   y ~ N(X beta, Sigma),  Sigma = partial_sill * exp(-distance / range) + nugget * I
//
//   pse.StanModel("log(zinc) ~ sqrt(dist)", samples, stan_file=..., coords=("x", "y"),
//                 extra_data={"typical_sd": 0.5, "typical_range": 300})
//
// The source estimates by REML and has no priors. Here beta is flat, as REML takes it, and each covariance parameter
// is lognormal about a typical value that you give, in the units of the response and of the coordinates.
// A further term of the covariance, such as a random effect, goes in `covariance` and in `Sigma`.
functions {
  #include functions/kriging.stan

  /** The covariance of the spatial process between two sets of places, from their distances. */
  matrix covariance(matrix distance, real partial_sill, real range) {
    return partial_sill * exp(-distance / range);
  }
}
data {
  int<lower=1> N;
  int<lower=1> P;
  int<lower=1> D;
  vector[N] y;
  matrix[N, P] X;
  matrix[N, D] coords;

  real<lower=0> typical_sd; // of the residuals
  real<lower=0> typical_range;

  // The rows to predict. There are none while sampling.
  int<lower=0> N_new;
  vector[N_new] y_new;
  matrix[N_new, P] X_new;
  matrix[N_new, D] coords_new;
}
transformed data {
  matrix[N, N] distance = place_distances(coords, coords);
}
parameters {
  vector[P] beta;
  real<lower=0> partial_sill;
  real<lower=0> range;
  real<lower=0> nugget;
}
model {
  partial_sill ~ lognormal(log(square(typical_sd) / 2), 1.5);
  nugget ~ lognormal(log(square(typical_sd) / 4), 1.5);
  range ~ lognormal(log(typical_range), 1);

  matrix[N, N] Sigma = add_diag(covariance(distance, partial_sill, range), nugget);
  y ~ multi_normal_cholesky(X * beta, cholesky_decompose(Sigma));
}
generated quantities {
  vector[N] log_lik; // of each row given all the others
  vector[N] y_rep; // from a new realisation of the process
  vector[N_new] y_mean_new;
  vector[N_new] y_rep_new;
  vector[N_new] log_lik_new;
  {
    matrix[N, N] Sigma = add_diag(covariance(distance, partial_sill, range), nugget);
    matrix[N, N] L = cholesky_decompose(Sigma);
    vector[N] residual = y - X * beta;
    log_lik = leave_one_out_normal(residual, L);
    y_rep = multi_normal_cholesky_rng(X * beta, L);

    if (N_new > 0) {
      // Kriging: the process at each new place, given the residuals.
      matrix[N, N_new] between = covariance(place_distances(coords, coords_new), partial_sill, range);
      matrix[N_new, 2] kriged = kriging_moments(residual, L, between, rep_vector(partial_sill, N_new));
      vector[N_new] centre = X_new * beta + kriged[ : , 1];
      vector[N_new] variance = kriged[ : , 2];
      y_mean_new = to_vector(normal_rng(centre, sqrt(variance)));
      y_rep_new = to_vector(normal_rng(y_mean_new, sqrt(nugget)));
      log_lik_new = normal_log_densities(y_new, centre, sqrt(variance + nugget));
    }
  }
}
