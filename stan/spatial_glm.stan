// A generalised linear model with fields in space and time:
//
//   link(mean) = log(exposure) + X beta + smooths + random effects + field(place) + field(place, period)
//
// The fields are Matern on a mesh, or BYM2 on a graph. A delta family has two such predictors: the first for
// the logit of presence, and the second for the amount where there is any.
//
// An edit in one of these places reaches every result:
//   EDIT 1  The fields' spectrum.
//   EDIT 2  The predictor. A row's must not depend on the other rows.
//   EDIT 3  The response's mean and log density. Give it the matching draw at EDIT 4.
//   EDIT 4  The response's draw.
//   Priors  In the model block.
functions {
  #include functions/priors.stan
  #include functions/thin_plate.stan

  #include functions/spectral_fields.stan

  #include functions/tweedie.stan
}
data {
  int<lower=1> N; // rows
  int<lower=1, upper=8> family; // in the order of the names in transformed data
  int<lower=1, upper=2> parts; // 2 for a delta family
  int<lower=0, upper=1> prior_only;
  int<lower=0, upper=3> outputs; // 0 while sampling; then 1 for means, 2 for log likelihoods, 3 for draws

  vector[N] y;
  vector<lower=0, upper=1>[N] present; // whether y is above zero
  array[N] int<lower=0> trials;
  vector[N] log_exposure;
  int<lower=1> P;
  matrix[N, P] X; // whitened; in an edited program, each column is only centred and scaled
  matrix[P, P] to_user;

  int<lower=0> H, K, most_knots; // smooths, their columns in all, and the knots of the largest
  matrix[N, H] smooth_value;
  matrix[most_knots, H] smooth_knot;
  array[H] matrix[most_knots + 2, K] smooth_transform;
  array[K] int<lower=1, upper=H> smooth_of;
  vector<lower=0>[K] smooth_spread;

  int<lower=0> R, G; // random effects, and their levels in all
  int<lower=0, upper=R> G_new; // for predictions, one more level of each
  array[G] int<lower=1, upper=R> group_of;
  array[R, N] int<lower=1, upper=G + G_new> group;
  array[R] vector[N] group_weight;

  int<lower=0> M, corners; // nodes, and how many of them a row lies between
  int<lower=0, upper=1> on_mesh, on_graph, spatial;
  matrix[M, M] V;
  vector<lower=0>[M] eigenvalue;
  vector<lower=0, upper=1>[M] lasting; // 0 for a mesh's constant wave, so that the lasting field averages zero
  int<lower=0, upper=3> over_time; // none, independent, AR(1) or a random walk
  int<lower=0> T, T_new; // periods with data, and others to predict
  vector<lower=0>[T + T_new] period_step;
  array[corners, N] int<lower=1> node; // counted on from one period to the next
  array[corners] vector[N] node_weight;

  // The Tweedie series is summed at Q values of log(y), and interpolated to the rows.
  int<lower=0> Q;
  vector[Q] series_log_y;
  array[6 * (Q > 0), N] int<lower=1, upper=Q> series_node;
  array[6 * (Q > 0)] vector[N] series_weight;

  // These change only the scale on which effects are sampled: see sampling_scale.
  array[parts] vector[P] beta_centre;
  array[parts] matrix[P, P] beta_root;
  array[parts] vector<lower=0>[K] smooth_information;
  array[parts] vector<lower=0>[G] group_information;
  array[parts] vector<lower=0>[M] field_information, period_information;

  array[parts] vector[P] prior_mean, prior_sd;
  int<lower=0> U; // for a delta family, the levels or other contrasts in which nothing was caught
  matrix[U, P] uncaught;
  array[parts * H] vector[3] prior_smooth_sd;
  array[parts * R] vector[3] prior_group_sd;
  array[parts * on_mesh] vector[3] prior_matern_range;
  array[parts * on_graph] vector[3] prior_spatial_share;
  array[parts * spatial] vector[3] prior_field_sd;
  array[parts * (over_time > 0)] vector[3] prior_time_sd;
  array[parts * (over_time == 2)] vector[3] prior_persistence;
  int<lower=0, upper=1> has_shape, has_dispersion;
  vector[3] prior_shape, prior_dispersion, prior_power, prior_degrees_of_freedom;
}
transformed data {
  int BINOMIAL = 1, POISSON = 2, NEGATIVE_BINOMIAL = 3, TWEEDIE = 4, GAMMA = 5, LOGNORMAL = 6, BETA = 7, STUDENT_T = 8;
  int periods = max(1, T + T_new);
  vector[N] n = to_vector(trials);
  vector[N] log_y = log(present .* y + (1 - present)); // 0 where there is nothing
  vector[N] log_constant = -lgamma(present .* y + 1); // of a count's mass
  matrix[N, K] Z;
  if (family == BINOMIAL) {
    log_constant += lgamma(n + 1) - lgamma(n - y + 1);
  }
  if (H > 0) {
    Z = smooth_bases(smooth_value, smooth_knot, smooth_transform, K);
  }
}
parameters {
  array[parts] vector[P] beta_raw;
  array[parts] vector[K] smooth_raw;
  array[parts] vector[G] group_raw;
  array[parts] vector[spatial * M] field_raw;
  array[parts] vector[M * T] period_raw;
  array[parts] vector[G_new] new_group_z;
  array[parts] vector[M * T_new] new_period_z;
  vector<lower=0>[parts * H] smooth_sd;
  vector<lower=0>[parts * R] group_sd;
  vector<lower=0>[parts * on_mesh] matern_range;
  vector<lower=0, upper=1>[parts * on_graph] spatial_share;
  vector<lower=0>[parts * spatial] field_sd;
  vector<lower=0>[parts * (over_time > 0)] time_sd;
  vector<lower=0, upper=1>[parts * (over_time == 2)] persistence;
  vector<lower=0>[has_shape] shape;
  vector<lower=0>[has_dispersion] dispersion;
  vector<lower=1.05, upper=1.95>[family == TWEEDIE] power;
  vector<lower=2>[family == STUDENT_T] degrees_of_freedom;
}
transformed parameters {
  array[parts] vector[P] beta;
  array[parts] vector[K] smooth_coefficient;
  array[parts] vector[G] group_effect;
  real log_effects_prior = 0;
  real log_likelihood = 0;
  array[parts] vector[(outputs > 0) * N] row_link;
  array[parts] vector[(outputs == 1) * N] row_field;
  vector[(outputs == 1) * N] row_mean;
  vector[(outputs == 2) * N] row_log_lik;
  {
    array[parts] vector[N] predictor;
    for (p in 1 : parts) {
      // The fields, as sums of the waves in V.
      vector[N] field = rep_vector(0, N);
      if (M > 0) {
        vector[M] spectrum;
        matrix[M, periods] waves = rep_matrix(0, M, periods);
        if (on_mesh) {
          spectrum = matern_spectrum(eigenvalue, matern_range[p]); // EDIT 1
        } else {
          spectrum = bym2_spectrum(eigenvalue, spatial_share[p]);
        }
        if (spatial) {
          vector[M] s = field_sd[p] * spectrum .* lasting;
          vector[M] scale = sampling_scale(s, field_information[p]);
          log_effects_prior += normal_lpdf(field_raw[p] | 0, scale);
          waves = rep_matrix(s .* field_raw[p] ./ scale, periods);
        }
        if (over_time > 0) {
          vector[M] s = time_sd[p] * spectrum;
          vector[M] scale = sampling_scale(s, period_information[p]);
          vector[M * T] z = period_raw[p] .* to_vector(rep_matrix(inv(scale), T));
          matrix[M, periods] fresh = to_matrix(append_row(z, new_period_z[p]), M, periods) .* rep_matrix(s, periods);
          log_effects_prior += -0.5 * dot_self(z) - T * sum(log(scale));
          if (over_time == 2) {
            fresh = fresh * cholesky_decompose(ar1_covariance(period_step, persistence[p]))';
          } else if (over_time == 3) {
            fresh = fresh * cholesky_decompose(random_walk_covariance(period_step))';
          }
          waves += fresh;
        }
        field = weighted_gather(to_vector(V * waves), node, node_weight);
      }

      // The predictor.
      beta[p] = beta_centre[p] + beta_root[p] * beta_raw[p];
      predictor[p] = X * beta[p] + field; // EDIT 2
      if (H > 0) {
        vector[K] s = segment(smooth_sd, (p - 1) * H + 1, H)[smooth_of] .* smooth_spread;
        vector[K] scale = sampling_scale(s, smooth_information[p]);
        log_effects_prior += normal_lpdf(smooth_raw[p] | 0, scale);
        smooth_coefficient[p] = s .* smooth_raw[p] ./ scale;
        predictor[p] += Z * smooth_coefficient[p];
      }
      if (R > 0) {
        vector[R] s = segment(group_sd, (p - 1) * R + 1, R);
        vector[G] scale = sampling_scale(s[group_of], group_information[p]);
        log_effects_prior += normal_lpdf(group_raw[p] | 0, scale);
        group_effect[p] = s[group_of] .* group_raw[p] ./ scale;
        if (G_new > 0) {
          predictor[p] += weighted_gather(append_row(group_effect[p], s .* new_group_z[p]), group, group_weight);
        } else {
          predictor[p] += weighted_gather(group_effect[p], group, group_weight);
        }
      }
      if (p == parts) {
        predictor[p] += log_exposure;
      }
      if (outputs > 0) {
        row_link[p] = predictor[p];
      }
      if (outputs == 1) {
        row_field[p] = field;
      }
    }

    // EDIT 3: the response, given its predictor eta.
    vector[N] eta = predictor[parts];
    if (outputs == 1) {
      if (family == BINOMIAL || family == BETA) {
        row_mean = n .* inv_logit(eta);
      } else if (family == STUDENT_T) {
        row_mean = eta;
      } else {
        row_mean = exp(eta);
      }
      if (parts == 2) {
        row_mean = row_mean .* inv_logit(predictor[1]);
      }
    } else if (outputs == 2 || (outputs == 0 && !prior_only)) {
      vector[N] log_density;
      if (family == BINOMIAL) {
        log_density = y .* eta - n .* log1p_exp(eta) + log_constant;
      } else if (family == POISSON) {
        log_density = y .* eta - exp(eta) + log_constant;
      } else if (family == NEGATIVE_BINOMIAL) {
        vector[N] log_odds = eta - log(shape[1]);
        log_density = y .* log_odds - (y + shape[1]) .* log1p_exp(log_odds) + lgamma(y + shape[1]) - lgamma(shape[1])
                      + log_constant;
      } else if (family == TWEEDIE) {
        vector[Q] series = tweedie_series(series_log_y, dispersion[1], power[1]);
        log_density = tweedie_kernel(y, eta, dispersion[1], power[1])
                      + weighted_gather(series, series_node, series_weight);
      } else if (family == GAMMA) {
        log_density = shape[1] * (log(shape[1]) + log_y - eta - exp(log_y - eta)) - lgamma(shape[1]) - log_y;
      } else if (family == LOGNORMAL) {
        log_density = -0.5 * square((log_y - eta) / dispersion[1] + dispersion[1] / 2)
                      - log(sqrt(2 * pi()) * dispersion[1]) - log_y;
      } else if (family == BETA) {
        vector[N] a = shape[1] * inv_logit(eta);
        vector[N] b = shape[1] * inv_logit(-eta);
        log_density = (a - 1) .* log_y + (b - 1) .* log1m(y) + lgamma(shape[1]) - lgamma(a) - lgamma(b);
      } else {
        real nu = degrees_of_freedom[1];
        log_density = -(nu + 1) / 2 * log1p(square((y - eta) / dispersion[1]) / nu) + lgamma((nu + 1) / 2)
                      - lgamma(nu / 2) - log(sqrt(nu * pi()) * dispersion[1]);
      }
      if (parts == 2) {
        log_density = present .* (log_density + predictor[1]) - log1p_exp(predictor[1]);
      }
      if (outputs == 2) {
        row_log_lik = log_density;
      } else {
        log_likelihood = sum(log_density);
      }
    }
  }
}
model {
  target += log_likelihood + log_effects_prior;
  if (U > 0) {
    // No catch tells of the amount there, so it is taken to be like the catches elsewhere.
    target += std_normal_lpdf(uncaught * beta[parts]);
  }
  for (p in 1 : parts) {
    target += normal_lpdf(beta[p] | prior_mean[p], prior_sd[p]);
    if (on_mesh) {
      target += prior_lpdf(matern_range[p] | prior_matern_range[p]);
    }
    if (on_graph) {
      target += prior_lpdf(spatial_share[p] | prior_spatial_share[p]);
    }
    if (spatial) {
      target += prior_lpdf(field_sd[p] | prior_field_sd[p]);
    }
    if (over_time > 0) {
      target += prior_lpdf(time_sd[p] | prior_time_sd[p]);
    }
    if (over_time == 2) {
      target += prior_lpdf(persistence[p] | prior_persistence[p]);
    }
  }
  for (h in 1 : parts * H) {
    target += prior_lpdf(smooth_sd[h] | prior_smooth_sd[h]);
  }
  for (r in 1 : parts * R) {
    target += prior_lpdf(group_sd[r] | prior_group_sd[r]);
  }
  if (has_shape) {
    target += prior_lpdf(shape[1] | prior_shape);
  }
  if (has_dispersion) {
    target += prior_lpdf(dispersion[1] | prior_dispersion);
  }
  if (family == TWEEDIE) {
    target += prior_lpdf(power[1] | prior_power);
  }
  if (family == STUDENT_T) {
    target += prior_lpdf(degrees_of_freedom[1] | prior_degrees_of_freedom);
  }
}
generated quantities {
  array[parts] vector[P] coefficient;
  vector[(outputs == 3) * N] row_draw;
  for (p in 1 : parts) {
    coefficient[p] = to_user * beta[p];
  }

  // EDIT 4: a draw of the response. Stan cannot draw a count whose mean is over 1e9.
  for (i in 1 : (outputs == 3) * N) {
    real eta = row_link[parts, i];
    if (family == BINOMIAL) {
      row_draw[i] = binomial_rng(trials[i], inv_logit(eta));
    } else if (family == POISSON) {
      row_draw[i] = poisson_rng(fmin(exp(eta), 1e9));
    } else if (family == NEGATIVE_BINOMIAL) {
      row_draw[i] = poisson_rng(fmin(exp(eta) * gamma_rng(shape[1], shape[1]), 1e9));
    } else if (family == TWEEDIE) {
      real rate = fmin(exp((2 - power[1]) * eta) / (dispersion[1] * (2 - power[1])), 1e9);
      real amounts = poisson_rng(rate);
      real alpha = (2 - power[1]) / (power[1] - 1);
      row_draw[i] = fmin(amounts, 1) * gamma_rng(fmax(amounts, 1) * alpha, 1) * exp(eta) / (rate * alpha);
    } else if (family == GAMMA) {
      row_draw[i] = exp(eta) * gamma_rng(shape[1], shape[1]);
    } else if (family == LOGNORMAL) {
      row_draw[i] = exp(normal_rng(eta - square(dispersion[1]) / 2, dispersion[1]));
    } else if (family == BETA) {
      row_draw[i] = beta_rng(shape[1] * inv_logit(eta), shape[1] * inv_logit(-eta));
    } else {
      row_draw[i] = student_t_rng(degrees_of_freedom[1], eta, dispersion[1]);
    }
    if (parts == 2) {
      row_draw[i] *= bernoulli_rng(inv_logit(row_link[1, i]));
    }
  }
}
