// The ordinal abundance model of Chakraborty, Gelfand, Wilson, Latimer and Silander. At a site in cell i:
//
//   potential abundance    z_P ~ normal(mu[i], 1), with mu = X beta + theta
//   land use               the site is untransformed with probability u[i]
//   recorded abundance     z_O ~ normal(z_P, error_sd) if it is untransformed and z_P > 0; otherwise z_O < 0
//   recorded class         z_O, cut at alpha = (0, cut(1), cut(2), ...)
//   spatial effect         theta is an intrinsic CAR with precision (D - W) / spatial_variance, and sums to
//                          zero over each component of the graph
//
// z_P and z_O are integrated out, so the data are counts of sites by cell and class.
//
// Places to edit. Each reaches the likelihood and every result:
//
//   THE MODEL, in transformed parameters    mu, u and error_sd
//   PRIORS, in model                        the prior of a new parameter, or more on beta
//
// Declare a new parameter in `parameters`, as in any program. A column that extra_data names has S values.
functions {
  #include functions/priors.stan
  #include functions/car.stan

  #include functions/abundance.stan
}
data {
  // The graph, with its nodes sorted by component
  int<lower=1> N;
  int<lower=0> E;
  array[E] int<lower=1, upper=N> first;
  array[E] int<lower=1, upper=N> second;
  int<lower=0> L;
  array[L] int<lower=1, upper=N> lone;
  int<lower=1> C;
  array[N] int<lower=1, upper=C> component;
  array[C] int<lower=1, upper=N> component_end;

  // The rows: one for each sampled cell, or more where its sites differ in a column of extra_data
  int<lower=1> S;
  int<lower=1> P;
  matrix[S, P] X; // standardised
  array[S] int<lower=1, upper=N> node;
  vector<lower=0, upper=1>[S] available;

  // Counts of sites: absences, the classes between, and the highest class
  int<lower=2> K;
  int<lower=0> A;
  array[A] int<lower=1, upper=S> absent_cell;
  vector<lower=1>[A] absent_count;
  int<lower=0> B;
  array[B] int<lower=1, upper=S> between_cell;
  array[B] int<lower=1, upper=K - 2> between_class;
  vector<lower=1>[B] between_count;
  int<lower=0> H;
  array[H] int<lower=1, upper=S> highest_cell;
  vector<lower=1>[H] highest_count;

  // Priors
  int<lower=0, upper=1> prior_only;
  vector[P] prior_beta_mean;
  vector<lower=0>[P] prior_beta_sd;
  vector[3] prior_cut_gap;
  int<lower=0, upper=1> estimate_variance;
  vector[3] prior_spatial_variance;
  real<lower=0> fixed_variance;

  // 0 while sampling. Then 1: the chance of each record; 2: mu and u; 3: potential classes; 4: transformed ones too
  int<lower=0> outputs;

  // Machinery: the map from the sampler's coordinates. Python chooses it, and the posterior does not depend on it
  int<lower=P + K - 2 + estimate_variance, upper=P + K - 2 + estimate_variance> G;
  vector[G] global_centre;
  matrix[G, G] global_mix;
  int<lower=0, upper=estimate_variance> marginal_scale; // whether from_marginal_scale is used
  real<lower=0, upper=1> field_share;
  real variance_knee;
  int<lower=0> n_centred;
  array[n_centred] int<lower=1, upper=N> centred_node; // fixed by the data, so sampled partly as theta
  vector<lower=0, upper=1>[n_centred] centred_share;
  vector[N] field_centre;
  matrix[N, G] field_slope;
  int<lower=1> T;
  array[T] int<lower=1, upper=N> tier_end;
  int<lower=1> M;
  array[(N - tier_end[1]) * M] int<lower=1, upper=N> parent;
  vector[(N - tier_end[1]) * M] parent_weight;
  array[N] int<lower=1, upper=N> tier_position;
  vector[N] excess_share; // how a component's sum is taken off its nodes
  vector<lower=0>[C] excess_weight;
}
parameters {
  // Nearly independent coordinates, from which the model's parameters below follow
  vector[G] global; // for beta, the cuts and spatial_variance
  vector[N] local; // for theta
}
transformed parameters {
  vector[G] unbounded = global_centre + global_mix * global;
  real log_jacobian = 0;
  if (marginal_scale) {
    vector[G + 1] rescaled = from_marginal_scale(unbounded, global_centre, P, field_share, variance_knee);
    unbounded = head(rescaled, G);
    log_jacobian = rescaled[G + 1];
  }
  vector[P] beta = head(unbounded, P);
  vector[K - 1] cut_from_zero = rising_from_zero(unbounded, P + 1, K - 2); // alpha
  real spatial_variance = estimate_variance ? exp(unbounded[G]) : fixed_variance;
  vector[N] unit_field; // theta / sqrt(spatial_variance)
  vector[C] excess; // the sums that were taken off it
  {
    vector[N] free = field_centre + field_slope * global
                     + coarse_to_fine(local, tier_end, parent, parent_weight, M)[tier_position];
    if (n_centred > 0) {
      vector[n_centred] log_squeeze = log_narrowing(unbounded[G] - global_centre[G], centred_share);
      vector[n_centred] lift = (global_mix[G] * global / 2) * (centred_share .* field_centre[centred_node]);
      free[centred_node] = exp(log_squeeze) .* (free[centred_node] + lift);
      log_jacobian += sum(log_squeeze);
    }
    if (C == 1) {
      excess[1] = sum(free);
      unit_field = free - excess_share * excess[1];
    } else {
      excess = component_sums(free, component_end);
      unit_field = free - excess_share .* excess[component];
    }
  }

  real log_likelihood = 0;
  vector[outputs == 1 ? A + B + H : 0] record_chance;
  matrix[outputs == 2 ? S : 0, 2] latent_state;
  matrix[outputs >= 3 ? S : 0, K] potential_chance;
  matrix[outputs == 4 ? S : 0, K] transformed_chance;
  {
    // THE MODEL
    vector[S] theta = sqrt(spatial_variance) * unit_field[node];
    vector[S] mu = X * beta + theta;
    vector[S] u = available;
    real error_sd = 1;

    // What follows from it
    if (outputs == 1 || (outputs == 0 && !prior_only)) {
      vector[A + B + H] chance = record_chances(mu, u, cut_from_zero, error_sd, absent_cell, between_cell,
                                                between_class, highest_cell);
      if (outputs == 1) {
        record_chance = chance;
      } else {
        log_likelihood = dot_product(append_row(append_row(absent_count, between_count), highest_count), log(chance));
      }
    } else if (outputs == 2) {
      latent_state = append_col(mu, u);
    } else if (outputs >= 3) {
      potential_chance = potential_classes(mu, cut_from_zero);
      if (outputs == 4) {
        transformed_chance = transformed_classes(potential_chance, u);
      }
    }
  }
}
model {
  // PRIORS
  target += normal_lpdf(beta | prior_beta_mean, prior_beta_sd);
  for (k in 1 : K - 2) {
    target += log_scale_prior_lpdf(unbounded[P + k] | prior_cut_gap);
  }
  if (estimate_variance) {
    target += log_scale_prior_lpdf(unbounded[G] | prior_spatial_variance);
  }
  target += icar_lpdf(unit_field | first, second, lone);
  target += -0.5 * dot_self(excess_weight .* excess); // nothing else depends on it

  target += log_jacobian + log_likelihood;
}
