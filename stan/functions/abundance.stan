// On untransformed land, potential abundance is z_P ~ normal(mu, 1). Where z_P > 0, the record is
// z_O ~ normal(z_P, error_sd); elsewhere it is an absence. These functions integrate both out.

/** Cut points that start at zero, from the logs of `count` gaps that x holds from position `from`. */
vector rising_from_zero(vector x, data int from, data int count) {
  vector[count + 1] cuts = rep_vector(0, count + 1);
  if (count > 0) {
    cuts[2 : ] = cumulative_sum(exp(segment(x, from, count)));
  }
  return cuts;
}

/** The standard normal's mass within `reach` of `centre`. It is reflected into the lower tail, where nothing cancels. */
vector normal_mass(vector centre, vector reach) {
  vector[rows(centre)] reflected = -abs(centre);
  return Phi(reflected + reach) - Phi(reflected - reach);
}

/** The chance of each class of z_P, as (row, class). */
matrix potential_classes(vector mu, vector cuts) {
  int last = rows(cuts);
  matrix[rows(mu), last + 1] chance;
  chance[ : , 1] = Phi(cuts[1] - mu);
  for (k in 2 : last) {
    chance[ : , k] = normal_mass(mu - (cuts[k - 1] + cuts[k]) / 2, rep_vector((cuts[k] - cuts[k - 1]) / 2, rows(mu)));
  }
  chance[ : , last + 1] = Phi(mu - cuts[last]);
  return chance;
}

/** The chances of the classes where only the share u of the land can hold the species. */
matrix transformed_classes(matrix potential, vector u) {
  matrix[rows(u), cols(potential)] chance = rep_matrix(u, cols(potential)) .* potential;
  chance[ : , 1] = 1 - u + col(chance, 1);
  return chance;
}

/**
 * P(z_P > 0, z_O > cut) less what it would be if the two were independent.
 *
 * This is Plackett's integral over the angle asin(correlation), by ten Gauss-Legendre nodes. They are too few for
 * rare classes where error_sd is under about 0.3.
 */
vector noisy_dependence(vector mu, vector cut, real error_sd) {
  row_vector[5] node = [0.14887433898163122, 0.4333953941292472, 0.6794095682990244, 0.8650633666889845,
                        0.9739065285171717];
  vector[5] weight = [0.2955242247147528, 0.2692667193099965, 0.219086362515982, 0.1494513491505804,
                      0.06667134430868814]';
  real widest = atan(1 / error_sd);
  row_vector[10] angle = (1 + append_col(-node, node)) * (widest / 2);
  matrix[2, 10] slope = append_row(-0.5 ./ square(cos(angle)), sin(angle) ./ square(cos(angle)));
  vector[rows(mu)] k = (mu - cut) / sqrt(1 + square(error_sd));
  return exp(append_col(square(mu) + square(k), mu .* k) * slope)
         * (append_row(weight, weight) * (widest / (4 * pi())));
}

/** 1 - P(z_P > 0, z_O > 0): the chance of an absence. */
vector noisy_absent(vector mu, real error_sd) {
  vector[rows(mu)] unsuitable = Phi(-mu);
  vector[rows(mu)] zero = rep_vector(0, rows(mu));
  return unsuitable + (1 - unsuitable) .* Phi(-mu / sqrt(1 + square(error_sd))) - noisy_dependence(mu, zero, error_sd);
}

/** P(z_P > 0, low < z_O <= high). */
vector noisy_between(vector mu, vector low, vector high, real error_sd) {
  real spread = sqrt(1 + square(error_sd));
  vector[rows(mu)] centre = (mu - (low + high) / 2) / spread;
  return Phi(mu) .* normal_mass(centre, (high - low) / (2 * spread)) + noisy_dependence(mu, low, error_sd)
         - noisy_dependence(mu, high, error_sd);
}

/** P(z_P > 0, z_O > cut): the chance of the highest class. */
vector noisy_above(vector mu, vector cut, real error_sd) {
  return Phi(mu) .* Phi((mu - cut) / sqrt(1 + square(error_sd))) + noisy_dependence(mu, cut, error_sd);
}

/**
 * The chance of each record: the absences, then the classes between, then the highest.
 *
 * @param u The untransformed share of each row.
 * @param absent, between, highest The row of each record.
 * @param level The class of each record between, from 1.
 */
vector record_chances(vector mu, vector u, vector cuts, real error_sd, data array[] int absent,
                      data array[] int between, data array[] int level, data array[] int highest) {
  int A = size(absent);
  int B = size(between);
  int H = size(highest);
  vector[A + B + H] chance;
  if (A > 0) {
    vector[A] at = mu[absent];
    chance[1 : A] = 1 - u[absent] + u[absent] .* noisy_absent(at, error_sd);
  }
  if (B > 0) {
    vector[B] at = mu[between];
    chance[A + 1 : A + B] = u[between] .* noisy_between(at, cuts[level], tail(cuts, rows(cuts) - 1)[level], error_sd);
  }
  if (H > 0) {
    vector[H] at = mu[highest];
    chance[A + B + 1 : A + B + H] = u[highest] .* noisy_above(at, rep_vector(cuts[rows(cuts)], H), error_sd);
  }
  return chance;
}

/** noisy_dependence with the source's error_sd of 1. */
vector dependence_term(vector mu, vector cut) {
  return noisy_dependence(mu, cut, 1.0);
}

/** noisy_absent with the source's error_sd of 1. */
vector recorded_absent(vector mu) {
  return noisy_absent(mu, 1.0);
}

/** noisy_between with the source's error_sd of 1. */
vector recorded_between(vector mu, vector low, vector high) {
  return noisy_between(mu, low, high, 1.0);
}

/** noisy_above with the source's error_sd of 1. */
vector recorded_above(vector mu, vector cut) {
  return noisy_above(mu, cut, 1.0);
}

/**
 * The coefficients, log gaps and log variance, from coordinates in which their posterior is nearly normal; then the
 * log Jacobian. To first order about `centre`, nothing changes.
 *
 * The data fix the P coefficients and the gaps only against the latent spread, so those are sampled over it.
 *
 * @param share The field's share of that spread's square, at the centre.
 * @param knee The field's sd is sampled as a softplus, which is at this argument at the centre. Far below zero, that is its log.
 */
vector from_marginal_scale(vector x, data vector centre, data int P, data real share, data real knee) {
  int G = rows(x);
  real step = x[G] - centre[G];
  real z = knee + step * log1p_exp(knee) / (2 * inv_logit(knee));
  real ratio = square(log1p_exp(z) / log1p_exp(knee));
  real log_spread = log(1 - share + share * ratio) / 2;
  vector[G + 1] y;
  y[1 : P] = exp(log_spread) * (head(x, P) - head(centre, P) * share * step / 2);
  for (k in P + 1 : G - 1) {
    y[k] = x[k] + log_spread - share * step / 2;
  }
  y[G] = centre[G] + log(ratio);
  y[G + 1] = P * log_spread + log_inv_logit(z) - log_inv_logit(knee) - log(ratio) / 2;
  return y;
}

/**
 * How the log sd of a node of the unit field changes as the log variance rises, if the data give it this share of its
 * precision. As the variance falls to zero, the change levels off at the prior's sd.
 */
vector log_narrowing(real rise, data vector share) {
  return -(share * fmax(rise, 0) + log1p(share * expm1(fmin(rise, 0)))) / 2;
}
