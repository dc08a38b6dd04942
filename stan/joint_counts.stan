// Arab's joint zero-inflated counts. Each part is a structural zero with probability p, and else a count:
//
//   log(rate) = log(exposure) + X beta + thin-plate smooths + random effects + factors * loadings
//   logit(p) = U gamma + thin-plate smooths + random effects
//
// With lognormal dependence (Model 1), each response is one part, and the log rates have correlated noise.
// With shared dependence (Model 2), each response is its own part plus a last one that all of them share.
// The noise, the shared counts and the causes of the zeros are all integrated out.
// With factors, each response is one part, and each row has a few standard normal values, which are sampled.
//
// An edit in one of these places reaches every result:
//   EDIT 1  The log rate, but for a shared part with its own formula. A row's must not depend on the other rows.
//   EDIT 2  The chance of a structural zero.
//   EDIT 3  A part's mass function, without lognormal noise or factors. Its moments and draws are derived from it.
//   Priors  In the model block.
functions {
  #include functions/priors.stan
  #include functions/thin_plate.stan

  #include functions/group_effects.stan

  #include functions/zero_inflation.stan

  #include functions/bivariate_poisson.stan

  #include functions/poisson_lognormal.stan

  #include functions/correlated_counts.stan

  #include functions/latent_factors.stan
}
data {
  int<lower=1> N; // rows
  int<lower=1> J; // responses
  int<lower=J, upper=J + 1> parts;
  int<lower=J, upper=parts> full; // the first so many parts have the main formula
  int<lower=0, upper=parts> inflated; // the first so many parts have structural zeros
  int<lower=0, upper=1> lognormal, negative_binomial, prior_only;
  int<lower=0, upper=2> outputs; // 0 while sampling; then 1 for rates, 2 for masses

  int<lower=1> P;
  matrix[N, P] X; // standardised
  matrix[P, P] count_to_user;
  vector[N] log_exposure;
  int<lower=0> P_shared; // if the shared part has its own formula
  matrix[N, P_shared] X_shared; // standardised
  matrix[P_shared, P_shared] shared_to_user;
  int<lower=0> P_zero;
  matrix[N, P_zero] U; // standardised
  matrix[P_zero, P_zero] zero_to_user;

  int<lower=0> H; // smooths
  int<lower=0> K, most_knots; // their columns in all, and the knots of the largest
  matrix[N, H] smooth_value;
  matrix[most_knots, H] smooth_knot;
  array[H] matrix[most_knots + 2, K] smooth_transform;
  array[K] int<lower=1, upper=H> smooth_of;
  vector<lower=0>[K] smooth_spread;
  vector<lower=0>[full] smooth_information;
  int<lower=0> H_zero, K_zero; // the same for the zero part
  matrix[N, K_zero] Z_zero;
  array[K_zero] int<lower=1, upper=H_zero> zero_smooth_of;
  vector<lower=0>[K_zero] zero_smooth_spread;
  vector<lower=0>[inflated] zero_smooth_information;

  // Random effects: see group_effects.stan. Each term has a spare level, which stands for any new group.
  int<lower=0> random_terms, random_levels, zero_random_terms, zero_random_levels;
  array[random_levels] int<lower=1, upper=random_terms> random_of;
  array[random_terms, N] int<lower=1, upper=random_levels> random_level;
  matrix[N, random_terms] random_weight;
  array[full] vector<lower=0>[random_levels] random_information;
  array[zero_random_levels] int<lower=1, upper=zero_random_terms> zero_random_of;
  array[zero_random_terms, N] int<lower=1, upper=zero_random_levels> zero_random_level;
  matrix[N, zero_random_terms] zero_random_weight;
  array[inflated] vector<lower=0>[zero_random_levels] zero_random_information;

  // Factors: see latent_factors.stan. No row has them in the outputs, where they are integrated out.
  int<lower=0> factor_count, factor_rows, held_axes;
  matrix<lower=0>[factor_rows, J] factor_information; // the counts, or zeros to sample the prior
  matrix[J, held_axes] factor_reference;
  vector<lower=0>[held_axes] factor_hold;

  // The counts, for lognormal dependence: see correlated_counts.stan.
  matrix<lower=0>[lognormal * N, J] count, seen, informative;
  array[3] int<lower=1, upper=N + 1> batch_start; // rows with a large count are slower, so they come last
  int<lower=1> Q, terms;
  matrix[lognormal * (J - 1), Q] node;
  vector<lower=0>[Q] weight;

  // The counts, otherwise: see bivariate_poisson.stan.
  int<lower=0> E, M, listed; // entries, listed terms and listed rows
  array[E] int<lower=1, upper=N> entry_row;
  vector<lower=0>[E] entry_count;
  array[parts, 3] int<lower=1, upper=E + 1> edge; // a part's first zero, its first count above zero, and its end
  array[parts, M] int<lower=1, upper=E + 1> term_entry;
  array[listed + 1] int<lower=1, upper=M + 1> term_start;

  array[full] vector[P] prior_count_mean, prior_count_sd;
  vector[P_shared] prior_shared_mean, prior_shared_sd;
  array[inflated] vector[P_zero] prior_zero_mean, prior_zero_sd;
  array[full, H] vector[3] prior_smooth_sd;
  array[inflated, H_zero] vector[3] prior_zero_smooth_sd;
  array[full, random_terms] vector[3] prior_random_variance;
  array[inflated, zero_random_terms] vector[3] prior_zero_random_variance;
  array[lognormal * J] vector[3] prior_variance;
  real<lower=0> prior_correlation;
  array[negative_binomial * J] vector[3] prior_shape;
  real<lower=0> prior_loading_sd;
}
transformed data {
  int rates = outputs == 1;
  int masses = outputs == 2;
  int counted = outputs > 0 || !prior_only;
  matrix[factor_rows, J] log_count = log(factor_information + 0.01);
  matrix[factor_rows, J] trust = factor_information ./ (factor_information + 3); // in that, as a log rate
  matrix[N, K] Z;
  if (H > 0) {
    Z = smooth_bases(smooth_value, smooth_knot, smooth_transform, K);
  }
}
parameters {
  array[full] vector[P] beta;
  vector[P_shared] shared_beta;
  array[inflated] vector[P_zero] gamma;
  array[full] vector<lower=0>[H] smooth_sd;
  array[full] vector[K] smooth_raw;
  array[inflated] vector<lower=0>[H_zero] zero_smooth_sd;
  array[inflated] vector[K_zero] zero_smooth_raw;
  array[full] vector<lower=0>[random_terms] random_variance;
  array[full] vector[random_levels] random_raw;
  array[inflated] vector<lower=0>[zero_random_terms] zero_random_variance;
  array[inflated] vector[zero_random_levels] zero_random_raw;
  vector<lower=0>[lognormal * J] variance;
  cholesky_factor_corr[lognormal ? J : 1] correlation_root;
  vector<lower=0>[negative_binomial * J] shape;
  matrix[J, factor_count] factor_loading;
  matrix[factor_rows, factor_count] factor_raw;
}
transformed parameters {
  array[full] vector[K] smooth_coefficient;
  array[inflated] vector[K_zero] zero_smooth_coefficient;
  array[full] vector[random_levels] random_effect;
  array[inflated] vector[zero_random_levels] zero_random_effect;
  matrix[factor_rows, factor_count] factor_score;
  real factor_log_jacobian = 0;
  real log_likelihood = 0;
  matrix[rates * N, parts] row_log_rate;
  matrix[rates * N, inflated] row_structural;
  matrix[rates * lognormal * J, J] noise_root;
  vector[masses * lognormal * N] row_log_lik;
  vector[masses * E] entry_log_mass;
  for (p in 1 : (H > 0) * full) {
    smooth_coefficient[p] = smooth_raw[p]
                            .* smooth_units(smooth_sd[p][smooth_of] .* smooth_spread, smooth_information[p]);
  }
  for (p in 1 : (H_zero > 0) * inflated) {
    zero_smooth_coefficient[p] = zero_smooth_raw[p]
                                 .* smooth_units(zero_smooth_sd[p][zero_smooth_of] .* zero_smooth_spread,
                                                 zero_smooth_information[p]);
  }
  for (p in 1 : (random_terms > 0) * full) {
    random_effect[p] = level_effects(random_raw[p], random_variance[p][random_of], random_information[p]);
  }
  for (p in 1 : (zero_random_terms > 0) * inflated) {
    zero_random_effect[p] = level_effects(zero_random_raw[p], zero_random_variance[p][zero_random_of],
                                          zero_random_information[p]);
  }

  if (counted || factor_rows > 0) {
    matrix[N, parts] log_rate;
    matrix[N, parts] structural = rep_matrix(0, N, parts);
    vector[E + 1] entries = rep_vector(0, E + 1);
    for (p in 1 : full) {
      log_rate[ : , p] = log_exposure + X * beta[p]; // EDIT 1
      if (H > 0) {
        log_rate[ : , p] += Z * smooth_coefficient[p];
      }
      if (random_terms > 0) {
        log_rate[ : , p] += effects_of_rows(random_effect[p], random_level, random_weight);
      }
    }
    if (full < parts) {
      log_rate[ : , parts] = log_exposure + X_shared * shared_beta;
    }
    if (factor_rows > 0) {
      matrix[N, J] information = factor_information;
      matrix[N, factor_count + 1] whitened;
      if (negative_binomial) {
        information = factor_information ./ (1 + factor_information .* rep_matrix(inv(shape)', N));
      }
      whitened = whitened_factors(factor_raw, factor_loading, information,
                                  information .* trust .* (log_count - log_rate));
      factor_score = whitened[ : , 1 : factor_count];
      factor_log_jacobian = sum(col(whitened, factor_count + 1));
      log_rate += factor_score * factor_loading';
    }
    for (p in 1 : inflated) {
      vector[N] logit_p = U * gamma[p]; // EDIT 2
      if (H_zero > 0) {
        logit_p += Z_zero * zero_smooth_coefficient[p];
      }
      if (zero_random_terms > 0) {
        logit_p += effects_of_rows(zero_random_effect[p], zero_random_level, zero_random_weight);
      }
      structural[ : , p] = inv_logit(logit_p);
    }

    // Without lognormal noise, a part's counts y are independent. They are in the rows `at`, with the zeros first.
    for (p in 1 : counted * parts) {
      int n = edge[p, 3] - edge[p, 1];
      if (n > 0) {
        array[n] int at = segment(entry_row, edge[p, 1], n);
        vector[n] y = segment(entry_count, edge[p, 1], n);
        vector[n] log_lambda = col(log_rate, p)[at];
        vector[n] log_mass;
        if (negative_binomial && p <= J) {
          log_mass = negative_binomial_log_mass(y, log_lambda, shape[p]);
        } else {
          log_mass = poisson_log_mass(y, log_lambda); // EDIT 3
        }
        if (p <= inflated) {
          vector[n] chance = col(structural, p)[at];
          log_mass = zero_inflated_log_mass(log_mass, chance, edge[p, 2] - edge[p, 1]);
        }
        entries[edge[p, 1] : edge[p, 3] - 1] = log_mass;
      }
    }

    // The rest is machinery: the likelihood while sampling, and the outputs afterwards.
    if (lognormal) {
      matrix[J, J] L = diag_pre_multiply(sqrt(variance), correlation_root);
      if (rates) {
        noise_root = L;
      } else {
        vector[N] by_row;
        for (batch in 1 : 2) {
          int n = batch_start[batch + 1] - batch_start[batch];
          if (n > 0) {
            array[n] int at = linspaced_int_array(n, batch_start[batch], batch_start[batch + 1] - 1);
            matrix[n, J] log_lambda = log_rate[at];
            matrix[n, J] chance = structural[at];
            by_row[at] = correlated_count_log_mass(count[at], seen[at], informative[at], log_lambda, chance, L, node,
                           weight, terms);
          }
        }
        log_likelihood = sum(by_row);
        if (masses) {
          row_log_lik = by_row;
        }
      }
    } else if (outputs == 0) {
      log_likelihood = shared_count_log_likelihood(entries, term_entry, term_start);
    } else if (masses) {
      entry_log_mass = head(entries, E);
    }
    if (rates) {
      row_log_rate = log_rate;
      for (p in 1 : inflated) {
        row_structural[ : , p] = structural[ : , p];
      }
    }
  }
}
model {
  target += log_likelihood;
  for (p in 1 : full) {
    target += normal_lpdf(beta[p] | prior_count_mean[p], prior_count_sd[p]);
    if (H > 0) {
      target += smooth_prior_lpdf(smooth_raw[p] | smooth_sd[p][smooth_of] .* smooth_spread, smooth_information[p]);
    }
    for (h in 1 : H) {
      target += prior_lpdf(smooth_sd[p, h] | prior_smooth_sd[p, h]);
    }
    if (random_terms > 0) {
      target += level_prior_lpdf(random_raw[p] | random_variance[p][random_of], random_information[p]);
    }
    for (g in 1 : random_terms) {
      target += prior_lpdf(random_variance[p, g] | prior_random_variance[p, g]);
    }
  }
  for (p in 1 : inflated) {
    target += normal_lpdf(gamma[p] | prior_zero_mean[p], prior_zero_sd[p]);
    if (H_zero > 0) {
      target += smooth_prior_lpdf(zero_smooth_raw[p] | zero_smooth_sd[p][zero_smooth_of] .* zero_smooth_spread,
                  zero_smooth_information[p]);
    }
    for (h in 1 : H_zero) {
      target += prior_lpdf(zero_smooth_sd[p, h] | prior_zero_smooth_sd[p, h]);
    }
    if (zero_random_terms > 0) {
      target += level_prior_lpdf(zero_random_raw[p] | zero_random_variance[p][zero_random_of],
                                 zero_random_information[p]);
    }
    for (g in 1 : zero_random_terms) {
      target += prior_lpdf(zero_random_variance[p, g] | prior_zero_random_variance[p, g]);
    }
  }
  if (full < parts) {
    target += normal_lpdf(shared_beta | prior_shared_mean, prior_shared_sd);
  }
  if (factor_rows > 0) {
    target += std_normal_lpdf(to_vector(factor_score)) + factor_log_jacobian;
    target += normal_lpdf(to_vector(factor_loading) | 0, prior_loading_sd);
    if (held_axes > 0) {
      target += orientation_log_density(factor_loading, factor_reference, factor_hold);
    }
  }
  for (j in 1 : lognormal * J) {
    target += prior_lpdf(variance[j] | prior_variance[j]);
  }
  for (j in 1 : negative_binomial * J) {
    target += prior_lpdf(shape[j] | prior_shape[j]);
  }
  if (lognormal && J > 1) {
    target += lkj_corr_cholesky_lpdf(correlation_root | prior_correlation);
  }
}
generated quantities {
  array[full] vector[P] count_coefficient;
  vector[P_shared] shared_coefficient;
  vector[(factor_count > 0) * J] factor_variance;
  array[inflated] vector[P_zero] zero_coefficient;
  matrix[lognormal ? J : 1, lognormal ? J : 1] correlation = multiply_lower_tri_self_transpose(correlation_root);
  for (p in 1 : full) {
    count_coefficient[p] = count_to_user * beta[p];
  }
  if (full < parts) {
    shared_coefficient = shared_to_user * shared_beta;
  }
  if (factor_count > 0) {
    factor_variance = square(factor_loading) * rep_vector(1, factor_count);
  }
  for (p in 1 : inflated) {
    zero_coefficient[p] = zero_to_user * gamma[p];
  }
}
