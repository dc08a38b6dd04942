// The spatial linear model of Zimmerman and Ver Hoef:
//
//   y ~ normal(X beta, Sigma)
//   Sigma = partial_sill R + sum over g of variance[g] Z[g] Z[g]' + nugget I
//
// beta is integrated out, so the mode without priors is the REML estimate.
//
// Rows that share a place and all their groups form a cell. They differ by the nugget alone, so only the
// cells' means need a Cholesky factor. Cells fall into blocks: the partitions, which are independent, or
// small clusters that are each conditioned on their nearest earlier neighbours.
functions {
  #include functions/priors.stan
  #include functions/covariance.stan

  #include functions/gls.stan
}
data {
  int<lower=1> N; // rows
  int<lower=1, upper=N> C; // cells
  int<lower=1> P; // coefficients
  vector<lower=1>[C] cell_size;
  matrix[C, P + 1] cell_mean; // of the standardised X, then of y less its least-squares fit
  matrix[P + 1, P + 1] within_cells; // the same columns' cross-products about those means
  vector[P] least_squares;
  real<lower=0> knee; // a tenth of the variance about that fit
  matrix[P, P] to_user; // turns coefficients of the standardised X into the user's
  vector[C] east;
  vector[C] north;
  int<lower=0> G; // random effects
  matrix<lower=1>[C, G] group;

  int<lower=1> B; // blocks
  array[B + 1] int<lower=1> block_start;
  array[block_start[B + 1] - 1] int<lower=1, upper=C> member;
  array[B] int<lower=0> given; // how many of a block's first members are only conditioned on

  int<lower=0, upper=5> correlation_kind; // 0 for no spatial term
  int<lower=0, upper=1> anisotropic;
  int<lower=0, upper=2> objective; // 0 the posterior, 1 REML, 2 ML
  int<lower=0, upper=1> prior_only;

  // A covariance parameter is estimated, or else held at its fixed value.
  int<lower=0, upper=1> estimate_partial_sill, estimate_range, estimate_nugget;
  int<lower=0, upper=1> estimate_rotation, estimate_ratio;
  int<lower=0, upper=G> F;
  array[F] int<lower=1, upper=G> estimated_group;
  real<lower=0> fixed_partial_sill, fixed_range, fixed_nugget, fixed_ratio;
  real fixed_rotation;
  vector<lower=0>[G] fixed_variance;

  vector[P] prior_beta_mean; // for the standardised X
  vector<lower=0>[P] prior_beta_sd;
  vector[3] prior_partial_sill, prior_range, prior_nugget, prior_rotation, prior_ratio;
  array[F] vector[3] prior_variance;
}
parameters {
  // Unconstrained, so that REML and ML have no Jacobian.
  vector[estimate_partial_sill] log_partial_sill;
  vector[estimate_range] log_range;
  vector[estimate_nugget] soft_nugget;
  vector[F] soft_variance;
  vector[estimate_rotation] angle;
  vector[estimate_ratio] logit_ratio;
}
transformed parameters {
  real partial_sill = estimate_partial_sill ? exp(sum(log_partial_sill)) : fixed_partial_sill;
  real range = estimate_range ? exp(sum(log_range)) : fixed_range;
  real nugget = estimate_nugget ? soft_positive(sum(soft_nugget), knee) : fixed_nugget;
  real rotation = estimate_rotation ? sum(angle) : fixed_rotation;
  real ratio = estimate_ratio ? inv_logit(sum(logit_ratio)) : fixed_ratio;
  vector[G] group_variance = fixed_variance;
  for (f in 1 : F) {
    group_variance[estimated_group[f]] = soft_positive(soft_variance[f], knee);
  }

  // All that the likelihood needs: [X y]' inverse(Sigma) [X y], and the log determinant of Sigma.
  matrix[P + 1, P + 1] gram = rep_matrix(0, P + 1, P + 1);
  real log_det = 0;
  if (objective == 0) {
    gram += prior_gram(prior_beta_mean - least_squares, prior_beta_sd);
    log_det += 2 * sum(log(prior_beta_sd));
  }
  if (!prior_only) {
    if (N > C) {
      gram += within_cells / nugget;
      log_det += (N - C) * log(nugget) + sum(log(cell_size));
    }
    for (b in 1 : B) {
      int n = block_start[b + 1] - block_start[b];
      array[n] int cells = segment(member, block_start[b], n);
      matrix[n, n] Sigma;
      if (correlation_kind == 0) {
        Sigma = rep_matrix(0, n, n);
      } else if (anisotropic) {
        Sigma = partial_sill
                * spatial_correlation(anisotropic_distances(east[cells], north[cells], rotation, ratio), range,
                    correlation_kind);
      } else {
        Sigma = partial_sill * spatial_correlation(distances(east[cells], north[cells]), range, correlation_kind);
      }
      for (g in 1 : G) {
        Sigma += group_variance[g] * same_group(group[cells, g]);
      }
      matrix[n, n] L = cholesky_decompose(add_diag(Sigma, nugget ./ cell_size[cells]));
      gram += crossprod(mdivide_left_tri_low(L, cell_mean[cells])[given[b] + 1 : n]);
      log_det += 2 * sum(log(diagonal(L)[given[b] + 1 : n]));
    }
  }
}
model {
  if (!prior_only) {
    target += gls_log_likelihood(gram, log_det, objective == 0 ? N + P : N, objective != 2);
  }
  if (objective == 0) {
    if (estimate_partial_sill) {
      log_partial_sill[1] ~ log_scale_prior(prior_partial_sill);
    }
    if (estimate_range) {
      log_range[1] ~ log_scale_prior(prior_range);
    }
    if (estimate_nugget) {
      soft_nugget[1] ~ soft_scale_prior(knee, prior_nugget);
    }
    for (f in 1 : F) {
      soft_variance[f] ~ soft_scale_prior(knee, prior_variance[f]);
    }
    if (estimate_rotation) {
      rotation ~ prior(prior_rotation);
    }
    if (estimate_ratio) {
      target += prior_lpdf(ratio | prior_ratio) + log(ratio) + log1m(ratio);
    }
  }
}
generated quantities {
  vector[P] beta;
  matrix[P, P] beta_covariance; // given the covariance parameters
  {
    matrix[P, P] covariance = inverse_spd(gram[1 : P, 1 : P]);
    vector[P] estimate = least_squares + gls_coefficients(gram);
    beta = to_user * (objective == 0 ? multi_normal_rng(estimate, covariance) : estimate);
    beta_covariance = to_user * covariance * to_user';
  }
}
