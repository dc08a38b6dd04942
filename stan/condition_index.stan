// The latent condition model of Schliep and Hoeting:
//
//   H = X beta + sqrt(sill) field,   field ~ GP(0, exp(-3 d / effective_range))
//   Z[j] = intercept[j] + loading[j] H + normal(0, noise_sd[j])
//
// A continuous metric is Z[j]. An ordinal one is the class that Z[j] falls in, and Z[j] is integrated out.
// The first metric's loading is 1, and each set of thresholds starts at 0.
//
// Three places are meant for editing, each marked EDIT in `transformed parameters`. Every result follows them.
//   trend    the mean of H. A row's value may depend on that row alone.
//   R        the field's correlation, element by element from the distances d.
//   Z_mean   the metrics' means, which must stay linear in H.
// Priors go in `model`. Results take the field and the metrics' noise to be normal.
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
  int<lower=1> S; // sites
  int<lower=1> J; // metrics
  int<lower=0> P; // terms
  matrix[N, P] X; // centred
  vector<lower=0>[P] X_sd;
  array[N] int<lower=1, upper=S> site;
  vector[S] east;
  vector[S] north;

  int<lower=1> B; // blocks, which own the sites in order
  array[B + 1] int<lower=1> block_start;
  array[block_start[B + 1] - 1] int<lower=1> member;
  array[B] int<lower=0> given; // how many of a block's first members are only conditioned on

  vector[J] centre; // a continuous metric's mean, else 0
  vector<lower=0>[J] unit; // a continuous metric's standard deviation, else 1
  int<lower=0, upper=J> V; // metrics whose variance is estimated; the others have 1
  array[V] int<lower=1, upper=J> varying;
  int<lower=0> T; // thresholds, of all sets
  int<lower=0, upper=T> G; // gaps between neighbouring thresholds
  matrix<lower=0, upper=1>[T, G] gaps_below;
  array[J] int<lower=0, upper=T> last_threshold; // 0 for a continuous metric

  // A cell is a place in the matrix of visits by metrics, counted down its columns.
  int<lower=0> C; // continuous values
  array[C] int<lower=1> value_cell, value_metric;
  vector[C] value;
  int<lower=0> E; // ordinal values in the lowest or highest class
  array[E] int<lower=1> end_cell, end_metric, end_threshold;
  vector<lower=-1, upper=1>[E] end_side; // -1 below the threshold, 1 above it
  int<lower=0> I; // ordinal values between a threshold and the next
  array[I] int<lower=1> inner_cell, inner_metric, inner_threshold, inner_next;

  // 0 while sampling. Afterwards: 1 gives `R_at_distance`, 2 `means` where the field is `at_field`, and
  // 3 `row_log_lik` and `Z_draw` where it is `z`.
  int<lower=0, upper=3> outputs;
  int<lower=0> D;
  vector<lower=0>[D] at_distance;
  vector[outputs == 1 || outputs == 2 ? N : 0] at_field;

  // The guide: at each site, so many rough readings of each Z, in units of `size` from `middle` (below).
  int<lower=0, upper=S> guided; // S while sampling
  matrix<lower=0>[guided, J] guide_count;
  matrix[guided, J] guide_value;
  matrix<lower=0>[guided, J] guide_blur; // the variance that a class adds to the noise
  array[outputs > 0 ? 0 : N] int<lower=1, upper=N> by_site; // the visits, site by site
  array[guided] int<lower=1, upper=N> last_visit; // where each site's visits end among those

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
  vector[outputs == 0 || outputs == 3 ? S : 0] z;
}
transformed parameters {
  // From the sampler's units to the model's parameters.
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

  // The model, and its outputs, which have no elements while sampling.
  vector[guided] field = rep_vector(0, guided);
  real total_log_lik = 0;
  vector[D] R_at_distance;
  matrix[outputs > 1 ? N : 0, 1 + J] means; // H, then each Z
  vector[outputs == 3 ? N : 0] row_log_lik = rep_vector(0, outputs == 3 ? N : 0);
  {
    // EDIT: the mean of H.
    vector[N] trend = P > 0 ? X * beta : rep_vector(0, N);

    vector[guided] weight;
    vector[guided] guess;
    if (outputs == 0) {
      // What a site's own metrics say of its field. The 0.01 keeps a site with none from dividing by zero.
      vector[J] gain = (1 - prior_only) * sqrt(sill) * loading ./ size;
      matrix[S, J] trust = guide_count ./ (guide_blur + rep_matrix(square(noise_sd ./ size)', S));
      weight = 0.01 + trust * square(gain);
      guess = ((trust .* guide_value) * gain - trust * (gain .* (intercept - middle) ./ size)) ./ weight;
      guess -= (1 - 0.01 ./ weight) .* run_means(trend[by_site], last_visit) / sqrt(sill);
    }
    for (b in 1 : (outputs == 0 ? B : outputs == 1)) {
      int n = block_start[b + 1] - block_start[b];
      array[n] int sites = segment(member, block_start[b], n);
      matrix[outputs ? D : n, outputs ? 1 : n] d;
      if (outputs) {
        d = to_matrix(at_distance);
      } else {
        d = distances(east[sites], north[sites]);
      }

      // EDIT: the correlation.
      matrix[rows(d), cols(d)] R = spatial_correlation(d, effective_range / 3, 1);

      if (outputs) {
        R_at_distance = to_vector(R);
      } else {
        int first = member[block_start[b] + given[b]];
        int last = member[block_start[b + 1] - 1];
        field[first : last] = guided_block_lp(R, field[sites[1 : given[b]]], z[first : last], guess[first : last],
                                              weight[first : last]);
      }
    }
    vector[N] H = trend + sqrt(sill) * (outputs == 0 ? field[site] : (outputs == 3 ? z[site] : at_field));

    // EDIT: the metrics' means.
    matrix[N, J] Z_mean = rep_matrix(intercept', N) + H * loading';

    if (outputs > 1) {
      means = append_col(H, Z_mean);
    }
    if (outputs == 3 || (outputs == 0 && !prior_only)) {
      vector[N * J] mu = to_vector(Z_mean);
      vector[C] of_value;
      vector[E] of_end;
      vector[I] of_inner;
      if (C > 0) {
        vector[C] error = (value - mu[value_cell]) ./ noise_sd[value_metric];
        of_value = -0.5 * square(error) - log(sqrt(2 * pi()) * noise_sd)[value_metric];
      }
      if (E > 0) {
        of_end = log_normal_tail(end_side .* (threshold[end_threshold] - mu[end_cell]) ./ noise_sd[end_metric]);
      }
      if (I > 0) {
        vector[I] low = (threshold[inner_threshold] - mu[inner_cell]) ./ noise_sd[inner_metric];
        vector[I] high = (threshold[inner_next] - mu[inner_cell]) ./ noise_sd[inner_metric];
        of_inner = log_normal_interval(low, high);
      }
      total_log_lik = sum(of_value) + sum(of_end) + sum(of_inner);
      if (outputs == 3 && C + E + I > 0) {
        vector[N * J] by_cell = rep_vector(0, N * J);
        array[C + E + I] int cells = append_array(value_cell, append_array(end_cell, inner_cell));
        by_cell[cells] = append_row(of_value, append_row(of_end, of_inner));
        row_log_lik = to_matrix(by_cell, N, J) * rep_vector(1, J);
      }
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
  if (P > 0) {
    target += normal_lpdf(beta | prior_beta_mean, prior_beta_sd);
  }
  target += total_log_lik;
}
generated quantities {
  matrix[outputs == 3 ? N : 0, J] Z_draw;
  if (outputs == 3) {
    for (j in 1 : J) {
      Z_draw[ : , j] = to_vector(normal_rng(means[ : , 1 + j], noise_sd[j]));
    }
  }
}
