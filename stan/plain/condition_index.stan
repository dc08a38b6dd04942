// A latent spatial condition, measured by ordinal and continuous metrics (Schliep and Hoeting, section 2).
//
//   H ~ GP(X beta, phi1 * exp(-phi2 * distance))    the condition
//   Z[j] ~ N(theta[j] + omega[j] H, sigma2[j])      metric j on a continuous scale; omega[1] = sigma2[1] = 1
//   y[j] = Z[j], or if the metric is ordinal, the class of Z[j] between the thresholds lambda
//
//   pse.StanModel("cover + weeds + mean_c ~ scale(elevation) + type", wetlands, stan_file=..., coords=("x", "y"),
//                 ordinal={"cover": [1, 2, 3, 4, 5], "weeds": [1, 2, 3, 4, 5]})
//
// Coordinates are in km, or in degrees. The first metric is ordinal, and all ordinal ones share their classes.
// `predict(new, target="H")` gives the condition. A new term goes in `H` and `H_new`, or in `metric_means`.
//
// The source samples Z, which is integrated out here. It gives no values for the prior of alpha. Its Gamma(2, 0.2) on
// phi2 is read with a rate, and distances in 100 km, since only that suits the ranges that it reports.
functions {
  #include functions/kriging.stan
  #include functions/ordinal.stan

  #include functions/ordinal_classes.stan

  matrix correlation(matrix km, real phi2) {
    return exp(-phi2 / 100 * km);
  }

  /** The mean of Z, as (row, metric) (equation 2). */
  matrix metric_means(vector H, vector theta, vector omega) {
    return rep_matrix(theta', rows(H)) + H * omega';
  }

  /** The log likelihood of each row's metrics (equation 3). K[j] is 0 for a continuous metric. */
  vector metric_log_lik(matrix y, matrix seen, array[] int K, matrix Z_mean, vector sigma2, vector lambda) {
    vector[rows(y)] total = rep_vector(0, rows(y));
    for (j in 1 : cols(y)) {
      vector[rows(y)] metric = col(y, j);
      vector[rows(y)] mu = col(Z_mean, j);
      real sigma = sqrt(sigma2[j]);
      if (K[j] > 0) {
        matrix[rows(y), 2] bound = class_bounds(metric, lambda);
        vector[rows(y)] low = (col(bound, 1) - mu) / sigma;
        vector[rows(y)] high = (col(bound, 2) - mu) / sigma;
        total += col(seen, j) .* log_normal_interval(low, high);
      } else {
        total += col(seen, j) .* normal_log_densities(metric, mu, rep_vector(sigma, rows(y)));
      }
    }
    return total;
  }
}
data {
  int<lower=0> N;
  int<lower=1> J;
  int<lower=1> P;
  int<lower=1> D;
  array[J] int<lower=0> K;
  matrix[N, J] y;
  matrix[N, J] y_seen;
  matrix[N, P] X;
  int<lower=1> n_places;
  matrix[n_places, D] places;
  array[N] int<lower=1, upper=n_places> place;

  // The rows to predict. There are none while sampling.
  int<lower=0> N_new;
  matrix[N_new, J] y_new;
  matrix[N_new, J] y_seen_new;
  matrix[N_new, P] X_new;
  matrix[N_new, D] coords_new;
}
transformed data {
  matrix[n_places, n_places] distance = place_distances(places, places);
  if (max(abs(append_row(col(X, 1), 1) - 1)) > 0) {
    reject("Keep the formula's intercept. Its coefficient is held at 0.");
  }
  for (j in 1 : J) {
    if (K[1] == 0 || (K[j] > 0 && K[j] != K[1])) {
      reject("The first metric must be ordinal, and every ordinal metric must have its classes.");
    }
  }
}
parameters {
  vector[P - 1] beta_raw;
  real<lower=0> phi1;
  real<lower=0> phi2;
  vector[J] theta_raw; // theta plus the field's average effect, which the data fix far better than either
  vector[J - 1] omega_raw;
  vector<lower=0>[J - 1] sigma2_raw;
  vector[K[1] - 2] alpha; // the logs of the gaps between thresholds
  vector[n_places] field; // (H - X beta) / sqrt(phi1)
}
transformed parameters {
  vector[P] beta = append_row(0, beta_raw); // H has no intercept, since each metric has its own.
  vector[J] omega = append_row(1, omega_raw);
  vector[J] theta = theta_raw - omega * sqrt(phi1) * mean(field); // The Jacobian of this shift is 1.
  vector[J] sigma2 = append_row(1, sigma2_raw);
  vector[K[1] - 1] lambda = cumulative_sum(append_row(0, exp(alpha)));
  vector[N] H = X * beta + sqrt(phi1) * field[place];
}
model {
  beta_raw ~ normal(0, 10);
  phi1 ~ inv_gamma(1, 1);
  phi2 ~ gamma(2, 0.2);
  theta ~ normal(0, 10);
  omega_raw ~ normal(0, 10);
  sigma2_raw ~ inv_gamma(1, 1);
  alpha ~ normal(0, 1);

  field ~ multi_normal_cholesky(rep_vector(0, n_places), cholesky_decompose(correlation(distance, phi2)));
  target += sum(metric_log_lik(y, y_seen, K, metric_means(H, theta, omega), sigma2, lambda));
}
generated quantities {
  real effective_range = 300 / phi2; // in km
  vector[N] log_lik = metric_log_lik(y, y_seen, K, metric_means(H, theta, omega), sigma2, lambda);
  matrix[N, J] y_rep = mixed_responses_rng(K, metric_means(H, theta, omega), sigma2, lambda);
  vector[N_new] H_new;
  matrix[N_new, J] y_mean_new;
  matrix[N_new, J] y_rep_new;
  vector[N_new] log_lik_new;
  if (N_new > 0) {
    // Kriging: the field at each new place, given its values at the fitted ones.
    matrix[n_places, n_places] L = cholesky_decompose(correlation(distance, phi2));
    matrix[n_places, N_new] between = correlation(place_distances(places, coords_new), phi2);
    matrix[N_new, 2] kriged = kriging_moments(field, L, between, rep_vector(1, N_new));
    H_new = X_new * beta + sqrt(phi1) * to_vector(normal_rng(col(kriged, 1), sqrt(col(kriged, 2))));

    matrix[N_new, J] Z_mean = metric_means(H_new, theta, omega);
    y_mean_new = mixed_response_means(K, Z_mean, sigma2, lambda);
    y_rep_new = mixed_responses_rng(K, Z_mean, sigma2, lambda);
    log_lik_new = metric_log_lik(y_new, y_seen_new, K, Z_mean, sigma2, lambda);
  }
}
