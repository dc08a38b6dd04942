// The dynamic-resolution model of Arab's thesis, section 5.2.2:
//
//   y[t] = mean + fixed a[t] + moving(knot[t]) c[t] + remainder[t] + normal(0, observation_variance)
//   a[t] = propagator a[t - 1] + normal(0, process_variance exp(-distance / process_range))
//   c[t] = knot_persistence c[t - 1] + noise, with the stationary variance knot_variance
//   knot[t] = knot[t - 1] + drift + normal(0, walk_variance)
//
// a[t] is the height of a thin-plate surface at the fixed knots, and each moving knot adds a plate of its own.
// The remainder is what the fixed knots cannot resolve: a Gaussian process with remainder_variance, less their least
// squares fit to it. It is independent between times, and between patches of the region. It, a and c are integrated
// out. The tracks and the plates' radius may be held at given values. Positions are centred, and divided by `extent`.
//
// An edit in any of these places reaches every result:
//
//   transformed parameters   the propagator, a's forcing, and the mean and spread of a knot's step
//   plate                    the shape of a moving knot's plate
//   remainder_correlation    the remainder's, at a distance
//   height_covariance        the noise of a and c
//   model                    the priors, other than the knots' walk
functions {
  #include functions/priors.stan
  #include functions/covariance.stan

  #include functions/thin_plate.stan

  #include functions/low_order.stan
  #include functions/kalman.stan

  #include functions/kalman_filter.stan

  #include functions/knots.stan

  /** A moving knot's plate at these squared distances: clamped at the radius if there is one, or else r^2 log(r). */
  matrix plate(matrix squares, vector radius) {
    if (rows(radius) == 0) {
      return 0.5 * squares .* log(squares);
    } else {
      matrix[rows(squares), cols(squares)] within = fmin(squares * inv_square(radius[1]), 1);
      return 1 + within .* (log(within) - 1);
    }
  }

  /** At distances in units of remainder_range: Matern's of smoothness one, which a thin plate has. At one it is 0.14. */
  matrix remainder_correlation(matrix d) {
    matrix[rows(d), cols(d)] h = sqrt(8.0) * d + 1e-12;
    return h .* modified_bessel_second_kind(1, h);
  }

  /** The covariance of what a step adds to a, perhaps inverse Wishart, and then to the M elements of c. */
  matrix height_covariance(matrix apart, real process_variance, real process_range, real moving_variance, int M,
                           real freedom, vector diagonal, vector lower_part, array[] int slot) {
    matrix[rows(apart), rows(apart)] of_fixed = process_variance * spatial_correlation(apart, process_range, 1);
    if (rows(diagonal) > 0) {
      matrix[rows(apart), rows(apart)] root = cholesky_decompose(of_fixed);
      of_fixed = wishart_covariance(root, freedom, diagonal, lower_part, slot);
    }
    return extend_diagonal(of_fixed, moving_variance, M);
  }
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
  int<lower=0, upper=1> wishart_noise; // whether the covariance of a's noise is inverse Wishart
  real<lower=0> freedom;
  vector<lower=0>[wishart_noise * K] bartlett_freedom;
  int<lower=0> B; // entries below the diagonal of its Bartlett factor
  array[wishart_noise * K * K] int<lower=1, upper=B + 1> bartlett_slot;

  int<lower=0> M; // moving knots
  int<lower=0, upper=min(M, 1)> clamped; // whether their plates end at knot_radius
  int<lower=0, upper=min(M, 1)> persistent; // if not, their heights are independent in time
  int<lower=0, upper=min(M, 1)> drifting; // whether they share a mean step
  vector<lower=0>[D] first_knot_sd;
  int<lower=0, upper=min(M, 1)> held; // whether their tracks and radius are given
  matrix[held * T * M, D] held_knot;
  vector<lower=0>[held * clamped] held_radius;

  int<lower=0, upper=1> rough; // whether there is a remainder
  real<lower=0> remainder_range;
  int<lower=0> A; // places over which the fixed knots are fitted to it
  array[A] int<lower=1, upper=P> anchor;
  array[N] int<lower=1, upper=N> by_patch; // the observations in order of time, and then of patch
  int<lower=0> G; // patches, counted at each time
  array[G + 1] int<lower=1, upper=N + 1> patch_start; // in that order
  array[T + 1] int<lower=1, upper=G + 1> first_patch; // of each time
  int<lower=0> W; // the most observations in one
  array[T] int<lower=0, upper=1> same_places; // as the time before

  vector[3] prior_mean;
  vector[3] prior_observation_variance;
  array[rough] vector[3] prior_remainder_variance;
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

  int<lower=0, upper=2> outputs; // 1 for the state space and the plates, 2 for the fixed basis and the remainder
  int<lower=0> R; // the rows that they are wanted for
  matrix[R, D] wanted_point;
  array[R] int<lower=1, upper=T> wanted_time;
  int<lower=0> L;
  matrix<lower=0>[L, 1] wanted_distance;
}
transformed data {
  real slack = outputs ? 10 : 0; // a simulation may leave the priors' range
  int S = K + M; // heights, fixed and moving
  matrix[K, K] apart = extent * distances(fixed_knot[ : , 1], (D - 1) * fixed_knot[ : , D]);
  array[T] int before = cumulative_sum(append_array({0}, frame_size[1 : T - 1]));

  // Along the eigenvectors of its correlation, the remainder is independent. So each patch's rows are turned to them.
  int used = prior_only || outputs ? 0 : N;
  matrix[used, D + 2] points;
  matrix[used, K + 2 + held * M] known; // the fixed basis, y, ones, and any plates that are held
  matrix[used, W] turn = rep_matrix(0, used, W);
  vector[used] remainder_share = rep_vector(0, used);
  if (used > 0) {
    matrix[N, D] at = place[observed_place[by_patch]];
    points = squares_to(at);
    known[ : , 1 : K + 2] = append_col(append_col(cardinal_basis(at, fixed_knot), y[by_patch]), rep_vector(1, N));
    for (t in 1 : held * T) {
      if (frame_size[t] > 0) {
        matrix[M, D] now = held_knot[(t - 1) * M + 1 : t * M];
        matrix[frame_size[t], M] squares = points[before[t] + 1 : before[t] + frame_size[t]] * squares_from(now);
        known[before[t] + 1 : before[t] + frame_size[t], K + 3 : K + 2 + M] = plate(squares, held_radius / extent);
      }
    }
    matrix[(G > 0) * P, K] overlap;
    if (G > 0) {
      matrix[A, K] basis = cardinal_basis(place[anchor], fixed_knot);
      matrix[A, K] weights = mdivide_left_spd(add_diag(crossprod(basis), 1e-3), basis')';
      overlap = remainder_correlation(distances_between(place, place[anchor]) / remainder_range) * weights;
      overlap -= cardinal_basis(place, fixed_knot) * (weights' * overlap[anchor]) / 2;
    }
    for (g in 1 : G) {
      int from = patch_start[g];
      int n = patch_start[g + 1] - from;
      array[n] int own = observed_place[by_patch[from : from + n - 1]];
      matrix[n, n] fitted = known[from : from + n - 1, 1 : K] * overlap[own]';
      matrix[n, n] correlation = remainder_correlation(distances_between(place[own], place[own]) / remainder_range)
                                 - (fitted + fitted');
      turn[from : from + n - 1, 1 : n] = eigenvectors_sym(correlation)';
      remainder_share[from : from + n - 1] = fmax(eigenvalues_sym(correlation), 0);
    }
    known = turned_rows(known, turn, patch_start);
  }
}
parameters {
  real<offset=centre, multiplier=spread> field_mean;
  real<lower=0> observation_variance;
  vector<lower=0>[rough] remainder_variance;
  real<lower=0> process_variance;
  real<lower=0> process_range;
  vector<lower=-slack, upper=1 + slack>[damped] persistence;
  vector<multiplier=prior_propagator[2]>[E] deviation;
  vector<lower=0>[wishart_noise * K] bartlett_diagonal;
  vector[B] bartlett_lower;
  vector<lower=0>[min(M, 1)] knot_variance;
  vector<lower=-slack, upper=1 + slack>[persistent] knot_persistence;
  vector<lower=0>[(1 - held) * clamped] free_radius;
  vector<lower=0>[min(M, 1) * D] walk_variance;
  vector<multiplier=0.02 * extent>[drifting * D] drift;
  matrix<multiplier=0.02>[(1 - held) * T * M, D] free_knot;
}
transformed parameters {
  matrix[T * M, D] knot = append_row(free_knot, held_knot); // all M at the first time, then at the second, and so on
  vector[clamped] knot_radius = append_row(free_radius, held_radius);
  matrix[K, K] propagator = shrunk_propagator(rep_vector(damped ? persistence[1] : 0, K), deviation, slot);
  vector[K] forcing = rep_vector(0, K); // added to a at each step
  real height_persistence = persistent ? knot_persistence[1] : 0;
  real height_variance = M > 0 ? knot_variance[1] : 0;
  vector[S] first_mean = append_row(rep_vector(prior_initial_state[1], K), rep_vector(0, M));
  vector[S] first_variance = append_row(rep_vector(square(prior_initial_state[2]), K), rep_vector(height_variance, M));
  vector[min(M, 1) * D] step_mean = drifting ? drift / extent : rep_vector(0, min(M, 1) * D);
  vector[min(M, 1) * D] step_sd = sqrt(walk_variance) / extent;
}
model {
  target += prior_lpdf(field_mean | prior_mean);
  target += prior_lpdf(observation_variance | prior_observation_variance);
  target += separate_priors_lpdf(remainder_variance | prior_remainder_variance);
  target += prior_lpdf(process_variance | prior_process_variance);
  target += prior_lpdf(process_range | prior_process_range);
  target += separate_priors_lpdf(persistence | prior_persistence);
  target += normal_lpdf(deviation | prior_propagator[1], prior_propagator[2]);
  if (wishart_noise) {
    target += bartlett_lpdf(bartlett_diagonal | bartlett_lower, bartlett_freedom);
  }
  target += separate_priors_lpdf(knot_variance | prior_knot_variance);
  target += separate_priors_lpdf(knot_persistence | prior_knot_persistence);
  target += separate_priors_lpdf(knot_radius | prior_knot_radius);
  target += separate_priors_lpdf(walk_variance | prior_walk_variance);
  target += separate_priors_lpdf(drift | prior_drift);
  for (d in 1 : rows(walk_variance)) {
    target += normal_lpdf(knot[1 : M, d] | 0, first_knot_sd[d]);
    target += normal_lpdf(knot[M + 1 : , d] - knot[1 : (T - 1) * M, d] | step_mean[d], step_sd[d]);
  }

  if (!prior_only && !outputs) {
    matrix[S, S] H = extend_diagonal(propagator, height_persistence, M), first = diag_matrix(first_variance);
    matrix[S, S] Q = height_covariance(apart, process_variance, process_range,
                       (1 - square(height_persistence)) * height_variance, M, freedom, bartlett_diagonal,
                       bartlett_lower, bartlett_slot);
    vector[S] pushed = append_row(forcing, rep_vector(0, M));
    vector[clamped] radius = knot_radius / extent;
    matrix[S + 1, S + 1] carrier = kalman_carrier(H), shock = kalman_moments(pushed, Q);
    matrix[S + 1, S + 1] moments = kalman_moments(first_mean, first);
    matrix[K, K] information;
    for (t in 1 : T) {
      int n = frame_size[t];
      if (t > 1) {
        moments = kalman_advance(moments, carrier, shock);
      }
      if (n > 0) {
        int from = before[t] + 1;
        int to = before[t] + n;
        matrix[n, K] fixed = known[from : to, 1 : K];
        vector[n] values = known[from : to, K + 1] - field_mean * known[from : to, K + 2];
        vector[n] noise = observation_variance + sum(remainder_variance) * remainder_share[from : to];
        matrix[n, M] moving;
        if (held) {
          moving = known[from : to, K + 3 : K + 2 + M];
        } else if (M > 0) {
          matrix[M, D] now = knot[(t - 1) * M + 1 : t * M];
          matrix[n, M] squares = points[from : to] * squares_from(now);
          moving = plate(squares, radius);
          if (G > 0) {
            moving = turned_rows(moving, turn[from : to], patch_start[first_patch[t] : first_patch[t + 1]]);
          }
        }
        if (!same_places[t]) {
          information = fixed' * (fixed ./ rep_matrix(noise, K));
        }
        moments = kalman_observe_split(moments, fixed, information, moving, values, noise);
      }
    }
    target += kalman_total(moments);
  }
}
generated quantities {
  matrix[(outputs == 1) * S, S] state_propagator, state_covariance;
  matrix[(outputs == 1) * R, M] moving_basis;
  matrix[(outputs == 2) * R, K] fixed_basis;
  matrix[L, 1] wanted_correlation;
  if (outputs == 1) {
    state_propagator = extend_diagonal(propagator, height_persistence, M);
    state_covariance = height_covariance(apart, process_variance, process_range,
                         (1 - square(height_persistence)) * height_variance, M, freedom, bartlett_diagonal,
                         bartlett_lower, bartlett_slot);
    if (R * M > 0) {
      vector[clamped] radius = knot_radius / extent;
      matrix[R, M] squares = squares_at_times(wanted_point, wanted_time, knot, M);
      moving_basis = plate(squares, radius);
    }
  }
  if (outputs == 2) {
    fixed_basis = cardinal_basis(wanted_point, fixed_knot);
  }
  if (L > 0) {
    wanted_correlation = remainder_correlation(wanted_distance / remainder_range);
  }
}
