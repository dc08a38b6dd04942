// The spatial linear model of Zimmerman and Ver Hoef:
//
//   y ~ normal(X beta + shift, Sigma)
//   Sigma = partial_sill R + sum over g of variance[g] Z[g] Z[g]' + nugget I
//
// beta is integrated out, so the mode without priors is the REML estimate. The bends of any smooths are the last
// columns of X. Their coefficients are normal about zero, with a variance for each smooth, under every method.
//
// The places meant for editing are in transformed parameters, and every result follows them:
//   EDIT 1  the normal prior of beta
//   EDIT 2  the correlation R, as a function of the distance d
//   EDIT 3  each site's shift of the mean, and its noise variance
// The priors of the other parameters, and of any that you add, go in the model block.
//
// Rows that share a place and all their groups form a cell. They differ by the nugget alone, so only the
// cells' means need a Cholesky factor. Cells fall into blocks: the partitions, which are independent, or
// small clusters that are each conditioned on their nearest earlier neighbours. If extra_data
// names a column, each row is a cell: declare the column with size C, and read it as column[cells].
functions {
  #include functions/priors.stan
  #include functions/covariance.stan

  #include functions/correlation_families.stan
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
  real<lower=0> survey_width;
  int<lower=0> G; // random effects
  matrix<lower=1>[C, G] group;
  matrix[C, G] group_weight; // 1 for an intercept, and the covariate for a slope
  int<lower=0> smooths;
  int<lower=0, upper=P> bends;
  array[P] int<lower=1> bend_variance; // for a bend, its smooth's position in [1, group_variance]; else 1

  int<lower=1> B; // blocks
  array[B + 1] int<lower=1> block_start;
  array[block_start[B + 1] - 1] int<lower=1, upper=C> member;
  array[B] int<lower=0> given; // how many of a block's first members are only conditioned on

  int<lower=0, upper=18> correlation_kind; // 0 for no spatial term
  int<lower=0, upper=1> anisotropic;
  int<lower=0, upper=2> objective; // 0 the posterior, 1 REML, 2 ML
  int<lower=0, upper=1> prior_only;
  int<lower=0> outputs; // 1 gives the blocks' means and covariances in place of their likelihood
  int<lower=0, upper=1> summed; // 1 takes gram and log_det as given: a large survey's are added up piece by piece

  // A covariance parameter is estimated, or else held at its fixed value.
  int<lower=0, upper=1> estimate_partial_sill, estimate_range, estimate_nugget;
  int<lower=0, upper=1> estimate_rotation, estimate_ratio, estimate_shape;
  int<lower=0, upper=G + smooths> F;
  array[F] int<lower=1, upper=G + smooths> estimated_group;
  vector<lower=0>[F] group_knee;
  real<lower=0> fixed_partial_sill, fixed_range, fixed_nugget, fixed_ratio, fixed_shape;
  real fixed_rotation;
  vector<lower=0>[G + smooths] fixed_variance;
  vector[2] shape_limits;

  vector[P] prior_beta_mean; // for the standardised X
  vector<lower=0>[P] prior_beta_sd;
  vector[3] prior_partial_sill, prior_range, prior_nugget, prior_rotation, prior_ratio, prior_shape;
  array[F] vector[3] prior_variance;
}
transformed data {
  vector[P] unit = diagonal(to_user);
  vector[P] has_prior = fmin(to_vector(bend_variance) - (objective != 0), 1);
  array[B + 1] int entry_start = square_starts(block_start);
}
parameters {
  // Unconstrained, so that REML and ML have no Jacobian.
  vector[estimate_partial_sill] log_partial_sill;
  vector[estimate_range] log_range;
  vector[estimate_nugget] soft_nugget;
  vector[F] soft_variance;
  vector[estimate_rotation] angle;
  vector[estimate_ratio] logit_ratio;
  vector[estimate_shape] logit_shape;
  vector[summed * ((P + 1) * (P + 1) + 1)] sums;
}
transformed parameters {
  real partial_sill = estimate_partial_sill ? exp(sum(log_partial_sill)) : fixed_partial_sill;
  real range = estimate_range ? exp(sum(log_range)) : fixed_range;
  real nugget = estimate_nugget ? soft_positive(sum(soft_nugget), knee) : fixed_nugget;
  real rotation = estimate_rotation ? sum(angle) : fixed_rotation;
  real ratio = estimate_ratio ? inv_logit(sum(logit_ratio)) : fixed_ratio;
  real correlation_shape = estimate_shape ? between_limits(sum(logit_shape), shape_limits) : fixed_shape;
  vector[G + smooths] group_variance = fixed_variance;
  for (f in 1 : F) {
    group_variance[estimated_group[f]] = soft_positive(soft_variance[f], group_knee[f]);
  }

  // All that the likelihood needs: [X y]' inverse(Sigma) [X y], and the log determinant of Sigma.
  // The prior of beta counts as P more rows. Among the outputs, these two hold that prior alone.
  matrix[P + 1, P + 1] gram = rep_matrix(0, P + 1, P + 1);
  real log_det = 0;
  vector[outputs * (block_start[B + 1] - 1)] member_shift, member_noise;
  vector[outputs * (entry_start[B + 1] - 1)] block_covariance;

  if (objective == 0 || bends > 0) {
    // EDIT 1. In the summary's order and units. The intercept is taken at the covariates' means.
    vector[P] beta_mean = prior_beta_mean .* unit;
    vector[P] beta_sd = prior_beta_sd .* unit;

    if (bends > 0) {
      beta_sd = beta_sd .* sqrt(append_row(1, group_variance)[bend_variance]);
    }
    gram += partial_prior_gram(beta_mean ./ unit - least_squares, beta_sd ./ unit, has_prior);
    log_det += 2 * dot_product(has_prior, log(beta_sd ./ unit));
  }
  if (!prior_only) {
    for (b in 1 : B) {
      int n = block_start[b + 1] - block_start[b];
      array[n] int cells = segment(member, block_start[b], n);
      matrix[n, n] Sigma; // without the noise
      if (correlation_kind == 0) {
        Sigma = rep_matrix(0, n, n);
      } else {
        matrix[n, n] d = site_distances(east[cells], north[cells], anisotropic, rotation, ratio);
        // EDIT 2. The first branch is for the exponential, Gaussian, spherical, matern32 and matern52.
        if (correlation_kind <= 5) {
          matrix[n, n] R = spatial_correlation(d, range, correlation_kind);
          Sigma = partial_sill * R;
        } else {
          Sigma = partial_sill * family_correlation(d, range, correlation_shape, correlation_kind, survey_width);
        }
      }
      for (g in 1 : G) {
        Sigma += group_variance[g]
                 * (same_group(group[cells, g]) .* (group_weight[cells, g] * group_weight[cells, g]'));
      }
      // EDIT 3
      vector[n] shift = rep_vector(0, n);
      vector[n] noise = rep_vector(nugget, n);

      if (outputs) {
        member_shift[block_start[b] : block_start[b + 1] - 1] = shift;
        member_noise[block_start[b] : block_start[b + 1] - 1] = noise;
        block_covariance[entry_start[b] : entry_start[b + 1] - 1] = to_vector(Sigma);
      } else {
        matrix[n, n] L = cholesky_decompose(add_diag(Sigma, noise ./ cell_size[cells]));
        matrix[n, P + 1] columns = append_col(cell_mean[cells, 1 : P], cell_mean[cells, P + 1] - shift);
        gram += crossprod(mdivide_left_tri_low(L, columns)[given[b] + 1 : n]);
        log_det += 2 * sum(log(diagonal(L)[given[b] + 1 : n]));
      }
    }
    if (N > C) {
      gram += within_cells / nugget;
      log_det += (N - C) * log(nugget) + sum(log(cell_size));
    }
  }
  if (summed) {
    gram = to_matrix(sums[1 : (P + 1) * (P + 1)], P + 1, P + 1);
    log_det = sums[(P + 1) * (P + 1) + 1];
  }
}
model {
  if (!prior_only && !outputs) {
    target += objective_log_likelihood(gram, log_det, N, objective, bends);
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
      soft_variance[f] ~ soft_scale_prior(group_knee[f], prior_variance[f]);
    }
    if (estimate_rotation) {
      rotation ~ prior(prior_rotation);
    }
    if (estimate_ratio) {
      target += prior_lpdf(ratio | prior_ratio) + log(ratio) + log1m(ratio);
    }
    if (estimate_shape) {
      correlation_shape ~ prior(prior_shape);
      logit_shape ~ logistic(0, 1); // the Jacobian
    }
  }
}
generated quantities {
  vector[P] beta = rep_vector(0, P);
  matrix[P, P] beta_covariance = rep_matrix(0, P, P); // given the covariance parameters
  if (!outputs) {
    matrix[P, P] covariance = inverse_spd(gram[1 : P, 1 : P]);
    covariance = (covariance + covariance') / 2; // in large units, rounding would fail Stan's check of symmetry
    vector[P] estimate = least_squares + gls_coefficients(gram);
    beta = to_user * (objective == 0 ? multi_normal_rng(estimate, covariance) : estimate);
    beta_covariance = to_user * covariance * to_user';
  }
}
