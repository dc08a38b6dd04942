// Arab's space-time counts. Each response is its own part plus a last one that all of them share. A part in
// box s and period t is a structural zero with probability p, and else Poisson:
//
//   log(rate) = log(exposure) + sum over terms of surface[term](s) x[term](s, t) + smooths + random effects + noise
//   logit(p) = U gamma + smooths + random effects + noise
//
// A surface is its mean, beta, plus a thin-plate expansion. The rate's noise has a variance for each part and
// regime. Both noises, the shared counts and the causes of the zeros are all integrated out. The rate's noise
// is normal; or its exponential is gamma, which makes the counts negative binomial.
//
// An edit in one of these places reaches every result:
//   EDIT 1  The log rate. A cell's must not depend on the other cells.
//   EDIT 2  The logit of a structural zero.
//   EDIT 3  A part's mass function. Its moments and draws are derived from it.
//   Priors  In the model block.
// A column from extra_data has S * T values. For results, each row is passed as a box of its own in one period.
functions {
  #include functions/priors.stan
  #include functions/thin_plate.stan

  #include functions/group_effects.stan

  #include functions/zero_inflation.stan

  #include functions/bivariate_poisson.stan

  #include functions/poisson_lognormal.stan

  #include functions/pooled_zeros.stan
}
data {
  int<lower=1> S, T; // boxes and periods. A cell is a box in a period, with the boxes running fastest.
  int<lower=1> R; // regimes
  int<lower=1> parts;
  int<lower=0, upper=parts> inflated; // the first so many parts have structural zeros
  int<lower=0, upper=1> negative_binomial, zero_noise, exposed, prior_only;
  int<lower=0, upper=2> outputs; // 0 while sampling; then 1 for rates, 2 for masses

  matrix[S, 2] place;
  int<lower=3> knots;
  matrix[knots, 2] knot;
  int<lower=2> B; // columns of the surfaces' basis
  matrix[knots + 3, B] surface_transform;
  vector<lower=0>[B] surface_spread;

  // The standardised terms. Those that are the same in every box need only a matrix product.
  int<lower=1> P;
  int<lower=0, upper=P> A;
  array[A] int<lower=1, upper=P> period_term;
  matrix[A, T] period_x;
  array[P - A] int<lower=1, upper=P> cell_term;
  array[P - A] vector[S * T] cell_x;
  matrix[P, P] count_to_user;

  // A large model's surfaces are sampled along uncorrelated axes. The posterior does not depend on them.
  int<lower=0, upper=parts> turned;
  array[turned] matrix[B * P, P + B * P] surface_turn;

  vector[exposed * S * T] log_exposure;

  int<lower=0> P_zero;
  int<lower=1> C; // distinct rows of the zero part's design; or every cell, if extra_data has a column
  matrix[C, P_zero] U; // standardised
  array[S * T] int<lower=1, upper=C> zero_class;
  matrix[P_zero, P_zero] zero_to_user;

  int<lower=0> H; // smooths
  int<lower=0> K, most_knots; // their columns in all, and the knots of the largest
  matrix[S * T, H] smooth_value;
  matrix[most_knots, H] smooth_knot;
  array[H] matrix[most_knots + 2, K] smooth_transform;
  array[K] int<lower=1, upper=H> smooth_of;
  vector<lower=0>[K] smooth_spread;
  vector<lower=0>[parts] smooth_information;
  int<lower=0> H_zero, K_zero; // the same for the zero part
  matrix[C, K_zero] Z_zero;
  array[K_zero] int<lower=1, upper=H_zero> zero_smooth_of;
  vector<lower=0>[K_zero] zero_smooth_spread;
  vector<lower=0>[inflated] zero_smooth_information;

  // Random effects: see group_effects.stan. Each term has a spare level, which stands for any new group.
  int<lower=0> random_terms, random_levels, zero_random_terms, zero_random_levels;
  array[random_levels] int<lower=1, upper=random_terms> random_of;
  array[random_terms, S * T] int<lower=1, upper=random_levels> random_level;
  matrix[S * T, random_terms] random_weight;
  array[parts] vector<lower=0>[random_levels] random_information;
  array[zero_random_levels] int<lower=1, upper=zero_random_terms> zero_random_of;
  array[zero_random_terms, C] int<lower=1, upper=zero_random_levels> zero_random_level;
  matrix[C, zero_random_terms] zero_random_weight;
  array[inflated] vector<lower=0>[zero_random_levels] zero_random_information;

  // The counts: see bivariate_poisson.stan.
  int<lower=0> E, M, listed; // entries, listed terms and listed rows
  array[E] int<lower=1, upper=S * T> entry_row;
  vector<lower=0>[E] entry_count;
  array[parts, 2 * R + 1] int<lower=1, upper=E + 1> edge; // each regime's first zero and first count above zero
  array[parts, M] int<lower=1, upper=E + 1> term_entry;
  array[listed + 1] int<lower=1, upper=M + 1> term_start;
  int<lower=0> terms, zero_terms; // see poisson_lognormal.stan

  // The unedited program takes most zeros of a long record out of the entries: see pooled_zeros.stan.
  int<lower=0, upper=R> pools; // one for each regime, or none
  array[pools + 1] int<lower=1, upper=S * T + 1> pool_start;
  array[pool_start[pools + 1] - 1] int<lower=1, upper=S * T> pool_cell;
  array[parts] vector<lower=0, upper=1>[size(pool_cell)] pooled;

  array[parts] vector[P] prior_count_mean, prior_count_sd;
  array[parts] row_vector<lower=0>[P] prior_surface_sd;
  array[inflated] vector[P_zero] prior_zero_mean, prior_zero_sd;
  array[parts, H] vector[3] prior_smooth_sd;
  array[inflated, H_zero] vector[3] prior_zero_smooth_sd;
  array[parts, random_terms] vector[3] prior_random_variance;
  array[inflated, zero_random_terms] vector[3] prior_zero_random_variance;
  array[parts, (1 - negative_binomial) * R] vector[3] prior_variance;
  array[parts, negative_binomial * R] vector[3] prior_shape;
  array[zero_noise * inflated] vector[3] prior_zero_variance;
}
transformed data {
  real knee = 0.5;
  int variances = (1 - negative_binomial) * R;
  matrix[S, B + 1] basis = append_col(rep_vector(1, S), thin_plate_basis(place, knot) * surface_transform);
  matrix[S * T, K] Z;
  if (H > 0) {
    Z = smooth_bases(smooth_value, smooth_knot, smooth_transform, K);
  }
}
parameters {
  // The data see the coefficients through the noise, so they are sampled as they appear with it averaged out.
  array[parts] vector[P] averaged_beta;
  array[inflated] vector[P_zero] averaged_gamma;
  array[parts] matrix[B, P] surface_raw;
  array[parts] vector[variances] soft_variance;
  array[parts] vector<lower=0>[negative_binomial * R] shape;
  vector<lower=0>[zero_noise * inflated] zero_variance;
  array[parts] vector<lower=0>[H] smooth_sd;
  array[parts] vector[K] smooth_raw;
  array[inflated] vector<lower=0>[H_zero] zero_smooth_sd;
  array[inflated] vector[K_zero] zero_smooth_raw;
  array[parts] vector<lower=0>[random_terms] random_variance;
  array[parts] vector[random_levels] random_raw;
  array[inflated] vector<lower=0>[zero_random_terms] zero_random_variance;
  array[inflated] vector[zero_random_levels] zero_random_raw;
}
transformed parameters {
  array[parts] vector[variances] variance;
  array[parts] vector[P] beta;
  array[parts] matrix[B, P] surface_coefficient = surface_raw;
  vector[inflated] steepening = rep_vector(1, inflated);
  array[inflated] vector[P_zero] gamma;
  array[parts] vector[K] smooth_coefficient;
  array[inflated] vector[K_zero] zero_smooth_coefficient;
  array[parts] vector[random_levels] random_effect;
  array[inflated] vector[zero_random_levels] zero_random_effect;
  real log_likelihood = 0;
  matrix[(outputs == 1) * S * T, parts] row_log_rate;
  matrix[(outputs == 1) * C, inflated] row_structural;
  vector[(outputs == 2) * E] entry_log_mass;
  for (p in 1 : parts) {
    for (r in 1 : variances) {
      variance[p, r] = soft_positive(soft_variance[p, r], knee);
    }
    beta[p] = averaged_beta[p];
    if (!negative_binomial) {
      beta[p] -= one_hot_vector(P, 1) * mean(variance[p]) / 2;
    }
    if (H > 0) {
      smooth_coefficient[p] = smooth_raw[p]
                              .* smooth_units(smooth_sd[p][smooth_of] .* smooth_spread, smooth_information[p]);
    }
  }
  for (p in 1 : turned) {
    surface_coefficient[p] = to_matrix(surface_turn[p] * append_row(averaged_beta[p], to_vector(surface_raw[p])), B, P);
  }
  for (p in 1 : inflated) {
    if (zero_noise) {
      steepening[p] = sqrt(1 + 0.346 * zero_variance[p]); // exact if the logistic curve were a normal's
    }
    gamma[p] = averaged_gamma[p] * steepening[p];
  }
  for (p in 1 : (H_zero > 0) * inflated) {
    zero_smooth_coefficient[p] = zero_smooth_raw[p]
                                 .* smooth_units(zero_smooth_sd[p][zero_smooth_of] .* zero_smooth_spread,
                                                 zero_smooth_information[p]);
  }
  for (p in 1 : (random_terms > 0) * parts) {
    random_effect[p] = level_effects(random_raw[p], random_variance[p][random_of], random_information[p]);
  }
  for (p in 1 : (zero_random_terms > 0) * inflated) {
    zero_random_effect[p] = level_effects(zero_random_raw[p], zero_random_variance[p][zero_random_of],
                                          zero_random_information[p]);
  }

  if (outputs > 0 || !prior_only) {
    vector[E + 1] entries = rep_vector(0, E + 1);
    for (p in 1 : parts) {
      matrix[S, P] surface = basis * append_row(beta[p]', surface_coefficient[p]);
      vector[S * T] log_rate = to_vector(surface[ : , period_term] * period_x); // EDIT 1
      vector[C] structural;
      for (c in 1 : P - A) {
        log_rate += to_vector(rep_matrix(col(surface, cell_term[c]), T)) .* cell_x[c];
      }
      if (exposed) {
        log_rate += log_exposure;
      }
      if (H > 0) {
        log_rate += Z * smooth_coefficient[p];
      }
      if (random_terms > 0) {
        log_rate += effects_of_rows(random_effect[p], random_level, random_weight);
      }
      if (p <= inflated) {
        vector[C] logit_p = U * gamma[p]; // EDIT 2
        if (H_zero > 0) {
          logit_p += Z_zero * zero_smooth_coefficient[p];
        }
        if (zero_random_terms > 0) {
          logit_p += effects_of_rows(zero_random_effect[p], zero_random_level, zero_random_weight);
        }
        structural = zero_noise ? logit_normal_mean(logit_p, zero_variance[p]) : inv_logit(logit_p);
      }

      // The counts y are in the cells `at`. In each regime r, the zeros come first and then the rest.
      for (r in 1 : R) {
        for (positive in 0 : 1) {
          int first = edge[p, 2 * r + positive - 1];
          int n = edge[p, 2 * r + positive] - first;
          if (n > 0) {
            array[n] int at = segment(entry_row, first, n);
            vector[n] y = segment(entry_count, first, n);
            vector[n] log_lambda = log_rate[at];
            vector[n] log_mass;
            if (negative_binomial) {
              log_mass = negative_binomial_log_mass(y, log_lambda, shape[p, r]);
            } else {
              log_mass = noisy_poisson_log_mass(y, log_lambda, variance[p, r], terms, zero_terms); // EDIT 3
            }
            if (p <= inflated) {
              vector[n] chance = structural[zero_class[at]];
              log_mass = zero_inflated_log_mass(log_mass, chance, (1 - positive) * n);
            }
            entries[first : first + n - 1] = log_mass;
          }
        }
      }

      for (r in 1 : pools) {
        int n = pool_start[r + 1] - pool_start[r];
        vector[n] log_lambda = log_rate[segment(pool_cell, pool_start[r], n)];
        vector[p <= inflated ? S : 1] chance = p <= inflated ? structural[head(zero_class, S)] : [0]';
        log_likelihood += pooled_zero_log_likelihood(segment(pooled[p], pool_start[r], n), log_lambda, variance[p, r],
                            chance);
      }

      if (outputs == 1) {
        row_log_rate[ : , p] = log_rate;
        if (p <= inflated) {
          row_structural[ : , p] = structural;
        }
      }
    }
    if (outputs == 0) {
      log_likelihood += shared_count_log_likelihood(entries, term_entry, term_start);
    } else if (outputs == 2) {
      entry_log_mass = head(entries, E);
    }
  }
}
model {
  target += log_likelihood;
  for (p in 1 : parts) {
    target += normal_lpdf(beta[p] | prior_count_mean[p], prior_count_sd[p]);
    target += normal_lpdf(to_vector(surface_coefficient[p]) | 0, to_vector(surface_spread * prior_surface_sd[p]));
    for (r in 1 : variances) {
      target += soft_scale_prior_lpdf(soft_variance[p, r] | knee, prior_variance[p, r]);
    }
    for (r in 1 : negative_binomial * R) {
      target += prior_lpdf(shape[p, r] | prior_shape[p, r]);
    }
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
    target += normal_lpdf(gamma[p] | prior_zero_mean[p], prior_zero_sd[p]) + P_zero * log(steepening[p]);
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
    if (zero_noise) {
      target += prior_lpdf(zero_variance[p] | prior_zero_variance[p]);
    }
  }
}
generated quantities {
  array[parts] vector[P] count_coefficient;
  array[inflated] vector[P_zero] zero_coefficient;
  for (p in 1 : parts) {
    count_coefficient[p] = count_to_user * beta[p];
  }
  for (p in 1 : inflated) {
    zero_coefficient[p] = zero_to_user * gamma[p];
  }
}
