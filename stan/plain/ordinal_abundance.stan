// Ordinal abundance under land transformation and measurement error (Chakraborty et al. 2010, section 3).
//
// At a site in cell i, of which the share u is untransformed:
//
//   z_P ~ N(mu, 1),  mu = X beta + theta[i]    potential abundance; theta is an intrinsic CAR with variance eta^2
//   z_O ~ N(z_P, 1)                            if the site is untransformed and z_P > 0; otherwise z_O < 0
//   y = the class of z_O, cut at 0 < alpha[1] < alpha[2] < ...
//
//   pse.StanModel("abundance ~ scale(rain) + scale(frost)", sites, stan_file=..., coords=("x", "y"), graph="queen",
//                 ordinal=["none", "1-10", "11-100", ">100"], extra_data={"u": "untransformed"})
//
// Each row is a site, with its cell's centre, covariates and u. Give each unsampled cell a row with no response.
// Classes count from 1, so the source's class 0, absence, is 1 here. A new term goes in `mu`.
//
// The source samples z_P and z_O. Here they are integrated out, which leaves the same posterior. It has no intercept,
// and leaves theta's level free. Here the intercept is that level, and theta sums to zero over each connected part of
// the graph, so that a part with no sites has a proper posterior. A cell with no neighbour has theta ~ N(0, eta^2).
functions {
  #include functions/abundance.stan
  #include functions/car.stan

  #include functions/centred_car.stan

  #include functions/ordinal_classes.stan

  /** The chance of each site's class (equation 3.5). `noisy_between` is P(z_P > 0, low < z_O <= high). */
  vector class_chance(array[] int y, vector mu, vector u, vector cuts) {
    vector[rows(cuts) + 2] edge = class_edges(cuts);
    vector[size(y)] low = edge[y];
    vector[size(y)] high = tail(edge, rows(cuts) + 1)[y];
    vector[size(y)] recorded = u .* noisy_between(mu, low, high, 1.0);

    // A site that is transformed, or unsuitable (z_P < 0), is always an absence.
    vector[size(y)] is_absence = fmax(2 - to_vector(y), 0);
    return recorded + is_absence .* (1 - u + u .* Phi(-mu));
  }

  real abundance_class_lpmf(array[] int y, vector mu, vector u, vector cuts) {
    return sum(log(class_chance(y, mu, u, cuts)));
  }
}
data {
  int<lower=0> N;
  int<lower=1> P;
  int<lower=2> K;
  array[N] int<lower=1, upper=K> y;
  matrix[N, P] X;
  vector<lower=0, upper=1>[N] u; // It must be above 0 wherever the species was found.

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
  real eta = sqrt(0.1); // The source fixes it. To estimate it, make it a parameter with a prior.
  matrix[n_areas, n_components] parts = graph_parts(component, n_components);
}
parameters {
  vector[P] beta;
  positive_ordered[K - 2] alpha;
  vector[n_areas] theta_raw;
}
transformed parameters {
  vector[n_areas] theta = eta * without_levels(theta_raw, parts);
  vector[N] mu = X * beta + theta[area_index];
}
model {
  // The prior of alpha is flat, as in the source, so the highest class must occur in the data.
  beta ~ normal(0, 10);
  theta_raw ~ pinned_icar(edge_from, edge_to, islands, parts);

  y ~ abundance_class(mu, u, append_row(0, alpha));
}
generated quantities {
  // For `predict(target=...)`: the chance of presence before and after transformation, 1 - p_0 and 1 - r_0.
  vector[N] potential_presence = Phi(mu);
  vector[N] transformed_presence = u .* potential_presence;

  vector[N] log_lik;
  vector[N] y_rep;
  vector[N] y_mean = rep_vector(1, N); // the expected class of a record
  {
    vector[K - 1] cuts = append_row(0, alpha);
    log_lik = log(class_chance(y, mu, u, cuts));

    vector[N] untransformed = to_vector(bernoulli_rng(u));
    vector[N] z_P = to_vector(normal_rng(mu, 1));
    vector[N] z_O = to_vector(normal_rng(z_P, 1));
    vector[N] suitable = class_of(z_P, [0]') - 1;
    y_rep = class_of(untransformed .* suitable .* z_O, cuts);

    for (k in 1 : K - 1) {
      y_mean += u .* noisy_above(mu, rep_vector(cuts[k], N), 1.0);
    }
  }
}
