// Images whose wavelet coefficients follow a hidden dynamic process, with forecasts (Arab's thesis, section 5.2.1).
//
//   z[t] = K[t] W alpha[t] + epsilon[t],  epsilon ~ N(0, sigma2_epsilon I)   K[t] picks the pixels that were seen
//   alpha[t] = Phi b[t] + gamma[t],       gamma ~ N(0, sigma2_gamma[j] I) on the scale j       (5.53)
//   b[t] = H b[t - 1] + eta[t],           eta ~ N(0, Sigma_eta)                                (5.54)
//
//   pse.StanModel("z ~ 0", pixels, stan_file=..., coords=("x", "y"), time="t")
//
// The places lie on a regular grid, and any pixels or frames may be missing. alpha and b are integrated out.
// The thesis has no mean, which is "z ~ 0". Terms in the formula add X beta to z. Another mapping goes in `Phi`.
// Its priors are not free of units: they expect b to change by about 2 in a step, so scale z to suit.
// H is free, and the thesis's own nowcasts explode. Unless frames far outnumber the elements of b, narrow its prior.
//
// One departure: the finest scale has no gamma. W is orthonormal, so the likelihood has only the sums
// sigma2_gamma[j] + sigma2_epsilon, and no data could tell that scale's variance from the noise's.
functions {
  #include functions/kriging.stan
  #include functions/kalman.stan

  #include functions/frames.stan

  #include functions/wavelet_basis.stan

  #include functions/wavelet_frames.stan
}
data {
  int<lower=1> N;
  int<lower=0> P;
  int<lower=1, upper=2> D;
  int<lower=2> T;
  vector[N] y; // the thesis's z
  matrix[N, P] X;
  matrix[N, D] coords;
  array[N] int<lower=1, upper=T> time;
  int<lower=2> n_places;
  matrix[n_places, D] places;

  // The rows to predict, at any time up to T_new. There are none while sampling.
  int<lower=0> N_new;
  int<lower=T> T_new;
  vector[N_new] y_new;
  matrix[N_new, P] X_new;
  matrix[N_new, D] coords_new;
  array[N_new] int<lower=1, upper=T_new> time_new;
}
transformed data {
  // The grid is halved until at most 8 smooth coefficients are left. The thesis's grids then have its three levels.
  array[2] int shape = pixel_grid_shape(places);
  int n = shape[1] * shape[2];
  int levels = wavelet_levels(shape, 8);
  matrix[n, n] W = daubechies_basis(shape, levels);
  array[n] int scale = wavelet_scales(shape, levels); // j, from 1 for the smooth coefficients to the finest detail

  // Phi gives each smooth coefficient an element of b, and the details none.
  int p = smooth_coefficient_count(shape, levels);
  matrix[n, p] Phi = append_row(identity_matrix(p), rep_matrix(0, n - p, p));
  real b0_variance = 100; // b[0] ~ N(0, 100 I)

  // K: where each row is among the pixels of all frames, and which pixels each frame lacks.
  array[N] int cell = image_cells(pixel_of_points(coords, places), time, n);
  array[N_new] int cell_new = image_cells(pixel_of_points(coords_new, places), time_new, n);
  array[T_new, n + 1] int gaps = image_gaps(cell, n, T_new);
}
parameters {
  vector[P] beta;
  real<lower=0> sigma2_epsilon;
  vector<lower=0>[levels] sigma2_gamma;
  matrix[p, p] H;
  cov_matrix[p] Sigma_eta;
}
model {
  beta ~ normal(0, 100); // not in the thesis
  sigma2_epsilon ~ inv_gamma(2, 1 / 9.99); // its IG(q, r) has the scale 1 / r
  sigma2_gamma ~ inv_gamma(2, 1 / 9.99);
  to_vector(H) ~ normal(0, sqrt(10));
  target += inv_wishart_lpdf(Sigma_eta | 20, 20 * 5 * identity_matrix(p)); // nu = 20 and S = 5 I, which needs p <= 20

  vector[n] gamma_variance = append_row(sigma2_gamma, 0)[scale];
  y ~ wavelet_frames(X * beta, cell, gaps, W, Phi, gamma_variance, sigma2_epsilon, H, Sigma_eta, b0_variance);
}
generated quantities {
  vector[N] log_lik; // of each row given all the others
  vector[N] y_rep; // from a new realisation of the process
  vector[N_new] y_mean_new; // each row's is drawn on its own
  vector[N_new] y_rep_new;
  vector[N_new] log_lik_new;
  {
    // The mean and variance of u = W alpha at every pixel and time, given the data.
    vector[n] gamma_variance = append_row(sigma2_gamma, 0)[scale];
    vector[N] residual = y - X * beta;
    matrix[n * T_new, 2] u = wavelet_field_moments(residual, cell, gaps, W, Phi, gamma_variance, sigma2_epsilon, H,
                               Sigma_eta, b0_variance);
    log_lik = leave_one_out_from_field(residual, u[cell], sigma2_epsilon);

    matrix[p, T] b = frame_states_rng(T, H, Sigma_eta, b0_variance);
    matrix[n, T] white = to_matrix(to_vector(normal_rng(rep_vector(0, n * T), 1)), n, T);
    matrix[n, T] alpha = Phi * b + rep_matrix(sqrt(gamma_variance), T) .* white;
    y_rep = to_vector(normal_rng(X * beta + to_vector(W * alpha)[cell], sqrt(sigma2_epsilon)));

    if (N_new > 0) {
      vector[N_new] centre = X_new * beta + u[cell_new, 1];
      vector[N_new] variance = u[cell_new, 2];
      y_mean_new = to_vector(normal_rng(centre, sqrt(variance)));
      y_rep_new = to_vector(normal_rng(y_mean_new, sqrt(sigma2_epsilon)));
      log_lik_new = normal_log_densities(y_new, centre, sqrt(variance + sigma2_epsilon));
    }
  }
}
