// The ordinal abundance model of Chakraborty, Gelfand, Wilson, Latimer and Silander. At a site in cell i:
//
//   potential abundance    z_P ~ normal(mu[i], 1), with mu = X beta + field
//   land use               the site is untransformed with probability available[i]
//   recorded abundance     z_O ~ normal(z_P, 1) if it is untransformed and z_P > 0; otherwise z_O < 0
//   recorded class         z_O, cut at 0, cut[1], cut[2], ...
//
// The field is an intrinsic CAR with precision (D - W) / spatial_variance, and sums to zero over each
// component of the graph. z_P and z_O are integrated out, so the data are counts of sites by cell and class.
//
// The sampler moves in `global` and `local`, which the model's parameters are linear in. Python chooses that
// map to make their posterior nearly independent. The posterior of the model does not depend on the choice.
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

  // The sampled cells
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

  // The map from the sampler's coordinates
  int<lower=P + K - 2 + estimate_variance, upper=P + K - 2 + estimate_variance> G;
  vector[G] global_centre;
  matrix[G, G] global_mix;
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
  vector[G] global;
  vector[N] local;
}
transformed parameters {
  vector[G] unbounded = global_centre + global_mix * global; // beta, log gaps between cuts, log variance
  vector[P] beta = head(unbounded, P);
  vector[K - 1] cut_from_zero = rep_vector(0, K - 1);
  if (K > 2) {
    cut_from_zero[2 : ] = cumulative_sum(exp(segment(unbounded, P + 1, K - 2)));
  }
  real spatial_variance = estimate_variance ? exp(unbounded[G]) : fixed_variance;
  vector[C] excess;
  vector[N] unit_field; // the field over its scale, sqrt(spatial_variance)
  {
    vector[N] free = field_centre + field_slope * global
                     + coarse_to_fine(local, tier_end, parent, parent_weight, M)[tier_position];
    excess = component_sums(free, component_end);
    unit_field = free - excess_share .* excess[component];
  }
}
model {
  target += normal_lpdf(beta | prior_beta_mean, prior_beta_sd);
  for (k in 1 : K - 2) {
    target += log_scale_prior_lpdf(unbounded[P + k] | prior_cut_gap);
  }
  if (estimate_variance) {
    target += log_scale_prior_lpdf(unbounded[G] | prior_spatial_variance);
  }
  target += icar_lpdf(unit_field | first, second, lone);
  target += -0.5 * dot_self(excess_weight .* excess); // nothing else depends on it

  if (!prior_only) {
    vector[S] mu = X * beta + sqrt(spatial_variance) * unit_field[node];
    if (A > 0) {
      vector[A] u = available[absent_cell];
      target += dot_product(absent_count, log(1 - u + u .* recorded_absent(mu[absent_cell])));
    }
    if (B > 0) {
      vector[B] low = cut_from_zero[between_class];
      vector[B] high = tail(cut_from_zero, K - 2)[between_class];
      target += dot_product(between_count,
                            log(available[between_cell] .* recorded_between(mu[between_cell], low, high)));
    }
    if (H > 0) {
      vector[H] low = rep_vector(cut_from_zero[K - 1], H);
      target += dot_product(highest_count, log(available[highest_cell] .* recorded_above(mu[highest_cell], low)));
    }
  }
}
