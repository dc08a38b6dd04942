// Advection and diffusion of a field on a line or a plane, by finite elements (Arab's thesis, chapter 2).
//
//   du/dt = -alpha du/dx + beta d2u/dx2,  with such a pair of terms for each axis
//   y[t] = K[t] u[t] + epsilon,          epsilon ~ N(0, sigma2_epsilon I)                 (2.18)
//   G u[t] = (G + dt H) u[t - 1] + eta,  eta ~ N(0, sigma2_eta exp(-theta * distance))    (2.19, 2.20)
//
//   pse.StanModel("z ~ 1", samples, stan_file=..., coords="x", time="day", mesh=pse.Mesh.line(range(10)),
//                 extra_data={"initial_mean": 5, "initial_sd": 2, "typical_range": 3})
//
// A new term of the equation, such as a decay or a speed that changes in time, goes in H in `propagators`.
// A Kalman filter integrates u out, at a cost that grows with the cube of the number of nodes.
//
// The coefficients are constant in space, with the priors of section 2.4.2, but beta is kept positive. Those priors
// pull up a variance that is under about 0.05. The source gives none for theta, nor values for the first field.
// G and H are derived afresh, since their printed entries have wrong signs and powers. Nothing diffuses out.
//
// The step is explicit, as printed. On a line with cells of length h, it is stable only if beta dt <= h^2 / 6 and
// alpha^2 dt <= 2 beta. If the estimates break either, shorten time_step=. The meaning of eta changes with h and dt.
functions {
  #include functions/fem.stan
  #include functions/kriging.stan

  #include functions/observed_field.stan

  /** For each of T steps, the matrix that carries the field into it from the step before. */
  array[] matrix propagators(vector alpha, vector beta, int T, real dt, matrix G_inverse, array[] matrix A,
                             array[] matrix B) {
    int n = rows(G_inverse);
    array[T] matrix[n, n] M;
    for (t in 1 : T) {
      matrix[n, n] H = rep_matrix(0, n, n);
      for (d in 1 : size(A)) {
        H -= alpha[d] * A[d] + beta[d] * B[d];
      }
      M[t] = identity_matrix(n) + dt * G_inverse * H;
    }
    return M;
  }

  /** The covariance of what eta adds to the field in a step. */
  matrix innovation(real sigma2_eta, real theta, matrix distance, matrix G_inverse) {
    return G_inverse * (sigma2_eta * exp(-theta * distance)) * G_inverse';
  }
}
data {
  int<lower=1, upper=2> D;
  int<lower=2> n_nodes;
  int<lower=1> n_cells;
  matrix[n_nodes, D] nodes;
  array[n_cells, D + 1] int cells;
  int<lower=1> T;
  real<lower=0> dt;

  int<lower=1> N;
  vector[N] y;
  array[N] int<lower=1, upper=T> time;
  array[N, D + 1] int corner;
  matrix[N, D + 1] corner_weight;

  real initial_mean; // of the field at the first time
  real<lower=0> initial_sd;
  real<lower=0> typical_range; // of the first field's correlation, and the prior median of 1 / theta

  // The rows to predict or forecast. There are none while sampling.
  int<lower=0> N_new;
  int<lower=T> T_new;
  vector[N_new] y_new;
  array[N_new] int<lower=1, upper=T_new> time_new;
  array[N_new, D + 1] int corner_new;
  matrix[N_new, D + 1] corner_weight_new;
}
transformed data {
  matrix[n_cells, n_nodes] corners = cell_corners(nodes, cells);
  vector[n_cells] sizes = cell_sizes(nodes, cells);
  matrix[n_nodes, n_nodes] G_inverse = inverse(mass_matrix(corners, sizes));
  array[D] matrix[n_nodes, n_nodes] A, B; // a unit of advection, and of diffusion, along each axis
  for (d in 1 : D) {
    A[d] = advection_matrix(corners, hat_slopes(nodes, cells, d), sizes, rep_vector(1, n_nodes));
    B[d] = diffusion_matrix(corners, hat_slopes(nodes, cells, d), sizes, rep_vector(1, n_nodes));
  }
  matrix[N, n_nodes] K = scatter_rows(corner_weight, corner, n_nodes);
  matrix[N_new, n_nodes] K_new = scatter_rows(corner_weight_new, corner_new, n_nodes);
  matrix[n_nodes, n_nodes] distance = place_distances(nodes, nodes);
  vector[n_nodes] u_0 = rep_vector(initial_mean, n_nodes);
  matrix[n_nodes, n_nodes] Sigma_0 = square(initial_sd) * exp(-distance / typical_range);
}
parameters {
  vector[D] alpha; // advection
  vector<lower=0>[D] beta; // diffusion
  real<lower=0> sigma2_epsilon;
  real<lower=0> sigma2_eta;
  real<lower=0> theta;
}
model {
  alpha ~ normal(0, 10);
  beta ~ normal(0.05, 10);
  sigma2_epsilon ~ inv_gamma(0.1, 0.1); // Each precision is gamma, with mean 1 and variance 10.
  sigma2_eta ~ inv_gamma(0.1, 0.1);
  theta ~ lognormal(-log(typical_range), 1);

  array[T] matrix[n_nodes, n_nodes] M = propagators(alpha, beta, T, dt, G_inverse, A, B);
  matrix[n_nodes, n_nodes] Q = innovation(sigma2_eta, theta, distance, G_inverse);
  y ~ observed_field(K, time, sigma2_epsilon, M, Q, u_0, Sigma_0);
}
generated quantities {
  vector[N] log_lik; // of each row given all the others
  vector[N] y_rep; // from a new realisation of the field
  vector[N_new] y_mean_new, y_rep_new, log_lik_new;
  {
    array[T_new] matrix[n_nodes, n_nodes] M = propagators(alpha, beta, T_new, dt, G_inverse, A, B);
    matrix[n_nodes, n_nodes] Q = innovation(sigma2_eta, theta, distance, G_inverse);
    matrix[N, 2] smoothed = observed_field_moments(K, time, y, K, time, sigma2_epsilon, M, Q, u_0, Sigma_0);
    log_lik = observed_field_leave_one_out(y, smoothed, sigma2_epsilon);
    y_rep = observed_field_rng(K, time, sigma2_epsilon, M, Q, u_0, Sigma_0);

    if (N_new > 0) {
      // The mean and variance of the field at each new row, given the data.
      matrix[N_new, 2] u = observed_field_moments(K_new, time_new, y, K, time, sigma2_epsilon, M, Q, u_0, Sigma_0);
      y_mean_new = to_vector(normal_rng(u[ : , 1], sqrt(u[ : , 2])));
      y_rep_new = to_vector(normal_rng(y_mean_new, sqrt(sigma2_epsilon)));
      log_lik_new = normal_log_densities(y_new, u[ : , 1], sqrt(u[ : , 2] + sigma2_epsilon));
    }
  }
}
