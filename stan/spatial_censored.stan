// The spatial linear model, where some of y is known only to lie below or above a limit:
//
//   y ~ normal(X beta + shift, Sigma)
//   Sigma = partial_sill R + sum over g of variance[g] Z[g] Z[g]' + nugget I
//
// The likelihood is the density of the measured values, times the chance that the others lie beyond their limits.
// Those others are sampled, as quantiles of their distributions given the measured ones. The bends of any smooths are
// the last columns of X, and their coefficients are normal about zero, with a variance for each smooth.
//
// The places meant for editing are in transformed parameters, and every result follows them:
//   EDIT 1  the normal prior of beta
//   EDIT 2  the correlation R, as a function of the distance d
//   EDIT 3  each site's shift of the mean, and its noise variance
// The priors of the other parameters, and of any that you add, go in the model block.
//
// Each row is a cell. Cells fall into blocks: the partitions, which are independent, or small clusters that are each
// conditioned on their nearest earlier neighbours. A block's own censored cells are its last members. If extra_data
// names a column, declare it with size C, and read it as column[cells].
functions {
  #include functions/priors.stan
  #include functions/covariance.stan

  #include functions/correlation_families.stan
  #include functions/gls.stan

  #include functions/censoring.stan
}
data {
  int<lower=1> N; // rows
  int<lower=1, upper=N> C; // cells
  int<lower=1> P; // coefficients
  matrix[C, P + 1] cell_mean; // the standardised X, then a guess at y less its least-squares fit
  vector[C] recorded; // y or its limit, less that fit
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

  int<lower=0> censored;
  vector[censored] censored_limit;
  vector<lower=-1, upper=1>[censored] censored_side; // 1 below the limit, -1 above it
  array[B + 1] int<lower=1> censored_start; // where each block's own are among them
  array[C] int<lower=1> censored_position; // one more than each cell's position among them; 1 if it was measured

  int<lower=0, upper=18> correlation_kind; // 0 for no spatial term
  int<lower=0, upper=1> anisotropic;
  int<lower=0, upper=1> prior_only;
  int<lower=0> outputs; // 1 gives the blocks' means and covariances in place of their likelihood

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
  array[B + 1] int entry_start = square_starts(block_start);
}
parameters {
  vector[estimate_partial_sill] log_partial_sill;
  vector[estimate_range] log_range;
  vector[estimate_nugget] soft_nugget;
  vector[F] soft_variance;
  vector[estimate_rotation] angle;
  vector[estimate_ratio] logit_ratio;
  vector[estimate_shape] logit_shape;
  vector[P] beta_score; // about the estimate from the guessed y, in that estimate's standard errors
  vector[censored] censored_score;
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

  // [X y]' inverse(Sigma) [X y] for the guessed y, with the prior of beta as P more rows. It only sets the scale on
  // which beta is sampled. Among the outputs, it and log_det hold that prior alone.
  matrix[P + 1, P + 1] gram;
  real log_det;
  vector[P] beta;
  vector[censored] censored_value = censored_limit;
  real beta_log_density;
  real data_log_density = 0;
  vector[outputs * (block_start[B + 1] - 1)] member_shift, member_noise;
  vector[outputs * (entry_start[B + 1] - 1)] block_covariance;

  {
    // EDIT 1. In the summary's order and units. The intercept is taken at the covariates' means.
    vector[P] beta_mean = prior_beta_mean .* unit;
    vector[P] beta_sd = prior_beta_sd .* unit;

    if (bends > 0) {
      beta_sd = beta_sd .* sqrt(append_row(1, group_variance)[bend_variance]);
    }
    gram = prior_gram(beta_mean ./ unit - least_squares, beta_sd ./ unit);
    log_det = 2 * sum(log(beta_sd ./ unit));

    vector[block_start[B + 1] - 1] shifts;
    vector[entry_start[B + 1] - 1] roots;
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
          matrix[n, n] L = cholesky_decompose(add_diag(Sigma, noise));
          matrix[n, P + 1] columns = append_col(cell_mean[cells, 1 : P], cell_mean[cells, P + 1] - shift);
          gram += crossprod(mdivide_left_tri_low(L, columns)[given[b] + 1 : n]);
          shifts[block_start[b] : block_start[b + 1] - 1] = shift;
          roots[entry_start[b] : entry_start[b + 1] - 1] = to_vector(L);
        }
      }
    }

    matrix[P, P] beta_root = cholesky_decompose(gram[1 : P, 1 : P]);
    vector[P] change = gls_coefficients(gram) + mdivide_right_tri_low(beta_score', beta_root)';
    beta = to_user * (least_squares + change);
    beta_log_density = normal_lpdf(least_squares + change | beta_mean ./ unit, beta_sd ./ unit)
                       - sum(log(diagonal(beta_root)));

    if (!prior_only && !outputs) {
      vector[censored + 1] gap = rep_vector(0, censored + 1); // nothing, and then each limit less its value
      for (b in 1 : B) {
        int n = block_start[b + 1] - block_start[b];
        int m = censored_start[b + 1] - censored_start[b];
        array[n] int cells = segment(member, block_start[b], n);
        matrix[n, n] L = to_matrix(segment(roots, entry_start[b], n * n), n, n);
        vector[n] residual = recorded[cells] - gap[censored_position[cells]] - cell_mean[cells, 1 : P] * change
                             - segment(shifts, block_start[b], n);
        vector[n] innovation = mdivide_left_tri_low(L, residual);
        if (given[b] + m < n) {
          data_log_density += std_normal_lpdf(innovation[given[b] + 1 : n - m])
                              - sum(log(diagonal(L)[given[b] + 1 : n - m]));
        }
        if (m > 0) {
          matrix[m, m] root = L[n - m + 1 : n, n - m + 1 : n];
          vector[m] room = root * tail(innovation, m);
          vector[m + 1] found = beyond_limits(room, root, segment(censored_side, censored_start[b], m),
                                              segment(censored_score, censored_start[b], m));
          gap[censored_start[b] + 1 : censored_start[b + 1]] = head(found, m);
          data_log_density += found[m + 1];
        }
      }
      if (censored > 0) {
        censored_value -= tail(gap, censored);
      }
    }
  }
}
model {
  target += data_log_density + beta_log_density;
  censored_score ~ std_normal();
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
generated quantities {
  // Your own go here.
}
