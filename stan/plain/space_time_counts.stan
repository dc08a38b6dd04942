// Two zero-inflated counts in boxes and years, whose coefficients vary over space (Arab 2007, chapter 4).
//
//   Y_1 = Z_1 + Z_3,  Y_2 = Z_2 + Z_3,  Z_3 ~ Poisson(lambda_3)                                (4.44)
//   Z_j ~ Poisson(lambda_j) with probability p_j, and otherwise 0, for j = 1, 2                (4.43)
//   log(lambda_j) = mu_j(s) + beta_j0(s) t + beta_jr(s) x_t + epsilon, in box s and regime r   (4.45)
//   beta_ji = Phi b_ji,  epsilon ~ N(0, sigma2_epsilon[j, r])                                  (4.46)
//   logit(p_j) = U alpha_j + eta_j(s),  eta_j(s) ~ N(0, sigma2_eta[j])                         (4.47)
//
//   reports["regime"] = pd.qcut(reports["nino"], 3, labels=False) + 1
//   pse.StanModel("weak + strong ~ t + nino:C(regime)", reports, stan_file=..., coords=("x", "y"), knots=20,
//                 extra_data={"U": "~ population"})
//
// Every term of the formula gets a surface, and the intercept's is mu. Any other term goes in log_lambda or logit_p.
// Here p is the chance of the Poisson part, the reverse of chapter 3. Z_3 and epsilon are integrated out.
// To predict for a box with no counts, fit it in a row with no response.
//
// As in Appendix B, mu is in the basis Phi. But eta is as in (4.47), one for each box: the appendix draws it for each
// year too, and then a single count cannot tell its variance from alpha. The thesis does not give Phi's scale or its
// flat part. Here Phi has a constant, the standardised coordinates and a column for each knot.
functions {
  #include functions/thin_plate.stan
  #include functions/radial_splines.stan

  #include functions/poisson_lognormal.stan

  #include functions/regime_noise.stan

  #include functions/count_pairs.stan
}
data {
  int<lower=1> N;
  int<lower=2, upper=2> J;
  array[N, J] int<lower=0> y;
  array[N, J] int y_seen;
  int<lower=1> P;
  matrix[N, P] X; // with the intercept first
  int<lower=1> U_columns;
  matrix[N, U_columns] U;
  int<lower=1> regime_levels;
  array[N] int<lower=1, upper=regime_levels> regime;

  int<lower=3> n_places; // the boxes
  matrix[n_places, 2] places;
  array[N] int<lower=1, upper=n_places> place;
  int<lower=2> n_knots;
  matrix[n_knots, 2] knots;
}
transformed data {
  int k = n_knots + 3;
  matrix[n_places, k] Phi = radial_surface_basis(places, knots);

  // Every way to split each row's counts into Z_1, Z_2 and Z_3.
  array[N] int splits = splits_in_rows(y, y_seen);
  int M = sum(splits);
  array[M] int of_row = rows_of_splits(splits);
  matrix[M, 3] Z = parts_of_splits(y, y_seen, splits);
  matrix[M, 3] seen = seen_in_splits(y_seen, of_row);
  array[M] int by_regime = sort_indices_asc(regime[of_row]);
  array[regime_levels] int in_regime = count_by_label(regime[of_row], regime_levels);
}
parameters {
  array[3] matrix[k, P] b;
  matrix<lower=0>[3, regime_levels] sigma2_epsilon;
  matrix[U_columns, J] alpha;
  vector<lower=0>[J] sigma2_eta;
  // The multiplier helps the sampler, and does not change the model. A box's counts give a precision of about 3.
  matrix<multiplier=rep_matrix(inv_sqrt(inv(sigma2_eta') + 3), n_places)>[n_places, J] eta;
}
transformed parameters {
  array[3] matrix[n_places, P] beta; // the surfaces
  matrix[N, 3] log_lambda; // before the noise
  for (j in 1 : 3) {
    beta[j] = Phi * b[j];
    log_lambda[ : , j] = (beta[j][place] .* X) * rep_vector(1, P);
  }
  matrix[N, J] logit_p = U * alpha + eta[place];

  vector[N] log_lik;
  {
    // The three parts of a split are independent.
    vector[M] of_split = rep_vector(0, M);
    for (j in 1 : 3) {
      vector[M] log_rate = log_lambda[of_row, j];
      vector[M] log_mass = regime_noise_log_mass(Z[ : , j], log_rate, sigma2_epsilon[j], by_regime, in_regime);
      if (j < 3) {
        vector[M] logit_zero = -logit_p[of_row, j];
        log_mass = with_structural_zeros(Z[ : , j], log_mass, logit_zero);
      }
      of_split += seen[ : , j] .* log_mass;
    }
    log_lik = sum_over_splits(of_split, splits);
  }
}
model {
  for (j in 1 : 3) {
    b[j][ : , 1] ~ normal(0, 10); // of mu
    to_vector(b[j][ : , 2 : P]) ~ normal(0, sqrt(10));
  }
  to_vector(alpha) ~ normal(0, 10);
  for (j in 1 : J) {
    eta[ : , j] ~ normal(0, sqrt(sigma2_eta[j]));
  }
  // Each precision is gamma, with mean 1 and variance 10.
  to_vector(sigma2_epsilon) ~ inv_gamma(0.1, 0.1);
  sigma2_eta ~ inv_gamma(0.1, 0.1);

  target += sum(log_lik);
}
generated quantities {
  matrix[3, P] beta_mean = [b[1][1], b[2][1], b[3][1]]; // over the boxes
  matrix[N, J] y_mean;
  matrix[N, J] y_rep;
  {
    matrix[N, 3] variance = sigma2_epsilon[ : , regime]';
    matrix[N, 3] logit_zero = append_col(-logit_p, rep_vector(-50, N)); // Z_3 has no structural zeros.
    matrix[N, 3] Z_mean = inv_logit(-logit_zero) .* exp(log_lambda + variance / 2);
    vector[3 * N] noisy = to_vector(normal_rng(to_vector(log_lambda), sqrt(to_vector(variance))));
    matrix[N, 3] Z_rep = to_matrix(zero_inflated_poisson_rng(noisy, to_vector(logit_zero)), N, 3);
    y_mean = Z_mean[ : , 1 : 2] + rep_matrix(Z_mean[ : , 3], 2);
    y_rep = Z_rep[ : , 1 : 2] + rep_matrix(Z_rep[ : , 3], 2);
  }
}
