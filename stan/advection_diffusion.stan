// The advection-diffusion model of Arab's chapter 2. A field u on the nodes of a mesh follows
//
//   G du/dt = -L u + noise,   L = advection + diffusion, by Galerkin finite elements
//
// in substeps of length h, and is observed anywhere in the mesh:
//
//   (G + theta h L) u[next] = (G - (1 - theta) h L) u + eta
//   eta = sqrt(h) G w, or w as published;   w ~ normal(0, process_variance exp(-distance / process_range))
//   y ~ normal(u interpolated, observation_variance)
//
// A Kalman filter integrates the field out.
functions {
  #include functions/priors.stan
  #include functions/covariance.stan

  #include functions/fem.stan

  #include functions/kalman.stan
}
data {
  int<lower=1, upper=2> D; // axes
  int<lower=2> K; // nodes
  int<lower=1> E; // cells
  matrix[K, D] nodes;
  array[E, D + 1] int<lower=1, upper=K> cells;

  int<lower=2> T; // times
  int<lower=1> N; // observations, in order of time
  array[T + 1] int<lower=1, upper=N + 1> time_start;
  vector[N] y; // less a constant, where the dynamics preserve one
  array[N, D + 1] int<lower=1, upper=K> around; // the corners of each observation's cell
  matrix[N, D + 1] weight; // and their hat functions there
  int<lower=0, upper=1> same_places; // whether all times are observed at the same places

  real<lower=0> dt;
  int<lower=1> substeps;
  real<lower=0, upper=1> theta; // 0 explicit, 1/2 Crank-Nicolson, 1 implicit
  int<lower=0, upper=1> published_noise;
  int<lower=0, upper=D> A; // advection coefficients: none, or one for each axis
  int<lower=1, upper=D> B; // diffusion coefficients: one, or one for each axis
  int<lower=0, upper=1> advection_varies, diffusion_varies;
  int<lower=0, upper=advection_varies> conservative; // d(alpha u)/dx in place of alpha du/dx

  real<lower=0> speed_unit, knee; // typical sizes, which only scale the parameters
  int<lower=0, upper=1> prior_only;
  array[A] vector[3] prior_advection;
  array[B] vector[3] prior_diffusion;
  vector[3] prior_observation_variance, prior_process_variance, prior_process_range, prior_initial_range;
  real initial_mean;
  real<lower=0> initial_sd;
  real<lower=0> advection_variation_sd, diffusion_variation_sd, variation_range;
}
transformed data {
  real h = dt / substeps;
  matrix[K, K] separation = distances(nodes[ : , 1], (D - 1) * nodes[ : , D]);
  vector[E] sizes = cell_sizes(nodes, cells);
  matrix[E, K] corners = cell_corners(nodes, cells);
  matrix[K, K] G = mass_matrix(corners, sizes);
  array[D] matrix[E, K] slopes;
  array[D] matrix[K, K] unit_advection, unit_diffusion;
  for (d in 1 : D) {
    slopes[d] = hat_slopes(nodes, cells, d);
    unit_advection[d] = advection_matrix(corners, slopes[d], sizes, rep_vector(1, K));
    unit_diffusion[d] = diffusion_matrix(corners, slopes[d], sizes, rep_vector(1, K));
  }

  // Turns white noise into an exponential Gaussian process, less its average over the mesh.
  matrix[K, K] variation_root = cholesky_decompose(spatial_correlation(separation, variation_range, 1));
  variation_root -= rep_matrix(rep_row_vector(1 / sum(sizes), K) * G * variation_root, K);

  // All that the filter needs of the data: Z'Z and Z'y at each time, where Z interpolates.
  int F = same_places ? 1 : T;
  array[F] matrix[K, K] gram = rep_array(rep_matrix(0, K, K), F);
  matrix[K, T] totals = rep_matrix(0, K, T);
  for (t in 1 : T) {
    int from = time_start[t];
    int to = time_start[t + 1] - 1;
    if (to >= from) {
      matrix[to - from + 1, K] Z = scatter_rows(weight[from : to], around[from : to], K);
      totals[ : , t] = Z' * y[from : to];
      if (t <= F) {
        gram[t] = Z' * Z;
      }
    }
  }
}
parameters {
  vector[A] scaled_advection;
  vector[B] log_diffusion;
  real soft_observation_variance;
  real log_process_variance;
  real log_process_range;
  real log_initial_range;
  vector[advection_varies * A * K] advection_noise;
  vector[diffusion_varies * K] diffusion_noise;
}
transformed parameters {
  vector[A] advection = speed_unit * scaled_advection; // alpha, or its average
  vector[B] diffusion = exp(log_diffusion); // beta, or its geometric average
  real observation_variance = soft_positive(soft_observation_variance, knee);
  real process_variance = exp(log_process_variance);
  real process_range = exp(log_process_range);
  real initial_range = exp(log_initial_range);
  matrix[advection_varies * K, A] advection_variation; // added to alpha at each node
  vector[diffusion_varies * K] diffusion_variation; // added to log(beta)
  if (advection_varies) {
    advection_variation = advection_variation_sd * (variation_root * to_matrix(advection_noise, K, A));
  }
  if (diffusion_varies) {
    diffusion_variation = diffusion_variation_sd * (variation_root * diffusion_noise);
  }
}
model {
  for (d in 1 : A) {
    target += prior_lpdf(advection[d] | prior_advection[d]) + log(speed_unit);
  }
  for (b in 1 : B) {
    log_diffusion[b] ~ log_scale_prior(prior_diffusion[b]);
  }
  soft_observation_variance ~ soft_scale_prior(knee, prior_observation_variance);
  log_process_variance ~ log_scale_prior(prior_process_variance);
  log_process_range ~ log_scale_prior(prior_process_range);
  log_initial_range ~ log_scale_prior(prior_initial_range);
  target += -0.5 * (dot_self(advection_noise) + dot_self(diffusion_noise));

  if (!prior_only) {
    matrix[K, K] L = rep_matrix(0, K, K);
    for (d in 1 : D) {
      if (diffusion_varies) {
        L += diffusion_matrix(corners, slopes[d], sizes, diffusion[1] * exp(diffusion_variation));
      } else {
        L += diffusion[min(d, B)] * unit_diffusion[d];
      }
    }
    for (d in 1 : A) {
      L += advection[d] * unit_advection[d];
      if (advection_varies) {
        L += advection_matrix(corners, slopes[d], sizes, advection_variation[ : , d]);
      }
      if (conservative) {
        L += divergence_matrix(corners, slopes[d], sizes, advection_variation[ : , d]);
      }
    }

    // One substep is u[next] = step u + shock z, for white noise z. M and Q gather those between two times.
    matrix[K, K] solve = inverse(G + theta * h * L);
    matrix[K, K] step = solve * (G - (1 - theta) * h * L);
    matrix[K, K] noise_root = sqrt(process_variance)
                              * cholesky_decompose(spatial_correlation(separation, process_range, 1));
    matrix[K, K] shock = solve * (published_noise ? noise_root : sqrt(h) * G * noise_root);
    matrix[K, K] M = step;
    matrix[K, K] Q = tcrossprod(shock);
    for (s in 2 : substeps) {
      M = step * M;
      shock = step * shock;
      Q += tcrossprod(shock);
    }

    target += -0.5 * (N * log(2 * pi() * observation_variance) + dot_self(y) / observation_variance);
    target += kalman_log_ratio(gram, totals, observation_variance, M,
                               cholesky_decompose(Q), rep_vector(initial_mean, K),
                               initial_sd * cholesky_decompose(spatial_correlation(separation, initial_range, 1)));
  }
}
