// The advection-diffusion model of Arab's chapter 2. A field u on the nodes of a mesh follows
//
//   G du/dt = -L u + G source + noise,   L = advection + diffusion + decay, by Galerkin finite elements
//
// in substeps of length h, and is observed anywhere in the mesh:
//
//   (G + theta h L) u[next] = (G - (1 - theta) h L) u + h G source + eta
//   eta = sqrt(h) G w, or w as published;   w ~ normal(0, process_variance exp(-distance / process_range))
//   y ~ normal(u interpolated, observation_variance)
//
// At the inlet, u is a given inflow or a random walk. Point sources add to the right-hand side.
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
  #include functions/kalman_filter.stan

  matrix field_covariance(matrix separation, real field_variance, real range) {
    return field_variance * spatial_correlation(separation, range, 1);
  }

  /** L. A variation has no rows where its coefficient is constant, and `decay` has none if there is no decay. */
  matrix transport(vector advection, vector diffusion, vector decay, matrix advection_variation,
                   vector diffusion_variation, int conservative, int closed, matrix G, matrix corners,
                   array[] matrix slopes, vector sizes, array[] matrix unit_advection, array[] matrix unit_diffusion) {
    matrix[cols(corners), cols(corners)] L = rep_matrix(0, cols(corners), cols(corners));
    for (d in 1 : rows(advection)) {
      L += advection[d] * unit_advection[d];
      if (rows(advection_variation) > 0) {
        L += advection_matrix(corners, slopes[d], sizes, advection_variation[ : , d]);
      }
      if (conservative && !closed) {
        L += divergence_matrix(corners, slopes[d], sizes, advection_variation[ : , d]);
      }
    }
    if (closed) {
      L = -L'; // d(alpha u)/dx integrated by parts, without the flux through the boundary
    }
    for (d in 1 : size(slopes)) {
      if (rows(diffusion_variation) > 0) {
        L += diffusion_matrix(corners, slopes[d], sizes, diffusion[1] * exp(diffusion_variation));
      } else {
        L += diffusion[rows(diffusion) == 1 ? 1 : d] * unit_diffusion[d];
      }
    }
    if (rows(decay) > 0) {
      L += sum(decay) * G;
    }
    return L;
  }

  /**
   * [M, Q, f, B], where the substeps between two times give u[next] ~ normal(M u + f + B amounts, Q).
   *
   * @param W The covariance of w.
   * @param odd, doublings substeps = odd * 2^doublings.
   * @param at_inlet One at the inlet, whose equation is replaced by u[next] = u + the inflow's change.
   * @param loads What a unit of each input adds to the equations.
   */
  matrix transition(matrix G, matrix L, vector source, matrix W, real h, real theta, int substeps, int odd,
                    int doublings, int published, int has_inlet, vector at_inlet, vector inflow_variance, matrix loads) {
    int K = rows(G);
    int J = cols(loads);
    matrix[K, K] ahead = G + theta * h * L, behind = G - (1 - theta) * h * L;
    if (has_inlet) {
      ahead = add_diag(ahead .* rep_matrix(1 - at_inlet, K), at_inlet);
      behind = add_diag(behind .* rep_matrix(1 - at_inlet, K), at_inlet);
    }
    matrix[K, K] solve = inverse(ahead);
    matrix[K, K] step = solve * behind, inland = solve;
    if (has_inlet) {
      inland = solve .* rep_matrix(1 - at_inlet', K);
    }
    matrix[K, K] shock = published ? inland : sqrt(h) * inland * G;
    matrix[K, K] added = shock * W * shock';
    if (rows(inflow_variance) > 0) {
      vector[K] entering = solve * at_inlet;
      added += h * sum(inflow_variance) * entering * entering';
    }
    vector[K] pushed = h * (inland * (G * source));
    matrix[K, K] M = step, Q = added;
    vector[K] f = pushed;
    for (s in 2 : odd) {
      M = step * M;
      Q = step * Q * step' + added;
      f = step * f + pushed;
    }
    for (s in 1 : doublings) {
      f = M * f + f;
      Q = M * Q * M' + Q;
      M = M * M;
    }
    matrix[K, 2 * K + 1] unforced = append_col(append_col(M, symmetric_part(Q)), f);
    if (J == 0) {
      return unforced;
    } else {
      matrix[K, J] carried = solve * loads;
      matrix[K, J * substeps] B;
      for (s in 1 : substeps) {
        B[ : , (substeps - s) * J + 1 : (substeps - s + 1) * J] = carried;
        carried = step * carried;
      }
      return append_col(unforced, B);
    }
  }

  /** The loads, with the first few multiplied by their strengths. */
  matrix scaled_loads(matrix loads, vector strength) {
    if (rows(strength) == 0) {
      return loads;
    } else {
      return loads .* rep_matrix(append_row(strength, rep_vector(1, cols(loads) - rows(strength)))', rows(loads));
    }
  }

  /** The columns x[t] = M x[t - 1] + gains[t], in about log2(T) steps. */
  matrix running_effect(matrix M, matrix gains) {
    int K = rows(gains);
    int T = cols(gains);
    matrix[K, K] power = M;
    matrix[K, T] x = gains;
    int lag = 1;
    while (lag < T) {
      x += append_col(rep_matrix(0, K, lag), power * x[ : , 1 : T - lag]);
      power = power * power;
      lag *= 2;
    }
    return x;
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
  int<lower=0, upper=1> at_nodes; // whether to use that each row of a design picks a node of its own
  array[at_nodes * F, K] int<lower=1, upper=K> node_order; // those nodes, and then the rest

  real<lower=0> dt;
  int<lower=1> substeps;
  real<lower=0, upper=1> theta; // 0 explicit, 1/2 Crank-Nicolson, 1 implicit
  int<lower=0, upper=1> published_noise;
  int<lower=0, upper=D> A; // advection coefficients: none, or one for each axis
  int<lower=1, upper=D> B; // diffusion coefficients: one, or one for each axis
  int<lower=0, upper=1> advection_varies, diffusion_varies;
  int<lower=0, upper=advection_varies> conservative; // d(alpha u)/dx in place of alpha du/dx
  int<lower=0, upper=1> closed; // whether nothing crosses the boundary
  int<lower=0, upper=1> decays;

  // The inputs: the sources of unknown strength, then the known ones, then a given inflow.
  int<lower=0, upper=1> inflow_given;
  int<lower=0, upper=1 - inflow_given> inflow_estimated;
  vector<lower=0, upper=1>[K] at_inlet;
  real first_inflow;
  int<lower=0> J;
  int<lower=0, upper=J> U; // unknown strengths
  matrix[K, J] input_load;
  matrix[J * substeps, T] amounts; // of each input, in each substep on the way to each time

  real<lower=0> speed_unit, source_unit, knee; // typical sizes, which only scale the parameters
  int<lower=0, upper=1> prior_only;
  array[A] vector[3] prior_advection;
  array[B] vector[3] prior_diffusion;
  vector[3] prior_observation_variance, prior_process_variance, prior_process_range, prior_initial_range;
  array[decays] vector[3] prior_decay;
  array[inflow_estimated] vector[3] prior_inflow_variance;
  array[U] vector[3] prior_source;
  vector[2] prior_initial_field;
  real<lower=0> advection_variation_sd, diffusion_variation_sd, variation_range;
  int<lower=0, upper=2> outputs; // 1 for the state space, 2 for the mesh's matrices
}
transformed data {
  real h = dt / substeps;
  int odd = substeps;
  int doublings = 0;
  while (odd % 2 == 0) {
    odd = odd %/% 2;
    doublings += 1;
  }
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
  int has_inlet = inflow_given + inflow_estimated;
  vector[K] unknown = 1 - inflow_given * at_inlet; // zero where the first field is given
  matrix[K, K] both_unknown = unknown * unknown';
  matrix[F, T] has_pattern = rep_matrix(0, F, T);
  for (t in 1 : T) {
    has_pattern[pattern[t], t] = 1;
  }
  matrix[whole_field * K, whole_field * K] unmix;
  if (whole_field) {
    unmix = inverse(design[1]);
  }
  int by_blocks = F == 1 && !whole_field && T * R <= 11 * K; // with so few data, that filter is the fastest
  int joins = 0;
  while (2 ^ (joins + 1) <= fmin(T, 0.8 * K / R)) {
    joins += 1;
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
  vector[decays] log_decay;
  vector[inflow_estimated] log_inflow_variance;
  vector[U] scaled_source;
}
transformed parameters {
  vector[K] source = rep_vector(0, K); // what the field gains at each node in a unit of time
  vector[K] first_mean = prior_initial_field[1] * unknown + first_inflow * (1 - unknown);
  vector[A] advection = speed_unit * scaled_advection; // alpha, or its average
  vector[B] diffusion = exp(log_diffusion); // beta, or its geometric average
  vector[decays] decay = exp(log_decay);
  vector[U] source_strength = source_unit * scaled_source;
  vector[inflow_estimated] inflow_variance = exp(log_inflow_variance);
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
  for (i in 1 : decays) {
    log_decay[i] ~ log_scale_prior(prior_decay[i]);
  }
  for (i in 1 : inflow_estimated) {
    log_inflow_variance[i] ~ log_scale_prior(prior_inflow_variance[i]);
  }
  for (i in 1 : U) {
    target += prior_lpdf(source_strength[i] | prior_source[i]) + log(source_unit);
  }
  soft_observation_variance ~ soft_scale_prior(knee, prior_observation_variance);
  log_process_variance ~ log_scale_prior(prior_process_variance);
  log_process_range ~ log_scale_prior(prior_process_range);
  log_initial_range ~ log_scale_prior(prior_initial_range);
  target += -0.5 * (dot_self(advection_noise) + dot_self(diffusion_noise));

  if (!prior_only && !outputs) {
    matrix[K, K] L = transport(advection, diffusion, decay, advection_variation, diffusion_variation, conservative,
                               closed, G, corners, slopes, sizes, unit_advection, unit_diffusion);
    matrix[K, K] W = field_covariance(separation, process_variance, process_range);
    matrix[K, K] P = field_covariance(separation, square(prior_initial_field[2]), initial_range) .* both_unknown;
    matrix[K, 2 * K + 1 + J * substeps] step = transition(G, L, source, W, h, theta, substeps, odd, doublings,
                                                          published_noise, has_inlet, at_inlet, inflow_variance,
                                                          scaled_loads
                                                          (input_load, source_strength));
    matrix[K, K] M = step[ : , 1 : K], Q = step[ : , K + 1 : 2 * K];
    vector[K] forcing = col(step, 2 * K + 1) + M * rep_vector(centre, K) - centre; // of the field less `centre`
    vector[K] m = first_mean - centre;
    matrix[R, T] rest = rotated_y;
    matrix[K, T] gains = rep_matrix(0, K, T); // from the inputs, on the way to each time
    if (J > 0) {
      gains = step[ : , 2 * K + 2 : 2 * K + 1 + J * substeps] * amounts;
    }
    if (J > 0 && !by_blocks) {
      // The inputs move the field's mean alone, so the filter takes the data less their effect.
      matrix[K, T] effect = running_effect(M, gains);
      for (f in 1 : F) {
        rest -= (design[f] * effect) .* rep_matrix(has_pattern[f], R);
      }
    }
    if (whole_field) {
      target += kalman_by_differences(design[1], unmix, rest, observation_variance, M, forcing, Q, m, P);
    } else if (by_blocks) {
      matrix[R, R] own = diag_matrix(rep_vector(observation_variance, R));
      matrix[K, T] pushed = append_col(gains[ : , 2 : T], rep_vector(0, K)) + rep_matrix(forcing, T);
      target += kalman_by_blocks(design[1], rest, R * T, own, rep_matrix(0, R, K), M, pushed, Q, m, P, joins);
    } else if (at_nodes) {
      target += kalman_by_selection(node_order, height, pattern, rest, observation_variance, M, forcing, Q, m, P);
    } else {
      target += kalman_log_likelihood(design, height, pattern, rest, observation_variance, M, forcing, Q,
                  kalman_moments(m, P));
    }
    target += -0.5
              * ((N - sum(height[pattern])) * log(2 * pi() * observation_variance) + leftover / observation_variance);
  }
}
generated quantities {
  matrix[(outputs == 1) * K, 2 * K + 1 + J * substeps] state_transition;
  matrix[(outputs == 1) * K, K] first_covariance;
  matrix[(outputs == 2) * K, K] mesh_mass, mesh_diffusion, variation_basis;
  if (outputs == 1) {
    matrix[K, K] L = transport(advection, diffusion, decay, advection_variation, diffusion_variation, conservative,
                               closed, G, corners, slopes, sizes, unit_advection, unit_diffusion);
    matrix[K, K] W = field_covariance(separation, process_variance, process_range);
    state_transition = transition(G, L, source, W, h, theta, substeps, odd, doublings, published_noise, has_inlet,
                                  at_inlet, inflow_variance, scaled_loads
                                  (input_load, source_strength));
    first_covariance = field_covariance(separation, square(prior_initial_field[2]), initial_range) .* both_unknown;
  }
  if (outputs == 2) {
    vector[A] still = rep_vector(0, A);
    matrix[advection_varies * K, A] even = rep_matrix(0, advection_varies * K, A);
    mesh_mass = G;
    mesh_diffusion = transport(still, diffusion, decay, even, diffusion_variation, 0, 0, G, corners, slopes, sizes,
                               unit_advection, unit_diffusion);
    variation_basis = variation_root;
  }
}
