// The spatial linear model, with random effects and kriging (Zimmerman and Ver Hoef, draft section 8.8.4).
//
//   y ~ N(X beta, Sigma)
//   Sigma = partial_sill R + sum over g of variance[g] Z[g] Z[g]' + nugget I,  R = exp(-distance / range)
//
// Z[g] Z[g]' is 1 where two rows have the same label of random effect g. Rows in different partitions are independent.
// A simple survey has neither. The source's moss survey has locations, duplicates within them, and independent years:
//
//   pse.StanModel("log(zinc) ~ sqrt(dist)", meuse, stan_file=..., coords=("x", "y"))
//   pse.StanModel("log(Pb) ~ C(year) + log(dist2road) + log(dist2road):sideroad", moss, stan_file=...,
//                 coords=("x", "y"), extra_data={"random": ["sample", "sample:field_dup"], "partition": ["year"]})
//
// The source's sigma^2_PS is partial_sill, its alpha is range, its sigma^2_LO and sigma^2_DU are `variance`, and its
// sigma^2_ME is nugget. It estimates them by REML and has no priors. Those here hold in any units.
//
// Another correlation function, or a further term of Sigma, goes in `covariance`, which every result calls.
functions {
  #include functions/kriging.stan

  /** The covariance between two sets of rows, without the nugget. */
  matrix covariance(matrix distance, array[] matrix same_group, matrix same_partition, real partial_sill, real range,
                    vector variance) {
    matrix[rows(distance), cols(distance)] C = partial_sill * exp(distance * (-1 / range));
    for (g in 1 : rows(variance)) {
      C += variance[g] * same_group[g];
    }
    return C .* same_partition;
  }
}
data {
  int<lower=1> N;
  int<lower=1> P;
  int<lower=1> D;
  vector[N] y;
  matrix[N, P] X;
  matrix[N, D] coords;
  int<lower=2> n_places;
  matrix[n_places, D] places;

  // Each column holds the rows' labels.
  int<lower=0> random_columns; // optional
  int<lower=0> partition_columns; // optional
  matrix[N, random_columns] random;
  matrix[N, partition_columns] partition;

  // These are the rows to predict. There are none while sampling.
  int<lower=0> N_new;
  vector[N_new] y_new;
  matrix[N_new, P] X_new;
  matrix[N_new, D] coords_new;
  matrix[N_new, random_columns] random_new;
  matrix[N_new, partition_columns] partition_new;
}
transformed data {
  real extent = bounding_diagonal(places);
  matrix[N, N] distance = place_distances(coords, coords);
  array[random_columns] matrix[N, N] same_group = each_label_matches(random, random);
  matrix[N, N] same_partition = all_labels_match(partition, partition);

  // These are the same between the fitted rows and the new ones.
  matrix[N, N_new] distance_new;
  array[random_columns] matrix[N, N_new] same_group_new;
  matrix[N, N_new] same_partition_new;
  if (N_new > 0) {
    distance_new = place_distances(coords, coords_new);
    same_group_new = each_label_matches(random, random_new);
    same_partition_new = all_labels_match(partition, partition_new);
  }
}
parameters {
  vector[P] beta;
  real<lower=0> partial_sill;
  real<lower=0> range;
  vector<lower=0>[random_columns] variance;
  real<lower=0> nugget;
}
model {
  // The prior of beta is flat, as REML takes it. The range is within a factor of 12 of a tenth of the survey's extent.
  range ~ lognormal(log(extent / 10), 1.25);

  // The total variance is flat on the log scale, and every way to share it among its components is equally likely.
  target += -(random_columns + 2) * log(partial_sill + sum(variance) + nugget);

  matrix[N, N] C = covariance(distance, same_group, same_partition, partial_sill, range, variance);
  y ~ multi_normal_cholesky(X * beta, cholesky_decompose(add_diag(C, nugget)));
}
generated quantities {
  vector[N] log_lik; // of each row, given all the others
  vector[N] y_rep; // from a new realisation of the process
  vector[N_new] y_mean_new; // all but the nugget
  vector[N_new] y_rep_new;
  vector[N_new] log_lik_new;
  {
    matrix[N, N] C = covariance(distance, same_group, same_partition, partial_sill, range, variance);
    matrix[N, N] L = cholesky_decompose(add_diag(C, nugget));
    vector[N] residual = y - X * beta;
    log_lik = leave_one_out_normal(residual, L);
    y_rep = multi_normal_cholesky_rng(X * beta, L);

    if (N_new > 0) {
      // Each new row is kriged on its own. Before the data are seen, it has the variance of any fitted row.
      matrix[N, N_new] between = covariance(distance_new, same_group_new, same_partition_new, partial_sill, range,
                                            variance);
      matrix[N_new, 2] kriged = kriging_moments(residual, L, between, rep_vector(C[1, 1], N_new));
      vector[N_new] kriging_mean = X_new * beta + col(kriged, 1);
      vector[N_new] kriging_variance = col(kriged, 2);
      y_mean_new = to_vector(normal_rng(kriging_mean, sqrt(kriging_variance)));
      y_rep_new = to_vector(normal_rng(y_mean_new, sqrt(nugget)));
      log_lik_new = normal_log_densities(y_new, kriging_mean, sqrt(kriging_variance + nugget));
    }
  }
}
