// Arab's joint zero-inflated counts. Each part is a structural zero with probability p, and else a count:
//
//   log(rate) = log(exposure) + X beta + thin-plate smooths
//   logit(p) = U gamma
//
// With lognormal dependence (Model 1), each response is one part, and the log rates have correlated noise.
// With shared dependence (Model 2), each response is its own part plus a last one that all of them share.
// The noise, the shared counts and the causes of the zeros are all integrated out.
//
// An edit in one of these places reaches every result:
//   EDIT 1  The log rate. A row's must not depend on the other rows.
//   EDIT 2  The chance of a structural zero.
//   EDIT 3  A part's mass function, unless the dependence is lognormal. Its moments and draws are derived from it.
//   Priors  In the model block.
functions {
  #include functions/priors.stan
  #include functions/thin_plate.stan

  #include functions/zero_inflation.stan

  #include functions/bivariate_poisson.stan

  #include functions/poisson_lognormal.stan

  #include functions/correlated_counts.stan
}
data {
  int<lower=1> N; // rows
  int<lower=1> J; // responses
  int<lower=J, upper=J + 1> parts;
  int<lower=0, upper=parts> inflated; // the first so many parts have structural zeros
  int<lower=0, upper=1> lognormal, negative_binomial, prior_only;
  int<lower=0, upper=2> outputs; // 0 while sampling; then 1 for rates, 2 for masses

  int<lower=1> P;
  matrix[N, P] X; // standardised
  matrix[P, P] count_to_user;
  vector[N] log_exposure;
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
  vector<lower=0>[parts] smooth_information;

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

  array[parts] vector[P] prior_count_mean, prior_count_sd;
  array[inflated] vector[P_zero] prior_zero_mean, prior_zero_sd;
  array[parts, H] vector[3] prior_smooth_sd;
  array[lognormal * J] vector[3] prior_variance;
  real<lower=0> prior_correlation;
  array[negative_binomial * J] vector[3] prior_shape;
}
transformed data {
  int rates = outputs == 1;
  int masses = outputs == 2;
  matrix[N, K] Z;
  if (H > 0) {
    Z = smooth_bases(smooth_value, smooth_knot, smooth_transform, K);
  }
}
parameters {
  array[parts] vector[P] beta;
  array[inflated] vector[P_zero] gamma;
  array[parts] vector<lower=0>[H] smooth_sd;
  array[parts] vector[K] smooth_raw;
  vector<lower=0>[lognormal * J] variance;
  cholesky_factor_corr[lognormal ? J : 1] correlation_root;
  vector<lower=0>[negative_binomial * J] shape;
}
transformed parameters {
  array[parts] vector[K] smooth_coefficient;
  real log_likelihood = 0;
  matrix[rates * N, parts] row_log_rate;
  matrix[rates * N, inflated] row_structural;
  matrix[rates * lognormal * J, J] noise_root;
  vector[masses * lognormal * N] row_log_lik;
  vector[masses * E] entry_log_mass;
  for (p in 1 : (H > 0) * parts) {
    smooth_coefficient[p] = smooth_raw[p]
                            .* smooth_units(smooth_sd[p][smooth_of] .* smooth_spread, smooth_information[p]);
  }

  if (outputs > 0 || !prior_only) {
    matrix[N, parts] log_rate;
    matrix[N, parts] structural = rep_matrix(0, N, parts);
    vector[E + 1] entries = rep_vector(0, E + 1);
    for (p in 1 : parts) {
      log_rate[ : , p] = log_exposure + X * beta[p]; // EDIT 1
      if (H > 0) {
        log_rate[ : , p] += Z * smooth_coefficient[p];
      }
      if (p <= inflated) {
        structural[ : , p] = inv_logit(U * gamma[p]); // EDIT 2
      }
    }

    // Without lognormal noise, a part's counts y are independent. They are in the rows `at`, with the zeros first.
    for (p in 1 : parts) {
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
          log_mass = zero_inflated_log_mass(log_mass, col(structural, p)[at], edge[p, 2] - edge[p, 1]);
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
            by_row[at] = correlated_count_log_mass(count[at], seen[at], informative[at], log_rate[at], structural[at],
                           L, node, weight, terms);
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
  for (p in 1 : parts) {
    target += normal_lpdf(beta[p] | prior_count_mean[p], prior_count_sd[p]);
    if (H > 0) {
      target += smooth_prior_lpdf(smooth_raw[p] | smooth_sd[p][smooth_of] .* smooth_spread, smooth_information[p]);
    }
    for (h in 1 : H) {
      target += prior_lpdf(smooth_sd[p, h] | prior_smooth_sd[p, h]);
    }
  }
  for (p in 1 : inflated) {
    target += normal_lpdf(gamma[p] | prior_zero_mean[p], prior_zero_sd[p]);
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
  array[parts] vector[P] count_coefficient;
  array[inflated] vector[P_zero] zero_coefficient;
  matrix[lognormal ? J : 1, lognormal ? J : 1] correlation = multiply_lower_tri_self_transpose(correlation_root);
  for (p in 1 : parts) {
    count_coefficient[p] = count_to_user * beta[p];
  }
  for (p in 1 : inflated) {
    zero_coefficient[p] = zero_to_user * gamma[p];
  }
}
