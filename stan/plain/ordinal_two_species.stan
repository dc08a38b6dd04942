// Ordinal abundance of two species with correlated CAR fields (proposed by Chakraborty et al. 2010, section 6).
//
// For species j at a site in cell i, of which the share u is untransformed:
//
//   z_P ~ N(mu, 1),  mu = X beta[, j] + theta[i, j]    potential abundance
//   z_O ~ N(z_P, 1)                                    if the site is untransformed and z_P > 0; otherwise z_O < 0
//   y[j] = the class of z_O, cut at 0 < alpha[j, 1] < alpha[j, 2] < ...
//
// The columns of theta are intrinsic CAR fields with variances eta^2 and correlation rho (a separable MCAR).
//
//   pse.StanModel("punctata + repens ~ scale(rain)", sites, stan_file=..., coords=("x", "y"), graph="queen",
//                 ordinal=["none", "1-10", "11-100", ">100"], extra_data={"u": "untransformed"})
//
// Each row is a site, with its cell's centre, covariates and u, and may lack either species' record. Give each
// unsampled cell a row with neither. Classes count from 1, which is absence. As in ordinal_abundance.stan, z_P and z_O
// are integrated out, and each field sums to zero over each connected part of the graph.
//
// A new term goes in `mu`. The source does not fit this model, so the priors of eta and rho are not from it.
// The species share a site's land use: if it is transformed, both are absent.
functions {
  #include functions/abundance.stan
  #include functions/car.stan

  #include functions/centred_car.stan

  #include functions/ordinal_classes.stan

  /** The chance of each site's records, of those species that were looked for. */
  vector records_chance(array[,] int y, matrix seen, matrix mu, vector u, array[] vector cuts) {
    vector[rows(u)] if_untransformed = rep_vector(1, rows(u));
    vector[rows(u)] if_transformed = rep_vector(1, rows(u));
    for (j in 1 : 2) {
      vector[rows(u)] mu_j = col(mu, j);
      vector[rows(u)] record = to_vector(y[ : , j]);
      matrix[rows(u), 2] bound = class_bounds(record, cuts[j]);
      vector[rows(u)] is_absence = fmax(2 - record, 0);

      // The species is recorded with error where z_P > 0 (`noisy_between`), and is absent elsewhere.
      vector[rows(u)] chance = noisy_between(mu_j, col(bound, 1), col(bound, 2), 1.0) + is_absence .* Phi(-mu_j);
      if_untransformed .*= col(seen, j) .* chance + (1 - col(seen, j));
      if_transformed .*= col(seen, j) .* is_absence + (1 - col(seen, j));
    }
    return u .* if_untransformed + (1 - u) .* if_transformed;
  }
}
data {
  int<lower=0> N;
  int<lower=2, upper=2> J;
  int<lower=1> P;
  int<lower=2> K;
  array[N, J] int<lower=1, upper=K> y;
  matrix[N, J] y_seen;
  matrix[N, P] X;
  vector<lower=0, upper=1>[N] u; // It must be above 0 wherever a species was found.

  // The cells, and which are neighbours.
  int<lower=1> n_areas;
  array[N] int<lower=1, upper=n_areas> area_index;
  int<lower=0> n_edges;
  array[n_edges] int edge_from;
  array[n_edges] int edge_to;
  int<lower=0> n_islands;
  array[n_islands] int islands;
  int<lower=1> n_components;
  array[n_areas] int component;
}
transformed data {
  matrix[n_areas, n_components] parts = graph_parts(component, n_components);
}
parameters {
  matrix[P, J] beta;
  array[J] positive_ordered[K - 2] alpha;
  vector<lower=0>[J] eta;
  real<lower=-1, upper=1> rho;
  vector[n_areas] first_raw;
  vector[n_areas] second_raw;
}
transformed parameters {
  // Two independent fields are mixed to give the correlation rho.
  matrix[n_areas, J] theta;
  theta[ : , 1] = eta[1] * without_levels(first_raw, parts);
  theta[ : , 2] = eta[2] * without_levels(rho * first_raw + sqrt(1 - square(rho)) * second_raw, parts);

  matrix[N, J] mu = X * beta + theta[area_index];
  array[J] vector[K - 1] cuts_raw = {append_row(0, alpha[1]), append_row(0, alpha[2])};
}
model {
  // The prior of alpha is flat, as in the source, so each species' highest class must occur in the data.
  to_vector(beta) ~ normal(0, 10);
  eta ~ normal(0, 2);
  rho ~ uniform(-1, 1);
  first_raw ~ pinned_icar(edge_from, edge_to, islands, parts);
  second_raw ~ pinned_icar(edge_from, edge_to, islands, parts);

  target += sum(log(records_chance(y, y_seen, mu, u, cuts_raw)));
}
generated quantities {
  vector[N] log_lik = log(records_chance(y, y_seen, mu, u, cuts_raw));
  matrix[N, J] y_rep;
  matrix[N, J] y_mean = rep_matrix(1, N, J); // the expected class of a record
  {
    vector[N] untransformed = to_vector(bernoulli_rng(u));
    for (j in 1 : J) {
      vector[N] mu_j = col(mu, j);
      vector[N] z_P = to_vector(normal_rng(mu_j, 1));
      vector[N] z_O = to_vector(normal_rng(z_P, 1));
      vector[N] suitable = class_of(z_P, [0]') - 1;
      y_rep[ : , j] = class_of(untransformed .* suitable .* z_O, cuts_raw[j]);
      for (k in 1 : K - 1) {
        y_mean[ : , j] += u .* noisy_above(mu_j, rep_vector(cuts_raw[j, k], N), 1.0);
      }
    }
  }
}
