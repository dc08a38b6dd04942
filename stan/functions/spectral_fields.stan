// Normal fields as V (s .* z), with z standard normal. The columns of V are fixed waves, and s is their spectrum.

/**
 * The spectrum of a Matern field on a plane, with smoothness 1 and variance 1, by finite elements.
 *
 * @param eigenvalue Those of G v = lambda C v, for the mesh's diffusion matrix G and lumped mass matrix C.
 * @param range The root of 8, over kappa. The correlation is 0.14 at that distance.
 */
vector matern_spectrum(vector eigenvalue, real range) {
  real kappa = sqrt(8.0) / range;
  return sqrt(4 * pi()) * kappa * inv(square(kappa) + eigenvalue);
}

/**
 * The spectrum of a BYM2 field of variance 1: a scaled intrinsic CAR, plus independent effects.
 *
 * @param eigenvalue Those of the CAR's covariance.
 * @param share The CAR's share of the variance.
 */
vector bym2_spectrum(vector eigenvalue, real share) {
  return sqrt(1 - share + share * eigenvalue);
}

/** The covariance of a wave between periods at these steps, counted from 0: an AR(1) with variance 1. */
matrix ar1_covariance(vector step, real persistence) {
  int T = rows(step);
  return exp(log(persistence) * abs(rep_matrix(step, T) - rep_matrix(step', T)));
}

/** The same for a random walk whose first value, and each step, has variance 1. */
matrix random_walk_covariance(vector step) {
  int T = rows(step);
  return 1 + fmin(rep_matrix(step, T), rep_matrix(step', T));
}

/** For each row, the sum over c of weight[c] times the element of `values` that position[c] names. */
vector weighted_gather(vector values, array[,] int position, array[] vector weight) {
  vector[dims(position)[2]] total = weight[1] .* values[position[1]];
  for (c in 2 : size(position)) {
    total += weight[c] .* values[position[c]];
  }
  return total;
}

/**
 * Effects are sampled as z times this, which has about unit posterior variance whether the prior or the data
 * dominate. That spares the sampler a funnel, and leaves the model as it is.
 *
 * @param information A guess at the precision that the data give each effect.
 */
vector sampling_scale(vector prior_sd, vector information) {
  return sqrt(1 + information .* square(prior_sd));
}
