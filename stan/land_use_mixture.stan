// The land-use mixture of Ickowicz, Ford and Hayes. A site s whose water follows land use k has
//
//   y[s](t) = level[s, k] + b0[s] + (1 + b1[s]) trend[k](t) + (1 + b2[s]) season[k](t) + noise
//
// The curves are coefficients of fixed bases, and the noise is a first-order autoregression. The site effects b are
// normal, and are integrated out. The land use is summed out, with the catchment's shares as its prior.
//
// Places to edit, which every result follows:
//   - "The classes", in transformed parameters: the level, the two curves and the noise variance.
//   - The priors, in the model block.
// A column in extra_data has one value for each of the S sites. A parameter's size must not depend on S.
//
// The coupling between neighbouring sites has no tractable normaliser, so it is added afterwards, by reweighting
// the draws with class_log_likelihood.
functions {
  #include functions/priors.stan
  #include functions/mixture.stan
}
data {
  int<lower=1> S; // sites
  int<lower=2> K; // land uses
  int<lower=1> J; // trend terms
  int<lower=1> H; // season terms
  int<lower=1> G; // distinct gaps between a site's successive observations
  int<lower=1, upper=K> V; // noise variances: one, or one for each land use
  array[K] int<lower=1, upper=V> noise_of;
  matrix<lower=0, upper=1>[S, K] share;

  // With outputs = 1, the program describes the classes at any S sites, and reads no series.
  int<lower=0> outputs;

  // A site's series enters only through inner products of the terms: 1, the trend's basis, the season's, and y.
  vector<lower=1>[outputs ? 0 : S] count;
  vector[outputs ? 0 : S] site_mean; // already taken from y
  vector<lower=1>[G] gap; // in steps of the time grid
  matrix<lower=0>[outputs ? 0 : S, G] gap_count;
  matrix[outputs ? 0 : S * (J + H + 2) * (J + H + 2), 2 * G + 1] moments; // see series_log_likelihood
  real<lower=0> unit; // the scale of y, which only conditions the sampler

  int<lower=0, upper=1> prior_only;
  array[K] vector[3] prior_baseline;
  vector[3] prior_trend_variance, prior_season_variance, prior_noise_variance, prior_autocorrelation;
  array[3] vector[3] prior_effect_variance;
}
transformed data {
  int C = outputs ? K : 0; // the classes that are output
}
parameters {
  row_vector<multiplier=unit>[K] baseline;
  real<lower=0> trend_variance, season_variance;
  // The curves' coefficients: centred, unless there are no data to hold them.
  matrix<multiplier=(prior_only ? sqrt(trend_variance) : unit)>[J, K] trend;
  matrix<multiplier=(prior_only ? sqrt(season_variance) : unit)>[H, K] season;
  vector<lower=0>[3] effect_variance; // of b0, b1 and b2
  row_vector<lower=0>[V] noise_variance;
  real<lower=0, upper=1> autocorrelation;
}
transformed parameters {
  matrix[S, K - C] class_log_likelihood = rep_matrix(0, S, K - C);
  matrix[S, C] class_level, class_noise;
  matrix[J, C] class_trend;
  matrix[H, C] class_season;
  row_vector[C] class_walk;
  {
    // The classes, one in each column.
    matrix[S, K] level = rep_matrix(baseline, S);
    matrix[J, K] trend_terms = trend;
    real walk_variance = trend_variance; // of trend_terms, for a forecast to carry the walk on
    matrix[H, K] season_terms = season;
    matrix[S, K] noise = rep_matrix(noise_variance[noise_of], S);

    if (outputs) {
      class_level = level;
      class_trend = trend_terms;
      class_walk = rep_row_vector(walk_variance, K);
      class_season = season_terms;
      class_noise = noise;
    } else if (!prior_only) {
      class_log_likelihood = series_log_likelihood(level, trend_terms, season_terms, noise, effect_variance,
                               autocorrelation, count, site_mean, gap, gap_count, moments);
    }
  }
}
model {
  if (!prior_only && !outputs) {
    target += mixture_log_likelihood(class_log_likelihood, share);
  }
  for (k in 1 : K) {
    baseline[k] ~ prior(prior_baseline[k]);
  }
  target += normal_lpdf(to_vector(trend) | 0, sqrt(trend_variance));
  target += normal_lpdf(to_vector(season) | 0, sqrt(season_variance));
  trend_variance ~ prior(prior_trend_variance);
  season_variance ~ prior(prior_season_variance);
  for (j in 1 : 3) {
    effect_variance[j] ~ prior(prior_effect_variance[j]);
  }
  for (v in 1 : V) {
    noise_variance[v] ~ prior(prior_noise_variance);
  }
  autocorrelation ~ prior(prior_autocorrelation);
}
