// The multiresolution model of Arab's thesis, section 5.2.1:
//
//   frame[t] = mean + W alpha[t] + normal(0, observation_variance)
//   alpha[t] = loading b[t] + gamma[t]
//   b[t] = propagator b[t - 1] + normal(0, process_variance)
//
// W is an orthonormal wavelet basis. gamma has a variance for each scale. It is white in time on the coarse
// scales, which b drives, and may be an autoregression of order one or two on the fine ones.
//
// b and gamma are integrated out. A whole frame's coefficients are independent given b, so the pixels that a
// frame lacks are parameters. A frame with no pixels is left out.
//
// With drift there is no b, and each frame follows from the H before it, moved to where it is.
//
// An edit in any of these places reaches every result:
//
//   transformed parameters   the propagator, b's forcing and noise, the mean and the variances
//   hidden_covariance        the covariance of b's noise
//   autocovariances          the memory of the fine scales
//   model                    the priors
functions {
  #include functions/priors.stan
  #include functions/low_order.stan

  #include functions/kalman.stan
  #include functions/kalman_filter.stan

  #include functions/wavelets.stan

  /** Of b's noise: independent between its elements, or else inverse Wishart about that. */
  matrix hidden_covariance(vector variance, real freedom, vector diagonal, vector lower_part, array[] int slot) {
    if (rows(diagonal) == 0) {
      return diag_matrix(variance);
    } else {
      matrix[rows(variance), rows(variance)] root = diag_matrix(sqrt(variance));
      return wishart_covariance(root, freedom, diagonal, lower_part, slot);
    }
  }

  /** Of a fine coefficient, at the lags 0 to count - 1. */
  vector autocovariances(real scale_variance, real first, real second, int count) {
    return scale_variance * autocorrelations(first, second, count);
  }
}
data {
  int<lower=2> N; // pixels, and coefficients
  int<lower=2> T; // times
  int<lower=1, upper=T> F; // frames that have data
  array[T] int<lower=0, upper=F> frame; // at each time, or zero
  array[F * F] int<lower=1, upper=T> lag; // one more than the steps between each two frames
  matrix[N, F] known; // the frames' coefficients, with each missing pixel at `centre`
  vector[N] constant; // the coefficients of a frame of ones
  real centre;
  real<lower=0> spread;

  int<lower=0> M; // missing pixels
  array[M] int<lower=1, upper=N * F> missing_cell;
  int<lower=0> P; // passes of the transform
  int<lower=0> longest;
  array[P] int<lower=1, upper=longest> line_length;
  array[P] matrix[longest, longest] filter;
  array[P + 1] int<lower=1> pass_start;
  array[pass_start[P + 1] - 1] int<lower=1, upper=N * F> pass_cell;
  array[N] int<lower=1, upper=N> coarse_to_fine;

  int<lower=2> S; // scales
  int<lower=0, upper=1> merged; // whether the finest scale is left to the observation noise
  int<lower=0, upper=S - merged> A; // the finest A of the others are autoregressions
  int<lower=0, upper=1> second_order;
  int<lower=S - 1, upper=S> V; // scales with a variance: a white finest scale is just observation noise
  array[S + 1] int<lower=1, upper=N + 1> scale_start;
  array[scale_start[S - merged - A + 1] - 1] int<lower=1, upper=S> white_scale; // of each coefficient that is white

  int<lower=0> H; // earlier frames, or zero if there is no drift
  array[H] matrix[N, F] earlier; // their coefficients, less `centre`
  int<lower=1> kinds; // of window: the gaps between a frame and the earlier ones
  array[kinds, (H + 1) * (H + 1)] int<lower=1, upper=T + 1> window_lag;
  array[F] int<lower=1, upper=kinds> window;

  int<lower=0> K; // elements of b
  matrix[scale_start[S - merged - A + 1] - 1, K] loading;
  int<lower=0, upper=K> G; // groups of elements, which share a persistence and a variance
  array[K] int<lower=1, upper=G> group;
  int<lower=0, upper=1> damped; // whether the propagator has a diagonal of persistences
  int<lower=0> E; // entries of the propagator that deviate from that diagonal
  array[K * K] int<lower=1, upper=E + 1> slot;
  int<lower=0, upper=1> wishart_noise; // whether the noise's covariance is inverse Wishart about the one above
  real<lower=0> freedom;
  vector<lower=0>[wishart_noise * K] bartlett_freedom;
  int<lower=0> B; // entries below the diagonal of its Bartlett factor
  array[wishart_noise * K * K] int<lower=1, upper=B + 1> bartlett_slot;

  real<lower=0> observation_knee;
  vector<lower=0>[V] scale_knee;
  vector<lower=0>[G] process_knee;
  vector[3] prior_mean;
  vector[3] prior_observation_variance;
  array[V] vector[3] prior_scale_variance;
  array[A] vector[3] prior_autocorrelation;
  array[second_order * A] vector[3] prior_partial_autocorrelation;
  array[G] vector[3] prior_process_variance;
  array[damped * G] vector[3] prior_persistence;
  vector[2] prior_propagator;
  vector[2] prior_initial_state;
  int<lower=0, upper=1> prior_only;
  int<lower=0, upper=1> outputs;
  int<lower=T> horizon; // the times that the outputs cover
}
transformed data {
  real slack = outputs ? 10 : 0; // a simulation may leave the priors' range
  int W = size(white_scale);
  array[F < T ? 2 : 1] int height = rep_array(0, F < T ? 2 : 1); // for the filter: a whole frame, or none
  array[T] int pattern;
  array[T] int column;
  height[1] = K;
  for (t in 1 : T) {
    pattern[t] = frame[t] > 0 ? 1 : 2;
    column[t] = max(frame[t], 1);
  }
}
parameters {
  real<offset=centre, multiplier=spread> field_mean;
  real observation_raw;
  vector[V] scale_raw;
  vector<lower=-slack, upper=1 + slack>[A] autocorrelation;
  vector<lower=-1 - slack, upper=1 + slack>[second_order * A] partial_autocorrelation;
  vector[G] process_raw;
  vector<lower=-slack, upper=1 + slack>[damped * G] persistence;
  vector<multiplier=prior_propagator[2]>[E] deviation;
  vector<lower=0>[wishart_noise * K] bartlett_diagonal;
  vector[B] bartlett_lower;
  vector<offset=centre, multiplier=spread>[M] missing_pixel;
}
transformed parameters {
  real observation_variance = soft_positive(observation_raw, observation_knee);
  vector[V] scale_variance = scale_knee .* log1p_exp(scale_raw);
  vector[G] process_variance = process_knee .* log1p_exp(process_raw);
  matrix[K, K] propagator = shrunk_propagator(damped ? persistence[group] : rep_vector(0, K), deviation, slot);
  vector[K] forcing = rep_vector(0, K); // added to b at each step
  vector[K] innovation_variance = process_variance[group];
  vector[K] first_mean = rep_vector(prior_initial_state[1], K);
  vector[K] first_variance = rep_vector(square(prior_initial_state[2]), K);
}
model {
  target += prior_lpdf(field_mean | prior_mean);
  target += soft_scale_prior_lpdf(observation_raw | observation_knee, prior_observation_variance);
  target += soft_scale_priors_lpdf(scale_raw | scale_knee, prior_scale_variance);
  target += separate_priors_lpdf(autocorrelation | prior_autocorrelation);
  target += separate_priors_lpdf(partial_autocorrelation | prior_partial_autocorrelation);
  target += soft_scale_priors_lpdf(process_raw | process_knee, prior_process_variance);
  target += separate_priors_lpdf(persistence | prior_persistence);
  target += normal_lpdf(deviation | prior_propagator[1], prior_propagator[2]);
  if (wishart_noise) {
    target += bartlett_lpdf(bartlett_diagonal | bartlett_lower, bartlett_freedom);
  }

  if (prior_only) {
    target += normal_lpdf(missing_pixel | centre, spread); // a stand-in, since nothing depends on them
  } else if (!outputs) {
    matrix[N, F] alpha = known - rep_matrix(field_mean * constant, F);
    if (M > 0) {
      vector[N * F] filled = rep_vector(0, N * F);
      filled[missing_cell] = missing_pixel - centre;
      alpha += to_matrix(wavelet_transform(filled, pass_cell, pass_start, line_length, filter), N, F)[coarse_to_fine];
    }
    if (W > 0) {
      vector[W] variance = append_row(scale_variance, 0)[white_scale] + observation_variance;
      if (K > 0) {
        // Each frame says as much of b as K numbers with unit noise do, and leaves a remainder that is white.
        matrix[W, K] weighted = loading ./ rep_matrix(variance, K);
        matrix[K, K] root = cholesky_decompose(symmetric_part(weighted' * loading));
        matrix[K, F] rotated = mdivide_left_tri_low(root, weighted' * alpha[1 : W]);
        matrix[W, F] remainder = alpha[1 : W] - loading * (precision_from_root(root) * root * rotated);
        matrix[K, T] by_time = rotated[ : , column];
        matrix[K, K] Q = hidden_covariance(innovation_variance, freedom, bartlett_diagonal, bartlett_lower,
                           bartlett_slot);
        matrix[K, K] first = diag_matrix(first_variance);
        target += white_rows_lpdf(remainder | variance) + K * F * log(2 * pi()) / 2;
        target += kalman_log_likelihood(rep_array(root', size(height)), height, pattern, by_time, 1.0, propagator,
                    forcing, Q, kalman_moments(first_mean, first));
      } else {
        target += white_rows_lpdf(alpha[1 : W] | variance);
      }
    }
    for (a in 1 : A) {
      int s = S - merged - A + a;
      vector[T] by_lag = autocovariances(scale_variance[s], autocorrelation[a],
                                         second_order ? partial_autocorrelation[a] : 0, T);
      int from = scale_start[s];
      int to = scale_start[s + 1] - 1;
      matrix[to - from + 1, F] own = alpha[from : to];
      if (H > 0) {
        vector[to - from + 1] level = (field_mean - centre) * constant[from : to];
        array[H] matrix[to - from + 1, F] before;
        for (h in 1 : H) {
          before[h] = earlier[h, from : to];
        }
        target += carried_rows_lpdf(own | before, level, window_lag, window, by_lag, observation_variance);
      } else {
        target += stationary_rows_lpdf(own | lag, by_lag, observation_variance);
      }
    }
    if (merged) {
      target += normal_lpdf(to_vector(alpha[scale_start[S] : N]) | 0, sqrt(observation_variance));
    }
  }
}
generated quantities {
  matrix[outputs * K, outputs * K] innovation_covariance;
  array[outputs * A] vector[horizon] autocovariance;
  if (outputs * K > 0) {
    innovation_covariance = hidden_covariance(innovation_variance, freedom, bartlett_diagonal, bartlett_lower,
                              bartlett_slot);
  }
  for (a in 1 : outputs * A) {
    autocovariance[a] = autocovariances(scale_variance[S - merged - A + a], autocorrelation[a],
                                        second_order ? partial_autocorrelation[a] : 0, horizon);
  }
}
