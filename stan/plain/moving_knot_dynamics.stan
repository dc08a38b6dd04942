// A dynamic thin-plate spline with fixed and moving knots, with forecasts (Arab's thesis, section 5.2.2).
//
//   z[t] = Psi_f a_f[t] + Psi_m(x_m[t], y_m[t]) a_m[t] + epsilon[t],  epsilon ~ N(0, sigma2_epsilon I)   (5.55)
//   a_f[t] = G a_f[t - 1] + eta[t],  eta ~ N(0, Sigma_eta);  a_m[t] is independent in time               (5.56)
//   x_m[t] ~ N(x_m[t - 1], sigma2_x I),  y_m[t] ~ N(y_m[t - 1], sigma2_y I)
//
//   pse.StanModel("z ~ 0", survey, stan_file=..., coords=("x", "y"), time="t", knots=4,
//                 extra_data={"M": 1, "guess": [[2, 2]]})
//
// Places may differ at each time. a_f and a_m are integrated out. The thesis has no mean, which is "z ~ 0". Terms in
// the formula add X beta to z. Another basis goes in `Psi`. The priors suit only units of z and of distance in which
// a_f changes by about 2 in a step. The thesis gives the knots' first places no prior, so theirs is about `guess`.
// Its Wishart is improper for its own 28 fixed knots, so here there are at most 20. G is free: unless times far
// outnumber the knots, narrow its prior or forecasts explode. Tracks can have many modes, so try other guesses.
functions {
  #include functions/kriging.stan
  #include functions/kalman.stan

  #include functions/frames.stan

  #include functions/knot_frames.stan

  /** s^2 log(s), for the distance s from each place to each knot. The knots' x and y have a row for each place. */
  matrix Psi(matrix coords, matrix knot_x, matrix knot_y) {
    matrix[rows(knot_x), cols(knot_x)] dx = knot_x - rep_matrix(col(coords, 1), cols(knot_x));
    matrix[rows(knot_x), cols(knot_x)] dy = knot_y - rep_matrix(col(coords, 2), cols(knot_x));
    matrix[rows(knot_x), cols(knot_x)] s2 = square(dx) + square(dy) + 1e-12; // so that the log is finite at a knot
    return 0.5 * s2 .* log(s2);
  }
}
data {
  int<lower=1> N;
  int<lower=0> P;
  int<lower=2> T;
  vector[N] y; // the thesis's z
  matrix[N, P] X;
  matrix[N, 2] coords;
  array[N] int<lower=1, upper=T> time;
  int<lower=1> n_places;
  matrix[n_places, 2] places;
  int<lower=1, upper=20> n_knots; // fixed knots
  matrix[n_knots, 2] knots;
  int<lower=1> M; // moving knots
  matrix[M, 2] guess; // roughly where each begins

  // The rows to predict, at any time up to T_new. There are none while sampling.
  int<lower=0> N_new;
  int<lower=T> T_new;
  vector[N_new] y_new;
  matrix[N_new, P] X_new;
  matrix[N_new, 2] coords_new;
  array[N_new] int<lower=1, upper=T_new> time_new;
}
transformed data {
  real a0_variance = 10; // a_f[0] ~ N(0, 10 I)
  real a_m_variance = 10; // a_m[t] ~ N(0, 10 I)

  // The fitted rows, and then the new ones.
  int R = N + N_new;
  matrix[R, 2] all_coords = append_row(coords, coords_new);
  array[R] int all_time = append_array(time, time_new);
  matrix[R, n_knots] Psi_f = Psi(all_coords, rep_matrix(col(knots, 1)', R), rep_matrix(col(knots, 2)', R));
}
parameters {
  vector[P] beta;
  real<lower=0> sigma2_epsilon;
  real<lower=0> sigma2_x;
  real<lower=0> sigma2_y;
  matrix[n_knots, n_knots] G;
  cov_matrix[n_knots] Sigma_eta;
  matrix<offset=rep_matrix(col(guess, 1)', T)>[T, M] x_m; // the offsets only start the search
  matrix<offset=rep_matrix(col(guess, 2)', T)>[T, M] y_m;
}
model {
  beta ~ normal(0, 100); // not in the thesis
  sigma2_epsilon ~ inv_gamma(2, 1 / 9.99); // its IG(q, r) has the scale 1 / r
  sigma2_x ~ inv_gamma(2, 1 / 9.99);
  sigma2_y ~ inv_gamma(2, 1 / 9.99);
  to_vector(G) ~ normal(0, sqrt(100));
  target += inv_wishart_lpdf(Sigma_eta | 20, 20 * 5 * identity_matrix(n_knots)); // nu = 20 and S = 5 I

  x_m[1] ~ normal(col(guess, 1), (max(col(places, 1)) - min(col(places, 1))) / 2);
  y_m[1] ~ normal(col(guess, 2), (max(col(places, 2)) - min(col(places, 2))) / 2);
  to_vector(x_m[2 : T]) ~ normal(to_vector(x_m[1 : T - 1]), sqrt(sigma2_x));
  to_vector(y_m[2 : T]) ~ normal(to_vector(y_m[1 : T - 1]), sqrt(sigma2_y));

  matrix[N, M] Psi_m = Psi(coords, x_m[time], y_m[time]);
  y ~ knot_frames(X * beta, time, T, Psi_f[1 : N], Psi_m, a_m_variance, sigma2_epsilon, G, Sigma_eta, a0_variance);
}
generated quantities {
  vector[N] log_lik; // of each row given all the others
  vector[N] y_rep; // from new coefficients, on the same tracks
  vector[N_new] y_mean_new; // each row's is drawn on its own, given the tracks
  vector[N_new] y_rep_new;
  vector[N_new] log_lik_new;
  {
    // The knots walk on to the last new time. Then u has the spline's mean and variance at each row, given the data.
    matrix[R, M] knot_x = continued_walk_rng(x_m, T_new, sigma2_x)[all_time];
    matrix[R, M] knot_y = continued_walk_rng(y_m, T_new, sigma2_y)[all_time];
    matrix[R, M] Psi_m = Psi(all_coords, knot_x, knot_y);
    vector[N] residual = y - X * beta;
    matrix[R, 2] u = knot_field_moments(residual, all_time, T_new, Psi_f, Psi_m, a_m_variance, sigma2_epsilon, G,
                       Sigma_eta, a0_variance);
    log_lik = leave_one_out_from_field(residual, u[1 : N], sigma2_epsilon);

    matrix[T, n_knots] a_f = frame_states_rng(T, G, Sigma_eta, a0_variance)';
    matrix[T, M] a_m = to_matrix(to_vector(normal_rng(rep_vector(0, T * M), sqrt(a_m_variance))), T, M);
    vector[N] spline = rows_dot_product(Psi_f[1 : N], a_f[time]) + rows_dot_product(Psi_m[1 : N], a_m[time]);
    y_rep = to_vector(normal_rng(X * beta + spline, sqrt(sigma2_epsilon)));

    if (N_new > 0) {
      vector[N_new] centre = X_new * beta + u[N + 1 : R, 1];
      vector[N_new] variance = u[N + 1 : R, 2];
      y_mean_new = to_vector(normal_rng(centre, sqrt(variance)));
      y_rep_new = to_vector(normal_rng(y_mean_new, sqrt(sigma2_epsilon)));
      log_lik_new = normal_log_densities(y_new, centre, sqrt(variance + sigma2_epsilon));
    }
  }
}
