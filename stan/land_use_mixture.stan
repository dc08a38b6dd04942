// The land-use mixture of Ickowicz, Ford and Hayes. A site s whose water follows land use k has
//
//   y[s](t) = level[s, k] + b0[s] + (1 + b1[s]) trend[k](t) + (1 + b2[s]) season[k](t) + x[s](t) beta
//             + departure[s](t) + sqrt(noise[s, k]) (sqrt(c) date_effect(t) + sqrt(1 - c) e[s](t))
//
// The curves are coefficients of fixed bases: a land use's own, plus any that are common to all. A departure is a
// site's own addition to those and to the slopes.
// The site effects b and the departures are normal, and are integrated out. date_effect and e are first-order
// autoregressions of variance one. The land use is summed out, with `share` as its prior.
//
// Places to edit, which every result follows:
//   - "The classes", in transformed parameters: the level, the two curves and the noise variance.
//   - The priors, in the model block.
// A column in extra_data has one value for each of the S sites. A parameter's size must not depend on S.
//
// The coupling between neighbouring sites has no tractable normaliser, so it is added when the labels are drawn.
functions {
  #include functions/priors.stan
  #include functions/mixture.stan
}
data {
  int<lower=1> S; // sites
  int<lower=2> K; // land uses
  int<lower=1> J; // trend terms
  int<lower=1> H; // season terms
  int<lower=0> Q; // covariates
  int<lower=1> T; // steps of the time grid
  int<lower=1> G; // distinct gaps between a site's successive observations
  int<lower=1, upper=K> V; // noise variances: one, or one for each land use
  array[K] int<lower=1, upper=V> noise_of;
  int<lower=0> M; // sites with a noise variance of their own: none, or all that were fitted
  int<lower=0> D; // variances of the departures; if there are any, there are common curves too
  array[D ? J + H + Q : 0] int<lower=1, upper=D + 1> departure_of; // by term; D + 1 for a term that has none
  vector<lower=0>[D] departure_scale; // takes each variance to the scale of the terms here
  int<lower=0, upper=1> dated; // whether there is a date effect
  int<lower=0, upper=1> correlated; // whether the noise is autocorrelated
  matrix<lower=0, upper=1>[S, K] share;

  // With outputs = 1, the program describes the classes at any S sites, and reads no series.
  int<lower=0> outputs;

  // The sites' series, end to end.
  int<lower=0> N;
  vector[N] y; // less its site's mean; for a censored value, the limit
  matrix[N, Q] x;
  array[N] int<lower=1, upper=S> site_of;
  array[N] int<lower=1, upper=T> step_of;
  array[N] int<lower=1, upper=G + 1> gap_of; // since the value before; G + 1 for a site's first
  int<lower=0> L; // censored values
  array[L] int<lower=1, upper=N> limited;
  vector[L] side; // 1 for a value below its limit, and -1 for one above
  vector<lower=1>[outputs ? 0 : S] count;
  vector[outputs ? 0 : S] site_mean;
  vector<lower=1>[G] gap; // in steps of the time grid
  matrix<lower=0>[outputs ? 0 : S, G] gap_count;
  matrix[1 + J + H, outputs ? 0 : T] basis; // 1, the trend's terms and the season's
  // For each site and pair of terms (the basis, x and y), with the site varying fastest: see autoregression_weights.
  matrix[outputs ? 0 : S * (J + H + Q + 2) * (J + H + Q + 2), 2 * G + 1] moments;
  real<lower=0> unit; // the scale of y, which only conditions the sampler

  int<lower=0, upper=1> held; // whether the labels are held at given values, through `pull`
  int<lower=0, upper=1> prior_only;
  array[K] vector[3] prior_baseline;
  matrix[Q, 2] prior_beta; // means and standard deviations
  vector[3] prior_trend_variance, prior_season_variance, prior_noise_variance, prior_autocorrelation;
  array[3] vector[3] prior_effect_variance;
  array[D] vector[3] prior_departure_variance;
  array[2 * (D > 0)] vector[3] prior_common_variance;
  vector[3] prior_noise_spread, prior_date_correlation;
}
transformed data {
  int C = outputs ? K : 0; // the classes that are output
  int observed = !outputs && !prior_only;
  int P = 1 + J + H + Q;
  array[observed * T * S] int cell = rep_array(N + 1, observed * T * S);
  array[observed * S] matrix[P * P, 2 * G + 1] site_moments;
  if (observed) {
    for (n in 1 : N) {
      cell[(site_of[n] - 1) * T + step_of[n]] = n;
    }
    for (s in 1 : S) {
      for (p in 1 : P) {
        int first = (p - 1) * (P + 1) * S + s;
        site_moments[s, (p - 1) * P + 1 : p * P] = moments[linspaced_int_array(P, first, first + (P - 1) * S)];
      }
    }
  }
}
parameters {
  row_vector<multiplier=unit>[K] baseline;
  vector<multiplier=unit>[Q] beta;
  real<lower=0> trend_variance, season_variance;
  // The curves' coefficients: centred, unless there are no data to hold them.
  matrix<multiplier=(prior_only ? sqrt(trend_variance) : unit)>[J, K] trend;
  matrix<multiplier=(prior_only ? sqrt(season_variance) : unit)>[H, K] season;
  vector<lower=0>[2 * (D > 0)] common_variance;
  vector<multiplier=(prior_only && D ? sqrt(sum(head(common_variance, D > 0))) : unit)>[(D > 0) * J] common_trend;
  vector<multiplier=(prior_only && D ? sqrt(sum(tail(common_variance, D > 0))) : unit)>[(D > 0) * H] common_season;
  vector<lower=0>[3] effect_variance; // of b0, b1 and b2
  vector<lower=0>[D] departure_variance;
  row_vector<lower=0>[V] noise_variance;
  vector<lower=0>[M > 0] noise_spread;
  vector<multiplier=(prior_only && M ? sqrt(sum(noise_spread)) : 1)>[M] site_noise; // logs of factors on the noise
  real<lower=0, upper=1> autocorrelation;
  vector<lower=0, upper=1>[dated] date_correlation; // c
  vector[observed * dated * T] date_effect;
  vector<lower=0>[observed * L] excess; // how far each censored value lies beyond its limit
  matrix[observed * held * S, K] pull; // never sampled: added to the labels' log weights
}
transformed parameters {
  matrix[S, K - C] class_log_likelihood = rep_matrix(0, S, K - C);
  matrix[S, C] class_level, class_noise;
  matrix[J, C] class_trend;
  matrix[H, C] class_season;
  row_vector[C] class_walk;
  matrix[J, K] class_centre;
  {
    // The classes, one in each column.
    matrix[S, K] level = rep_matrix(baseline, S);
    matrix[J, K] trend_terms = trend;
    matrix[J, K] trend_centre = rep_matrix(0, J, K); // the prior mean of trend
    real walk_variance = trend_variance; // of trend_terms, for a forecast to carry the walk on
    matrix[H, K] season_terms = season;
    matrix[S, V] noise = rep_matrix(noise_variance, S);

    class_centre = trend_centre;
    if (D) {
      trend_terms += rep_matrix(common_trend, K);
      season_terms += rep_matrix(common_season, K);
      walk_variance += common_variance[1];
    }
    if (outputs) {
      class_level = level;
      class_trend = trend_terms;
      class_walk = rep_row_vector(walk_variance, K);
      class_season = season_terms;
      class_noise = noise[ : , noise_of];
    } else if (observed) {
      real rho = correlated ? autocorrelation : 1e-100;
      vector[N] kept = append_row(exp(gap * log(rho)), 0)[gap_of];
      vector[S] log_det = autoregression_log_det(rho, gap, gap_count);
      vector[size(departure_of)] departure_sd;
      vector[N] rest = y;
      if (D) {
        departure_sd = append_row(sqrt(departure_scale .* departure_variance), 0)[departure_of];
      }
      if (Q) {
        rest -= x * beta;
      }
      if (L) {
        rest[limited] = rest[limited] - side .* excess;
      }
      for (v in 1 : V) {
        array[K %/% V] int sharing = linspaced_int_array(K %/% V, v, v + K %/% V - 1);
        vector[S] variance = noise[ : , v];
        vector[N] residual = rest;
        if (M) {
          variance .*= exp(site_noise);
        }
        if (dated) {
          residual -= sqrt(date_correlation[1] * variance)[site_of] .* date_effect[step_of];
          variance *= 1 - date_correlation[1];
        }
        matrix[S, (P + 1) * (P + 1)] gram = site_grams(residual, kept,
                                                       autoregression_weights(rho, gap), variance, departure_sd,
                                                       site_moments, basis, x, cell);
        matrix[S, K] squares = class_squares(gram, P + 1, level - rep_matrix(site_mean, K), trend_terms, season_terms,
                                             effect_variance);
        squares += rep_matrix(count .* log(2 * pi() * variance) + log_det, K);
        class_log_likelihood[ : , sharing] = -0.5 * squares[ : , sharing];
      }
    }
  }
}
model {
  if (observed) {
    if (held) {
      target += mixture_log_likelihood(class_log_likelihood + pull, share);
    } else {
      target += mixture_log_likelihood(class_log_likelihood, share);
    }
    if (dated) {
      real rho = correlated ? autocorrelation : 0;
      target += std_normal_lpdf(date_effect[1]);
      target += normal_lpdf(tail(date_effect, T - 1) | rho * head(date_effect, T - 1), sqrt(1 - square(rho)));
    }
  }
  for (k in 1 : K) {
    baseline[k] ~ prior(prior_baseline[k]);
  }
  if (Q) {
    beta ~ normal(prior_beta[ : , 1], prior_beta[ : , 2]);
  }
  target += normal_lpdf(to_vector(trend) | to_vector(class_centre), sqrt(trend_variance));
  target += normal_lpdf(to_vector(season) | 0, sqrt(season_variance));
  trend_variance ~ prior(prior_trend_variance);
  season_variance ~ prior(prior_season_variance);
  for (j in 1 : 3) {
    effect_variance[j] ~ prior(prior_effect_variance[j]);
  }
  if (D) {
    target += normal_lpdf(common_trend | 0, sqrt(common_variance[1]));
    target += normal_lpdf(common_season | 0, sqrt(common_variance[2]));
    for (j in 1 : 2) {
      common_variance[j] ~ prior(prior_common_variance[j]);
    }
  }
  for (d in 1 : D) {
    departure_variance[d] ~ prior(prior_departure_variance[d]);
  }
  for (v in 1 : V) {
    noise_variance[v] ~ prior(prior_noise_variance);
  }
  if (M) {
    target += normal_lpdf(site_noise | 0, sqrt(noise_spread[1]));
    noise_spread[1] ~ prior(prior_noise_spread);
  }
  autocorrelation ~ prior(prior_autocorrelation);
  if (dated) {
    date_correlation[1] ~ prior(prior_date_correlation);
  }
}
