// The land-use mixture, with a Potts prior on neighbouring sites (Ickowicz, Ford and Hayes, equations 5 and 15).
//
//   y(s, t) | z(s) = k  ~  N(baseline[k] + b0[s] + b1[s] trend[k](t) + b2[s] season[k](t), nu[k])
//   p(z) = prod_s share[s, z(s)] exp(delta S(z)) / Z(delta),  where S(z) counts the pairs of neighbours that agree
//
//   pse.StanModel("log(nitrate) ~ 1", samples, stan_file=..., coords=("x", "y"), graph="voronoi", time="month",
//                 extra_data={"share": "~ 0 + forest + pasture + urban", "steps_per_year": 12})
//
// `chance` is each site's chance of each land use. The labels z are summed out exactly, by variable elimination, whose
// cost is exponential in the graph's width. With Voronoi neighbours it is quick for 16 sites with four land uses each,
// or 50 with two. It is slow for 16 with seven, or 50 with three, and a sum of over a million terms is refused.
// The source does not say what names a class: here the shares do. Its curves are averages of STL fits, which is no
// likelihood, so here they are parameters. It gives no values for priors, and these suit a log concentration.
// Other groupings or namings of the classes are separate modes. The chains start in the highest that a search finds,
// and seldom leave it, so where the shares say little, `chance` is too sure. LandUseMixture moves between the modes.
// A new term goes in `class_means`, and other noise in the two functions after it.
functions {
  #include functions/potts.stan
  #include functions/site_curves.stan

  /** The mean of each row under each land use (equation 5). */
  matrix class_means(array[] int s, array[] int t, matrix level, vector b1, matrix trend, vector b2, matrix season) {
    int K = cols(level);
    return level[s] + rep_matrix(b1[s], K) .* trend[t] + rep_matrix(b2[s], K) .* season[t];
  }

  /** The noise: the log density of each row under each land use, and a draw of it. */
  matrix noise_log_density(vector y, matrix mu, vector nu) {
    matrix[rows(mu), cols(mu)] log_f;
    for (k in 1 : cols(mu)) {
      real sigma = sqrt(nu[k]);
      for (n in 1 : rows(mu)) {
        log_f[n, k] = normal_lpdf(y[n] | mu[n, k], sigma);
      }
    }
    return log_f;
  }
  vector noise_rng(vector mu, vector nu) {
    return to_vector(normal_rng(mu, sqrt(nu)));
  }
}
data {
  int<lower=1> N, T, n_areas, share_columns; // The areas are the sites, with or without samples.
  int<lower=0> n_edges, N_new;
  vector[N] y;
  array[N] int<lower=1, upper=n_areas> area_index;
  array[N] int<lower=1, upper=T> time;
  array[n_edges] int<lower=1, upper=n_areas> edge_from, edge_to;
  matrix<lower=0>[n_areas, share_columns] share; // of each land use in the catchment, in any unit
  real<lower=0> steps_per_year;
  vector[N_new] y_new; // The rows to predict. There are none while sampling.
  array[N_new] int<lower=1, upper=n_areas> area_index_new;
  array[N_new] int<lower=1, upper=T> time_new;
}
transformed data {
  int K = share_columns;
  matrix[T, 3] trend_basis = walk_basis(T, 3);
  matrix[T, 4] season_basis = yearly_basis(T, 2, steps_per_year);
  array[N + N_new] int all_sites = append_array(area_index, area_index_new), all_times = append_array(time, time_new);
  matrix[n_areas, N] sum_by_site = site_membership(n_areas, area_index);
  array[n_areas] int monitored = sites_with_rows(n_areas, area_index);
  array[n_areas, 8 + K] int visits = potts_visits(edge_from, edge_to, share);
  array[3, potts_size(visits)] int entries = potts_entries(edge_from, edge_to, visits);
}
parameters {
  vector[share_columns] baseline;
  matrix[3, share_columns] trend_terms;
  matrix[4, share_columns] season_terms;
  real<lower=0> trend_variance, season_variance;
  vector<lower=0>[3] b_variance; // of b0, b1 and b2, whose means are 0, 1 and 1
  vector[n_areas] level_raw; // baseline[z(s)] + b0[s]; at a site with no samples, b0[s] over its sd
  vector<offset=1, multiplier=0.2>[n_areas] b1, b2;
  vector<lower=0>[share_columns] nu; // the variance of the noise
  real<lower=0> delta;
}
transformed parameters {
  matrix[T, share_columns] trend = trend_basis * trend_terms, season = season_basis * season_terms;
  matrix[n_areas, K] level_by_use_raw; // baseline[k] + b0[s]
  matrix[n_areas, K] evidence_raw; // the log density of a site's level and samples under each land use
  for (s in 1 : n_areas) {
    for (k in 1 : K) {
      // Samples fix a site's level, so that is the parameter, and z can change without moving it.
      level_by_use_raw[s, k] = monitored[s] ? level_raw[s] : baseline[k] + sqrt(b_variance[1]) * level_raw[s];
      evidence_raw[s, k] = monitored[s] ? normal_lpdf(level_raw[s] | baseline[k], sqrt(b_variance[1]))
                           : std_normal_lpdf(level_raw[s]);
    }
  }
  {
    matrix[N, K] mu = class_means(area_index, time, level_by_use_raw, b1, trend, b2, season);
    evidence_raw += sum_by_site * noise_log_density(y, mu, nu);
  }
}
model {
  baseline ~ normal(0, 10);
  to_vector(trend_terms) ~ normal(0, sqrt(trend_variance));
  to_vector(season_terms) ~ normal(0, sqrt(season_variance));
  {trend_variance, season_variance} ~ inv_gamma(1.5, 0.05);
  b1 ~ normal(1, sqrt(b_variance[2]));
  b2 ~ normal(1, sqrt(b_variance[3]));
  b_variance ~ inv_gamma(2, 0.1);
  nu ~ inv_gamma(2, 0.1);
  delta ~ exponential(2);

  target += potts_log_sum(log(share) + evidence_raw, delta, visits, entries); // summed over all z
  target += -potts_log_sum(log(share), delta, visits, entries); // Z(delta)
}
generated quantities {
  matrix[n_areas, share_columns] chance;
  vector[N] log_lik, y_rep;
  vector[N_new] log_lik_new, y_mean_new, y_rep_new;
  {
    matrix[n_areas, K] log_weight = log(share) + evidence_raw;
    matrix[n_areas, K] log_chance = potts_log_chances(log_weight, delta, visits, entries);
    matrix[N + N_new, K] z = potts_labels_rng(log_weight, delta, visits, entries)[all_sites];
    matrix[N + N_new, K] mu = class_means(all_sites, all_times, level_by_use_raw, b1, trend, b2, season);
    matrix[N + N_new, K] log_f = noise_log_density(append_row(y, y_new), mu, nu);
    vector[N + N_new] centre = rows_dot_product(z, mu);
    vector[N + N_new] drawn = noise_rng(centre, z * nu);
    chance = exp(log_chance);
    log_lik = potts_row_log_densities(log_chance, area_index, log_f[1 : N], 1);
    y_rep = head(drawn, N);
    if (N_new > 0) {
      log_lik_new = potts_row_log_densities(log_chance, area_index_new, log_f[N + 1 : N + N_new], 0);
      y_mean_new = tail(centre, N_new);
      y_rep_new = tail(drawn, N_new);
    }
  }
}
