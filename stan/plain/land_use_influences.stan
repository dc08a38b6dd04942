// A land-use mixture in which several land uses influence a site (after Ickowicz, Ford and Hayes, section 6).
//
//   y(s, t) ~ N(baseline(s) + b0[s] + b1[s] trend(s, t) + b2[s] season(s, t), nu(s))
//   baseline(s) = sum_k influence[s, k] baseline[k],  and likewise trend(s, t), season(s, t) and nu(s)
//   influence[s, k] is proportional to share[s, k] exp(spread u[s, k]),  and sums to one at each site
//
//   pse.StanModel("log(nitrate) ~ 1", samples, stan_file=..., coords=("x", "y"), graph="voronoi", time="month",
//                 extra_data={"share": "~ 0 + forest + pasture + urban", "steps_per_year": 12})
//
// The source proposes this and gives no equations. Here its indicator z(s) becomes a set of weights. Each column of u
// is a CAR field (Leroux's), so that neighbours favour the same land uses, as under the source's Potts prior. If the
// spread is small, each land use counts by its area. If it is large, one takes over at each site, as in the source.
// `n_influences` is each site's effective number of land uses. A land use with no share has no influence.
// A land use's own baseline and curves are extrapolations unless it dominates some sites. Without such sites the
// chains mix slowly, and need more draws. The priors suit a log concentration. A new term goes in `site_mean`.
functions {
  #include functions/site_curves.stan

  /** The mean of each row, from its site's level and its blend of the land uses' curves. */
  vector site_mean(array[] int s, array[] int t, matrix influence, vector level, vector b1, matrix trend, vector b2,
                   matrix season) {
    matrix[size(s), cols(influence)] w = influence[s];
    return level[s] + b1[s] .* rows_dot_product(w, trend[t]) + b2[s] .* rows_dot_product(w, season[t]);
  }
}
data {
  int<lower=1> N, T, n_areas, share_columns; // The areas are the sites, with or without samples.
  int<lower=0> n_edges;
  vector[N] y;
  array[N] int<lower=1, upper=n_areas> area_index;
  array[N] int<lower=1, upper=T> time;
  array[n_edges] int<lower=1, upper=n_areas> edge_from, edge_to;
  matrix<lower=0>[n_areas, share_columns] share; // of each land use in the catchment, in any unit
  real<lower=0> steps_per_year;
}
transformed data {
  int K = share_columns;
  matrix[T, 3] trend_basis = walk_basis(T, 3);
  matrix[T, 4] season_basis = yearly_basis(T, 2, steps_per_year);
  matrix[n_areas, n_areas] laplacian = rep_matrix(0, n_areas, n_areas);
  for (e in 1 : n_edges) {
    laplacian[edge_from[e], edge_to[e]] = -1;
    laplacian[edge_to[e], edge_from[e]] = -1;
  }
  laplacian = add_diag(laplacian, -laplacian * rep_vector(1, n_areas));
  if (min(share * rep_vector(1, K)) == 0) {
    reject("Every site needs a share above zero.");
  }
}
parameters {
  vector[share_columns] baseline;
  matrix[3, share_columns] trend_terms;
  matrix[4, share_columns] season_terms;
  real<lower=0> trend_variance, season_variance;
  vector[n_areas] level; // baseline(s) + b0[s]
  vector[n_areas] b1, b2;
  vector<lower=0>[3] b_variance; // of b0, b1 and b2, whose means are 0, 1 and 1
  vector<lower=0>[share_columns] nu; // the variance of the noise
  matrix[n_areas, share_columns] u; // positive where a land use counts for more than its share
  real<lower=0> spread;
  real<lower=0, upper=1> rho; // how much neighbours have in common
}
transformed parameters {
  matrix[T, share_columns] trend = trend_basis * trend_terms, season = season_basis * season_terms;
  matrix[n_areas, share_columns] influence = share .* exp(spread * u);
  influence ./= rep_matrix(influence * rep_vector(1, K), K);
}
model {
  baseline ~ normal(0, 10);
  to_vector(trend_terms) ~ normal(0, sqrt(trend_variance));
  to_vector(season_terms) ~ normal(0, sqrt(season_variance));
  {trend_variance, season_variance} ~ inv_gamma(1.5, 0.05);
  b_variance ~ inv_gamma(2, 0.1);
  nu ~ inv_gamma(2, 0.1);
  spread ~ lognormal(0, 0.5);
  rho ~ beta(2, 2);

  matrix[n_areas, n_areas] precision = add_diag(rho * laplacian, 1 - rho);
  for (k in 1 : K) {
    u[ : , k] ~ multi_normal_prec(rep_vector(0, n_areas), precision);
  }
  level ~ normal(influence * baseline, sqrt(b_variance[1]));
  b1 ~ normal(1, sqrt(b_variance[2]));
  b2 ~ normal(1, sqrt(b_variance[3]));

  vector[N] mu = site_mean(area_index, time, influence, level, b1, trend, b2, season);
  y ~ normal(mu, sqrt(influence * nu)[area_index]);
}
generated quantities {
  vector[n_areas] n_influences = inv(rows_dot_self(influence));
  vector[N] y_mean = site_mean(area_index, time, influence, level, b1, trend, b2, season);
  vector[N] y_rep, log_lik;
  {
    vector[N] sigma = sqrt(influence * nu)[area_index];
    y_rep = to_vector(normal_rng(y_mean, sigma));
    for (n in 1 : N) {
      log_lik[n] = normal_lpdf(y[n] | y_mean[n], sigma[n]);
    }
  }
}
