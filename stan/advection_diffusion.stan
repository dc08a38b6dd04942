// The advection-diffusion model of Arab's chapter 2. A field u on the nodes of a mesh follows
//
//   G du/dt = -L u + G source + noise,   L = advection + diffusion, by Galerkin finite elements
//
// in substeps of length h, and is observed anywhere in the mesh:
//
//   (G + theta h L) u[next] = (G - (1 - theta) h L) u + h G source + eta
//   eta = sqrt(h) G w, or w as published;   w ~ normal(0, process_variance exp(-distance / process_range))
//   y ~ normal(u interpolated, observation_variance)
//
// A Kalman filter integrates the field out. An edit in any of these places reaches every result:
//
//   transformed parameters   the source, the first field's mean, the coefficients and the variances
//   field_covariance         the covariance of w and of the first field
//   transport, transition    the operator L, and the step in time
//   model                    the priors
functions {
  #include functions/priors.stan
  #include functions/covariance.stan

  #include functions/fem.stan

  #include functions/kalman.stan

  matrix field_covariance(matrix separation, real field_variance, real range) {
    return field_variance * spatial_correlation(separation, range, 1);
  }

  /** L. A variation has no rows where its coefficient is constant. */
  matrix transport(vector advection, vector diffusion, matrix advection_variation, vector diffusion_variation,
                   int conservative, matrix corners, array[] matrix slopes, vector sizes,
                   array[] matrix unit_advection, array[] matrix unit_diffusion) {
    matrix[cols(corners), cols(corners)] L = rep_matrix(0, cols(corners), cols(corners));
    for (d in 1 : size(slopes)) {
      if (rows(diffusion_variation) > 0) {
        L += diffusion_matrix(corners, slopes[d], sizes, diffusion[1] * exp(diffusion_variation));
      } else {
        L += diffusion[rows(diffusion) == 1 ? 1 : d] * unit_diffusion[d];
      }
    }
    for (d in 1 : rows(advection)) {
      L += advection[d] * unit_advection[d];
      if (rows(advection_variation) > 0) {
        L += advection_matrix(corners, slopes[d], sizes, advection_variation[ : , d]);
      }
      if (conservative) {
        L += divergence_matrix(corners, slopes[d], sizes, advection_variation[ : , d]);
      }
    }
    return L;
  }

  /** [M, Q, f], where the substeps between two times give u[next] ~ normal(M u + f, Q). W is w's covariance. */
  matrix transition(matrix G, matrix L, vector source, matrix W, real h, real theta, int substeps, int published) {
    int K = rows(G);
    matrix[K, K] solve = inverse(G + theta * h * L);
    matrix[K, K] step = solve * (G - (1 - theta) * h * L);
    matrix[K, K] shock = published ? solve : sqrt(h) * solve * G;
    matrix[K, K] added = shock * W * shock';
    vector[K] pushed = h * (solve * (G * source));
    matrix[K, K] M = step, Q = added;
    vector[K] f = pushed;
    for (s in 2 : substeps) {
      M = step * M;
      Q = step * Q * step' + added;
      f = step * f + pushed;
    }
    return append_col(append_col(M, symmetric_part(Q)), f);
  }
}
data {
  int<lower=1, upper=2> D; // axes
  int<lower=2> K; // nodes
  int<lower=1> E; // cells
  matrix[K, D] nodes;
  array[E, D + 1] int<lower=1, upper=K> cells;

  // The data less `centre`, rotated so that at most K numbers at each time bear on the field. The rest is noise.
  int<lower=2> T; // times
  int<lower=1> N; // observations
  int<lower=1> F; // distinct sets of places
  int<lower=1, upper=K> R;
  array[F] matrix[R, K] design;
  array[F] int<lower=0, upper=R> height; // the rows of each design that are used
  array[T] int<lower=1, upper=F> pattern;
  matrix[R, T] rotated_y;
  real<lower=0> leftover; // the sum of squares of the rest
  real centre;
  int<lower=0, upper=1> whole_field; // whether one design serves all times, and is square and far from singular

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
  vector[2] prior_initial_field;
  real<lower=0> advection_variation_sd, diffusion_variation_sd, variation_range;
  int<lower=0, upper=2> outputs; // 1 for the state space, 2 for the mesh's matrices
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
  matrix[whole_field * K, whole_field * K] unmix;
  if (whole_field) {
    unmix = inverse(design[1]);
  }

  // Turns white noise into an exponential Gaussian process, less its average over the mesh.
  matrix[K, K] variation_root = cholesky_decompose(spatial_correlation(separation, variation_range, 1));
  variation_root -= rep_matrix(rep_row_vector(1 / sum(sizes), K) * G * variation_root, K);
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
  vector[K] source = rep_vector(0, K); // what the field gains at each node in a unit of time
  vector[K] first_mean = rep_vector(prior_initial_field[1], K);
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

  if (!prior_only && !outputs) {
    matrix[K, K] L = transport(advection, diffusion, advection_variation, diffusion_variation, conservative, corners,
                               slopes, sizes, unit_advection, unit_diffusion);
    matrix[K, K] W = field_covariance(separation, process_variance, process_range);
    matrix[K, K] P = field_covariance(separation, square(prior_initial_field[2]), initial_range);
    matrix[K, 2 * K + 1] step = transition(G, L, source, W, h, theta, substeps, published_noise);
    matrix[K, K] M = step[ : , 1 : K], Q = step[ : , K + 1 : 2 * K];
    vector[K] forcing = col(step, 2 * K + 1) + M * rep_vector(centre, K) - centre; // of the field less `centre`
    vector[K] m = first_mean - centre;
    if (whole_field) {
      target += kalman_by_differences(design[1], unmix, rotated_y, observation_variance, M, forcing, Q, m, P);
    } else {
      target += kalman_log_likelihood(design, height, pattern, rotated_y, observation_variance, M, forcing, Q,
                  kalman_moments(m, P));
    }
    target += -0.5
              * ((N - sum(height[pattern])) * log(2 * pi() * observation_variance) + leftover / observation_variance);
  }
}
generated quantities {
  matrix[(outputs == 1) * K, 2 * K + 1] state_transition;
  matrix[(outputs == 1) * K, K] first_covariance;
  matrix[(outputs == 2) * K, K] mesh_mass, mesh_diffusion, variation_basis;
  if (outputs == 1) {
    matrix[K, K] L = transport(advection, diffusion, advection_variation, diffusion_variation, conservative, corners,
                               slopes, sizes, unit_advection, unit_diffusion);
    matrix[K, K] W = field_covariance(separation, process_variance, process_range);
    state_transition = transition(G, L, source, W, h, theta, substeps, published_noise);
    first_covariance = field_covariance(separation, square(prior_initial_field[2]), initial_range);
  }
  if (outputs == 2) {
    vector[A] still = rep_vector(0, A);
    matrix[advection_varies * K, A] even = rep_matrix(0, advection_varies * K, A);
    mesh_mass = G;
    mesh_diffusion = transport(still, diffusion, even, diffusion_variation, 0, corners, slopes, sizes, unit_advection,
                               unit_diffusion);
    variation_basis = variation_root;
  }
}
