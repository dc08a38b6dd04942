// The Tweedie distribution with a power between 1 and 2: a Poisson number of gamma amounts, with variance
// phi mu^power. Its log density is a closed form in mu, plus a series that does not involve mu.

/** The part of the log density that involves the mean. At y = 0 it is the whole log mass. */
vector tweedie_kernel(vector y, vector log_mu, real phi, real power) {
  return y .* exp((1 - power) * log_mu) / (phi * (1 - power)) - exp((2 - power) * log_mu) / (phi * (2 - power));
}

/**
 * The rest of the log density, for y above zero. It is a sum over the number of amounts, which peaks near
 * y^(2 - power) / (phi (2 - power)). Beyond a peak of 20 to 25, the saddlepoint expansion to second order takes over.
 */
vector tweedie_series(vector log_y, real phi, real power) {
  int n = rows(log_y);
  real alpha = (2 - power) / (power - 1);
  vector[n] log_peak = (2 - power) * log_y - log(phi * (2 - power));
  vector[n] peak = exp(log_peak);

  vector[60] j = linspaced_vector(60, 1, 60);
  vector[n] log_z = (1 + alpha) * fmin(log_peak, log(25.0)) + alpha * log(alpha);
  vector[n] top = fmin(fmax(peak, 1), 25);
  vector[n] largest = top .* log_z - lgamma(top + 1) - lgamma(alpha * top);
  matrix[n, 3] by_y = append_col(append_col(log_z, largest), rep_vector(1, n));
  matrix[60, 3] by_term = append_col(append_col(j, rep_vector(-1, 60)), -lgamma(j + 1) - lgamma(alpha * j));
  vector[n] series = largest + log(exp(by_y * by_term') * rep_vector(1, 60)) - log_y;

  vector[n] small = inv((2 - power) * fmax(peak, 20));
  vector[n] saddle = peak / (power - 1) - 0.5 * (log(2 * pi() * phi) + power * log_y)
                     + power * (power - 3) / 24 * small .* (1 - (power - 1) * (power - 2) / 2 * small);
  vector[n] share = fmin(fmax((peak - 20) / 5, 0), 1);
  return (1 - share) .* series + share .* saddle;
}
