// The land-use mixture of Ickowicz, Ford and Hayes. A site s whose water follows land use k has
//
//   y[s](t) = baseline[k] + b0[s] + (1 + b1[s]) trend[k](t) + (1 + b2[s]) season[k](t) + noise
//
// The noise is a first-order autoregression. The site effects b are normal, and are integrated out. The land
// use is summed out, with the catchment's shares as its prior. The coupling between neighbouring sites has no
// tractable normaliser, so it is added afterwards, by reweighting the draws with class_log_likelihood.
//
// A site's series enters only through inner products of the terms: 1, the trend's basis, the season's, and y.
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

  vector<lower=1>[S] count;
  vector[S] site_mean; // already taken from y
  vector<lower=1>[G] gap; // in steps of the time grid
  matrix<lower=0>[S, G] gap_count;
  matrix[S * (J + H + 2) * (J + H + 2), 2 * G + 1] moments; // see autoregression_weights; the site varies fastest
  real<lower=0> unit; // the scale of y, which only conditions the sampler

  int<lower=0, upper=1> prior_only;
  array[K] vector[3] prior_baseline;
  vector[3] prior_trend_variance, prior_season_variance, prior_noise_variance, prior_autocorrelation;
  array[3] vector[3] prior_effect_variance;
}
transformed data {
  int P = J + H + 2;
  array[1] int constant = {1}, response = {P};
  array[J] int trend_terms = linspaced_int_array(J, 2, J + 1);
  array[H] int season_terms = linspaced_int_array(H, J + 2, P - 1);
  matrix[1, K] one = rep_matrix(1, 1, K);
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
  matrix[S, K] class_log_likelihood = rep_matrix(0, S, K);
  if (!prior_only) {
    matrix[S, P * P] gram = to_matrix(moments * autoregression_weights(autocorrelation, gap), S, P * P);
    matrix[S, K] noise = rep_matrix(noise_variance[noise_of], S);
    matrix[S, K] level = rep_matrix(baseline, S) - rep_matrix(site_mean, K);

    // Inner products of 1, the trend, the season and y.
    array[4, 4] matrix[S, K] products = rep_array(rep_matrix(0, S, K), 4, 4);
    products[1, 1] = curve_products(gram, P, one, constant, one, constant);
    products[1, 2] = curve_products(gram, P, one, constant, trend, trend_terms);
    products[1, 3] = curve_products(gram, P, one, constant, season, season_terms);
    products[1, 4] = curve_products(gram, P, one, constant, one, response);
    products[2, 2] = curve_products(gram, P, trend, trend_terms, trend, trend_terms);
    products[2, 3] = curve_products(gram, P, trend, trend_terms, season, season_terms);
    products[2, 4] = curve_products(gram, P, trend, trend_terms, one, response);
    products[3, 3] = curve_products(gram, P, season, season_terms, season, season_terms);
    products[3, 4] = curve_products(gram, P, season, season_terms, one, response);
    products[4, 4] = curve_products(gram, P, one, response, one, response);

    matrix[S, K] squares = integrated_squares(residual_products(products, level, noise), effect_variance);
    vector[S] log_det = autoregression_log_det(autocorrelation, gap, gap_count);
    class_log_likelihood = -0.5 * (squares + count * log(2 * pi() * noise_variance[noise_of]) + rep_matrix(log_det, K));
  }
}
model {
  if (!prior_only) {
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
