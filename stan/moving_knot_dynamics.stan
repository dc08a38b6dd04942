// The dynamic-resolution model of Arab's thesis, section 5.2.2:
//
//   y[t] = mean + fixed a[t] + moving(knot[t]) c[t] + normal(0, observation_variance)
//   a[t] = propagator a[t - 1] + normal(0, process_variance exp(-distance / process_range))
//   c[t] = knot_persistence c[t - 1] + noise, with the stationary variance knot_variance
//   knot[t] = knot[t - 1] + drift + normal(0, walk_variance)
//
// a[t] is the height of a thin-plate surface at the fixed knots, and each moving knot adds a plate of its own.
// a and c are integrated out. Positions are centred, and divided by `extent`.
functions {
  #include functions/priors.stan
  #include functions/covariance.stan

  #include functions/thin_plate.stan

  #include functions/low_order.stan

  #include functions/knots.stan
}
data {
  int<lower=1, upper=2> D; // axes
  int<lower=1> P; // places
  matrix[P, D] place;
  real<lower=0> extent;
  int<lower=2> T; // times
  array[T] int<lower=0> frame_size;
  int<lower=1> N; // observations, in order of time
  array[N] int<lower=1, upper=P> observed_place;
  vector[N] y;
  real centre;
  real<lower=0> spread;

  int<lower=D + 1> K; // fixed knots
  matrix[K, D] fixed_knot;
  int<lower=0, upper=1> damped; // whether the propagator has a diagonal of persistence
  int<lower=0> E; // entries of the propagator that deviate from that diagonal
  array[K * K] int<lower=1, upper=E + 1> slot;

  int<lower=0> M; // moving knots
  int<lower=0, upper=min(M, 1)> clamped; // whether their plates end at knot_radius
  int<lower=0, upper=min(M, 1)> persistent; // if not, their heights are independent in time
  int<lower=0, upper=min(M, 1)> drifting; // whether they share a mean step
  vector<lower=0>[D] first_knot_sd;

  vector[3] prior_mean;
  vector[3] prior_observation_variance;
  vector[3] prior_process_variance;
  vector[3] prior_process_range;
  array[damped] vector[3] prior_persistence;
  vector[2] prior_propagator;
  vector[2] prior_initial_state;
  array[min(M, 1)] vector[3] prior_knot_variance;
  array[persistent] vector[3] prior_knot_persistence;
  array[clamped] vector[3] prior_knot_radius;
  array[min(M, 1) * D] vector[3] prior_walk_variance;
  array[drifting * D] vector[3] prior_drift;
  int<lower=0, upper=1> prior_only;
}
transformed data {
  int S = K + M; // heights, fixed and moving
  matrix[P, K] basis = cardinal_basis(place, fixed_knot);
  matrix[P, D + 2] points = squares_to(place);
  matrix[K, K] apart = extent * distances(fixed_knot[ : , 1], (D - 1) * fixed_knot[ : , D]);
  array[T] int before = cumulative_sum(append_array({0}, frame_size[1 : T - 1]));
  array[T] matrix[K, K] gram = rep_array(rep_matrix(0, K, K), T);
  for (t in 1 : T) {
    if (frame_size[t] > 0) {
      gram[t] = crossprod(basis[segment(observed_place, before[t] + 1, frame_size[t])]);
    }
  }
}
parameters {
  real<offset=centre, multiplier=spread> field_mean;
  real<lower=0> observation_variance;
  real<lower=0> process_variance;
  real<lower=0> process_range;
  vector<lower=0, upper=1>[damped] persistence;
  vector<multiplier=prior_propagator[2]>[E] deviation;
  vector<lower=0>[min(M, 1)] knot_variance;
  vector<lower=0, upper=1>[persistent] knot_persistence;
  vector<lower=0>[clamped] knot_radius;
  vector<lower=0>[min(M, 1) * D] walk_variance;
  vector<multiplier=0.02 * extent>[drifting * D] drift;
  matrix<multiplier=0.02>[T * M, D] knot; // all M at the first time, then at the second, and so on
}
model {
  target += prior_lpdf(field_mean | prior_mean);
  target += prior_lpdf(observation_variance | prior_observation_variance);
  target += prior_lpdf(process_variance | prior_process_variance);
  target += prior_lpdf(process_range | prior_process_range);
  target += separate_priors_lpdf(persistence | prior_persistence);
  target += normal_lpdf(deviation | prior_propagator[1], prior_propagator[2]);
  target += separate_priors_lpdf(knot_variance | prior_knot_variance);
  target += separate_priors_lpdf(knot_persistence | prior_knot_persistence);
  target += separate_priors_lpdf(knot_radius | prior_knot_radius);
  target += separate_priors_lpdf(walk_variance | prior_walk_variance);
  target += separate_priors_lpdf(drift | prior_drift);
  for (d in 1 : rows(walk_variance)) {
    target += normal_lpdf(knot[1 : M, d] | 0, first_knot_sd[d]);
    target += normal_lpdf(knot[M + 1 : , d] - knot[1 : (T - 1) * M, d] |
                          drifting ? drift[d] / extent : 0, sqrt(walk_variance[d]) / extent);
  }

  if (!prior_only) {
    real height_sd = M > 0 ? sqrt(knot_variance[1]) : 1;
    real kept = persistent ? knot_persistence[1] : 0;
    matrix[K, K] root = cholesky_decompose(spatial_correlation(apart, process_range, 1)) * sqrt(process_variance);
    matrix[K, K] fixed_whitener = mdivide_left_tri_low(root, identity_matrix(K));
    matrix[K, K] fixed_propagator = shrunk_propagator(rep_vector(damped ? persistence[1] : 0, K), deviation, slot);
    matrix[S, S] whitener = extend_diagonal(fixed_whitener, inv_sqrt(1 - square(kept)) / height_sd, M);
    matrix[2 * S + 1, 2 * S + 1] transition = transition_form(extend_diagonal(fixed_propagator, kept, M), whitener);
    vector[S] initial_sd = append_row(rep_vector(prior_initial_state[2], K), rep_vector(height_sd, M));
    matrix[S + 1, S + 1] form = initial_form(append_row(rep_vector(prior_initial_state[1], K), rep_vector(0, M)),
                                             initial_sd);
    for (t in 1 : T) {
      if (t > 1) {
        form = advance_form(form, transition);
      }
      if (frame_size[t] > 0) {
        int n = frame_size[t];
        array[n] int seen = segment(observed_place, before[t] + 1, n);
        vector[n] shortfall = field_mean - segment(y, before[t] + 1, n);
        matrix[n, M + 1] rest;
        if (M > 0) {
          matrix[M, D] now = knot[(t - 1) * M + 1 : t * M];
          matrix[n, M] moving = clamped ? clamped_plates(points[seen], now, knot_radius[1] / extent)
                                : open_plates(points[seen], now);
          rest = append_col(moving, shortfall);
        } else {
          rest = to_matrix(shortfall);
        }
        form += frame_form(basis[seen], gram[t], rest, observation_variance);
      }
    }
    target += log_integral(form);
  }
}
