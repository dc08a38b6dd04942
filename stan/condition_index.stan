// The latent condition model of Schliep and Hoeting:
//
//   H = X beta + sqrt(sill) field,   field ~ GP(0, exp(-3 d / effective_range))
//   Z[j] = intercept[j] + loading[j] H + normal(0, noise_sd[j])
//
// A continuous metric is Z[j]. An ordinal one is the class that Z[j] falls in, and Z[j] is integrated out.
// The first metric's loading is 1, and each set of thresholds starts at 0.
//
// Sites fall into blocks: one for the exact process, or small clusters that are each conditioned on their
// nearest earlier neighbours. The field is sampled about a guide (see functions/latent_process.stan).
functions {
  #include functions/priors.stan
  #include functions/covariance.stan

  #include functions/latent_process.stan

  #include functions/ordinal.stan
}
data {
  int<lower=1> N; // visits
  int<lower=1, upper=N> S; // sites
  int<lower=1> J; // metrics
  int<lower=0> P; // terms
  matrix[N, P] X; // centred
  vector<lower=0>[P] X_sd;
  array[N] int<lower=1, upper=S> site;
  vector[S] east;
  vector[S] north;

  int<lower=1> B; // blocks, which own the sites in order
  array[B + 1] int<lower=1> block_start;
  array[block_start[B + 1] - 1] int<lower=1, upper=S> member;
  array[B] int<lower=0> given; // how many of a block's first members are only conditioned on

  vector[J] centre; // a continuous metric's mean, else 0
  vector<lower=0>[J] unit; // a continuous metric's standard deviation, else 1
  int<lower=0, upper=J> V; // metrics whose variance is estimated; the others have 1
  array[V] int<lower=1, upper=J> varying;
  int<lower=0> T; // thresholds, of all sets
  int<lower=0, upper=T> G; // gaps between neighbouring thresholds
  matrix<lower=0, upper=1>[T, G] gaps_below;
  array[J] int<lower=0, upper=T> last_threshold; // 0 for a continuous metric

  int<lower=0> C; // continuous values
  array[C] int<lower=1> value_visit, value_metric;
  vector[C] value;
  int<lower=0> E; // ordinal values in the lowest or highest class
  array[E] int<lower=1> end_visit, end_metric, end_threshold;
  vector<lower=-1, upper=1>[E] end_side; // -1 below the threshold, 1 above it
  int<lower=0> I; // ordinal values between a threshold and the next
  array[I] int<lower=1> inner_visit, inner_metric, inner_threshold, inner_next;

  // The guide: at each site, so many rough readings of each Z, in units of `size` from `middle` (below).
  matrix<lower=0>[S, J] guide_count;
  matrix[S, J] guide_value;
  matrix<lower=0>[S, J] guide_blur; // the variance that a class adds to the noise
  matrix[S, P] guide_X;

  int<lower=0, upper=1> prior_only;
  vector[P] prior_beta_mean;
  vector<lower=0>[P] prior_beta_sd;
  vector[3] prior_sill, prior_effective_range, prior_gap;
  array[J] vector[3] prior_intercept;
  array[J - 1] vector[3] prior_loading;
  array[V] vector[3] prior_variance;
}
parameters {
  // Each is in the units that suit the sampler. The next block gives the model's own parameters.
  vector[P] unit_beta;
  real<lower=0> unit_sill;
  real<lower=0> effective_range;
  vector[J] level; // the first metric's intercept; for the others, their mean where the first is at its middle
  vector[J - 1] slope; // the loadings
  vector[V] free_variance;
  vector<lower=0>[G] gap;
  vector[S] z;
}
transformed parameters {
  vector[T] threshold = rep_vector(0, T);
  vector[J] noise_sd = rep_vector(1, J);
  if (G > 0) {
    threshold = gaps_below * gap;
  }
  for (v in 1 : V) {
    int j = varying[v];
    if (last_threshold[j] > 0) {
      noise_sd[j] = exp(free_variance[v] / 2);
    } else {
      noise_sd[j] = sqrt(soft_positive(free_variance[v], 0.1 * square(unit[j])));
    }
  }

  // Classes fix only ratios, so `level` and `slope` are in units that grow with the noise and the thresholds.
  vector[J] middle = centre;
  vector[J] size = unit;
  for (j in 1 : J) {
    if (last_threshold[j] > 0) {
      middle[j] = threshold[last_threshold[j]] / 2;
      size[j] = hypot(noise_sd[j], middle[j]);
    }
  }
  vector[J] loading = rep_vector(1, J);
  vector[J] intercept = middle + size .* level;
  for (j in 2 : J) {
    loading[j] = size[j] * slope[j - 1] / size[1];
    intercept[j] += size[j] * slope[j - 1] * level[1];
  }
  real sill = square(size[1]) * unit_sill;
  vector[P] beta = size[1] * unit_beta ./ X_sd;

  vector[S] field = rep_vector(0, S);
  {
    // What a site's own metrics say of its field. The 0.01 keeps a site with none from dividing by zero.
    vector[J] gain = (1 - prior_only) * sqrt(sill) * loading ./ size;
    matrix[S, J] trust = guide_count ./ (guide_blur + rep_matrix(square(noise_sd ./ size)', S));
    vector[S] weight = 0.01 + trust * square(gain);
    vector[S] guess = ((trust .* guide_value) * gain - trust * (gain .* (intercept - middle) ./ size)) ./ weight;
    if (P > 0) {
      guess -= (1 - 0.01 ./ weight) .* (guide_X * beta) / sqrt(sill);
    }

    for (b in 1 : B) {
      int n = block_start[b + 1] - block_start[b];
      array[n] int sites = segment(member, block_start[b], n);
      int first = member[block_start[b] + given[b]];
      int last = member[block_start[b + 1] - 1];
      matrix[n, n] R = spatial_correlation(distances(east[sites], north[sites]), effective_range / 3, 1);
      field[first : last] = guided_block_lp(R, field[sites[1 : given[b]]], z[first : last], guess[first : last],
                                            weight[first : last]);
    }
  }
}
model {
  // The Jacobian of the intercepts, loadings, sill and beta.
  target += 2 * sum(log(size)) - (J - 2 - P) * log(size[1]);
  target += prior_lpdf(sill | prior_sill);
  effective_range ~ prior(prior_effective_range);
  for (g in 1 : G) {
    gap[g] ~ prior(prior_gap);
  }
  for (j in 1 : J) {
    target += prior_lpdf(intercept[j] | prior_intercept[j]);
  }
  for (j in 2 : J) {
    target += prior_lpdf(loading[j] | prior_loading[j - 1]);
  }
  for (v in 1 : V) {
    if (last_threshold[varying[v]] > 0) {
      free_variance[v] ~ log_scale_prior(prior_variance[v]);
    } else {
      free_variance[v] ~ soft_scale_prior(0.1 * square(unit[varying[v]]), prior_variance[v]);
    }
  }
  vector[N] H = sqrt(sill) * field[site];
  if (P > 0) {
    target += normal_lpdf(beta | prior_beta_mean, prior_beta_sd);
    H += X * beta;
  }

  if (!prior_only && C > 0) {
    vector[C] mu = intercept[value_metric] + loading[value_metric] .* H[value_visit];
    target += normal_lpdf(value | mu, noise_sd[value_metric]);
  }
  if (!prior_only && E > 0) {
    vector[E] mu = intercept[end_metric] + loading[end_metric] .* H[end_visit];
    target += sum(log_normal_tail(end_side .* (threshold[end_threshold] - mu) ./ noise_sd[end_metric]));
  }
  if (!prior_only && I > 0) {
    vector[I] mu = intercept[inner_metric] + loading[inner_metric] .* H[inner_visit];
    vector[I] low = (threshold[inner_threshold] - mu) ./ noise_sd[inner_metric];
    vector[I] high = (threshold[inner_next] - mu) ./ noise_sd[inner_metric];
    target += sum(log_normal_interval(low, high));
  }
}
