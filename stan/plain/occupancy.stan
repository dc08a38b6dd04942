// Occupancy with imperfect detection (MacKenzie et al. 2002), and an optional spatial field.
//
//   z[i] ~ Bernoulli(psi[i]),                  logit(psi) = X beta + field(place)
//   y[i] ~ binomial(visits[i], z[i] p[i]),     logit(p) = detection alpha
//
// A row is a site in one season. z says whether it is occupied, and y counts the visits that detected the species.
// Stan cannot sample z, so it is summed out, as in the source. The table needs a column `visits`.
//
//   pse.StanModel("detections ~ forest", sites, stan_file=..., extra_data={"detection": "~ 1"})
//
// For a field, add coords=("x", "y") and knots=25. It is a Matern process of smoothness 3/2 at the knots, kriged to
// the sites, so it has no detail finer than the knots' spacing. With no knots there is no field.
//
// The source maximises the likelihood, and has no field. It also lets p differ between a site's visits; here p differs
// between sites only. The likelihood can have a second peak where psi is near 1 and p is low, which much wider priors
// than these would give weight to.
//
// A new term goes in `logit_psi` or `logit_p`, which every result uses. `y_mean` is the expected number of detections;
// for the chance of occupancy, call fit.predict(new, target="psi"). New rows need `visits` too.
functions {
  #include functions/kriging.stan

  /** The Matern correlation of smoothness 3/2, which is 0.48 at the distance `range`. */
  matrix correlation(matrix distance, real range) {
    matrix[rows(distance), cols(distance)] h = distance * (sqrt(3.0) / range);
    return (1 + h) .* exp(-h);
  }

  /** The log probability of each site's number of detections. */
  vector site_log_lik(array[] int y, array[] int visits, vector logit_psi, vector logit_p) {
    vector[size(y)] hits = to_vector(y);
    vector[size(y)] misses = to_vector(visits) - hits;
    vector[size(y)] orders = lgamma(hits + misses + 1) - lgamma(hits + 1) - lgamma(misses + 1);
    vector[size(y)] if_occupied = log_inv_logit(logit_psi) + orders + hits .* log_inv_logit(logit_p)
                                  + misses .* log1m_inv_logit(logit_p);

    // A site with no detections may instead be empty: this adds 1 - psi to its probability.
    vector[size(y)] undetected = 1 - fmin(hits, 1);
    return if_occupied + undetected .* log1p_exp(log1m_inv_logit(logit_psi) - if_occupied);
  }

  real detections_lpmf(array[] int y, array[] int visits, vector logit_psi, vector logit_p) {
    return sum(site_log_lik(y, visits, logit_psi, logit_p));
  }

  /**
   * A prior in any units. At the covariates' means the probability is uniform, so its logit is standard logistic.
   * So is the effect of one standard deviation of each covariate.
   */
  real standardised_logistic_lpdf(vector coefficients, data matrix design) {
    real total = logistic_lpdf(mean(design * coefficients) | 0, 1);
    for (k in 1 : cols(design)) {
      vector[rows(design)] x = col(design, k);
      real spread = dot_self(x) > 0 ? sqrt(mean(square(x - mean(x)))) : 1; // 1 for a level that no fitted row has
      total += logistic_lpdf(spread * coefficients[k] | 0, 1);
    }
    return total;
  }
}
data {
  int<lower=1> N;
  array[N] int<lower=0> visits;
  array[N] int<lower=0, upper=visits> y;
  int<lower=1> P;
  matrix[N, P] X;
  int<lower=1> detection_columns;
  matrix[N, detection_columns] detection;

  // These are empty if there is no field.
  int<lower=0> D; // optional
  int<lower=0> n_knots; // optional
  matrix[N, D] coords;
  matrix[n_knots, D] knots;
}
transformed data {
  int n_fields = n_knots > 0;
  matrix[n_knots, n_knots] among_knots;
  matrix[N, n_knots] to_knots;
  real extent = 0;
  if (n_knots > 0) {
    among_knots = place_distances(knots, knots);
    to_knots = place_distances(coords, knots);
    extent = bounding_diagonal(knots);
  }
}
parameters {
  vector[P] beta;
  vector[detection_columns] alpha;
  vector<lower=0>[n_fields] field_sd;
  vector<lower=0>[n_fields] range;
  vector[n_knots] knot_raw;
}
transformed parameters {
  vector[N] logit_psi = X * beta;
  vector[N] logit_p = detection * alpha;
  if (n_knots > 0) {
    // The field at the knots is field_sd L knot_raw, and the weights krige it to the sites.
    matrix[n_knots, n_knots] L = cholesky_decompose(add_diag(correlation(among_knots, range[1]), 1e-8));
    vector[n_knots] weights = mdivide_right_tri_low(knot_raw', L)';
    logit_psi += field_sd[1] * (correlation(to_knots, range[1]) * weights);
  }
}
model {
  beta ~ standardised_logistic(X);
  alpha ~ standardised_logistic(detection);
  if (n_knots > 0) {
    field_sd ~ normal(0, 1.5);
    range ~ lognormal(log(extent / 4), 0.5);
    knot_raw ~ std_normal();
  }

  y ~ detections(visits, logit_psi, logit_p);
}
generated quantities {
  vector[N] psi = inv_logit(logit_psi);
  vector[N] p = inv_logit(logit_p);
  vector[N] log_lik = site_log_lik(y, visits, logit_psi, logit_p);
  vector[N] y_mean = psi .* p .* to_vector(visits);
  array[N] int y_rep = binomial_rng(visits, to_vector(bernoulli_rng(psi)) .* p);
}
